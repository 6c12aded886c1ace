"""What even the best linear policy would lose, in a world that is not linear."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend import chunks
from jaxstop.base.component import PyTree, as_arrays
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.core.step.outcomes import arm_losses
from jaxstop.core.step.precision import needs_double, precision
from jaxstop.core.step.shared_runs import without_rule
from jaxstop.maths.assignment import mean_at_best
from jaxstop.maths.linalg import einsum
from jaxstop.maths.random import Draws, Stream, run_keys

_CONTEXTS, _STARTS, _STEPS, _RUNS_AT_ONCE = 2048, 4, 120, 8
MOST_RUNS = 128
"""The figure is a mean over so many runs, if each has its own β."""


def _search(columns: Array, weights: Array, losses: Array, start: Array) -> Array:
    """Scores that lose little, by descent on a choice that starts blurred and ends sharp."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS))

    def loss(scores: Array, sharpness: Array) -> Array:
        values = einsum("kd,dn->kn", scores / jnp.linalg.norm(scores), columns)
        return (jax.nn.softmax(sharpness * values, 0) * losses * weights[None]).sum()

    def improve(carry: tuple[Array, optax.OptState], sharpness: Array) -> tuple[tuple, None]:
        changes, state = optimiser.update(jax.grad(loss)(carry[0], sharpness), carry[1])
        return (carry[0] + changes, state), None

    start /= jnp.linalg.norm(start)
    sharpness = jnp.geomspace(3, 100, _STEPS)
    found: Array = jax.lax.scan(improve, (start, optimiser.init(start)), sharpness)[0][0]
    return found


def _least_loss(design: Design, key: Array, batch: Array) -> Array:
    world, (arms, terms) = design.world, design.world.shape
    draws, fresh = Draws(key, jnp.int32(0)), Draws(~key, jnp.int32(0))
    beta, shares = world.draw_beta(draws), world.regret_weights()
    columns, judged_on = (world.regret_contexts(own, _CONTEXTS) for own in (draws, fresh))
    weights = jnp.full(columns.shape[1], 1 / columns.shape[1]) if shares is None else shares
    # Whitened, so that one step size suits contexts on any scale.
    values, vectors = jnp.linalg.eigh(einsum("in,jn,n->ij", columns, columns, weights))
    whiten = vectors.T * jnp.where(values > 1e-7 * values[-1], values, jnp.inf)[:, None] ** -0.5

    def on(contexts: Array) -> tuple[Array, Array]:
        return einsum("ij,jn->in", whiten, contexts), arm_losses(design, beta, contexts, batch)

    def lost(scores: Array, white: Array, losses: Array) -> Array:
        return mean_at_best(einsum("kd,dn->kn", scores, white), losses, weights)

    white, losses = on(columns)
    fitted = einsum("kn,dn,n->kd", losses.mean(0, keepdims=True) - losses, white, weights)
    size = jnp.sqrt((losses**2 * weights[None]).sum()) + 1e-30
    spread = jnp.array([1e-3] + [1.0] * (_STARTS - 1))[:, None, None]
    starts = fitted[None] / size + spread * draws.normal(Stream.SEARCH, _STARTS, arms, terms)
    searched = jax.vmap(_search, (None, None, None, 0))(white, weights, losses / size, starts)
    candidates = jnp.concatenate([fitted[None], searched])
    best = candidates[jax.vmap(lost, (0, None, None))(candidates, white, losses).argmin()]
    return lost(best, *on(judged_on))


def _least_losses(design: Design, runs: tuple[Array, Array]) -> PyTree:
    return jax.lax.map(lambda run: _least_loss(design, *run), runs, batch_size=_RUNS_AT_ONCE)


def is_curved(design: Design) -> bool:
    """Whether the best linear policy may lose something, so that it must be searched for."""
    return isinstance(design.world, Problem) and not design.world.best_is_linear


def linear_regret(design: Design, seed: int, stop_batches: np.ndarray) -> Figure:
    """Over the first runs, each with its own β and at its own stop. Only a `Problem` has one.

    The best policy is searched for on some contexts and judged on others, so the figure can only
    err upwards.
    """
    if not is_curved(design):
        return Figure(0.0, 0.0) if isinstance(design.world, Problem) else Figure(np.nan, np.nan)
    count = _RUNS_AT_ONCE if getattr(design.world, "prior", None) is None else MOST_RUNS
    runs = run_keys(seed, np.arange(count)), np.resize(stop_batches, count)
    with precision(needs_double(design)):
        return Figure.of(chunks.compiled(_least_losses)(*as_arrays((without_rule(design), runs))))
