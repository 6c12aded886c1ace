"""The expected cost as a smooth function of a design's numbers."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxstop.backend.program import Stages
from jaxstop.backend.recording import Ended, Save, stages_of
from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.base.component import PyTree, as_arrays, has_own_code, static, unchecked
from jaxstop.core.design import Design, check_design
from jaxstop.core.rules.base import Joined, Progress, deciders_of, flat_rules
from jaxstop.core.step import outcomes
from jaxstop.core.step.judging import FAR, Margins, Verdict, first_memory, judge
from jaxstop.core.step.learning import settled
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.own_code import own_settings
from jaxstop.core.step.precision import check_precision
from jaxstop.core.step.sampling import counts_units
from jaxstop.core.step.shared_runs import record_of
from jaxstop.core.step.state import State, seen_fit
from jaxstop.core.step.step import Info
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.gaussian import at_least
from jaxstop.maths.meshes import on_its_mesh
from jaxstop.maths.random import key_words
from jaxstop.maths.statistics import Fit
from jaxstop.studies.tune import refusals
from jaxstop.studies.tune.objectives import IfStopped, Objective, as_objective, if_stopped

NEGLIGIBLE = -10.0
"""A run ends once the log of its probability of still running is below this."""
JUDGED_ON = 128
"""Future contexts for each run's regret. Their error averages out over the runs."""
_LONGEST_KEPT = 100
"""Beyond this horizon a gradient always redraws each batch, so that it holds only the states."""
_LOGISTIC_SD = math.pi / math.sqrt(3)


class Hazard(Joined):
    """Turns its one rule's margin into the log odds of stopping, which are its statistic."""

    temperature: ArrayLike
    names: bool = static(default=False)
    """Whether it also keeps each decider's share of a stop, and the arm that it would name."""

    _is_smoothed: ClassVar[bool] = True


@first_memory.register
def _first_of_hazard(hazard: Hazard, arms: int, terms: int) -> PyTree:
    shares = jnp.zeros(len(deciders_of(hazard.rules[0])))
    offers = (shares, shares.astype(jnp.int32)) if hazard.names else None
    return jnp.zeros(()), first_memory(hazard.rules[0], arms, terms), offers


@judge.register
def _judge_hazard(hazard: Hazard, memory: PyTree, progress: Progress) -> tuple[PyTree, Verdict]:
    rule_memory, verdict = judge(hazard.rules[0], memory[1], progress)
    odds = verdict.margins.smooth / hazard.temperature
    odds += sum(refusals.for_rule(own, progress) for own in flat_rules(hazard) if has_own_code(own))
    running = memory[0] + jax.nn.log_sigmoid(-stop_gradient(odds))
    margins = Margins._make([NEGLIGIBLE - running] * 4)
    memory = running, rule_memory, _offers(verdict, hazard.temperature) if hazard.names else None
    return memory, Verdict(odds, jnp.zeros(()), margins, winner=jnp.int32(-1))


def _offers(verdict: Verdict, temperature: ArrayLike) -> tuple[Array, Array]:
    """Of the deciders that fire together, the first one counts."""
    odds = jnp.stack([margin for margin, _ in verdict.offers]) / temperature
    passed = jax.nn.log_sigmoid(-odds)
    shares = jax.nn.softmax(jax.nn.log_sigmoid(odds) + jnp.pad(passed.cumsum()[:-1], (1, 0)))
    return shares, jnp.stack([jnp.int32(-1) if arm is None else arm for _, arm in verdict.offers])


def _verdicts(design: Design, state: State) -> tuple[Array, ...]:
    """The shares of a stop now that would name a false winner and a right one, if those count."""
    assert isinstance(design.stop, Hazard)
    if (offers := state.rule_memory[2]) is None:
        return ()
    means = outcomes.judged_means(design, state.beta, state.batches)
    right, (shares, winners) = outcomes.right_winners(design.stop.rules[0], means), offers
    named = shares[:, None] * (winners[:, None] == jnp.arange(len(means))[None])
    return (named * ~right).sum(), (named * right).sum()


class Relaxed(NamedTuple):
    """Runs whose stop time is a distribution. Every array is (runs, batches)."""

    at: IfStopped
    stopping: Array  # the probability of stopping after this batch
    log_likelihood: Array  # of this batch's assignments
    errors: tuple[Array, ...]  # given that stop, the chances of a false winner and of no right one

    def _weighted(self, costs: Array) -> Array:
        return self.stopping * jnp.where(self.stopping == 0, 0, costs)

    def by_run(self, costs: Array) -> Array:
        return self._weighted(costs).sum(1)

    def mean(self, costs: Array) -> Array:
        """The expected cost. Its gradient includes the score-function term for the policy."""
        weighted = self._weighted(costs)
        to_come = stop_gradient(jax.lax.cumsum(weighted, 1, reverse=True))
        running = stop_gradient(jax.lax.cumsum(self.stopping, 1, reverse=True))
        # The other runs' mean is a baseline that cuts the variance and adds no bias.
        others = to_come.sum(0)[None] - to_come
        others /= jnp.maximum(running.sum(0)[None] - running, 0.01)
        score = self.log_likelihood - stop_gradient(self.log_likelihood)
        return (weighted + score * (to_come - running * others)).sum(1).mean()


def _if_stopped_now(design: Design, state: State, info: Info) -> PyTree:
    future = outcomes.future_contexts(design, state, JUDGED_ON)
    record = record_of(design, state, future, with_variance=True)
    if _fit_moves(design):
        record = record._replace(regret=_blurred_regret(design, settled(design, state), future))
    odds = info.statistic + refusals.for_policy(design, state, info)
    return record, odds, _log_likelihood(design, info), _verdicts(design, state)


def _with_trace(run: Ended) -> PyTree:
    """After a delay, the look at all the outcomes may still name a winner."""
    ended, verdict = last_look(run.design, run.state)
    again = verdict.statistic if verdict else jnp.full((), -FAR), _verdicts(run.design, ended)
    return run.state.batches, run.state.fault == 0, run.trace, again


def _fit_moves(design: Design) -> bool:
    """Whether the fit is a smooth function of some of the design's numbers."""
    return design.large_batch or design.model.changes_fit


def _log_likelihood(design: Design, info: Info) -> Array:
    if design.large_batch:  # The counts move with the probabilities, so no score term is needed.
        return jnp.zeros(())
    probabilities, assigned = info.probabilities.T, info.assigned.T
    if counts_units(design):
        return (jnp.log(jnp.where(assigned > 0, probabilities, 1)) * assigned).sum()
    taken = at_assigned(probabilities, assigned)  # One logarithm a unit is cheaper than one an arm.
    return jnp.log(jnp.where(taken > 0, taken, 1)).sum()


def _lead_error(fit: Fit) -> Array:
    """About the standard error of one arm's lead over another, at a typical context."""
    terms, moments = fit.gram.shape[1], fit.gram.sum(0) / jnp.maximum(fit.counts.sum(), 1)
    leverage = (fit.inverse_gram * moments[None]).sum((1, 2))
    unshrunk = (fit.inverse_gram * fit.gram).sum((1, 2)) / terms
    return jnp.sqrt(at_least(2 * (fit.noise_variance() * leverage * unshrunk).mean(), 1e-20))


def _blurred_regret(design: Design, state: State, columns: Array) -> Array:
    """Regret jumps with the chosen arm, so leads get noise of ``temperature`` standard errors."""
    assert isinstance(design.stop, Hazard)
    blur = design.stop.temperature * _lead_error(seen_fit(design, state)) / _LOGISTIC_SD
    scores = outcomes.arm_scores(design, state, columns)
    is_open = jnp.isfinite(scores)
    gaps = jnp.where(is_open, scores - stop_gradient(scores.max(0))[None], 0)
    odds = jnp.where(is_open, jnp.exp(gaps / blur), 0)
    losses = outcomes.arm_losses(design, state.beta, columns, state.batches)
    lost = at_assigned(losses, odds) / odds.sum(0)
    weights = design.world.regret_weights()
    return lost.mean() if weights is None else (lost * weights).sum()


def smoothed_stages(design: Design, temperature: ArrayLike, names: bool) -> Stages:
    """A run's inputs are its key, and a value of its own at each of some paths."""

    def parts(numbers: dict[str, Array]) -> tuple[Design, Save]:
        varied = design.replace(numbers) if numbers else design
        smoothed = unchecked(varied, stop=Hazard((design.stop,), temperature, names))
        return smoothed, Save(_with_trace, _if_stopped_now)

    return stages_of(parts, design.max_batches)


def scanned_runs(design: Design, temperature: ArrayLike, by_run: PyTree, names: bool) -> PyTree:
    """The smoothed runs in plain JAX, for a gradient by reverse mode."""
    stages = smoothed_stages(design, temperature, names)
    # A gradient through the fit keeps so much of each batch that redrawing it is faster.
    if _fit_moves(design) or design.max_batches > _LONGEST_KEPT:
        stages = stages._replace(advance=jax.checkpoint(stages.advance, prevent_cse=False))
    return jax.vmap(stages.scanned)(by_run)


def relax(design: Design, runs: PyTree, is_hard: bool = False) -> Relaxed:
    """From the results of :func:`smoothed_stages`. The hard rule stops for sure, or not at all."""
    stops, finite, (record, odds, log_likelihood, verdicts), (last_odds, last_verdicts) = runs
    if is_hard:
        odds, last_odds = (jnp.where(own >= 0, FAR, -FAR) for own in (odds, last_odds))
    at = if_stopped(design, record)
    is_early, errors = at.batch < stops[:, None], tuple[Array, ...]()
    if verdicts:  # A run stops at its horizon even if the rule names nobody.
        fires, fires_again = jnp.where(is_early, 1, jax.nn.sigmoid(odds)), jax.nn.sigmoid(last_odds)
        false, right = (
            fires * share + (1 - fires) * (fires_again * last)[:, None]
            for share, last in zip(verdicts, last_verdicts, strict=True)
        )
        errors = false, 1 - right
    odds = jnp.where(is_early, odds, FAR)
    reached = jnp.pad(jax.nn.log_sigmoid(-odds)[:, :-1].cumsum(1), ((0, 0), (1, 0)))
    stopping = jnp.where(finite[:, None], jnp.exp(reached + jax.nn.log_sigmoid(odds)), jnp.nan)
    return Relaxed(at, stopping, jnp.where(at.batch <= stops[:, None], log_likelihood, 0), errors)


def smooth_cost(
    design: Design,
    key: Array,
    runs: int = 256,
    temperature: ArrayLike = 0.03,
    objective: Objective | Callable[[IfStopped], Array] | None = None,
) -> Array:
    """A pure estimate of the mean cost, for your own ``jax.grad``, ``jit`` and ``vmap``.

    The rule stops with probability sigmoid(margin / ``temperature``). On real units the gradient
    reaches the rule, the model and, by a score function, the policy. Under ``large_batch`` it is
    pathwise, and also reaches the problem and the batch size. A gradient that would leave out a
    jump is refused. The result is NaN if a run meets a non-finite value.

    Args:
        objective: ``Cost()`` by default, a :class:`BoundCost`, or ``function(IfStopped)``.

    >>> import jax, jaxstop as js
    >>> problem = js.Problem([[0.0], [0.2]], large_batch=True)
    >>> design = js.Design(js.UniformPolicy(), js.Fixed(), 2000, 1, problem, unit_cost=1e-4)
    >>> cost = lambda size: js.smooth_cost(design.replace(batch_size=size), jax.random.key(0))
    >>> round(float(jax.jit(jax.grad(cost))(2000.0)), 5)  # More units only add their price.
    0.0001
    """
    check_whole("runs", runs)
    check_number("temperature", temperature, above=0)
    if (chosen := as_objective(objective)).is_constrained:
        raise InputError("an objective with a constraint is not one number: use tune")
    check_precision(check_design(design), "smooth_cost")

    def cost(given: tuple[Design, Array, ArrayLike]) -> Array:
        design, key, temperature = given
        keys = jax.vmap(lambda run: key_words(jax.random.fold_in(key, run)))(jnp.arange(runs))
        relaxed = relax(design, scanned_runs(design, temperature, (keys, {}), names=False))
        mean = relaxed.mean(chosen.cost(design, relaxed.at))
        return mean + refusals.for_problem(design.world, keys[0])

    with own_settings():
        return on_its_mesh(cost, (as_arrays(design), key, temperature))
