"""A user's environment, with the answers that the step asks of any world."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.component import Numeric, PyTree, refuse_gradient
from jaxstop.core.policies import Outcomes
from jaxstop.core.problems import environment as own
from jaxstop.core.problems.contexts import SAMPLED_ROWS
from jaxstop.core.problems.environment import Environment
from jaxstop.core.problems.world import Response, Units, World
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import einsum
from jaxstop.maths.random import Draws, Stream
from jaxstop.maths.singular import invert_grams, times

_ROWS_IN_A_STATE = 1024
"""The contexts that stand for all where each run needs its own. Otherwise all share far more."""
_NO_GRADIENT = (
    "the environment's state moves with a number that then has no gradient: sweep over it"
)


class Situation(NamedTuple):
    """What a run carries of its environment."""

    state: PyTree
    culprit: Array  # 0, or the place from 1 of the first method that gave NaN or infinity


class OwnWorld(World):
    """An ``environment`` in one ``state``; without one, in a typical first state.

    It has no coefficients, so its β is 0 and residuals are the rewards themselves.
    """

    environment: Environment
    state: PyTree = None

    def __post_init__(self) -> None:
        """The environment has checked itself, and a state is no setting."""

    @property
    def has_intercept(self) -> bool:
        return self.environment._form.has_intercept

    @property
    def has_state(self) -> bool:
        return self.environment._form.has_state

    gaps_move = has_state

    @property
    def is_continuous(self) -> bool:
        return not own.defines(self.environment, "rewards")

    @property
    def reference_beta(self) -> Numeric:
        return np.zeros(self.environment._form.shape)

    def too_fine(self) -> bool:
        return self.environment._form.too_fine

    def scales(self) -> tuple[np.ndarray, float]:
        return self.environment._examples.contexts, float(self.spreads().min()) or 1.0

    def spreads(self) -> np.ndarray:
        return self.environment._examples.spreads

    def largest_mean(self, batches: int) -> float:
        return float(np.abs(self.environment._examples.means).max())

    @property
    def _state(self) -> PyTree:
        if self.state is None:
            return unpacked(first_state(self.environment, jax.random.key(0)))
        return unpacked(self.state)

    def _contexts(self, key: Array, count: int) -> Array:
        shape = count, self.shape[1]
        return own.table(self.environment, "contexts", shape, key, count, self._state)

    def _means(self, columns: Array) -> Array:
        shape = columns.shape[1], self.shape[0]
        return own.table(self.environment, "means", shape, columns.T, self._state).T

    def typical_contexts(self) -> Array:
        rows = _ROWS_IN_A_STATE if self.has_state else SAMPLED_ROWS
        return self._contexts(jax.random.key(0), rows)

    def gains(self, beta: Array, columns: Array, batch: Array) -> Array:
        means = self._means(columns)
        return means - means[:1]

    def average_means(self, beta: ArrayLike, batch: ArrayLike) -> Array:
        return self._means(self.typical_contexts().T).mean(1)

    def mean_errors(self, beta: Array, batch: Array, arm: Array) -> Array:
        means = self._means(self.typical_contexts().T)
        return (means - means[arm][None]).std(1) / means.shape[1] ** 0.5

    def moments(self, rows: Array) -> tuple[Array, Array]:
        """The means of x·xᵀ, and of x times each arm's mean, over contexts (n, d)."""
        sums = einsum("ni,nj->ij", rows, rows), einsum("kn,nd->kd", self._means(rows.T), rows)
        return sums[0] / len(rows), sums[1] / len(rows)

    def projection(self, beta: ArrayLike, batch: ArrayLike) -> Array:
        return linear_summary(*self.moments(self.typical_contexts()))

    def draw_units(self, draws: Draws, count: int) -> Units:
        return Units(self._contexts(draws.jax_key(Stream.CONTEXTS), count).T)

    def respond(self, draws: Draws, units: Units, assigned: Array, beta: Array) -> Response:
        if self.is_continuous:
            noise = draws.normal(Stream.NOISE, assigned.shape[1])
            rewards = at_assigned(self._means(units.columns), assigned) + noise
        else:
            arguments = draws.jax_key(Stream.NOISE), units.columns.T, self._state
            every = own.table(self.environment, "rewards", assigned.T.shape, *arguments)
            rewards = at_assigned(every.T, assigned)
        return rewards, rewards

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        return self._contexts(draws.jax_key(Stream.REGRET), count).T

    def first_situation(self, draws: Draws) -> Situation:
        state = first_state(self.environment, draws.jax_key(Stream.BETA))
        return Situation(state, own.has_nan(state).astype(jnp.int8))

    def situation_after(self, draws: Draws, before: Situation, batch: Outcomes) -> Situation:
        later = next_state(self.environment, before.state, batch, key=draws.jax_key(Stream.BETA))
        later = refuse_gradient(later, _NO_GRADIENT)
        tables = batch.contexts, self._means(batch.contexts.T), batch.rewards
        faults = [*(~jnp.isfinite(values.sum()) for values in tables), own.has_nan(later)]
        culprit = jnp.select(faults, [2, 3, 4, 5], 0).astype(jnp.int8)
        return Situation(later, jnp.where(before.culprit > 0, before.culprit, culprit))


def world_of(environment: Environment, state: PyTree = None) -> World:
    return environment if isinstance(environment, World) else OwnWorld(environment, state)


def linear_summary(gram: Array, cross: Array) -> Array:
    """The coefficients (K, d) that are closest to the means, from :meth:`OwnWorld.moments`."""
    return times(invert_grams(gram).inverse[None], cross)
