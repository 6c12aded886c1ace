"""The paper's bounds, costs and closed-form stop times.

The paper is Cui, *Early Stopping in Contextual Bandits and Inferences*, arXiv:2502.02793.
Every function takes arrays and can be differentiated. In the paper's notation,
``context_bound`` is L, ``margin_constant`` is M, ``margin_exponent`` is λ and ``k_prime`` is K′.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import check_numbers

__all__ = [
    "batched_regret_bound",
    "c_prime_from_unit_cost",
    "chebyshev_radius",
    "cumulative_cost",
    "k_prime_from_constants",
    "opportunity_cost_stop",
    "regret_bound",
    "tail_radius",
    "threshold_cost",
    "threshold_stop",
    "total_cost",
    "variance_regret_bound",
]


def _checked(zero: bool = False, **values: ArrayLike) -> list[Array]:
    """The values as arrays. Each must be positive, or at least 0 if ``zero`` is allowed."""
    for name, value in values.items():
        check_numbers(name, value, **({"at_least": 0} if zero else {"above": 0}))
        if name in ("delta", "clip"):
            check_numbers(name, value, at_most=1)
    return [jnp.asarray(value, float) for value in values.values()]


def regret_bound(
    radius: ArrayLike,
    context_bound: ArrayLike,
    margin_constant: ArrayLike,
    margin_exponent: ArrayLike = 1.0,
) -> Array:
    """Theorem 1: regret is at most M·(2BL)^(1+λ) when both arms' errors are at most B.

    The two norms must be dual: a Euclidean ``radius`` needs L to bound the contexts' Euclidean
    norm, and a radius in the 1-norm needs L to bound their largest entry.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.regret_bound(0.1, context_bound=2, margin_constant=1):.4g}")
    0.16
    """
    (error,) = _checked(zero=True, radius=radius)
    size, constant, exponent = _checked(
        context_bound=context_bound,
        margin_constant=margin_constant,
        margin_exponent=margin_exponent,
    )
    return constant * (2 * error * size) ** (1 + exponent)


def tail_radius(
    units: ArrayLike, clip: ArrayLike, delta: ArrayLike, c1: ArrayLike, c2: ArrayLike
) -> Array:
    """Lemma 1: the 1-norm error that one arm exceeds with probability at most ``delta``.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.tail_radius(units=1000, clip=0.1, delta=0.05, c1=1, c2=1):.4g}")
    0.5473
    """
    count, p, risk, first, second = _checked(units=units, clip=clip, delta=delta, c1=c1, c2=c2)
    return jnp.sqrt(jnp.maximum(jnp.log(first / risk), 0) / (second * count * p**2))


def k_prime_from_constants(
    context_bound: ArrayLike,
    margin_constant: ArrayLike,
    margin_exponent: ArrayLike,
    delta: ArrayLike,
    c1: ArrayLike,
    c2: ArrayLike,
) -> Array:
    """K′ = M·(2L√K)^(1+λ) of Corollary 1, where K = log(C₁/δ)/C₂.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.k_prime_from_constants(1, 1, 1, delta=0.05, c1=1, c2=1):.4g}")
    11.98
    """
    radius = tail_radius(1, 1, delta, c1, c2)
    return regret_bound(radius, context_bound, margin_constant, margin_exponent)


def batched_regret_bound(
    k_prime: ArrayLike, units: ArrayLike, clip: ArrayLike, margin_exponent: ArrayLike = 1.0
) -> Array:
    """Corollary 2, with ``units`` = n·t. Corollary 1 is the case n = 1.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.batched_regret_bound(k_prime=0.2, units=1000, clip=0.1):.4g}")
    0.02
    """
    scale, count, p, exponent = _checked(
        k_prime=k_prime, units=units, clip=clip, margin_exponent=margin_exponent
    )
    return scale * (count * p**2) ** (-(1 + exponent) / 2)


def chebyshev_radius(variance_norm: ArrayLike, terms: ArrayLike, delta: ArrayLike) -> Array:
    """Lemma 2: the Euclidean error that an unbiased estimate exceeds with probability ≤ δ.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.chebyshev_radius(variance_norm=0.02, terms=2, delta=0.25):.4g}")
    0.4
    """
    (norm,) = _checked(zero=True, variance_norm=variance_norm)
    count, risk = _checked(terms=terms, delta=delta)
    return jnp.sqrt(count * norm / risk)


def variance_regret_bound(
    k: ArrayLike,
    terms: ArrayLike,
    delta: ArrayLike,
    context_bound: ArrayLike,
    margin_constant: ArrayLike,
    margin_exponent: ArrayLike = 1.0,
) -> Array:
    """Theorem 2, as printed. L must bound the Euclidean norm, and it holds with 1 − 2δ.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.variance_regret_bound(0.001, 2, 0.1, 1, 1):.4g}")
    0.08
    """
    radius = chebyshev_radius(k, terms, delta)
    return regret_bound(radius, context_bound, margin_constant, margin_exponent)


def c_prime_from_unit_cost(
    unit_cost: ArrayLike,
    batch_size: ArrayLike,
    terms: ArrayLike,
    delta: ArrayLike,
    context_bound: ArrayLike,
    margin_constant: ArrayLike,
) -> Array:
    """The c′ at which a fall in ‖S‖ is worth one batch. It exists only for λ = 1.

    >>> from jaxstop import bounds
    >>> print(f"{bounds.c_prime_from_unit_cost(1e-3, 100, 2, 0.1, 1, 1):.4g}")
    0.00125
    """
    price, size = _checked(unit_cost=unit_cost, batch_size=batch_size)
    return price * size / variance_regret_bound(1, terms, delta, context_bound, margin_constant)


def total_cost(bound: ArrayLike, unit_cost: ArrayLike, units: ArrayLike) -> Array:
    """cReg = U + c·n·t, the paper's (2.2.1).

    >>> from jaxstop import bounds
    >>> print(f"{bounds.total_cost(bound=0.02, unit_cost=1e-5, units=1000):.4g}")
    0.03
    """
    regret, price, count = _checked(zero=True, bound=bound, unit_cost=unit_cost, units=units)
    return regret + price * count


def cumulative_cost(bounds: ArrayLike, unit_cost: ArrayLike, units: ArrayLike) -> Array:
    """cReg after each batch with U summed over the batches so far, as in the worked example.

    >>> from jaxstop import bounds
    >>> bounds.cumulative_cost([0.5, 0.25], unit_cost=0.125, units=[1, 2]).tolist()
    [0.625, 1.0]
    """
    return total_cost(jnp.cumsum(jnp.asarray(bounds), axis=-1), unit_cost, units)


def threshold_cost(bound: ArrayLike, k: ArrayLike, unit_cost: ArrayLike, units: ArrayLike) -> Array:
    """cReg of (2.2.2): infinite while U exceeds ``k``, and c·n·t from then on.

    >>> from jaxstop import bounds
    >>> bounds.threshold_cost([0.5, 0.25], k=0.3, unit_cost=0.125, units=[1, 2]).tolist()
    [inf, 0.25]
    """
    regret, limit = _checked(zero=True, bound=bound, k=k)
    return jnp.where(regret > limit, jnp.inf, total_cost(0, unit_cost, units))


def opportunity_cost_stop(
    k_prime: ArrayLike, batch_size: ArrayLike, clip: ArrayLike, unit_cost: ArrayLike
) -> tuple[Array, Array]:
    """The closed-form stop time and summed cReg, for λ = 1 and a constant clip.

    >>> from jaxstop import bounds
    >>> time, cost = bounds.opportunity_cost_stop(0.1, 100, clip=0.1, unit_cost=1e-5)
    >>> print(f"{time:.4g} {cost:.4g}")
    10 0.2403
    """
    size, price = _checked(batch_size=batch_size, unit_cost=unit_cost)
    first_bound = batched_regret_bound(k_prime, size, clip)
    time = jnp.sqrt(first_bound / (price * size))
    return time, first_bound * jnp.log(time) + price * size * time


def threshold_stop(
    k_prime: ArrayLike, batch_size: ArrayLike, clip: ArrayLike, k: ArrayLike, unit_cost: ArrayLike
) -> tuple[Array, Array]:
    """The closed-form stop time and cReg, for λ = 1 and a constant clip.

    >>> from jaxstop import bounds
    >>> time, cost = bounds.threshold_stop(0.1, 100, clip=0.1, k=0.02, unit_cost=1e-5)
    >>> print(f"{time:.4g} {cost:.4g}")
    5 0.005
    """
    size, limit = _checked(batch_size=batch_size, k=k)
    time = batched_regret_bound(k_prime, size, clip) / limit
    return time, total_cost(0, unit_cost, size * time)
