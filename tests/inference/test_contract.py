"""What every estimator must do, a user's included: in a run, on a log, and in calibrate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import NULL_THOMPSON, SIGNAL
from tests.helpers import assert_within_error, random_log


class Weighted(js.Estimator):
    """Inverse propensity weighting of the arms' mean rewards, which ignores the contexts."""

    stretch: float = 1.0

    def initial_state(self, arms, terms):
        return {"units": 0, "sums": jnp.zeros(arms), "squares": jnp.zeros(arms)}

    def next_state(self, state, outcomes):
        scores = outcomes.rewards / outcomes.probabilities
        return {
            "units": state["units"] + outcomes.assigned.sum(),
            "sums": state["sums"] + scores.sum(0),
            "squares": state["squares"] + (scores**2).sum(0),
        }

    def interval(self, fit, state, contrasts, level):
        weights = contrasts[:, :, 0] / state["units"]
        reach = stats.norm.ppf(0.5 + level / 2) * jnp.sqrt(weights**2 @ state["squares"])
        estimate = weights @ state["sums"]
        return estimate, estimate - self.stretch * reach, estimate + self.stretch * reach


class Faulty(js.Estimator):
    """NaN in one run of four, and crossed ends in another. All the others cover."""

    def interval(self, fit, state, contrasts, level):
        kind, ones = fit.counts[0] % 4, jnp.ones(len(contrasts))
        reach = jnp.where(kind == 0, jnp.nan, jnp.where(kind == 1, -9.0, 9.0))
        return 0 * ones, -reach * ones, reach * ones


def log_of(trace):
    """A row for each unit or, where the trace has counts of 0/1 rewards, for each outcome."""
    assigned, rewards = np.asarray(trace.assigned, float), np.asarray(trace.rewards, float)
    counted = assigned.max() > 1
    cells = np.stack([assigned - rewards, rewards] if counted else [assigned], -1)
    batch, place, arm, outcome = np.nonzero(cells)
    rewards = outcome if counted else rewards[batch, place, arm]
    log = js.Log.from_arrays(np.asarray(trace.contexts)[batch, place], arm, rewards, batch)
    return dataclasses.replace(
        log,
        probabilities=np.asarray(trace.probabilities, float)[batch, place],
        counts=cells[cells > 0] if counted else None,
    )


def assert_equals_infer(found, trace, estimator, design, tolerance=2e-3):
    frame = js.infer(log_of(trace), estimator, design).to_frame()
    width = np.nan_to_num(frame.upper - frame.lower, posinf=1).max()
    expected = frame[["estimate", "lower", "upper"]].T
    np.testing.assert_allclose(found[:3], expected, atol=tolerance * width, err_msg=repr(estimator))


SEGMENTS = [[1, 0], [1, 1]]
AWKWARD = {
    # Policy and rule see late, shrunk, levelled and negated rewards. Estimators must not.
    "model": js.Design(
        js.Thompson(clip=0.1),
        js.Fixed(),
        [1, 4, 9, 60, 3, 3, 40, 90],
        8,
        js.Problem([[50, 1], [50.5, 0], [49, 2]], sigma=[1, 2, 1], drift=0.2, curvature=[0, 1, 0]),
        lower_is_better=True,
        delay=1,
        model=js.Model(batch_levels=True, shrink=0.3),
    ),
    "counts": js.Design(
        js.Thompson(clip=0.1),
        js.Fixed(),
        400,
        4,
        js.Problem([[0.2, 0.1], [0.3, -0.1]], contexts=SEGMENTS, noise="bernoulli"),
    ),
}


@pytest.mark.parametrize(
    "estimator",
    [
        js.Wald(),
        Weighted(),
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in [js.Anytime(), js.Truncated(as_printed=True)]
        ),
    ],
    ids=repr,
)
def test_a_run_gives_what_infer_gives_on_its_trace(estimator):
    runs = jax.jit(lambda keys: js.run(SIGNAL, keys, trace=True, infer=estimator))(
        jax.random.split(jax.random.key(0), 3)
    )
    for index in range(3):
        one = jax.tree.map(lambda part, at=index: part[at], runs)
        assert_equals_infer(one.inference, one.trace, estimator, SIGNAL)
        np.testing.assert_array_equal(one.inference.truth, [0, 0, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_run_gives_what_its_log_gives(name):
    design, key = AWKWARD[name], jax.random.key(1)
    trace = js.run(design, key, trace=True).trace
    for estimator in (js.Wald(robust=True), js.Anytime(), js.AIPW()):
        found = js.run(design, key, infer=estimator).inference
        assert np.isfinite(found.upper).all()
        assert_equals_infer(found, trace, estimator, design)


@pytest.mark.slow
def test_any_contrast_of_a_run_is_that_of_its_log():
    design = AWKWARD["model"]
    mixed = js.Contrast(weights=np.random.default_rng(0).normal(size=(3, 2)))
    run = js.calibrate(design, "aipw", 1, contrast=mixed).to_frame().iloc[0]
    (found,) = js.infer(js.simulate_log(design), "aipw", design, contrasts=mixed).contrasts
    assert [run.estimate, run.width] == pytest.approx(
        [found.estimate, found.upper - found.lower], 2e-3
    )


def test_a_log_of_very_uneven_batches_is_that_of_its_totals():
    batches = np.repeat(np.arange(42), [3, 300_000, *[20] * 40])
    arms, rewards = np.random.default_rng(0).integers(2, size=(2, len(batches)))
    log = js.Log.from_arrays(np.ones((len(arms), 1)), arms, rewards, batches)
    _, rows, counts = np.unique(4 * batches + 2 * arms + rewards, True, return_counts=True)
    totals = log.taking(rows).replace(counts=counts * 1.0)
    found, expected = (js.infer(own, "aipw").contrasts[0][3:7] for own in (log, totals))
    assert found == pytest.approx(expected)


@pytest.mark.slow
def test_an_estimator_can_be_driven_by_hand_from_the_step():
    estimator, state = js.BOLS(), js.init(SIGNAL, jax.random.key(0))
    carried, infos = estimator.initial_state(2, 3), []
    while state.running:
        state, info = js.step(SIGNAL, state)
        carried = estimator.next_state(carried, info)
        infos.append(info)
    found = estimator.interval(state.fit, carried, jnp.stack([-jnp.eye(3), jnp.eye(3)], 1), 0.95)
    assert_equals_infer(found, jax.tree.map(lambda *all: np.stack(all), *infos), estimator, SIGNAL)


@pytest.mark.slow
def test_a_users_estimator_is_calibrated_and_its_settings_reach_it():
    design = NULL_THOMPSON.replace(stop=js.Fixed(), max_batches=4)
    for stretch in (1, 0.5):
        result = js.calibrate(design, Weighted(stretch), 10_000, groups=[])
        # With equal arms the weighted rewards are a martingale, so their sum is nearly normal.
        assert_within_error(result.coverage, 2 * stats.norm.cdf(1.96 * stretch) - 1, 0.003)
    assert result.method == "weighted"


@pytest.mark.slow
def test_nan_and_crossed_ends_are_counted_and_never_cover():
    result = js.calibrate(NULL_THOMPSON, Faulty(), 2000)
    faulty = js.simulate(NULL_THOMPSON, 2000).counts[:, 0] % 4 < 2
    figures = result.to_dict()
    assert figures["runs"] == 2000
    assert figures["invalid"].mean == pytest.approx(faulty.mean())
    assert figures["coverage"].mean == pytest.approx(1 - faulty.mean())
    assert f"in {faulty.sum():,} of 2,000 runs" in result.warnings[0]


def test_a_users_estimator_without_propensities_says_why_it_gave_nan():
    with pytest.raises(js.InputError, match="the log has none and no design was given"):
        js.infer(random_log(), Weighted())
    with pytest.raises(js.InputError, match="no joint test"):
        js.infer(random_log(), Weighted(), joint=0)


def test_a_wrong_shape_and_a_method_that_is_no_estimator_are_named():
    class Scalar(js.Estimator):
        def interval(self, fit, state, contrasts, level):
            return 0.0, -1.0, 1.0

    with pytest.raises(js.InputError, match=r"Scalar.interval must return .* shape \(3,\)"):
        js.infer(random_log(), Scalar())
    for method, words in [
        (js.Replay(), "use calibrate"),
        ("walt", "Did you mean 'wald'"),
        (js.Wald, r"write Wald\(\)"),
    ]:
        with pytest.raises(js.InputError, match=words):
            js.run(SIGNAL, jax.random.key(0), infer=method)
