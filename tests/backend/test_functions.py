"""The kernel's own functions, in units in the last place of NumPy's and SciPy's wider results."""

import jax
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.backend.both import by_kernel

pytestmark = pytest.mark.numerics

SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, np.inf, -np.inf, np.nan]
FUNCTIONS = {
    # The reference, the range in which it does most, and the error allowed in each precision.
    lax.exp: (np.exp, 100, 2, 2),
    lax.exp2: (np.exp2, 130, 1, 1500),
    lax.expm1: (np.expm1, 2, 4, 4),
    lax.log: (np.log, 3, 2, 2),
    lax.log1p: (np.log1p, 1, 2, 2),
    lax.logistic: (special.expit, 90, 3, 3),
    lax.rsqrt: (lambda x: 1 / np.sqrt(x), 4, 2, 2),
    lax.tanh: (np.tanh, 10, 4, 4),
    lax.sinh: (np.sinh, 90, 6, 6),
    lax.cosh: (np.cosh, 90, 4, 4),
    lax.asinh: (np.arcsinh, 5, 3, 3),
    lax.atanh: (np.arctanh, 1, 3, 3),
    lax.sin: (np.sin, 20, 2, 2),
    lax.cos: (np.cos, 20, 2, 2),
    lax.tan: (np.tan, 20, 4, 4),
    lax.atan: (np.arctan, 5, 3, 16),
    lax.asin: (np.arcsin, 1, 4, 16),
    lax.acos: (np.arccos, 1, 4, 16),
    lax.erf: (special.erf, 6, 7, 8),
    lax.erfc: (special.erfc, 27, 7, 600),  # SciPy's own loses that much where it squares x.
    lax.erf_inv: (special.erfinv, 1, 5, 32),
}


def arguments(dtype, reach):
    random, form = np.random.default_rng(0), np.finfo(dtype)
    sizes = np.exp(random.uniform(np.log(form.tiny) + 3, np.log(form.max), 5000))
    near_one = 1 - np.geomspace(form.epsneg, 1, 1000)
    parts = [SPECIAL, random.uniform(-reach, reach, 20_000), sizes, near_one, [form.max]]
    return np.concatenate([*parts, -sizes, -near_one]).astype(dtype)


def errors(found, expected):
    """In ulps. As under XLA on a CPU, a denormal may be flushed to 0."""
    form, rounded = np.finfo(found.dtype), expected.astype(found.dtype)
    is_special = ~np.isfinite(rounded)
    np.testing.assert_array_equal(found[is_special], rounded[is_special])
    found, expected, rounded = found[~is_special], expected[~is_special], rounded[~is_special]
    spacing = np.where(abs(rounded) < 4 * form.tiny, 4 * form.tiny, abs(rounded) * form.eps)
    return abs(found - expected) / spacing


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_functions_of_one_number(function, dtype):
    reference, reach, *allowed = FUNCTIONS[function]
    x = arguments(dtype, reach)
    if function in (lax.sin, lax.cos, lax.tan):
        assert np.isnan(by_kernel(function, np.float32([1e15, -1e30]))).all()
        x = x[~(np.isfinite(x) & (abs(x) >= 1e14))]
    with jax.enable_x64(), np.errstate(all="ignore"):
        found, expected = by_kernel(function, x), reference(x.astype(float))
        assert errors(found, expected).max() <= allowed[dtype == np.float64]
    assert (np.signbit(found) == np.signbit(expected))[(expected == 0) & (x != 0)].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_log_gamma(dtype):
    x = arguments(dtype, 30)
    with jax.enable_x64(), np.errstate(all="ignore"):
        found, expected = by_kernel(lax.lgamma, x), special.gammaln(x.astype(float)).astype(dtype)
    expected[x == -np.inf] = np.inf
    np.testing.assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps, atol=3e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "reference", "allowed"),
    [(lax.pow, np.power, (1, 64)), (lax.atan2, np.arctan2, (3, 16)), (lax.rem, np.fmod, (0, 0))],
)
def test_functions_of_two_numbers(function, reference, allowed, dtype):
    values = np.append(SPECIAL, np.random.default_rng(0).normal(0, 4, 150)).astype(dtype)
    x, y = (grid.ravel() for grid in np.meshgrid(values, values))
    with jax.enable_x64(), np.errstate(all="ignore"):
        found, expected = by_kernel(function, x, y), reference(x.astype(float), y.astype(float))
        assert errors(found, expected).max() <= allowed[dtype == np.float64]


def test_denormals_are_right_or_taken_as_zero():
    x = np.float32([1e-45, 1e-40, 1e-38])
    for function in (lax.log, lax.exp, lax.log1p, lax.erf, lax.sqrt):
        reference = FUNCTIONS.get(function, [np.sqrt])[0]
        with np.errstate(all="ignore"):
            found, exact, at_zero = by_kernel(function, x), reference(1.0 * x), reference(0 * x)
        assert (np.isclose(found, exact, 1e-6, 1e-44) | (found == at_zero)).all()
