import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxstop as js
from jaxstop.maths import gaussian, linalg
from jaxstop.maths.random import Draws, Stream, run_keys, threefry, to_normal

pytestmark = pytest.mark.numerics

RARELY = 1e-4  # The chance that a correct sampler fails one test of fit.


def across_runs(draw, runs):
    sample = jax.jit(jax.vmap(lambda secret, batch: draw(Draws(secret, batch)), (0, None)))
    return jax.device_get(sample(run_keys(3, np.arange(runs)), np.int32(1)))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers for 13 rounds, published with Random123.
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_threefry_matches_its_published_vectors(key, counter, expected):
    assert tuple(map(int, threefry(np.uint32(key), *np.uint32(counter)))) == expected


def test_samplers_have_their_distributions():
    freedom = np.float32([1, 2, 7, 95, 0])

    def draw(draws):
        noise = js.StudentT(4.0).sample(draws, jnp.zeros(3), jnp.full(3, 2.0), None)
        uniform, normal = (
            js.Problem(np.zeros((2, 6)), contexts=kind).draw_units(draws, 2).columns[:, 0]
            for kind in ("uniform", "gaussian")
        )
        few = draws.normal(Stream.BETA, 2)
        return draws.chi_square(jnp.asarray(freedom)), noise, uniform, normal, few

    squares, noise, uniform, normal, few = across_runs(draw, 40_000)
    laws = [(squares[:, i], stats.chi2(df)) for i, df in enumerate(freedom[:-1])]
    laws += [(noise[:, 0], stats.t(4, scale=np.sqrt(2))), (few[:, 1], stats.norm)]
    laws += [(column, stats.uniform(-1, 2)) for column in uniform.T[1:]]
    for values, law in [*laws, (normal[:, 5], stats.norm)]:
        assert stats.kstest(values, law.cdf).pvalue > RARELY
    assert (squares[:, -1] == 0).all()
    assert (uniform[:, 0] == 1).all()
    together = np.column_stack([squares[:, :-1], uniform[:, 1:], few])
    assert np.abs(np.corrcoef(together.T) - np.eye(11)).max() < 4.5 / np.sqrt(40_000)


@pytest.mark.parametrize("terms", [1, 5, 16, 17])
def test_inverse_and_top_eigenvalue_match_lapack(terms):
    rows = np.random.default_rng(0).normal(size=(50, 60, terms))
    rows[0] = 0
    rows[1, :, -1] = 2 * rows[1, :, 0] * (terms > 1)
    grams = rows.swapaxes(1, 2) @ rows
    grams[2] = 3 * np.eye(terms)  # Repeated eigenvalues, where the gradient of eigh is NaN.

    def both(gram):
        return linalg.invert(gram), jax.value_and_grad(linalg.top_eigenvalue)(gram)

    (inverse, regular), (top, slope) = jax.device_get(jax.jit(jax.vmap(both))(np.float32(grams)))
    assert regular.tolist() == [False, False] + [True] * 48
    assert not inverse[:2].any()
    np.testing.assert_allclose(inverse[2:], np.linalg.inv(grams[2:]), atol=1e-6)
    np.testing.assert_allclose(top, np.linalg.eigvalsh(grams)[:, -1], rtol=1e-4)
    assert np.isfinite(slope).all()
    vector = np.linalg.eigh(grams[3])[1][:, -1]
    np.testing.assert_allclose(slope[3], np.outer(vector, vector), atol=1e-4)


@pytest.mark.parametrize("moving", [0, 1])
def test_the_gradient_of_four_arms_chances_in_their_means_or_their_variances_alone(moving):
    moments = np.array([[0, 0.3, 0.5, -0.2], [1, 0.5, 0.2, 0.8]])[..., None]

    def chance(factor):
        scaled = [own * factor if at == moving else own for at, own in enumerate(moments)]
        return gaussian.best_probabilities(*map(jnp.asarray, scaled))[0, 0]

    both = jax.jit(jax.value_and_grad(chance))
    difference = float(both(1.05)[0] - both(0.95)[0]) / 0.1
    assert float(both(1.0)[1]) == pytest.approx(difference, rel=0.01)


def as_predicted(means, variances):
    """Two arms come as the second one's lead."""
    if len(means) > 2:
        return means, variances
    return means[1:] - means[:1], variances.sum(0, keepdims=True)


@pytest.mark.parametrize("arms", [2, 3, 4])
def test_gradients_are_finite_before_any_arm_has_a_fit(arms):
    def both(sigma):
        moments = as_predicted(jnp.zeros((arms, 1)), sigma * jnp.zeros((arms, 1)))
        return gaussian.best_probabilities(*moments)[0, 0] + gaussian.expected_regret(*moments)[0]

    assert jax.jit(jax.grad(both))(1.0) == 0


@pytest.mark.parametrize("arms", [2, 3, 5, 10])
def test_integrals_over_arms_match_quadrature(arms):
    random = np.random.default_rng(arms)
    spreads = np.exp(random.normal(size=(arms, 12)) * np.linspace(0, 1.2, 12))
    means = random.normal(size=(arms, 12)) * np.resize([0.1, 1, 3], 12)
    both = jax.jit(lambda *a: (gaussian.best_probabilities(*a), gaussian.expected_regret(*a)))
    chances, regrets = jax.device_get(
        both(*as_predicted(np.float32(means), np.float32(spreads**2)))
    )
    for column, (mean, spread) in enumerate(zip(means.T, spreads.T, strict=True)):
        grid = np.linspace((mean - 7 * spread).min(), (mean + 7 * spread).max(), 20_001)
        law = stats.norm(mean[:, None], spread[:, None])
        below = law.logcdf(grid)
        density = law.pdf(grid) * np.exp(below.sum(0) - below)
        regret = integrate.simpson(grid * density.sum(0), x=grid) - mean.max()
        np.testing.assert_allclose(
            chances[:, column], integrate.simpson(density, x=grid), atol=1e-4
        )
        assert regrets[column] == pytest.approx(regret, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(("narrow", "tolerance"), [(1e-2, 3e-4), (1e-3, 2e-3)])
def test_chances_among_arms_of_very_unequal_spreads(narrow, tolerance):
    spreads = np.array([1, 0.8, narrow, 1.2 * narrow, 0.9 * narrow])[:, None]
    means = np.random.default_rng(0).normal(size=(5, 40)) * spreads
    found = jax.jit(gaussian.best_probabilities)(
        np.float32(means), np.float32(np.tile(spreads**2, 40))
    )
    grid = np.union1d(np.linspace(-9, 9, 2001), np.linspace(-10, 10, 2001) * narrow)
    law = stats.norm(means[..., None], spreads[..., None])
    below = law.logcdf(grid)
    exact = integrate.trapezoid(law.pdf(grid) * np.exp(below.sum(0) - below), x=grid)
    np.testing.assert_allclose(found, exact, atol=tolerance)


def test_normals_are_scipys_quantiles_of_their_words_out_to_the_last():
    words = np.append(np.random.default_rng(0).integers(2**32, size=9999), [0, 2**32 - 1, 2**20])
    expected = stats.norm.ppf(((words >> 9) + 0.5) / 2**23)
    found = jax.jit(to_normal)(words.astype(np.uint32))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=1e-6)
