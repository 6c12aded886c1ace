"""A log, batch by batch, through the simulator's own policy, statistics and rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays, unchecked
from jaxstop.data.log import Log
from jaxstop.data.statistics import Fit
from jaxstop.engine import step as steps
from jaxstop.engine.chunks import compiled
from jaxstop.engine.precision import precision
from jaxstop.parts.design import Design
from jaxstop.parts.policies import assignment_probabilities


class Ending(NamedTuple):
    """What conditioning on a log's stop means: no firing before ``batches``, and this at it."""

    batches: Any
    may_fire: Any
    may_go_on: Any


class History(NamedTuple):
    """What the rule saw after each batch of a log. Every array has the batches first."""

    statistic: np.ndarray
    threshold: np.ndarray
    fired: np.ndarray
    fits: Fit
    horizon: int

    @property
    def stop_batch(self) -> int | None:
        """The batch at which the design stops, if the log has reached it."""
        fired = np.flatnonzero(self.fired[: self.horizon])
        if len(fired):
            return int(fired[0]) + 1
        return self.horizon if len(self.fired) >= self.horizon else None

    @property
    def overrun(self) -> bool:
        """Whether the log goes on after the design would have stopped."""
        return (self.stop_batch or len(self.fired)) < len(self.fired)

    @property
    def ending(self) -> Ending:
        """At the horizon a run stops whatever the rule says. Before it, the verdict counts."""
        at_horizon, fired = len(self.fired) == self.horizon, bool(self.fired[-1])
        return Ending(len(self.fired), fired or at_horizon, not fired or at_horizon)

    def fit_after(self, batches: int) -> Fit:
        return Fit(*(part[batches - 1] for part in self.fits))


def padded_length(count: int, least: int = 32) -> int:
    """The next power of two, so that logs of many lengths share one compiled program."""
    return max(least, 1 << (count - 1).bit_length())


def pad(tree: Any, length: int) -> Any:
    """Lengthen every array's first axis with zeros."""

    def lengthen(part: np.ndarray) -> np.ndarray:
        longer = np.zeros((length, *part.shape[1:]), part.dtype)
        longer[: len(part)] = part
        return longer

    return jax.tree.map(lengthen, tree)


def absorb_batches(design: Design, anchor: Array, batches: steps.Batch, count: Array) -> Any:
    """The state after ``count`` of the padded batches, and the verdict and fit after each."""

    def absorb(state: steps.State, inputs: tuple[steps.Batch, Array]) -> tuple[steps.State, Any]:
        advanced, verdict = steps.absorb(design, anchor, state, *inputs)
        state = jax.tree.map(lambda a, b: jnp.where(inputs[1] <= count, a, b), advanced, state)
        return state, (verdict, advanced.fit, advanced.finite)

    length, terms, width = batches.columns.shape
    start = steps.initial_state(design, len(anchor), terms, width)
    return jax.lax.scan(absorb, start, (batches, jnp.arange(1, length + 1, dtype=jnp.int32)))


def absorb_log(design: Design, log: Log) -> Any:
    """:func:`absorb_batches` on a log. Its contexts go along only if the rule uses them."""
    width = int(log.batch_sizes.max()) if steps.batches_kept(design) else 0
    design.validate_for(len(log.arm_names))
    count = len(log.batch_names)
    length = padded_length(count)
    statistics = pad(log.batch_statistics, length)
    columns, present = np.zeros((length, log.shape[1], width)), np.zeros((length, width))
    if steps.batches_kept(design):
        columns, present = log.padded_contexts(length, width)
    with precision():
        inputs = (
            for_logs(design),
            log.anchor,
            steps.Batch(statistics, columns, present),
            count,
        )
        return jax.device_get(compiled(absorb_batches)(*as_arrays(inputs)))


def for_logs(design: Design) -> Design:
    """Only what compiled code needs for a log, so that designs that differ elsewhere share it."""
    horizon = 1 if isinstance(design.batch_size, int) else design.max_batches
    return unchecked(design, problem=None, max_batches=horizon)


def follow(design: Design, log: Log) -> History:
    """Ask the design's rule after every batch of ``log``, in double precision."""
    count = len(log.batch_names)
    verdicts, fits, finite = jax.tree.map(lambda p: p[:count], absorb_log(design, log)[1])
    if not finite.all():
        name = log.batch_names[np.argmin(finite)]
        raise InputError(f"the rule gave NaN, or a sum overflowed, at batch {name!r}")
    return History(
        verdicts.statistic, verdicts.threshold, verdicts.margin >= 0, fits, design.max_batches
    )


def _probabilities(design: Design, fit: Fit, contexts: Array, batch: Array) -> Array:
    return assignment_probabilities(design.policy, contexts, steps.oriented(design, fit), batch).T


def next_probabilities(design: Design, fit: Fit, batch: int, contexts: np.ndarray) -> np.ndarray:
    """Every arm's probability, as (n, K), for units in batch number ``batch``."""
    rows = np.resize(contexts, (padded_length(len(contexts)), contexts.shape[1]))
    with precision():
        inputs = as_arrays((for_logs(design), fit, rows, batch))
        chances = np.asarray(compiled(_probabilities)(*inputs))[: len(contexts)]
    if np.isnan(chances).any():
        raise InputError(
            f"the policy's probabilities in batch {batch} are negative or do not sum to 1"
        )
    return chances


def departs_from_policy(design: Design, log: Log, history: History) -> bool:
    """Whether the logged arms are far too unlikely under the design's policy."""
    ends = log.batch_sizes.cumsum()
    first, *later = np.split(log.contexts, ends[:-1])
    arms = len(log.arm_names)
    parts = [
        next_probabilities(design, history.fit_after(t), t + 1, x) for t, x in enumerate(later, 1)
    ]
    chances = np.concatenate([np.full((len(first), arms), 1 / arms), *parts])
    given = np.eye(chances.shape[1])[log.arms]
    # Each column is a sum of martingale differences: an arm's count, and how often the likelier
    # arms were given.
    likely = (chances**2).sum(1)
    surprise = np.column_stack([given - chances, (given * chances).sum(1) - likely])
    variance = np.column_stack([chances * (1 - chances), (chances**3).sum(1) - likely**2])
    return bool((np.abs(surprise.sum(0)) > 5 * np.sqrt(variance.sum(0) + 1)).any())
