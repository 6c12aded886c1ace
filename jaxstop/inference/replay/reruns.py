"""Reruns of a logged experiment in a given scenario, and their sums."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.backend import chunks
from jaxstop.base.component import Numeric, PyTree, as_arrays, unchecked
from jaxstop.base.machine import check_fits, cores
from jaxstop.core.design import Design
from jaxstop.core.problems import noise as noises
from jaxstop.core.problems.contexts import LoggedContexts
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.trials import TrialRule
from jaxstop.core.step.precision import precision
from jaxstop.core.step.sampling import UNITS_A_COUNT
from jaxstop.inference.following import logged
from jaxstop.inference.following.history import History, for_logs
from jaxstop.inference.method import Question, Unanswerable
from jaxstop.inference.replay.kernel import SCENARIOS, Ended, Target, replay_group
from jaxstop.inference.replay.scenarios import LogFit, Scenario
from jaxstop.logs.fixed_effects import Sums
from jaxstop.logs.log import Log
from jaxstop.maths.random import Draws, Family, Stream, run_keys
from jaxstop.maths.regression import too_fine_for_single

Measure = Callable[[Sums, np.ndarray], tuple[Any, Any]]
"""From reruns' noise and variances to their statistic, as an error and its standard error."""


class ResampledNoise(noises.Noise):
    """σ times an arm's own scaled residuals: the first ``counts[a]`` of row a of ``table``."""

    table: Numeric
    counts: Numeric

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        arm = jax.lax.argmax(assigned, 0, jnp.int32)
        return sigma * self.table[arm, draws.indices(Stream.NOISE, len(means), self.counts[arm])]


class Runs(NamedTuple):
    """Reruns that ended as the log did, an entry for each."""

    source: np.ndarray  # the scenario that it was drawn from
    founder: np.ndarray  # the starting run that it descends from; no two groups share one
    log_weight: np.ndarray  # the log of its group's chance of reaching the last batch
    error: np.ndarray  # the estimate less the run's own θ, in the log's standard errors
    se: np.ndarray  # in the same unit
    log_likelihoods: Float[np.ndarray, "runs scenarios"]  # under each one, less that under its own


def work_of_a_rerun(design: Design, log: Log, may_count: bool = True) -> float:
    """Roughly in proportion to its time: a unit of work takes about a nanosecond of one core."""
    (arms, terms), places = log.shape, logged.places_of(design, log, may_count)
    by_unit = places.width * (UNITS_A_COUNT if places.counted else 1) * arms**2 * terms
    by_batch = arms * (200 + 20 * terms**2) + (arms * terms) ** 2
    if arms > 2 and any(isinstance(rule, TrialRule) for rule in flat_rules(design.stop)):
        by_batch += 700 * arms**2  # Each look integrates every arm's chance of being best.
    return len(log.batch_names) * (by_unit + by_batch) + (arms * terms) ** 3


def rerun_design(
    design: Design, origin: Numeric, sigma: Any, contexts: LoggedContexts, noise: noises.Noise
) -> Design:
    """``design`` on the logged contexts, with room for a level in each batch."""
    problem = Problem(origin, sigma, contexts, noise)
    drift = np.zeros(len(contexts.present))
    return unchecked(for_logs(design), problem=unchecked(problem, drift=drift))


def _device_group(shared: PyTree, by_device: tuple[Array, Array, Array]) -> Ended:
    """One device's group, from the scenario at ``index``. Its runs count on from ``first``."""
    (design, target, scenarios), (index, first, keys) = shared, by_device
    others = scenarios if isinstance(design.world.noise, noises.BernoulliNoise) else None
    ended = replay_group(design, target, scenarios.at(index[0]), others, keys)
    return jax.tree.map(lambda part: part[None], ended._replace(founders=first[0] + ended.founders))


class Replayer:
    """Reruns one log in any scenario, in groups of ``size``, one at a time on each device."""

    def __init__(
        self, question: Question, history: History, fit: LogFit, noise: str, most_runs: int
    ) -> None:
        self.design = design = history.design
        self.question, self.fit, self.noise, self.groups_drawn = question, fit, noise, 0
        log, source = fit.log.in_canonical_order(), _noise(noise, fit)
        self._length = logged.padded_length(len(log.batch_names))
        contexts, present = logged.logged_contexts(design, log, self._length, source.can_be_summed)
        (arms, terms), width = log.shape, present.shape[1]
        floats = arms * (width * (terms + 12) + self._length * (terms + 2) + 4 * arms * terms**2)
        # A search starts with a group at each of its places, so that many must be affordable.
        most = min(256 if chunks.on_cpu() else 8192, max(2**24 / floats, 32), most_runs / SCENARIOS)
        self.size = 2 ** int(np.log2(most))
        self.most_groups = most_runs // self.size  # For one hypothesis.
        check_fits("units in a batch", width, 8 * self.size * floats / width * cores())
        self._double = _needs_double(fit)
        rerun = rerun_design(design, log.coefficients, np.sqrt(fit.variances), contexts, source)
        if not logged.has_intercept(log) and len(fit.levels) == 1:
            rerun = unchecked(rerun, problem=unchecked(rerun.world, drift=None))
        with precision(self._double):
            target = Target(history.ending, fit.winner, fit.statistic.periods.constant)
            self._inputs = chunks.on_every_device(as_arrays((rerun, target)))

    def draw(self, scenarios: Scenario, chosen: list[int], measure: Measure) -> Iterator[Runs]:
        """A group from each ``chosen`` one of the ``scenarios``, with its likelihood under all."""
        first, devices = self.groups_drawn, jax.local_device_count()
        self.groups_drawn += len(chosen)
        periods = logged.pad(self.fit.statistic.periods.of_batch, self._length)
        by_batch = Scenario(scenarios.beta, scenarios.levels[:, periods])
        padded = by_batch.at(np.arange(SCENARIOS) % len(scenarios.beta))

        def groups(start: int) -> list[Runs]:
            indices = chosen[start : start + devices]
            numbers = (first + start) * self.size + np.arange(devices * self.size)
            keys = run_keys(self.question.seed, numbers, Family.REPLAY)
            by_device = np.resize(indices, devices).astype(np.int32), numbers[:: self.size], keys
            with precision(self._double):
                shared = (*self._inputs, as_arrays(padded))
                ended = jax.device_get(chunks.sharded(_device_group)(shared, by_device))
            return [
                self._kept(jax.tree.map(itemgetter(at), ended), scenarios, index, measure)
                for at, index in enumerate(indices)
            ]

        starts, workers = range(0, len(chosen), devices), self.question.workers
        for drawn in chunks.in_threads(groups, starts, workers, is_compiled=first > 0):
            yield from drawn

    def _kept(self, ended: Ended, scenarios: Scenario, index: int, measure: Measure) -> Runs:
        source = scenarios.at(index)
        if ended.non_finite:
            raise Unanswerable(
                "some reruns met a non-finite value in the policy or rule. The others would be no "
                "fair sample, so mend that code, or use aipw."
            )
        statistic, kept = self.fit.statistic, ended.kept
        sums = Sums(*(part[kept] for part in ended.sums(statistic.periods)))
        noise = sums.less_levels(source.levels)
        variances = statistic.variances(noise)
        log_likelihoods = np.zeros((len(variances), len(scenarios.beta)))
        if self.noise == "bernoulli":
            log_likelihoods += ended.log_likelihoods[kept, : len(scenarios.beta)]
        elif self.noise == "gaussian":
            moves = (part - start for part, start in zip(scenarios, source, strict=True))
            gains = noise.squares - noise.squares_less(*(move[:, None] for move in moves))
            log_likelihoods = (gains @ (0.5 / self.fit.variances)).T
        usable = (variances > 0).all(1)
        measured = measure(Sums(*(part[usable] for part in noise)), variances[usable])
        founders, log_weight = ended.founders[kept][usable], float(ended.log_weight)
        sources, log_weights = (np.full(len(founders), value) for value in (index, log_weight))
        return Runs._make([sources, founders, log_weights, *measured, log_likelihoods[usable]])


def _needs_double(fit: LogFit) -> bool:
    """As in simulations, and where the levels dwarf the noise or nearly repeat a term."""
    log, sigma = fit.log, np.sqrt(fit.variances.min())
    unlevelled = (np.einsum("kii->ki", fit.inverse_grams) * fit.variances[:, None]).ravel()
    return bool(
        too_fine_for_single(log.contexts, fit.beta, sigma)
        or log.rows > 2**20
        or np.abs(fit.levels).max() > 30 * sigma
        or (np.diag(fit.covariance) > 300 * unlevelled).any()
    )


def _noise(kind: str, fit: LogFit) -> noises.Noise:
    if kind != "residuals":
        return noises.GaussianNoise() if kind == "gaussian" else noises.BernoulliNoise(True)
    by_arm, length = fit.scaled_residuals(), logged.padded_length(fit.log.rows)
    return ResampledNoise(np.array(logged.pad(by_arm, length)), np.bincount(fit.log.arms))
