"""The constants that the paper's bounds leave open, estimated for a problem."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError, check_number, check_seed
from jaxstop.bounds import batched_regret_bound
from jaxstop.core.design import Design, check_design
from jaxstop.core.problems.environment import Environment
from jaxstop.core.problems.own_world import world_of
from jaxstop.core.schedules import value_at
from jaxstop.maths.random import Draws, run_keys
from jaxstop.studies.simulate import simulate


class BoundConstants(NamedTuple):
    """In the order that the functions of :mod:`jaxstop.bounds` take them."""

    context_bound: float  # L, on the Euclidean norm
    margin_constant: float  # M
    margin_exponent: float  # λ


def bound_constants(
    problem: Environment,
    *,
    margin_exponent: float | None = None,
    seed: int = 0,
    lower_is_better: bool = False,
) -> BoundConstants:
    """Estimate L, M and λ from 262,144 contexts, and from as many as 512 draws of β.

    L is the largest norm seen. The gap is that between the best two arms. λ is the slope of its
    log distribution function between the 1% and 20% points, unless given; it is 1 if the gap stays
    away from 0. M is the smallest constant for which P(gap ≤ h) ≤ M·h^λ from the 1% point on.
    These are the constants of Theorem 2 in Cui (2025).

    >>> import jaxstop as js
    >>> constants = js.bound_constants(js.Problem([[0, 0], [0, 0.5]]), margin_exponent=1)
    >>> round(constants.context_bound, 2), round(constants.margin_constant)
    (1.41, 2)
    """
    check_seed(seed)
    world, sign = world_of(problem), -1 if lower_is_better else 1

    def draw(key: Array, zero: Array) -> tuple[Array, Array]:
        draws = Draws(key, zero)
        columns, beta = world.draw_units(draws, 512).columns, world.draw_beta(draws)
        return (columns**2).sum(0).max(), sign * world.gains(beta, columns, zero + 1).T

    squares, values = jax.jit(jax.vmap(draw, (0, None)))(
        run_keys(seed, np.arange(512)), np.int32(0)
    )
    gaps = np.sort(np.diff(np.sort(np.asarray(values, float))[..., -2:]).ravel())
    shares = np.arange(1, len(gaps) + 1) / len(gaps)
    low, high = np.quantile(gaps, [0.01, 0.2])
    if not low > 0:
        raise InputError(
            "the best two arms tie at over 1% of contexts, so no margin condition holds"
        )
    if margin_exponent is None:
        margin_exponent = float(np.log(20) / np.log(high / low)) if high > 2 * low else 1.0
    check_number("margin_exponent", margin_exponent, above=0)
    constant = (shares[shares >= 0.01] / gaps[shares >= 0.01] ** margin_exponent).max()
    return BoundConstants(float(np.sqrt(squares.max())), float(constant), margin_exponent)


def fit_k_prime(
    design: Design,
    runs: int = 2000,
    *,
    delta: float = 0.1,
    margin_exponent: float = 1.0,
    seed: int = 0,
) -> float:
    """The smallest K′ for which Corollary 2 of Cui (2025) holds in 1 − δ of a pilot's runs.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(clip=0.1), js.Fixed(), 50, 2, js.Problem([[0], [0.1]]))
    >>> round(js.fit_k_prime(design, runs=200), 3)  # The gap, times 100 units and the clip squared.
    0.1
    """
    check_number("delta", delta, above=0, below=1)
    endless = check_design(design).replace({"stop.min_batches": design.max_batches})
    path = simulate(endless, runs, seed=seed, path=True).path
    assert path is not None
    if np.isnan(path.regret).any():
        raise InputError("some of the pilot's runs met a non-finite value; simulate says which")
    clips = jax.vmap(lambda t: value_at(design.policy.clip, t))(np.arange(design.max_batches) + 1)
    shape = batched_regret_bound(1.0, design.sizes.cumsum(), clips, margin_exponent)
    return float((np.quantile(path.regret, 1 - delta, axis=0) / shape).max())
