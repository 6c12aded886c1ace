"""A figure for each kind of result. No window is opened and no global setting is changed."""

import functools
import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxstop.engine.simulate import Simulation
from jaxstop.inference.calibrate import Calibration
from jaxstop.inference.infer import Inference
from jaxstop.live.analysis import Analysis
from jaxstop.results import Result, printable
from jaxstop.sweeping.result import Sweep
from jaxstop.tuning.tune import Tuning

_MOST_INTERVALS = 40
_MOST_LINES = 12


def _text(label: Any) -> str:
    """Users' text as it is: a dollar sign would otherwise start a formula."""
    text = printable(str(label))
    return (text if len(text) <= 60 else text[:59] + "…").replace("$", r"\$")


def _panels(count: int, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(4.6 * count, 7), height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _count_batches(axis: Axes, label: str = "batch") -> None:
    axis.set_xlabel(label)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def log_x_if_wide(axis: Axes, values: Any) -> None:
    if min(values) > 0 and max(values) > 15 * min(values):
        axis.set_xscale("log")
        axis.xaxis.set_minor_formatter(NullFormatter())
        if max(values) < 100 * min(values):  # Powers of ten alone could leave a single label.
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.xaxis.set_major_formatter("{x:g}")


@functools.singledispatch
def plot(result: Result) -> Figure:
    raise TypeError(f"{type(result).__name__} has no plot")


def _draw_stops(axis: Axes, simulation: Simulation) -> None:
    batches, counts = np.unique(simulation.stop_batch, return_counts=True)
    axis.bar(batches, counts / counts.sum())
    axis.set(title="When runs stop", ylabel="share of runs")
    _count_batches(axis)


@plot.register
def _(result: Simulation) -> Figure:
    figure, (stops, regrets) = _panels(2)
    _draw_stops(stops, result)
    regrets.hist(result.regret[np.isfinite(result.regret)], bins=40)
    regrets.set(title="Regret of the learned policy", xlabel="regret", ylabel="runs")
    return figure


def _draw_intervals(axis: Axes, results: list[Inference]) -> None:
    shown = [result.contrasts[:_MOST_INTERVALS] for result in results]
    numbers = np.array(
        [[c.lower, c.estimate, c.upper, c.null] for own in shown for c in own] or [[0.0]]
    )
    low, high = numbers[np.isfinite(numbers)].min(), numbers[np.isfinite(numbers)].max()
    left, right = low - 0.1 * (high - low or 1), high + 0.1 * (high - low or 1)
    for index, (result, contrasts) in enumerate(zip(results, shown, strict=True)):
        heights, colour = (
            np.arange(len(contrasts)) + 0.25 * (index - (len(results) - 1) / 2),
            f"C{index}",
        )
        for height, c in zip(heights, contrasts, strict=True):
            axis.plot([max(c.lower, left), min(c.upper, right)], [height] * 2, color=colour)
            for end, edge, arrow in ((c.lower, left, "<"), (c.upper, right, ">")):
                axis.plot(
                    [edge] * int(np.isinf(end)), [height] * int(np.isinf(end)), arrow, color=colour
                )
        axis.plot([c.estimate for c in contrasts], heights, "o", color=colour, label=result.method)
    places = np.arange(len(shown[0]))
    axis.vlines([c.null for c in shown[0]], places - 0.5, places + 0.5, color="0.6", linewidth=0.8)
    axis.set_yticks(places, [_text(c.label) for c in shown[0]])
    more = f", the first {_MOST_INTERVALS}" if len(results[0].contrasts) > _MOST_INTERVALS else ""
    axis.set(title=f"{100 * results[0].level:g}% intervals{more}", ylim=(len(places) - 0.5, -0.5))
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False)


def _height(result: Inference) -> float:
    return max(3.6, 1 + 0.32 * min(len(result.contrasts), _MOST_INTERVALS))


@plot.register
def _(result: Inference) -> Figure:
    figure, (axis,) = _panels(1, _height(result))
    _draw_intervals(axis, [result])
    return figure


def _draw_path(axis: Axes, analysis: Analysis) -> None:
    path, values = analysis.path, []
    for name, style in (("statistic", "o-"), ("threshold", "--")):
        values.append(np.array([row[name] for row in path]))
        axis.plot(np.arange(len(path)) + 1, values[-1], style, label=name, markersize=4)
    finite = np.concatenate(values)[np.isfinite(np.concatenate(values))]
    if len(finite) and finite.min() > 0 and finite.max() > 10 * finite.min():
        axis.set_yscale("log")
    axis.set_title(f"Decision: {analysis.decision}")
    axis.legend(frameon=False)
    _count_batches(axis)


def _draw_allocation(axis: Axes, analysis: Analysis) -> None:
    log = analysis.log
    counts = np.zeros((len(log.batch_names), len(log.arm_names)))
    np.add.at(counts, (log.batches, log.arms), 1)
    tops, edges = counts.cumsum(1) / counts.sum(1, keepdims=True), np.arange(len(counts) + 1) + 0.5
    bottoms = np.column_stack([np.zeros(len(tops)), tops])
    bands = [
        axis.stairs(top, edges, baseline=bottom, fill=True)
        for top, bottom in zip(tops.T, bottoms.T, strict=False)
    ]
    axis.set(title="Allocation", ylabel="share of the batch", xlim=edges[[0, -1]], ylim=(0, 1))
    if len(bands) <= _MOST_LINES:
        # The leading space keeps matplotlib from hiding a label that starts with an underscore.
        axis.legend(
            bands, [" " + _text(name) for name in log.arm_names], title="arm", fontsize="small"
        )
    _count_batches(axis)


@plot.register
def _(result: Analysis) -> Figure:
    figure, axes = _panels(3 if result.decision else 2, _height(result.inference))
    if result.decision:
        _draw_path(axes[0], result)
    _draw_allocation(axes[-2], result)
    _draw_intervals(axes[-1], list(dict.fromkeys([result.inference, result.wald])))
    return figure


def plot_demo(simulation: Simulation, analysis: Analysis) -> Figure:
    figure, (stops, path, intervals) = _panels(3)
    _draw_stops(stops, simulation)
    _draw_path(path, analysis)
    path.set_title(f"One late run stops at batch {analysis.stop_batch}")
    _draw_intervals(intervals, [analysis.inference, analysis.wald])
    return figure


@plot.register
def _(result: Calibration) -> Figure:
    rows = [result.summary(), *result.by_stop_batch]
    names = [name for name in ("coverage", "width_over_wald", "bias") if name in rows[0]]
    figure, axes = _panels(len(names))
    labels = ["all", *(f"{row['from']} to {row['to']}" for row in rows[1:])]
    for axis, name, ideal in zip(axes, names, (result.level, 1, 0), strict=False):
        means, errors = np.array([row[name] for row in rows]).T
        axis.errorbar(
            labels, np.where(np.isfinite(means), means, np.nan), 2 * errors, fmt="o", capsize=3
        )
        axis.axhline(ideal, color="0.6", linewidth=0.8)
        axis.set(xlabel="stop batch", ylabel=f"{name.replace('_', ' ')} ± 2 se")
    figure.suptitle(f"{result.method} for {_text(result.contrast)}")
    return figure


@plot.register
def _(result: Tuning) -> Figure:
    figure, (descent, costs, curve) = _panels(3)
    trails = [result.descent[path] for path in result.parameters]
    for path, trail in zip(result.parameters, trails, strict=True):
        descent.plot(trail.reshape(len(trail), -1))[0].set_label(_text(path))
    descent.set(
        title="Descent",
        xlabel="step",
        yscale="log" if all((t > 0).all() for t in trails) else "linear",
    )
    descent.legend(frameon=False)
    costs.plot(result.descent["cost"], linewidth=0.8)
    costs.set(title="Cost on each step's runs", xlabel="step")
    first, value = next(iter(result.parameters.items()))
    places = [place for place, _ in result.curve]
    means, errors = np.array([cost for _, cost in result.curve]).T
    curve.plot(places, means, label="hard rule ± 2 se")
    curve.fill_between(places, means - 2 * errors, means + 2 * errors, alpha=0.3)
    curve.plot(np.mean(value), result.cost.mean, "o", label="tuned")
    if result.best_fixed_cost is not None:
        curve.axhline(
            result.best_fixed_cost.mean, color="0.4", linestyle="--", label="best fixed horizon"
        )
    curve.set(title="Cost on fresh runs", xlabel=_text(first))
    curve.legend(frameon=False)
    log_x_if_wide(curve, places)
    return figure


@plot.register
def _(result: Sweep) -> Figure:
    columns, axes_of_grid = result._columns, result.about["vary"] or {"design": [""]}
    (along, values), *others = axes_of_grid.items()
    names = [name for name in ("cost", "regret", "stop_batch") if name in columns]
    figure, axes = _panels(len(names))
    numeric = not isinstance(values[0], str)
    order = np.argsort(values) if numeric else np.arange(len(values))
    places = np.array(values if numeric else [_text(value) for value in values])[order]
    lines = list(itertools.product(*([f"{key} = {value}" for value in own] for key, own in others)))
    for axis, name in zip(axes, names, strict=True):
        means, errors = (
            np.array(columns[own], float).reshape(len(values), -1)[order]
            for own in (name, f"{name}_se")
        )
        for place, line in enumerate(lines[:_MOST_LINES]):
            style = ".-" if numeric else "o"
            axis.errorbar(
                places,
                means[:, place],
                2 * errors[:, place],
                fmt=style,
                label=_text(", ".join(line)),
            )
        axis.set(xlabel=_text(along), ylabel=f"mean {name.replace('_', ' ')} ± 2 se")
        if numeric:
            log_x_if_wide(axis, values)
    if others:
        title = f"the first {_MOST_LINES} of {len(lines)}" if len(lines) > _MOST_LINES else None
        axes[-1].legend(fontsize="small", title=title, frameon=False)
    return figure
