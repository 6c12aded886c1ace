"""Means with their spread, running totals, and rows that are people."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from tests import metrics
from tests.metrics import codes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PLANNED = js.Design(js.UniformPolicy(), js.Superiority(stats.norm.cdf(2.0528), 0.5), 600, 6)


@given(st.lists(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=9), min_size=1, max_size=5))
def test_two_weighted_rows_have_a_group_s_count_mean_and_spread(groups):
    rows = [(n, "a", len(y), np.mean(y), len(y) * np.var(y)) for n, y in enumerate(groups)]
    table = pd.DataFrame(rows, columns=["batch", "arm", "n", "reward", "scatter"])
    table["v"] = table.scatter / np.maximum(table.n - 1, 1)
    log = js.read_log(table, count="n", variance="v", cumulative=False, as_is=["n", "reward"])
    for place, y in enumerate(groups):
        own = log.batches == place
        expanded = np.repeat(log.rewards[own], log.counts[own].astype(int))
        found, wanted = ((len(v), np.mean(v), np.std(v)) for v in (expanded, y))
        np.testing.assert_allclose(found, wanted, atol=1e-6)


def spend(seed=0, **layout):
    random = np.random.default_rng(seed)
    frame = metrics.units(random, lambda arm, _: random.gamma(4, 5 + arm / 5) - 30, **layout)
    return frame.assign(device=random.choice(["phone", "desk"], len(frame)))


@pytest.mark.parametrize("spread", ["sd", "variance"])
@pytest.mark.slow
def test_summaries_give_what_their_rows_give(spread):
    rows = spend()
    table = metrics.summarised(rows, ["batch", "arm", "device"])
    table[spread] = table.pop("sd") ** (1 if spread == "sd" else 2)
    log = js.read_log(table, count="n", context="device", **{spread: spread})
    design = js.Design(js.UniformPolicy(), js.Superiority(0.999), 1000, 8)
    short, full = (
        js.analyze(one, design, "aipw") for one in (log, js.read_log(rows, context="device"))
    )
    assert (len(log.rewards), log.rows, log.notes) == (2 * len(table), len(rows), ())
    fit = smf.ols("reward ~ device", rows[rows.arm == "new"]).fit()
    np.testing.assert_allclose(
        [short.coefficients[1], short.standard_errors[1]], [fit.params, fit.bse]
    )
    np.testing.assert_allclose(short.effects[0][2:7], full.effects[0][2:7], rtol=1e-6)
    np.testing.assert_allclose(*([look["statistic"] for look in a.path] for a in (short, full)))
    again = js.read_log(log.to_frame(), count="count", sd="sd")
    assert again.noise_variances == pytest.approx(rows.groupby("arm").reward.var().to_numpy())


def test_summaries_of_rates_are_read_as_successes_and_odd_rows_are_handled():
    rows = metrics.conversions(np.random.default_rng(0))
    assert js.read_log(metrics.summarised(rows), count="n", sd="sd").is_binary
    table = metrics.summarised(spend())
    table.loc[0, ["n", "sd"]], table.loc[2, ["n", "reward", "sd"]] = (
        (1, np.nan),
        (0, np.nan, np.nan),
    )
    log = js.read_log(table, count="n", sd="sd")
    assert (log.rows, log.pending_rows) == (table.n.sum(), 0)
    for value, message in ((np.nan, "'sd' has 1 missing"), (-1, "0 or more")):
        table.loc[5, "sd"] = value
        with pytest.raises(js.InputError, match=message):
            js.read_log(table, count="n", sd="sd")


@pytest.mark.parametrize(
    ("name", "flag"), [("sd", "--sd"), ("Std Dev", "--sd"), ("var", "--variance")]
)
def test_the_advice_on_summaries_works(name, flag, command, tmp_path):
    table = metrics.summarised(rows := spend())
    table[name] = table.pop("sd") ** (1 if flag == "--sd" else 2)
    table.to_csv(file := tmp_path / "log.csv", index=False)
    advice = command("analyze", file, "--json", status=2)
    assert f"give --count n and {flag} " in advice
    followed = command("analyze", file, "--json", "--count", "n", flag, name)
    assert (followed["rows"], followed["warnings"]) == (len(rows), [])
    whole = table.assign(reward=table.reward.abs().round())
    with pytest.raises(js.InputError, match=flag):
        js.read_log(whole, count="n")


def pooled_difference(totals):
    last = totals[totals.batch == totals.batch.max()]
    rates = (last.reward / last.n).to_numpy()
    return rates[1] - rates[0], np.sqrt((rates * (1 - rates) / last.n).sum())


@pytest.mark.parametrize("late", [False, True])
def test_running_totals_are_refused_until_named_and_then_give_the_last_row_s_result(late):
    totals = metrics.running_totals(np.random.default_rng(1), late=late)
    for part in (
        totals,
        totals[totals.batch > 12 - 6 * late],
        totals[totals.batch <= 3 + late * 3],
    ):
        with pytest.raises(js.InputError, match=r"give --cumulative.*give --no-cumulative"):
            js.read_log(part.sample(frac=1, random_state=0), count="n")
    log = js.read_log(totals, count="n", cumulative=True)
    assert codes(log) == ["last_totals_carry_the_estimate"] * late
    design = js.Design(js.UniformPolicy(), js.Superiority(0.9999), 2000, 30)
    analysis = js.analyze(log, design)
    estimate, se = pooled_difference(totals)
    assert log.rows == totals.groupby("arm").n.max().sum()
    assert analysis.effects[0].estimate == pytest.approx(estimate, abs=0.05 * se)
    assert analysis.effects[0].se == pytest.approx(se, rel=0.02)
    assert ("boundary_raised" in codes(analysis)) == late
    # The rule and the path see each look as it was.
    earlier, earlier_se = pooled_difference(totals[totals.batch <= 5])
    assert analysis.path[4]["statistic"] == pytest.approx(abs(earlier / earlier_se), rel=1e-3)
    assert analysis.effects_by_batch["new"].estimate[4] == pytest.approx(earlier, abs=0.1 * se)
    assert np.diff(log.first(5).coefficients[:, 0])[0] == pytest.approx(earlier)


@pytest.mark.parametrize("late", [False, True])
def test_running_means_give_the_last_row_s_t_test(late):
    rows = spend(2)
    growing = lambda day: rows.reward + late * 3 * (day - rows.batch) * (rows.reward > 0)  # noqa: E731
    looks = [rows.assign(reward=growing(day), batch=day)[rows.batch <= day] for day in range(1, 9)]
    log = js.read_log(metrics.summarised(pd.concat(looks)), count="n", sd="sd", cumulative=True)
    fit = smf.ols("reward ~ arm", looks[-1]).fit(cov_type="HC2")
    (effect,) = js.analyze(log).effects
    assert (log.looks is not None, log.rows) == (late, len(rows))
    assert effect.estimate == pytest.approx(fit.params.iloc[1], abs=0.1 * effect.se)
    assert effect.se == pytest.approx(fit.bse.iloc[1], rel=0.01)


def test_running_totals_of_other_shapes():
    totals = metrics.running_totals(np.random.default_rng(3), days=48)
    last = totals.groupby("arm").n.max().sum()

    def read(frame, **options):
        with pytest.raises(js.InputError, match="--cumulative"):
            js.read_log(frame, count="n", **options)
        return js.read_log(frame, count="n", cumulative=True, **options)

    hourly = totals.assign(
        batch=pd.Timestamp("2026-03-02") + pd.to_timedelta(6 * totals.batch, "h")
    )
    assert (read(hourly, period="day").rows, read(totals.drop(index=[7, 60])).rows) == (last, last)
    segments = pd.concat([totals.assign(device=device) for device in "ab"])
    assert read(segments).rows == read(segments, context="device").rows == 2 * last
    corrected = totals.copy()
    corrected.loc[40, "n"] = corrected.n[39] - 5
    assert read(corrected).rows == last
    cohort = read(totals.assign(n=50_000))
    assert (cohort.rows, len(cohort.batch_names)) == (100_000, 48)
    waiting = read(totals.assign(reward=totals.reward.where(totals.batch < 48)))
    assert (waiting.rows + waiting.pending_rows, waiting.pending_batches) == (last, ("48",))
    with pytest.raises(js.InputError, match="cannot fall"):
        js.read_log(totals.assign(n=totals.n[::-1].to_numpy() + 9000), count="n", cumulative=True)


def test_a_ramp_up_is_read_as_it_is_and_its_running_totals_keep_their_batches():
    random, day = np.random.default_rng(4), np.repeat(np.arange(1, 9), 2)
    n = np.column_stack([2000 + 100 * np.arange(8), 100 * 2 ** np.arange(8)]).ravel()
    ramp = pd.DataFrame({"batch": day, "arm": np.resize(metrics.ARMS, 16), "n": n})
    ramp["reward"] = random.binomial(n, 0.03 * day)
    plain = js.analyze(js.read_log(ramp, count="n", cumulative=False))
    ramp[["n", "reward"]] = ramp.groupby("arm")[["n", "reward"]].cumsum()
    running = js.analyze(js.read_log(ramp, count="n", cumulative=True))
    assert running.effects[0] == pytest.approx(plain.effects[0])
    assert plain.effects[0].lower < 0 < plain.effects[0].upper < plain.wald.contrasts[0].lower
    assert (codes(running)[0], running.best_arm) == ("totals_mix_ramp_and_time", None)


def ramped_totals(random, converts_on_the_day):
    """Equal arms. Also returns the same users' outcomes under the day that assigned them."""
    new = random.binomial(20_000, np.repeat([0.05, 0.1, 0.25, 0.5], 3))
    users = np.column_stack([20_000 - new, new])
    buyers = random.binomial(users, 0.05)
    lags = 1 - (1 - converts_on_the_day) ** np.subtract.outer(range(1, 13), range(12)).clip(0)
    frame = pd.DataFrame({"batch": np.repeat(range(12), 2), "arm": np.resize(metrics.ARMS, 24)})
    running = frame.assign(n=users.cumsum(0).ravel(), reward=np.rint(lags @ buyers).ravel())
    return running, frame.assign(n=users.ravel(), reward=buyers.ravel())


def test_a_ramp_up_with_late_outcomes_recommends_no_arm_and_the_advice_works():
    running, by_assignment = ramped_totals(np.random.default_rng(0), 0.4)
    mixed = js.analyze(js.read_log(running, count="n", cumulative=True))
    assert mixed.effects[0].upper < 0
    assert (codes(mixed)[0], mixed.best_arm) == ("totals_mix_ramp_and_time", None)
    assert "is worse" not in mixed.to_text()
    (effect,) = js.analyze(js.read_log(by_assignment, count="n", cumulative=False)).effects
    assert effect.lower < 0 < effect.upper


def test_a_steady_ramp_up_is_seldom_doubted():
    random = np.random.default_rng(1)
    logs = [js.read_log(ramped_totals(random, 1)[0], count="n", cumulative=True) for _ in range(99)]
    assert sum(bool(log.notes) for log in logs) <= 4  # A rate of 1% exceeds this 3 times in 1,000.


def test_a_repeated_look_is_refused_and_segments_add_up():
    totals = metrics.running_totals(np.random.default_rng(0))
    units = totals.n[totals.batch == 20].sum()
    revised = totals.tail(2).assign(n=totals.n + 5)
    for again in (totals.tail(2), revised):
        overlapping = pd.concat([totals, again]).assign(site="shop", rate=lambda f: f.reward / f.n)
        with pytest.raises(js.InputError, match="rows 41, 42, and no column tells them apart"):
            js.read_log(overlapping, count="n", cumulative=True)
    segments = pd.concat([totals.assign(site=site) for site in ("shop", "app")])
    assert js.read_log(segments, count="n", cumulative=True).rows == 2 * units


def test_clean_totals_seldom_raise_any_doubt():
    """Each of the three checks may fire on 2% of them. Together they must stay below that."""
    random, doubted = np.random.default_rng(5), 0
    for _ in range(300):
        days, segments = random.integers(2, 30), random.choice([1, 3, 25])
        cells = pd.MultiIndex.from_product([range(days), metrics.ARMS, range(segments)])
        frame = cells.to_frame(False, ["batch", "arm", "country"])
        frame["n"] = random.poisson(random.uniform(700, 1300, days)[frame.batch])
        rates = random.uniform(0.03, 0.1, segments)[frame.country] + 0.001 * frame.batch
        try:
            doubted += bool(
                js.read_log(
                    frame.assign(reward=random.binomial(frame.n, rates)),
                    count="n",
                    context="country" if segments > 1 else (),
                    levels={"country": range(segments)} if segments > 1 else None,
                ).notes
            )
        except js.InputError:
            doubted += 1
    assert doubted <= 6


@pytest.mark.parametrize("identified", [True, False])
def test_clicks_of_views_get_the_delta_method_s_error(identified):
    frame = metrics.clicks_of_views(np.random.default_rng(6))
    estimate, se = metrics.delta_method(frame)
    log = js.read_log(frame if identified else frame.drop(columns="user"), count="views")
    named = js.read_log(frame, count="views", unit="user")
    assert (codes(log), codes(named)) == (["rows_taken_for_people"], [])
    assert "--unit" in log.notes[0]
    for analysis in map(js.analyze, (log, named)):
        assert analysis.effects[0].se == pytest.approx(se, rel=0.02)
        assert analysis.wald.contrasts[0].estimate == pytest.approx(estimate)
        assert not analysis.checks[0].failed
    heavy = metrics.clicks_of_views(np.random.default_rng(6), views=100, batches=20)
    daily = heavy.groupby(["batch", "arm"])[["views", "reward"]].sum().reset_index()
    doubted = js.analyze(js.read_log(daily, count="views"))
    assert (codes(doubted)[0], doubted.best_arm) == ("effect_varies_by_batch", None)
    assert not js.read_log(daily, count="views", as_is="views").notes


def test_an_effect_that_wears_off_is_not_taken_for_people():
    totals = pd.DataFrame({"batch": np.arange(40) // 2, "arm": ["a", "b"] * 20, "n": 20_000})
    rates = 0.1 + 0.04 * (totals.arm == "b") * 0.85**totals.batch
    log = totals.assign(reward=np.random.default_rng(0).binomial(totals.n, rates))
    assert not js.read_log(log, count="n").notes


def test_a_plan_does_not_count_people_who_are_only_a_guess():
    frame = metrics.clicks_of_views(np.random.default_rng(6))
    log = js.read_log(frame, count="views")
    for call in (lambda: js.analyze(log, PLANNED), lambda: js.Experiment(PLANNED, log)):
        with pytest.raises(js.InputError, match=r"count people.*--unit.*--as-is views"):
            call()


@pytest.mark.parametrize("views", [1.5, 20])
def test_people_who_are_all_alike_are_seldom_called_overdispersed(views):
    random = np.random.default_rng(7)
    frames = (metrics.clicks_of_views(random, 100, 4, views, spread=0) for _ in range(150))
    assert sum(bool(js.read_log(frame, count="views").notes) for frame in frames) <= 3


def test_any_ratio_of_person_totals_can_be_read():
    random = np.random.default_rng(8)
    frame = metrics.clicks_of_views(random)
    frame["reward"] = frame.reward * random.gamma(2, 10, len(frame))
    with pytest.raises(js.InputError, match="--unit"):
        js.read_log(frame, count="views")
    analysis = js.analyze(js.read_log(frame, count="views", unit="user"))
    estimate, se = metrics.delta_method(frame)
    assert analysis.wald.contrasts[0].estimate == pytest.approx(estimate)
    assert analysis.effects[0].se == pytest.approx(se, rel=0.02)
    with pytest.raises(js.InputError, match="rates into successes"):
        js.read_log(frame.assign(reward=random.random(len(frame))), count="views", unit="user")


@pytest.mark.parametrize("delay", [0, 2])
def test_a_plan_keeps_its_level_on_running_totals_that_convert_late(delay):
    days, arrivals = np.arange(20), np.rint(40_000 * 0.75 ** np.arange(20))
    converted = 0.1 * (1 - (6 / 7) ** np.maximum(days[:, None] - days + 1, 0))  # by day and cohort
    counts = {"n": arrivals.cumsum(), "reward": np.rint(converted @ arrivals)}
    frame = pd.concat(pd.DataFrame({"batch": days, "arm": arm} | counts) for arm in "ab")
    rule = js.Superiority(0.983, 0.5) | js.Equivalence(1e-4, 0.99)
    design = js.Design(js.UniformPolicy(), rule, (2 * arrivals).tolist(), 20, delay=delay)
    log = js.read_log(frame, count="n", cumulative=True)
    path = js.analyze(log, design.replace(stop=rule.rules[0]), "aipw").path
    bounds = np.array([look["threshold"] for look in path])
    seen = days[: 20 - delay]
    planned = stats.norm.ppf(0.983) / np.sqrt(arrivals.cumsum() / arrivals.sum())[seen]

    def false_winners(covariance, bounds):
        sums = np.random.default_rng(0).multivariate_normal(0 * seen, covariance, 100_000)
        return (np.abs(sums) >= bounds * np.sqrt(np.diag(covariance))).any(1).mean()

    earlier, later = np.minimum.outer(seen, seen), np.maximum.outer(seen, seen)
    late = (converted[earlier] * (1 - converted[later])) @ arrivals
    level = false_winners(arrivals.cumsum()[earlier], planned)
    assert false_winners(late, planned) > level + 0.03
    # Three standard errors of the difference are 0.003.
    assert false_winners(late, bounds[delay:]) == pytest.approx(level, abs=0.004)


def test_running_totals_end_the_trial_when_the_planned_units_have_enrolled():
    days, arrivals = np.arange(14), np.array([1000] * 3 + [0] * 11)
    converted = 0.1 * (1 - (6 / 7) ** np.maximum(days[:, None] - days + 1, 0))
    frame = pd.concat(
        pd.DataFrame({"batch": days, "arm": arm, "n": arrivals.cumsum()}).assign(
            reward=np.rint(lift * converted @ arrivals)
        )
        for arm, lift in (("a", 1), ("b", 1.15))
    )
    design = js.Design(js.UniformPolicy(), js.Superiority(0.98, 0.5) & js.Fixed(1), 1000, 6)
    log = js.read_log(frame, count="n", cumulative=True)
    analysis, last = js.analyze(log, design), frame[frame.batch == 13].reward.to_numpy() / 3000
    assert (len(log.batch_names), analysis.stop_batch) == (14, 3)
    assert {"ran_past_the_stop", "boundary_raised"} <= set(codes(analysis))
    assert analysis.effects[0].estimate == pytest.approx(last[1] - last[0], abs=2e-4)


def test_design_effects_are_those_of_statsmodels_at_each_look():
    random = np.random.default_rng(9)
    person = random.integers(200, size=3000)
    frame = pd.DataFrame({"user": person, "arm": person % 2, "batch": np.arange(3000) // 500})
    frame["x"] = random.normal(size=3000)
    frame["reward"] = random.normal(size=200)[person] + frame.x + random.normal(size=3000)
    log = js.read_log(frame, unit="user", context="x")
    for look, arm in ((0, 0), (2, 1), (5, 0)):
        seen = frame[(frame.batch <= look) & (frame.arm == arm)]
        mean = smf.ols("left ~ 1", seen.assign(left=smf.ols("reward ~ x", seen).fit().resid))
        clustered = mean.fit(cov_type="cluster", cov_kwds={"groups": seen.user})
        wanted = (clustered.bse / mean.fit().bse).iloc[0] ** 2
        assert log.design_effects[look, arm] == pytest.approx(wanted)
    alone = js.read_log(frame.assign(user=range(3000)), unit="user", context="x")
    np.testing.assert_allclose(alone.design_effects, 1)


def test_the_share_of_people_in_both_arms_is_told():
    frame = pd.DataFrame({"user": np.arange(800) // 2, "batch": 1, "reward": np.arange(800) % 7})
    frame["arm"] = frame.user % 2
    assert codes(js.read_log(frame, unit="user")) == []
    frame.loc[:199, "arm"] = np.arange(200) % 2
    assert js.read_log(frame, unit="user").notes[0].startswith("25% of the people in 'user' (100)")
    frame.loc[2:, "arm"] = frame.user % 2
    assert js.read_log(frame, unit="user").notes[0].startswith("0.25% of the people")


def test_the_rule_sees_people_and_the_plan_counts_them():
    frame = metrics.clicks_of_views(np.random.default_rng(10), 600, 6)
    views = frame.loc[frame.index.repeat(frame.views)]
    views = views.assign(reward=1.0 * (views.groupby("user").cumcount() < views.reward))
    for log in (js.read_log(frame, count="views", unit="user"), js.read_log(views, unit="user")):
        path = pd.DataFrame(js.analyze(log, PLANNED, "aipw").path)
        scores = [np.divide(*metrics.delta_method(frame[frame.batch <= t])) for t in range(1, 7)]
        np.testing.assert_allclose(path.statistic, np.abs(scores), rtol=1e-3)
        np.testing.assert_allclose(
            path.threshold, 2.0528 * (np.arange(1, 7) / 6) ** -0.5, rtol=0.03
        )


def test_a_code_for_no_answer_is_not_taken_for_a_mean():
    means = pd.DataFrame({"batch": 1, "arm": list("abb"), "reward": [5, -99, 6], "n": 50, "sd": 1})
    log = js.read_log(means, count="n", sd="sd", missing_code=-99, drop_missing=True)
    assert log.dropped_rows == 50
    assert log.coefficients[:, 0] == pytest.approx([5, 6])
