"""Noise with the shape of real rewards."""

from dataclasses import field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, is_traced
from jaxstop.core.problems.noise import Noise, Sums
from jaxstop.core.settings import array
from jaxstop.maths.counts import multinomial
from jaxstop.maths.random import Draws, Stream

_VALUES = 16
"""So few keep the skewness to within a few percent, and a batch is drawn in four halvings."""
_REACH = 10
"""The tail is continued to what a pilot this many times as large would show."""
_LEAST_TAIL = 10
_HEAVIEST_SHAPE = 0.6
"""A small sample can suggest any shape. Above 1/2 an endless tail has no variance."""


def _with_longer_tail(rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rewards and their weights, with a generalised Pareto tail in place of the largest ones.

    Most samples lack the largest rewards that a trial will meet, so they understate the skew.
    """
    from scipy import stats

    ordered, weights = np.sort(rewards), np.ones(len(rewards))
    count = min((rewards > np.median(rewards)).sum() // 2, int(3 * np.sqrt(len(rewards))))
    is_capped = ordered[-1] == ordered[-2]
    if count < _LEAST_TAIL or is_capped:
        return ordered, weights
    excess = ordered[-count:] - ordered[-count - 1]
    shape, _, scale = stats.genpareto.fit(excess / excess.mean(), 0.1, floc=0)
    shape += (1 + shape) / np.sqrt(count)  # One standard error, to be on the safe side.
    if shape <= 0 or len(np.unique(excess)) < _LEAST_TAIL:
        return ordered, weights
    levels = (np.arange(_REACH * count) + 0.5) / (_REACH * count)
    fitted = stats.genpareto.ppf(levels, min(shape, _HEAVIEST_SHAPE), 0, scale * excess.mean())
    fitted[-_REACH:] = np.maximum(fitted[-_REACH:], excess[-1])
    weights = np.append(weights[count:], np.full(len(fitted), 1 / _REACH))
    return np.append(ordered[:-count], ordered[-count - 1] + fitted), weights


class PilotNoise(Noise):
    """One of a few ``values``, each with its share. They have mean 0 and variance 1."""

    values: ArrayLike = field(metadata=array())
    shares: ArrayLike = field(metadata=array(above=0))

    can_be_summed: ClassVar[bool] = True

    @classmethod
    def like(cls, rewards: np.ndarray) -> Self:
        """Neighbouring rewards are merged, but least so in the tails, and never a common one."""
        side = 1 if ((rewards - rewards.mean()) ** 3).sum() >= 0 else -1
        extended, weights = _with_longer_tail(side * rewards)
        values, place = np.unique(side * extended, return_inverse=True)
        shares = np.bincount(place, weights) / weights.sum()
        values = (values - shares @ values) / rewards.std()
        parts = np.minimum(shares, 0.002), shares * values**2, shares * values**4
        weight = sum(part / part.sum() for part in parts) / len(parts)
        places = np.cumsum(weight) - weight / 2
        is_common = shares > 1 / 4
        room = _VALUES - 2 * is_common.sum()
        starts = (np.diff(np.floor(places * room), prepend=0) > 0) | is_common
        starts[1:] |= is_common[:-1]
        group = np.unique(starts.cumsum(), return_inverse=True)[1]
        merged = np.bincount(group, shares)
        means = np.bincount(group, shares * values) / merged
        return cls(means / np.sqrt(merged @ means**2), merged)

    def validate(self) -> None:
        if is_traced(self):
            return
        values, shares = np.asarray(self.values), np.asarray(self.shares)
        if values.ndim != 1 or values.shape != shares.shape:
            raise InputError("the noise needs a list of values, and a share for each")
        if not np.allclose([shares @ values**power for power in range(3)], [1, 0, 1], atol=1e-4):
            raise InputError("the noise's shares must sum to 1, and give mean 0 and variance 1")

    @property
    def skewness(self) -> float:
        return float(np.asarray(self.shares) @ np.asarray(self.values) ** 3)

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        values, edges = jnp.asarray(self.values, float), jnp.cumsum(jnp.asarray(self.shares))[:-1]
        places = (draws.uniform(Stream.NOISE, len(means))[None] > edges[:, None]).sum(0)
        return sigma * values[places]

    def sample_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        shares = jnp.tile(jnp.asarray(self.shares, float)[:, None], (1, counts.size))
        drawn = multinomial(draws, Stream.NOISE, counts.ravel(), shares).reshape(-1, *counts.shape)
        noise = jnp.asarray(self.values, float)[:, None, None] * sigma[None, :, None]
        sums, rewards = (drawn * noise).sum(0), means[None] + noise
        lowest = jnp.where(drawn > 0, rewards, jnp.inf).min((0, 2))
        highest = jnp.where(drawn > 0, rewards, -jnp.inf).max((0, 2))
        scatter = (drawn * (noise - (sums / jnp.maximum(counts, 1))[None]) ** 2).sum(0)
        return Sums(sums, (drawn * noise**2).sum((0, 2)), lowest, highest, scatter)
