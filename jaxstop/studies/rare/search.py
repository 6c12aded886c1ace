"""Finding the worlds in which a design errs, by the cross-entropy method.

A first round looks for errors in every direction and at every scale. Each round groups the runs
that erred alike, and the next has a world at each group's weighted fit.
"""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.cluster import vq

from jaxstop.backend.estimating import is_binary_world
from jaxstop.backend.recording import Save
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.maths.regression import generalised_inverse
from jaxstop.studies.jobs import Point, gathered
from jaxstop.studies.rare import weights
from jaxstop.studies.rare.mixture import Mixture, checked_likelihood, tilted

_RUNS_A_ROUND, _MOST_ROUNDS = 8192, 30
_QUIET_ROUNDS = 4
"""The search ends after so many in which no arm's errors have come to weigh clearly more."""
_WORLDS = 48
_STRAYS = np.array([[1, 1, 0.5, 0.15], [1, 6, 3, 3]])
"""Factors on an arm's σ, and on the variance of its estimate. Errors that one fit misses, such as
those of a starved arm whose few rewards happen to agree, lie where some arm strays like this."""
_FARTHEST = 200
"""In standard errors of the first batch under even shares. An arm may have a tiny share."""
_FAR_OFF = 0.1
"""Weights must be tempered to this power about 15 standard errors from the truth."""
_STARVED_FREEDOM, _MOST_STARVED = 5, 0.03
"""A starved arm's most degrees of freedom, and the share of the rate that such arms may carry."""
_UNITS_WEIGHT = 1.5
"""In grouping, against a direction. With less, starved arms get no worlds of their own."""
_LEAST_GROUP, _LEAST_SUPPORT = 10, 25
"""The errors that a group has on average, and the effective number that places its world."""


class _Worlds(NamedTuple):
    """All but the true one."""

    moves: Float[np.ndarray, "M K d"]  # of β or, for 0/1 rewards, of the log odds
    odds: Float[np.ndarray, "M K"]
    roots: Float[np.ndarray, "M K d d"]
    scales: Float[np.ndarray, "M K"]
    freedom: Float[np.ndarray, "M K"]


def _mixture(problem: Problem, shares: np.ndarray, worlds: _Worlds) -> Mixture:
    # β makes up the spread that a lower σ takes from its estimate, whose tails would weigh hugely.
    scales = worlds.scales[:, None] * _STRAYS[0, :, None]
    lost = np.maximum(_STRAYS[1, :, None] - scales**2, 0) * problem.sigma**2
    # Only an arm with few units strays.
    straying = 0.3 / problem.shape[0] / (1 + (worlds.freedom / 20) ** 2)
    chances = np.insert(np.tile(straying, (len(_STRAYS.T) - 1, 1, 1)), 0, 1, 0)
    return Mixture(
        problem.beta + np.insert(worlds.moves, 0, 0, 0),
        np.append(weights.TRUE_SHARE, (1 - weights.TRUE_SHARE) * shares / shares.sum()),
        np.insert(worlds.odds, 0, 1, 0),
        np.insert(worlds.roots, 0, 0, 0),
        np.insert((chances / chances.sum(0)).swapaxes(0, 1), 0, 1 / len(chances), 0),
        np.insert(scales, 0, 1, 0),
        np.insert(np.sqrt(lost), 0, 0, 0) * (not is_binary_world(problem)),
    )


def _exploring(design: Design, mixture: Mixture, random: np.random.Generator) -> Mixture:
    """Every arm's β is shaken at a scale of its own. A rule of one's own may err anywhere."""
    problem, (count, strays, arms) = design.world, mixture.spreads.shape
    rows, spreads = np.asarray(problem.typical_contexts(), float), problem.spreads()
    spreads = np.where(spreads > 0, spreads, 0.5)
    least, most = spreads * np.sqrt(arms / np.array([[design.sizes.sum()], [design.sizes[0]]]))
    gap = float(np.ptp(problem.average_means(problem.reference_beta, 1)))
    sizes = np.geomspace(2 * least, _FARTHEST * most + gap, strays * count)
    if is_binary_world(problem):
        sizes /= spreads**2
    root = _root(generalised_inverse(rows.T @ rows / len(rows))[0])
    # In a small batch, chance alone can starve an arm or steady it. Every other world tries that.
    luck = np.arange(count) % 2 * min(4 * np.sqrt(arms * len(root) / design.sizes[0]), 1.5)
    logs = random.normal(0, luck[:, None, None], (count, strays + 1, arms))
    return mixture.replace(
        odds=np.exp(logs[:, 0]),
        roots=np.tile(root, (count, arms, 1, 1)),
        chances=np.full(mixture.chances.shape, 1 / strays),
        scales=np.exp(-1.5 * np.abs(logs[:, 1:])),
        spreads=sizes.reshape(strays, count, arms).swapaxes(0, 1),
    )


def _root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.abs(values))[..., None, :])


def _scores(problem: Problem, sums: PyTree) -> Float[np.ndarray, "runs K d"]:
    """How far each arm's fit is from the truth, in uncorrelated standard errors."""
    values, vectors = np.linalg.eigh(sums.gram)
    scales = np.where(values > 1e-6 * values[..., -1:], values, np.inf) ** -0.5
    scores = np.einsum("nkij,nkj,nklj,nkl->nki", vectors, scales, vectors, sums.score)
    return np.asarray(
        scores / (1 if is_binary_world(problem) else np.reshape(problem.sigma, (-1, 1)))
    )


def _scatter(problem: Problem, sums: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """Each arm's squares around its own fit, in units of σ², and their degrees of freedom."""
    freedom = np.maximum(sums.counts - problem.shape[1], 0) * (not is_binary_world(problem))
    squares = sums.squares / problem.sigma**2 - (_scores(problem, sums) ** 2).sum(2)
    return np.maximum(squares, 1e-9) * (freedom > 0), freedom


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights to the highest power, up to 1, at which enough runs still count; and that."""
    for power in np.geomspace(1, 1e-6, 60):
        shares = special.softmax(power * log_weights)
        if 1 / (shares @ shares) >= min(_LEAST_SUPPORT, len(shares) / 2):
            break
    return shares, power


def _fitted(problem: Problem, runs: PyTree) -> _Worlds:
    """The one world that best explains some weighed ``runs``."""
    (shares, power), own = _tempered(runs.log_weight), runs.sums.statistics
    squares, freedom = (shares @ part for part in _scatter(problem, own))
    scales = np.sqrt((squares + 0.01) / (freedom + 0.01))  # The true σ, where no unit tells it.
    mean = jax.tree.map(lambda part: np.tensordot(shares, part, 1), own)
    inverse = np.linalg.pinv(mean.gram, hermitian=True)
    odds = (mean.counts + 0.1) / (shares @ runs.sums.due + 0.1)
    moves = np.einsum("kij,kj->ki", inverse, mean.score)
    # A round comes only two standard errors nearer, so a world that is far off is pulled in.
    pull = 1 if power > _FAR_OFF else 0.7
    return _Worlds(pull * moves, odds**pull, _root(inverse), scales, freedom)


def _taken(runs: PyTree, chosen: np.ndarray) -> PyTree:
    return jax.tree.map(operator.itemgetter(chosen), runs)


def _errors(design: Design, mixture: Mixture, number: int, seed: int) -> PyTree:
    """The runs of round ``number`` that name a false winner."""
    # Numbered from far beyond the runs that will measure the rate.
    numbers = range(2**31 + number * _RUNS_A_ROUND, 2**31 + (number + 1) * _RUNS_A_ROUND)
    save = Save(weights.weighed, tallies=weights.TALLIES)
    runs = jax.tree.map(np.float64, gathered(tilted(design, mixture), save, numbers, seed))
    is_weighed = np.isfinite(runs.log_weight) | (number == 0)
    return _taken(runs, (runs.false_winner >= 0) & (runs.finite > 0) & is_weighed)


def _nearest(problem: Problem, runs: PyTree) -> PyTree:
    """The exploring runs that lie nearest to the truth, which are weighed by their distance."""
    distances = (_scores(problem, runs.sums.statistics) ** 2).sum((1, 2))
    distances += 2 * special.kl_div(runs.sums.statistics.counts, runs.sums.due + 1e-9).sum(1)
    distances += special.kl_div(*_scatter(problem, runs.sums.statistics)[::-1]).sum(1)
    kept = np.argsort(distances)[: max(len(distances) // 4, _LEAST_SUPPORT)]
    return _taken(runs._replace(log_weight=-distances / 2), kept)


def _groups(problem: Problem, runs: PyTree, most: int, random: np.random.Generator) -> np.ndarray:
    """Runs erred alike if their fits point the same way and their arms got about as many units."""
    scores = _scores(problem, runs.sums.statistics).reshape(len(runs.log_weight), -1)
    directions = scores / (np.linalg.norm(scores, axis=1, keepdims=True) + 1e-30)
    places = np.hstack([directions, _UNITS_WEIGHT * np.log1p(runs.sums.statistics.counts)])
    # Starts are far apart, and go by weight too: a few heavy runs show a way that lacks a world.
    shares, gaps, starts = special.softmax(runs.log_weight) + 1 / len(places), 1e6, []
    for _ in range(min(most, len(places) // _LEAST_GROUP + 1)):
        starts.append(places[random.choice(len(places), p=shares * gaps / (shares * gaps).sum())])
        gaps = np.minimum(gaps, ((places - starts[-1]) ** 2).sum(1) + 1e-9)
    return np.asarray(vq.vq(places, vq.kmeans(places, np.array(starts), thresh=1e-3)[0])[0])


def _check_contexts_are_usual(problem: Problem, errors: PyTree) -> None:
    """An arm of a few units errs most where its contexts lie badly, and no world favours those."""
    if problem.shape[1] == 1 or not len(errors.log_weight):
        return
    squares, freedom = _scatter(problem, errors.sums.statistics)
    is_starved = ((freedom <= _STARVED_FREEDOM) & (squares < freedom / 4)).any(1)
    if special.softmax(errors.log_weight) @ is_starved > _MOST_STARVED:
        raise InputError(
            "many false winners come from an arm with hardly more units than terms, which "
            "reweighting would undercount: give the first look more units, or leave rare out"
        )


def reweighted(design: Design, seed: int) -> Point:
    """Runs whose measure ``reweighted`` has the design's false-winner rate as its mean."""
    problem, random = checked_likelihood(design, "rare"), np.random.default_rng(seed)
    (arms, terms), each = problem.shape, max(_WORLDS // problem.shape[0], 2)
    ones, zeros = np.ones((arms * each, arms)), np.zeros((arms * each, arms, terms, terms))
    worlds = _Worlds(zeros[..., 0].copy(), ones.copy(), zeros, ones.copy(), 0 * ones)
    shares, heaviest, last_gain = np.ones(len(ones)), np.full(arms, -np.inf), 0
    mixture = _exploring(design, _mixture(problem, shares, worlds), random)
    for number in range(_MOST_ROUNDS):
        errors, logs = _errors(design, mixture, number, seed), np.full((arms, each), -np.inf)
        for winner in np.unique(errors.false_winner).astype(int):
            runs = _taken(errors, errors.false_winner == winner)
            runs = runs if number else _nearest(problem, runs)
            groups = _groups(problem, runs, each, random)
            for group in np.unique(groups):
                own = _taken(runs, groups == group)
                for part, value in zip(worlds, _fitted(problem, own), strict=True):
                    part[winner * each + group] = value
                logs[winner, group] = special.logsumexp(2 * own.log_weight) / 2
        if np.isfinite(logs).any():
            # Half of the runs go where the variance lies, and half keep every group in sight.
            even = np.where(np.isfinite(logs), 1, 0.01).ravel()
            shares = special.softmax(logs).ravel() + even / even.sum()
        mixture = _mixture(problem, shares, worlds)
        if number and ((by_arm := special.logsumexp(logs, 1)) > heaviest + 1).any():
            heaviest, last_gain = np.maximum(heaviest, by_arm), number
        if number >= last_gain + _QUIET_ROUNDS:
            break
    _check_contexts_are_usual(problem, errors)
    return Point(tilted(design, mixture), Save(weights.weighted_error, tallies=weights.TALLIES))
