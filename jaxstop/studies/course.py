"""Regret and the arms' shares batch by batch, over many runs."""

from typing import Any, NamedTuple

import numpy as np

from jaxstop.base.component import Numeric
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.studies.measures import arm_names

_BAND = (0.1, 0.9)


class Course(NamedTuple):
    """Each run after each batch, as (runs, batches, …). Entries after a run's stop are NaN."""

    regret: Numeric
    cumulative_regret: Numeric  # the experiment regret so far
    shares: Numeric  # of the batch's units, by arm


def _with_band(name: str, values: np.ndarray) -> dict[str, float]:
    low, high = np.quantile(values, _BAND)
    mean = float(values.mean(dtype=float))
    return {name: mean, f"{name}_low": float(low), f"{name}_high": float(high)}


def course_records(course: Course, stop_batch: np.ndarray, design: Design) -> list[dict[str, Any]]:
    """One record a batch. A run that has stopped keeps its samples and regrets, but no shares."""
    records, samples, sizes, arms = [], 0.0, design.sizes, arm_names(design)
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
