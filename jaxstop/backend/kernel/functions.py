"""The elementary and special functions, which LLVM has neither for vectors nor for a GPU.

Each is plain arithmetic without branches. The polynomials are fitted when they are first needed.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from jaxstop.backend.kernel.graph import DOUBLE, SINGLE, Node

Curve = Callable[[np.ndarray], np.ndarray]

_LOG_2 = (0.693145751953125, 1.42860682030941723212e-6)
"""As a sum whose first term has few digits, so that its small multiples are exact."""
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ERF_REACH = 3.92
"""From here on, erf is 1 in single precision."""


def horner(x: Node, coefficients: Sequence[float | Node]) -> Node:
    """The polynomial with these ``coefficients``, the constant first."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _by_precision(x: Node, single: int, double: int) -> int:
    return single if x.dtype == SINGLE else double


def _series(x: Node, term: Callable[[int], float], single: int, double: int) -> Node:
    return horner(x, [term(power) for power in range(_by_precision(x, single, double))])


@functools.cache
def _fit(curve: Curve, low: float, high: float, degree: int) -> list[float]:
    """In powers of a variable that goes from −1 to 1."""
    points = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    values = curve(low + (high - low) * (points + 1) / 2)
    fitted = Chebyshev.fit(points, values, degree, domain=[-1, 1])
    return list(fitted.convert(kind=Polynomial).coef)


def _fitted(x: Node, curve: Curve, low: float, high: float, single: int, double: int) -> Node:
    place = x * (2 / (high - low)) - (high + low) / (high - low)
    return horner(place, _fit(curve, low, high, _by_precision(x, single, double)))


def _bits(x: Node) -> Node:
    return x.viewed(f"i{x.dtype.itemsize}")


def is_negative(x: Node) -> Node:
    """By the sign bit, so that −0 is."""
    return _bits(x) < 0


def with_sign(size: Node, sign: Node) -> Node:
    """``size`` must not be negative."""
    return (_bits(size) | (_bits(sign) & _bits(sign.like(-0.0)))).viewed(size.dtype)


def _small_expm1(r: Node) -> Node:
    """For |r| up to half of log 2."""
    return r + r * r * _series(r, lambda power: 1 / math.factorial(power + 2), 6, 12)


def exp(x: Node) -> Node:
    form = np.finfo(x.dtype)
    x = x.clipped((form.minexp - form.nmant - 2) * math.log(2), (form.maxexp + 1) * math.log(2))
    # Adding this rounds to a whole number, which then stands in the lowest bits.
    rounder = x.like(1.5 * 2.0**form.nmant)
    shifted = x.fma(1 / math.log(2), rounder)
    doublings, whole = shifted - rounder, _bits(shifted) - _bits(rounder)
    result = 1 + _small_expm1(x - doublings * _LOG_2[0] - doublings * _LOG_2[1])
    for part in (whole >> 1, whole - (whole >> 1)):  # The whole power of 2 might not exist.
        result *= ((part + form.maxexp - 1) << form.nmant).viewed(x.dtype)
    return result


def expm1(x: Node) -> Node:
    return (abs(x) < 0.35).choose(_small_expm1(x), exp(x) - 1)


def log(x: Node) -> Node:
    """From x = 2ᵏ(1 + f), and log(1 + f) = 2·atanh(s) with s = f/(2 + f)."""
    form, root = np.finfo(x.dtype), _bits(x.like(math.sqrt(0.5)))
    is_denormal = x < form.tiny
    above = _bits(is_denormal.choose(x * 2.0**form.nmant, x)) - root
    power = (above >> form.nmant).converted(np.int32).converted(x.dtype)
    power = is_denormal.choose(power - form.nmant, power)
    f = ((above & (2**form.nmant - 1)) + root).viewed(x.dtype) - 1
    s = f / (2 + f)
    rest = s * s * _series(s * s, lambda power: 2 / (2 * power + 3), 4, 10)
    finite = (x < np.inf).choose(power * math.log(2) + (f - s * (f - rest)), x)
    return (x > 0).choose(finite, x.equals(0).choose(x.like(-np.inf), np.nan))


def log1p(x: Node) -> Node:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + (abs(lost) < 1).choose(lost, 0)


def power(x: Node, y: Node) -> Node:
    """In double precision, since the exponent multiplies the logarithm's error."""
    size = exp(y.converted(DOUBLE) * log(abs(x).converted(DOUBLE))).converted(x.dtype)
    size = (y.equals(0) | x.equals(1) | (x.equals(-1) & y.equals(y))).choose(1, size)
    is_whole = y.unary("rint").equals(y)
    is_odd = is_whole & (y / 2).unary("rint").differs(y / 2)
    signed = (is_negative(x) & is_odd).choose(-size, size)
    return ((x < 0) & (x > -np.inf) & ~is_whole).choose(np.nan, signed)


def tanh(x: Node) -> Node:
    rise = expm1(2 * abs(x).at_most(20))
    return with_sign(rise / (rise + 2), x)


def cosh(x: Node) -> Node:
    root = exp(abs(x) / 2)
    return root / 2 * root + 0.5 / root / root


def asinh(x: Node) -> Node:
    size = abs(x)
    near = log1p(size + size * size / (1 + (1 + size * size).unary("sqrt")))
    return with_sign((size > 1e9).choose(log(size) + math.log(2), near), x)


def atanh(x: Node) -> Node:
    return (log1p(x) - log1p(-x)) / 2


def sin(x: Node, quarter_turns: int = 0) -> Node:
    """NaN from 10¹⁴ on, where the angle would be lost."""
    r = x.converted(DOUBLE)
    shifted = r.fma(2 / math.pi, 1.5 * 2.0**52)
    turns, quadrant = shifted - 1.5 * 2.0**52, _bits(shifted).converted(np.int32) + quarter_turns
    for part in _HALF_PI:
        r = turns.fma(-part, r)
    r = r.converted(x.dtype)
    square = -(r * r)
    sine = r + r * square * _series(square, lambda power: 1 / math.factorial(2 * power + 3), 4, 8)
    cosine = _series(square, lambda power: 1 / math.factorial(2 * power), 6, 10)
    value = (quadrant & 1).equals(0).choose(sine, cosine)
    return (abs(x) < 1e14).choose((quadrant & 2).equals(0).choose(value, -value), np.nan)


def cos(x: Node) -> Node:
    return sin(x, 1)


def _atan_over_root(square: np.ndarray) -> np.ndarray:
    return np.asarray(np.arctan(np.sqrt(square)) / np.sqrt(square))


def atan2(y: Node, x: Node) -> Node:
    small, large = abs(x).at_most(abs(y)), abs(x).at_least(abs(y))
    slope = large.equals(0).choose(0, small.equals(large).choose(1, small / large))
    angle = slope * _fitted(slope * slope, _atan_over_root, 0, 1, 9, 20)
    angle = (abs(y) > abs(x)).choose(math.pi / 2 - angle, angle)
    return with_sign(is_negative(x).choose(math.pi - angle, angle), y)


def _scaled_erfc(t: np.ndarray) -> np.ndarray:
    return np.asarray(special.erfcx(3 / t - 3) / t)


def erfc(x: Node) -> Node:
    """exp(x²)·erfc(x)/t is a smooth function of t = 3/(3 + x)."""
    size = abs(x).at_most(28)
    t, square = 3 / (3 + size), size * size
    tail = t * _fitted(t, _scaled_erfc, 3 / 31, 1, 10, 22) * exp(-square)
    tail -= tail * size.fma(size, -square)  # What rounding the square has lost.
    return (x < 0).choose(2 - tail, tail)


@functools.cache
def _erf_fraction() -> tuple[list[float], list[float]]:
    """erf(x)/x as P(x²)/Q(x²), by the reweighted least squares of Sanathanan and Koerner (1963)."""
    x = _ERF_REACH * np.cos(np.pi / 2 * (np.arange(400) + 0.5) / 400)
    ratio, powers = special.erf(x) / x, np.vander(x * x, 6, increasing=True)
    terms, below = np.hstack([powers, -ratio[:, None] * powers[:, 1:]]), np.eye(6)[0]
    for _ in range(6):
        weights = 1 / (ratio * (powers @ below))
        fitted = np.linalg.lstsq(terms * weights[:, None], ratio * weights)[0]
        above, below = fitted[:6], np.append(1, fitted[6:])
    return list(above), list(below)


def erf(x: Node) -> Node:
    if x.dtype == DOUBLE:
        near = _series(-(x * x), lambda n: 1 / math.factorial(n) / (2 * n + 1), 0, 18)
        return (abs(x) < 1).choose(
            2 / math.sqrt(math.pi) * x * near, with_sign(1 - erfc(abs(x)), x)
        )
    above, below = _erf_fraction()
    size, square = abs(x), x * x
    fraction = (size * horner(square, above) / horner(square, below)).at_most(1)
    return with_sign((size > _ERF_REACH).choose(1, fraction), x)


def _erf_inv_ratio(depth: np.ndarray) -> np.ndarray:
    x = np.sqrt(-np.expm1(-depth))
    far = special.erfcinv(np.exp(-depth) / (1 + x))
    return np.asarray(np.where(x < 0.5, special.erfinv(x), far) / x)


def _erf_inv_ratio_by_root(root: np.ndarray) -> np.ndarray:
    return _erf_inv_ratio(root * root)


def erf_inv(x: Node) -> Node:
    """erf⁻¹(x)/x in −log(1 − x²), and further out in its root, as in Giles (2011)."""
    depth, deepest = -log((1 - x) * (1 + x)), 4 if x.dtype == SINGLE else 6.01
    ratio = _fitted(depth.unary("sqrt"), _erf_inv_ratio_by_root, math.sqrt(5), deepest, 9, 36)
    ratio = (depth < 5).choose(_fitted(depth, _erf_inv_ratio, 0, 5, 9, 22), ratio)
    return x * abs(x).equals(1).choose(np.inf, ratio)


def lgamma(x: Node) -> Node:
    """Stirling's series, 8 further up, in double precision. Negative numbers are reflected."""
    wide = x.converted(DOUBLE)
    z = (wide < 0).choose(1 - wide, abs(wide))
    is_small = z < 8
    steps = functools.reduce(lambda product, step: product * (z + step), range(1, 8), z)
    z = is_small.choose(z + 8, z)
    terms = [special.bernoulli(16)[n] / (n * (n - 1)) for n in range(2, 17, 2)]
    value = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2
    value += horner(1 / (z * z), terms) / z - log(is_small.choose(steps, 1))
    sine = abs(sin(math.pi * (wide - wide.unary("rint"))))
    value = (wide < 0).choose(math.log(math.pi) - log(sine) - value, value)
    return (abs(x).equals(np.inf) | ((wide < 0) & sine.equals(0))).choose(
        np.inf, value.converted(x.dtype)
    )
