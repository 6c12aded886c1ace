"""What the step asks of an environment. The built-in ones answer with shortcuts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxstop.base.checks import InputError, is_traced, listed
from jaxstop.base.component import Numeric, derived, static
from jaxstop.core.problems.environment import METHODS, Environment, defines
from jaxstop.maths.linalg import einsum, linear_forms
from jaxstop.maths.random import Draws
from jaxstop.maths.regression import too_fine_for_single


class Units(NamedTuple):
    """One batch of units before assignment."""

    columns: Float[Array, "d n"]
    potential_rewards: Float[Any, "K n"] = None  # where the world fixes them in advance


Response = tuple[Array, Array]
"""Each unit's reward, and its residual from the origin."""


class World(Environment):
    """An environment as the engine sees it. Most methods are optional shortcuts."""

    arm_names: tuple[str, ...] = static(default=(), kw_only=True)
    term_names: tuple[str, ...] = static(default=(), kw_only=True)
    was_too_fine: bool = derived(static=True)

    large_batch = False

    def _survey(self) -> None:
        if ignored := [name for name in METHODS if defines(self, name)]:
            raise InputError(f"subclass Environment: a problem never calls {listed(ignored)}")
        for name, count in zip(("arm_names", "term_names"), self.shape, strict=True):
            names = tuple(str(label) for label in getattr(self, name))
            if names and not len(names) == len(set(names)) == count:
                raise InputError(f"{name} must be {count} different names, got {listed(names)}")
            object.__setattr__(self, name, names)
        # Kept for when the numbers are traced, and can no longer be looked at.
        object.__setattr__(self, "was_too_fine", self.too_fine())

    def too_fine(self) -> bool:
        """Whether single precision would lose digits on this world's scales."""
        try:
            contexts, sigma = self.scales()
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            return bool(self.was_too_fine)
        if is_traced(self.reference_beta):
            return bool(self.was_too_fine) or too_fine_for_single(contexts, 0 * contexts[:1], sigma)
        return too_fine_for_single(contexts, np.asarray(self.reference_beta), sigma)

    def validate_for(self, batches: int) -> None:
        """Check the settings that depend on the horizon."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of arms and of terms."""
        return np.shape(self.reference_beta)  # type: ignore[return-value]

    @property
    def reference_beta(self) -> Numeric:
        """The coefficients around which each run's own are drawn."""
        return self.beta  # type: ignore[attr-defined]

    @property
    def has_intercept(self) -> bool:
        raise NotImplementedError

    @property
    def is_continuous(self) -> bool:
        """Whether two rewards are never alike."""
        return False

    @property
    def has_state(self) -> bool:
        """Whether each run carries a state of the world."""
        return False

    @property
    def gaps_move(self) -> bool:
        """Whether the differences between arms may change from batch to batch."""
        return False

    def scales(self) -> tuple[np.ndarray, float]:
        """Example contexts and the smallest σ, from which the precision is chosen."""
        return np.asarray(self.typical_contexts()), float(self.spreads().min())

    def spreads(self) -> np.ndarray:
        """About how far each arm's rewards scatter."""
        raise NotImplementedError

    def largest_mean(self, batches: int) -> float:
        """The size of the means that the world adds to its linear ones, or puts in their place."""
        return 0.0

    def typical_contexts(self) -> Numeric:
        """Fixed rows that stand for all contexts."""
        raise NotImplementedError

    def average_context(self) -> Numeric:
        return self.typical_contexts().mean(0)

    def draw_beta(self, draws: Draws) -> Array:
        return jnp.asarray(self.reference_beta, float)

    def origin(self, beta: Array) -> Array:
        """The coefficients from which a run with this β takes its residuals."""
        return beta

    def level(self, batch: Array) -> Array | None:
        """What is added to every arm's mean in ``batch``."""
        return None

    def gains(self, beta: Array, columns: Array, batch: Array) -> Array:
        """Each arm's true mean less the first arm's, as (K, n)."""
        # Differences first, so that a large common mean does not cost precision.
        return linear_forms(beta - beta[:1], columns)

    def average_means(self, beta: ArrayLike, batch: ArrayLike) -> Array:
        """Each arm's true mean reward over all contexts, as (K,)."""
        return einsum("kd,d->k", beta, jnp.asarray(self.average_context(), float))

    def mean_errors(self, beta: Array, batch: Array, arm: Array) -> Array:
        """The standard error of each of :meth:`average_means` less that of ``arm``."""
        return jnp.zeros(len(beta))

    def projection(self, beta: ArrayLike, batch: ArrayLike) -> Array:
        """The linear means that are closest to the true ones, as (K, d)."""
        return jnp.asarray(beta)

    def draw_units(self, draws: Draws, count: int) -> Units:
        raise NotImplementedError

    def steered(self, draws: Draws, probabilities: Array) -> Array:
        """The chances (K, n) by which arms are drawn: the policy's, unless runs are reweighted."""
        return jax.lax.stop_gradient(probabilities)

    def respond(self, draws: Draws, units: Units, assigned: Array, beta: Array) -> Response:
        """What ``units`` earn under the arms that they were ``assigned`` (K, n)."""
        raise NotImplementedError

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        """Future contexts (d, count) on which a learned policy is judged."""
        raise NotImplementedError

    def regret_weights(self) -> Array | None:
        """The shares of :meth:`regret_contexts`, if they are not alike."""
        return None
