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
MANUAL = Path(__file__).resolve().parents[2] / "docs/sharing.md"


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
    assert "not been shown to help" in command("apply", "plain/policy.json", "ids.csv")
    assert pd.read_csv("ids-applied.csv").arm.tolist() == ["mail", "mail"]
    lowest = analysis(personal=0.0, lower_is_better=True)
    assert "mail" not in js.apply_policy(lowest, customers(50, 0))


def test_a_dropped_arm_is_never_given():
    units, without = customers(200, 4), dataclasses.replace(analysis(), dropped_arms=("sms",))
    assert "sms" in js.apply_policy(analysis(), units)
    expected = fitted_means(units).drop(columns="sms").idxmax(axis=1).tolist()
    assert js.apply_policy(without, units).tolist() == expected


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
            "'west'.*row 3.*give them one of its levels",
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
    damaged += [{name: own for name, own in policy.items() if name != key} for key in policy]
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
