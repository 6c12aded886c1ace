"""Every batch's own sums, for the estimators that can weigh a batch only at the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.base.component import PyTree
from jaxstop.core.estimator import Observed


class BatchSums(NamedTuple):
    sums: PyTree  # with the batches first, padded to the horizon with empty ones
    origin: Float[Array, "K d"]
    batches: Array

    @classmethod
    def empty(cls, room: int, no_sums: PyTree, arms: int, terms: int) -> "BatchSums":
        sums = jax.vmap(lambda: no_sums, axis_size=room)()
        return cls(sums, jnp.zeros((arms, terms)), jnp.int32(0))

    def after(self, outcomes: Observed, its_sums: PyTree) -> "BatchSums":
        sums = jax.tree.map(lambda kept, new: kept.at[self.batches].set(new), self.sums, its_sums)
        has_units = outcomes.statistics.counts.sum() > 0
        return BatchSums(sums, outcomes.origin, self.batches + has_units)
