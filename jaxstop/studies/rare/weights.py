"""Rare false winners, from runs in worlds where they are common.

Each run draws its world from a mixture, and its error counts by the true likelihood over the
mixture's. The policy and the rule cancel from that ratio. The mixture is found by the cross-entropy
method, and keeps the true world, which bounds the weights.
Worlds differ in σ too, since a rule that estimates it errs mostly when the rewards look too steady.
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
from jaxstop.backend.recording import Ended, Save, Tally
from jaxstop.base.checks import InputError
from jaxstop.base.component import Component, Numeric, PyTree
from jaxstop.base.figures import Figure, upper_bound
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import BernoulliNoise, GaussianNoise, Sums
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.base import names_winner
from jaxstop.core.step.looks import is_at_horizon, last_look
from jaxstop.core.step.outcomes import decision_of
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import einsum
from jaxstop.maths.random import Draws, Stream
from jaxstop.maths.regression import generalised_inverse
from jaxstop.maths.statistics import Statistics
from jaxstop.studies.jobs import Point, gathered
from jaxstop.studies.measures import of_finite

_TRUE_SHARE = 0.1
"""Of the runs, so that no weight exceeds 10."""
_ROUNDS, _RUNS_A_ROUND = 6, 4096
_MOST_WORLDS, _MOST_STAGES = 64, 8
_STRAYS = np.array([[1, 1, 0.5, 0.15], [1, 6, 3, 3]])
"""Factors on an arm's σ, and on the variance of its estimate. Errors that one fit misses, such as
those of a starved arm whose few rewards happen to agree, lie where some arm strays like this."""
_MOST_TRUSTED_ERROR = 0.05
"""As a share of the rate. A larger standard error is itself unsure, and mostly too small."""
_MOST_ERROR, _MOST_SPREAD = 0.08, 5
"""As shares of the rate: its standard error, and one run's, which is about 2 in a good mixture."""
_LEAST_SUPPORT = 25
"""The effective number of errors from which a world is placed."""


def checked_likelihood(design: Design, what: str) -> Problem:
    """The design's problem, if its likelihood in β is known and its rule can name a winner."""
    problem = design.problem
    if not names_winner(design.stop):
        raise InputError(f"{what} is about false winners, but the design's rule names no winner")
    if not isinstance(problem, Problem):
        cause = "a trial's table or an environment of your own has none"
    elif not isinstance(problem.noise, GaussianNoise | BernoulliNoise):
        cause = "it is known only for gaussian or bernoulli noise"
    elif problem.mean is not None:
        cause = "a mean function hides how β enters it"
    elif problem.prior is not None:
        cause = "a prior gives each run another one: state the problem by its beta"
    elif problem.large_batch:
        cause = "the large-batch limit only approximates it: leave large_batch out"
    else:
        return problem
    raise InputError(f"{what} needs the likelihood of the rewards, and {cause}")


class Mixture(Component):
    """A prior of a few worlds, of which the first is the true one."""

    worlds: Float[Numeric, "M K d"]
    shares: Float[Numeric, " M"]
    roots: Float[Numeric, "M K d d"]  # of the inverse of each arm's usual Gram matrix
    chances: Float[Numeric, "M strays K"]
    scales: Float[Numeric, "M strays K"]  # of each arm's σ
    spreads: Float[Numeric, "M strays K"]  # of a run's β around its world's, times the roots

    def drawn(self, key: Array) -> tuple[Array, Array]:
        """A run's β and scales."""
        place = (jax.random.uniform(key) >= jnp.cumsum(self.shares)[:-1]).sum()
        parts = self.worlds, self.roots, self.chances, self.scales, self.spreads
        beta, roots, chances, scales, spreads = (jnp.asarray(own)[place] for own in parts)
        lots = jax.random.uniform(jax.random.fold_in(key, 1), (1, len(beta)))
        own = (lots >= jnp.cumsum(chances, 0)[:-1]).sum(0), jnp.arange(len(beta))
        normals = jax.random.normal(jax.random.fold_in(key, 2), beta.shape)
        return beta + spreads[own][:, None] * einsum("kij,kj->ki", roots, normals), scales[own]

    def __call__(self, key: Array) -> Array:
        return self.drawn(key)[0]


class _ScaledNoise(GaussianNoise):
    mixture: Mixture

    def _of_run(self, draws: Draws) -> Array:
        return self.mixture.drawn(Draws(draws.key, jnp.int32(0)).jax_key(Stream.BETA))[1]

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        scales = at_assigned(self._of_run(draws)[:, None], assigned)
        return super().sample(draws, means, scales * sigma, assigned)

    def sample_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        return super().sample_sums(draws, means, self._of_run(draws) * sigma, counts)


class _Sums(NamedTuple):
    statistics: Statistics  # of the residuals from the true means
    log_ratios: Float[Array, " M"]  # each world's likelihood over the true one's


def _parts(design: Design) -> tuple[Problem, Mixture]:
    assert isinstance(design.problem, Problem)
    return design.problem, design.problem.prior


class _Likelihood(Tally):
    """The sums as of each batch that a delay holds back, from the last that the rule has seen."""

    def start(self, design: Design, state: State) -> PyTree:
        empty = state.statistics._replace(lowest=None, highest=None)
        sums = _Sums(empty, jnp.zeros(len(_parts(design)[1].shares)))
        return jax.tree.map(lambda part: jnp.stack([part] * (design.delay + 1)), sums)

    def after(self, design: Design, held: PyTree, state: State, info: Info) -> PyTree:
        sums: _Sums = jax.tree.map(operator.itemgetter(-1), held)
        (problem, mixture), columns = _parts(design), info.contexts.T
        units, rewards = info.assigned.T, info.rewards.T

        def means(beta: Array) -> Array:
            return problem.true_means(beta, columns, info.batch)

        def log_likelihood(beta: Array) -> Array:
            chances = jnp.stack([means(beta), 1 - means(beta)])
            return jnp.stack([rewards, units - rewards]) * jnp.log(jnp.clip(chances, 1e-30, 1))

        truth, log_ratios = jnp.asarray(problem.beta), sums.log_ratios
        if isinstance(problem.noise, BernoulliNoise):
            ratios = jax.vmap(lambda beta: (log_likelihood(beta) - log_likelihood(truth)).sum())
            log_ratios += ratios(jnp.asarray(mixture.worlds))
        residuals = rewards - units * means(truth)
        squares = (info.scatter.T + residuals**2 / jnp.maximum(units, 1)).sum(1)
        score = einsum("kn,dn->kd", residuals, columns)
        added = info.statistics._replace(score=score, squares=squares)
        sums = _Sums(sums.statistics.pooled_with(added), log_ratios)
        return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), held, sums)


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


class _Weighed(NamedTuple):
    log_weight: Array
    false_winner: Array  # the arm, or −1
    stop_batch: Array
    finite: Array
    sums: Statistics


def _weighed(run: Ended) -> _Weighed:
    (problem, mixture), saw_all = _parts(run.design), is_at_horizon(run.state)
    # Outcomes that came too late for the decision would only add noise to its weight.
    held = run.sums["likelihood"]
    sums, log_ratios = jax.tree.map(lambda own: jnp.where(saw_all, own[-1], own[0]), held)
    truth = jnp.asarray(problem.beta)
    if isinstance(problem.noise, _ScaledNoise):
        moves, sigmas = mixture.worlds - truth[None], mixture.scales * problem.sigmas[None, None]
        worlds: PyTree = moves, mixture.roots, mixture.chances, sigmas, mixture.spreads
        logs = jax.vmap(functools.partial(_log_likelihood, sums))(*worlds)
        log_ratios = logs - logs[0]
    stopped = run.state._replace(beta=truth)  # A winner is judged in the true world.
    decision = decision_of(run.design, stopped, ended := last_look(run.design, stopped)[0])
    log_weight = -jax.nn.logsumexp(jnp.log(mixture.shares) + log_ratios)
    false_winner = jnp.where(decision.is_right, -1, decision.winner)
    return _Weighed(log_weight, false_winner, ended.batches, ended.fault == 0, sums)


def _weighted_error(run: Ended) -> Measures:
    found = _weighed(run)
    error = jnp.where(found.false_winner >= 0, jnp.exp(found.log_weight), 0)
    return of_finite(found.finite, {"reweighted": error})


def _tilted(design: Design, shares: np.ndarray, *worlds: np.ndarray) -> Design:
    """``worlds`` hold what :func:`_fitted` gives, for each but the true one."""
    problem, (moves, roots, scales, freedom) = checked_likelihood(design, "rare"), worlds
    if is_binary := isinstance(problem.noise, BernoulliNoise):
        rates = np.asarray(problem.average_means(problem.beta, 1), float)
        shifts = moves @ np.asarray(problem.average_context()) + 1e-9
        # A world in which an arm never varies would only ever find errors of that kind.
        edge = np.minimum(np.minimum(rates, 1 - rates) / 2, len(rates) / design.sizes.sum())
        link = special.logit if problem.link == "logit" else np.positive
        kept = link(np.clip(rates + shifts, edge, 1 - edge)) - link(rates)
        moves = moves * (kept / shifts)[..., None]
    # β makes up the spread that a lower σ takes from its estimate, whose tails would weigh hugely.
    scales = scales[:, None] * _STRAYS[0, :, None]
    lost = np.maximum(_STRAYS[1, :, None] - scales**2, 0) * problem.sigma**2 * (not is_binary)
    # Only an arm with few units strays.
    odds = np.insert(np.tile(0.3 / len(moves[0]) / (1 + (freedom / 20) ** 2), (3, 1, 1)), 0, 1, 0)
    mixture = Mixture(
        problem.beta + np.insert(moves, 0, 0, 0),
        np.append(_TRUE_SHARE, (1 - _TRUE_SHARE) * shares / shares.sum()),
        np.insert(roots, 0, 0, 0),
        np.insert((odds / odds.sum(0)).swapaxes(0, 1), 0, 1 / len(odds), 0),
        np.insert(scales, 0, 1, 0),
        np.insert(np.sqrt(lost), 0, 0, 0),
    )
    noise = BernoulliNoise(True) if is_binary else _ScaledNoise(mixture)
    return design.replace({"problem.prior": mixture, "problem.noise": noise})


def _first_moves(design: Design, stages: int, seed: int) -> np.ndarray:
    """Each arm in turn is favoured, by up to more than any bar asks, and all terms are shaken."""
    world, (arms, terms) = design.world, design.world.shape
    rows, spread = np.asarray(world.typical_contexts(), float), world.spreads()
    inverse = generalised_inverse(rows.T @ rows / len(rows))[0]
    units = np.array([[design.sizes.sum()], [design.sizes[0]]])
    least, most = np.where(spread > 0, spread, 0.5) * np.sqrt(arms / units)
    gap = float(np.ptp(world.average_means(world.reference_beta, 1)))
    sizes = np.geomspace(2 * least, 6 * most + gap, stages + 1)[1:]
    leads = design.sign * (np.eye(arms) - 0.5)[:, None, :, None] * (inverse @ rows.mean(0))
    random = np.random.default_rng(seed)
    shaken = random.multivariate_normal(np.zeros(terms), inverse, (arms, stages, arms))
    return ((2 * leads + shaken / 3) * sizes[..., None]).reshape(-1, arms, terms)


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """The weights to the highest power, up to 1, at which enough runs still count."""
    for power in np.geomspace(1, 1e-3, 30):
        weights = special.softmax(power * log_weights)
        if 1 / (weights @ weights) >= min(_LEAST_SUPPORT, len(weights) / 2):
            break
    return np.asarray(weights)


def _fitted(problem: Problem, runs: PyTree, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each arm's move, roots, scale of σ and degrees of freedom, in some weighted ``runs``."""
    inverses = np.linalg.pinv(runs.gram, 1e-6, hermitian=True)
    within = runs.squares - np.einsum("nki,nkij,nkj->nk", runs.score, inverses, runs.score)
    freedom = weights @ np.maximum(runs.counts - problem.shape[1], 0)
    # One more unit with the true σ decides where an arm has too few.
    scales = np.sqrt((weights @ np.maximum(within, 0) / problem.sigma**2 + 1) / (freedom + 1))
    sums = jax.tree.map(lambda part: np.tensordot(weights, part, 1), runs)
    values, vectors = np.linalg.eigh(inverse := np.linalg.pinv(sums.gram, hermitian=True))
    roots = vectors * np.sqrt(np.abs(values))[:, None]
    return np.einsum("kij,kj->ki", inverse, sums.score), roots, scales, freedom


def reweighted(design: Design, seed: int) -> Point:
    """Runs whose measure ``reweighted`` has the design's false-winner rate as its mean.

    There is a world for each arm that can win wrongly and each stage of the experiment at which it
    can. Every round moves it to the weighted fit of the runs that erred in that way.
    """
    problem = checked_likelihood(design, "rare")
    arms = problem.shape[0]
    stages = min(design.max_batches, _MOST_STAGES, max(_MOST_WORLDS // arms, 1))
    edges = np.geomspace(1, design.max_batches, stages + 1)[1:] + 1e-9
    edges = np.maximum(edges, np.arange(stages) + 1)
    moves, tallies = _first_moves(design, stages, seed), {"likelihood": _Likelihood()}
    shares = masses = np.ones(len(moves))
    roots, scales = np.zeros((*moves.shape, problem.shape[1])), np.ones((len(moves), arms))
    worlds = moves, roots, scales, design.sizes[0] * scales
    for number in range(_ROUNDS):
        # Numbered from far beyond the runs that will measure the rate.
        runs = range(2**31 + number * _RUNS_A_ROUND, 2**31 + (number + 1) * _RUNS_A_ROUND)
        tilted, save = _tilted(design, shares, *worlds), Save(_weighed, tallies=tallies)
        found: PyTree = jax.tree.map(np.float64, gathered(tilted, save, runs, seed))
        erred = (found.false_winner >= 0) & np.isfinite(found.log_weight) & (found.finite > 0)
        kinds = found.false_winner * stages + np.searchsorted(edges, found.stop_batch)
        if not erred.any():
            break
        masses, highest = np.zeros(len(moves)), found.log_weight[erred].max()
        for kind in np.unique(kinds[erred]).astype(int):
            own = erred & (kinds == kind)
            sums = jax.tree.map(operator.itemgetter(own), found.sums)
            fitted = _fitted(problem, sums, _tempered(found.log_weight[own]))
            for part, value in zip(worlds, fitted, strict=True):
                part[kind] = value
            masses[kind] = np.exp(found.log_weight[own] - highest).sum() + 1e-30
        shares = np.where(masses > 0, 1, 0.05)
    shares = 0.8 * masses / masses.sum() + 0.2 * shares / shares.sum()
    return Point(_tilted(design, shares, *worlds), Save(_weighted_error, tallies=tallies))


def rests_on_few_runs(rate: Figure, runs: int) -> bool:
    """Whether the weights are so uneven that the rate and its error are mostly too low."""
    return bool(rate.se > max(_MOST_ERROR, _MOST_SPREAD / runs**0.5) * rate.mean)


def rare_upper_bound(rate: Figure, runs: int) -> float:
    """With 95% confidence. Where few runs carry the rate, only the cap on weights bounds it."""
    if rate.se < _MOST_TRUSTED_ERROR * rate.mean:
        return rate.mean + float(special.ndtri(0.95)) * rate.se
    share = np.ceil(_TRUE_SHARE * rate.mean * runs) / runs
    return min(float(upper_bound(share, runs)) / _TRUE_SHARE, 1.0)
