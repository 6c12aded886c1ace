"""The expected cost as a smooth function of a design's numbers."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.base.component import as_arrays, refuse_gradient, unchecked
from jaxstop.engine.judging import FAR, Margins, Verdict, first_memory, judge
from jaxstop.engine.learning import settled
from jaxstop.engine.outcomes import arm_losses, arm_scores, future_contexts
from jaxstop.engine.precision import check_precision
from jaxstop.engine.recording import Recorder, recorded_run
from jaxstop.engine.sampling import counts_units
from jaxstop.engine.shared_runs import record_of
from jaxstop.engine.state import State
from jaxstop.engine.step import Info
from jaxstop.numerics.assignment import assigned_total, at_assigned
from jaxstop.numerics.layout import total
from jaxstop.numerics.random import key_words
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.policies import UCB, EpsilonGreedy, options_of
from jaxstop.parts.rules.base import Joined, Progress
from jaxstop.studies.tune.objectives import IfStopped, as_objective, batch_numbers, if_stopped

NEGLIGIBLE = -10.0
"""A run ends once the log of its chance of still running is below this."""
JUDGED_ON = 128
"""Future contexts for each run's regret. Their error averages out over the runs."""


class Hazard(Joined):
    """Turns its one rule's margin into the log odds of stopping, which are its statistic."""

    temperature: Any

    _is_smoothed: ClassVar[bool] = True


@first_memory.register
def _first_of_hazard(hazard: Hazard, arms: int, terms: int) -> Any:
    return jnp.zeros(()), first_memory(hazard.rules[0], arms, terms)


@judge.register
def _judge_hazard(hazard: Hazard, memory: Any, progress: Progress) -> tuple[Any, Verdict]:
    own_memory, verdict = judge(hazard.rules[0], memory[1], progress)
    odds = verdict.margins.smooth / hazard.temperature
    running = memory[0] + jax.nn.log_sigmoid(-stop_gradient(odds))
    margins = Margins._make([NEGLIGIBLE - running] * 4)
    return (running, own_memory), Verdict(odds, jnp.zeros(()), margins, winner=jnp.int32(-1))


class Relaxed(NamedTuple):
    """Runs whose stop time is a distribution. Every array is (runs, batches)."""

    at: IfStopped
    chance: Array  # of stopping after this batch
    fires: Array  # whether the hard rule stops after this batch
    log_likelihood: Array  # of this batch's assignments

    def mean(self, costs: Array) -> Array:
        """The expected cost. Its gradient includes the score-function term for the policy."""
        weighted = self.chance * jnp.where(self.chance == 0, 0, costs)
        to_come, running = (
            stop_gradient(jax.lax.cumsum(x, 1, reverse=True)) for x in (weighted, self.chance)
        )
        # The other runs' mean is a baseline that cuts the variance and adds no bias.
        others = (to_come.sum(0, keepdims=True) - to_come) / jnp.maximum(
            running.sum(0, keepdims=True) - running, 0.01
        )
        score = self.log_likelihood - stop_gradient(self.log_likelihood)
        return (weighted + score * (to_come - running * others)).sum(1).mean()

    def hard_mean(self, costs: Array) -> Array:
        return jnp.where(self.fires, costs, 0).sum(1).mean()


class _Relaxing(Recorder):
    def start(self, design: Design, state: State) -> Array:
        return future_contexts(design, state, JUDGED_ON)

    def record(self, design: Design, memory: Any, state: State, info: Info) -> tuple[Any, Any]:
        record = record_of(design, state, memory, with_variance=True)
        if state.model_fit is not None:
            # The model changes which arm the fit picks, so regret must have a gradient in the fit.
            blurred = _blurred_regret(design, settled(design, state), memory)
            record = record._replace(regret=stop_gradient(record.regret - blurred) + blurred)
        return memory, (record, info.statistic, _log_likelihood(design, info))

    def result(self, design: Design, memory: Any, state: State, entries: Any) -> Any:
        return state.batches, state.fault == 0, entries


def _log_likelihood(design: Design, info: Info) -> Array:
    probabilities, assigned = info.probabilities.T, info.assigned.T
    if counts_units(design):
        return assigned_total(jnp.log(jnp.where(assigned > 0, probabilities, 1)), assigned)
    taken = at_assigned(probabilities, assigned)  # One logarithm a unit is cheaper than one an arm.
    return total(jnp.log(jnp.where(taken > 0, taken, 1)))


def _blurred_regret(design: Design, state: State, columns: Array) -> Array:
    scores = arm_scores(design, state, columns)
    is_open = jnp.isfinite(scores)
    gaps = jnp.where(is_open, scores - scores.max(0, keepdims=True), 0)
    # In proportion to the gaps, since scaling them all alike changes no choice.
    blur = 0.1 * jnp.sqrt((gaps**2).mean() + 1e-20)
    choice = jax.nn.softmax(jnp.where(is_open, gaps / blur, -1e4), 0)
    lost = at_assigned(arm_losses(design, state.beta, columns, state.batches), choice)
    weights = design.world.regret_weights()
    return lost.mean() if weights is None else total(lost * weights)


def _without_jumps(design: Design) -> Design:
    """Refuse the gradients that would leave out how a setting changes the assignments."""
    policy, model = design.policy, design.model
    if options_of(policy).drop_below is not None:
        message = "drop_below closes arms by jumps, so it has no gradient: sweep over it"
        policy = unchecked(policy, drop_below=refuse_gradient(policy.drop_below, message))
    if isinstance(policy, UCB | EpsilonGreedy):
        name = type(policy).__name__
        message = (
            f"shrink changes {name}'s assignments by jumps, so it has no gradient: sweep over it"
        )
        model = refuse_gradient(model, message)
    return unchecked(design, policy=policy, model=model)


def relax(design: Design, keys: Array, temperature: ArrayLike, through_fit: bool) -> Relaxed:
    """A gradient ``through_fit`` would keep so much of each batch that redrawing it is faster."""
    design = _without_jumps(design)
    smoothed = unchecked(design, stop=Hazard((design.stop,), temperature))
    stops, finite, (record, odds, log_likelihood) = jax.vmap(
        lambda key: recorded_run(smoothed, _Relaxing(), key, recompute=through_fit)
    )(keys)
    numbers, last = batch_numbers(design)[None], stops[:, None]
    odds = jnp.where(numbers < last, odds, FAR)
    going_on = jax.nn.log_sigmoid(-odds)
    reached = jnp.pad(jnp.cumsum(going_on[:, :-1], 1), ((0, 0), (1, 0)))
    chance = jnp.where(finite[:, None], jnp.exp(reached + jax.nn.log_sigmoid(odds)), jnp.nan)
    fires = numbers == jnp.argmax(odds >= 0, 1)[:, None] + 1
    return Relaxed(
        if_stopped(design, record), chance, fires, jnp.where(numbers <= last, log_likelihood, 0)
    )


UCB_HAS_NO_GRADIENT = "UCB's c changes assignments by jumps, so it has no gradient: sweep over it"


def smooth_cost(
    design: Design, key: Array, runs: int = 256, temperature: ArrayLike = 0.1, objective: Any = None
) -> Array:
    """A pure estimate of the mean cost, for your own ``jax.grad``, ``jit`` and ``vmap``.

    The rule stops with probability sigmoid(margin / ``temperature``). The gradient is unbiased for
    the rule's numbers, and for those of a policy whose probabilities are continuous in them. The
    result is NaN if a run meets a non-finite value.

    Args:
        objective: ``Cost()`` by default, a :class:`BoundCost`, or ``function(IfStopped)``.
    """
    check_whole("runs", runs)
    check_number("temperature", temperature, above=0)
    chosen, policy = as_objective(objective), check_design(design).policy
    check_precision(design, "smooth_cost")
    if isinstance(policy, UCB):
        policy = unchecked(
            policy,
            c=policy.c if callable(policy.c) else refuse_gradient(policy.c, UCB_HAS_NO_GRADIENT),
        )
    problem = refuse_gradient(design.world, "smooth_cost has no gradient in the problem's numbers")
    design = as_arrays(unchecked(design, policy=policy, problem=problem))
    keys = jax.vmap(lambda run: key_words(jax.random.fold_in(key, run)))(jnp.arange(runs))
    relaxed = relax(design, keys, temperature, through_fit=design.model.shrink is not None)
    if chosen.usage(relaxed.at) is not None:
        raise InputError("an objective with a constraint is not one number: use tune")
    return relaxed.mean(chosen.cost(design, relaxed.at))
