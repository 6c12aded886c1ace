"""The expected cost as a smooth function of a design's numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.base.component import refuse_gradient, unchecked
from jaxstop.engine.precision import check_precision
from jaxstop.engine.runs import Run, batch_numbers, run_chunk
from jaxstop.engine.sampling import Batch
from jaxstop.engine.shared_runs import record_of
from jaxstop.numerics.layout import sum_rows, total
from jaxstop.numerics.random import key_words
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.policies import UCB, EpsilonGreedy, options_of
from jaxstop.parts.rules.base import FAR, Detail, Progress, Rule, Verdict
from jaxstop.studies.tune.objectives import IfStopped, as_objective, if_stopped

NEGLIGIBLE = -10.0
"""A run ends once the log of its chance of still running is below this."""
JUDGED_ON = 128
"""Future contexts for each run's regret. Their error averages out over the runs."""


class Hazard(Rule):
    """Turns a rule's margin into the log odds of stopping, which it shows as its statistic."""

    rule: Rule
    temperature: Any

    def window(self) -> int:
        return self.rule.window()

    @property
    def _inner(self) -> Rule:
        return self.rule

    def _start(self, arms: int, terms: int) -> Any:
        return jnp.zeros(()), self.rule._start(arms, terms)

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        own_memory, verdict = self.rule.judge(memory[1], progress, Detail.SMOOTH)
        odds = verdict.margin / self.temperature
        running = memory[0] + jax.nn.log_sigmoid(-stop_gradient(odds))
        return (running, own_memory), Verdict(odds, jnp.zeros(()), NEGLIGIBLE - running)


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


def _observe(design: Design, run: Run, batch: Batch, verdict: Verdict) -> Any:
    if batch.rewards is not None and batch.rewards.ndim == 2:
        taken = jnp.where(batch.assigned > 0, batch.probabilities, 1)
        log_likelihood = total(sum_rows(batch.assigned * jnp.log(taken)))
    else:  # One logarithm a unit is cheaper than one an arm.
        taken = sum_rows(batch.probabilities * batch.assigned)
        log_likelihood = total(jnp.log(jnp.where(taken > 0, taken, 1)))
    # Shrinking changes which arm the fit picks, so regret must have a gradient in the fit.
    record = record_of(design, run, smooth=design.model.shrink is not None)
    return record, verdict.statistic, log_likelihood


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
    smoothed = unchecked(design, stop=Hazard(design.stop, temperature))
    # Derived from the keys only so that the compiler cannot fold it.
    wanted = jnp.ones(len(keys), bool) | (keys[0, 0] > 0)
    runs, (record, odds, log_likelihood) = run_chunk(
        smoothed, keys, wanted, _observe, judged_on=JUDGED_ON, recompute=through_fit
    )
    numbers, last = batch_numbers(design)[None], runs.state.batches[:, None]
    odds = jnp.where(numbers < last, odds, FAR)
    going_on = jax.nn.log_sigmoid(-odds)
    reached = jnp.pad(jnp.cumsum(going_on[:, :-1], 1), ((0, 0), (1, 0)))
    chance = jnp.where(
        runs.state.finite[:, None], jnp.exp(reached + jax.nn.log_sigmoid(odds)), jnp.nan
    )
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
    design = unchecked(design, policy=policy, problem=problem)
    keys = jax.vmap(lambda run: key_words(jax.random.fold_in(key, run)))(jnp.arange(runs))
    relaxed = relax(design, keys, temperature, through_fit=design.model.shrink is not None)
    if chosen.usage(relaxed.at) is not None:
        raise InputError("an objective with a constraint is not one number: use tune")
    return relaxed.mean(chosen.cost(design, relaxed.at))
