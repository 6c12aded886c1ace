"""The chance of the observed stop as a smooth function of β, learned from reruns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.backend.many import run_many
from jaxstop.backend.program import Stages
from jaxstop.core.design import Design
from jaxstop.core.step.sampling import batch_width
from jaxstop.core.step.state import State
from jaxstop.core.step.step import blank_state, step
from jaxstop.inference.following.history import Ending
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


class StopChance(NamedTuple):
    """Two logistic regressions, since a stop needs the rule to wait and then to fire.

    Each is quadratic in the whitened β, whose unit is the fit's standard error.
    """

    reaching: Float[Array, " features"]  # of getting to the last batch
    ending: Float[Array, " features"]  # of then ending as observed
    alike: Array  # how many reruns did both

    @classmethod
    def learned(cls, design: Design, ending: Ending, roots: Array, keys: Array) -> "StopChance":
        """From a rerun for each key, around the β of the design's problem."""
        points, reached, alike = _rerun(design, ending, roots, keys)
        features = _features(jnp.moveaxis(points, 0, -1))
        reaching = _logistic_fit(features, reached, jnp.ones_like(reached))
        return cls(reaching, _logistic_fit(features, alike, reached), alike.sum(dtype=jnp.int32))

    @property
    def is_known(self) -> Array:
        return (self.alike >= _LEAST_ALIKE) & jnp.isfinite(self.reaching + self.ending).all()

    def log_at(self, points: Float[Array, "K d n"]) -> Float[Array, " n"]:
        odds = einsum("jf,fn->jn", jnp.stack([self.reaching, self.ending]), _features(points))
        return jnp.maximum(jax.nn.log_sigmoid(odds).sum(0), float(np.log(_FLOOR)))
