"""Bounds over regions, reweighted runs and constraints, against integrals and plain runs."""

import numpy as np
import pytest
from scipy import special, stats

import jaxstop as js
from experiments.guarantees import BASE_RATE, BINARY, FIVE_LOOKS, constrained, equal_arms, exact
from jaxstop.maths.tilt import bernoulli_tilt, gaussian_tilt, tilt_bound
from jaxstop.studies.rare.weights import rare_upper_bound
from tests.helpers import assert_within_error

SIX_LOOKS = equal_arms(js.UniformPolicy(), 2.2)


def test_the_tilt_bound_has_imprints_check_value():
    upper = stats.beta.ppf(0.99, 157, 8192 - 156)
    assert upper == pytest.approx(0.0228573567, abs=1e-10)
    found = tilt_bound(np.array([upper]), lambda power: gaussian_tilt(power, np.array(0.1)))
    assert found == pytest.approx(0.0299393108, abs=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_the_tilt_bound_covers_a_binomial_tail_and_is_close(seed):
    random = np.random.default_rng(seed)
    units, rate = random.integers(20, 2000), random.uniform(0.05, 0.9)
    moved = rate + random.uniform(0, 0.2) * np.sqrt(rate * (1 - rate) / units)
    before, after = stats.binom.sf(stats.binom.isf(0.02, units, rate), units, [rate, moved])
    bound = tilt_bound(np.array([before]), lambda power: units * bernoulli_tilt(power, rate, moved))
    assert after <= bound[0] <= 1.25 * after


def test_the_bound_covers_a_peak_that_lies_between_the_centres():
    """Only at the tie can both arms win wrongly, so there the rate is twice that beside it."""
    peak = exact([2.2] * 6, 0)[2]
    found = js.certify(SIX_LOOKS, {"problem.beta.1.0": (-0.17, 0.31)})
    assert found.tiles.false_winner.max() < 0.6 * peak
    assert peak < found.bound <= 1.1 * found.estimate < 1.15 * peak
    assert found.least_favourable == {"problem.beta.1.0": 0}
    for tile in found.to_frame().to_dict("records"):
        gap = min(abs(tile["problem.beta.1.0 from"]), abs(tile["problem.beta.1.0 to"]))
        _, right, named = exact([2.2] * 6, gap)
        assert named - right < tile["bound"]


def test_the_bound_covers_a_tie_on_the_edge_between_two_tiles():
    found = js.certify(SIX_LOOKS, {"problem.beta.1.0": (-0.1, 0.1)}, slack=0.5)
    assert exact([2.2] * 6, 0)[2] < found.bound


def test_the_command_bounds_two_ranges_and_draws_them(command, tmp_path):
    js.save_design(SIX_LOOKS, tmp_path / "design.toml")
    ranges = ["--region=problem.beta.0.0=0:0.02", "--region=problem.beta.1.0=0.01:0.04"]
    options = ["--slack", 0.6, "--out", tmp_path, "--json"]
    found = command("certify", tmp_path / "design.toml", *ranges, *options)
    assert exact([2.2] * 6, 0)[2] < found["bound"] <= 1.6 * found["estimate"]
    assert (tmp_path / "certificate.png").exists()


@pytest.mark.slow
def test_a_level_that_is_tuned_over_a_region_holds_at_its_tie():
    region = {"problem.beta.1.0": (-0.05, 0.11)}
    tuned = js.tune(SIX_LOOKS, "stop.probability", alpha=0.05, region=region, runs=30_000)
    rate = exact([special.ndtri(tuned.design.stop.probability)] * 6, 0)[2]
    assert 0.041 < rate < tuned.to_dict()["bound"] <= 0.05


@pytest.mark.slow
def test_a_margin_takes_its_level_over_a_region():
    design = SIX_LOOKS.replace({"stop.margin": 0.2})
    with pytest.raises(js.InputError, match="give a region"):
        js.tune(design, "stop.probability", alpha=0.05)
    region = {"problem.beta.1.0": (-0.31, 0.1)}
    tuned = js.tune(design, "stop.probability", alpha=0.05, region=region, runs=30_000)
    rate = exact([special.ndtri(tuned.design.stop.probability)] * 6, 0)[1]
    assert 0.041 < rate < tuned.to_dict()["bound"] <= 0.05


@pytest.mark.parametrize(
    ("problem", "region", "cause"),
    [
        (js.Problem([[0], [0]], noise="student_t"), None, "gaussian or bernoulli"),
        (js.Problem([[0], [0]], prior=0.1), None, "prior"),
        (js.Problem([[0], [0]], large_batch=True), None, "large-batch"),
        (js.Problem([[0], [0]], mean=lambda x, t: x * np.ones((1, 2))), None, "mean function"),
        (js.Trial.from_table([[1], [1]], [[0, 1], [1, 0]]), None, "table"),
        (js.Problem([[0], [0]]), {"problem.sigma": (1, 2)}, "single coefficients"),
        (js.Problem(np.eye(2), contexts="gaussian"), {"problem.beta.1.1": (0, 1)}, "known bounds"),
        (BINARY.problem, {BASE_RATE: (0.5, 1.2)}, "corner"),
        (BINARY.problem.replace(beta=[[0], [0.1]]), {BASE_RATE[1]: (0.1, 0.2)}, "off those ends"),
        (BINARY.problem, {BASE_RATE: (0.2, 0.1)}, "reversed"),
        (BINARY.problem, {BASE_RATE: (0.1, 0.2), BASE_RATE[0]: (0.1, 0.2)}, "two of"),
    ],
)
def test_a_world_without_a_bound_or_a_weight_is_refused(problem, region, cause):
    design = BINARY.replace(problem=problem)
    with pytest.raises(js.InputError, match=cause):
        js.certify(design, region or {BASE_RATE: (0.1, 0.2)})
    if region is None:
        with pytest.raises(js.InputError, match=cause):
            js.simulate(design, rare=True)


def test_rare_rates_are_those_of_recursive_integration(tmp_path):
    bars, options = [3, 4], {"rare": True, "out": tmp_path}
    grid = {"stop.probability": special.ndtr(bars)}
    table = js.sweep(SIX_LOOKS, grid, 100_000, **options).to_frame()
    for bar, row in zip(bars, table.itertuples(), strict=True):
        found = js.Figure(row.false_winner, row.false_winner_se)
        assert_within_error(found, exact([bar] * 6, 0)[2])
        assert found.se < 0.02 * found.mean < row.false_winner_upper
    assert js.sweep(SIX_LOOKS, grid, 100_000, **options).to_frame().equals(table)


@pytest.mark.parametrize(
    "problem",
    [
        js.Problem([[0, 0.5], [0.02, -0.2]], [1, 1.3], drift=0.05, curvature=[0.3, 0]),
        js.Problem([[-1, 2], [-1, 2]], noise="bernoulli", link="logit"),
    ],
)
@pytest.mark.slow
def test_reweighted_runs_agree_with_plain_ones(problem):
    design = js.Design(js.Thompson(clip=0.1), js.Superiority(0.9995), 60, 4, problem)
    plain = js.simulate(design, 400_000).false_winner
    rare = js.simulate(design, 40_000, rare=True).false_winner
    assert_within_error(rare, *plain)
    assert rare.se < plain.se  # From a tenth of the runs.


@pytest.mark.parametrize("batches", [1, pytest.param(15, marks=pytest.mark.slow)])
def test_errors_that_come_from_a_low_estimate_of_sigma_are_found(batches):
    rule = js.Superiority(special.ndtr(7.5), sigma="pooled", min_batches=batches)
    design = js.Design(js.UniformPolicy(), rule, 30 // batches, batches, js.Problem([[0], [0]]))
    found = js.simulate(design, 100_000, rare=True).false_winner
    assert_within_error(found, 2 * stats.t.sf(special.ndtri(rule.probability), 28))
    assert found.se < 0.025 * found.mean


def assert_rare_rate(design, exact_rate, seeds=3):
    """A search that misses a kind of error does so under some seeds only."""
    for seed in range(seeds):
        found = js.simulate(design, 40_000, rare=True, seed=seed).false_winner
        assert_within_error(found, exact_rate)
        assert found.se < 0.04 * found.mean


@pytest.mark.slow
def test_errors_of_an_arm_that_got_few_units_are_found():
    """Given its share of the squares, which has a beta distribution, Welch's statistic is a t."""

    def given(first):
        units = np.array([first, 16 - first])

        def beyond(share):
            variance = 14 * (np.array([share, 1 - share]) / units / (units - 1)).sum()
            return 2 * stats.t.sf(7 * np.sqrt(variance / (1 / units).sum()), 14)

        return stats.beta(*(units - 1) / 2).expect(beyond)

    rate = sum(stats.binom.pmf(first, 16, 0.5) * given(first) for first in range(2, 15))
    rule = js.Superiority(special.ndtr(7))
    assert_rare_rate(js.Design(js.UniformPolicy(), rule, 16, 1, js.Problem([[0], [0]])), rate)


class SlopeTest(js.Rule):
    """Either arm can win wrongly in two opposite ways."""

    def compare(self, progress):
        slopes, variance = progress.fit.coefficients[:, 1], progress.fit.inverse_gram[:, 1, 1].sum()
        return 6 * variance**0.5, abs(slopes[1] - slopes[0])

    def winner(self, progress):
        return progress.fit.coefficients[:, 0].argmax()


@pytest.mark.parametrize(
    ("shares", "rule", "terms"),
    [([999, 1], js.Superiority(special.ndtr(6), sigma=1.0), 1), (None, SlopeTest(), 2)],
)
@pytest.mark.slow
def test_errors_are_found_at_any_scale_and_in_any_direction(shares, rule, terms):
    policy, problem = js.UniformPolicy(shares=shares), js.Problem(np.zeros((2, terms)))
    design = js.Design(policy, rule, 50_000 if shares else 400, 1, problem)
    assert_rare_rate(design, 2 * special.ndtr(-6))


@pytest.mark.slow
def test_errors_of_a_winner_that_trailed_after_the_pilot_are_found():
    """Nearly all units come after the shares are fixed, so the statistic is all but normal."""
    rule = js.Superiority(special.ndtr(5), sigma=1.0, min_batches=2)
    design = js.Design(js.EpsilonGreedy(0.2), rule, [120, 100_000], 2, js.Problem([[0], [0]]))
    assert_rare_rate(design, 2 * special.ndtr(-5))


@pytest.mark.parametrize(
    ("rate", "drift", "size", "probability"),
    [(3e-6, 0, 4_000_000, 0.999), (1 - 1e-4, 0, 200_000, 0.999), (0.02, 0.05, 200, 0.9999)],
)
@pytest.mark.slow
def test_reweighted_events_that_are_scarce_or_drift_agree_with_plain_ones(
    rate, drift, size, probability
):
    problem = js.Problem([[rate]] * 2, noise="bernoulli", drift=drift)
    design = js.Design(js.UniformPolicy(), js.Superiority(probability), size, 4, problem)
    plain = js.sweep(design, {}, 2_000_000).to_frame().iloc[0]
    found = js.simulate(design, 40_000, rare=True).false_winner
    assert_within_error(found, plain.false_winner, plain.false_winner_se)


def test_designs_are_compared_by_their_reweighted_rates():
    designs = {str(bar): equal_arms(js.UniformPolicy(), bar) for bar in (5, 6)}
    gap = js.compare(designs, 10_000, by_batch=False, rare=True).differences["6"]["false_winner"]
    assert_within_error(gap, exact([6] * 6, 0)[2] - exact([5] * 6, 0)[2])


@pytest.mark.slow
def test_a_rate_that_single_precision_would_lose_is_refused():
    with pytest.raises(js.InputError, match="below 1e-34"):
        js.simulate(SIX_LOOKS.replace({"problem.beta.1.0": 1.56}), 20_000, rare=True)


@pytest.mark.slow
def test_rare_rates_of_few_events_do_not_depend_on_the_seed():
    """The pilot can reach a world in which an arm never fails, and must leave it again."""
    design = BINARY.replace({"problem.beta": [[0.9], [0.93]], "stop.probability": 0.9999})
    first, *others = (js.simulate(design, 20_000, seed=n, rare=True).false_winner for n in range(6))
    for found in others:
        assert_within_error(found, *first)


@pytest.mark.slow
def test_outcomes_that_come_too_late_add_no_noise_to_a_rare_rate():
    null = FIVE_LOOKS.replace({"problem.beta.1.0": 0, "stop.probability": [special.ndtr(4)] * 5})
    found = js.simulate(null.replace(delay=2), 20_000, rare=True).false_winner
    assert_within_error(found, exact([4, 4, 4, 9, 4], 0)[2])  # No look sees four batches.
    assert found.se < 0.02 * found.mean


def test_an_unsure_standard_error_gives_no_upper_bound():
    assert rare_upper_bound(js.Figure(1e-6, 1e-8), 10_000) == pytest.approx(1.016e-6, rel=1e-3)
    assert rare_upper_bound(js.Figure(1e-6, 2e-7), 10_000) > 10 * 3 / 10_000
    assert rare_upper_bound(js.Figure(0.05, np.nan), 1) == 1


def test_a_rate_without_errors_has_an_upper_bound():
    found = js.simulate(SIX_LOOKS.replace({"stop.min_batches": 7}), 1000, rare=True)
    assert (found.false_winner.mean, found.false_winner_upper) == (
        0,
        pytest.approx(1 - 0.05**0.001),
    )


def test_each_look_has_its_own_threshold(tmp_path):
    bars = [3.5, 2.0, 3.0, 1.7, 2.5]
    js.save_design(
        FIVE_LOOKS.replace({"stop.probability": special.ndtr(bars)}), tmp_path / "d.toml"
    )
    found = js.simulate(js.load_design(tmp_path / "d.toml"), 50_000).summary()
    for name, expected in zip(("samples", "power"), exact(bars, 0.185), strict=False):
        assert_within_error(found[name], expected)
    with pytest.raises(js.InputError, match="5 values for 6 batches"):
        FIVE_LOOKS.replace(max_batches=6)


@pytest.mark.parametrize("rule", [js.Threshold, js.ExpectedRegret, js.Superiority])
def test_a_log_meets_the_threshold_of_its_own_look(rule):
    """Its batches have half the planned size, so Superiority's second look is its fourth batch."""
    never, now = (1 - 1e-15, 0.51) if rule is js.Superiority else (1e-30, 10)
    design = js.Design(js.UniformPolicy(), rule([never, now, *[never] * 4]), 200, 6)
    arms, noise = np.arange(500) % 2, np.random.default_rng(0).normal(size=500)
    log = js.Log.from_arrays(np.ones((500, 1)), arms, 0.3 * arms + noise, np.arange(500) // 100)
    assert js.analyze(log, design, method="wald").stop_batch == (4 if rule is js.Superiority else 2)


@pytest.mark.slow
def test_an_impossible_power_is_refused_with_the_nearest():
    """One look at the horizon has the most power at this level."""
    most = special.ndtr(0.15 * np.sqrt(250) - 1.96)
    with pytest.raises(js.InputError, match="nearest that can is") as refusal:
        constrained(FIVE_LOOKS.replace({"problem.beta.1.0": 0.15}), steps=80, runs=100_000)
    assert float(str(refusal.value).split("can is ")[1][:5]) == pytest.approx(most, abs=0.015)


@pytest.mark.slow
def test_the_descent_counts_the_last_look_after_a_delay():
    """The outcomes of two batches arrive only after the horizon, and most winners with them."""
    late = FIVE_LOOKS.replace({"problem.beta.1.0": 0.19}, delay=2)
    tuned = constrained(late, runs=200_000)
    assert tuned.figures["false_winner"].mean == pytest.approx(0.05, abs=0.003)
    assert tuned.figures["power"].mean == pytest.approx(0.8, abs=0.003)
    assert tuned.figures["samples"].mean < 930  # Bars placed without that look take about 950.


@pytest.mark.slow
def test_a_plan_holds_its_level_from_half_to_twice_the_odds():
    design = js.plan([0.1, 0.3], batch_size=40, shape=0).design
    for odds in np.geomspace(0.5, 2, 5) / 9:
        null = design.replace({"problem.beta": [[odds / (1 + odds)]] * 2})
        rate = js.simulate(null, 100_000, seed=5).false_winner
        assert rate.mean < 0.05 + 4 * rate.se


@pytest.mark.slow
def test_a_rate_that_rests_on_a_few_runs_is_withheld():
    """The arms tie only on average, so errors need an odd mix of contexts. Plain runs: 2.5e-4."""
    segments = [[1, 0], [1, 0], [1, 0], [1, 1]]
    null = js.Problem([[0.02, 0.7], [0.22, -0.1]], contexts=segments, noise="bernoulli")
    design = js.Design(js.UniformPolicy(), js.Superiority(special.ndtr(4.5)), 4000, 4, null)
    with pytest.raises(js.InputError, match="carry the whole rate"):
        js.simulate(design, 10_000, rare=True)
    point = js.sweep(design, {}, 10_000, rare=True).to_frame().iloc[0]
    assert np.isnan(point.false_winner)
    assert 2.5e-4 < point.false_winner_upper < 0.01


@pytest.mark.slow
def test_errors_of_arms_with_hardly_more_units_than_terms_are_not_reweighted():
    rule, null = js.Superiority(special.ndtr(5.5)), js.Problem([[0, 0.5], [0, 0.5]])
    with pytest.raises(js.InputError, match="hardly more units than terms"):
        js.simulate(js.Design(js.Thompson(clip=0.1), rule, 24, 4, null), rare=True)
