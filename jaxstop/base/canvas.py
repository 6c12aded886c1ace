"""The figure that every plot is drawn on. Importing this loads matplotlib."""

import io
import warnings

from matplotlib.figure import Figure


def as_png(figure: Figure, dpi: int = 120) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="png", dpi=dpi)
    return content.getvalue()


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot has never been loaded."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=100)
