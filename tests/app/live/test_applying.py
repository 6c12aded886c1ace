"""The policy file, and giving new units their arms by it."""

import dataclasses
import functools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxstop as js
from experiments import applying

CONTEXTS = ["age", "region", "member"]
MANUAL = Path(__file__).resolve().parents[3] / "docs/sharing.md"


def customers(count, seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": random.uniform(18, 70, count).round(1),
            "region": random.choice(["north", "south", "côte"], count),
            "member": random.choice(["yes", "no"], count),
        }
    )


def trial(personal=1.0):
    """The young gain from 'sms' and the south from 'call', or nobody if `personal` is 0."""
    log, random = customers(1800, 0), np.random.default_rng(1)
    log["batch"], log["arm"] = np.arange(1800) // 300, random.choice(["call", "mail", "sms"], 1800)
    gains = (log.arm == "sms") * (44 - log.age) / 15 + (log.arm == "call") * (log.region == "south")
    return log.assign(
        reward=personal * gains + 0.3 * (log.arm == "mail") + random.normal(size=1800)
    )


@functools.cache
def analysis(standardise=False, lower_is_better=False, personal=1.0):
    log = js.read_log(trial(personal), context=CONTEXTS, standardise=standardise)
    return js.analyze(log, lower_is_better=lower_is_better)


def fitted_means(units):
    fit = smf.ols("reward ~ arm * (age + region + member)", trial()).fit()
    return pd.DataFrame(
        {arm: fit.predict(units.assign(arm=arm)) for arm in ("call", "mail", "sms")}
    )


def documented_choice():
    code = re.search(r"^def choose_arm\(.*?(?=^\S)", MANUAL.read_text("utf-8"), re.S | re.M)[0]
    exec(code, names := {})
    return names["choose_arm"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    js.save_report(analysis(), tmp_path)
    customers(40, 2).to_csv("units.csv", index=False)
    return tmp_path


@pytest.mark.parametrize("options", [[], ["--standardise"], ["--standardise", "--lower-is-better"]])
def test_apply_and_the_documented_lines_make_the_fits_own_choice(options, command, folder):
    trial().to_csv("log.csv", index=False)
    command("analyze", "log.csv", "--context", ",".join(CONTEXTS), *options, "--out", "result")
    units = customers(500, 3).assign(id=range(500))[["member", "id", "region", "age"]]
    units.to_csv("units.csv", index=False)
    means = fitted_means(units)
    best = (means.idxmin if "--lower-is-better" in options else means.idxmax)(axis=1).tolist()
    assert len(set(best)) == 3
    result = command("apply", "result/policy.json", "units.csv", "--out", "out.csv", "--json")
    assert (result["personalised"], result["units"]) == (True, 500)
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), units.assign(arm=best))
    assert js.apply_policy("result/policy.json", units).tolist() == best
    policy, choose = json.loads(Path("result/policy.json").read_text()), documented_choice()
    numeric = units.assign(member=units.member == "yes")
    assert [choose(policy, unit) for unit in numeric.to_dict("records")] == best


def test_everyone_gets_one_arm_unless_personalising_is_shown_to_pay(command, folder):
    js.save_report(analysis(personal=0.0), "plain")
    policy = json.loads(Path("plain/policy.json").read_text())
    assert (policy["personalised"], policy["arm"]) == (False, "mail")
    assert documented_choice()(policy, {}) == "mail"
    Path("ids.csv").write_text("id\n1\n2\n")
    assert "not been shown to pay" in command("apply", "plain/policy.json", "ids.csv")
    assert pd.read_csv("ids-applied.csv").arm.tolist() == ["mail", "mail"]
    lowest = analysis(personal=0.0, lower_is_better=True)
    assert "mail" not in js.apply_policy(lowest, customers(50, 0))


def test_a_dropped_arm_is_never_given():
    units, without = customers(200, 4), dataclasses.replace(analysis(), dropped_arms=("sms",))
    assert "sms" in js.apply_policy(analysis(), units)
    expected = fitted_means(units).drop(columns="sms").idxmax(axis=1).tolist()
    assert js.apply_policy(without, units).tolist() == expected


def test_a_winner_that_has_been_retired_since_is_never_given(tmp_path):
    totals = pd.DataFrame({"batch": 1, "arm": list("abc"), "n": 1000, "reward": [100, 300, 500]})
    design = js.Design(js.UniformPolicy(), js.Superiority(0.99), 3000, 3)
    found = js.analyze(js.read_log(totals, count="n"), design, "aipw", retired="c")
    assert (found.winner, "give everyone 'b'" in str(found)) == ("c", True)
    js.save_report(found, tmp_path)
    for policy in (found, tmp_path / "policy.json"):
        assert js.apply_policy(policy, customers(1, 0)).tolist() == ["b"]


def test_a_rare_level_is_coded_as_the_log_coded_it(folder):
    log = trial()
    log.loc[:1, "region"] = "isles"
    js.save_report(js.analyze(js.read_log(log, context=CONTEXTS)), "rare")
    policy = json.loads(Path("rare/policy.json").read_text())
    units = customers(50, 5).assign(region="isles", member=1)
    arms = js.apply_policy("rare/policy.json", units).tolist()
    stand_in = units.assign(region=policy["contexts"][1]["merged"]["isles"])
    assert arms == js.apply_policy("rare/policy.json", stand_in).tolist()
    assert arms == [documented_choice()(policy, unit) for unit in units.to_dict("records")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "age,region,member\n30,north,no\n40,west,no\n",
            "'west'.*row 3.*one of those, or the best arm",
        ),
        ("age,region,member\n30,north,no\n,north,no\n", "'age'.*row 3"),
        ("age,region,member\nold,north,no\n", "'old'.*row 2"),
        ("age,member\n30,no\n", "unknown column 'region'"),
        ("age,region,member\n", "no units"),
        ("age,region,member,arm\n30,north,no,sms\n", "already have values in the column 'arm'"),
    ],
)
def test_a_unit_that_cannot_be_coded_is_named(text, message, command, folder):
    Path("bad.csv").write_text(text)
    error = command("apply", "policy.json", "bad.csv", "--out", "out.csv", status=2)
    assert re.search(f"bad.csv.*{message}", error)
    assert not Path("out.csv").exists()


def test_a_damaged_or_later_policy_file_is_refused(folder):
    text = Path("policy.json").read_text()
    policy = json.loads(text)
    rows, (age, *others) = policy["coefficients"], policy["contexts"]
    damaged = [{**policy, key: value} for key in policy for value in (1.5, [[]], {})]
    damaged += [
        {name: own for name, own in policy.items() if name != key}
        for key in policy.keys() - {"clear", "learned_from"}
    ]
    damaged += [
        {**policy, "coefficients": own}
        for own in (rows[1:], [row[1:] for row in rows], [[np.nan, *row[1:]] for row in rows])
    ]
    damaged += [{**policy, "contexts": own} for own in (others, [{**age, "scale": 0}, *others])]
    damaged += [{**policy, "arm": "fax"}, {**policy, "dropped_arms": policy["arms"]}, []]
    for content in [*map(json.dumps, damaged), text[: len(text) // 2], ""]:
        Path("damaged.json").write_text(content)
        with pytest.raises(js.InputError, match=r"damaged\.json (is damaged|has format)"):
            js.apply_policy("damaged.json", "units.csv")
    Path("later.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(js.InputError, match=r"format version 2.*upgrade"):
        js.apply_policy("later.json", "units.csv")


@pytest.mark.parametrize("out", ["out.csv", "out.xlsx", "out.parquet"])
def test_apply_cares_for_files_as_assign_does(out, command, folder):
    start = ["apply", "policy.json", "units.csv", "--json", "--out"]
    assert "never overwritten" in command(*start, "units.csv", status=2)
    first, held = command(*start, out), Path(out).read_bytes()
    assert command(*start, out) == {**first, "repeated": True}
    customers(40, 9).to_csv("units.csv", index=False)
    assert Path(command(*start, out)["kept_as"]).read_bytes() == held
    Path(out).write_bytes(changed := Path(out).read_bytes() + b"checked\n")
    assert "not overwritten" in command(*start, out, status=2)
    assert Path(out).read_bytes() == changed


def test_the_benchmark_runs():
    assert applying.timing(quick=True)[0]["units"] == 1000


def test_what_only_a_retired_arm_gains_is_no_reason_to_personalise(tmp_path):
    log = js.read_log(trial().assign(region="north"), context="age")
    assert js.analyze(log).gain.lower > 0
    assert js.analyze(log, retired=["sms", "call"]).gain == (0, 0, 0)
    without = js.analyze(log, retired="sms")
    assert without.gain.lower <= 0 <= without.gain.upper
    assert len(set(js.apply_policy(without, customers(50, 2)))) == 1


def test_numbers_unlike_any_in_the_log_are_named(tmp_path):
    js.save_report(analysis(standardise=True), tmp_path)
    units = customers(4, 3)
    with pytest.raises(js.InputError, match=r"'member' is yes or no, but has 2.*row 3"):
        js.apply_policy(tmp_path / "policy.json", units.assign(member=[0, 1, 2, 1]))
    with pytest.raises(js.InputError, match=r"'age' was 18.* has -999 \(row 2\).*no answer"):
        js.apply_policy(tmp_path / "policy.json", units.assign(age=[30, -999, 75, 17]))
    with pytest.warns(UserWarning, match=r"'age' was 18.* in the log, but has 104 \(row 2\)"):
        js.apply_policy(tmp_path / "policy.json", units.assign(age=[30, 104, 75, 17]))


def test_a_category_of_fractions_is_read_from_its_own_export(tmp_path):
    log = trial().assign(dose=lambda own: pd.Categorical(np.where(own.age > 44, 1.0, 2.5)))
    found = js.analyze(js.read_log(log, context="dose"))
    log[["dose"]].to_csv(tmp_path / "units.csv", index=False)
    arms = js.apply_policy(found, tmp_path / "units.csv")
    assert arms.tolist() == js.apply_policy(found, log[["dose"]]).tolist()
    assert len(set(arms)) > 1


def test_arms_that_never_ran_together_are_not_recommended(tmp_path):
    log = trial().assign(arm=lambda own: np.where(own.batch < 3, "old", "new"))
    found = js.analyze(js.read_log(log))
    js.save_report(found, tmp_path / "spring.html")
    page = (tmp_path / "spring.html").read_text("utf-8")
    assert "inf" not in next(
        line for line in found.to_text(details=True).splitlines() if "old − new" in line
    )
    assert "Nothing to roll out yet" in page
    assert "Give everyone" not in page
    with pytest.warns(UserWarning, match="only a guess"):
        js.apply_policy(tmp_path / "policy.json", customers(3, 0))


def test_a_yes_or_no_names_a_context():
    log = js.read_log(trial(), context=CONTEXTS)
    at = [{"age": 30, "region": "south", "member": own} for own in ("Yes", 1, "no", 0)]
    found = js.infer(log, "wald", contrasts=[js.Contrast("sms", "call", at=own) for own in at])
    yes, one, no, zero = found.to_frame().estimate
    assert yes == one != no == zero
