"""What a simulation reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import EMAIL, SIGNAL, THREE_ARM_TRIAL
from tests.helpers import SIGNAL_FILE, assert_within_error, fit_of, write_design

CURVED = js.Design(js.Thompson(clip=0.1), js.Threshold(0.05), 40, 8, js.Problem([[0, 0], [0, 0]]))


def test_linear_regret_is_that_of_the_best_line_and_not_of_least_squares():
    # The second arm gains x² − 1/3. A line can serve only one of the two ends that gain.
    simulation = js.simulate(CURVED.replace({"problem.curvature": [0, 1]}), 2000)
    one_end = 1 / (9 * np.sqrt(3))
    assert simulation.linear_regret.mean == pytest.approx(one_end, rel=0.01)
    assert simulation.regret.min() > 0.98 * one_end
    assert js.simulate(SIGNAL, 5).to_dict()["linear_regret"] == (0, 0)


def test_a_trial_says_what_its_regret_is_against():
    random = np.random.default_rng(0)
    trial = js.Trial.from_table(np.c_[np.ones(50), random.random(50)], random.random((50, 2)))
    simulation = js.simulate(CURVED.replace(problem=trial), 20)
    assert "against the table's linear fit" in simulation.to_text()
    assert np.isnan(simulation.linear_regret.mean)


def test_a_winner_is_false_unless_it_is_strictly_the_best():
    def figures(*rates):
        return js.simulate(THREE_ARM_TRIAL.replace({"problem.beta": np.c_[list(rates)]}), 2000)

    tied, clear = figures(0.1, 0.1, 0.4), figures(0.4, 0.1, 0.4)
    assert tied.power.mean == 0 < tied.false_winner.mean == tied.reasons["superiority"].mean
    assert clear.power.mean == clear.selected[1].mean == 1
    assert sum(share.mean for share in tied.reasons.values()) == pytest.approx(1)
    assert set(tied.to_frame().reason) == {"superiority", "equivalence", "horizon"}


@pytest.mark.parametrize("noise", ["bernoulli", pytest.param("gaussian", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_log_spells_out_the_counts_of_its_run(noise):
    two_arms = {"problem.beta": EMAIL.problem.beta[:2], "problem.noise": noise}
    design = EMAIL.replace(two_arms, max_batches=2)
    simulation, log = js.simulate(design, 3), js.simulate_log(design, 2)
    fit = fit_of(log)
    assert (log.rows, log.is_binary) == (4000, noise == "bernoulli")
    np.testing.assert_allclose(fit.coefficients, simulation.coefficients[2], atol=1e-5)
    errors = np.sqrt(np.diagonal(fit.covariance(), 0, 1, 2))
    np.testing.assert_allclose(errors, simulation.standard_errors[2], rtol=1e-4)
    assert abs(np.corrcoef(log.arms[:1999], log.arms[1:2000])[0, 1]) < 4 / np.sqrt(2000)
    if noise == "gaussian":
        assert stats.kstest(log.residuals, "norm").pvalue > 1e-4


@pytest.mark.parametrize(("k", "words"), [(5.0, "fires at once"), (1e-7, "cannot fire")])
def test_a_threshold_far_off_the_scale_gets_a_value_that_fits(k, words):
    (warning,) = js.simulate(SIGNAL.replace({"stop.k": k}), 200).warnings
    assert words in warning
    fitting = js.simulate(
        SIGNAL.replace({"stop.k": float(warning.split("= ")[-1].split()[0])}), 200
    )
    assert not fitting.warnings
    assert 10 < np.median(fitting.stop_batch) < 30


def test_a_sigma_far_off_the_scale_is_named():
    (warning,) = js.simulate(SIGNAL.replace({"policy.sigma": 0.01, "stop.k": 0.05}), 200).warnings
    assert "sigma is 0.01, but the rewards' noise is about" in warning
    assert float(warning.split("about ")[1].split(". ")[0]) == pytest.approx(1, abs=0.1)


def test_regret_and_shares_batch_by_batch_and_beside_another_design(command, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(SIGNAL_FILE.replace("[0, 0, 0.5]", "[1, 0, 0]"))
    options = ["--against", other, "--by-batch", "--runs", 400, "--out", tmp_path, "--json"]
    assert not command("simulate", write_design(tmp_path), "--runs", 400, "--json").get("by_batch")
    result = command("simulate", write_design(tmp_path), *options)
    first, *_, last = result["by_batch"]
    assert last["regret"] == pytest.approx(result["regret"]["mean"], rel=1e-5)
    ends = [result[name]["mean"] for name in ("samples", "experiment_regret")]
    assert [last["samples"], last["cumulative_regret"]] == pytest.approx(ends, rel=1e-5)
    # Half of the first 100 units get the worse arm, which loses 0.5·|x|.
    assert_within_error(js.Figure(first["cumulative_regret"], first["cumulative_regret_se"]), 12.5)
    table, gap = pd.read_csv(tmp_path / "comparison.csv"), result["against"][str(other)]
    assert table.cost.diff()[1] == pytest.approx(gap["differences"]["cost"]["mean"], rel=1e-4)
    assert (first["share_0_low"], first["share_0_high"]) == pytest.approx((0.44, 0.56), abs=0.021)
    second = result["against"][str(other)]["by_batch"][1]
    assert_within_error(js.Figure(second["share_1"], 0.03 / 20), 0.9, 0.003)
    assert len(pd.read_csv(tmp_path / "by_batch.csv")) == len(result["by_batch"])
    assert (tmp_path / "simulation.png").stat().st_size > 10_000
    with pytest.raises(js.InputError, match="by_batch=True"):
        js.simulate(SIGNAL, 5).by_batch  # noqa: B018


def test_the_margin_is_between_the_two_best_arms_when_lower_is_better():
    beta = np.array([[0, 0], [0, 0.5], [9, 0]])
    design = SIGNAL.replace({"problem.beta": beta}, lower_is_better=True)
    mirrored = js.BoundCost().completed(SIGNAL.replace({"problem.beta": -beta}))
    np.testing.assert_allclose(js.BoundCost().completed(design).constants, mirrored.constants)
    assert mirrored.constants[1:] == pytest.approx([2, 1], rel=0.06)
