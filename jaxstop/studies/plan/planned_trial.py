"""A planned trial."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.show import drawing
from jaxstop.show.phrases import setting
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Plot

_MOST_ROWS = 50


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """A design with the level and power asked, and its figures on fresh runs."""

    design: Design
    fixed_samples: int
    """The size of an ordinary test with one look."""
    power: Figure
    false_winner: Figure
    """When the best two arms are equal or, with a margin, the second is that much worse.

    For rates, it is the highest from half to twice the odds of the first arm's, and with few
    events also at the mean rate of the best two.
    """
    samples: Figure
    samples_if_equal: Figure
    experiment_regret: Figure
    """The outcomes that the trial loses, against giving every unit the best arm."""
    backend: str
    warnings: tuple[str, ...] = ()
    uniform: "Plan | None" = None
    """Beside a plan with Thompson assignment, the one with even shares."""

    @property
    def max_batches(self) -> int:
        return self.design.max_batches

    @property
    def max_samples(self) -> int:
        return int(self.design.sizes.sum())

    @property
    def parameters(self) -> dict[str, float]:
        return {path: self.design.get(path) for path in ("stop.probability", "stop.shape")}

    @property
    def boundary(self) -> list[dict[str, float]]:
        """For each look, the ``probability`` of being best that wins, and the same as a ``z``."""
        probability, shape = self.parameters.values()
        units = self.design.sizes.cumsum()
        scores = special.ndtri(probability) * (units / units[-1]) ** -shape
        return [
            {"batch": batch, "samples": int(seen), "z": z, "probability": float(special.ndtr(z))}
            for batch, (seen, z) in enumerate(zip(units, scores.tolist(), strict=True), 1)
        ]

    def to_dict(self) -> dict[str, Any]:
        sizes = ("max_batches", "max_samples", "parameters", "fixed_samples")
        figures = ("power", "false_winner", "samples", "samples_if_equal", "experiment_regret")
        content = {
            n: getattr(self, n) for n in (*sizes, *figures, "boundary", "backend", "warnings")
        }
        return content | ({"uniform": self.uniform.to_dict()} if self.uniform else {})

    def _figures(self) -> dict[str, Any]:
        null = "with equal arms" if self.design.get("stop.margin") is None else "at the margin"
        worst = null if self.design.world.shape[0] == 2 else "with the best two equal"
        return {
            "power": self.power,
            f"false winner, {worst}": self.false_winner,
            "mean units": self.samples,
            f"mean units, {null}": self.samples_if_equal,
            "most units": self.max_samples,
            "outcomes lost to worse arms": self.experiment_regret,
        }

    def _blocks(self) -> list[str | Table]:
        plans = {"thompson": self, "uniform": self.uniform} if self.uniform else {"mean ± se": self}
        columns = [plan._figures().values() for plan in plans.values()]
        figures = list(zip(self._figures(), *columns, strict=True))
        spacing = -(-self.max_batches // _MOST_ROWS)
        thinned = f" (one look in {spacing} is shown; the JSON has all)" if spacing > 1 else ""
        looks = [
            (look["batch"], look["samples"], f"{look['z']:6.3f}", _chance(look["probability"]))
            for look in self.boundary[::-spacing][::-1]
        ]
        return [
            *self._summary(),
            Table(("on fresh runs", *plans), figures),
            f"Stop once the leader's chance of being best reaches the boundary{thinned}:",
            Table(("batch", "units", "z", "chance"), looks),
        ]

    def _summary(self) -> list[str]:
        first, last = self.design.sizes[[0, -1]]
        batches = f"{self.max_batches:,} batch{'es' * (self.max_batches > 1)} of {first:,}"
        shortened = f", the last shortened to {last:,}" if last != first else ""
        lines = [
            f"Run at most {self.max_samples:,} units: {batches}{shortened}.",
            f"Expect {self.samples.mean:,.0f} units, {self.samples.mean / self.fixed_samples:.0%} "
            f"of the {self.fixed_samples:,} that an ordinary test needs.",
        ]
        if margin := self.design.get("stop.margin"):
            lines.append(
                f"The new arm wins once it is shown to be less than {margin:g} behind the control. "
                f"Name the control ({setting('baseline')}) when you assign and analyse."
            )
        if getattr(self.design.policy, "shares", None) is not None:
            lines.append("The shares go to the arms in the sorted order of their names.")
        return lines

    def plot(self) -> "Plot":
        figure, (axis,) = drawing.panels(1)
        units, scores = ([look[name] for look in self.boundary] for name in ("samples", "z"))
        axis.plot(units, scores, "o-" if len(units) <= _MOST_ROWS else "-", label="boundary")
        axis.axvline(self.samples.mean, color="C1", linestyle=":", label="mean size")
        axis.axvline(self.fixed_samples, color="0.4", linestyle="--", label="ordinary test's size")
        axis.set(xlabel="units", ylabel="leader's z", title="Stop above the boundary")
        axis.set_xlim(left=0)
        axis.set_ylim(0, min(1.1 * np.max(scores), 8))
        axis.legend(frameon=False)
        return figure


def _chance(probability: float) -> str:
    return "over 0.999999" if probability > 0.999999 else f"{probability:.6f}"
