"""What every result can do: print as a table, show in a notebook, become plain data, and plot."""

import base64
import html
import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxstop.base.figures import Figure
from jaxstop.base.storage import FORMAT_VERSION
from jaxstop.show.wording import cell_text, for_console, printable

if TYPE_CHECKING:
    import matplotlib.figure


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]]) -> "Table":
        names = list(dict.fromkeys(name for record in records for name in record))
        rows = [[record.get(name) for name in names] for record in records]
        return cls([name.replace("_", " ") for name in names], rows)

    def _cells(self) -> list[list[str]]:
        return [[cell_text(value) for value in row] for row in [self.header, *self.rows]]

    def __str__(self) -> str:
        columns = []
        for place, cells in enumerate(zip(*self._cells(), strict=True)):
            name, *body = texts = [for_console(cell) for cell in cells]
            width = max(map(len, texts))
            pad = str.ljust if all(isinstance(row[place], str) for row in self.rows) else str.rjust
            columns.append([pad(text, width) for text in (name, "-" * width, *body)])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))

    def to_html(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        head = f"<tr><th>{'</th><th>'.join(header)}</th></tr>"
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def as_text(blocks: Sequence[str | Table], warnings: Sequence[str]) -> str:
    """Paragraphs and tables for standard output, with the warnings last."""
    blocks = [*blocks, *(f"Warning: {warning}" for warning in warnings)]
    texts = (printable(block) if isinstance(block, str) else str(block) for block in blocks)
    return for_console("\n\n".join(texts))


def _paragraph(text: str, lead: str = "") -> str:
    return f"<p>{lead}{html.escape(printable(text))}</p>"


def plain(value: object) -> Any:
    """``value`` in the types of strict JSON, where infinity and NaN become None."""
    if isinstance(value, Figure):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None  # Adding 0 turns −0 into 0.
    return value


class Result:
    """The base of every result. ``warnings`` holds what the user must know to trust it."""

    @property
    def warnings(self) -> tuple[str, ...]:
        return ()

    def _blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_json(self) -> str:
        """What the command prints with ``--json``."""
        content = {"format_version": FORMAT_VERSION, **self.to_dict()}
        return json.dumps(plain(content), allow_nan=False, indent=2)

    def to_text(self, warnings: bool = True) -> str:
        return as_text(self._blocks(), self.warnings if warnings else ())

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        """What a notebook shows: the text and tables, the warnings, and the plot."""
        parts = [_paragraph(b) if isinstance(b, str) else b.to_html() for b in self._blocks()]
        parts += [_paragraph(warning, "<strong>Warning:</strong> ") for warning in self.warnings]
        if type(self).plot is not Result.plot:
            from jaxstop.show.canvas import as_png

            image = base64.b64encode(as_png(self.plot(), dpi=100)).decode()
            parts.append(f'<img alt="The plot of this result" src="data:image/png;base64,{image}">')
        # These classes keep MathJax from taking users' dollar signs for formulas.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def plot(self) -> "matplotlib.figure.Figure":
        """A matplotlib figure; save it with its ``savefig``."""
        raise TypeError(f"{type(self).__name__} has no plot")
