"""What a run has come to: its regret, its estimates, and what it decided."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.base.component import method_of
from jaxstop.core.design import Design
from jaxstop.core.model import SMALL_BATCH
from jaxstop.core.problems.trial import Trial
from jaxstop.core.rules.base import Rule, deciders_of, naming_rule
from jaxstop.core.step.looks import is_at_horizon
from jaxstop.core.step.sampling import Batch
from jaxstop.core.step.state import State, Status, seen_fit
from jaxstop.maths.assignment import mean_at_best, share_among_best, shortfalls
from jaxstop.maths.linalg import linear_forms
from jaxstop.maths.statistics import Fit

REGRET_CONTEXTS = 512
"""Future contexts on which a run's regret is measured. Each run draws its own: no bias."""


class Outcome(NamedTuple):
    """How one run ended. After ``propose`` and ``update``, what needs the truth is None."""

    stop_batch: Array
    samples: Array
    status: Array
    hit_horizon: Array
    regret: Array | None  # the mean loss per future context of acting on the fit
    experiment_regret: Array | None  # what the run's own units lost
    coefficients: Float[Array, "K d"]  # by least squares, or by the model's ridge or features
    standard_errors: Float[Array, "K d"]
    counts: Float[Array, " K"]
    beta: Float[Array, "K d"] | None  # the truth; in an environment, its last linear summary
    winner: Array  # the arm that the rule named, or −1


class Decision(NamedTuple):
    """What one finished run decided."""

    reason: Array  # the place of the rule that fired among the deciders; −1 at the horizon
    selected: Array  # the arm that led at the last look
    winner: Array  # the arm that the rule named, or −1
    is_right: Array  # whether it was right to name that arm


def outcome_of(design: Design, state: State) -> Outcome:
    """For a state that has all its outcomes."""
    fit = reported_fit(design, state)
    fitted = fit.ready[:, None]
    status = jnp.where(state.fired, Status.STOPPED, Status.HORIZON)
    status = jnp.where(seen_fit(design, state).ready.all(), status, Status.SINGULAR)
    status = jnp.where(state.running, Status.RUNNING, status)
    variances = jnp.diagonal(reported_covariance(design, fit), 0, 1, 2)
    return Outcome(
        stop_batch=state.batches,
        samples=fit.counts.sum(),
        status=jnp.where(state.fault == 0, status, state.fault).astype(jnp.int8),
        hit_horizon=is_at_horizon(state),
        regret=None if state.beta is None else learned_regret(design, state),
        experiment_regret=state.experiment_regret,
        coefficients=jnp.where(fitted, fit.coefficients, jnp.nan),
        standard_errors=jnp.sqrt(jnp.where(fitted, variances, jnp.nan)),
        counts=fit.counts,
        beta=state.beta if state.world is None else design.world.projection(state.beta, 1),
        winner=named_winner(state),
    )


def named_winner(state: State) -> Array:
    """The arm that the rule has named, or −1."""
    return jnp.int32(-1) if state.winner is None else jnp.where(state.fired, state.winner, -1)


def reported_fit(design: Design, state: State) -> Fit:
    """Least squares, unless the model is one under which the arms need not have such fits."""
    return state.fit if design.model.replaces_least_squares else state.least_squares


def reported_covariance(design: Design, fit: Fit) -> Array:
    """Levels are measured from the first batch, whose error then stays in every intercept."""
    if not design.model.batch_levels:
        return fit.covariance()
    first, units = jnp.maximum(design.size_of(1), SMALL_BATCH), jnp.maximum(fit.counts.sum(), 1)
    return fit.covariance().at[:, 0, 0].add(fit.noise_variance("pooled") * (1 / first - 1 / units))


def has_real_regret(design: Design) -> bool:
    """Whether regret is in a table's own rewards, as it is for labels, instead of in means."""
    return isinstance(design.problem, Trial) and design.problem.labelled


def arm_losses(design: Design, beta: Array, columns: Array, batch: Array) -> Array:
    """What each arm loses against the best at each of the future contexts, as (K, m)."""
    if has_real_regret(design):
        return shortfalls(columns[beta.shape[1] :], design.sign)
    return shortfalls(design.world.gains(beta, columns, batch), design.sign)


def batch_regret(design: Design, state: State, batch: Batch) -> Array:
    """What the units of the batch after ``state`` have lost."""
    if has_real_regret(design):  # Each row has an arm that earns 1, and one that earns 0.
        return (design.sign > 0) * batch.assigned.sum() - design.sign * batch.rewards.sum()  # type: ignore[no-any-return]
    losses = arm_losses(design, state.beta, batch.columns, state.batches + 1)
    return (losses * batch.assigned).sum()


def arm_scores(design: Design, state: State, columns: Array) -> Array:
    """How good each arm looks at the contexts (d, n). Until all have a fit, the open ones tie."""
    fit = seen_fit(design, state)
    leads = jnp.where(fit.ready.all(), fit.coefficients - fit.coefficients[:1], 0)
    scores, is_open = linear_forms(leads, columns[: leads.shape[1]]), state.open_arms
    return scores if is_open is None else jnp.where(is_open[:, None], scores, -jnp.inf)


def future_contexts(design: Design, state: State, count: int = REGRET_CONTEXTS) -> Array:
    return design.world.regret_contexts(state.own_draws, count)


def learned_regret(design: Design, state: State, columns: Array | None = None) -> Array:
    """The mean of maxₐ μₐ(x) − μ_â(x) over future contexts (d, m), where the fit picks â."""
    columns = future_contexts(design, state) if columns is None else columns
    losses = arm_losses(design, state.beta, columns, state.batches)
    regret = mean_at_best(arm_scores(design, state, columns), losses, design.world.regret_weights())
    return jnp.where(state.fault == 0, regret, jnp.nan)


def leading_arm(design: Design, state: State) -> Array:
    """The open arm that looks best at the average context. A tie is broken at random."""
    average = jnp.asarray(design.world.average_context(), float)[:, None]
    scores = arm_scores(design, state, average)
    tied = jnp.cumsum(share_among_best(scores, slack=0)[:, 0] > 0, dtype=jnp.uint32)
    lot = (state.key[0] ^ state.key[1]) % jnp.maximum(tied[-1], 1)  # A key's words are random.
    return (tied <= lot).sum(dtype=jnp.int32) % len(scores)


def judged_means(design: Design, beta: Array, batch: Array) -> Array:
    """Each arm's true mean over the contexts, with more being better."""
    means = design.sign * design.world.average_means(beta, batch)
    # A mean over sampled contexts is itself an estimate, so it cannot tell such near arms apart.
    errors = design.world.mean_errors(beta, batch, best := means.argmax())
    return jnp.where(means[best] - means < 4 * errors, means[best], means)


def right_winners(rule: Rule, means: Array) -> Array:
    """Whether each decider of ``rule`` would be right to name each arm, as (deciders, K)."""
    judges = [method_of(naming_rule(own), "right_winners") for own in deciders_of(rule)]
    return jnp.stack([own(means) if own else Rule.right_winners(rule, means) for own in judges])


def is_right(design: Design, rule: Rule, state: State, reason: object, winner: Array) -> Array:
    """Whether the decider of ``rule`` at place ``reason`` is right to name ``winner`` now."""
    right = right_winners(rule, judged_means(design, state.beta, state.batches))
    return (winner >= 0) & right[0 if reason is None else reason, winner]


def decision_of(design: Design, stopped: State, ended: State) -> Decision:
    """``stopped`` is the run after its last batch, and ``ended`` after its last look."""
    selected = leading_arm(design, stopped)
    if design.delay:
        selected = jnp.where(is_at_horizon(stopped), leading_arm(design, ended), selected)
    reason = jnp.where(ended.fired, jnp.int32(0) if ended.reason is None else ended.reason, -1)
    winner = named_winner(ended)
    if ended.winner is None:
        return Decision(reason, selected, winner, jnp.array(False))
    return Decision(reason, selected, winner, is_right(design, design.stop, ended, reason, winner))
