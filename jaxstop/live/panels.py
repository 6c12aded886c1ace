"""The panels of an analysis's plot."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base import drawing
from jaxstop.data.log import Log
from jaxstop.data.rows import cell_sums
from jaxstop.inference.aipw.effects import EffectPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _legend(axis: "Axes", handles: list[Any], arms: list[str]) -> None:
    if len(handles) <= drawing.MOST_LINES:
        # The leading space keeps matplotlib from hiding a label that starts with an underscore.
        labels = [" " + drawing.text(name) for name in arms]
        axis.legend(handles, labels, title="arm", fontsize="small")


def draw_effects(axis: "Axes", paths: Mapping[str, EffectPath], baseline: str) -> None:
    lines = []
    for path in paths.values():
        batches, bounded = np.arange(len(path.estimate)) + 1, np.isfinite(path.se)
        lines += axis.plot(batches, np.where(bounded, path.estimate, np.nan), ".-")
        lower, upper = (np.where(bounded, end, np.nan) for end in (path.lower, path.upper))
        colour = lines[-1].get_color()
        axis.fill_between(batches, lower, upper, color=colour, alpha=0.15, linewidth=0)
        axis.vlines(batches[-1], lower[-1], upper[-1], color=colour)
    axis.axhline(0, color="0.6", linewidth=0.8)
    axis.set_title(f"Effect against {drawing.text(baseline)}")
    _legend(axis, lines, list(paths))
    drawing.count_batches(axis)


def draw_verdicts(axis: "Axes", path: list[dict[str, Any]], title: str) -> None:
    values = []
    for name, style in (("statistic", "o-"), ("threshold", "--")):
        values.append(np.array([row[name] for row in path]))
        axis.plot(np.arange(len(path)) + 1, values[-1], style, label=name, markersize=4)
    finite = np.concatenate(values)[np.isfinite(np.concatenate(values))]
    if len(finite) and finite.min() > 0 and finite.max() > 10 * finite.min():
        axis.set_yscale("log")
    axis.set_title(title)
    axis.legend(frameon=False)
    drawing.count_batches(axis)


def draw_allocation(axis: "Axes", log: Log) -> None:
    counts = cell_sums(log)
    tops, edges = counts.cumsum(1) / counts.sum(1, keepdims=True), np.arange(len(counts) + 1) + 0.5
    bottoms = np.column_stack([np.zeros(len(tops)), tops])
    bands = [
        axis.stairs(top, edges, baseline=bottom, fill=True)
        for top, bottom in zip(tops.T, bottoms.T, strict=False)
    ]
    axis.set(title="Allocation", ylabel="share of the batch", xlim=edges[[0, -1]], ylim=(0, 1))
    _legend(axis, bands, list(log.arm_names))
    drawing.count_batches(axis)
