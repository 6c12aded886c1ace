"""The world that an experiment runs in, as a few pure functions of a key and a state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.checks import InputError, is_traced
from jaxstop.base.component import PyTree, derived, method_of
from jaxstop.core.policies import Outcomes
from jaxstop.core.problems.contexts import starts_with_ones
from jaxstop.core.settings import Part
from jaxstop.logs.log import MAX_ARMS, MAX_TERMS
from jaxstop.maths.regression import shortest_fit, too_fine_for_single

METHODS = ("initial_state", "contexts", "means", "rewards", "next_state")
_EXAMPLES = 256


class Form(NamedTuple):
    """What is known of an environment even while its numbers are traced."""

    shape: tuple[int, int]
    has_intercept: bool
    has_state: bool
    too_fine: bool


class Examples(NamedTuple):
    """A first batch, from which the precision is chosen."""

    contexts: Float[np.ndarray, "n d"]
    means: Float[np.ndarray, "n K"]
    spreads: Float[np.ndarray, " K"]
    has_state: bool


class Environment(Part):
    """A world of your own, which may have a memory. Write :meth:`contexts` and :meth:`means`.

    It goes wherever a :class:`Problem` does, and its fields are leaves, so they can be swept. The
    numbers of arms K and of terms d follow from the shapes that it returns. Regret is measured in
    the state in which a run ends, and experiment regret in each batch's own.

    >>> import jax.numpy as jnp, jaxstop as js
    >>> class Fatigue(js.Environment):
    ...     wear: float = 0.01
    ...     def initial_state(self, key):
    ...         return jnp.zeros(2)
    ...     def contexts(self, key, n, state):
    ...         return jnp.ones((n, 1))
    ...     def means(self, contexts, state):
    ...         return contexts * (jnp.array([0.0, 1.0]) - self.wear * state)[None]
    ...     def next_state(self, key, state, outcomes):
    ...         return state + outcomes.assigned.sum(0)
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, Fatigue())
    >>> js.simulate(design, 2).beta.sum((1, 2)).round(3).tolist()  # 100 units have worn off 1.
    [0.0, 0.0]
    """

    _form: Form = derived(static=True)

    def initial_state(self, key: Array) -> PyTree:
        """Any pytree of arrays, drawn once a run, or None."""
        return None

    def contexts(self, key: Array, n: int, state: PyTree) -> Float[Array, "n d"]:
        """The contexts of ``n`` units, with a first column of ones if you want an intercept."""
        raise InputError(f"{type(self).__name__} must define contexts(key, n, state)")

    def means(self, contexts: Float[Array, "n d"], state: PyTree) -> Float[Array, "n K"]:
        """Every arm's true mean reward at each context."""
        raise InputError(f"{type(self).__name__} must define means(contexts, state)")

    def rewards(
        self, key: Array, contexts: Float[Array, "n d"], state: PyTree
    ) -> Float[Array, "n K"]:
        """Every arm's reward, of which a unit gets one. By default, the mean plus N(0, 1)."""
        return self.means(contexts, state) + jax.random.normal(key, (len(contexts), 1))

    def next_state(self, key: Array, state: PyTree, outcomes: Outcomes) -> PyTree:
        """The state after a batch. ``outcomes`` are as for a policy, with their own sign."""
        return state

    def __post_init__(self) -> None:
        super().__post_init__()
        self._survey()

    def _survey(self) -> None:
        contexts, means, spreads, has_state = self._examples
        beta = shortest_fit(contexts, means).T
        too_fine = too_fine_for_single(contexts, beta, spreads.min() or 1.0)
        has_intercept = starts_with_ones(contexts)
        vars(self).update(_form=Form(beta.shape, has_intercept, has_state, too_fine))

    @functools.cached_property
    def _examples(self) -> Examples:
        with jax.ensure_compile_time_eval():
            return _first_batch(self)


def defines(environment: Environment, name: str) -> bool:
    """Whether it has a method of its own in place of the default one."""
    is_default = getattr(type(environment), name, None) is getattr(Environment, name)
    return method_of(environment, name) is not None and not is_default


def table(environment: Environment, name: str, shape: tuple[int, ...], *arguments: Any) -> Array:
    """What the method ``name`` returns, which must have the ``shape``. A width of 0 is any."""
    label, (rows, width) = f"{type(environment).__name__}.{name}", shape
    if (method := method_of(environment, name)) is None:
        raise InputError(f"{label} must be a method, so a field cannot have that name")
    try:
        values = jnp.asarray(method(*arguments), float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} fails in JAX: {error}") from error
    if values.ndim != 2 or values.shape != (rows, width or values.shape[1]):
        wanted = f"({rows}, {width or ('d' if name == 'contexts' else 'K')})"
        raise InputError(f"{label} must return shape {wanted} for {rows} units, got {values.shape}")
    return values


def check_arms_and_terms(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not (2 <= shape[0] <= MAX_ARMS and 1 <= shape[1] <= MAX_TERMS):
        limits = f"2 to {MAX_ARMS} arms and 1 to {MAX_TERMS} terms"
        raise InputError(f"{name} must give {limits}, got shape {shape}")


def has_nan(state: PyTree) -> Array:
    found = (jnp.isnan(leaf).any() for leaf in jax.tree.leaves(state))
    return functools.reduce(jnp.logical_or, found, jnp.array(False))


def non_finite(environment: Environment, name: str) -> InputError:
    return InputError(f"{type(environment).__name__}.{name} returned NaN or infinity")


def _first_batch(environment: Environment) -> Examples:
    """Call every method once, so that a fault is named before anything compiles."""
    keys, rows = jax.random.split(jax.random.key(0), 4), _EXAMPLES
    start = first_state(environment, keys[0])
    state = unpacked(start)
    contexts = table(environment, "contexts", (rows, 0), keys[1], rows, state)
    means = rewards = table(environment, "means", (rows, 0), contexts, state)
    arms, terms = means.shape[1], contexts.shape[1]
    check_arms_and_terms(f"{type(environment).__name__}.means", (arms, terms))
    if is_noisy := defines(environment, "rewards"):
        rewards = table(environment, "rewards", (rows, arms), keys[2], contexts, state)
    assigned = jnp.eye(arms)[np.arange(rows) % arms]
    batch = Outcomes(contexts, assigned, assigned * rewards, 0 * assigned + 1 / arms, jnp.int32(1))
    later = next_state(environment, start, batch, key=keys[3])
    if is_traced((start, contexts, means, rewards, later)):
        plain = np.eye(terms)
        plain[:, 0] = 1 if is_traced(contexts) else contexts[:, 0].min()
        return Examples(plain, np.zeros((terms, arms)), np.ones(arms), start is not None)
    tables = [np.asarray(values, float) for values in (contexts, means, rewards)]
    faults = [has_nan(start), *(not np.isfinite(values).all() for values in tables), has_nan(later)]
    if any(faults):
        raise non_finite(environment, METHODS[list(map(bool, faults)).index(True)])
    spreads = (tables[2] - tables[1]).std(0) if is_noisy else np.ones(arms)
    return Examples(tables[0], tables[1], spreads, start is not None)
