"""Rare false winners, from runs in worlds where they are common.

Each run draws its world from a mixture, and its error counts by the true likelihood over the
mixture's. The policy and the rule cancel from that ratio. The mixture is found by the cross-entropy
method, and keeps the true world, which bounds the weights.
Worlds differ in σ too, since a rule that estimates it errs mostly when the rewards look too steady.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxstop.backend.ensemble import Measures, saved_runs
from jaxstop.backend.recording import Ended, Save, Tally
from jaxstop.base.checks import InputError
from jaxstop.base.component import Component, Numeric, PyTree
from jaxstop.base.figures import Figure, upper_bound
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import BernoulliNoise, GaussianNoise, Sums
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.base import names_winner
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.outcomes import decision_of
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import einsum
from jaxstop.maths.random import Draws, Stream
from jaxstop.maths.regression import generalised_inverse
from jaxstop.maths.statistics import Statistics
from jaxstop.studies.families import Point
from jaxstop.studies.measures import of_finite

_TRUE_SHARE = 0.1
"""Of the runs, so that no weight exceeds 10."""
_ROUNDS, _RUNS_A_ROUND = 6, 4096
_MOST_WORLDS, _MOST_STAGES = 64, 8
_LEAST_SCALE = 0.75
"""A lower scale narrows the slopes too. Below 1/√2 their weights have no finite variance."""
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

    def place(self, key: Array) -> Array:
        return (jax.random.uniform(key) >= jnp.cumsum(self.shares)[:-1]).sum()

    def __call__(self, key: Array) -> Array:
        return jnp.asarray(self.worlds)[self.place(key)]


class _ScaledNoise(GaussianNoise):
    """An arm's units scatter around their batch's mean by its scale in the run's world.

    That mean keeps its own σ. A narrower one would give the runs in its tails huge weights.
    """

    mixture: Mixture
    scales: Float[Numeric, "M K"]

    def _of_run(self, draws: Draws) -> Array:
        key = Draws(draws.key, jnp.int32(0)).jax_key(Stream.BETA)
        return jnp.asarray(self.scales)[self.mixture.place(key)]

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        noise, scales = super().sample(draws, means, sigma, assigned), self._of_run(draws)[:, None]
        centres = ((assigned * noise[None]).sum(1) / jnp.maximum(assigned.sum(1), 1))[:, None]
        return at_assigned(centres + scales * (noise[None] - centres), assigned)

    def sample_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        sums, scales = super().sample_sums(draws, means, sigma, counts), self._of_run(draws)
        centres = sums.noise.sum(1) / jnp.maximum(counts.sum(1), 1)
        shared, between = counts * centres[:, None], counts.sum(1) * centres**2
        return sums._replace(
            noise=shared + scales[:, None] * (sums.noise - shared),
            squares=between + scales**2 * (sums.squares - between),
            scatter=scales[:, None] ** 2 * sums.scatter,
        )


class _Sums(NamedTuple):
    statistics: Statistics  # of the residuals from the true means
    between: Statistics  # their part that each batch's mean in an arm explains
    log_ratios: Float[Array, " M"]  # each world's likelihood over the true one's


def _parts(design: Design) -> tuple[Problem, Mixture]:
    assert isinstance(design.problem, Problem)
    return design.problem, design.problem.prior


class _Likelihood(Tally):
    def start(self, design: Design, state: State) -> _Sums:
        empty = state.statistics._replace(lowest=None, highest=None)
        return _Sums(empty, empty, jnp.zeros(len(_parts(design)[1].shares)))

    def after(self, design: Design, sums: _Sums, state: State, info: Info) -> _Sums:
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
        root = jax.lax.rsqrt(jnp.maximum(added.counts, 1))
        total = root * residuals.sum(1)
        contexts = root[:, None] * einsum("kn,dn->kd", units, columns)
        gram, score = contexts[:, None] * contexts[..., None], contexts * total[:, None]
        between = Statistics(jnp.minimum(added.counts, 1), gram, score, total**2, None, None)
        pooled = sums.statistics.pooled_with(added), sums.between.pooled_with(between)
        return _Sums(*pooled, log_ratios)


class _Weighed(NamedTuple):
    log_weight: Array
    false_winner: Array  # the arm, or −1
    stop_batch: Array
    finite: Array
    sums: tuple[Statistics, Statistics]


def _weighed(run: Ended) -> _Weighed:
    (problem, mixture), (sums, between, log_ratios) = _parts(run.design), run.sums["likelihood"]
    truth = jnp.asarray(problem.beta)
    if isinstance(problem.noise, _ScaledNoise):
        scales, variances = problem.noise.scales, jnp.atleast_1d(problem.sigma)[None] ** 2
        squares = jax.vmap(lambda beta: sums.moved(beta - truth).squares)(mixture.worlds)
        of_means = jax.vmap(lambda beta: between.moved(beta - truth).squares)(mixture.worlds)
        misfits = of_means + (squares - of_means) / scales**2 - sums.squares[None]
        freedom = (sums.counts - between.counts)[None]
        log_ratios = -(misfits / (2 * variances) + freedom * jnp.log(scales)).sum(1)
    stopped = run.state._replace(beta=truth)  # A winner is judged in the true world.
    decision = decision_of(run.design, stopped, ended := last_look(run.design, stopped)[0])
    log_weight = -jax.nn.logsumexp(jnp.log(mixture.shares) + log_ratios)
    false_winner = jnp.where(decision.is_right, -1, decision.winner)
    return _Weighed(log_weight, false_winner, ended.batches, ended.fault == 0, (sums, between))


def _weighted_error(run: Ended) -> Measures:
    found = _weighed(run)
    error = jnp.where(found.false_winner >= 0, jnp.exp(found.log_weight), 0)
    return of_finite(found.finite, {"reweighted": error})


def _tilted(design: Design, moves: np.ndarray, scales: np.ndarray, shares: np.ndarray) -> Design:
    """``moves`` (M − 1, K, d) shift each arm's mean reward, and ``scales`` multiply its σ."""
    problem = checked_likelihood(design, "rare")
    if problem.link == "logit":
        rates = np.asarray(problem.average_means(problem.beta, 1), float)
        shifts = moves @ np.asarray(problem.average_context()) + 1e-9
        odds = special.logit(np.clip(rates + shifts, 1e-6, 1 - 1e-6)) - special.logit(rates)
        moves = moves * (odds / shifts)[..., None]
    worlds = problem.beta + np.concatenate([0 * moves[:1], moves])
    mixture = Mixture(worlds, np.append(_TRUE_SHARE, (1 - _TRUE_SHARE) * shares / shares.sum()))
    scaled = _ScaledNoise(mixture, np.vstack([np.ones(len(scales.T)), scales]))
    noise = BernoulliNoise(True) if isinstance(problem.noise, BernoulliNoise) else scaled
    return design.replace({"problem.prior": mixture, "problem.noise": noise})


def _first_moves(design: Design, stages: int, seed: int) -> np.ndarray:
    """Each arm in turn is favoured, by up to more than any bar asks, and all terms are shaken."""
    world, (arms, terms) = design.world, design.world.shape
    rows, spread = np.asarray(world.typical_contexts(), float), world.spreads().max() or 0.5
    inverse = generalised_inverse(rows.T @ rows / len(rows))[0]
    least, most = spread * np.sqrt(arms / np.array([design.sizes.sum(), design.sizes[0]]))
    gap = float(np.ptp(world.average_means(world.reference_beta, 1)))
    sizes = np.geomspace(2 * least, 6 * most + gap, stages + 1)[1:]
    leads = design.sign * (np.eye(arms) - 0.5)[:, None, :, None] * (inverse @ rows.mean(0))
    random = np.random.default_rng(seed)
    shaken = random.multivariate_normal(np.zeros(terms), inverse, (arms, stages, arms))
    return ((2 * leads + shaken / 3) * sizes[:, None, None]).reshape(-1, arms, terms)


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """The weights to the highest power, up to 1, at which enough runs still count."""
    for power in np.geomspace(1, 1e-3, 30):
        weights = special.softmax(power * log_weights)
        if 1 / (weights @ weights) >= min(_LEAST_SUPPORT, len(weights) / 2):
            break
    return np.asarray(weights)


def _fitted(problem: Problem, runs: PyTree, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The move and the scales that best suit the weighted sums of some ``runs``."""
    sums, between = jax.tree.map(lambda part: np.tensordot(weights, part, 1), runs)
    move = np.einsum("kij,kj->ki", np.linalg.pinv(sums.gram, hermitian=True), sums.score)
    within = np.maximum(sums.moved(move).squares - between.moved(move).squares, 0)
    # One more unit with the true σ decides where no batch gives an arm two.
    scales = np.sqrt((within / problem.sigma**2 + 1) / (sums.counts - between.counts + 1))
    return move, np.maximum(scales, _LEAST_SCALE * (problem.shape[1] > 1))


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
    scales = np.ones((len(moves), arms))
    for number in range(_ROUNDS):
        # Numbered from far beyond the runs that will measure the rate.
        runs = range(2**31 + number * _RUNS_A_ROUND, 2**31 + (number + 1) * _RUNS_A_ROUND)
        save = Save(_weighed, tallies=tallies)
        parts = saved_runs(_tilted(design, moves, scales, shares), save, runs, seed=seed)
        found: PyTree = jax.tree.map(lambda *part: np.concatenate(part, dtype=float), *parts)
        erred = (found.false_winner >= 0) & np.isfinite(found.log_weight) & (found.finite > 0)
        kinds = found.false_winner * stages + np.searchsorted(edges, found.stop_batch)
        if not erred.any():
            break
        masses, highest = np.zeros(len(moves)), found.log_weight[erred].max()
        for kind in np.unique(kinds[erred]).astype(int):
            own = erred & (kinds == kind)
            sums = jax.tree.map(operator.itemgetter(own), found.sums)
            moves[kind], scales[kind] = _fitted(problem, sums, _tempered(found.log_weight[own]))
            masses[kind] = np.exp(found.log_weight[own] - highest).sum() + 1e-30
        shares = np.where(masses > 0, 1, 0.05)
    shares = 0.8 * masses / masses.sum() + 0.2 * shares / shares.sum()
    return Point(_tilted(design, moves, scales, shares), Save(_weighted_error, tallies=tallies))


def rare_upper_bound(rate: Figure, runs: int) -> float:
    """With 95% confidence. If no run erred, those that the true world drew still bound the rate."""
    if rate.mean > 0:
        return rate.mean + float(special.ndtri(0.95)) * rate.se
    return min(float(upper_bound(0 * rate.mean, runs)) / _TRUE_SHARE, 1.0)
