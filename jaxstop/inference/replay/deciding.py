"""Whether replay's test accepts one value, decided inside compiled code.

Only the side of α on which the p-value lies is needed, so reruns are drawn until that is settled
(Besag and Clifford 1991). Under ``vmap`` it decides for many runs at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.base.component import unchecked
from jaxstop.core.design import Design
from jaxstop.inference.following.history import Ending
from jaxstop.inference.replay.cap import Cap, conditional_level
from jaxstop.inference.replay.kernel import Target, replay_group
from jaxstop.inference.replay.ranks import Rank, rank
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.replay.scenarios import ObservedFit, Scenario, Statistic
from jaxstop.logs.fixed_effects import Periods, Sums, least_units
from jaxstop.maths.linalg import einsum
from jaxstop.maths.statistics import Statistics

_GROUP = 64
"""Most tests are settled by one or two groups of this size."""
_MOST_GROUPS = 64
_LOST_DIGITS = 300
"""Single precision can spare this ratio of a sum to what is left of it."""


class Observation(NamedTuple):
    """What one run showed. Arrays have the batches first, and are padded to the horizon."""

    statistics: Statistics
    assigned: Float[Array, "batches n K"]
    origin: Float[Array, "K d"]
    ending: Ending
    winner: Array


class Verdict(NamedTuple):
    accepts: Array
    settled: Array
    """If not, the stop is too rare or digits too few here, and the run's log must decide."""


def _periods(seen: Observation, method: Replay, binary: bool) -> Periods:
    """As ``rows.periods`` groups a log's batches. The first term is an intercept."""
    sums, constant = seen.statistics, jnp.eye(seen.origin.shape[1])[0]
    sizes, rate = sums.counts.sum(1), None
    if binary:
        rate = (sums.score[..., 0].sum() + (sums.gram[:, :, 0] * seen.origin).sum()) / sizes.sum()
    least = least_units(rate) if method.batch_levels else jnp.inf

    def add(state: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], Array]:
        period, units = state[0], state[1] + size
        return (period + (units >= least), jnp.where(units >= least, 0, units)), period

    (full, _), numbers = jax.lax.scan(add, (jnp.int32(0), jnp.zeros(())), sizes)
    of_batch = jnp.minimum(numbers, jnp.maximum(full - 1, 0))
    return Periods(of_batch, jnp.zeros_like(sizes).at[of_batch].add(sizes) / sizes.sum(), constant)


def _rate_grams(fit: ObservedFit, columns: Array, assigned: Array) -> Array:
    levels = fit.levels[fit.statistic.periods.of_batch]
    rates = jnp.clip(einsum("kd,tdn->tnk", fit.beta, columns) + levels[:, None, None], 0, 1)
    return einsum("tnk,tin,tjn->kij", assigned * rates * (1 - rates), columns, columns)


@jax.numpy_rank_promotion("allow")  # The formulas are shared with NumPy, which always allows it.
def decide(
    method: Replay,
    alpha: float,
    design: Design,
    seen: Observation,
    weights: Array,
    null: Array,
    key: Array,
) -> Verdict:
    """Test ``weights`` (K, d) against ``null``. The design's problem has the run's contexts."""
    contexts: Any = design.world.contexts
    binary, totals, flat = method.noise == "bernoulli", seen.statistics, weights.ravel()
    periods = _periods(seen, method, binary)
    statistic = Statistic(periods, method, binary)
    sums = Sums.of_batches(totals.summed(), totals.gram[:, :, 0], totals.score[..., 0], periods)
    fit = ObservedFit(seen.origin, statistic, sums, seen.winner)
    rate_grams = _rate_grams(fit, contexts.columns, seen.assigned) if binary else None
    reach = Cap(fit, weights[None], design, rate_grams).reach(alpha)
    excess, variance = null - flat @ fit.beta.ravel(), flat @ fit.covariance @ flat
    observed, tail = -excess / jnp.sqrt(variance), conditional_level(alpha) / 2
    beta, levels = fit.scenarios_along(flat, excess[None]).at(0)
    scenario = Scenario(beta, levels[periods.of_batch])
    design = unchecked(design, problem=unchecked(design.world, sigma=jnp.sqrt(fit.variances)))
    target = Target(seen.ending, seen.winner, periods.constant)
    size = min(_GROUP, method.max_runs or _GROUP)
    groups = min(_MOST_GROUPS, (method.max_runs or _GROUP * _MOST_GROUPS) // size)
    Drawn = tuple[Array, tuple[Array, Array, Array], Rank]

    def draw(state: Drawn) -> Drawn:
        number, drawn, _ = state
        keys = jax.random.key_data(jax.random.split(jax.random.fold_in(key, number), size))
        ended = replay_group(design, target, scenario, None, keys)
        noise = ended.sums(periods).less_levels(levels)
        variances = statistic.variances(noise)
        errors, se = statistic.errors(noise, variances, flat)
        kept = ended.kept & (variances > 0).all(1) & (se > 0)
        log_weights = jnp.where(kept, ended.log_weight, -jnp.inf)
        new = jnp.where(kept, errors / se, 0), log_weights, number * size + ended.founders
        drawn = jax.tree.map(lambda old, part: old.at[number].set(part), drawn, new)
        values, log_weights, founders = (part.ravel() for part in drawn)
        return number + 1, drawn, rank(values, observed, log_weights, founders, reach)

    def is_open(state: Drawn) -> Array:
        number, _, ranked = state
        is_short = ranked.shortfall(ranked.precision_needed(tail, method.kept_at(alpha))) > 1
        return is_sound & ~is_far & (number < groups) & is_short

    is_sound = (sums.squares < _LOST_DIGITS * sums.counts * fit.variances).all()
    is_sound &= (variance < _LOST_DIGITS * fit.arm_variances(weights[None]).sum()) & (reach > 0)
    is_far, zeros = jnp.abs(observed) >= reach, jnp.zeros((groups, size))
    nothing = (zeros, zeros - jnp.inf, zeros.astype(jnp.int32))
    start = (jnp.int32(0), nothing, Rank(*(jnp.asarray(part, float) for part in Rank())))
    *_, ranked = jax.lax.while_loop(is_open, draw, start)
    accepts = ~is_far & (jnp.minimum(ranked.above, ranked.below) > tail)
    return Verdict(accepts, is_sound & (is_far | ranked.resolved))
