"""Every option of the step against a plain NumPy loop, alone and mixed."""

import numpy as np
import pytest

import jaxstop as js
from experiments import trials
from experiments.designs import EMAIL, SIGNAL, THREE_ARM_TRIAL
from jaxstop.core.step.sampling import counts_units
from tests.core.step import numpy_loop
from tests.helpers import assert_within_error, marked

BASE = js.Design(js.Thompson(clip=0.1), js.Threshold(0.05), 40, 8, js.Problem([[0, 0], [0.2, 0.4]]))
GROUPS = [[1, 0], [1, 1], [1, 1], [1, 3]] * 10
ARMS = js.Design(
    js.Thompson(clip=0.05), js.Threshold(0.01), 90, 6, js.Problem([[0], [0.3], [-0.3]])
)


def waves(contexts, batch):
    x = contexts[:, 1:]
    return x**3 * np.array([[0, 1.5]]) + batch * np.array([[0.05, 0]])


def logit(**options):
    return js.Problem([[-1, 0], [-0.6, 1]], noise="bernoulli", link="logit", **options)


CASES = {
    "drift": BASE.replace({"problem.drift": 0.2}),
    "curvature": BASE.replace({"problem.curvature": [-0.5, 1.5]}),
    "logit": BASE.replace({"stop.k": 0.01}, problem=logit()),
    "own mean": BASE.replace({"problem.mean": waves}),
    "delay": BASE.replace(delay=2),
    "batch levels": BASE.replace({"model.batch_levels": True}),
    "shrink": BASE.replace({"model.shrink": [0.3, 0.2], "stop.k": 0.015}),
    "exp3": BASE.replace(policy=js.EXP3(0.05, 0.2)),
    "warm up": BASE.replace({"policy.warm_up": 4}),
    "control share": ARMS.replace({"policy.control_share": 0.4}),
    "drop below": ARMS.replace({"policy.drop_below": 0.05}),
    "superiority": BASE.replace(stop=js.Superiority(0.9, 0.5)),
    "equivalence": ARMS.replace(stop=js.Equivalence(0.8, 0.8)),
    "futility": ARMS.replace(stop=js.Futility(0.4, 0.8)),
    "a world and a model mixed": BASE.replace(
        {"problem.drift": [0, 1, 1, 0, 2, 0, 0, 1], "problem.curvature": [0, 1], "stop.k": 0.03},
        model=js.Model(batch_levels=True, shrink=0.5),
        policy=js.EXP3(0.05, warm_up=2),
        delay=1,
        lower_is_better=True,
    ),
    "counts of a drifting logit": BASE.replace(
        {"stop.k": 0.008},
        problem=logit(contexts=GROUPS, drift=0.1, curvature=[0, -0.2]),
        batch_size=60,
    ),
    "counts of an own mean": BASE.replace(
        {"problem.contexts": GROUPS, "problem.mean": waves, "stop.k": 0.5}, batch_size=60
    ),
    "a trial mixed": ARMS.replace(
        {"policy.control_share": 0.3, "policy.drop_below": 0.1, "model.shrink": 1.0},
        stop=js.Superiority(0.97) | js.Futility(0.3, 0.8) | js.Equivalence(0.35, 0.6),
        delay=1,
    ),
    "three arms at other rates": THREE_ARM_TRIAL.replace({"problem.beta": [[0.15], [0.1], [0.11]]}),
}


def features(found, arms):
    """One column for each thing that two simulations must agree on."""
    columns = {name: found[name] for name in ("stop_batch", "regret", "experiment_regret")}
    columns |= {f"reason {place}": found["reason"] == place for place in range(-1, 3)}
    columns |= {f"arm {arm} leads": found["selected"] == arm for arm in range(arms)}
    columns |= {f"count {arm}": found["counts"][:, arm] for arm in range(arms)}
    for arm, term in np.ndindex(found["coefficients"].shape[1:]):
        estimates = found["coefficients"][:, arm, term]
        columns[f"estimate {arm} {term}"] = estimates
        columns[f"its spread {arm} {term}"] = np.abs(estimates - np.median(estimates))
    return columns


def outcomes(design, runs):
    simulation = js.simulate(design, runs)
    assert (simulation.status <= js.Status.HORIZON).all()
    return vars(simulation) | simulation._decision._asdict()


def assert_agree(ours, theirs):
    """With 4.5 standard errors, all of this file's 500 comparisons fail once in 300 times."""
    arms = ours["counts"].shape[1]
    first, second = features(ours, arms), features(theirs, arms)
    for name in first:
        one, other = js.Figure.of(first[name]), js.Figure.of(second[name])
        # A rare event that one side never saw has no standard error of its own.
        slack = 3 / len(second[name]) if second[name].dtype == bool else 1e-9
        assert abs(one.mean - other.mean) <= 4.5 * np.hypot(one.se, other.se) + slack, name


@pytest.mark.parametrize(
    "name", marked(CASES, numerics=["world"], slow=["mixed", "counts", "other rates"])
)
def test_agrees_with_a_numpy_loop(name):
    assert_agree(outcomes(CASES[name], 12_000), numpy_loop.simulate(CASES[name], 2000))


@pytest.mark.parametrize("name", ["drift", "delay", "shrink", "warm up"])
@pytest.mark.slow
def test_the_comparison_notices_an_option_that_is_left_out(name):
    plain = BASE.replace({"stop.k": CASES[name].stop.k})
    with pytest.raises(AssertionError):
        assert_agree(outcomes(CASES[name], 12_000), numpy_loop.simulate(plain, 1000))


class UnitByUnit(js.Thompson):
    def probabilities(self, contexts, fit, batch):
        return super().probabilities(contexts, fit, batch)


@pytest.mark.numerics
@pytest.mark.parametrize("rate", [0.001, 0.03, 0.5])
@pytest.mark.slow
def test_counts_agree_with_units_and_with_numpy(rate):
    beta = rate * np.array([[1, 0], [1.3, -0.2], [0.8, 0.1], [1, 0]])
    problem = js.Problem(beta, contexts=GROUPS, noise="bernoulli")
    design = EMAIL.replace(problem=problem, batch_size=800, max_batches=3)
    # A known σ, since with no success yet an estimated one would be 0.
    design = design.replace({"policy.sigma": np.sqrt(rate * (1 - rate))})
    general = design.replace(policy=UnitByUnit(design.policy.sigma, clip=0.05))
    assert (counts_units(design), counts_units(general)) == (True, False)
    counted = outcomes(design, 12_000)
    for other in (outcomes(general, 1500), numpy_loop.simulate(design, 1000)):
        # Arms without a success tie, and rounding then picks the leader.
        ties = {name: other[name] for name in ("selected", "regret")} if rate < 0.01 else {}
        assert_agree(counted | ties, other)


@pytest.mark.slow
def test_counts_cost_no_memory_for_a_large_batch():
    design = EMAIL.replace(batch_size=10_000_000, max_batches=2)
    simulation = js.simulate(design, 256)
    assert (simulation.counts.sum(1) == 20_000_000).all()
    errors = (simulation.coefficients - simulation.beta) / simulation.standard_errors
    assert_within_error(js.Figure.of((errors[:, :, 0] ** 2).mean(1)), 0.95, 0.03)


@pytest.mark.slow
def test_batch_levels_keep_regret_as_it_is_without_a_trend():
    def regret(design, drift, levels):
        changes = {"problem.drift": drift, "model.batch_levels": levels}
        return js.simulate(design.replace(changes), 20_000).regret.mean()

    close = js.Design(js.Thompson(1.0, clip=0.1), js.Fixed(), 100, 20, js.Problem([[0], [0.1]]))
    for design in (SIGNAL, close):
        assert regret(design, 0.15, True) == pytest.approx(regret(design, 0.0, True), rel=0.1)
    assert regret(close, 0.15, False) > 2 * regret(close, 0.15, True)


@pytest.mark.parametrize("rates", trials.NUMPY_ROWS)
def test_the_three_arm_trial_has_its_reference_figures(rates):
    found = trials.measure(rates, 20_000)
    for name, expected in trials.NUMPY_ROWS[rates].items():
        assert_within_error(found[name], expected, found[name].se * np.sqrt(20_000 / 4000))
