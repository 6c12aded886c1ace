"""Simulated runs as logs, with a row for each unit."""

from collections.abc import Iterator

import numpy as np

from jaxstop.backend.ensemble import saved_runs
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.checks import InputError, check_whole
from jaxstop.base.component import PyTree
from jaxstop.base.machine import check_fits
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.step.limit import refuse_in_limit
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info
from jaxstop.logs.arrays import default_term_names
from jaxstop.logs.log import Log
from jaxstop.studies.measures import arm_names
from jaxstop.studies.simulate import check_request


def _units(design: Design, state: State, info: Info) -> PyTree:
    return info.contexts, info.assigned, info.rewards, info.scatter, info.probabilities


def _with_trace(ended: Ended) -> PyTree:
    return ended.state.beta, ended.state.batches, ended.state.fault, ended.trace


def names_of(design: Design) -> Log:
    """A log with no rewards, in which a contrast finds the design's arms and terms."""
    contexts = np.asarray(design.world.typical_contexts(), float)
    terms = design.world.term_names or tuple(default_term_names(contexts))
    zeros = np.zeros(len(contexts), int)
    return Log(contexts, zeros, 1.0 * zeros, zeros, arm_names(design), terms, ("1",))


def _as_log(design: Design, trace: PyTree, random: np.random.Generator) -> Log:
    """Units that have the counts and sums of the trace's cells, in a random order if counted."""
    contexts, assigned, sums, scatter, probabilities = trace
    sizes = assigned.ravel().astype(int)
    cells = np.repeat(np.arange(len(sizes)), sizes)
    rewards = sums.ravel()[cells].astype(float)
    batches, places, arms = np.unravel_index(cells, assigned.shape)
    if assigned.sum(2).max() > 1:
        if isinstance(getattr(design.world, "noise", None), BernoulliNoise):
            rewards = 1.0 * (np.arange(len(cells)) - (sizes.cumsum() - sizes)[cells] < rewards)
        else:
            noise = random.standard_normal(len(cells))
            noise -= np.bincount(cells, noise)[cells] / sizes[cells]
            drawn = np.maximum(np.bincount(cells, noise**2)[cells], 1e-300)
            rewards = rewards / sizes[cells] + noise * np.sqrt(scatter.ravel()[cells] / drawn)
        order = np.lexsort((random.random(len(cells)), batches))
        batches, places, arms, rewards = batches[order], places[order], arms[order], rewards[order]
    contexts = contexts[batches, places].astype(float)
    propensities = probabilities[batches, places].astype(float)
    propensities /= propensities.sum(1, keepdims=True)
    terms = design.world.term_names or tuple(default_term_names(contexts))
    names = arm_names(design), terms, tuple(str(batch + 1) for batch in range(len(assigned)))
    return Log(contexts, arms, rewards, batches, *names, probabilities=propensities)


def simulate_logs(design: Design, runs: np.ndarray, seed: int) -> Iterator[tuple[Log, np.ndarray]]:
    """The log and the true β of each numbered run."""
    refuse_in_limit(design, "simulate_log")
    check_fits("units of one run", int(design.planned_units), 32 * sum(design.world.shape, 2))
    numbers, save = iter(runs), Save(_with_trace, _units)
    for betas, stops, faults, traces in saved_runs(design, save, runs, seed=seed, workers=1):
        for place, (stop, number) in enumerate(zip(stops, numbers, strict=False)):
            if faults[place]:
                raise InputError(f"run {number} has no log: batch {stop} met a non-finite value")
            trace = [part[place, :stop] for part in traces]
            random = np.random.default_rng([seed, int(number)])
            yield _as_log(design, trace, random), betas[place].astype(float)


def simulate_log(design: Design, run: int = 0, *, seed: int = 0) -> Log:
    """The units of run number ``run`` of ``simulate(design, seed=seed)``, with their probabilities.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.simulate_log(design).probabilities.shape
    (100, 2)
    """
    check_request(design, 1, seed)
    check_whole("run", run, at_least=0)
    return next(simulate_logs(design, np.array([run]), seed))[0]
