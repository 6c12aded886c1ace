"""The posterior given the stop: the normal around the fit, divided by the chance of that stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.backend.many import run_many
from jaxstop.backend.program import Stages
from jaxstop.base.component import unchecked
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import GaussianNoise
from jaxstop.core.step.sampling import batch_width
from jaxstop.core.step.state import State
from jaxstop.core.step.step import blank_state, step
from jaxstop.inference.following.history import Ending
from jaxstop.inference.truncated.cut import CHAINS, CutNormal
from jaxstop.maths.linalg import einsum
from jaxstop.maths.random import Draws, Stream

_LEAST_ALIKE = 20
"""With fewer reruns that end as the log did, the chance's slope is mostly noise."""
_SPREAD = 1.2
"""Of the reruns' β, in standard errors. At 1.75 the fit is too coarse where the posterior lies."""
_FLOOR = 1e-4
"""Dividing by less would put the posterior where no rerun has looked."""
_RIDGE = 1.0
_NEWTON_STEPS = 30
_LANES = 256
_WIDER = 1.3
"""Proposals are this much wider than the normal, so that they reach the posterior's tails."""
_STARTS, _FOR_MASS = 1024, 2**16


def _features(points: Float[Array, "K d n"]) -> Float[Array, "features n"]:
    """A constant, the coordinates and their products, each with variance 1 over the reruns."""
    flat = points.reshape(-1, points.shape[-1]) / _SPREAD
    rows, columns = np.triu_indices(len(flat), 1)
    squares = (flat**2 - 1) / 2**0.5
    return jnp.concatenate([jnp.ones_like(flat[:1]), flat, squares, flat[rows] * flat[columns]])


def _logistic_fit(features: Array, happened: Array, counted: Array) -> Array:
    """Newton's method on the ``counted`` reruns. The ridge keeps it finite if all are alike."""
    ridge = jnp.full(len(features), _RIDGE).at[0].set(_RIDGE / 100)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, slopes, _ = state
        chances = jax.nn.sigmoid(einsum("f,fn->n", slopes, features))
        misses = jnp.where(counted, happened.astype(float) - chances, 0)
        weighted = features * jnp.where(counted, chances * (1 - chances), 0)[None]
        curvature = einsum("fn,gn->fg", weighted, features) + jnp.diag(ridge)
        change = jnp.linalg.solve(curvature, einsum("fn,n->f", features, misses) - ridge * slopes)
        return number + 1, slopes + change, jnp.abs(change).max() > 0.01

    start = jnp.int32(0), jnp.zeros(len(features)), jnp.array(True)
    _, slopes, moving = jax.lax.while_loop(lambda s: s[2] & (s[0] < _NEWTON_STEPS), improve, start)
    return jnp.where(moving, jnp.nan, slopes)


def _rerun(design: Design, ending: Ending, roots: Array, keys: Array) -> tuple[Array, ...]:
    """For each key, a whitened β, whether its run got to the last batch, and ended alike there."""
    centre = jnp.asarray(design.world.reference_beta, float)

    def point(key: Array) -> Array:
        return _SPREAD * Draws(key, jnp.int32(0)).normal(Stream.BETA, *centre.shape)

    def start(key: Array) -> State:
        beta = centre + einsum("kij,kj->ki", roots, point(key))
        state = blank_state(design, key, beta, batch_width(design))
        return state._replace(beta=beta, experiment_regret=jnp.zeros(()))

    def advance(_: Array, state: State) -> tuple[Array, State, None]:
        state = step(design, state)[0]
        return state.running & (state.batches < ending.batches), state, None

    def finish(key: Array, state: State, _: None) -> tuple[Array, Array, Array]:
        reached = (state.batches == ending.batches) & (state.fault == 0)
        alike = jnp.where(state.fired, ending.may_fire, ending.may_go_on)
        return point(key), reached, reached & alike

    return run_many(Stages(start, advance, finish), keys, lanes=_LANES).rows


class DividedNormal(NamedTuple):
    """N(``mean``, ``roots``·``roots``ᵀ) for each arm, over the chance of the stop.

    That chance is two logistic regressions, since a stop needs the rule to wait and then to fire.
    Each is quadratic in the whitened β, whose unit is the fit's standard error.
    """

    mean: Float[Array, "K d"]
    roots: Float[Array, "K d d"]
    slopes: Float[Array, "2 features"]  # of getting to the last batch, and of ending alike there
    alike: Array  # how many reruns did both

    @classmethod
    def learned(
        cls, design: Design, ending: Ending, fit: tuple[Array, Array, Array], keys: Array
    ) -> "DividedNormal":
        """From a rerun for each key, around the ``fit``'s mean, roots and σ."""
        # Of the design's own world only the contexts stay.
        (mean, roots, sigma), plain = fit, dict.fromkeys(("prior", "drift", "curvature", "mean"))
        fitted = {"beta": mean, "sigma": sigma, "link": "identity", "noise": GaussianNoise()}
        design = unchecked(design, problem=unchecked(design.world, **fitted, **plain))
        points, reached, alike = _rerun(design, ending, roots, keys)
        features = _features(jnp.moveaxis(points, 0, -1))
        reaching = _logistic_fit(features, reached, jnp.ones_like(reached))
        slopes = jnp.stack([reaching, _logistic_fit(features, alike, reached)])
        return cls(mean, roots, slopes, alike.sum(dtype=jnp.int32))

    @property
    def _is_known(self) -> Array:
        return (self.alike >= _LEAST_ALIKE) & jnp.isfinite(self.slopes).all()

    def log_factor(self, points: Float[Array, "K d n"]) -> Float[Array, " n"]:
        """The log of what multiplies the normal's density, at whitened ``points``."""
        odds = einsum("jf,fn->jn", self.slopes, _features(points))
        return -jnp.maximum(jax.nn.log_sigmoid(odds).sum(0), float(np.log(_FLOOR)))

    def any_point(self) -> Float[Array, "K d"]:
        """A whitened point where the density is positive."""
        return jnp.zeros_like(self.mean)

    def _log_weight(self, normals: Array) -> Array:
        """The log of the density over the proposals', at ``_WIDER`` times these ``normals``."""
        narrowing = (1 - _WIDER**2) / 2 * (normals**2).sum((0, 1))
        return self.log_factor(_WIDER * normals) + narrowing + self.mean.size * jnp.log(_WIDER)

    def mass(self) -> Array:
        """The factor's mean under the normal, or 0 if the reruns left it unknown."""
        normals = jax.random.normal(jax.random.key(0), (*self.mean.shape, _FOR_MASS))
        return jnp.where(self._is_known, jnp.exp(self._log_weight(normals)).mean(), 0)

    def sample(self, key: Array, length: int) -> tuple[Array, dict[str, Array]]:
        """Chains of β as (chains, ``length``, K, d), and diagnostics. NaN if it is unknown."""
        from jaxstop.inference.truncated.metropolis import CrankNicolson  # Slow to load.

        proposal_key, start_key, chain_key = jax.random.split(key, 3)
        normals = jax.random.normal(proposal_key, (*self.mean.shape, _STARTS))
        starts = jax.random.categorical(start_key, self._log_weight(normals), shape=(CHAINS,))
        chains = CrankNicolson(self._log_weight).draw(chain_key, normals[..., starts], length)
        draws = self.mean[None, None] + einsum("kij,nkjc->cnki", self.roots, _WIDER * chains)
        at_fit = jnp.exp(-self.log_factor(self.any_point()[..., None])[0])
        diagnostics = {"stop_chance": at_fit, "reruns_alike": self.alike}
        return jnp.where(self._is_known, draws, jnp.nan), diagnostics


Normal = CutNormal | DividedNormal
"""β given the stop, as the paper prints it or repaired."""
