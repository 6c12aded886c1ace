"""Which of a log's arms get no more units. The decision, the advice and ``assign`` all ask here."""

from collections.abc import Collection

import jax
import numpy as np

from jaxstop.core.design import Design
from jaxstop.core.policies import UniformPolicy
from jaxstop.logs.log import Log
from jaxstop.logs.probabilities import implied
from jaxstop.logs.rows import SMALL_BATCH, batch_sums

_CLEAR_CHANCE = 1e-3
"""No rounding in a log turns this into 0."""


def has_floor(design: Design | None) -> bool:
    """Whether the policy gives every open arm a chance, so that 0 can only mean closed."""
    if design is None:
        return False
    clip = design.policy.clip
    is_clipped = callable(clip) or any(np.all(leaf) for leaf in jax.tree.leaves(clip)[:1])
    return isinstance(design.policy, UniformPolicy) or is_clipped


def closed_arms(design: Design | None, log: Log, named: Collection[str] = ()) -> tuple[str, ...]:
    """Those ``named``, and those that the log's last batch shows to be closed."""
    closed = np.isin(log.arm_names, [*named, *(log.retired or ())])
    if log.unoffered is not None and has_floor(design):
        closed |= log.unoffered
    elif log.unoffered is not None and log.retired is None and log.rows and design is None:
        closed |= log.unoffered & _shut_after_random_draws(log)
    return tuple(np.array(log.arm_names)[closed].tolist())


def shut_by_batch(log: Log, propensities: np.ndarray) -> np.ndarray:
    """Whether each arm was shut in each batch, as (batches, K): not just for a unit or two."""
    shut = batch_sums(log, propensities != 0) == 0
    for is_shut in shut.T:
        spell = np.cumsum(~is_shut)
        units = np.bincount(spell, log.batch_sizes * is_shut)
        is_shut &= (units[spell] >= SMALL_BATCH) | (spell == 0) | (spell == spell[-1])
    return np.asarray(shut)


def _shut_after_random_draws(log: Log) -> np.ndarray:
    """The arms that were drawn at random and have since had no chance, for more than a few units.

    A policy that never draws, such as UCB, also gives no chance to arms that are open.
    """
    propensities = implied(np.asarray(log.probabilities))
    drawn = batch_sums(log, (propensities > _CLEAR_CHANCE) & (propensities < 1)) > 0
    since = np.cumprod(shut_by_batch(log, propensities)[::-1], 0)[::-1]
    last_open = len(since) - 1 - since.sum(0)
    is_lasting = log.batch_sizes @ since >= SMALL_BATCH
    return np.asarray(drawn[last_open, np.arange(log.shape[0])] & is_lasting)
