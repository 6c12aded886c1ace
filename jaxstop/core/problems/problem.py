"""A problem given by its coefficients, and by how the world departs from them."""

import inspect
from collections.abc import Callable
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_choice, check_numbers, is_traced, listed
from jaxstop.base.component import Numeric, derived, static
from jaxstop.core.problems import contexts as sources
from jaxstop.core.problems import noise as noises
from jaxstop.core.problems.environment import check_arms_and_terms
from jaxstop.core.problems.pilot import PilotNoise
from jaxstop.core.problems.world import Response, Units, World
from jaxstop.core.settings import FLAG, array, choice, number
from jaxstop.logs.log import Log
from jaxstop.logs.pilots import Pilot
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import einsum, linear_forms
from jaxstop.maths.random import Draws, Stream

CONTEXTS = {"uniform": sources.UniformContexts, "gaussian": sources.GaussianContexts}
NOISES = {
    "gaussian": noises.GaussianNoise,
    "bernoulli": noises.BernoulliNoise,
    "student_t": noises.StudentT,
}
_ROWS_FOR_SPREAD = 128


class Problem(World):
    """Arm a's mean reward at context x is xᵀ``beta[a]``, unless the world drifts or curves.

    Args:
        beta: one row of coefficients for each arm.
        sigma: the noise's standard deviation; one number, or one for each arm.
        contexts: ``"uniform"`` or ``"gaussian"`` (each a leading 1, then independent terms), an
            array of rows to resample, or ``function(key, n)`` that returns (n, d).
        noise: ``"gaussian"``, ``"bernoulli"``, a :class:`StudentT`, or ``function(key, n)`` that
            returns n draws with mean 0, which ``sigma`` multiplies.
        prior: draws β afresh for each run. Either standard deviations around ``beta`` in any shape
            that broadcasts to it, or ``function(key)`` that returns (K, d).
        prior_correlation: that of those draws, as (K·d, K·d) with each arm's terms together.
        drift: a shift of every arm's mean: a number, which each batch after the first adds, or a
            level for each batch.
        curvature: one number an arm, times the first context's square less its mean.
        link: ``"logit"`` makes all of the above the log odds of a Bernoulli reward.
        mean: ``function(contexts, batch)`` that returns (n, K), in place of xᵀβ. If it has an
            argument named ``beta``, it is given the run's own.
        large_batch: draw each batch's sums from their normal limit, and no units. The cost then
            ignores the batch size, and :func:`smooth_cost` has a gradient in every real number.

    >>> import jaxstop as js
    >>> js.Problem([[0, 0], [0.1, 0.5]], prior=[[0, 0], [0.2, 0.2]]).shape
    (2, 2)
    """

    beta: Any = field(metadata=array())
    sigma: Any = field(default=1.0, metadata=number("arms", above=0))
    contexts: Any = "uniform"
    noise: Any = "gaussian"
    prior: Any = None
    prior_correlation: Any = field(default=None, kw_only=True)
    drift: Any = field(default=None, kw_only=True, metadata=number("batches"))
    curvature: Any = field(default=None, kw_only=True, metadata=array())
    link: str = field(default="identity", kw_only=True, metadata=choice("identity", "logit"))
    mean: Callable[..., Array] | None = static(default=None, kw_only=True)
    large_batch: bool = field(default=False, kw_only=True, metadata=FLAG)
    _prior_root: Any = derived()

    @classmethod
    def from_log(cls, log: Log) -> Self:
        """A linear world fitted to a pilot, with a level for each batch that is then left out.

        It resamples the pilot's contexts, and its noise has the shape of the residuals, or is 0/1.
        Each run draws its β from the fit's uncertainty, so ``prior`` holds the standard errors.

        >>> import jaxstop as js
        >>> log = js.Log.from_arrays([[1]] * 4, [0, 0, 1, 1], [1, 2, 4, 5], [1, 1, 1, 1])
        >>> js.Problem.from_log(log).prior.round(3).tolist()
        [[0.5], [0.5]]
        """
        pilot = Pilot.of(log)
        if log.units is not None:
            raise InputError("this log's people have several rows: sum each person's into one")
        if silent := log.unvarying_arms:
            raise InputError(f"the rewards of arm {listed(silent)} never vary, so show no noise")
        noise: noises.Noise = noises.BernoulliNoise(clip_means=True)
        if not log.is_binary:
            noise = PilotNoise.like(pilot.residuals / pilot.sigma[pilot.log.arms])
        errors = np.sqrt(np.diag(pilot.covariance))
        fitted = cls(pilot.beta, pilot.sigma, pilot.log.contexts, noise, errors.reshape(log.shape))
        named = fitted.replace(arm_names=log.arm_names, term_names=log.term_names)
        return named.replace(prior_correlation=pilot.covariance / np.outer(errors, errors))

    def validate(self) -> None:
        check_arms_and_terms("beta", np.shape(self.beta))
        vars(self).update(contexts=_as_contexts(self.contexts), noise=_as_noise(self.noise))
        self.contexts.validate_for(self.shape[1])
        self._check_prior()
        self._check_departures()
        self.validate_for(None)
        if self.large_batch:
            if not isinstance(self.noise, noises.GaussianNoise | noises.BernoulliNoise):
                raise InputError("large_batch needs gaussian or bernoulli noise: leave it out")
            vars(self).update(contexts=self.contexts.for_limit())

    def _check_prior(self) -> None:
        arms, terms = self.shape
        if callable(self.prior):
            sources.check_sampler("prior", self.prior, self.shape)
        elif self.prior is not None:
            check_numbers("prior", self.prior, at_least=0)
            shape = np.shape(self.prior)
            if shape not in ((), (terms,), (1, terms), (arms, 1), self.shape):
                raise InputError(f"prior has shape {shape}, which does not fit beta's {self.shape}")
        if self.prior_correlation is not None:
            vars(self).update(_prior_root=_root(self.prior_correlation, arms * terms))

    def _check_departures(self) -> None:
        arms, terms = self.shape
        if self.link == "logit" and not isinstance(self.noise, noises.BernoulliNoise):
            raise InputError('link = "logit" needs noise = "bernoulli"')
        if self.curvature is not None and np.shape(self.curvature) != (arms,):
            raise InputError(f"curvature must list one number for each of {arms} arms")
        if self.curvature is not None and terms == 1 and self.has_intercept:
            raise InputError("curvature needs a context, but beta has only an intercept")
        if self.mean is not None:
            if not callable(self.mean):
                raise InputError(f"mean must be a function(contexts, batch), got {self.mean!r}")
            example = jnp.ones(self.shape), jnp.ones((7, terms)), jnp.int32(1)
            sources.check_sampler("mean", lambda _: self._own_means(*example), (7, arms))

    def validate_for(self, batches: int | None) -> None:
        self._check_settings(arms=self.shape[0], batches=batches)
        is_chance = isinstance(self.noise, noises.BernoulliNoise) and not self.noise.clip_means
        if not is_chance or not self._adds_to_beta or is_traced(self):
            return
        rows, levels = self.contexts.extremes(np.asarray(self.beta)), self.levels(batches or 1)
        if self.curvature is not None:
            rows = np.vstack([rows, self.contexts.examples(self.shape[1]), self.typical_contexts()])
        means = self.beta @ rows.T + (0 if self.curvature is None else self._bends(rows.T))
        low, high = means.min() + levels.min(), means.max() + levels.max()
        if low < -1e-6 or high > 1 + 1e-6:
            used = [key for key in ("beta", "drift", "curvature") if getattr(self, key) is not None]
            raise InputError(
                f"Bernoulli rewards need means in [0, 1], but {' with '.join(used)} gives {low:g} "
                f'to {high:g}; link = "logit" keeps them inside'
            )

    def levels(self, batches: int) -> np.ndarray:
        """Those that the drift adds, the lowest and the highest among them."""
        if np.ndim(self.drift) == 1:
            return np.asarray(self.drift)
        return np.array([0, (batches - 1) * float(0 if self.drift is None else self.drift)])

    def largest_mean(self, batches: int) -> float:
        largest = 0.0 if self.drift is None else float(np.abs(self.levels(batches)).max())
        if self.mean is None:
            return largest
        with jax.ensure_compile_time_eval():
            rows, beta = jnp.asarray(self.scales()[0][:64]), jnp.asarray(self.beta)
            ends = [self._own_means(beta, rows, jnp.int32(batch)) for batch in (1, batches)]
        return largest + (0.0 if is_traced(ends) else float(np.abs(np.asarray(ends)).max()))

    def spreads(self) -> np.ndarray:
        if isinstance(self.noise, noises.BernoulliNoise):
            rates = self.beta @ self.average_context()
            rates = np.asarray(rates if self._adds_to_beta else self.average_means(self.beta, 1))
            return np.sqrt(np.maximum(rates * (1 - rates), 0))
        sigma = np.broadcast_to(np.asarray(self.sigma, float), self.shape[:1])
        if isinstance(self.noise, noises.SampledNoise):
            return sigma * np.std(np.asarray(self.noise.function(jax.random.key(0), 4096)))
        return sigma

    def scales(self) -> tuple[np.ndarray, float]:
        sigma = 1.0 if is_traced(self.sigma) else float(np.min(self.sigma))
        return self.contexts.examples(self.shape[1]), sigma

    @property
    def has_intercept(self) -> bool:
        return bool(self.contexts.leading_one)

    @property
    def segments(self) -> sources.Weighted | None:
        """The distinct contexts and their shares, if they are few."""
        return self.contexts.segments(self.shape[1])

    @property
    def is_continuous(self) -> bool:
        return isinstance(self.noise, noises.GaussianNoise | noises.StudentT)

    @property
    def gaps_move(self) -> bool:
        return self.mean is not None or (self.link == "logit" and self.drift is not None)

    @property
    def best_is_linear(self) -> bool:
        """Whether some linear policy has no regret."""
        return self.curvature is None and self.mean is None

    @property
    def _adds_to_beta(self) -> bool:
        """Whether the means are xᵀβ plus any drift and curvature."""
        return self.link == "identity" and self.mean is None

    @property
    def _is_linear(self) -> bool:
        return self._adds_to_beta and self.curvature is None

    def typical_contexts(self) -> Numeric:
        return self.contexts.typical(self.shape[1])

    def average_context(self) -> Numeric:
        return self.contexts.average(self.shape[1])

    def origin(self, beta: Array) -> Array:
        return beta if self._adds_to_beta else jnp.zeros_like(beta)

    def level(self, batch: Array) -> Array | None:
        if self.drift is None:
            return None
        drift = jnp.asarray(self.drift, float)
        return drift[batch - 1] if drift.ndim else drift * (batch - 1)

    def _bends(self, columns: Numeric) -> Numeric:
        first = int(self.has_intercept)
        centred = columns[first] ** 2 - self.contexts.mean_square(self.shape[1], first)
        return self.curvature[:, None] * centred[None]

    def _own_means(self, beta: Array, contexts: Array, batch: Array) -> Array:
        assert self.mean is not None
        wanted = {"beta": beta} if "beta" in inspect.signature(self.mean).parameters else {}
        return jnp.asarray(self.mean(contexts, batch, **wanted), float)

    def departures(self, beta: Array, columns: Array, batch: Array) -> Array:
        """The true means less those of the origin, as (K, n)."""
        values = jnp.zeros((len(beta), columns.shape[1]))
        if self.mean is not None:
            values = self._own_means(beta, columns.T, batch).T
        elif self.link == "logit":
            values = linear_forms(beta, columns)
        if self.curvature is not None:
            values += self._bends(columns)
        if (level := self.level(batch)) is not None:
            values += level
        return jax.nn.sigmoid(values) if self.link == "logit" else values

    def true_means(self, beta: Array, columns: Array, batch: Array) -> Array:
        """Each arm's true mean reward in ``batch`` at contexts (d, n), as (K, n)."""
        return linear_forms(self.origin(beta), columns) + self.departures(beta, columns, batch)

    def gains(self, beta: Array, columns: Array, batch: Array) -> Array:
        linear = super().gains(self.origin(beta), columns, batch)
        if self._is_linear:
            return linear
        departures = self.departures(beta, columns, batch)
        return linear + (departures - departures[:1])

    def average_means(self, beta: ArrayLike, batch: ArrayLike) -> Array:
        beta, batch = jnp.asarray(beta, float), jnp.asarray(batch)
        if not self._adds_to_beta:
            columns = jnp.asarray(self.typical_contexts(), float).T
            return self.true_means(beta, columns, batch).mean(1)
        level = self.level(batch)  # Curvature has a mean of 0.
        return super().average_means(beta, batch) + (0 if level is None else level)

    def mean_errors(self, beta: Array, batch: Array, arm: Array) -> Array:
        if not isinstance(self.contexts, sources.SampledContexts):
            return super().mean_errors(beta, batch, arm)
        rows = jnp.asarray(self.contexts.examples(self.shape[1])[:_ROWS_FOR_SPREAD], float)
        gains = self.gains(beta, rows.T, batch)
        averaged = sources.SAMPLED_ROWS * (4 if self._adds_to_beta else 1)
        return (gains - gains[arm][None]).std(1) / averaged**0.5

    def projection(self, beta: ArrayLike, batch: ArrayLike) -> Array:
        beta, rows = jnp.asarray(beta, float), jnp.asarray(self.typical_contexts(), float)
        if self._is_linear and self.drift is None:
            return beta
        departures = self.departures(beta, rows.T, jnp.asarray(batch))
        return self.origin(beta) + jnp.linalg.lstsq(rows, departures.T)[0].T

    @property
    def sigmas(self) -> Array:
        """Each arm's σ."""
        return jnp.broadcast_to(jnp.asarray(self.sigma, float), self.shape[:1])

    def draw_beta(self, draws: Draws) -> Array:
        if callable(self.prior):
            return jnp.asarray(self.prior(draws.jax_key(Stream.BETA)), float)
        beta = super().draw_beta(draws)
        if self.prior is None:
            return beta
        normals = draws.normal(Stream.BETA, *self.shape)
        if self._prior_root is not None:
            normals = einsum("ij,j->i", self._prior_root, normals.ravel()).reshape(self.shape)
        return beta + jnp.broadcast_to(self.prior, self.shape) * normals

    def draw_units(self, draws: Draws, count: int) -> Units:
        return Units(self.contexts.sample(draws, Stream.CONTEXTS, self.shape[1], count))

    def respond(self, draws: Draws, units: Units, assigned: Array, beta: Array) -> Response:
        means = at_assigned(linear_forms(self.origin(beta), units.columns), assigned)
        departures = jnp.zeros(())
        if not self._is_linear or self.drift is not None:
            departures = at_assigned(self.departures(beta, units.columns, draws.batch), assigned)
        sigma = at_assigned(self.sigmas[:, None], assigned)
        noise = self.noise.sample(draws, means + departures, sigma, assigned)
        return self.noise.rewards(means + departures, noise), noise + departures

    def nodes(self) -> tuple[Numeric, Numeric]:
        """The contexts (d, m) that stand for all in the large-batch limit, and their shares."""
        rows, shares = self.contexts.nodes(self.shape[1])
        return rows.T, shares

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        if self.segments:
            return jnp.asarray(self.segments[0], float).T
        return self.contexts.spread_out(draws, self.shape[1], count)

    def regret_weights(self) -> Array | None:
        return jnp.asarray(self.segments[1], float) if self.segments else None


def _root(correlation: Numeric, size: int) -> Numeric:
    if np.shape(correlation) != (size, size):
        raise InputError(f"prior_correlation must be ({size}, {size}), got {np.shape(correlation)}")
    if is_traced(correlation):
        return jnp.linalg.cholesky(correlation)
    is_plain = np.allclose(correlation, correlation.T) and np.allclose(np.diag(correlation), 1)
    if not is_plain or np.linalg.eigvalsh(correlation)[0] <= 0:
        raise InputError("prior_correlation must be a positive definite correlation matrix")
    return np.linalg.cholesky(correlation)


def _as_contexts(contexts: str | Callable[..., Array] | Any) -> sources.Contexts:
    if isinstance(contexts, sources.Contexts):
        return contexts
    if isinstance(contexts, str):
        check_choice("contexts", contexts, CONTEXTS)
        return CONTEXTS[contexts]()
    if callable(contexts):
        return sources.SampledContexts(contexts)
    table = contexts if isinstance(contexts, jax.Array) else np.asarray(contexts)
    return sources.ResampledContexts(table)


def _as_noise(noise: str | Callable[..., Array] | noises.Noise) -> noises.Noise:
    if isinstance(noise, noises.Noise):
        return noise
    if callable(noise):
        return noises.SampledNoise(noise)
    check_choice("noise", noise, NOISES)
    return NOISES[noise]()
