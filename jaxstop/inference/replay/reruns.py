"""Reruns of a logged experiment in a given scenario, and their sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import as_arrays, unchecked
from jaxstop.base.machine import check_fits, cores
from jaxstop.engine import chunks
from jaxstop.engine.history import History, for_logs
from jaxstop.engine.logged import has_intercept, logged_contexts, padded_length
from jaxstop.engine.precision import precision
from jaxstop.engine.sampling import UNITS_A_COUNT
from jaxstop.inference.replay.kernel import SCENARIOS, Ended, replay_group
from jaxstop.inference.replay.levels import Sums
from jaxstop.inference.replay.scenarios import LogFit, Scenario
from jaxstop.numerics.random import Draws, Stream
from jaxstop.numerics.regression import too_fine_for_single
from jaxstop.parts.design import Design
from jaxstop.parts.problems import noise as noises
from jaxstop.parts.problems.problem import Problem


class ResampledNoise(noises.Noise):
    """σ times an arm's own scaled residuals: the first ``counts[a]`` of row a of ``table``."""

    table: Any
    counts: Any

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        arm = jax.lax.argmax(assigned, 0, jnp.int32)
        return sigma * self.table[arm, draws.indices(Stream.NOISE, len(means), self.counts[arm])]


class Group(NamedTuple):
    """The kept reruns of one scenario that were resampled together. Arrays have the runs first."""

    founders: np.ndarray  # which starting run each descends from; no two groups share one
    log_weight: float  # the log of the estimated chance of reaching the last batch
    noise: Sums  # around the scenario's own means
    variances: np.ndarray  # (K,): σ² as the statistic takes it
    log_likelihoods: np.ndarray  # (scenarios,): under each one, less that under its own


class Replayer:
    """Reruns one log in any scenario, and counts what it has drawn.

    ``size`` is the runs in a group, and ``work`` is roughly proportional to one run's time.
    """

    def __init__(
        self,
        design: Design,
        fit: LogFit,
        history: History,
        noise: str,
        seed: int,
        workers: int | None,
    ) -> None:
        self.fit, self.noise, self._seed, self._workers = fit, noise, seed, workers
        self.groups_drawn, self.non_finite = 0, False
        log, source = fit.log.in_canonical_order(), _noise(noise, fit)
        self._batches, self._length = len(log.batch_names), padded_length(len(log.batch_names))
        contexts, present = logged_contexts(design, log, self._length, source.can_be_summed)
        (arms, terms), width = log.shape, present.shape[1]
        floats = arms * (width * (terms + 12) + self._length * (terms + 2) + 4 * arms * terms**2)
        most = 256 if chunks.on_cpu() else 8192
        self.size = int(np.clip(2 ** int(np.log2(2**24 / floats + 1)), 32, most))
        check_fits("units in a batch", width, 8 * self.size * floats / width * cores())
        places = self._batches * width * (UNITS_A_COUNT if contexts.counted else 1)
        self.work = places * arms**2 * terms
        self._double = _needs_double(fit)
        problem = Problem(log.coefficients, np.sqrt(fit.variances), contexts, source)
        if has_intercept(log) or len(fit.levels) > 1:
            problem = unchecked(problem, drift=np.zeros(self._length))
        with precision(self._double):
            rerun = unchecked(for_logs(design), problem=problem)
            inputs = (rerun, present, history.ending, fit.estimator.periods.constant)
            self._inputs = jax.device_put(as_arrays(inputs))

    @property
    def reweights(self) -> bool:
        """Whether reruns have a likelihood, so that those of one scenario can serve another."""
        return self.noise != "residuals"

    def draw(self, scenarios: Scenario, chosen: list[int]) -> list[Group]:
        """A group from each ``chosen`` one of the ``scenarios``, with its likelihood under all."""

        def group(job: tuple[int, int]) -> Group:
            return self._group(*job, scenarios)

        jobs, is_compiled = enumerate(chosen, self.groups_drawn), self.groups_drawn > 0
        self.groups_drawn += len(chosen)
        return list(chunks.in_threads(group, jobs, self._workers, is_compiled))

    def _run(self, number: int, index: int, scenarios: Scenario) -> Ended:
        levels = self.fit.estimator.periods.by_batch(scenarios.levels, self._length)
        by_batch = Scenario(scenarios.beta, levels)
        others = by_batch.at(np.arange(SCENARIOS) % len(levels))
        # Threefry gives unrelated draws for any two keys, so they can simply be counted off.
        keys = np.full((self.size, 2), self._seed, np.uint32)
        keys[:, 1] = number * self.size + np.arange(self.size)
        with precision(self._double):
            worlds = as_arrays((by_batch.at(index), others if self.noise == "bernoulli" else None))
            ended = chunks.compiled(replay_group)(*self._inputs, *worlds, keys)
        found: Ended = jax.tree.map(np.asarray, ended)
        return found

    def _group(self, number: int, index: int, scenarios: Scenario) -> Group:
        own, ended = scenarios.at(index), self._run(number, index, scenarios)
        if ended.non_finite:
            self.non_finite = True
        founders, sums = self._trace_back(ended)
        noise = sums.less_levels(own.levels)
        variances = self.fit.estimator.variances(noise)
        log_likelihoods = ended.log_likelihoods[ended.kept, : len(scenarios.beta)].astype(float)
        if self.noise == "gaussian":
            moves = (scenarios.beta - own.beta)[:, None], (scenarios.levels - own.levels)[:, None]
            gains = noise.squares - noise.squares_less(*moves)
            log_likelihoods = (gains @ (0.5 / self.fit.variances)).T
        usable = (variances > 0).all(1)
        return Group(
            number * self.size + founders[usable],
            float(ended.log_weight),
            Sums(*(part[usable] for part in noise)),
            variances[usable],
            log_likelihoods[usable],
        )

    def _trace_back(self, ended: Ended) -> tuple[np.ndarray, Sums]:
        """The kept runs' founders, and their sums along the slots that they held."""
        slots, totals, trace = np.flatnonzero(ended.kept), ended.totals, ended.trace
        parts = (totals.counts, totals.gram, totals.score, totals.squares)
        whole = [np.asarray(part[slots], float) for part in parts]
        path = np.empty((self._batches, len(slots)), int)
        for batch in reversed(range(self._batches)):
            path[batch], slots = slots, trace.parents[batch, slots]
        periods, batches = self.fit.estimator.periods, np.arange(self._batches)[:, None]
        contexts, residuals = (
            periods.add_up(part[batches, path]).swapaxes(0, 1)
            for part in (trace.contexts, trace.residuals)
        )
        return slots, Sums._make([*whole, contexts @ periods.constant, contexts, residuals])


def _needs_double(fit: LogFit) -> bool:
    """As in simulations, and where the levels dwarf the noise or nearly repeat a term."""
    log, sigma = fit.log, np.sqrt(fit.variances.min())
    unlevelled = np.einsum("kii->ki", fit.unlevelled_covariance).ravel()
    return bool(
        too_fine_for_single(log.contexts, fit.beta, sigma)
        or log.rows > 2**20
        or np.abs(fit.levels).max() > 30 * sigma
        or (np.diag(fit.covariance) > 300 * unlevelled).any()
    )


def _noise(kind: str, fit: LogFit) -> noises.Noise:
    if kind != "residuals":
        return noises.GaussianNoise() if kind == "gaussian" else noises.BernoulliNoise(True)
    log = fit.log
    residuals, counts = log.rewards - fit.means, np.bincount(log.arms)
    table = np.zeros((len(counts), padded_length(log.rows)))
    for arm, count in enumerate(counts):
        own = np.sort(residuals[log.arms == arm])
        table[arm, :count] = (own - own.mean()) / (own.std() or 1)
    return ResampledNoise(table, counts)
