"""The figure that every plot is drawn on. Importing this loads matplotlib."""

import io
import re
import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure


def _saved(figure: Figure, **options: Any) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, **options)
    return content.getvalue()


def as_png(figure: Figure, dpi: int = 120) -> bytes:
    return _saved(figure, format="png", dpi=dpi)


def as_svg(figure: Figure) -> str:
    """An element for a page. Its text stays text, and the same figure gives the same bytes."""
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxstop"}):
        document = _saved(figure, format="svg", metadata=unsigned).decode()
    return re.sub(r"\n *", " ", document[document.index("<svg") :])


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot has never been loaded."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=100)
