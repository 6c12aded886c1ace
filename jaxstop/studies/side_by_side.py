"""``compare``: several designs on the same random numbers."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxstop.backend.choice import Backend
from jaxstop.base.checks import InputError
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.show import drawing
from jaxstop.show.notice import in_source
from jaxstop.show.progress import ProgressOption
from jaxstop.show.results import Result, Table
from jaxstop.studies.measures import MeasureFunction
from jaxstop.studies.simulate import check_request, simulate
from jaxstop.studies.simulation import REGRETS, Simulation, line_style

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The ``simulations`` of several designs by name. :func:`compare` makes one.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(2), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.compare({"mine": design}, 2).to_frame().samples.tolist()
    [100.0]
    """

    simulations: dict[str, Simulation]

    @property
    def _first(self) -> Simulation:
        return next(iter(self.simulations.values()))

    @property
    def differences(self) -> dict[str, dict[str, Figure]]:
        """Each later design's figures less the first one's, paired except for a rare rate."""
        self._first._check_finite()
        base = self._first._measures()
        differences = {}
        for label, later in list(self.simulations.items())[1:]:
            own = later._measures()
            differences[label] = {n: later._mean(1.0 * own[n] - base[n]) for n in own if n in base}
            if (rate := later._rare) and (first := self._first._rare):  # Its runs are not paired.
                gap = Figure(rate.mean - first.mean, math.hypot(rate.se, first.se))
                differences[label]["false_winner"] = gap
        return differences

    @property
    def warnings(self) -> tuple[str, ...]:
        every = self.simulations.items()
        return tuple(in_source(label, warning) for label, one in every for warning in one.warnings)

    def to_dict(self) -> dict[str, Any]:
        against = {
            label: {**self.simulations[label].to_dict(), "differences": differences}
            for label, differences in self.differences.items()
        }
        return {**self._first.to_dict(), "against": against, "warnings": self.warnings}

    def _records(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{"design": label} for label in self.simulations]
        for row, simulation in zip(rows, self.simulations.values(), strict=True):
            for name, figure in simulation.summary().items():
                row |= {name: figure.mean, f"{name}_se": figure.se}
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """One row a design, with each figure's mean and standard error."""
        import pandas as pd

        return pd.DataFrame(self._records())

    def _blocks(self) -> list[str | Table]:
        columns = [simulation._figures() for simulation in self.simulations.values()]
        for column, gaps in zip(columns[1:], self.differences.values(), strict=True):
            shown = [name for name in ("samples", "regret", "cost") if name in gaps]
            column |= {f"{name} less the first's": gaps[name] for name in shown}
        names = dict.fromkeys(name for column in columns for name in column)
        rows = [[name, *(str(column.get(name, "")) for column in columns)] for name in names]
        head = f"{len(self._first.status):,} runs of each design, as mean ± se"
        return [head, Table(["figure", *self.simulations], rows)]

    def plot(self) -> "Plot":
        """Mean regret against mean samples, within two standard errors."""
        figure, axes = drawing.panels(2)
        for axis, (at_stop, name) in zip(axes, REGRETS.items(), strict=True):
            for place, (label, one) in enumerate(self.simulations.items()):
                style, x, y = line_style(label, place), one._figure("samples"), one._figure(at_stop)
                axis.errorbar(x.mean, y.mean, 2 * y.se, 2 * x.se, marker="o", **style)
                if one._course:
                    units, mean, se = one._series("samples", name, f"{name}_se")
                    axis.plot(units, mean, color=style["color"], linestyle=style["linestyle"])
                    band = mean - 2 * se, mean + 2 * se
                    axis.fill_between(units, *band, fc=style["color"], alpha=0.15)
            axis.set(xlabel="samples", ylabel=name.replace("_", " "))
            axis.set(xlim=(0, None), ylim=(0, None))
        axes[0].legend(frameon=False)
        return figure


def compare(
    designs: Mapping[str, Design],
    runs: int = 1000,
    *,
    seed: int = 0,
    by_batch: bool = True,
    measures: MeasureFunction | None = None,
    rare: bool = False,
    progress: ProgressOption = None,
    backend: Backend = "auto",
) -> Comparison:
    """Simulate named designs with one seed, for one table and one figure.

    Run i of each design has the same random numbers, so differences are paired, except that of a
    ``rare`` rate. Without ``by_batch``, which is dear for long horizons, the figure has only the
    points at the stop. The other arguments are :func:`simulate`'s.

    >>> import jaxstop as js
    >>> long = js.Design(js.Thompson(), js.Fixed(2), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> both = js.compare({"long": long, "short": long.replace(stop=js.Fixed(1))}, 2)
    >>> both.differences["short"]["samples"].mean
    -50.0
    """
    if not (isinstance(designs, Mapping) and designs and all(isinstance(n, str) for n in designs)):
        raise InputError('designs must map names to designs, as in {"mine": design, "GLR": other}')
    for design in designs.values():
        check_request(design, runs, seed)
    options: dict[str, Any] = {"seed": seed, "by_batch": by_batch, "progress": progress}
    options |= {"measures": measures, "rare": rare, "backend": backend}
    return Comparison({label: simulate(one, runs, **options) for label, one in designs.items()})
