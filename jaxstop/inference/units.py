"""What estimators take from a batch: its rows, for sums of squares, or its own sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.component import PyTree
from jaxstop.core.estimator import Observed, Setup
from jaxstop.maths.linalg import einsum
from jaxstop.maths.namespace import namespace


class Units(NamedTuple):
    """A batch in which all the units of a row share an arm and a reward."""

    columns: Float[Any, "d n"]
    assigned: Float[Any, "K n"]  # the units that got each arm
    rewards: Float[Any, " n"]
    propensities: Float[Any, "K n"]

    @classmethod
    def of(cls, outcomes: Observed, setup: Setup) -> "Units":
        columns, counts, sums = outcomes.contexts.T, outcomes.assigned.T, outcomes.rewards.T
        if not setup.pooled_rows:
            rewards = sums.sum(0) / jnp.maximum(counts.sum(0), 1)
            return cls(columns, counts, rewards, outcomes.probabilities.T)
        # A cell of 0/1 rewards is its successes and its failures. Any other cell is three points
        # with its mean, its variance and a normal's kurtosis.
        means = sums / jnp.maximum(counts, 1)
        reach = jnp.sqrt(3 * outcomes.scatter.T / jnp.maximum(counts, 1))
        binary, nothing = is_binary(outcomes, setup), jnp.zeros_like(counts)
        outcomes_01 = jnp.stack([counts - sums, nothing, sums, nothing, nothing, nothing + 1])
        points = [counts / 6, counts * 2 / 3, counts / 6, means - reach, means, means + reach]
        weights, rewards = jnp.split(jnp.where(binary, outcomes_01, jnp.stack(points)), 2)
        arms = len(counts)
        assigned = jnp.eye(arms)[:, None, :, None] * weights[None]
        columns, chances = (jnp.tile(x, (1, 3 * arms)) for x in (columns, outcomes.probabilities.T))
        return cls(columns, assigned.reshape(arms, -1), rewards.ravel(), chances)


class BatchSums(NamedTuple):
    """Every batch's own sums, for the estimators that can weigh a batch only at the end."""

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


def is_binary(outcomes: Observed, setup: Setup) -> Any:
    """Whether all rewards of the batch are 0 or 1."""
    if setup.binary is not None:
        return setup.binary
    counts, sums = outcomes.assigned, outcomes.rewards
    spread = sums * (counts - sums) / jnp.maximum(counts, 1)
    whole = (sums == jnp.round(sums)) & (sums >= 0) & (sums <= counts)
    return (whole & (jnp.abs(outcomes.scatter - spread) <= 1e-3 * spread)).all()


def weighted_sums(weights: Any, values: Any) -> Any:
    """Each row of (p, n) summed under each row of ``weights`` (K, n), as (K, p)."""
    is_numpy = namespace(weights, values) is np
    return weights @ values.T if is_numpy else einsum("kn,pn->kp", weights, values)


def contracted(subscripts: str, *operands: Any) -> Any:
    """``einsum``, by JAX inside a run and by NumPy on a log."""
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    return einsum(subscripts, *operands)
