"""The plots of simulations, alone and side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.show import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_DASHES = ("-", "--", ":", "-.")


class Runs(NamedTuple):
    """What the plots show of one simulation."""

    arms: Sequence[str]
    stop_batch: np.ndarray
    regret: np.ndarray
    summary: Mapping[str, Figure]
    by_batch: Sequence[Mapping[str, Any]]  # empty unless the runs were followed


def _style(label: str, place: int) -> dict[str, Any]:
    """Lines differ in their dashes too, so that they can be told apart in print."""
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    dashes = _DASHES[place % len(_DASHES)]
    return {"color": f"C{place}", "linestyle": dashes, "label": " " + drawing.text(label)}


def _series(simulation: Runs, *names: str) -> np.ndarray:
    return np.array([[record[name] for record in simulation.by_batch] for name in names])


def _draw_band(axis: "Axes", simulation: Runs, name: str, style: dict[str, Any]) -> None:
    batches, mean, low, high = _series(simulation, "batch", name, f"{name}_low", f"{name}_high")
    axis.plot(batches, mean, **style)
    axis.fill_between(batches, low, high, color=style["color"], alpha=0.15, linewidth=0)
    drawing.count_batches(axis)


def plot_runs(simulations: Mapping[str, Runs]) -> "Plot":
    """When runs stop, and their regret. Runs that were followed show it batch by batch."""
    followed = all(one.by_batch for one in simulations.values())
    with_shares = list(simulations.items())[: 3 * followed]
    figure, (stops, regrets, *rest) = drawing.panels(2 + followed + len(with_shares))
    for place, (label, one) in enumerate(simulations.items()):
        style, shares = _style(label, place), np.bincount(one.stop_batch)[1:] / len(one.regret)
        stops.stairs(shares, np.arange(len(shares) + 1) + 0.5, linewidth=1.5, **style)
        if followed:
            for axis, name in ((regrets, "regret"), (rest[0], "cumulative_regret")):
                _draw_band(axis, one, name, style)
                axis.set(title="Mean, and 80% of runs", ylabel=name.replace("_", " "))
        else:
            regrets.hist(one.regret, bins=40, histtype="step", linewidth=1.5, **style)
            regrets.set(title="Regret of the learned policy", xlabel="regret", ylabel="runs")
    stops.set(title="When runs stop", ylabel="share of runs")
    drawing.count_batches(stops)
    if len(simulations) > 1:
        stops.legend(frameon=False)
    for axis, (label, one) in zip(rest[1:], with_shares, strict=True):
        for place, arm in enumerate(one.arms[: drawing.MOST_LINES]):
            _draw_band(axis, one, f"share_{arm}", _style(arm, place))
        axis.set(title=drawing.text(f"Shares in {label}"), ylabel="while running", ylim=(0, 1))
        axis.legend(title="arm", frameon=False, fontsize="small")
    return figure


def plot_trade_offs(simulations: Mapping[str, Runs]) -> "Plot":
    """Regret against samples: a point for the stop, and any curve that leads there."""
    figure, axes = drawing.panels(2)
    panels = (("regret", "regret"), ("experiment_regret", "cumulative_regret"))
    for axis, (at_stop, name) in zip(axes, panels, strict=True):
        for place, (label, one) in enumerate(simulations.items()):
            style, x, y = _style(label, place), one.summary["samples"], one.summary[at_stop]
            axis.errorbar(x.mean, y.mean, 2 * y.se, 2 * x.se, marker="o", **style)
            if one.by_batch:
                samples, mean, se = _series(one, "samples", name, f"{name}_se")
                axis.plot(samples, mean, color=style["color"], linestyle=style["linestyle"])
                axis.fill_between(samples, mean - 2 * se, mean + 2 * se, fc=f"C{place}", alpha=0.15)
        axis.set(xlabel="samples", ylabel=name.replace("_", " "), xlim=(0, None), ylim=(0, None))
    axes[0].legend(frameon=False)
    return figure
