"""How many more batches an experiment is likely to need."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend.chunks import compiled, lane_count
from jaxstop.backend.many import run_many
from jaxstop.backend.program import Stages
from jaxstop.base.component import PyTree, as_arrays, unchecked
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.core.step.learning import nothing_learned, recentred
from jaxstop.core.step.precision import precision
from jaxstop.core.step.sampling import batch_width
from jaxstop.core.step.state import State
from jaxstop.core.step.step import finish, step
from jaxstop.inference.following.history import History, follow
from jaxstop.logs.log import Log
from jaxstop.maths.random import run_keys

RUNS = 256


class Forecast(NamedTuple):
    """Batches still to come: the median, the 10% and 90% points, and the chance of the horizon."""

    median: int
    low: int
    high: int
    horizon_chance: float

    @property
    def sentence(self) -> str:
        chance = self.horizon_chance
        horizon = f"; {chance:.0%} chance of reaching the horizon" if chance else ""
        return f"Batches to go: about {self.median} (80% range {self.low} to {self.high}{horizon})."


def _continue_runs(lanes: int, design: Design, start: State, by_run: PyTree) -> PyTree:
    """The stop and whether it is the horizon, for each run's β and key."""

    def resume(inputs: tuple[Array, Array]) -> State:
        # The step takes residuals from the true β, so the log's sums are moved there too.
        beta, key = inputs
        return recentred(start, beta)._replace(key=key, beta=beta, experiment_regret=jnp.zeros(()))

    def advance(_: PyTree, state: State) -> tuple[Array, State, None]:
        later = step(design, state)[0]
        return later.running, later, None

    def ending(_: PyTree, state: State, entries: None) -> tuple[Array, Array]:
        outcome = finish(design, state)
        return outcome.stop_batch, outcome.hit_horizon

    return run_many(Stages(resume, advance, ending), by_run, lanes=lanes).rows


def _start(design: Design, log: Log, history: History) -> State:
    """The log's state, with room for simulated batches in place of its own contexts."""
    state: State = history.state
    with precision():
        fresh = nothing_learned(design, *log.shape, batch_width(design))
    if state.waiting is not None:
        state = state._replace(waiting=state.waiting._replace(outcomes=fresh["waiting"].outcomes))
    if history.allowed is not None and history.allowed.sum() > 1:
        is_open = True if state.open_arms is None else state.open_arms
        state = state._replace(open_arms=history.allowed & is_open)
    return state._replace(recent=fresh["recent"], allowed_arms=None)


def forecast(design: Design, log: Log, seed: int, history: History | None = None) -> Forecast:
    """Continue the log with β drawn from N(β̂, S), its own contexts, and Gaussian noise.

    Batches that await their outcomes are simulated too, but are not counted as still to come.
    """
    history = history or follow(design, log)
    problem = Problem(log.coefficients, np.sqrt(log.noise_variances), log.typical_contexts(4096))
    design = unchecked(history.design, problem=problem)
    state, size = _start(design, log, history), min(lane_count(design), RUNS)
    covariance = log.inverse_grams * log.noise_variances[:, None, None]
    normals = np.random.default_rng(seed).standard_normal((RUNS, *log.shape))
    betas = log.coefficients + np.einsum("kij,rkj->rki", np.linalg.cholesky(covariance), normals)
    keys = run_keys(seed, np.arange(RUNS))
    with precision():
        inputs = as_arrays((design, state, (betas, keys)))
        stops, at_horizon = jax.device_get(compiled(_continue_runs, size)(*inputs))
    remaining = np.maximum(stops - len(history.fired), 1)
    median, low, high = np.quantile(remaining, [0.5, 0.1, 0.9], method="inverted_cdf").tolist()
    return Forecast(int(median), int(low), int(high), float(at_horizon.mean()))
