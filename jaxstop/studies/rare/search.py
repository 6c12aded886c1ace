"""Finding the worlds in which a design errs, by the cross-entropy method.

There is a world for each kind of error: the arm that wins wrongly, the stage of the experiment at
which it does, and its lean. A first round looks for errors in every direction and at every scale.
Each later one moves every world to the weighted fit of the runs that erred in its way.
"""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxstop.backend.recording import Save
from jaxstop.base.component import PyTree
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.maths.regression import generalised_inverse
from jaxstop.studies.jobs import Point, gathered
from jaxstop.studies.rare import weights
from jaxstop.studies.rare.mixture import Mixture, checked_likelihood, tilted

_RUNS_A_ROUND, _MOST_ROUNDS = 4096, 30
_QUIET_ROUNDS = 4
"""The search ends after so many in which no arm's errors have come to weigh clearly more."""
_MOST_WORLDS, _MOST_STAGES = 64, 8
_STRAYS = np.array([[1, 1, 0.5, 0.15], [1, 6, 3, 3]])
"""Factors on an arm's σ, and on the variance of its estimate. Errors that one fit misses, such as
those of a starved arm whose few rewards happen to agree, lie where some arm strays like this."""
_LEANS = np.array([-2, 0, 2])
"""Logs of factors on the winner's odds. A starved winner and a starved loser err in unlike ways."""
_FEW_UNITS = 50
"""For each coefficient in the first batch. With more, no arm is starved by chance."""
_FARTHEST = 200
"""In standard errors of the first batch under even shares. An arm may have a tiny share."""
_LEAST_SUPPORT = 25
"""The effective number of errors from which a world is placed."""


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
        np.insert(np.sqrt(lost), 0, 0, 0) * (not isinstance(problem.noise, BernoulliNoise)),
    )


def _exploring(design: Design, mixture: Mixture) -> Mixture:
    """Every arm's β is shaken at a scale of its own. A rule of one's own may err anywhere."""
    problem, (count, strays, arms) = design.world, mixture.spreads.shape
    rows, spreads = np.asarray(problem.typical_contexts(), float), _spreads(design)
    least, most = spreads * np.sqrt(arms / np.array([[design.sizes.sum()], [design.sizes[0]]]))
    gap = float(np.ptp(problem.average_means(problem.reference_beta, 1)))
    sizes = np.geomspace(2 * least, _FARTHEST * most + gap, strays * count)
    if isinstance(getattr(problem, "noise", None), BernoulliNoise):
        sizes /= spreads**2
    root = _root(generalised_inverse(rows.T @ rows / len(rows))[0])
    return mixture.replace(
        roots=np.tile(root, (count, arms, 1, 1)),
        chances=np.full(mixture.chances.shape, 1 / strays),
        scales=np.ones(mixture.scales.shape),
        spreads=sizes.reshape(strays, count, arms).swapaxes(0, 1),
    )


def _spreads(design: Design) -> np.ndarray:
    return np.where((spreads := design.world.spreads()) > 0, spreads, 0.5)


def _root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.abs(values))[..., None, :])


def _explained(sums: PyTree) -> Float[np.ndarray, "runs K"]:
    """The part of each arm's squared residuals that its own fit takes up."""
    inverses = np.linalg.pinv(sums.gram, 1e-6, hermitian=True)
    return np.asarray(np.einsum("nki,nkij,nkj->nk", sums.score, inverses, sums.score))


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """The weights to the highest power, up to 1, at which enough runs still count."""
    for power in np.geomspace(1, 1e-6, 60):
        shares = special.softmax(power * log_weights)
        if 1 / (shares @ shares) >= min(_LEAST_SUPPORT, len(shares) / 2):
            break
    return np.asarray(shares)


def _fitted(problem: Problem, runs: weights.Weighed) -> _Worlds:
    """The one world that best explains some weighed ``runs``."""
    shares, own = _tempered(np.asarray(runs.log_weight)), runs.sums.statistics
    freedom = shares @ np.maximum(own.counts - problem.shape[1], 0)
    within = shares @ np.maximum(own.squares - _explained(own), 0)
    # One more unit with the true σ decides where an arm has too few.
    scales = np.sqrt((within / problem.sigma**2 + 1) / (freedom + 1))
    mean = jax.tree.map(lambda part: np.tensordot(shares, part, 1), runs.sums)
    inverse, counts = np.linalg.pinv(mean.statistics.gram, hermitian=True), mean.statistics.counts
    moves = np.einsum("kij,kj->ki", inverse, mean.statistics.score)
    if isinstance(problem.noise, BernoulliNoise):
        rates = np.clip(mean.expected / np.maximum(counts, 1e-9), 1e-12, 1 - 1e-12)
        shifts = moves @ np.asarray(problem.average_context())
        # A world in which an arm never varies would only ever find errors of that kind.
        edge = np.minimum(np.minimum(rates, 1 - rates) / 2, 0.5 / np.maximum(counts, 1))
        turned = special.logit(np.clip(rates + shifts, edge, 1 - edge)) - special.logit(rates)
        moves *= np.divide(turned, shifts, 1 / (rates - rates**2), where=shifts != 0)[:, None]
    return _Worlds(moves, (counts + 0.1) / (mean.due + 0.1), _root(inverse), scales, freedom)


def _lean(runs: PyTree) -> np.ndarray:
    """The log of the winner's odds in each run, over those that the policy gave it."""
    won = runs.false_winner[:, None] == np.arange(runs.sums.due.shape[1])
    units = runs.sums.statistics.counts, runs.sums.due
    got, due = ((own * [won, ~won]).sum(2) + 0.1 for own in units)
    return np.asarray(np.log(got[0] / got[1] * due[1] / due[0]))


def _errors(design: Design, mixture: Mixture, number: int, seed: int) -> PyTree:
    """The runs of round ``number`` that name a false winner. The first round explores."""
    # Numbered from far beyond the runs that will measure the rate.
    numbers = range(2**31 + number * _RUNS_A_ROUND, 2**31 + (number + 1) * _RUNS_A_ROUND)
    design, true = tilted(design, mixture if number else _exploring(design, mixture)), design
    save = Save(weights.weighed, tallies=weights.TALLIES)
    runs = jax.tree.map(np.float64, gathered(design, save, numbers, seed))
    runs = jax.tree.map(operator.itemgetter((runs.false_winner >= 0) & (runs.finite > 0)), runs)
    if not number:  # Those that lie nearest to the truth count most.
        distances = (_explained(runs.sums.statistics) / _spreads(true) ** 2).sum(1)
        runs = runs._replace(log_weight=-distances / 2)
    return jax.tree.map(operator.itemgetter(np.isfinite(runs.log_weight)), runs)


def reweighted(design: Design, seed: int) -> Point:
    """Runs whose measure ``reweighted`` has the design's false-winner rate as its mean."""
    problem = checked_likelihood(design, "rare")
    arms, terms = problem.shape
    leans = _LEANS if design.sizes[0] <= _FEW_UNITS * arms * terms else np.zeros(1)
    stages = min(design.max_batches, _MOST_STAGES, max(_MOST_WORLDS // len(leans) // arms, 1))
    edges = np.geomspace(1, design.max_batches, stages + 1)[1:] + 1e-9
    edges = np.maximum(edges, np.arange(stages) + 1)
    odds = np.exp(np.kron(np.repeat(np.eye(arms), stages, 0), leans[:, None]))
    moves, roots = np.zeros((*odds.shape, terms)), np.zeros((*odds.shape, terms, terms))
    worlds = _Worlds(moves, odds, roots, np.ones(odds.shape), np.zeros(odds.shape))
    shares = masses = np.ones(len(odds))
    heaviest, last_gain = np.full(arms, -np.inf), 0
    for number in range(_MOST_ROUNDS):
        runs = _errors(design, _mixture(problem, shares, worlds), number, seed)
        if not len(runs.log_weight):
            break
        kinds = runs.false_winner * stages + np.searchsorted(edges, runs.stop_batch)
        kinds = kinds * len(leans) + np.abs(_lean(runs)[:, None] - leans).argmin(1)
        logs = np.full(len(odds), -np.inf)
        for kind in np.unique(kinds).astype(int):
            own = jax.tree.map(operator.itemgetter(kinds == kind), runs)
            for part, value in zip(worlds, _fitted(problem, own), strict=True):
                part[kind] = value
            logs[kind] = special.logsumexp(own.log_weight)
        shares, masses = np.where(np.isfinite(logs), 1, 0.05), special.softmax(logs)
        by_arm = logs.reshape(arms, -1).max(1) - (0 if number else np.inf)
        if (by_arm > heaviest + 1).any():
            heaviest, last_gain = np.maximum(heaviest, by_arm), number
        if number >= last_gain + _QUIET_ROUNDS:
            break
    mixture = _mixture(problem, 0.8 * masses / masses.sum() + 0.2 * shares / shares.sum(), worlds)
    return Point(tilted(design, mixture), Save(weights.weighted_error, tallies=weights.TALLIES))
