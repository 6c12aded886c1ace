"""What every estimator must do, a user's included: in a run, on a log, and in calibrate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import NULL_THOMPSON, SIGNAL
from jaxstop.engine.estimating import Estimating, estimates_of
from jaxstop.engine.recording import Save, saved_run
from jaxstop.inference import scanning
from jaxstop.numerics.student import upper_quantile
from jaxstop.parts.estimator import differences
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


def together(estimating):
    """Several estimators and the trace, so that one compiled run serves them all."""
    tallies = {f"{place:02}": own for place, own in enumerate(estimating)}
    return Save(
        lambda run: ([*estimates_of(run).values()], run.trace), lambda *step: step[2], tallies
    )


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


def assert_equals_infer(found, trace, estimator, design, contrasts=None, tolerance=2e-3):
    asked = "differences" if contrasts is None else [js.Contrast(weights=w) for w in contrasts]
    frame = js.infer(log_of(trace), estimator, design, contrasts=asked).to_frame()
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
DETERMINISTIC = [js.Wald(), js.Wald(robust=True), js.BOLS(), js.Anytime(), js.AIPW()]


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
def test_any_contrast_of_an_awkward_run_is_that_of_its_log(name):
    design, shape = AWKWARD[name], AWKWARD[name].world.shape
    mixed = np.random.default_rng(0).normal(size=(1, *shape))
    contrasts = np.concatenate([differences(*shape), np.eye(mixed.size).reshape(-1, *shape), mixed])
    recorder = together(tuple(Estimating(one, contrasts) for one in DETERMINISTIC))
    results, trace = jax.jit(saved_run)(design, recorder, jax.random.key(1))
    for estimator, found in zip(DETERMINISTIC, results, strict=True):
        assert np.isfinite(found.upper).sum() > len(contrasts) / 2
        assert_equals_infer(found, trace, estimator, design, contrasts)


def test_an_estimator_can_be_driven_by_hand_from_the_step():
    estimator, state = js.BOLS(), js.init(SIGNAL, jax.random.key(0))
    carried, infos = estimator.initial_state(2, 3), []
    while state.running:
        state, info = js.step(SIGNAL, state)
        carried = estimator.next_state(carried, info)
        infos.append(info)
    found = estimator.interval(state.fit, carried, jnp.asarray(differences(2, 3)), 0.95)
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
    result = js.infer(random_log(), Weighted())
    assert np.isnan(result.contrasts[0].lower)
    assert "the log has none and no design was given" in result.warnings[0]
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
            Estimating(method)


def test_only_estimators_that_read_rows_need_units():
    every = [*DETERMINISTIC, js.Anytime(noise_bound=1), js.Truncated(), Weighted(), Faulty()]
    assert [one.needs_units for one in every] == [0, 1, 0, 1, 1, 0, 0, 1, 0]


@pytest.mark.parametrize(
    "lengths", [[1] * 10_000, [10_000_000], [3, 5_000_000, *[2] * 5000], [1, 70_000] * 200]
)
def test_padding_a_log_takes_few_shapes_and_little_room(lengths):
    blocks = list(scanning._stretches(np.array(lengths)))
    assert [first for first, _, _ in blocks] == [0, *(after for _, after, _ in blocks[:-1])]
    assert all(max(lengths[first:after]) <= shape[1] for first, after, shape in blocks)
    assert len({shape for *_, shape in blocks}) <= 2
    padded = sum((after - first) * shape[1] for first, after, shape in blocks)
    assert padded <= max(4 * sum(lengths), 2**20)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-11), (False, 1e-5)])
def test_students_quantile_matches_scipy(double, tolerance):
    freedom, quantile = np.append(np.geomspace(1, 1e6, 200), np.inf), jax.jit(upper_quantile)
    for tail in (0.25, 0.025, 1e-6, 1e-12):
        with jax.enable_x64(double):
            found = np.asarray(quantile(tail, freedom))
        np.testing.assert_allclose(found, stats.t.isf(tail, freedom), tolerance)
