"""Blank contexts, last rows of sums, shared labels, centuries, and a disk that fills."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxstop as js
from tests import metrics
from tests.helpers import field_frame, write_design


def new_users():
    """Those with no earlier value gain from the new arm, and the others lose."""
    random = np.random.default_rng(0)
    frame = metrics.units(random, lambda arm, _: random.normal(size=len(arm)), size=500)
    is_new, pre = random.random(len(frame)) < 0.35, random.normal(100, 20, len(frame))
    frame["reward"] += np.where(is_new, 2, -0.5) * (frame.arm == "new") + ~is_new * pre / 50
    region = random.choice(["north", "south", None], len(frame))
    return frame.assign(pre=np.where(is_new, np.nan, pre), region=region)


@pytest.mark.parametrize("standardise", [False, True])
def test_blank_contexts_get_the_mean_and_an_indicator_or_a_level(standardise, tmp_path):
    frame = new_users()
    with pytest.raises(js.InputError, match="Give --fill-contexts"):
        js.read_log(frame, context="pre")
    options = {"context": ["pre", "region"], "fill_contexts": True, "standardise": standardise}
    log = js.read_log(frame, **options)
    by_hand = frame.assign(blank=frame.pre.isna()).fillna({"pre": frame.pre.mean(), "region": "?"})
    fit = smf.ols("reward ~ arm * (pre + blank + region)", by_hand).fit()
    np.testing.assert_allclose(log.residuals, fit.resid, atol=1e-9)
    analysis = js.analyze(
        log, contrasts=js.Contrast("new", "control", at={"pre": 90, "region": "north"})
    )
    assert analysis.best_arm == "new"
    assert analysis.inference.contrasts[0].lower < -0.5 < analysis.inference.contrasts[0].upper
    js.save_report(analysis, tmp_path)
    units = pd.DataFrame({"pre": [None, 100], "region": ["north", None]})
    assert js.apply_policy(tmp_path / "policy.json", units).tolist() == ["new", "control"]
    design = js.Design(js.Thompson(), js.Fixed(20), 500, 20)
    favoured = js.Experiment(design, frame, **options).probabilities(units).argmax(1)
    assert favoured.tolist() == [1, 0]
    assert len(js.Experiment(design, arms=["a", "b"], **options).assign(frame[:50])) == 50


def test_an_unseen_level_can_fall_back_on_the_best_arm(command, tmp_path):
    frame = new_users().assign(region=lambda f: np.where(f.pre.isna(), "abroad", "home"))
    js.save_report(js.analyze(js.read_log(frame, context="region")), tmp_path)
    (units := tmp_path / "units.csv").write_text("region\nhome\nmoon\nabroad\n")
    call = ["apply", tmp_path / "policy.json", units, "--out", tmp_path / "out.csv", "--json"]
    assert "(--unseen default)" in command(*call, status=2)
    assert "row 3" in command(*call, "--unseen", "default")["warnings"][0]
    assert pd.read_csv(tmp_path / "out.csv").arm.tolist() == ["control", "new", "new"]


@pytest.mark.parametrize(
    "footer", ["Total,,,,{}", ",,Total,,{}", "Sum:,,,,{}\nAverage,,,,1", ",Grand total,,,{}"]
)
@pytest.mark.parametrize("options", [{}, {"batch_size": 12}])
def test_a_last_row_of_sums_is_skipped_wherever_its_word_stands(footer, options, tmp_path):
    frame = field_frame().assign(id=range(132))[["id", "batch", "arm", "age", "reward"]]
    text = frame.to_csv(index=False) + footer.format(frame.reward.sum())
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    log = js.read_log(tmp_path / "log.csv", **options)
    np.testing.assert_array_equal(log.rewards, frame.reward)
    assert set(metrics.codes(log)) == {"rows_skipped"}


def test_stata_values_that_share_a_label_stay_apart(tmp_path):
    frame = field_frame()[["batch", "reward"]].assign(
        arm=np.arange(132) % 2, job=np.arange(132) % 3
    )
    labels = {"arm": {0: "old", 1: "new"}, "job": {0: "farm", 1: "other", 2: "other"}}
    frame.to_stata(tmp_path / "log.dta", write_index=False, value_labels=labels)
    log = js.read_log(tmp_path / "log.dta", context="job")
    assert log.arm_names == ("new", "old")
    assert log.term_names == ("intercept", "job[other (1)]", "job[other (2)]")


@pytest.mark.parametrize(
    "labels",
    "Q4-99,Q1-00 FY99,FY00 12/30/99,01/02/00 W52-99,W01-00 99Q4,00Q1 12/99,01/00 9912,0001 "  # noqa: SIM905
    "991230,000102 98,99,00,01 Dec-99,Jan-00 1299,0100".split(),
)
def test_years_across_a_century_are_in_order_or_refused(labels):
    labels = labels.split(",")
    try:
        found = js.read_log(pd.DataFrame({"batch": labels, "arm": "a", "reward": 1})).batch_names
    except js.InputError:
        found = None
    assert found in (None, tuple(labels))


def test_many_thin_levels_get_one_notice():
    random = np.random.default_rng(0)
    frame = metrics.conversions(random, size=150)
    frame["town"] = [f"t{n}" for n in (120 * random.random(len(frame)) ** 3).astype(int)]
    log = js.read_log(frame, context="town")
    assert (metrics.codes(log), len(log.coding[0].merged) > 10) == (["thin_levels"], True)


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files as POSIX does")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_disk_that_fills_leaves_all_old_files_and_names_the_new_one(command, tmp_path):
    import resource

    log, out = tmp_path / "log.csv", tmp_path / "out"
    field_frame().to_csv(log, index=False)
    command("analyze", log, "--out", out)
    before = {file.name: file.read_bytes() for file in out.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["analysis.png"]) // 2, limits[1]))
    try:
        error = command("analyze", log, "--out", out, "--lower-is-better", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in error
    assert {file.name: file.read_bytes() for file in out.iterdir()} == before

    (tmp_path / "units.csv").write_text("id\n" + "\n".join(map(str, range(3000))))
    call = ["assign", "units.csv", "--design", str(write_design(tmp_path)), "--out", "a.xlsx"]
    program = (
        "import resource; from jaxstop.app.cli.app import run; "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); run({json.dumps(call)})"
    )
    ended = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert (ended.returncode, "Traceback" in ended.stderr) == (2, False), ended.stderr
    assert "Error: cannot write a.xlsx" in ended.stderr
    assert not (tmp_path / "a.xlsx").exists()
