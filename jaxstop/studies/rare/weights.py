"""A reweighted run's error counts by the true likelihood over the mixture's.

The policy and the rule cancel from that ratio, apart from the factors on the arms' odds. The
mixture keeps the true world, which bounds the weights.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxstop.backend.ensemble import Measures
from jaxstop.backend.recording import Ended, Tally
from jaxstop.base.component import PyTree
from jaxstop.base.figures import Figure, upper_bound
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.core.step.looks import is_at_horizon, last_look
from jaxstop.core.step.outcomes import decision_of
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info
from jaxstop.maths.linalg import einsum, weighted_grams
from jaxstop.maths.statistics import Statistics
from jaxstop.studies.measures import of_finite
from jaxstop.studies.rare.mixture import Mixture, TiltedOdds

TRUE_SHARE = 0.1
"""Of the runs, so that no weight exceeds 10."""
_MOST_ERROR = 0.05
"""As a share of the rate. A larger standard error is itself unsure, and mostly too small."""
_MOST_SPREAD = 5
"""One run's standard deviation over the rate, which is about 2 in a good mixture."""
_LEAST_RATE = 1e-34


class _Sums(NamedTuple):
    statistics: Statistics  # whose least squares are the run's own move from the true world
    log_ratios: Float[Array, " M"]  # of each world to the true one; Gaussian rewards come last
    due: Float[Array, " K"]  # the units that the policy's own probabilities would give


def _parts(design: Design) -> tuple[Problem, Mixture]:
    assert isinstance(design.problem, Problem)
    return design.problem, design.problem.prior


class _Likelihood(Tally):
    """The sums as of each batch that a delay holds back, from the last that the rule has seen."""

    def start(self, design: Design, state: State) -> PyTree:
        empty = state.statistics._replace(lowest=None, highest=None)
        sums = _Sums(empty, jnp.zeros(len(_parts(design)[1].shares)), empty.counts)
        return jax.tree.map(lambda part: jnp.stack([part] * (design.delay + 1)), sums)

    def after(self, design: Design, held: PyTree, state: State, info: Info) -> PyTree:
        sums: _Sums = jax.tree.map(operator.itemgetter(-1), held)
        (problem, mixture), columns = _parts(design), info.contexts.T
        units, rewards = info.assigned.T, info.rewards.T

        totals = jnp.log1p(einsum("mk,nk->mn", mixture.odds - 1, info.probabilities))
        steered = einsum("mk,k->m", jnp.log(mixture.odds), info.statistics.counts)
        log_ratios = sums.log_ratios + (steered - einsum("mn,n->m", totals, units.sum(0)))
        if isinstance(problem, TiltedOdds):
            tilts = jax.vmap(problem.tilt, (0, None, None), (None, 0))
            chances, tilt = tilts(jnp.asarray(mixture.worlds), columns, info.batch)
            log_ratios += jax.vmap(functools.partial(_binary_ratio, units, rewards, chances))(tilt)
            added = _working_sums(problem, state.beta, info, sums.statistics.counts)
        else:
            truth = jnp.asarray(problem.beta)
            residuals = rewards - units * problem.true_means(truth, columns, info.batch)
            squares = (info.scatter.T + residuals**2 / jnp.maximum(units, 1)).sum(1)
            score = einsum("kn,dn->kd", residuals, columns)
            added = info.statistics._replace(score=score, squares=squares)
        due = sums.due + einsum("nk,n->k", info.probabilities, units.sum(0))
        sums = _Sums(sums.statistics.pooled_with(added), log_ratios, due)
        return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), held, sums)


TALLIES = {"likelihood": _Likelihood()}


def _working_sums(problem: TiltedOdds, beta: Array, info: Info, earlier: Array) -> Statistics:
    """Those whose least squares are one step of a logistic fit, from the run's own ``beta``."""
    columns, units = info.contexts.T, info.assigned.T
    chances = problem.true_means(beta, columns, info.batch)
    # About one more event's worth keeps the step short where the world expects next to none.
    damping = 1 / jnp.maximum(earlier + info.statistics.counts, 1)
    weights = units * (chances * (1 - chances) + damping[:, None])
    working = (
        weights * problem.tilt(beta, columns, info.batch)[1] + info.rewards.T - units * chances
    )
    gram, score = weighted_grams(columns, weights)[1], einsum("kn,dn->kd", working, columns)
    return info.statistics._replace(gram=gram, score=score)


def _binary_ratio(units: Array, ones: Array, chances: Array, tilt: Array) -> Array:
    """The log likelihood ratio, by the rarer outcome, since millions of units would round it."""
    is_common = chances > 0.5
    rarer, chances = jnp.where(is_common, units - ones, ones), jnp.minimum(chances, 1 - chances)
    tilt = jnp.where(is_common, -tilt, tilt)
    return (rarer * tilt - units * jnp.log1p(chances * jnp.expm1(tilt))).sum()


def _log_likelihood(sums: Statistics, move: Array, roots: Array, *strays: Array) -> Array:
    """Of Gaussian rewards in one world. Each pivot integrates one term of its normal β out."""
    sums, (chances, sigmas, spreads) = sums.moved(move), strays
    gram = einsum("kia,kib->kab", roots, einsum("kij,kjb->kib", sums.gram, roots))
    gram = gram.T[:, :, None] * ((spreads / sigmas) ** 2)[None, None]
    pull = einsum("kij,ki->kj", roots, sums.score).T[:, None] * (spreads / sigmas**2)[None]
    misfit = sums.squares[None] / sigmas**2 + 2 * sums.counts[None] * jnp.log(sigmas)
    while len(pull):
        pivot = 1 + gram[0, 0]
        misfit += jnp.log(pivot) - pull[0] ** 2 / pivot
        column = gram[1:, 0] / pivot[None]
        pull, gram = pull[1:] - column * pull[:1], gram[1:, 1:] - column[:, None] * gram[:1, 1:]
    return jax.nn.logsumexp(jnp.log(chances) - misfit / 2, 0).sum()


class Weighed(NamedTuple):
    log_weight: Array
    false_winner: Array  # the arm, or −1
    finite: Array
    sums: _Sums


def weighed(run: Ended) -> Weighed:
    (problem, mixture), saw_all = _parts(run.design), is_at_horizon(run.state)
    # Outcomes that came too late for the decision would only add noise to its weight.
    held = run.sums["likelihood"]
    sums = jax.tree.map(lambda own: jnp.where(saw_all, own[-1], own[0]), held)
    truth, log_ratios = jnp.asarray(problem.beta), sums.log_ratios
    if not isinstance(problem, TiltedOdds):
        moves, sigmas = mixture.worlds - truth[None], mixture.scales * problem.sigmas[None, None]
        worlds: PyTree = moves, mixture.roots, mixture.chances, sigmas, mixture.spreads
        logs = jax.vmap(functools.partial(_log_likelihood, sums.statistics))(*worlds)
        log_ratios += logs - logs[0]
    stopped = run.state._replace(beta=truth)  # A winner is judged in the true world.
    decision = decision_of(run.design, stopped, ended := last_look(run.design, stopped)[0])
    log_weight = -jax.nn.logsumexp(jnp.log(mixture.shares) + log_ratios)
    false_winner = jnp.where(decision.is_right, -1, decision.winner)
    return Weighed(log_weight, false_winner, ended.fault == 0, sums)


def weighted_error(run: Ended) -> Measures:
    found = weighed(run)
    error = jnp.where(found.false_winner >= 0, jnp.exp(found.log_weight), 0)
    return of_finite(found.finite, {"reweighted": error})


def why_too_low(rate: Figure, runs: int) -> str | None:
    """Why a rate and its standard error are likely to be too low, if they are."""
    if 0 < rate.mean < _LEAST_RATE:
        return f"the false-winner rate is below {_LEAST_RATE:g}, where weights are rounded to 0"
    if rate.se > max(_MOST_ERROR, _MOST_SPREAD / runs**0.5) * rate.mean:
        return (
            f"a few of the {runs:,} reweighted runs carry the whole rate, which is then mostly too "
            "low: give several times as many runs, or take plain ones"
        )
    return None


def rare_upper_bound(rate: Figure, runs: int) -> float:
    """With 95% confidence. Where few runs carry the rate, only the cap on weights bounds it."""
    if rate.se < _MOST_ERROR * rate.mean:
        return rate.mean + float(special.ndtri(0.95)) * rate.se
    share = np.ceil(TRUE_SHARE * rate.mean * runs) / runs
    return min(float(upper_bound(share, runs)) / TRUE_SHARE, 1.0)
