"""What ``certify`` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.show import drawing
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate(Result):
    """A ``bound`` on the false-winner rate anywhere in a region. :func:`certify` makes one."""

    bound: float
    estimate: float
    """The largest rate that was seen."""
    least_favourable: dict[str, float]
    """Where that was."""
    confidence: float
    runs: int
    _sides: list[str]
    _columns: dict[str, np.ndarray]
    _worst: Figure
    _slack: float = np.inf
    backend: str = "xla"

    def is_within(self, slack: float) -> bool:
        return self.bound <= (1 + slack) * self.estimate

    def as_asked(self, confidence: float, slack: float) -> "Certificate":
        return dataclasses.replace(self, confidence=confidence, _slack=slack)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each tile: its centre and ends, its ``runs``, and three rates.

        ``false_winner`` is the rate at the centre. ``estimate`` also counts, in a fine tile, the
        winners that a tie within it makes false. ``bound`` holds for the whole tile.
        """
        import pandas as pd

        return pd.DataFrame(self._columns)

    @property
    def tiles(self) -> "pd.DataFrame":
        """The same as :meth:`to_frame`."""
        return self.to_frame()

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.is_within(self._slack):
            return ()
        return (
            f"the bound holds, but {self.runs:,} runs did not bring it within {self._slack:.0%} of "
            "the largest rate seen. Allow more runs, or give a smaller region.",
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("bound", "estimate", "least_favourable", "confidence", "runs", "backend")
        head = {name: getattr(self, name) for name in names}
        return head | {"tiles": len(self._columns["bound"]), "warnings": self.warnings}

    def _blocks(self) -> list[str | Table]:
        place = ", ".join(f"{path} = {value:.4g}" for path, value in self.least_favourable.items())
        scale = 10.0 ** (np.floor(np.log10(self.bound)) - 3)
        return [
            f"With {100 * self.confidence:g}% confidence, the false-winner rate is at most "
            f"{np.ceil(self.bound / scale) * scale:.4g} everywhere in the region.",
            f"The largest rate seen is {self._worst}, at {place}.",
            f"That took {len(self._columns['bound']):,} tiles and {self.runs:,} runs.",
        ]

    def _ends(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        return self._columns[f"{side} from"], self._columns[f"{side} to"]

    def plot(self) -> "Plot":
        """Each tile's bound, over the first range or the first two."""
        figure, (axis,) = drawing.panels(1)
        if len(self._sides) > 1:
            self._draw_map(axis)
        else:
            (side,), columns = self._sides, self._columns
            low, high = self._ends(side)
            axis.axhline(self.bound, color="0.4", linestyle="--", label="bound for the region")
            axis.stairs(columns["bound"], np.append(low, high[-1]), baseline=None, label="by tile")
            axis.plot(columns[side], columns["estimate"], ".", color="C1", label="simulated")
            axis.set(ylabel="false-winner rate", ylim=(0, None))
            axis.legend(frameon=False)
        axis.set_xlabel(drawing.text(self._sides[0]))
        return figure

    def _draw_map(self, axis: "Axes") -> None:
        from matplotlib.collections import PolyCollection

        (left, right), (bottom, top) = map(self._ends, self._sides[:2])
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        order = np.argsort(self._columns["bound"])  # With further ranges, the highest is on top.
        tiles = PolyCollection(list(corners.transpose(2, 0, 1)[order]), edgecolors="face")
        tiles.set_array(self._columns["bound"][order])
        axis.add_collection(tiles)
        axis.set(xlim=(left.min(), right.max()), ylim=(bottom.min(), top.max()))
        axis.set_ylabel(drawing.text(self._sides[1]))
        axis.figure.colorbar(tiles, ax=axis, label="bound on the false-winner rate")
