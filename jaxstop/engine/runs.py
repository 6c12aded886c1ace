"""Many runs at once: the step, vmapped across runs and scanned across batches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.base.component import refuse_gradient, unchecked
from jaxstop.data.statistics import Fit
from jaxstop.engine import step as steps
from jaxstop.engine.precision import check_precision
from jaxstop.engine.sampling import Batch, batch_width, planned_units
from jaxstop.engine.state import State, initial_state, seen_fit
from jaxstop.numerics.layout import at_largest, each_row, max_rows, sum_rows, total
from jaxstop.numerics.linalg import linear_forms
from jaxstop.numerics.random import Draws, key_words
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.rules.base import Detail, Verdict

REGRET_CONTEXTS = 512
"""Future contexts on which a run's regret is measured. Each run draws its own: no bias."""


class Run(NamedTuple):
    """One simulated run."""

    key: Array
    beta: Array
    future_contexts: Array  # (d, m)
    state: State
    experiment_regret: Array
    leader: Any = None  # Once it is finished: the arm that led at its last look.


Observer = Callable[[Design, Run, Batch, Verdict], Any]
"""Picks what the scan keeps of one run's batch. It is given the run after the batch."""


def start_run(design: Design, key: Array, zero: Array, judged_on: int = REGRET_CONTEXTS) -> Run:
    """A run before its first batch. ``zero`` is 0, as a number that the compiler cannot know."""
    world, draws = design.world, Draws(key, zero)
    beta = world.draw_beta(draws)
    future = world.regret_contexts(draws, judged_on)
    state = initial_state(design, *world.shape, batch_width(design))
    if world.is_continuous:
        state = state._replace(statistics=state.statistics._replace(lowest=None, highest=None))
    return Run(key, beta, future, state, jnp.zeros(()))


def arm_losses(design: Design, beta: Array, columns: Array, batch: Array) -> Array:
    """What each arm loses against the best at each context, as (K, n)."""
    values = each_row(lambda row: design.sign * row, design.world.gains(beta, columns, batch))
    best = max_rows(values)
    return each_row(lambda row: best - row, values)


def _scores(design: Design, state: State, columns: Array) -> tuple[Array, Array]:
    """How good each arm looks at each context, and whether every arm has a fit."""
    fit = seen_fit(design, state)
    scores = linear_forms(fit.coefficients - fit.coefficients[:1], columns)
    if state.open_arms is None:
        return scores, fit.ready.all()
    return jnp.where(state.open_arms[:, None], scores, -jnp.inf), fit.ready.all()


def learned_regret(design: Design, run: Run, smooth: bool = False) -> Array:
    """The mean loss per future context of acting on the fit. Without a fit, arms are uniform.

    A choice moves by jumps. With ``smooth`` the gradient is that of a slightly blurred one.
    """
    scores, fitted = _scores(design, run.state, run.future_contexts)
    losses = arm_losses(design, run.beta, run.future_contexts, run.state.batches)
    lost = at_largest(scores, losses)
    if smooth:
        blurred = sum_rows(_blurred_choice(scores) * losses)
        lost = jax.lax.stop_gradient(lost - blurred) + blurred
    lost = jnp.where(fitted, lost, sum_rows(losses) / len(losses))
    weights = design.world.regret_weights()
    regret = total(lost) / len(lost) if weights is None else total(lost * weights)
    return jnp.where(run.state.finite, regret, jnp.nan)


def _blurred_choice(scores: Array) -> Array:
    is_open = jnp.isfinite(scores)
    gaps = jnp.where(is_open, scores - max_rows(scores)[None], 0)
    # In proportion to the gaps, since scaling them all alike changes no choice.
    blur = 0.1 * jnp.sqrt((gaps**2).mean() + 1e-20)
    return jax.nn.softmax(jnp.where(is_open, gaps / blur, -1e4), 0)


def leading_arm(design: Design, state: State) -> Array:
    """The open arm that looks best at the average context."""
    average = jnp.asarray(design.world.average_context(), float)[:, None]
    return jax.lax.argmax(_scores(design, state, average)[0][:, 0], 0, jnp.int32)


def best_arm(design: Design, beta: Array, batch: Any) -> Array:
    """The arm whose true average is strictly the best in ``batch``; −1 on a tie."""
    means = design.sign * design.world.average_means(beta, batch)
    rounding = (1e-12 if means.dtype == jnp.float64 else 1e-6) * jnp.abs(means).max()
    rivals = means >= means.max() - rounding
    return jnp.where(rivals.sum() == 1, jnp.argmax(means), -1).astype(jnp.int32)


def advance_run(
    design: Design, run: Run, number: Array, detail: Detail = Detail.FIRES
) -> tuple[Run, Batch, Verdict]:
    draws, present = Draws(run.key, number), planned_units(design, number)
    state, batch, verdict = steps.step(design, run.beta, run.state, draws, present, detail)
    losses = arm_losses(design, run.beta, batch.columns, number)
    lost = total(sum_rows(each_row(jnp.multiply, losses, batch.assigned)))
    regret = run.experiment_regret + jnp.where(run.state.running, lost, 0)
    return run._replace(state=state, experiment_regret=regret), batch, verdict


def settled(design: Design, run: Run) -> Run:
    """The run as it would be reported if it stopped now, with all its outcomes."""
    return run._replace(state=steps.settled(design, design.world.origin(run.beta), run.state))


def finished(design: Design, run: Run) -> Run:
    state, _ = steps.finish(design, design.world.origin(run.beta), run.state)
    leader = leading_arm(design, run.state)
    if design.delay:
        leader = jnp.where(run.state.running, leading_arm(design, state), leader)
    return run._replace(state=state, leader=leader)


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


def reported_covariance(design: Design, fit: Fit) -> Array:
    """Levels are measured from the first batch, whose error then stays in every intercept."""
    if not design.model.batch_levels:
        return fit.covariance()
    unshared = 1 / float(design.sizes[0]) - 1 / jnp.maximum(fit.counts.sum(), 1)
    return fit.covariance().at[:, 0, 0].add(fit.noise_variance("pooled") * unshared)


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
            jnp.where(fitted, jnp.diagonal(reported_covariance(design, fit), 0, 1, 2), jnp.nan)
        ),
        counts=fit.counts,
        beta=run.beta,
    )


class Decision(NamedTuple):
    """What one finished run decided."""

    reason: Array  # the place of the rule that fired, among those joined by `|`; −1 at the horizon
    selected: Array  # the arm that led at the last look
    winner: Array  # the arm that superiority named, or −1
    best: Array  # where a winner can be named: the arm that is strictly the best, or −1


def decision_of(design: Design, run: Run) -> Decision:
    state, nobody = run.state, jnp.int32(-1)
    return Decision(
        reason=jnp.where(state.fired, jnp.int32(0) if state.reason is None else state.reason, -1),
        selected=run.leader,
        winner=nobody if state.winner is None else jnp.where(state.fired, state.winner, -1),
        best=nobody if state.winner is None else best_arm(design, run.beta, state.batches),
    )


def batch_numbers(design: Design) -> Array:
    return jnp.asarray(np.arange(1, design.max_batches + 1, dtype=np.int32))


def run(design: Design, key: Array) -> Outcome:
    """One run as a pure function, for your own ``jit`` and ``vmap``.

    With ``jax.random.fold_in(jax.random.key(seed), i)`` it is run i of ``simulate(seed=seed)``.
    An array of keys gives an array of runs.
    """
    check_precision(check_design(design), "run")
    no_gradient = (
        "run has no gradient in the numbers of a rule, policy or model, since stops and arms move "
        "by jumps: differentiate smooth_cost instead"
    )
    choices = {name: getattr(design, name) for name in ("stop", "policy", "model", "unit_cost")}
    design = unchecked(design, **refuse_gradient(choices, no_gradient))
    kind = getattr(key, "dtype", float)
    if not (jax.dtypes.issubdtype(kind, jax.dtypes.prng_key) or kind == np.uint32):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}")

    def one_run(key: Array) -> Outcome:
        end, _ = jax.lax.scan(
            lambda run, number: (advance_run(design, run, number)[0], None),
            start_run(design, key, jnp.int32(0)),
            batch_numbers(design),
        )
        return outcome_of(design, finished(design, end) if design.delay else end)

    keys = key_words(key)
    for _ in keys.shape[:-1]:
        one_run = jax.vmap(one_run)
    return one_run(keys)


def run_chunk(
    design: Design,
    keys: Array,
    wanted: Array,
    observe: Observer | None = None,
    design_axes: Any = None,
    judged_on: int = REGRET_CONTEXTS,
    detail: Detail = Detail.FIRES,
    recompute: bool = False,
) -> tuple[Run, Any]:
    """Run one experiment for each row of ``keys``; those not ``wanted`` start as stopped.

    Returns the runs after their last batch and what was observed, both with the runs first. What
    was observed after a run's stop means nothing. ``design_axes`` marks leaves that differ by run.
    With ``recompute``, a gradient draws each batch again instead of keeping it in memory.
    """
    zero = jnp.minimum(wanted[0].astype(jnp.int32), 0)
    runs = jax.vmap(lambda own, key: start_run(own, key, zero, judged_on), (design_axes, 0))(
        design, keys
    )
    Carry = tuple[State, Array]

    def advance_one(design: Design, run: Run, number: Array) -> tuple[Carry, Any]:
        run, batch, verdict = advance_run(design, run, number, detail)
        seen = None if observe is None else observe(design, run, batch, verdict)
        return (run.state, run.experiment_regret), seen

    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def advance(carry: Carry, number: Array) -> tuple[Carry, Any]:
        current = runs._replace(state=carry[0], experiment_regret=carry[1])
        return jax.vmap(advance_one, (design_axes, 0, None))(design, current, number)

    def skip(carry: Carry, number: Array) -> tuple[Carry, Any]:
        return carry, jax.tree.map(jnp.zeros_like, advance.eval_shape(carry, number)[1])

    work = jax.checkpoint(advance, prevent_cse=False) if recompute else advance

    def scanned(carry: Carry, number: Array) -> tuple[Carry, Any]:
        # Masking saves no work, so the test for a finished chunk stands outside the vmap.
        return jax.lax.cond(carry[0].running.any(), work, skip, carry, number)

    start = (runs.state._replace(fired=~wanted), runs.experiment_regret)
    (state, regret), seen = jax.lax.scan(scanned, start, batch_numbers(design))
    seen = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), seen)
    return runs._replace(state=state, experiment_regret=regret), seen
