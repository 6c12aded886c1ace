"""The posterior that divides by the chance of the stop."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxstop as js

EQUAL = js.Design(
    js.Thompson(sigma=1.0, clip=0.1), js.Threshold(0.02), 100, 30, js.Problem(np.zeros((2, 3)))
)


def stops_by_numpy(gaps, sigma, rule, random):
    """Two arms' stop batches under Thompson sampling without contexts, one run for each gap."""
    counts, sums, stops = np.zeros((2, len(gaps))), np.zeros((2, len(gaps))), np.zeros(len(gaps))
    share = np.full(len(gaps), 0.5)
    for batch in range(1, 31):
        second = random.binomial(100, share)
        units = np.stack([100 - second, second])
        counts += units
        sums += units * np.stack([0 * gaps, gaps]) + random.normal(0, sigma[:, None] * units**0.5)
        stops[(stops == 0) & (counts.min(0) >= 1 / rule.k)] = batch
        lead = np.diff(sums / counts, axis=0)[0] / np.sqrt((1 / counts).sum(0))
        share = stats.norm.cdf(lead).clip(0.1, 0.9)
    return stops


@pytest.fixture(scope="module")
def late_stop():
    """A log, its design, and the posterior of its gap on a grid, by brute force."""
    rule = js.Threshold(1 / 199.5, sigma=1.0)
    design = EQUAL.replace(problem=js.Problem([[0.0], [0.0]]), stop=rule)
    log = js.simulate_log(design, int(np.argmax(js.simulate(design).stop_batch == 10)))
    by_arm = [log.rewards[log.arms == arm] for arm in range(2)]
    sigma = np.array([rewards.std(ddof=1) for rewards in by_arm])
    error = np.hypot(*(stats.sem(rewards) for rewards in by_arm))
    grid = by_arm[1].mean() - by_arm[0].mean() + error * np.linspace(-5, 5, 51)
    stops = stops_by_numpy(grid.repeat(8000), sigma, rule, np.random.default_rng(0))
    chance = (stops.reshape(51, -1) == 10).mean(1)
    return log, design, grid, stats.norm.pdf(grid, grid[25], error) / chance.clip(1e-4), error


def test_the_posterior_is_the_normal_over_the_chance_of_the_stop(late_stop):
    log, design, grid, density, error = late_stop
    result = js.infer(log, "truncated", design)
    shares = (density.cumsum() - density / 2) / density.sum()
    exact = np.interp([0.25, 0.5, 0.75], shares, grid)
    found = np.quantile(np.diff(result.draws[..., 0]), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(found, exact, atol=0.2 * error)
    assert np.abs(exact - grid[25] - error * stats.norm.ppf([0.25, 0.5, 0.75])).max() > 0.3 * error
    assert result.diagnostics["r_hat"] < 1.02
    assert not result.warnings


def test_the_distribution_has_mass_one_and_draws_from_its_density(late_stop):
    log, design, *_ = late_stop
    posterior = js.Truncated().posterior(log, design)
    errors = np.sqrt(1 / np.bincount(log.arms))
    axes = log.coefficients + errors[:, None] * np.linspace(-7, 7, 141)[None]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)[..., None]
    masses = np.exp(posterior.log_prob(points)) * np.prod(errors / 10)
    assert masses.sum() == pytest.approx(1, abs=0.05)
    draws = np.asarray(posterior.sample(jax.random.key(0), (8000,)))[..., 0]
    mean = np.einsum("ij,ijk->k", masses, points[..., 0]) / masses.sum()
    assert (np.abs(draws.mean(0) - mean) < 0.1 * errors).all()


def test_the_distribution_is_refused_where_people_have_several_rows(late_stop):
    log, design, *_ = late_stop
    with pytest.raises(js.InputError, match="takes every row for another person"):
        js.Truncated().posterior(log.replace(units=np.arange(log.rows) // 4), design)


@pytest.mark.slow
def test_the_distribution_takes_the_control_that_is_named():
    policy, problem = js.Thompson(1.0, clip=0.02, control_share=0.6), js.Problem(np.zeros((3, 1)))
    design = EQUAL.replace(policy=policy, problem=problem, stop=js.Threshold(0.011, sigma=1.0))
    log = js.simulate_log(design)
    log = js.Log.from_arrays(log.contexts, np.array([*"cab"])[log.arms], log.rewards, log.batches)
    with pytest.raises(js.InputError, match="has a control arm"):
        js.Truncated().posterior(log, design)
    draws = js.Truncated().posterior(log, design, "c").sample(jax.random.key(0), (8000,))
    expected = js.infer(log, "truncated", design, baseline="c").draws
    assert (np.abs(draws.mean(0) - expected.mean(0)) < 0.15 * expected.std(0)).all()


@pytest.mark.slow
def test_it_covers_late_stops_where_wald_does_not():
    groups = js.calibrate(EQUAL, "truncated", 300, fill=300).by_stop_batch
    assert groups[-1]["wald_coverage"].mean < 0.75
    for group in groups:
        assert group["coverage"].mean > 0.88 - 2 * group["coverage"].se
        assert group["width_over_wald"].mean < 1.25


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"stop": js.OpportunityCost(0.002)}, "OpportunityCost"),
        ({"problem": js.Problem([[0.2], [0.2]], noise="bernoulli")}, "0/1 rewards"),
        ({"problem": js.Problem(np.zeros((2, 7)))}, "more than 12 coefficients"),
    ],
)
@pytest.mark.slow
def test_it_refuses_where_it_cannot_keep_its_level(changes, named):
    design = EQUAL.replace(changes)
    with pytest.raises(js.InputError, match=f"{named}.*use replay"):
        js.calibrate(design, "truncated")
    with pytest.raises(js.InputError, match=f"{named}.*use replay"):
        js.infer(js.simulate_log(design), "truncated", design)
