"""Regret and the arms' shares batch by batch, over many runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.base.component import Numeric
from jaxstop.base.figures import Figure
from jaxstop.show import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = (0.1, 0.9)
_STYLES = ("-", "--", ":", "-.")


class Course(NamedTuple):
    """Each run after each batch, as (runs, batches, …). Entries after a run's stop are NaN."""

    regret: Numeric
    cumulative_regret: Numeric  # the experiment regret so far
    shares: Numeric  # of the batch's units, by arm


def _with_band(name: str, values: np.ndarray) -> dict[str, float]:
    low, high = np.quantile(values, _BAND)
    mean = float(values.mean(dtype=float))
    return {name: mean, f"{name}_low": float(low), f"{name}_high": float(high)}


def course_records(
    course: Course, stop_batch: np.ndarray, sizes: np.ndarray, arms: Sequence[str]
) -> list[dict[str, Any]]:
    """One record a batch. A run that has stopped keeps its samples and regrets, but no shares."""
    records, samples = [], 0.0
    for batch in range(1, int(stop_batch.max(initial=0)) + 1):
        running, latest = stop_batch >= batch, np.minimum(stop_batch, batch) - 1
        samples += float(running.mean() * sizes[batch - 1])
        record = {"batch": batch, "running": float(running.mean()), "samples": samples}
        for name in ("regret", "cumulative_regret"):
            values = getattr(course, name)[np.arange(len(latest)), latest]
            record |= _with_band(name, values) | {f"{name}_se": Figure.of(values).se}
        for arm, shares in zip(arms, np.asarray(course.shares)[running, batch - 1].T, strict=True):
            record |= _with_band(f"share_{arm}", shares)
        records.append(record)
    return records


def line_style(label: str, place: int) -> dict[str, Any]:
    """Lines differ in their dashes too, so that they can be told apart in print."""
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    dashes = _STYLES[place % len(_STYLES)]
    return {"color": f"C{place}", "linestyle": dashes, "label": " " + drawing.text(label)}


def _draw_band(
    axis: "Axes", records: list[dict[str, Any]], name: str, label: str, place: int
) -> None:
    columns = ("batch", name, f"{name}_low", f"{name}_high")
    batches, mean, low, high = ([record[key] for record in records] for key in columns)
    axis.plot(batches, mean, **line_style(label, place))
    axis.fill_between(batches, low, high, color=f"C{place}", alpha=0.15, linewidth=0)
    drawing.count_batches(axis)


def draw_regrets(axis: "Axes", courses: Mapping[str, list[dict[str, Any]]], name: str) -> None:
    for place, (label, records) in enumerate(courses.items()):
        _draw_band(axis, records, name, label, place)
    meaning = "regret of the fit so far" if name == "regret" else "lost by the units so far"
    axis.set(title=f"{name.replace('_', ' ').capitalize()}: mean, and 80% of runs", ylabel=meaning)
    axis.set_ylim(bottom=0)
    if len(courses) > 1:
        axis.legend(frameon=False)


def draw_shares(
    axis: "Axes", records: list[dict[str, Any]], arms: Sequence[str], title: str
) -> None:
    for place, arm in enumerate(arms[: drawing.MOST_LINES]):
        _draw_band(axis, records, f"share_{arm}", arm, place)
    axis.set(title=drawing.text(title), ylabel="share of the batch, while running", ylim=(0, 1))
    axis.legend(title="arm", frameon=False, fontsize="small")
