"""Totals, blanks, people, chances and categories, and the refusals that name their flags."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from tests.helpers import FIELD_CONTEXTS, field_frame


def ordinary(rows=600, seed=0, **columns):
    random = np.random.default_rng(seed)
    frame = {
        "batch": np.arange(rows) * 4 // rows + 1,
        "arm": random.choice(["a", "b"], rows),
        "reward": random.normal(size=rows),
    }
    return pd.DataFrame(frame).assign(**columns)


def said(frame, **options):
    return " ".join(js.read_log(frame, **options).reading_warnings)


def refusal(frame, **options):
    """Its advice for a column that is as it stands must work."""
    with pytest.raises(js.InputError, match="If not, give --as-is") as refused:
        js.read_log(frame, **options)
    column = re.search(r'--as-is "?(.*?)"?\.$', str(refused.value))[1]
    assert js.read_log(frame, **options, as_is=column).rows
    return str(refused.value)


def totals(name="visitors", devices=("any",)):
    cells = pd.MultiIndex.from_product([range(1, 9), ["new", "old"], devices])
    frame = cells.to_frame(index=False, name=["batch", "arm", "device"])
    random = np.random.default_rng(0)
    sizes = np.where(frame.arm == "old", 9000, 1000) + random.integers(100, size=len(frame))
    return frame.assign(**{name: sizes}, reward=random.binomial(sizes, 0.04))


@pytest.mark.parametrize("name", ["visitors", "N", "Besucher"])
@pytest.mark.parametrize("devices", [["any"], ["phone", "desktop"]])
def test_totals_name_their_flag(name, devices):
    frame = totals(name, devices)
    assert f"--count {name}" in refusal(frame)
    log = js.read_log(frame, count=name)
    assert (log.rows, log.notes) == (frame[name].sum(), ())
    assert log.rewards @ log.counts == frame.reward.sum()


def test_totals_of_other_shapes_are_refused():
    frame = totals()
    assert "--count" in refusal(frame.drop(columns="visitors"))
    assert "--count visitors" in refusal(frame.assign(reward=frame.reward / frame.visitors))
    foreign = totals("Besucher")
    for rewards in (foreign.reward / foreign.Besucher, foreign.Besucher * 1.37):
        assert "--count Besucher" in refusal(foreign.assign(reward=rewards))
    assert "--count n" in refusal(totals("n").assign(n=8, reward=np.arange(16) % 4))
    frequencies = totals(devices=[0, 1]).assign(reward=lambda own: own.device)
    assert "multiply it by the count" in refusal(frequencies, count="visitors")


@pytest.mark.parametrize("name", ["region", "client", "visitors_country"])
def test_an_unread_column_changes_no_number(name):
    frame = totals(devices=range(10))
    frame["reward"] = np.random.default_rng(0).binomial(frame.visitors, 0.05 + 0.03 * frame.device)
    found, without = (
        js.analyze(js.read_log(own, count="visitors")).effects
        for own in (frame.rename(columns={"device": name}), frame.drop(columns="device"))
    )
    assert found == without


def test_counts_may_have_thousands_separators():
    frame = totals()
    spelled = frame.assign(visitors=frame.visitors.map("{:,}".format))
    assert js.read_log(spelled, count="visitors").rows == frame.visitors.sum()


@pytest.mark.parametrize(
    ("column", "value"),
    [("visitors", -1), ("visitors", 900.5), ("visitors", None), ("reward", 0.04), ("reward", 1e5)],
)
def test_impossible_totals_are_refused(column, value):
    frame = totals().astype({column: float})
    frame.loc[2, column] = value
    with pytest.raises(js.InputError, match=rf"'{column}'.*\(row 3\)"):
        js.read_log(frame, count="visitors")


def test_blanks_that_mean_a_value():
    frame = ordinary()
    bought = np.random.default_rng(1).random(600) < np.where(frame.arm == "a", 0.1, 0.3)
    frame["reward"] = frame.reward.where(bought & (frame.batch < 4))
    with pytest.raises(js.InputError, match=r"--missing-as 0.*--drop-missing"):
        js.analyze(js.read_log(frame))
    assert "different shares" in said(frame, drop_missing=True)
    log = js.read_log(frame, missing_as=0)
    assert log.rewards.tolist() == frame.reward[:450].fillna(0).tolist()
    assert (log.pending_batches, log.pending_rows, log.reading_warnings) == (("4",), 150, [])
    late = frame.assign(reward=frame.reward.mask(frame.batch == 2))
    assert "every reward of batch '2' is empty" in refusal(late, missing_as=0)
    assert not said(ordinary(reward=pd.Series({0: 9.5, 400: 12.0})), missing_as=0)


def test_late_outcomes_and_even_losses_raise_no_alarm():
    frame = ordinary()
    late = (frame.batch > 2) & (frame.index % 3 == 0)
    assert not said(frame.assign(reward=frame.reward.mask(late)))
    evenly = frame.assign(reward=frame.reward.mask(frame.index % 3 == 0))
    assert said(evenly, drop_missing=True) == "200 rows with a missing value were dropped."


@pytest.mark.parametrize("name", ["user", "Customer ID", "id", "Kunde"])
@pytest.mark.parametrize("keeps_arm", [True, False])
def test_people_with_many_rows_name_their_flag(name, keeps_arm):
    person = np.arange(600) % 60
    frame = ordinary(**{name: [f"k{number}" for number in person]})
    frame["reward"] += np.random.default_rng(1).normal(size=60)[person]
    if keeps_arm:
        frame["arm"] = person % 2
    assert "--unit" in refusal(frame) if keeps_arm else not said(frame)
    log = js.read_log(frame, unit=name)
    assert log.units.tolist() == person.tolist()
    assert {note.code for note in log.notes} <= {"people_in_several_arms"}


@pytest.mark.parametrize("name", ["mrn", "anonymousId"])
def test_people_who_keep_their_arm_are_noticed_under_any_name(name):
    person = np.arange(600) % 60
    assert f"--unit {name}" in refusal(ordinary(**{name: person + 1000}, arm=person % 2))


def test_a_label_that_counts_as_missing_is_named():
    frame = ordinary(x=np.resize(["NA", "EU"], 600))
    with pytest.raises(js.InputError, match=r"'NA' counts as missing.*--levels"):
        js.read_log(frame, context="x")
    assert js.read_log(frame, context="x", levels={"x": ["EU", "NA"]}).rows == 600


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_columns_raise_no_alarm(seed):
    random = np.random.default_rng([seed, 1])  # The arms' own stream would tie them to the age.
    frame = ordinary(
        seed=seed,
        id=np.arange(600) % 150,
        user=np.arange(600),
        age=random.integers(18, 100, 600),
        sessions=random.integers(5, 40, 600),
        city=random.choice([f"city {letter}" for letter in "abcdefghijklmnopqrstuvwxyz"], 600),
        batch_size=150,
        creative=lambda own: own.arm + (own.index % 6).astype(str),
        probability_a=0.5,
        probability_b=0.5,
    )
    for rewards in (frame.reward, frame.reward > 0, random.poisson(2, 600), frame.age // 2):
        assert not said(frame.assign(reward=rewards))
        assert not said(frame.assign(reward=rewards), context=["age", "sessions"])


def test_probabilities_are_kept_as_logged_with_their_rows(tmp_path):
    text = "batch,arm,reward,p,Probability A\n2,a,1,0,0.2\n1,b,0,1.5,30%\n1,a,1,,\n"
    (tmp_path / "log.csv").write_text(text)
    log, nan = js.read_log(tmp_path / "log.csv", probability="p"), np.nan
    assert log.row_numbers.tolist() == [3, 4, 2]
    np.testing.assert_equal(log.probabilities, [[nan, 1.5], [nan, nan], [0, nan]])
    found = js.read_log(tmp_path / "log.csv").probabilities
    np.testing.assert_equal(found, [[0.3, 0.7], [nan, nan], [0.2, 0.8]])
    with pytest.raises(js.InputError, match="--as-is probability_a"):
        js.read_log(ordinary(probability_a="high"))
    assert js.read_log(ordinary(probability_a="high"), as_is="probability_a").probabilities is None


@pytest.mark.parametrize("name", ["propensity", "p", "pscore", "Serving prob"])
def test_an_unread_column_of_propensities_is_refused(name):
    frame, to_b = steered(0, np.asarray)
    frame[name] = np.where(frame.arm == "b", to_b, 1 - to_b)
    assert "--probability" in refusal(frame)
    assert not said(ordinary(**{name: 0.5}, churn_probability=np.linspace(0.01, 0.4, 600)))


STORES = np.resize([7, 12, 40], 600)
AGES = np.resize([5, 8, 30], 600)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Categorical(STORES), ["12", "40"]),
        (pd.Categorical(STORES * 1.0, [7.0, 12, 40, 99]), ["12", "40"]),
        (pd.Categorical(STORES.astype(str)), ["12", "40"]),
        (pd.cut(AGES, [0, 5, 10, 50]), ["(5, 10]", "(10, 50]"]),
        (pd.IntervalIndex.from_arrays(AGES, AGES + 1), ["(8, 9]", "(30, 31]"]),
        (pd.PeriodIndex(np.resize(["2023", "2024", "2025"], 600), freq="Y"), ["2024", "2025"]),
    ],
)
def test_categories_stay_categories(column, levels, tmp_path):
    frame = ordinary(x=column)
    sources = [frame]
    if not getattr(column, "ordered", False):  # pandas cannot save what `cut` returns.
        sources.append(tmp_path / "log.parquet")
        frame.to_parquet(sources[-1])
    for source in sources:
        log = js.read_log(source, context="x")
        assert log.term_names == ("intercept", *(f"x[{level}]" for level in levels))
        assert (log.contexts[:, 1:] == np.eye(3)[np.arange(600) % 3, 1:]).all()


def test_leading_zeros_stay_numbers():
    frame = ordinary(x=np.resize(["01", "02", "17"], 600))
    log = js.read_log(frame, context="x")
    assert log.contexts[:3, 1].tolist() == [1, 2, 17]
    assert not said(frame, context="x", levels={"x": ["01", "02", "17"]})


@pytest.mark.parametrize("rare", ["atoll", "west"])
@pytest.mark.parametrize("declared", [False, True])
def test_a_rare_level_is_merged_for_the_log_and_for_new_units(rare, declared):
    common = ordinary(x=np.resize(["north", "south", "south"], 600))
    frame = common.copy()
    frame.loc[common.query("arm == 'a' and x == 'south'").index[:2], "x"] = rare
    levels = {"x": sorted(["north", "south", rare])} if declared else None
    log = js.read_log(frame, context="x", levels=levels)
    assert f"'x', '{rare}' is missing from some arm, and counts as 'south' (2 of" in log.notes[0]
    assert (log.coefficients == js.read_log(common, context="x").coefficients).all()
    experiment = js.Experiment(js.Design(js.Thompson(), js.Fixed(), 150, 9), log)
    chances = experiment.probabilities(pd.DataFrame({"x": [rare, "south", "north"]}))[:, 0]
    assert chances[0] == chances[1] != chances[2]


def test_a_declared_level_keeps_its_term_until_it_has_rows():
    frame = ordinary(x=np.resize(["north", "south"], 600))
    log = js.read_log(frame, context="x", levels={"x": ["north", "south", "west"]})
    with pytest.raises(js.InputError, match=r"no rows at the level 'x\[west\]'.*--levels"):
        js.infer(log, "wald")


@pytest.mark.parametrize("others", [["no"], ["north", "south"]])
def test_rows_that_an_arm_never_served_are_marked(others):
    frame = ordinary(x=np.resize(others, 600))
    assert js.read_log(frame, context="x").unserved is None
    apart = (frame.arm == "a") & (frame.index % 3 == 0)
    log = js.read_log(frame.assign(x=frame.x.mask(apart, "yes")), context="x")
    assert log.unserved.tolist() == [[False, own] for own in apart]


def test_a_rare_yes_is_left_out():
    frame = ordinary(vip="no")
    frame.loc[frame.query("arm == 'b'").index[:2], "vip"] = "yes"
    log = js.read_log(frame, context="vip")
    assert log.term_names == ("intercept",)
    assert "'vip' is left out" in log.notes[0]


@pytest.mark.parametrize(
    ("values", "code", "is_named"),
    [
        *((range(1, 6), code, True) for code in (-999, -99, -9, -1, 99, 98, 999, 9999, 88)),
        ((0, 1), 9, True),
        (range(18, 90), 999, True),
        (range(18, 90), 99, False),
        (range(0, 2000, 7), 999, False),
        ((0, 1), -1, False),
        ((1,), -1, False),
        ((0,), 99, False),
        (range(-200, 200), -99, False),
    ],
)
def test_codes_for_no_answer_are_named(values, code, is_named):
    column = np.where(np.arange(600) % 17 == 3, code, np.resize(values, 600))
    for frame, options in ((ordinary(reward=column), {}), (ordinary(x=column), {"context": "x"})):
        if not is_named:
            assert not said(frame, **options)
            continue
        assert f"--missing-code {code} and --drop-missing" in refusal(frame, **options)
        log = js.read_log(frame, **options, missing_code=code, drop_missing=True)
        assert log.dropped_rows == (column == code).sum()


def design_for(problem):
    return js.Design(js.UniformPolicy(), js.Fixed(), 150, 4, problem)


def unlike(log, design):
    notices = js.analyze(log, design, "aipw").notices
    return [notice for notice in notices if notice.code == "unlike_design"]


@pytest.mark.slow
def test_a_log_is_checked_against_its_design_s_problem():
    frame = ordinary(x=np.linspace(-1, 1, 600), age=18 + np.arange(600) % 53)
    design = design_for(js.Problem(beta=[[0, 0], [0, 1]]))

    def found(**options):
        return " ".join(unlike(js.read_log(frame, **options), design))

    assert "--context" in found()
    assert "--context" in found(context=["x", "age"])
    assert found(context="x") == found(context="age", standardise=True) == ""
    assert not unlike(js.read_log(frame), design_for(None))
    planned = js.Design(js.UniformPolicy(), js.Superiority(0.98), 150, 4, js.Problem([[0], [1]]))
    log = js.read_log(frame, context="age")
    assert not unlike(log, planned)
    assert unlike(log, planned.replace(stop=js.Fixed()))


def test_a_log_is_checked_against_a_trial_read_or_not(command, tmp_path):
    frame = field_frame()
    frame.to_csv(tmp_path / "trial.csv")
    (tmp_path / "design.toml").write_text(
        'batch_size = 9\nmax_batches = 9\npolicy.kind = "uniform"\nstop.kind = "fixed"\n'
        f'[problem]\ndata = "trial.csv"\ncontext = {FIELD_CONTEXTS}\nstandardise = true\n'
    )
    design = js.load_design(tmp_path / "design.toml")
    for options, wanted in [
        ({"context": FIELD_CONTEXTS[::-1], "standardise": True}, []),
        ({"context": FIELD_CONTEXTS}, ["give --standardise."]),
        ({}, ['give --context "age,home region,member".']),
    ]:
        flags = [f"--context={name}" for name in options.get("context", ())]
        flags += ["--standardise"] * ("standardise" in options) + ["--method=aipw", "--json"]
        call = ["analyze", tmp_path / "trial.csv", "--design", tmp_path / "design.toml", *flags]
        printed = [own for own in command(*call)["warnings"] if "design's problem" in own]
        for found in (unlike(js.read_log(frame, **options), design), printed):
            assert [warning.rpartition(": ")[2] for warning in found] == wanted


def steered(seed, values):
    """Arm b goes mostly to units with a high ``value``, whose rewards are higher with any arm."""
    random = np.random.default_rng(seed)
    value = random.normal(size=600)
    chance = np.where(value > 0, 0.8, 0.2)
    frame = ordinary(seed=seed, x=values(value), id=np.arange(600), other=random.random(600))
    arms = np.where(random.random(600) < chance, "b", "a")
    return frame.assign(arm=arms, reward=frame.reward + value), chance


@pytest.mark.parametrize("values", [np.asarray, lambda value: np.where(value > 0, "DE", "US")])
def test_a_context_that_steered_the_arms_and_was_not_read_is_named(values):
    frame, chance = steered(1, values)
    for log in (frame, frame.assign(probability_b=chance)):
        assert "the arms go with 'x', which" in said(log)
        assert "--context" in said(log)
        assert not said(log, context="x")
    assert "--context" in said(frame, context="other")


def test_a_context_that_an_adaptive_policy_learned_to_use_must_be_named():
    random = np.random.default_rng(0)
    frame = ordinary(4000, x=np.random.default_rng(1).normal(size=4000))
    to_b = np.where(frame.batch == 1, 0.5, np.where(frame.x > 0, 0.9, 0.1))
    frame["arm"] = np.where(random.random(4000) < to_b, "b", "a")
    frame["reward"] += frame.x
    assert "only after the first batch" in refusal(frame)
    (effect,) = js.analyze(js.read_log(frame, context="x")).effects
    assert effect.lower < 0 < effect.upper
    outcome = ordinary(4000).assign(reward=lambda own: own.reward + (own.arm == "b"))
    assert "If it is an outcome" in said(outcome.assign(x=outcome.reward + frame.x))


def test_columns_that_did_not_steer_the_arms_get_no_such_note():
    for seed in range(20):
        frame = ordinary(seed=seed).sort_values(["batch", "arm"])
        noise = np.random.default_rng(seed + 100).normal(size=600)
        spare = {"row": np.arange(600), "price": (frame.arm == "b") * 4.99, "name": frame.arm * 2}
        assert not said(frame.assign(reward=frame.reward + noise, x=noise, **spare))


def test_one_arm_needs_no_column_of_probabilities():
    frame, chance = steered(2, np.asarray)
    one = frame.assign(probability_b=chance)
    found, expected = (
        js.analyze(js.read_log(own, context="x"))
        for own in (one, one.assign(probability_a=1 - chance))
    )
    assert found.effects[0].lower == pytest.approx(expected.effects[0].lower)
    gaps = one.assign(probability_a=np.where(frame.arm == "a", np.nan, 1 - chance))
    assert js.analyze(js.read_log(gaps, context="x")).checks[-1].passed


def test_what_rounded_probabilities_leave_over_is_no_chance_for_a_new_arm():
    frame = ordinary(probability_a=0.333, probability_b=0.6666)
    assert not js.read_log(frame, arms=["a", "b", "c"]).probabilities[:, 2].any()
