"""Policies: each gives every arm's probability for a batch of contexts."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxstop.base.checks import (
    InputError,
    check_number,
    check_numbers,
    check_per_arm,
    check_whole,
    is_traced,
    listed,
)
from jaxstop.base.component import Component, PyTree, fields_hidden, static
from jaxstop.core.schedules import Schedule, check_schedule, value_at
from jaxstop.maths import correlated, gaussian, tails
from jaxstop.maths.assignment import share_among_best
from jaxstop.maths.statistics import Fit, Sigma, given
from jaxstop.maths.structured import SharedFit


class Outcomes(NamedTuple):
    """One batch, as a policy with state learns from it. More reward is always better."""

    contexts: Float[Array, "n d"]
    assigned: Float[Array, "n K"]  # the units that got each arm; a row of zeros is padding
    rewards: Float[Array, "n K"]  # their summed rewards
    probabilities: Float[Array, "n K"]  # the propensities that they were assigned with
    batch: Array


class Options(NamedTuple):
    """What jaxstop adds to any policy. None where it is not used."""

    warm_up: int | None
    control_share: Any
    drop_below: Any


def options_of(policy: "Policy") -> Options:
    """A subclass that has a name of its own among these keeps it, and goes without the option."""
    options = Options(policy.warm_up, policy.control_share, policy.drop_below)
    return options._replace(**dict.fromkeys(policy._own_names)) if policy._own_names else options


class Policy(Component):
    """Subclass this and write :meth:`probabilities`. The options below are added for you.

    Args:
        clip: the least probability of any open arm.
        warm_up: this many first batches are split evenly.
        control_share: the first arm always gets this share, and is never dropped.
        drop_below: an arm is dropped for good once its chance of being best is below this at
            every context.

    >>> import jax, jaxstop as js
    >>> class Softmax(js.Policy):
    ...     temperature: float = 0.2
    ...     def probabilities(self, contexts, fit, batch):
    ...         return jax.nn.softmax(fit.predict(contexts) / self.temperature, axis=1)
    >>> Softmax(clip=0.1).temperature
    0.2
    """

    clip: Schedule = field(default=0.0, kw_only=True)
    warm_up: int | None = field(default=None, kw_only=True)
    control_share: float | None = field(default=None, kw_only=True)
    drop_below: float | None = field(default=None, kw_only=True)

    by_context: ClassVar[bool] = False
    """Whether a row's probabilities depend on its context alone, so that units can be counted."""
    _own_names: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        if "probabilities" in vars(cls) and "by_context" not in vars(cls):
            cls.by_context = False  # A parent's promise does not cover new code.
        declared = {*vars(cls), *inspect.get_annotations(cls)} & set(Options._fields)
        cls._own_names = cls._own_names | declared
        with fields_hidden(cls, cls._own_names, first_in=Policy):
            super().__init_subclass__()

    def probabilities(
        self, contexts: Float[Array, "n d"], fit: Fit, batch: Array
    ) -> Float[Array, "n K"]:
        """Every arm's probability, as (n, K), for contexts (n, d) in batch number ``batch``.

        A policy with state takes it as a further argument. One with a keyword-only argument
        ``key`` gets a fresh random key in each batch.
        """
        raise NotImplementedError(f"{type(self).__name__} must define probabilities()")

    def initial_state(self, arms: int, terms: int) -> PyTree:
        """Any pytree of arrays to carry from batch to batch, or None."""
        return None

    def next_state(self, state: PyTree, outcomes: Outcomes) -> PyTree:
        """The state once a batch's outcomes have arrived."""
        raise NotImplementedError(
            f"{type(self).__name__} has state, so it must define next_state()"
        )

    def limits(self) -> dict[str, tuple[float, float]]:
        """The least and the largest value that tuning may give each setting that is named."""
        return {}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_schedule("clip", self.clip, at_least=0, at_most=0.5)
        warm_up, control_share, drop_below = options_of(self)
        if warm_up is not None:
            check_whole("warm_up", warm_up, at_least=0)
        if control_share is not None:
            check_number("control_share", control_share, above=0, below=1)
        if drop_below is not None:
            check_number("drop_below", drop_below, at_least=0, below=0.5)

    def _check_for(self, arms: int | None, batches: int) -> None:
        """Check the settings that depend on the number of arms or the horizon."""
        count, (warm_up, control_share, drop_below) = arms or 2, options_of(self)
        most, why = 1 / count, f"the limit is 1/K, with K = {count} arms"
        if control_share is not None and not is_traced(control_share):
            most = min(control_share, (1 - control_share) / (count - 1))
            why = f"control_share leaves no more than that for one of the {count} arms"
        try:
            check_schedule("clip", self.clip, batches, at_least=0, at_most=most + 1e-12)
        except InputError as error:
            raise InputError(f"{error} ({why})") from None
        if warm_up is not None:
            check_whole("warm_up", warm_up, at_least=0, at_most=batches)
        if drop_below is not None:
            check_number(f"with {count} arms, drop_below", drop_below, below=1 / count)


class UniformPolicy(Policy):
    """An ordinary randomised trial: even shares, or shares in proportion to ``shares``.

    Give them by the arms' names. A problem's arms, which have none, take them in that order.

    >>> import jaxstop as js
    >>> policy = js.UniformPolicy(shares={"old": 9, "new": 1})
    >>> policy.arms, policy.shares.tolist()
    (('old', 'new'), [9.0, 1.0])
    """

    shares: Any = field(default=None, kw_only=True)
    arms: tuple[str, ...] | None = static(default=None, kw_only=True)

    by_context: ClassVar[bool] = True

    def validate(self) -> None:
        if isinstance(self.shares, Mapping):
            check_numbers("shares", shares := list(self.shares.values()))
            vars(self).update(arms=tuple(map(str, self.shares)), shares=np.array(shares, float))
        if self.shares is not None:
            check_numbers("shares", self.shares, above=0)

    def for_arms(self, names: Sequence[str]) -> "UniformPolicy":
        """The policy with its shares in the order of these arms."""
        if self.arms is None or self.shares is None or is_traced(self.shares):
            return self
        if sorted(self.arms) == sorted(names):
            by_name = dict(zip(self.arms, self.shares.tolist(), strict=True))
            return self.replace(shares={name: by_name[name] for name in names})
        if list(names) == list(map(str, range(len(self.arms)))):  # A simulated log's.
            return self
        raise InputError(
            f"the design gives shares to {listed(self.arms, 20)}, but the arms are "
            f"{listed(names, 20)}"
        )

    def _check_for(self, arms: int | None, batches: int) -> None:
        super()._check_for(arms, batches)
        shape = np.shape(self.shares)
        if self.shares is not None and (len(shape) != 1 or shape[0] != (arms or max(shape[0], 2))):
            raise InputError(
                f"shares must list one number for each of {arms or 'the'} arms, got shape {shape}"
            )

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        shares = jnp.ones(len(fit.counts)) if self.shares is None else jnp.asarray(self.shares)
        return jnp.tile(shares / shares.sum(), (len(contexts), 1))


class EpsilonGreedy(Policy):
    """The best-looking arm, except for a share ``epsilon`` spread evenly over all arms.

    >>> import jaxstop as js
    >>> js.EpsilonGreedy(js.Decay(start=0.5, power=0.3, floor=0.05)).get("epsilon.floor")
    0.05
    """

    epsilon: Schedule = 0.1

    by_context: ClassVar[bool] = True

    def validate(self) -> None:
        check_schedule("epsilon", self.epsilon, at_least=0, at_most=1)

    def limits(self) -> dict[str, tuple[float, float]]:
        return {"epsilon": (0, 1)}

    def _check_for(self, arms: int | None, batches: int) -> None:
        super()._check_for(arms, batches)
        check_schedule("epsilon", self.epsilon, batches, at_least=0, at_most=1)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        epsilon = value_at(self.epsilon, batch)
        best = share_among_best(fit.predict(contexts).T)
        return ((1 - epsilon) * best + epsilon / len(best)).T


class UCB(Policy):
    """The arm with the largest xᵀβ̂ + c·√(xᵀG⁻¹x).

    Under ``Model(ridge=1)`` it is LinUCB (Li, Chu, Langford and Schapire 2010).

    >>> import jaxstop as js
    >>> js.UCB(c=2, clip=0.05).c
    2.0
    """

    c: Schedule = 1.0

    by_context: ClassVar[bool] = True

    def validate(self) -> None:
        check_schedule("c", self.c, at_least=0)

    def _check_for(self, arms: int | None, batches: int) -> None:
        super()._check_for(arms, batches)
        check_schedule("c", self.c, batches, at_least=0)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        bonus = value_at(self.c, batch) * jnp.sqrt(fit.leverage(contexts).T)
        return share_among_best(fit.predict(contexts).T + bonus).T


class PosteriorPolicy(Policy):
    """A policy that goes by :func:`chance_of_best`, with a known ``sigma`` or an estimated one."""

    sigma: ArrayLike | list[float] | None = field(default=None, kw_only=True)

    def validate(self) -> None:
        if self.sigma is not None:
            check_numbers("sigma", self.sigma, above=0)

    def _check_for(self, arms: int | None, batches: int) -> None:
        super()._check_for(arms, batches)
        check_per_arm("the policy's sigma", self.sigma, arms)


class Thompson(PosteriorPolicy):
    """Each arm's probability of being the best under N(β̂, σ²G⁻¹), after Thompson (1933).

    Without ``sigma``, σ is estimated.

    >>> import jaxstop as js
    >>> js.Thompson(sigma=1, clip=0.1).clip
    0.1
    """

    sigma: ArrayLike | list[float] | None = None

    by_context: ClassVar[bool] = True

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        return chance_of_best(fit, contexts, self.sigma)


class EXP3(Policy):
    """Exponential weights (Auer and others 2002). It uses neither the contexts nor the fit.

    Its state is each arm's summed reward over the chance of having been chosen. An arm's
    probability goes with exp(``rate`` × that), apart from a share ``gamma`` that is spread evenly.

    >>> import jaxstop as js
    >>> js.EXP3(rate=0.02).gamma
    0.1
    """

    rate: float = 0.01
    gamma: float = 0.1

    by_context: ClassVar[bool] = True

    def validate(self) -> None:
        check_number("rate", self.rate, at_least=0)
        check_number("gamma", self.gamma, at_least=0, at_most=1)

    def limits(self) -> dict[str, tuple[float, float]]:
        return {"gamma": (0, 1)}

    def initial_state(self, arms: int, terms: int) -> Array:
        return jnp.zeros(arms)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array, state: PyTree = None) -> Array:
        probabilities = (1 - self.gamma) * jax.nn.softmax(self.rate * state) + self.gamma / len(
            state
        )
        return jnp.broadcast_to(probabilities, (len(contexts), len(state)))

    def next_state(self, state: Array, outcomes: Outcomes) -> Array:
        probabilities = jnp.where(outcomes.assigned > 0, outcomes.probabilities, 1)
        return state + (outcomes.rewards / probabilities).sum(0)


@jax.named_scope("continuous")  # Tuning may trust its gradient, whatever it compares inside.
def chance_of_best(
    fit: Fit, contexts: Float[Array, "n d"], sigma: Sigma = None, *, log: bool = False
) -> Float[Array, "n K"]:
    """Each arm's chance of being the best at contexts (n, d), as (n, K), under N(β̂, σ²G⁻¹).

    The absolute error is about 2e-5. It is a few in a thousand if the arms share parameters, and
    up to 0.02 among four or more arms whose standard errors differ by hundreds of times.

    Args:
        sigma: the noise's standard deviation. Without it, σ is estimated.
        log: give logarithms, which also tell tiny chances apart, at several times the cost.

    >>> import jax, jax.numpy as jnp, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> state, _ = js.step(design, js.init(design, jax.random.key(0)))
    >>> js.chance_of_best(state.fit, jnp.ones((1, 1))).round(2).tolist()
    [[0.0, 1.0]]
    """
    contexts = jnp.asarray(given(contexts), fit.coefficients.dtype)
    if contexts.shape[1:] != fit.coefficients.shape[1:]:
        raise InputError(
            f"contexts must have shape (n, {fit.coefficients.shape[1]}), got {contexts.shape}"
        )
    if (log or isinstance(fit, SharedFit)) and contexts.shape[1] == 1 and len(contexts) > 2:
        # With one term only the context's sign matters, so this dear work is done just twice.
        up, down = chance_of_best(fit, jnp.array([[1], [-1]]), sigma, log=log)[:, None]
        tie = -math.log(len(fit.counts)) if log else 1 / len(fit.counts)
        return jnp.where(contexts > 0, up, jnp.where(contexts < 0, down, tie + 0 * contexts))
    if isinstance(fit, SharedFit):
        values = fit.predict(contexts), fit.loadings(contexts, sigma)
        logs = jax.vmap(correlated.log_best_probabilities)(*values)
        return logs if log else jnp.exp(logs)
    means, variances = gaussian.predictions(fit.coefficients, fit.covariance(sigma), contexts.T)
    if log:
        return tails.log_best_probabilities(means, variances).T
    if len(fit.counts) == 2:
        return gaussian.both_sides(means[0], variances[0]).T
    return gaussian.best_probabilities(means, variances).T
