"""What the report says."""

import dataclasses
import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from tests.app.live.test_applying import analysis, trial
from tests.helpers import SIGNAL_FILE, write_design


def text_of(page, section=None):
    source = page.read_text("utf-8")
    start = f'<section id="{section}"' if section else "<body"
    part = source[source.index(start) :].partition("</section>" if section else "</body>")[0]
    return " ".join(html.unescape(re.sub(r"</?bdi>", "", part).replace("<", " <")).split())


def words_of(page, section=None):
    return " ".join(re.sub(r"<[^>]*>", "", text_of(page, section)).split())


def two_rates(first, second):
    random, arms = np.random.default_rng(0), np.resize(["old", "new"], 6000)
    rewards = random.random(6000) < np.where(arms == "old", first, second)
    return pd.DataFrame({"batch": np.arange(6000) // 1000, "arm": arms, "reward": rewards * 1})


@pytest.mark.parametrize(
    ("rates", "lower_is_better", "expected"),
    [
        (
            (0.2, 0.3),
            False,
            ["'new' beats 'old'", "everyone 'new' It is clearly ahead", "✓ Better"],
        ),
        ((0.2, 0.3), True, ["'old' beats 'new'", "everyone 'old' It is clearly ahead", "✗ Worse"]),
        (
            (0.2, 0.2),
            False,
            ["No arm clearly beats 'old'", "may be as good", "No clear difference"],
        ),
    ],
)
def test_the_page_opens_with_the_verdict_and_its_numbers(
    rates, lower_is_better, expected, tmp_path
):
    frame = two_rates(*rates)
    found = js.analyze(js.read_log(frame), baseline="old", lower_is_better=lower_is_better)
    opening = words_of(js.save_report(found, tmp_path)).partition("The effects over time")[0]
    assert all(words in opening for words in expected)
    shown = re.search(r"Effect (\S+) points (\S+) to (\S+) Lift (\S+)%", opening.replace("−", "-"))
    effect, (new, old) = found.effects[0], frame.groupby("arm").reward.mean()
    figures = [float(number) for number in shown.groups()]
    assert figures[:3] == pytest.approx(100 * np.array([new - old, *effect[4:6]]), abs=0.06)
    assert figures[3] == pytest.approx(100 * (new / old - 1), abs=1)


def test_the_groups_are_those_of_the_users_own_columns(tmp_path):
    log, words = (
        trial(),
        words_of(js.save_report(analysis(standardise=True), tmp_path), "who-gains"),
    )
    assert "Personalising pays" in words
    assert words.index("By age") < words.index("By region") < words.index("By member")
    cut, size, effect = re.search(r"up to (\S+) (\d+) units.*? sms \+(\S+)", words).groups()
    young = log[log.age <= float(cut)]
    means = young.groupby("arm").reward.mean()
    assert int(size) == len(young)
    assert float(effect) == pytest.approx(means.sms - means.call, abs=0.1)
    assert f"south {(log.region == 'south').sum()} units" in words


def test_the_command_at_the_end_reproduces_the_analysis(command, tmp_path, monkeypatch):
    monkeypatch.chdir(write_design(tmp_path, SIGNAL_FILE.replace("k = 0.02", "k = 9")).parent)
    trial().rename(columns={"reward": "net gain"}).to_csv("my log.csv", index=False)
    given = ["my log.csv", "--design", "design.toml", "--reward", "net gain", "--context", "age"]
    given += ["--context", "member", "--standardise", "--baseline", "sms", "--level", 0.9]
    result = command("analyze", *given, "--out", "out", "--json")
    page = tmp_path / "out/report.html"
    design, line = map(html.unescape, re.findall("<pre>(.*?)</pre>", page.read_text("utf-8"), re.S))
    write_design(tmp_path, design)
    assert command(*shlex.split(line)[1:], "--json") == result
    sections = re.findall('<section id="(.*?)"', page.read_text("utf-8"))
    assert sections == [
        *("effects", "warnings", "over-time", "stop", "shares"),
        *("who-gains", "checks", "method", "reproduce"),
    ]
    assert all(own[1:] in words_of(page, "warnings") for own in result["warnings"])


AWKWARD = {
    "one batch": lambda log: log.assign(batch=1),
    "a few rows": lambda log: log[:24].assign(batch=np.arange(24) // 12),
    "rewards that never vary": lambda log: log.assign(reward=0),
    "arms that never meet": lambda log: log.assign(arm=np.where(log.batch < 3, "a", "b")),
    "tiny rewards": lambda log: log.assign(reward=log.reward * 1e-12),
    "huge rewards": lambda log: log.assign(reward=log.reward * 1e12),
    "many batches": lambda log: log.assign(batch=np.arange(len(log)) // 4),
    "many arms": lambda log: log.assign(arm=np.arange(len(log)) % 15),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_an_awkward_log_gets_a_page_without_a_raw_number(kind, tmp_path):
    found = js.analyze(js.read_log(AWKWARD[kind](trial()), context="age"))
    page = js.save_report(found, tmp_path)
    source, words = text_of(page), words_of(page)
    assert not re.search(r"\b(nan|inf|None)\b", source.partition('<section id="method"')[0])
    assert not re.search(r"[−-]0(\.0*)?[ %)]", words.partition("What the method assumes")[0])
    assert page.stat().st_size < 300_000


def test_a_design_with_the_users_own_rule_is_still_shown(tmp_path):
    class Mine(js.Fixed):
        pass

    design = js.Design(js.UniformPolicy(), Mine(3), 100, 30)
    found = js.analyze(js.read_log(two_rates(0.2, 0.2)), design.replace(stop=js.Fixed(3)), "aipw")
    page = js.save_report(dataclasses.replace(found, design=design), tmp_path)
    assert "Mine(" in words_of(page, "reproduce")
    assert "The rule fired at batch" in words_of(page)


def test_a_plan_s_end_is_told_in_the_log_s_own_batches(tmp_path):
    design = js.Design(js.UniformPolicy(), js.Superiority(0.999), 4000, 3)
    page = js.save_report(js.analyze(js.read_log(two_rates(0.2, 0.2)), design), tmp_path)
    assert "after 12 batches at the latest, if its units keep" in words_of(page, "stop")


def test_a_fixed_rule_counts_up_to_its_limit(tmp_path):
    design = js.Design(js.UniformPolicy(), js.Fixed(batches=9), 1000, 12)
    js.save_report(js.analyze(js.read_log(two_rates(0.2, 0.3)), design), tmp_path)
    assert "it is 6, against a threshold of 9" in words_of(tmp_path / "report.html")


def test_means_that_would_rank_the_arms_wrongly_are_not_shown(tmp_path):
    random, batches = np.random.default_rng(0), np.arange(4000) // 500
    favoured = np.where(batches < 4, random.random(4000) < 0.9, random.random(4000) < 0.1)
    arms = np.where(random.random(4000) < 0.4, "a", np.where(favoured, "b", "c"))
    rewards = 10 + batches + 0.5 * (arms == "b") + random.normal(size=4000)
    found = js.analyze(
        js.read_log(pd.DataFrame({"batch": batches, "arm": arms, "reward": rewards}))
    )
    assert "'b' is better than 'a': a difference of +0." in str(found)
    assert not re.search(r"\d against \d", words_of(js.save_report(found, tmp_path), "effects"))


def test_no_lead_is_claimed_over_a_retired_arm():
    totals = pd.DataFrame({"batch": 1, "arm": list("abc"), "n": 1000, "reward": [100, 300, 500]})
    found = js.analyze(js.read_log(totals, count="n"), retired="c")
    assert "give everyone 'b'. It is clearly ahead of the other open arms." in str(found)
