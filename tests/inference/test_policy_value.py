"""The value of a given policy and of the learned one: on logs, by command, and inside runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxstop as js
from tests.helpers import assert_within_error
from tests.inference.bandits import bandit_log, drawn_log, given_only, scores_by_numpy, unlogged

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sloped(x, batch):
    return 5 + 0 * x[:, 1], 5 + 0.5 * x[:, 1]


def above(contexts):
    return contexts[:, 1] > 0.3


def softly(contexts):
    return jax.nn.softmax(jnp.stack([0 * contexts[:, 1], 3 * contexts[:, 1]], 1))


LOG = bandit_log(1, sloped, size=400)


def figures(result):
    return [result.estimate, result.se, result.lower, result.fixed_lower]


@pytest.mark.parametrize("policy", [above, softly])
def test_a_given_policy_is_the_weighted_mean_of_its_scores(policy):
    shares = np.asarray(policy(LOG.contexts))
    shares = np.eye(2)[shares * 1] if shares.ndim == 1 else shares
    values = (shares * scores_by_numpy(LOG)).sum(1)
    h = np.repeat((shares**2 / LOG.probabilities).sum(1).reshape(10, -1).mean(1) ** -0.5, 400)
    mean = np.average(values, weights=h)
    se = np.linalg.norm(h * (values - mean)) / h.sum()
    found = js.evaluate(LOG, policy)
    assert found.estimate == pytest.approx(mean, abs=0.1 * se)
    assert found.se == pytest.approx(se, rel=0.02)
    assert found.upper - found.estimate == pytest.approx(3.035 * found.se, rel=1e-3)
    assert found.fixed_upper - found.estimate == pytest.approx(1.96 * found.se, rel=1e-3)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda log: log,
        given_only,
        unlogged,
        lambda log: log.replace(units=log.batches * 40 + np.arange(4000) % 40),
    ],
)
def test_one_arm_against_another_is_their_effect(prepare):
    found, (effect,) = js.evaluate(prepare(LOG), "b", "a"), js.analyze(prepare(LOG)).effects
    assert figures(found) == pytest.approx(figures(effect))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_learned_policy_is_crammed(sign):
    x, scores, batches = LOG.contexts, scores_by_numpy(LOG), LOG.batches
    before, values = np.full((4000, 2), 0.5), scores.mean(1)
    for t in range(1, 10):
        by_arm = [(batches < t) & (LOG.arms == arm) for arm in (0, 1)]
        fits = [np.linalg.lstsq(x[rows], LOG.rewards[rows])[0] for rows in by_arm]
        policy = np.eye(2)[(sign * x @ np.transpose(fits)).argmax(1)]
        values += (batches >= t) * ((policy - before) * scores).sum(1) * 10 / (10 - t)
        before = policy
    found = js.evaluate(LOG, "learned", lower_is_better=sign < 0)
    assert found.estimate == pytest.approx(values.mean(), abs=0.1 * found.se)
    assert found.se == pytest.approx(stats.sem(values), rel=0.02)
    assert (found.lower, found.every_look) == (found.fixed_lower, False)
    assert found.lower < 5 + sign * 0.125 < found.upper
    assert found.sentence.startswith("The learned policy has a mean reward of")


@pytest.mark.slow
def test_tiny_batches_neither_tilt_a_value_nor_flatter_the_learned_policy():
    def chances(x, batch):
        return np.where(x[:, 1] > 0, 0.5, 0.9), np.where(x[:, 1] > 0, 0.5, 0.1)

    def seldom(contexts):
        return contexts[:, 1] > 0.96

    logs = [drawn_log(chances, lambda x, t, a: 4 * a * x[:, 1], 1, seed) for seed in range(20)]
    for policy, baseline, truth in [("b", None, 0), (seldom, "a", 0.0784), ("learned", "a", 1)]:
        estimates = [js.evaluate(log, policy, baseline).estimate for log in logs]
        assert_within_error(js.Figure.of(estimates), truth)


def test_totals_give_what_their_units_give():
    log = LOG.replace(rewards=(LOG.rewards > 5) * 1.0, probabilities=None)
    counts = np.arange(4000) % 3 + 1
    totals, units = log.replace(counts=counts * 1.0), log.taking(np.repeat(np.arange(4000), counts))
    for policy in (above, "learned"):
        assert figures(js.evaluate(totals, policy)) == pytest.approx(
            figures(js.evaluate(units, policy))
        )


def test_a_policy_is_judged_only_where_its_arms_had_a_chance():
    def chances(x, batch):
        return np.where(x[:, 1] > 0.5, 1, 0.5), np.where(x[:, 1] > 0.5, 0, 0.5)

    log = drawn_log(chances, lambda x, t, a: a)
    avoiding = js.evaluate(log, lambda contexts: contexts[:, 1] < 0)
    assert avoiding.lower < 0.5 < avoiding.upper < 1
    for own in (log, given_only(log), unlogged(log)):
        for policy in (above, "b", "learned"):
            with pytest.raises(js.InputError, match=r"cannot speak for .* arm 'b'"):
                js.evaluate(own, policy)


@pytest.mark.parametrize(
    ("log", "policy", "words"),
    [
        (LOG, "c", "arm 'c'"),
        (LOG, lambda x: x[:, 1], "arms count from 0 to 1"),
        (LOG, lambda x: x, "negative, or do not sum to 1"),
        (LOG, lambda x: x[:5, 0], r"arms as \(4000,\)"),
        (LOG, [0, 1], "must be a function"),
        (LOG.replace(arm_names=("1", "2")), above, "give the names as text"),
        (LOG.first(1), "learned", "the last holds 100% of the units"),
        (LOG.replace(units=np.arange(4000) % 999), "learned", "people return"),
    ],
)
def test_what_cannot_be_judged_is_refused(log, policy, words):
    with pytest.raises(js.InputError, match=words):
        js.evaluate(log, policy)


def shop(seed, rows=3000):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "batch": np.arange(rows) // 300,
            "arm": random.choice(["call", "mail"], rows),
            "age": random.integers(20 + seed, 70, rows),
            "town": random.choice(["Bonn", "Graz", "Linz"], rows),
        }
    )
    lead = (frame.age - 45) / 10 + 2 * (frame.town == "Graz") - 0.5
    return frame.assign(reward=(frame.arm == "mail") * lead + random.normal(size=rows))


def test_a_saved_policy_is_its_choices_on_a_log_that_is_coded_otherwise(command, tmp_path):
    first, second, policy = (tmp_path / name for name in ("1.csv", "2.csv", "policy.json"))
    shop(0).to_csv(first, index=False)
    command("analyze", first, "--context", "age,town", "--standardise", "--out", tmp_path)
    frame = shop(5).sample(frac=1, random_state=0)
    frame.assign(mine=js.apply_policy(policy, frame)).to_csv(second, index=False)
    start = ["evaluate", second, "--context", "town,age", "--levels", "town=Linz,Bonn,Graz"]
    saved, chosen = (
        command(*start, *asked, "--standardise", "--baseline", "call", "--json")
        for asked in (["--policy", policy], ["--choices", "mine"])
    )
    assert (saved["estimate"], saved["se"]) == pytest.approx((chosen["estimate"], chosen["se"]))
    lead = (frame.age - 45) / 10 + 2 * (frame.town == "Graz") - 0.5
    assert saved["lower"] < lead.clip(lower=0).mean() < saved["upper"]
    assert "needs the number 'age'" in command("evaluate", second, "--policy", policy, status=2)
    for options in (["--standardise"], [], ["--levels", "town=Linz,Bonn,Graz"]):
        own = ["evaluate", first, "--context", "age,town", *options, "--policy"]
        assert "learned from this same log" in command(*own, policy, status=2)
    pd.concat([shop(0), shop(5).assign(batch=10)]).to_csv(first, index=False)
    assert "learned from this same log" in command(*own, policy, status=2)
    shop(0).to_csv(first, index=False)
    assert "The learned policy has a mean reward" in command(*own, "learned")
    assert "either --policy or --choices" in command("evaluate", first, status=2)


def test_a_saved_policy_is_refused_at_a_level_that_it_or_the_log_cannot_tell_apart():
    taught = js.analyze(js.read_log(shop(0), context="town"))
    unknown, rare = shop(5).replace("Linz", "Wien"), shop(5).replace("Linz", "Bonn")
    rare.loc[0, "town"] = "Linz"
    for frame, words in (
        (unknown, "not know the level 'Wien'"),
        (rare, "rows at the level 'Linz'"),
    ):
        with pytest.raises(js.InputError, match=words):
            js.evaluate(js.read_log(frame, context="town"), taught)


def test_on_hillstroms_trial_it_agrees_with_inverse_propensity(shared):
    frame = pd.read_csv(shared / "data/hillstrom.csv")
    log = js.read_log(frame, arm="segment", reward="visit", context="womens", batch_size=5000)
    choices = np.where(frame.womens, "Womens E-Mail", "Mens E-Mail")
    direct = 3 * frame.visit * (frame.segment == choices)
    found = js.evaluate(log, lambda contexts: choices)
    assert found.estimate == pytest.approx(direct.mean(), abs=direct.sem())
    assert 0.8 * direct.sem() < found.se < direct.sem()


DESIGN = js.Design(
    js.Thompson(clip=0.1),
    js.Threshold(0.012),
    100,
    20,
    js.Problem([[1, 0], [1, 0.5]], curvature=[0, 1]),
)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [above, "learned"])
def test_inside_runs_it_is_what_their_logs_give_and_covers(policy):
    result = js.calibrate(DESIGN, js.PolicyValue(policy), 4000)
    runs, summary = result.to_frame(), result.summary()
    for run in range(3):
        found = js.evaluate(js.simulate_log(DESIGN, run), policy, design=DESIGN)
        expected = found.estimate, found.upper - found.lower
        assert [runs.estimate[run], runs.width[run]] == pytest.approx(expected, rel=1e-3)
    assert_within_error(summary["fixed_coverage" if policy is above else "coverage"], 0.95)
    assert summary["unresolved"].mean == 0
    if policy is above:
        x = np.linspace(0.3, 1, 1001)
        truth = 1 + 0.35 * np.mean(0.5 * x + x**2 - 1 / 3)
        np.testing.assert_allclose(runs.truth, truth, atol=1e-3)
        assert summary["every_look_coverage"].mean >= 0.95


@pytest.mark.slow
def test_a_sweep_judges_a_lead_under_drift():
    design = DESIGN.replace({"problem.drift": 0.0})
    lead = js.PolicyValue(above, baseline="0")
    frame = js.sweep(design, {"problem.drift": [0.0, 0.3]}, 1000, infer=lead).to_frame()
    assert (frame.coverage_policy_value >= 0.95).all()
    assert (frame.bias_policy_value.abs() < 4 * frame.bias_policy_value_se).all()
