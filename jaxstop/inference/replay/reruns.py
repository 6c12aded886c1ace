"""Reruns of a logged experiment, conditioned on ending as it did."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import Component, as_arrays, unchecked
from jaxstop.base.machine import check_fits, cores
from jaxstop.data.log import Log
from jaxstop.engine import chunks
from jaxstop.engine import step as steps
from jaxstop.engine.history import Ending, History, for_logs, padded_length
from jaxstop.engine.precision import precision, too_fine_for_single
from jaxstop.numerics.random import Draws, Stream
from jaxstop.parts.design import Design
from jaxstop.parts.problems import noise as noises
from jaxstop.parts.problems.contexts import Contexts
from jaxstop.parts.problems.problem import Problem


class LoggedContexts(Contexts):
    """Every run meets the log's own contexts, batch by batch."""

    columns: Any  # (batches, d, n)

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return jnp.asarray(self.columns)[draws.batch - 1]


class Group(NamedTuple):
    """Runs that were resampled together, after the last batch."""

    kept: Any  # (runs,)
    founder: Any  # (runs,): which of the starting runs each descends from
    log_weight: Any  # the log of the estimated chance of reaching the last batch
    non_finite: Any
    score: Any  # (runs, K, d): Σ x e, where e is the noise
    gram: Any
    inverse_gram: Any
    variance: Any  # (runs, K): σ² as the test statistic takes it


def replay_group(
    design: Design, present: Array, ending: Ending, sigma: Any, beta: Array, secrets: Array
) -> Group:
    """Run one experiment for each secret. A run that stops too early becomes a survivor's copy.

    Copies draw with their own secrets from there on. Carrying the share that survived as a
    weight keeps averages exact, however rare the observed stop is.
    """
    size, (arms, terms) = len(secrets), beta.shape
    first = steps.initial_state(design, arms, terms, present.shape[1])

    def resample(states: steps.State, founder: Array, number: Array) -> Any:
        alive = states.running
        survivors = alive.sum(dtype=jnp.int32)
        slots = jnp.zeros(size, jnp.int32).at[jnp.where(alive, jnp.cumsum(alive) - 1, size)]
        ranked = slots.set(jnp.arange(size, dtype=jnp.int32), mode="drop")
        # Going round the survivors from a random start gives each nearly as many copies.
        start = Draws(secrets[0], number).indices(Stream.RESAMPLING, 1, jnp.maximum(survivors, 1))
        parents = ranked[(jnp.arange(size) + start) % jnp.maximum(survivors, 1)]
        return *jax.tree.map(lambda part: part[parents], (states, founder)), survivors

    def advance(carry: Any) -> Any:
        number, states, founder, log_weight, non_finite = carry
        states, founder, survivors = resample(states, founder, number)
        states = jax.vmap(
            lambda state, secret: steps.step(
                design, beta, state, Draws(secret, number), present[number - 1]
            )[0]
        )(states, secrets)
        log_weight += jnp.log(survivors / size)
        return number + 1, states, founder, log_weight, non_finite | ~states.finite.all()

    states = jax.tree.map(lambda part: jnp.broadcast_to(part, (size, *part.shape)), first)
    start = (jnp.int32(1), states, jnp.arange(size, dtype=jnp.int32), jnp.zeros(()), False)
    number, states, founder, log_weight, non_finite = jax.lax.while_loop(
        lambda carry: (carry[0] <= ending.batches) & carry[1].running.any(), advance, start
    )
    fit = states.fit
    variance = jax.vmap(lambda one: one.noise_variance(sigma.sigma))(fit)
    kept = (number > ending.batches) & jnp.where(states.fired, ending.may_fire, ending.may_go_on)
    kept &= states.finite & (fit.ready & (variance > 0)).all(1)
    sums = states.statistics
    return Group(
        kept, founder, log_weight, non_finite, sums.score, sums.gram, fit.inverse_gram, variance
    )


class Replayer:
    """Reruns one log from any β."""

    def __init__(
        self,
        design: Design,
        log: Log,
        history: History,
        noise: str,
        sigma: Any,
        spreads: np.ndarray,
    ) -> None:
        log = log.in_canonical_order()
        batches, width = len(log.batch_names), int(max(log.batch_sizes.max(), 1))
        if width < design.sizes.max() <= 2 * width:
            width = int(design.sizes.max())  # So that all logs of one design compile once.
        floats = width * (log.shape[1] + 12) * log.shape[0]
        self.size = int(
            np.clip(2 ** int(np.log2(2**24 / floats + 1)), 32, 256 if chunks.on_cpu() else 8192)
        )
        check_fits("units in a batch", width, 8 * self.size * floats / width * cores())
        self.double = too_fine_for_single(log.contexts, log.anchor, spreads.min())
        columns, present = log.padded_contexts(padded_length(batches), width)
        source = _noise(noise, log, spreads)
        problem = Problem(log.anchor, spreads, LoggedContexts(columns), source)
        with precision(self.double):
            rerun = unchecked(for_logs(design), problem=problem)
            inputs = (rerun, present, history.ending, _Sigma(sigma))
            self._inputs = jax.device_put(as_arrays(inputs))

    def group(self, beta: np.ndarray, seed: int, number: int) -> Group:
        """Group ``number``, drawn from ``beta``."""
        # Threefry gives unrelated draws for any two keys, so they can simply be counted off.
        secrets = np.full((self.size, 2), seed, np.uint32)
        secrets[:, 1] = number * self.size + np.arange(self.size)
        with precision(self.double):
            done = chunks.compiled(replay_group)(*self._inputs, as_arrays(beta), secrets)
        return Group(*(np.asarray(part) for part in done))


class _Sigma(Component):
    """Lets ``"pooled"`` pass into compiled code as structure, and a number as a leaf."""

    sigma: Any


def _noise(kind: str, log: Log, spreads: np.ndarray) -> noises.Noise:
    if kind != "residuals":
        return noises.GaussianNoise() if kind == "gaussian" else noises.BernoulliNoise(True)
    counts = np.bincount(log.arms)
    table = np.zeros((len(counts), padded_length(log.rows)))
    for arm, count in enumerate(counts):
        centred = log.residuals[log.arms == arm] - log.residuals[log.arms == arm].mean()
        table[arm, :count] = centred * spreads[arm] / (centred.std() or 1)
    return noises.ResampledNoise(table, counts)
