"""Many runs at once: the step, vmapped across runs and scanned across batches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.data.statistics import Fit
from jaxstop.engine import step as steps
from jaxstop.engine.step import Batch, State
from jaxstop.numerics.layout import at_largest, sum_rows, total
from jaxstop.numerics.linalg import linear_forms
from jaxstop.numerics.random import Draws, secret_of
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import Verdict

REGRET_CONTEXTS = 512
"""Future contexts on which a run's regret is measured. Each run draws its own: no bias."""


class Run(NamedTuple):
    """One simulated run."""

    secret: Array
    beta: Array
    future_contexts: Array  # (d, m)
    state: State
    experiment_regret: Array


Observer = Callable[[Design, Run, Batch, Verdict], Any]
"""Picks what the scan keeps of one run's batch. It is given the run after the batch."""


def start_run(design: Design, secret: Array, zero: Array, judged_on: int = REGRET_CONTEXTS) -> Run:
    """A run before its first batch. ``zero`` is 0, as a number that the compiler cannot know."""
    world, draws = design.world, Draws(secret, zero)
    beta = world.draw_beta(draws)
    future = world.regret_contexts(draws, judged_on)
    state = steps.initial_state(design, *world.shape, int(design.sizes.max()))
    return Run(secret, beta, future, state, jnp.zeros(()))


def learned_regret(design: Design, run: Run) -> Array:
    """The mean loss per future context of acting on the fit. Without a fit, arms are uniform."""
    fit: Fit = steps.oriented(design, run.state.fit)
    scores = linear_forms(fit.coefficients - fit.coefficients[:1], run.future_contexts)
    losses = steps.arm_losses(design, run.beta, run.future_contexts)
    lost = jnp.where(fit.ready.all(), at_largest(scores, losses), sum_rows(losses) / len(losses))
    regret = total(lost) / len(lost)
    return jnp.where(run.state.finite, regret, jnp.nan)


def advance_run(design: Design, run: Run, number: Array) -> tuple[Run, Batch, Verdict]:
    present = steps.planned_units(design, number)
    state, batch, verdict = steps.step(
        design, run.beta, run.state, Draws(run.secret, number), present
    )
    lost = total(sum_rows(steps.arm_losses(design, run.beta, batch.columns) * batch.assigned))
    regret = run.experiment_regret + jnp.where(run.state.running, lost, 0)
    return run._replace(state=state, experiment_regret=regret), batch, verdict


class Outcome(NamedTuple):
    """How one run ended."""

    stop_batch: Array
    samples: Array
    status: Array
    hit_horizon: Array
    regret: Array
    experiment_regret: Array
    coefficients: Array  # (K, d)
    standard_errors: Array  # (K, d)
    counts: Array  # (K,)
    beta: Array  # (K, d): the truth in this run


def outcome_of(design: Design, run: Run) -> Outcome:
    state, fit = run.state, run.state.fit
    fitted = fit.ready[:, None]
    return Outcome(
        stop_batch=state.batches,
        samples=fit.counts.sum(),
        status=state.status,
        hit_horizon=state.running,
        regret=learned_regret(design, run),
        experiment_regret=run.experiment_regret,
        coefficients=jnp.where(fitted, fit.coefficients, jnp.nan),
        standard_errors=jnp.sqrt(
            jnp.where(fitted, jnp.diagonal(fit.covariance(), 0, 1, 2), jnp.nan)
        ),
        counts=fit.counts,
        beta=run.beta,
    )


def batch_numbers(design: Design) -> Array:
    return jnp.arange(1, design.max_batches + 1, dtype=jnp.int32)


def run(design: Design, key: Array) -> Outcome:
    """One run as a pure function, for your own ``jit`` and ``vmap``.

    With ``jax.random.fold_in(jax.random.key(seed), i)`` it is run i of ``simulate(seed=seed)``.
    """
    start = start_run(design, secret_of(key), jnp.int32(0))
    end, _ = jax.lax.scan(
        lambda run, number: (advance_run(design, run, number)[0], None),
        start,
        batch_numbers(design),
    )
    return outcome_of(design, end)


def run_chunk(
    design: Design,
    secrets: Array,
    wanted: Array,
    observe: Observer | None = None,
    design_axes: Any = None,
    judged_on: int = REGRET_CONTEXTS,
) -> tuple[Run, Any]:
    """Run one experiment for each row of ``secrets``; those not ``wanted`` start as stopped.

    Returns the final runs and what was observed, both with the runs first. What was observed
    after a run's stop means nothing. ``design_axes`` marks leaves that hold a value for each run.
    """
    zero = jnp.minimum(wanted[0].astype(jnp.int32), 0)
    runs = jax.vmap(lambda own, secret: start_run(own, secret, zero, judged_on), (design_axes, 0))(
        design, secrets
    )
    Carry = tuple[State, Array]

    def advance_one(design: Design, run: Run, number: Array) -> tuple[Carry, Any]:
        run, batch, verdict = advance_run(design, run, number)
        seen = None if observe is None else observe(design, run, batch, verdict)
        return (run.state, run.experiment_regret), seen

    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def advance(carry: Carry, number: Array) -> tuple[Carry, Any]:
        current = runs._replace(state=carry[0], experiment_regret=carry[1])
        return jax.vmap(advance_one, (design_axes, 0, None))(design, current, number)

    def skip(carry: Carry, number: Array) -> tuple[Carry, Any]:
        return carry, jax.tree.map(jnp.zeros_like, advance.eval_shape(carry, number)[1])

    def scanned(carry: Carry, number: Array) -> tuple[Carry, Any]:
        # Masking saves no work, so the test for a finished chunk stands outside the vmap.
        return jax.lax.cond(carry[0].running.any(), advance, skip, carry, number)

    start = (runs.state._replace(fired=~wanted), runs.experiment_regret)
    (state, regret), seen = jax.lax.scan(scanned, start, batch_numbers(design))
    seen = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), seen)
    return runs._replace(state=state, experiment_regret=regret), seen
