"""How many more batches an experiment is likely to need."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import as_arrays
from jaxstop.data.log import Log
from jaxstop.data.statistics import Statistics
from jaxstop.engine import step as steps
from jaxstop.engine.chunks import chunk_size, compiled
from jaxstop.engine.history import History, follow
from jaxstop.engine.precision import precision
from jaxstop.engine.sampling import batch_width, planned_units
from jaxstop.engine.state import State, initial_state
from jaxstop.numerics.layout import einsum
from jaxstop.numerics.random import Draws, run_keys
from jaxstop.parts.design import Design
from jaxstop.parts.problems.problem import Problem

RUNS = 256


class Forecast(NamedTuple):
    """Batches still to come: the median, the 10% and 90% points, and the chance of the horizon."""

    median: int
    low: int
    high: int
    horizon_chance: float


def _continue_runs(design: Design, start: State, shifts: Array, keys: Array) -> Any:
    def moved(shift: Array) -> State:
        # The step takes residuals from the true β, so the log's sums are moved there too.
        def around_truth(sums: Statistics) -> Statistics:
            pull = einsum("kij,kj->ki", sums.gram, shift)
            squares = sums.squares + (shift * (pull - 2 * sums.score)).sum(1)
            return sums._replace(score=sums.score - pull, squares=squares)

        waiting = start.waiting
        if waiting is not None:
            waiting = waiting._replace(statistics=jax.vmap(around_truth)(waiting.statistics))
        return start._replace(statistics=around_truth(start.statistics), waiting=waiting)

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        number, present = carry[0] + 1, planned_units(design, carry[0] + 1)

        def advance_one(state: State, shift: Array, key: Array) -> State:
            beta = jnp.asarray(design.world.reference_beta) + shift
            return steps.step(design, beta, state, Draws(key, number), present)[0]

        return number, jax.vmap(advance_one)(carry[1], shifts, keys)

    _, end = jax.lax.while_loop(
        lambda carry: (carry[0] < design.max_batches) & carry[1].running.any(),
        advance,
        (start.batches, jax.vmap(moved)(shifts)),
    )
    origins = jnp.asarray(design.world.reference_beta)[None] + shifts
    end = jax.vmap(lambda origin, state: steps.finish(design, origin, state)[0])(origins, end)
    return end.batches, end.running


def _start(design: Design, log: Log, history: History) -> State:
    """The log's state, with room for simulated batches in place of its own contexts."""
    state: State = history.state
    with precision():
        fresh = initial_state(design, *log.shape, batch_width(design))
    if state.waiting is not None and fresh.waiting is not None:
        state = state._replace(waiting=state.waiting._replace(outcomes=fresh.waiting.outcomes))
    if history.allowed is not None and history.allowed.sum() > 1:
        is_open = True if state.open_arms is None else state.open_arms
        state = state._replace(open_arms=history.allowed & is_open)
    return state._replace(
        recent_contexts=fresh.recent_contexts, recent_present=fresh.recent_present
    )


def forecast(design: Design, log: Log, seed: int, history: History | None = None) -> Forecast:
    """Continue the log with β drawn from N(β̂, S), its own contexts, and Gaussian noise.

    Batches that await their outcomes are simulated too, but are not counted as still to come.
    """
    history = history or follow(design, log)
    problem = Problem(log.coefficients, np.sqrt(log.noise_variances), log.typical_contexts(4096))
    design = design.replace(problem=problem)
    state, size = _start(design, log, history), min(chunk_size(design), RUNS)
    covariance = log.inverse_grams * log.noise_variances[:, None, None]
    normals = np.random.default_rng(seed).standard_normal((RUNS, *log.shape))
    shifts = np.einsum("kij,rkj->rki", np.linalg.cholesky(covariance), normals)
    keys = run_keys(seed, np.arange(RUNS))
    with precision():
        parts = [
            compiled(_continue_runs)(
                *as_arrays((design, state)), shifts[i : i + size], keys[i : i + size]
            )
            for i in range(0, RUNS, size)
        ]
    stops, at_horizon = (np.concatenate(own) for own in zip(*parts, strict=True))
    remaining = np.maximum(stops - len(history.fired), 1)
    median, low, high = np.quantile(remaining, [0.5, 0.1, 0.9], method="inverted_cdf").tolist()
    return Forecast(int(median), int(low), int(high), float(at_horizon.mean()))
