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
from jaxstop.core.problems.environment import Environment, defines
from jaxstop.logs.log import MAX_ARMS, MAX_TERMS
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import einsum, linear_forms
from jaxstop.maths.random import Draws
from jaxstop.maths.regression import too_fine_for_single
from jaxstop.maths.statistics import Statistics


class Units(NamedTuple):
    """One batch of units before assignment."""

    columns: Float[Array, "d n"]
    potential_rewards: Float[Any, "K n"] = None  # where the world fixes them in advance


class World(Environment):
    """An environment as the engine sees it. Most methods are optional shortcuts."""

    arm_names: tuple[str, ...] = static(default=(), kw_only=True)
    term_names: tuple[str, ...] = static(default=(), kw_only=True)
    was_too_fine: bool = derived(static=True)

    large_batch = False

    def _survey(self) -> None:
        if defines(self, "initial_state") or defines(self, "next_state"):
            raise InputError(
                f"{type(self).__name__} has state, which a problem cannot carry: subclass "
                "Environment instead"
            )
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
        arms, terms = np.shape(self.reference_beta)
        return arms, terms

    @property
    def reference_beta(self) -> Numeric:
        raise NotImplementedError

    @property
    def has_intercept(self) -> bool:
        raise NotImplementedError

    @property
    def gaussian_sigma(self) -> Array | None:
        """Each arm's σ if a batch's noise can be drawn at once, given its Gram matrices."""
        return None

    @property
    def segments(self) -> int | None:
        """The number of distinct contexts, if units can be simulated as counts of them."""
        return None

    @property
    def is_continuous(self) -> bool:
        """Whether two rewards are never alike."""
        return False

    @property
    def is_counted(self) -> bool:
        """Whether the contexts come as counts already, so that there are no single units."""
        return False

    @property
    def has_state(self) -> bool:
        """Whether each run carries a state of the world."""
        return False

    @property
    def gaps_move(self) -> bool:
        """Whether the differences between arms may change from batch to batch."""
        return False

    @property
    def best_is_linear(self) -> bool:
        """Whether some linear policy has no regret."""
        return True

    def scales(self) -> tuple[np.ndarray, float]:
        """Example contexts and the smallest σ, from which the precision is chosen."""
        raise NotImplementedError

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

    def logged_units(self, batch: Array) -> Array | None:
        """The units at each place of ``batch``, if the world repeats a log's."""
        return None

    def draw_units(self, draws: Draws, count: int) -> Units:
        raise NotImplementedError

    def respond(
        self, draws: Draws, units: Units, assigned: Array, beta: Array
    ) -> tuple[Array, Array]:
        """Each unit's reward, and its residual from the origin."""
        raise NotImplementedError

    def draw_segments(self, draws: Draws, present: Array) -> tuple[Array, Array]:
        """The distinct contexts (d, m), and how many units have each."""
        raise NotImplementedError

    def nodes(self) -> tuple[Numeric, Numeric]:
        """The contexts (d, m) that stand for all in the large-batch limit, and their shares."""
        raise NotImplementedError

    def respond_in_sums(
        self, draws: Draws, columns: Array, assigned: Array, beta: Array
    ) -> tuple[Array, Array, Statistics]:
        """For the units counted in ``assigned``: summed rewards and scatter (K, m), and sums."""
        raise NotImplementedError

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        """Future contexts (d, count) on which a learned policy is judged."""
        raise NotImplementedError

    def regret_weights(self) -> Array | None:
        """The shares of :meth:`regret_contexts`, if they are not alike."""
        return None


def assigned_means(beta: Array, columns: Array, assigned: Array) -> Array:
    return at_assigned(linear_forms(beta, columns), assigned)


def check_arms_and_terms(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] < 2 or shape[1] < 1:
        raise InputError(f"{name} needs a row for each of at least 2 arms, got shape {shape}")
    if shape[0] > MAX_ARMS or shape[1] > MAX_TERMS:
        raise InputError(
            f"{name} has {shape[0]} arms and {shape[1]} terms; the limits are {MAX_ARMS} and "
            f"{MAX_TERMS}"
        )
