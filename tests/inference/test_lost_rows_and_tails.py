"""Sample-ratio mismatch, heavy tails and rare events."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxstop as js
from tests import metrics
from tests.inference.bandits import bandit_log, unlogged
from tests.inference.test_checks import DESIGN
from tests.metrics import codes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EVEN = js.Design(js.UniformPolicy(), js.Superiority(0.999), 1000, 8)


def with_lost_failures(seed=0):
    random = np.random.default_rng(seed)
    frame = metrics.conversions(random)
    return frame[
        (frame.arm == "control") | (frame.reward == 1) | (random.random(len(frame)) > 0.25)
    ]


@pytest.mark.parametrize("source", ["split", "named split", "design", "logged"])
def test_a_mismatch_comes_first_and_withholds_all_advice(source, command, tmp_path):
    frame = with_lost_failures()
    (frame.assign(probability_new=0.5) if source == "logged" else frame).to_csv(
        log := tmp_path / "log.csv"
    )
    js.save_design(EVEN, tmp_path / "design.toml")
    options = {
        "split": ["--split", "1,1"],
        "named split": ["--split", "new=50,control=50"],
        "design": ["--design", tmp_path / "design.toml"],
    }.get(source, [])
    text = command("analyze", log, *options, "--out", tmp_path)
    result, policy = (
        json.loads((tmp_path / f"{n}.json").read_text()) for n in ("analysis", "policy")
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "sample-ratio mismatch" in text.splitlines()[0]
    assert result["notices"][0]["severity"] == "critical"
    assert f"p = {stats.chisquare(frame.arm.value_counts()).pvalue:.2g}" in result["warnings"][0]
    assert [result["winner"], result["policy"]["best_arm"], policy["arm"]] == [None] * 3
    assert "Nothing to roll out" in page
    for words in (
        "is better than",
        "winner is",
        "found a winner",
        "ive everyone",
        "clearly ahead",
        "beats",
    ):
        assert words not in text + page
    refusal = command("apply", tmp_path / "policy.json", log, "--out", tmp_path, status=2)
    assert "sample-ratio mismatch" in refusal


@pytest.mark.parametrize(
    ("sizes", "is_odd"),
    [
        *(([2000] * arms + [short], True) for arms in (2, 3, 4) for short in (1500, 1600, 1740)),
        *((sizes, False) for sizes in ([2000, 1500, 1500], [2000, 2000, 1000], [400, 1800, 1800])),
    ],
)
def test_one_short_arm_among_several_is_doubted_but_a_round_split_is_not(sizes, is_odd):
    rows = [(batch, arm, n, n // 10) for batch in range(6) for arm, n in enumerate(sizes)]
    log = js.read_log(pd.DataFrame(rows, columns=["batch", "arm", "n", "reward"]), count="n")
    assert codes(js.analyze(log)) == ["uneven_shares"] * is_odd


def test_odd_shares_ask_for_the_split_and_the_true_one_ends_the_doubt():
    analysis = js.analyze(js.read_log(with_lost_failures()))
    assert (codes(analysis), "split=[1, 1]" in analysis.warnings[0]) == (["uneven_shares"], True)
    assert "Next: settle the warnings" in analysis.to_text()
    meant = metrics.conversions(np.random.default_rng(0), shares=(0.56, 0.44))
    assert codes(js.analyze(js.read_log(meant), split=[56, 44])) == []
    for split in ([1], [1, 0], {"new": 1}):
        with pytest.raises(js.InputError, match="split"):
            js.analyze(js.read_log(meant), split=split)


def doubts_shares(log, design=None, **options):
    found = codes(js.analyze(log, design, "wald", **options))
    return "sample_ratio_mismatch" in found or "uneven_shares" in found


@pytest.mark.slow
def test_clean_logs_are_seldom_called_mismatched():
    """Round splits, people with many rows, an added arm, and an adaptive policy."""
    random, alarms = np.random.default_rng(1), []
    splits = [
        (0.5, 0.5),
        (0.9, 0.1),
        (2 / 3, 1 / 3),
        (0.5, 0.25, 0.25),
        (0.4, 0.15, 0.15, 0.15, 0.15),
    ]
    for shares in splits * 10:
        frame = metrics.conversions(random, shares=shares, size=500)
        people = frame.assign(user=frame.index).loc[frame.index.repeat(random.geometric(0.3, 4000))]
        added = frame[(frame.batch > 2) | (frame.arm != frame.arm.max())]
        logs = js.read_log(frame), js.read_log(people, unit="user"), js.read_log(added)
        alarms += [doubts_shares(logs[0]), *(doubts_shares(log, split=shares) for log in logs)]
    assert sum(alarms) <= 0.02 * len(alarms)
    adaptive = [bandit_log(seed, lambda x, t: (0, 0.1)) for seed in range(20)]
    cases = [case for log in adaptive for case in ([log], [unlogged(log), DESIGN], [unlogged(log)])]
    assert sum(doubts_shares(*case) for case in cases) <= 2


@pytest.mark.slow
def test_one_huge_order_is_named_and_the_advised_cap_gives_the_plain_difference(command, tmp_path):
    random = np.random.default_rng(2)
    frame = metrics.units(
        random, lambda arm, _: metrics.orders(random, len(arm), 0.1 - 0.04 * arm, 3.7, 0.6)
    )
    row = frame.index[frame.arm == "new"][100]
    frame.loc[row, "reward"] = 20_000
    frame.to_csv(log := tmp_path / "log.csv", index=False)
    result = command("analyze", log, "--json")
    assert result["warnings"][0].startswith(f"row {row + 2} decides the result")
    assert (result["warnings"][0].endswith("--cap p99.9."), result["policy"]["best_arm"]) == (
        True,
        None,
    )
    capped = command("analyze", log, "--json", "--cap", "p99.9")
    means = frame.reward.clip(upper=frame.reward.quantile(0.999)).groupby(frame.arm).mean()
    assert capped["wald"]["contrasts"][0]["estimate"] == pytest.approx(
        means["new"] - means["control"]
    )
    assert [notice["code"] for notice in capped["notices"]] == ["rewards_capped"]
    assert capped["policy"]["best_arm"] == "control"
    # The rule sees capped rewards too, also those that are observed later.
    first, rest = frame[frame.batch == 2], frame[frame.batch == 1]
    experiment = js.Experiment(EVEN, first, cap=150).observe(rest[[]], rest.arm, rest.reward)
    assert experiment.log.rewards.max() == 150
    assert js.analyze(js.read_log(frame, cap=150), EVEN).winner == "control"
    for cap in ("p5", "much", 0, np.nan):
        with pytest.raises(js.InputError, match="cap"):
            js.read_log(frame, cap=cap)


def test_lost_rows_are_found_where_each_row_has_only_its_own_propensity():
    random = np.random.default_rng(0)
    frame = metrics.conversions(random, size=3000, shares=[1 / 3] * 3).assign(p=0.333)
    assert not codes(js.analyze(js.read_log(frame, probability="p")))
    kept = frame[(frame.arm < 2) | (frame.reward == 1) | (random.random(len(frame)) > 0.2)]
    log = js.read_log(kept, probability="p")
    found = js.analyze(log)
    assert (codes(found)[0], found.best_arm) == ("sample_ratio_mismatch", None)
    p_value = stats.chisquare(kept.arm.value_counts()).pvalue
    assert found.notices[0].values["p_value"] == pytest.approx(p_value, rel=1e-6, abs=0)
    assert "uneven_shares" in codes(js.analyze(log, method=js.AIPW(estimate_probabilities=True)))


@pytest.mark.parametrize("kind", ["rows", "sums", "clicks"])
def test_one_person_who_decides_the_result_is_named(kind):
    random = np.random.default_rng(1)
    people = metrics.clicks_of_views(random, people=300, spread=0.05)
    people["reward"] = random.binomial(people.reward, np.where(people.arm == "new", 0.6, 1))
    heavy = {"user": -1, "batch": 8, "arm": "new", "views": 700, "reward": 700}

    def analysed(frame):
        if kind != "clicks":
            frame = frame.assign(reward=frame.reward * 9.5)
        if kind != "rows":
            return js.analyze(js.read_log(frame, unit="user", count="views"))
        rows = frame.loc[frame.index.repeat(frame.views)]
        rows = rows.assign(reward=rows.reward / rows.views).drop(columns="views")
        return js.analyze(js.read_log(rows, unit="user"))

    assert analysed(people).best_arm == "control"
    assert not [code for code in codes(analysed(people)) if code.startswith(("one_", "rewards_t"))]
    swayed = analysed(pd.concat([people, pd.DataFrame([heavy])], ignore_index=True))
    assert (codes(swayed)[0], swayed.best_arm) == ("one_row_decides", None)
    assert swayed.notices[0].startswith("the person in row")
    assert swayed.notices[0].values["reward"] == pytest.approx(700 if kind == "clicks" else 6650)


def test_an_unclear_lead_is_no_advice_to_switch(tmp_path):
    frame = metrics.conversions(np.random.default_rng(3))
    for baseline in metrics.ARMS:
        analysis = js.analyze(js.read_log(frame), baseline=baseline)
        page = js.save_report(analysis, tmp_path).read_text(encoding="utf-8")
        assert "no clear reason to switch" in analysis.to_text()
        assert ("No clear reason to switch" in page, "Give everyone" in page) == (True, False)
        with pytest.warns(UserWarning, match="not clearly ahead"):
            js.apply_policy(tmp_path / "policy.json", frame[["batch"]])


def tail_notices(random, size, rewards):
    arms = np.arange(2 * size) % 2
    log = js.Log.from_arrays(np.ones((2 * size, 1)), arms, rewards(arms), arms * 0)
    notices = js.analyze(log, method="wald").notices
    return log, [one for one in notices if one.code.startswith(("one_row", "rewards_too"))]


def test_skew_is_named_where_intervals_miss_and_seldom_elsewhere():
    random = np.random.default_rng(4)

    def uneven(arms):
        return metrics.orders(random, len(arms), 0.03, 3 - (1 + arms) ** 2 / 2, 1 + arms)

    logs = [tail_notices(random, 2500, uneven) for _ in range(40)]
    assert sum(not notices for _, notices in logs) <= 2
    log, (notice,) = next(
        pair for pair in logs if pair[1] and pair[1][0].code == "rewards_too_skewed"
    )
    assert codes(js.analyze(js.read_log(log.to_frame(), cap=notice.values["cap"]))) == [
        "rewards_capped"
    ]
    for size, clean in (
        (5000, lambda arms: metrics.orders(random, len(arms), 0.1, 3, 0.7)),
        (30, lambda arms: random.normal(size=len(arms))),
        (500, lambda arms: random.exponential(size=len(arms))),
    ):
        assert sum(bool(tail_notices(random, size, clean)[1]) for _ in range(100)) <= 2


def test_an_adaptive_design_s_risk_is_claimed_only_if_the_rewards_bear_it_out():
    random = np.random.default_rng(6)
    frame = metrics.units(
        random, lambda arm, _: metrics.orders(random, len(arm), 0.03 + 0.03 * arm)
    )
    log = js.read_log(frame[frame.batch == 1], cap=300)
    design = js.Design(js.Thompson(clip=0.2), js.Superiority(0.9), 1000, 1)
    unplanned = js.analyze(log, design, "aipw")
    assert (unplanned.stop_reason, unplanned.winner) == ("superiority", None)
    assert "winner_needs_the_intervals" in codes(unplanned)
    assert "own risk" not in unplanned.to_text()
    problem = js.Problem.from_log(log)
    planned = js.analyze(log, design.replace(problem=problem), "aipw")
    assert planned.winner == "new"


def events_log(events, units):
    """From each batch's events and units, as (batches, 2)."""
    frame = pd.DataFrame({"reward": np.ravel(events), "n": np.ravel(units)})
    frame = frame.assign(batch=frame.index // 2, arm=np.resize(metrics.ARMS, len(frame)))
    return js.read_log(frame, count="n", cumulative=False)


@pytest.mark.parametrize(
    ("events", "units"), [((0, 14), (5000, 5000)), ((9, 8), (9000, 1000)), ((7, 6), (800, 900))]
)
def test_rare_events_get_the_beta_mixture_s_p_value(events, units):
    (effect,) = js.analyze(events_log([events], [units])).effects
    share = units[1] / sum(units)
    mixture = integrate.quad(lambda p: p ** events[1] * (1 - p) ** events[0], 0, 1, epsabs=0)[0]
    null = share ** events[1] * (1 - share) ** events[0]
    assert effect.p_value == pytest.approx(min(null / mixture, 1), rel=1e-3)
    assert (effect.lower > 0) == (effect.p_value < 0.05)
    assert effect.lower < effect.estimate < effect.upper


@pytest.mark.parametrize("rates", [(5e-4, 5e-4), (2e-4, 1.5e-3)])
def test_the_exact_sequence_covers_at_every_look_as_the_shares_move(rates):
    random, missed = np.random.default_rng(5), 0
    for _ in range(100):
        new = random.binomial(4000, np.linspace(0.1, 0.6, 12))
        units = np.column_stack([4000 - new, new])
        log = events_log(random.binomial(units, rates), units)
        path = js.analyze(log).effects_by_batch["new"]
        missed += ((path.lower > np.diff(rates)) | (path.upper < np.diff(rates))).any()
    assert missed <= 9  # A level of 95% exceeds this 3 times in 100.
