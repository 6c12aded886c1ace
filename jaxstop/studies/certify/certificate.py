"""What ``certify`` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.show import drawing
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate(Result):
    """A ``bound`` on the false-winner rate anywhere in a region. :func:`certify` makes one."""

    bound: float
    false_winner: Figure
    """The largest rate that was seen."""
    least_favourable: dict[str, float]
    """Where that was."""
    confidence: float
    runs: int
    tiles: "pd.DataFrame"
    """A row for each tile: its centre and ends along each side, its ``runs``, and three rates.

    ``false_winner`` is the rate at the centre. ``estimate`` also counts, in a fine tile, the
    winners that a tie within it makes false. ``bound`` holds for the whole tile.
    """
    backend: str
    warnings: tuple[str, ...] = ()

    @property
    def estimate(self) -> float:
        """The largest rate that was seen, without its standard error."""
        return self.false_winner.mean

    def to_frame(self) -> "pd.DataFrame":
        return self.tiles.copy()

    def to_dict(self) -> dict[str, Any]:
        names = ("bound", "estimate", "least_favourable", "confidence", "runs", "backend")
        return {n: getattr(self, n) for n in (*names, "warnings")} | {"tiles": len(self.tiles)}

    def _blocks(self) -> list[str | Table]:
        place = ", ".join(f"{path} = {value:.4g}" for path, value in self.least_favourable.items())
        scale = 10.0 ** (np.floor(np.log10(self.bound)) - 3)
        return [
            f"With {100 * self.confidence:g}% confidence, the false-winner rate is at most "
            f"{np.ceil(self.bound / scale) * scale:.4g} everywhere in the region.",
            f"The largest rate seen is {self.false_winner}, at {place}.",
            f"That took {len(self.tiles):,} tiles and {self.runs:,} runs.",
        ]

    def plot(self) -> "Plot":
        """Each tile's bound, over the first range or the first two."""
        from matplotlib.collections import PolyCollection

        figure, (axis,) = drawing.panels(1)
        sides = self.tiles.columns[:-4:3]
        # With more than two ranges, the highest tile is drawn on top.
        tiles = self.tiles.sort_values("bound") if len(sides) > 1 else self.tiles
        (left, right), *rest = (tiles[[f"{own} from", f"{own} to"]].to_numpy().T for own in sides)
        if rest:
            corners = np.stack([[left, right, right, left], np.repeat(rest[0], 2, 0)]).T
            drawn = PolyCollection(list(corners), edgecolors="face", array=tiles.bound)
            figure.colorbar(axis.add_collection(drawn), label="bound on the false-winner rate")
            axis.set_ylabel(drawing.text(sides[1]))
            axis.autoscale(tight=True)
        else:
            axis.axhline(self.bound, color="0.4", linestyle="--", label="bound for the region")
            axis.stairs(tiles.bound, np.append(left, right[-1]), baseline=None, label="by tile")
            axis.plot(tiles[sides[0]], tiles.estimate, ".", color="C1", label="simulated")
            axis.set(ylabel="false-winner rate", ylim=(0, None))
            axis.legend(frameon=False)
        axis.set_xlabel(drawing.text(sides[0]))
        return figure
