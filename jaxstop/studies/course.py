"""Regret and the arms' shares batch by batch, over many runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.base import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = (0.1, 0.9)
_STYLES = ("-", "--", ":", "-.")


class Course(NamedTuple):
    """Each run after each batch, as (runs, batches, …). Entries after a run's stop are NaN."""

    regret: Any
    shares: Any  # of the batch's units, by arm


def _with_band(name: str, values: np.ndarray) -> dict[str, float]:
    low, high = np.quantile(values, _BAND)
    return {name: float(values.mean()), f"{name}_low": float(low), f"{name}_high": float(high)}


def course_records(
    course: Course, stop_batch: np.ndarray, arms: Sequence[str]
) -> list[dict[str, Any]]:
    """One record a batch. A run that has stopped keeps its regret, and has no shares."""
    records = []
    for batch in range(1, int(stop_batch.max(initial=0)) + 1):
        regrets = course.regret[np.arange(len(stop_batch)), np.minimum(stop_batch, batch) - 1]
        running = stop_batch >= batch
        record = {"batch": batch, "running": float(running.mean()), **_with_band("regret", regrets)}
        for arm, shares in zip(arms, course.shares[running, batch - 1].T, strict=True):
            record |= _with_band(f"share_{arm}", shares)
        records.append(record)
    return records


def _draw_band(
    axis: "Axes", records: list[dict[str, Any]], name: str, label: str, place: int
) -> None:
    columns = ("batch", name, f"{name}_low", f"{name}_high")
    batches, mean, low, high = ([record[own] for record in records] for own in columns)
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    style: dict[str, Any] = {"color": f"C{place}", "label": " " + drawing.text(label)}
    axis.plot(batches, mean, _STYLES[place % len(_STYLES)], **style)
    axis.fill_between(batches, low, high, color=f"C{place}", alpha=0.15, linewidth=0)
    drawing.count_batches(axis)


def draw_regrets(axis: "Axes", courses: Mapping[str, list[dict[str, Any]]]) -> None:
    for place, (label, records) in enumerate(courses.items()):
        _draw_band(axis, records, "regret", label, place)
    axis.set(title="Regret: mean, and 80% of runs", ylabel="regret of the fit so far")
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
