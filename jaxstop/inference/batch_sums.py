"""Every batch's own sums, for the estimators that can weigh a batch only at the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.data.statistics import Statistics
from jaxstop.parts.estimator import Observed


class BatchSums(NamedTuple):
    sums: Statistics  # with the batches first, padded to the horizon with empty ones
    origin: Array  # (K, d)
    batches: Array

    @classmethod
    def empty(cls, room: int, arms: int, terms: int) -> "BatchSums":
        sums = jax.vmap(lambda: Statistics.empty(arms, terms), axis_size=room)()
        return cls(sums, jnp.zeros((arms, terms)), jnp.int32(0))

    @property
    def overflowed(self) -> Array:
        return self.batches > len(self.sums.counts)

    def after(self, outcomes: Observed) -> "BatchSums":
        batch = outcomes.statistics
        sums = jax.tree.map(lambda kept, new: kept.at[self.batches].set(new), self.sums, batch)
        return BatchSums(sums, outcomes.origin, self.batches + (batch.counts.sum() > 0))
