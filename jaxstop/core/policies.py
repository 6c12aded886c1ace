"""Policies: each gives every arm's probability for a batch of contexts."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxstop.base.checks import InputError, check_number, check_whole, is_traced, listed
from jaxstop.base.component import PyTree, fields_hidden, static
from jaxstop.core.schedules import Schedule, by_batch, value_at
from jaxstop.core.settings import Part, number, whole
from jaxstop.maths import comparisons, correlated, gaussian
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
    return options._replace(**dict.fromkeys(policy._own_names))


class Policy(Part):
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

    clip: Schedule = field(default=0.0, kw_only=True, metadata=by_batch(at_least=0, at_most=0.5))
    warm_up: int | None = field(default=None, kw_only=True, metadata=whole(at_least=0))
    control_share: Any = field(default=None, kw_only=True, metadata=number(above=0, below=1))
    drop_below: Any = field(default=None, kw_only=True, metadata=number(at_least=0, below=0.5))

    by_context: ClassVar[bool] = False
    """Whether a row's probabilities depend on its context alone, so that units can be counted."""
    _adapts: ClassVar[bool] = True
    """Whether it reads the data, and so waits until every arm has a fit."""

    def __init_subclass__(cls) -> None:
        if "probabilities" in vars(cls):  # A parent's promises do not cover new code.
            cls.by_context = vars(cls).get("by_context", False)
            cls._adapts = vars(cls).get("_adapts", True)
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
        raise NotImplementedError(f"{type(self).__name__} has state, so it needs next_state()")

    def limits(self) -> dict[str, tuple[float, float]]:
        """The least and the largest value that tuning may give each setting that is named."""
        # The options' limits depend on each other and on the number of arms.
        return {name: ends for name, ends in self._ranges().items() if not hasattr(Policy, name)}

    def _for_arms(self, names: Sequence[str]) -> Self:
        """The policy with the settings that were given by name in the order of these arms."""
        return self

    def _check_for(self, arms: int | None, batches: int) -> None:
        """Check the settings that depend on the number of arms or the horizon."""
        self._check_settings(arms=arms, batches=batches)
        count, (warm_up, control_share, drop_below) = arms or 2, options_of(self)
        most, why = 1 / count, f"with {count} arms"
        if control_share is not None and not is_traced(control_share):
            most = min(control_share, (1 - control_share) / (count - 1))
            why += " and this control_share"
        by_batch(at_most=most + 1e-12)["check"](f"{why}, clip", self.clip, {"batches": batches})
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

    shares: Any = field(default=None, kw_only=True, metadata=number("arms", above=0))
    arms: tuple[str, ...] | None = static(default=None, kw_only=True)

    by_context: ClassVar[bool] = True
    _adapts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.shares, Mapping):
            vars(self).update(arms=tuple(map(str, self.shares)), shares=list(self.shares.values()))
        super().__post_init__()

    def validate(self) -> None:
        if self.shares is not None and np.size(self.shares) < 2:
            raise InputError(f"shares must list one number for each arm, got {self.shares}")

    def _for_arms(self, names: Sequence[str]) -> Self:
        if self.arms is None or self.shares is None or is_traced(self.shares):
            return self
        if sorted(self.arms) == sorted(names):
            by_name = dict(zip(self.arms, self.shares.tolist(), strict=True))
            return self.replace(shares={name: by_name[name] for name in names})
        if list(names) == list(map(str, range(len(self.arms)))):  # A simulated log's.
            return self
        given_to, arms = listed(self.arms, 20), listed(names, 20)
        raise InputError(f"the design gives shares to {given_to}, but the arms are {arms}")

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        shares = jnp.ones(len(fit.counts)) if self.shares is None else jnp.asarray(self.shares)
        return jnp.tile(shares / shares.sum(), (len(contexts), 1))


class EpsilonGreedy(Policy):
    """The best-looking arm, except for a share ``epsilon`` spread evenly over all arms.

    The arm with the largest xᵀβ̂ has the probability 1 − ε + ε/K, and each other one ε/K.

    >>> import jaxstop as js
    >>> js.EpsilonGreedy(js.Decay(start=0.5, power=0.3, floor=0.05)).get("epsilon.floor")
    0.05
    """

    epsilon: Schedule = field(default=0.1, metadata=by_batch(at_least=0, at_most=1))

    by_context: ClassVar[bool] = True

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

    c: Schedule = field(default=1.0, metadata=by_batch(at_least=0))

    by_context: ClassVar[bool] = True

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        bonus = value_at(self.c, batch) * jnp.sqrt(fit.leverage(contexts).T)
        return share_among_best(fit.predict(contexts).T + bonus).T


class PosteriorPolicy(Policy):
    """A policy that goes by :func:`chance_of_best`, with a known ``sigma`` or an estimated one."""

    sigma: Any = field(default=None, kw_only=True, metadata=number("arms", above=0))


def known_sigma(policy: Policy) -> Sigma:
    """The noise's standard deviation, if the policy states one."""
    return policy.sigma if isinstance(policy, PosteriorPolicy) else None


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

    rate: float = field(default=0.01, metadata=number(at_least=0))
    gamma: float = field(default=0.1, metadata=number(at_least=0, at_most=1))

    by_context: ClassVar[bool] = True

    def initial_state(self, arms: int, terms: int) -> Array:
        return jnp.zeros(arms)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array, state: PyTree = None) -> Array:
        shares = (1 - self.gamma) * jax.nn.softmax(self.rate * state) + self.gamma / len(state)
        return jnp.broadcast_to(shares, (len(contexts), len(state)))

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
    if contexts.shape[1:] != (terms := fit.coefficients.shape[1],):
        raise InputError(f"contexts must have shape (n, {terms}), got {contexts.shape}")
    if (log or isinstance(fit, SharedFit)) and terms == 1 and len(contexts) > 2:
        # With one term only the context's sign matters, so this dear work is done just twice.
        up, down = chance_of_best(fit, jnp.array([[1], [-1]]), sigma, log=log)[:, None]
        tie = -math.log(len(fit.counts)) if log else 1 / len(fit.counts)
        return jnp.where(contexts > 0, up, jnp.where(contexts < 0, down, tie + 0 * contexts))
    if isinstance(fit, SharedFit):
        values = fit.predict(contexts), fit.loadings(contexts, sigma)
        logs = jax.vmap(correlated.log_best_probabilities)(*values)
        return logs if log else jnp.exp(logs)
    moments = gaussian.predictions(fit.coefficients, fit.covariance(sigma), contexts.T)
    chances = comparisons.log_best_probabilities if log else gaussian.best_probabilities
    return chances(*moments).T
