"""The charts of an analysis, for its plot and for its report."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.core.rules.predetermined import Fixed
from jaxstop.inference.aipw.effects import EffectPath
from jaxstop.inference.following.history import History
from jaxstop.logs.log import Log
from jaxstop.logs.rows import cell_sums
from jaxstop.show import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 150
_MOST_DOTS = 40
_LONGEST_NAME = 22


def _legend(axis: "Axes", handles: Sequence[Any], names: Sequence[str]) -> None:
    if 1 < len(handles) <= drawing.MOST_LINES:
        # The leading space keeps matplotlib from hiding a label that starts with an underscore.
        labels = [" " + drawing.text(name, _LONGEST_NAME) for name in names]
        columns = min(max(40 // (max(map(len, labels)) + 4), 2), 4)
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.25)}
        axis.legend(handles, labels, ncols=columns, fontsize="small", frameon=False, **below)


def _along_batches(axis: "Axes", names: Sequence[str]) -> np.ndarray:
    """Label the axis with the batches' names. Returns the places of those that are drawn."""
    longest = min(max(map(len, names)), 12)
    ticks = range(0, len(names), -(-len(names) * (longest + 3) // 45))
    axis.set_xticks(ticks, [drawing.text(names[place], 12) for place in ticks])
    axis.set(xlabel="batch", xlim=(-0.5, len(names) - 0.5))
    return np.unique(np.linspace(0, len(names) - 1, _MOST_POINTS).round().astype(int))


def _line(batches: np.ndarray) -> str:
    return ".-" if len(batches) <= _MOST_DOTS else "-"


def draw_effects(
    axis: "Axes", paths: Mapping[str, EffectPath], names: Sequence[str], factor: int = 1
) -> None:
    """Each effect after each batch, times ``factor``, in the band of its interval."""
    batches, lines, shown = _along_batches(axis, names), [], [0.0]
    for path in paths.values():
        estimate, lower, upper = (
            np.where(np.isfinite(path.upper), factor * part, np.nan)[batches]
            for part in (path.estimate, path.lower, path.upper)
        )
        lines += axis.plot(batches, estimate, _line(batches))
        colour = lines[-1].get_color()
        axis.fill_between(batches, lower, upper, color=colour, alpha=0.15, linewidth=0)
        axis.vlines(batches[-1], lower[-1], upper[-1], color=colour)
        # The first intervals are so wide that they would flatten all that follows.
        bounded = np.flatnonzero(np.isfinite(upper))
        settled = bounded[len(bounded) // 5 :]
        shown += [*estimate[bounded], *lower[settled], *upper[settled]]
    if margin := 0.07 * np.ptp(shown):
        axis.set_ylim(min(shown) - margin, max(shown) + margin)
    axis.axhline(0, color="0.4", linewidth=0.8)
    _legend(axis, lines, list(paths))


def measure_and_limit(history: History) -> tuple[np.ndarray, np.ndarray]:
    """The rule's statistic and threshold. A fixed rule's count rises to its limit."""
    if isinstance(history.design.stop, Fixed):
        return history.threshold, history.statistic
    return history.statistic, history.threshold


def draw_verdicts(axis: "Axes", history: History) -> None:
    batches, values = _along_batches(axis, history.batch_names), measure_and_limit(history)
    lines = axis.plot(batches, values[0][batches], _line(batches))
    looks = batches[np.isfinite(values[1][batches])]
    lines += axis.plot(looks, values[1][looks], "_--", color="0.2")
    if history.stop_batch:
        lines.append(axis.axvline(history.stop_batch - 1, color="0.6"))
    finite = np.concatenate(values)[np.isfinite(np.concatenate(values))]
    if len(finite) and finite.min() > 0 and finite.max() > 10 * finite.min():
        axis.set_yscale("log")
    _legend(axis, lines, ["statistic", "threshold", "stop"][: len(lines)])


def draw_allocation(axis: "Axes", log: Log) -> None:
    starts = _along_batches(axis, log.batch_names)
    counts, edges = np.add.reduceat(cell_sums(log), starts), np.append(starts, len(log.batch_names))
    tops = counts.cumsum(1) / counts.sum(1, keepdims=True)
    bands = [
        axis.stairs(top, edges - 0.5, baseline=bottom, fill=True)
        for top, bottom in zip(tops.T, [0, *tops.T], strict=False)
    ]
    axis.set(ylabel="share of the batch", ylim=(0, 1))
    _legend(axis, bands, log.arm_names)
