import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import SIGNAL
from tests.helpers import field_frame, fit_of, variance_norms, write_design

CONTEXTS = ["--context", "x1,x2"]


@pytest.mark.slow
def test_a_whole_experiment_through_files_equals_the_simulator(command, tmp_path):
    """A simulated run's units arrive wave by wave, and each is first put to `assign`."""
    simulation = js.simulate(SIGNAL, 1, seed=3, path=True)
    frame, stop = js.simulate_log(SIGNAL, seed=3).to_frame(), simulation.stop_batch[0]
    design, log, units = write_design(tmp_path), tmp_path / "log.csv", tmp_path / "units.csv"
    for wave in range(1, stop + 1):
        arrived = frame[frame.batch == str(wave)]
        arrived[["x1", "x2"]].to_csv(units, index=False)
        so_far = ["--log", log] if wave > 1 else []
        command("assign", units, "--design", design, *so_far, *CONTEXTS, "--out", tmp_path)
        assigned, chance = pd.read_csv(tmp_path / f"batch-{wave}-assigned.csv"), 0.5
        if wave > 1:
            x = np.column_stack([np.ones(100), arrived[["x1", "x2"]]])
            lead = np.diff(simulation.path.coefficients[0, wave - 2], axis=0)[0]
            both = np.linalg.inv(simulation.path.gram[0, wave - 2]).sum(0)
            chance = np.clip(stats.norm.cdf(x @ lead / np.sqrt((x @ both * x).sum(1))), 0.1, 0.9)
        np.testing.assert_allclose(assigned.probability_1, chance, atol=1e-4)
        # The simulator's own draws of the arms are the ones that its rewards belong to.
        done = assigned.assign(arm=arrived.arm.to_numpy(), reward=arrived.reward.to_numpy())
        done.to_csv(log, mode="a", header=wave == 1, index=False)
        result = command("analyze", log, "--design", design, *CONTEXTS, "--method=wald", "--json")
        assert result["decision"] == ("stop" if wave == stop else "continue")
        statistics = [row["statistic"] for row in result["path"]]
        np.testing.assert_allclose(statistics, simulation.path.statistic[0, :wave], rtol=1e-3)
    estimates = [row["estimate"] for row in result["coefficients"]]
    np.testing.assert_allclose(estimates, simulation.coefficients.ravel(), atol=1e-5)
    command("assign", units, "--design", design, "--log", log, *CONTEXTS, "--out", tmp_path)
    assert "the decision is to stop. The rule fired at batch" in command.errors


def test_the_loop_in_python_is_immutable_reproducible_and_stops_by_the_rule():
    random, experiment, surprises = np.random.default_rng(0), js.Experiment(SIGNAL), []
    while not experiment.should_stop:
        x = np.column_stack([np.ones(100), random.uniform(-1, 1, (100, 2))])
        arms, before = experiment.assign(x, seed=1), experiment
        assert (arms == js.Experiment(SIGNAL, experiment.log).assign(x, seed=1)).all()
        assert (arms != experiment.assign(x, seed=1)).any()
        assert (arms != experiment.assign(x, seed=2)).any()
        chance = experiment.probabilities(x)[:, 1]
        surprises += list(((arms == "1") - chance) * (chance - 0.4))
        experiment = experiment.observe(x, arms, (arms == "1") * x[:, 2] + random.normal(size=100))
        assert experiment.log.rows == before.log.rows + 100
    assert abs(np.mean(surprises)) < 4 * stats.sem(surprises)
    batches = len(experiment.log.batch_names)
    met = [variance_norms(fit_of(experiment.log, t + 1)).max() <= 0.02 for t in range(batches)]
    assert met == [False] * (batches - 1) + [True]


@pytest.mark.slow
def test_the_forecast_and_the_regret_are_calibrated():
    design = SIGNAL.replace({"stop.k": 0.008})
    simulation, inside, regrets = js.simulate(design, 30), [], []
    for run, stop in enumerate(simulation.stop_batch):
        log = js.simulate_log(design, run)
        forecast = js.analyze(log.first(4), design, "wald").forecast
        inside.append(forecast.low <= stop - 4 <= forecast.high)
        assert forecast.high - forecast.low <= 10
        regrets.append(js.analyze(log, design, "wald").estimated_regret)
    assert np.mean(inside) >= 0.6  # An 80% range falls below this 3 times in 1,000.
    assert 0.4 < np.mean(regrets) / simulation.regret.mean() < 2.5


def test_lower_rewards_can_be_better():
    log = js.simulate_log(SIGNAL)
    best = (log.contexts @ fit_of(log).coefficients.T).argmin(1).mean()
    assert js.analyze(log, lower_is_better=True).best_arm_shares["1"] == pytest.approx(best)


def test_replay_ignores_row_order_and_arm_names():
    frame = js.simulate_log(SIGNAL).to_frame()
    other = frame.replace({"arm": {"0": "a", "1": "b"}}).sample(frac=1, random_state=0)
    found = [
        js.infer(js.read_log(own, context=["x1", "x2"]), js.Replay(kept=100), SIGNAL).to_frame()
        for own in (frame, other)
    ]
    pd.testing.assert_frame_equal(*(own.iloc[:, 2:] for own in found))


def test_new_units_are_coded_as_the_log_was():
    frame = field_frame()
    experiment = js.Experiment(SIGNAL, frame, context="home region")
    every = experiment.probabilities(frame[:3])
    assert (experiment.probabilities(frame[2:3]) == every[2]).all()
    assert len(set(every[:, 0])) > 1
    with pytest.raises(js.InputError, match="'ouest', never seen before"):
        experiment.assign(pd.DataFrame({"home region": ["ouest"]}))


def test_batch_by_batch_reads_as_the_whole_log_does():
    frame = field_frame()[:50].assign(batch=np.arange(50) // 5, arm=np.arange(50) % 2 + 1)
    frame["age"] = [f"{1000 + 10 * age:,.0f}".replace(",", ".") for age in frame.age]
    options = {"arms": [1, 2], "context": "age", "standardise": True, "decimal": ","}
    experiment = js.Experiment(SIGNAL, **options)
    for _, batch in frame.groupby("batch"):
        experiment = experiment.observe(batch, batch.arm, batch.reward)
    whole = js.read_log(frame, **options)
    np.testing.assert_allclose(experiment.log.contexts, whole.contexts)
    assert experiment.log.standardised["age"] == pytest.approx(whole.standardised["age"])
    with pytest.raises(js.InputError, match="unknown arm '0'"):
        experiment.observe(batch, batch.arm - 1, batch.reward)
    with pytest.raises(js.InputError, match="no values in row 2"):
        experiment.assign(pd.DataFrame({"age": [1, np.nan, 2]}))


def test_no_arm_and_no_unit_is_lost(command, tmp_path):
    three_arms = SIGNAL.replace({"problem.beta": np.eye(3)})
    with pytest.raises(js.InputError, match="only 2 of the design's 3 arms"):
        js.Experiment(three_arms, field_frame())
    sites = [f"site {number}" for number in range(25)]
    pd.DataFrame({"site": sites, "name": sites}).to_csv(tmp_path / "units.csv")
    start = ["assign", tmp_path / "units.csv", "--design", write_design(tmp_path), "--json"]
    for options in ([], ["--context", "site", "--levels", "site=" + ",".join(sites)]):
        assert command(*start, *options, "--out", tmp_path)["units"] == 25


def test_assign_never_overwrites_an_input_or_outcomes(command, tmp_path):
    units, out = tmp_path / "units.csv", tmp_path / "out.xlsx"
    units.write_text("id,x1\n007,1\n=2,2\n")
    first = ["assign", units, "--design", write_design(tmp_path), "--arms", "=A,B", "--out"]
    assert "never overwritten" in command(*first, units, status=2)
    command(*first, out)
    written = pd.read_excel(out, dtype=str)
    assert written.id.tolist() == ["007", "=2"]
    assert written["probability_=A"].tolist() == ["0.5", "0.5"]
    command(*first, out)
    for column in ("reward", "clicked"):
        written.assign(**{column: 1}).to_excel(out, index=False)
        assert "may hold outcomes" in command(*first, out, status=2)
