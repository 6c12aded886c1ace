"""What every result can do: print as a table, become plain data, and plot."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.base.storage import FORMAT_VERSION

if TYPE_CHECKING:
    import matplotlib.figure


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]]) -> "Table":
        names = list(dict.fromkeys(name for record in records for name in record))
        return cls(
            [name.replace("_", " ") for name in names], [[r.get(n) for n in names] for r in records]
        )

    def __str__(self) -> str:
        cells = [[printable(_cell(value)) for value in row] for row in [self.header, *self.rows]]
        widths = [max(len(row[place]) for row in cells) for place in range(len(self.header))]
        textual = [
            all(isinstance(row[place], str) for row in self.rows) for place in range(len(widths))
        ]
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join(
                cell.ljust(width) if text else cell.rjust(width)
                for cell, width, text in zip(row, widths, textual, strict=True)
            ).rstrip()
            for row in cells
        )


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:.3f}" if 1000 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return str(value)


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON, where infinity and NaN become None."""
    if isinstance(value, Figure):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
        notes = [f"Warning: {warning}" for warning in self.warnings] if warnings else []
        blocks = [*self._blocks(), *notes]
        return "\n\n".join(printable(b) if isinstance(b, str) else str(b) for b in blocks)

    def __repr__(self) -> str:
        return self.to_text()

    def plot(self) -> "matplotlib.figure.Figure":
        """A matplotlib figure; save it with its ``savefig``."""
        raise TypeError(f"{type(self).__name__} has no plot")
