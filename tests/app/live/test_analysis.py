"""What `analyze` decides, says and saves."""

import dataclasses
import json

import numpy as np
import pytest

import jaxstop as js
from tests import metrics
from tests.inference.bandits import bandit_log, drawn_log, unlogged
from tests.inference.test_checks import DESIGN, trend

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EFFECT_KEYS = {"arm", "baseline", "estimate", "se", "lower", "upper", "p_value"}
EFFECT_KEYS |= {"fixed_lower", "fixed_upper", "lift", "lift_lower", "lift_upper"}


def even(x, batch):
    return 0.5, 0.5


def test_a_ramp_up_on_a_rising_level_finds_no_effect():
    log = unlogged(drawn_log(lambda x, t: (0.9 - t / 9, 0.1 + t / 9), lambda x, t, a: t / 2))
    result = js.analyze(log)
    assert result.wald.contrasts[0].p_value < 1e-6
    for found in (*result.effects, *result.inference.contrasts):
        assert found.lower < 0 < found.upper
    assert "no clear difference between 'b' and 'a'" in result.headline[1]
    assert "drift" in result.warnings[0]
    assert "Do not quote them: the checks found drift." in result.to_text(details=True)
    assert abs(np.diff(result.policy_coefficients[:, 0])[0]) < 0.2


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_the_text_starts_with_the_decision_and_the_effect_in_plain_words(lower_is_better):
    arms, rewards = np.arange(4000) % 2, np.zeros(4000)
    rewards[::20], rewards[1::10] = 1, 1
    log = js.Log.from_arrays(np.ones((4000, 1)), arms, rewards, 0 * arms, arm_names=["old", "new"])
    result = js.analyze(log, lower_is_better=lower_is_better)
    decision, effect, basis = result.to_text().split("\n\n")[:3]
    assert decision.startswith("No decision")
    word = "worse" if lower_is_better else "better"
    assert effect.startswith(
        f"'new' is {word} than 'old': 20.0% against 10.0%, a difference of +10.0"
    )
    assert "a lift of +100%" in effect
    assert "(baseline=) is 'old'" in basis
    assert result.best_arm == ("old" if lower_is_better else "new")
    assert js.analyze(log, baseline="new").effects[0].lift == pytest.approx(-0.5)
    barely = result.effects[0]._replace(lower=-2e-5, lift_lower=-2e-4)
    said = dataclasses.replace(result, effects=(barely,)).headline[1]
    assert "interval -0.002 to" in said
    assert "(-0.02% to" in said


@pytest.mark.parametrize(("lead", "winner"), [(0, None), (3, "b")])
def test_under_drift_an_adaptive_design_s_winner_needs_the_intervals_too(lead, winner):
    log = drawn_log(lambda x, t: (0.9 - t / 9, 0.1 + t / 9), lambda x, t, a: t + lead * a, terms=1)
    design = js.Design(js.Thompson(), js.Superiority(0.999, min_batches=8), 100, 8)
    found = js.analyze(log, design, "aipw")
    assert (found.stop_reason, found.winner) == ("superiority", winner)
    assert "winner_needs_the_intervals" in metrics.codes(found)


def test_a_lift_is_null_where_the_baseline_is_not_clearly_positive():
    for level in (0, -5):
        log = drawn_log(even, lambda x, t, a, level=level: level + a)
        (effect,) = json.loads(js.analyze(log).to_json())["effects"]
        assert set(effect) >= EFFECT_KEYS
        assert [effect[key] for key in ("lift", "lift_lower", "lift_upper")] == [None] * 3


def test_a_running_experiment_is_not_called_stopped():
    log = unlogged(bandit_log(0, trend))
    log = dataclasses.replace(log, batch_names=tuple(f"week {t}" for t in range(31, 41)))
    running = js.analyze(log.first(9), DESIGN)
    assert (running.decision, running.stop_reason) == ("continue", None)
    assert (running.inference.method, running.probabilities) == ("aipw", "design")
    assert running.to_text().startswith("Decision: continue.")
    ended = js.analyze(log, DESIGN, "aipw")
    assert ended.stop_reason == "horizon"
    assert ended.headline[0] == "Decision: stop. The horizon was reached at batch 'week 40'."


def test_who_gains_is_judged_within_the_chosen_rows():
    log = drawn_log(even, lambda x, t, a: t + 2 * a * x[:, 1])
    result = js.analyze(log)
    for rows, truth in ((log.contexts[:, 1] > 0, 1), (log.contexts[:, 1] < 0, -1)):
        (effect,) = result.effects_among(rows)
        assert truth - 0.7 < effect.lower < truth < effect.upper < truth + 0.7
    assert "Personalising pays" in result.to_text()


@pytest.mark.parametrize("rewards", ["constant", "zeros", "exact", "huge", "tiny"])
@pytest.mark.parametrize(("size", "batches"), [(800, 1), (4, 3), (100, 8)])
def test_odd_logs_give_strict_json_and_never_an_empty_interval(rewards, size, batches):
    log = unlogged(drawn_log(even, lambda x, t, a: 0, size)).first(batches)
    values = {
        "constant": np.full(log.rows, 0.1),
        "zeros": np.zeros(log.rows),
        "exact": log.contexts[:, 1] * 3,
        "huge": log.rewards * 1e15,
        "tiny": log.rewards * 1e-15,
    }
    result = js.analyze(dataclasses.replace(log, rewards=values[rewards]))
    (effect,) = result.effects
    assert effect.lower < 0 < effect.upper
    assert np.isfinite(effect.upper) or "has no interval" in str(result.warnings)
    assert json.loads(result.to_json(), parse_constant=pytest.fail)["method"] == "aipw"
    assert "nan" not in result.to_text()


def three_arms(chances=lambda x, t: (1 / 3,) * 3):
    return drawn_log(chances, lambda x, t, a: 0.6 * (a == 1), terms=1)


def test_the_control_is_the_baseline_and_is_never_guessed():
    design = js.Design(js.UniformPolicy(), js.Futility(0.1, 0.9), 100, 8)
    for call in (js.analyze, js.infer):
        with pytest.raises(js.InputError, match="name it with --baseline"):
            call(three_arms(), design=design)
    reasons = [js.analyze(three_arms(), design, "aipw", baseline=arm).stop_reason for arm in "ab"]
    assert reasons == ["horizon", "futility"]


def test_a_retired_arm_is_named_and_never_recommended():
    def chances(x, batch):
        return np.where(batch < 7, [[1 / 3]] * 3, [[0.5], [0], [0.5]])

    design = js.Design(js.UniformPolicy(), js.Threshold(1e-9), 100, 8)
    result = js.analyze(three_arms(chances), design)
    assert (result.dropped_arms, result.inference.reason) == (("b",), "arm 'b' was retired")
    assert result.best_arm != "b"
    assert "k = 1e-09 is far off the rewards' scale" in result.warnings[0]


def test_the_command_takes_retired_arms(command, tmp_path):
    unlogged(three_arms()).to_frame().to_csv(tmp_path / "log.csv", index=False)
    start = ["analyze", tmp_path / "log.csv", "--json"]
    assert command(*start)["policy"]["best_arm"] == "b"
    result = command(*start, "--retire", "b,c")
    assert (result["dropped_arms"], result["policy"]["best_arm"]) == (["b", "c"], "a")
    assert result["policy"]["best_arm_shares"]["a"] == 1
    assert "every arm is retired" in command(*start, "--retire", "b,c", "--retire", "a", status=2)


@pytest.mark.parametrize("arms", [2, 6, 40])
def test_the_summary_fits_a_screen_and_the_details_have_the_rest(arms, command, tmp_path):
    random = np.random.default_rng(0)
    frame = metrics.units(random, lambda a, t: random.normal(t / 3), shares=[1 / arms] * arms)
    frame.assign(x1=random.normal(size=len(frame))).to_csv(tmp_path / "log.csv", index=False)
    call = ["analyze", tmp_path / "log.csv", "--context", "x1"]
    text = command(*call)
    assert len((text + command.errors).splitlines()) <= 25
    assert text.splitlines()[-1].startswith("Next:")
    assert "intercept" not in text
    assert "intervals by wald" in command(*call, "--method", "wald")
    assert "Each arm's own fit" in command(*call, "--details")


@pytest.mark.slow
def test_the_recommendation_and_the_saved_policy_follow_the_design_s_model(tmp_path):
    log = unlogged(drawn_log(even, lambda x, t, a: 2 * a * x[:, 1] + 0.3 * a))
    design = js.Design(js.UniformPolicy(), js.Fixed(8), 100, 8, model=js.Model(ridge=50.0))
    analysis = js.analyze(log, design, "aipw", lower_is_better=True)
    js.save_report(analysis, tmp_path)
    saved = json.loads((tmp_path / "policy.json").read_text())
    for arm in (0, 1):
        x, y = log.contexts[log.arms == arm], log.rewards[log.arms == arm]
        ridge = np.linalg.solve(x.T @ x + 50 * np.eye(2), x.T @ y)
        np.testing.assert_allclose(saved["coefficients"][arm], ridge, rtol=1e-6)
        np.testing.assert_allclose(analysis.coefficients[arm], np.linalg.lstsq(x, y)[0])
    assert (analysis.best_arm, "the design's model" in analysis.to_text()) == ("a", True)
    # The model can assign before least squares has a fit.
    few = js.Experiment(design.replace(policy=js.Thompson(1.0)), log.taking(np.arange(2)).first(1))
    assert few.probabilities(log.contexts[:5]).sum(1) == pytest.approx(1)


def test_the_winner_s_corrected_effect_is_in_the_text_the_json_and_the_report(tmp_path):
    design = js.Design(js.UniformPolicy(), js.Superiority(0.99), 100, 8)
    log = unlogged(drawn_log(even, lambda x, t, a: 0.3 * a, terms=1))
    log = log.first(js.analyze(log.first(8), design, "aipw").stop_batch)
    analysis = js.analyze(log, design, "aipw")
    given_win = analysis.to_dict()["winner_effect"]
    assert (given_win["arm"], given_win["baseline"]) == ("b", "a")
    assert given_win["lower"] < given_win["estimate"] < analysis.effects[0].estimate
    assert "Given that it won" in analysis.to_text()
    assert "Given that it won" in js.save_report(analysis, tmp_path).read_text(encoding="utf-8")
    assert js.analyze(log).to_dict()["winner_effect"] is None
    for estimate, said in ((0.2, "by +0.20 (95%"), (-0.19, "by an amount that is hard to place")):
        placed = analysis.winner_effect._replace(estimate=estimate, lower=-0.2, upper=0.5)
        assert said in dataclasses.replace(analysis, winner_effect=placed).to_text()


def test_the_learned_policy_s_value_is_in_the_text_the_json_and_the_report(tmp_path):
    """The second arm pays x, so the best policy earns E[max(x, 0)] = 1/4."""
    random = np.random.default_rng(0)
    terms, arms = random.uniform(-1, 1, 4000), random.integers(2, size=4000)
    contexts, rewards = (
        np.column_stack([np.ones(4000), terms]),
        arms * terms + random.normal(size=4000),
    )
    found = js.analyze(js.Log.from_arrays(contexts, arms, rewards, np.arange(4000) // 400))
    value = found.to_dict()["policy"]["value"]
    assert abs(value["estimate"] - 0.25) < 3 * value["se"] < 0.12
    js.save_report(found, tmp_path)
    for text in (found.to_text(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert f"mean reward of {value['estimate']:.3g} a unit" in " ".join(text.split())
