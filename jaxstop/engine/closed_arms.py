"""Which of a log's arms get no more units. The decision, the advice and ``assign`` all ask here."""

from collections.abc import Collection

import jax
import numpy as np

from jaxstop.data.log import Log
from jaxstop.data.probabilities import implied
from jaxstop.parts.design import Design
from jaxstop.parts.policies import UniformPolicy

_CLEAR_CHANCE = 1e-3
"""No rounding in a log turns this into 0."""
_TELLING_UNITS = 30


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


def _shut_after_random_draws(log: Log) -> np.ndarray:
    """The arms that were drawn at random and have since had no chance, for more than a few units.

    A policy that never draws, such as UCB, also gives no chance to arms that are open.
    """
    shut = np.zeros(len(log.arm_names), bool)
    for arm, column in enumerate(implied(np.asarray(log.probabilities)).T):
        if len(possible := np.flatnonzero(column != 0)):
            last = log.batches[possible[-1]]
            latest = column[log.batches == last]
            was_drawn = ((latest > _CLEAR_CHANCE) & (latest < 1)).any()
            shut[arm] = was_drawn and log.batch_sizes[last + 1 :].sum() >= _TELLING_UNITS
    return shut
