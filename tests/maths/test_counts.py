import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxstop.maths import comparisons, linalg
from jaxstop.maths.counts import binomial, multinomial
from jaxstop.maths.random import Draws, Stream
from tests.maths.test_numerics import RARELY, across_runs

pytestmark = pytest.mark.numerics

LAWS = [(1, 0.5), (7, 0.9), (2000, 0.001), (2000, 0.00499), (2000, 0.00501), (21, 0.5)]
LAWS += [(333, 0.03), (500, 0.98), (10**7, 0.001), (10**7, 0.5), (10**7, 1e-7)]


def assert_fits(values, law):
    edges = np.unique(law.ppf([0.001, 0.01, *np.arange(1, 20) / 20, 0.99]))
    shares = np.diff(law.cdf(edges), prepend=0, append=1)
    counts = np.bincount(np.searchsorted(edges, values), minlength=len(shares))
    assert counts[shares == 0].sum() == 0
    assert stats.chisquare(counts[shares > 0], len(values) * shares[shares > 0]).pvalue > RARELY


def test_binomials_have_their_distributions():
    trials, chances = np.float32([*LAWS, (0, 0.5), (9, 0), (9, 1), (9, np.nan)]).T
    drawn = across_runs(
        lambda own: binomial(own, Stream.NOISE, jnp.asarray(trials), chances), 100_000
    )
    for values, law in zip(drawn.T, LAWS, strict=False):
        assert_fits(values, stats.binom(*law))
    assert (drawn[:, -4:-1] == [0, 0, 9]).all()
    assert np.isnan(drawn[:, -1]).all()


def test_a_runs_binomials_do_not_depend_on_the_runs_beside_it():
    keys, trials = np.uint32([[1, 2], [3, 4], [5, 6]]), jnp.array([[5.0, 40], [900, 10**6]])

    def draw(key, chance):
        return binomial(Draws(key, jnp.int32(3)), Stream.NOISE, trials, jnp.full((2, 2), chance))

    chances = np.float32([0.1, 0.7])
    together = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(keys, chances)
    np.testing.assert_array_equal(together, [[draw(key, own) for own in chances] for key in keys])


def test_a_multinomial_keeps_its_total_its_margins_and_their_correlation():
    chances, trials = np.float32([0.5, 0.001, 0, 0.299, 0.2]), jnp.array([3.0, 5000])
    both = jnp.tile(chances[:, None], 2)
    drawn = across_runs(lambda own: multinomial(own, Stream.ARMS, trials, both), 40_000)
    assert (drawn.sum(1) == [3, 5000]).all()
    assert not drawn[:, 2].any()
    for kind in (0, 1, 3, 4):
        assert_fits(drawn[:, kind, 1], stats.binom(5000, chances[kind]))
    assert np.corrcoef(drawn[:, 0, 0], drawn[:, 4, 0])[0, 1] == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize("terms", [3, 20])
def test_a_norm_is_judged_without_being_found(terms):
    random = np.random.default_rng(terms)
    rows = random.normal(size=(200, 30, terms))
    grams = rows.swapaxes(1, 2) @ rows
    ratios = np.exp(random.normal(size=200) * np.resize([0.002, 0.2, 3], 200))
    limits = np.linalg.eigvalsh(grams)[:, -1] * ratios
    found = jax.jit(jax.vmap(linalg.norm_is_under))(np.float32(grams), np.float32(limits))
    assert (found == (ratios > 1))[np.abs(ratios - 1) > 1e-5].all()


@pytest.mark.parametrize("arms", [2, 3, 6])
def test_chances_about_means_match_quadrature_far_into_the_tail(arms):
    random = np.random.default_rng(arms)
    spreads = np.exp(random.normal(0, 0.5, (24, arms)))
    means = random.normal(size=(24, arms))
    means[:, 0] += np.linspace(-2, 12, 24)
    is_open = np.arange(arms)[None] < np.resize([arms, max(arms - 1, 2)], 24)[:, None]

    def both(*posterior):
        z = comparisons.lead_as_z(*posterior, jnp.int32(0))
        return z, comparisons.chance_all_within(*posterior, jnp.float32(4))

    found = np.transpose(
        jax.jit(jax.vmap(both))(np.float32(means), np.float32(spreads**2), is_open)
    )
    x = np.linspace(-25, 35, 12_001)
    for (z, within), mean, spread, used in zip(found, means, spreads, is_open, strict=True):
        law = stats.norm(mean[used, None], spread[used, None])
        doubt = integrate.simpson(law.pdf(x)[0] * -np.expm1(law.logcdf(x)[1:].sum(0)), x=x)
        assert z == pytest.approx(stats.norm.isf(doubt), abs=0.003)
        inside = np.maximum(law.cdf(x + 4) - law.cdf(x), 1e-40)
        smallest = law.pdf(x) * inside.prod(0) / inside
        assert within == pytest.approx(integrate.simpson(smallest.sum(0), x=x), abs=2e-4)
