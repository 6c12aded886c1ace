"""The probabilities that simulated runs were assigned with."""

import numpy as np

from jaxstop.base.component import PyTree
from jaxstop.base.machine import check_fits
from jaxstop.engine.ensemble import record_runs
from jaxstop.engine.recording import Recorder
from jaxstop.engine.state import State
from jaxstop.engine.step import Info
from jaxstop.parts.design import Design


class _MeanProbabilities(Recorder):
    def record(
        self, design: Design, memory: PyTree, state: State, info: Info
    ) -> tuple[PyTree, PyTree]:
        units = info.assigned.sum(1, keepdims=True)
        return None, (units * info.probabilities).sum(0) / units.sum()

    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> PyTree:
        return entries


def mean_probabilities(design: Design, stops: np.ndarray, seed: int) -> np.ndarray:
    """For the first runs, whose ``stops`` are known, as (runs, batches, K)."""
    check_fits("runs", len(stops), 16 * design.max_batches * design.world.shape[0])
    parts = record_runs(design, _MeanProbabilities(), range(len(stops)), seed=seed)
    means = np.concatenate(list(parts))
    means[np.arange(design.max_batches) >= stops[:, None]] = np.nan
    return means
