"""Noticing a user's estimator that takes each row for one unit, where rows hold many."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.carried import first_state, next_state
from jaxstop.base.checks import is_traced
from jaxstop.base.component import is_built_in
from jaxstop.data.statistics import summarise
from jaxstop.engine.sampling import counts_units
from jaxstop.notices import simulating
from jaxstop.parts.design import Design
from jaxstop.parts.estimator import Estimator, Observed, name_of


def _one_batch_both_ways(arms: int, terms: int) -> tuple[Observed, Observed]:
    """Three units an arm at one context, of which two succeed: a row each, and all in one row."""
    assigned, rewards = np.repeat(np.eye(arms), 3, 0), np.tile([1.0, 1, 0], arms)
    contexts, origin = np.ones((3 * arms, terms)), np.zeros((arms, terms))
    sums = summarise(*map(jnp.asarray, (contexts.T, assigned.T, rewards, rewards)))
    shares, by_arm = np.full(assigned.shape, 1 / arms), assigned * rewards[:, None]
    single = Observed._make([contexts, assigned, by_arm, shares, 1, 0 * by_arm, sums, origin])
    row = np.ones((1, arms))
    pooled = Observed._make(
        [contexts[:1], 3 * row, 2 * row, row / arms, 1, 2 / 3 * row, sums, origin]
    )
    both: tuple[Observed, Observed] = jax.tree.map(jnp.asarray, (single, pooled))
    return both


def warn_if_pooling_matters(estimator: Estimator, design: Design) -> None:
    if is_built_in(estimator.next_state) or not counts_units(design) or is_traced(estimator):
        return
    with jax.ensure_compile_time_eval():
        start = first_state(estimator, *design.world.shape)
        if start is None:
            return
        states = [
            next_state(estimator, start, way) for way in _one_batch_both_ways(*design.world.shape)
        ]
    if is_traced(states):
        return
    pairs = zip(*map(jax.tree.leaves, states), strict=True)
    if not all(np.allclose(a, b, rtol=1e-4, atol=1e-5, equal_nan=True) for a, b in pairs):
        warnings.warn(simulating.rows_are_pooled(name_of(estimator)), stacklevel=2)
