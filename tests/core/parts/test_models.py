"""Ridge and shared fits, and tables of labels, against NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxstop as js
from experiments import literature
from jaxstop.core.rules.online import expected_regrets
from jaxstop.core.step.looks import progress_after
from jaxstop.core.step.precision import precision
from jaxstop.inference.following.history import follow
from jaxstop.inference.following.model_fit import learned_fit
from jaxstop.inference.following.propensities import upcoming_probabilities
from tests.helpers import fit_of, random_log

LOG = random_log(arms=3)
CONTEXTS = LOG.contexts[:20]
FEATURES = np.random.default_rng(1).normal(size=(3, 3, 4))
APART = np.eye(9).reshape(3, 3, 9)


def design_of(model, policy=None, stop=None):
    return js.Design(policy or js.Thompson(), stop or js.Fixed(), 100, 9, model=model)


def numpy_shared(features, ridge=0.0, log=LOG):
    """The coefficients, the covariance of θ over σ², σ², and the regressors."""
    rows = np.einsum("ni,nip->np", log.contexts, features[log.arms])
    inverse = np.linalg.inv(rows.T @ rows + np.eye(rows.shape[1]) * ridge)
    theta = inverse @ rows.T @ log.rewards
    freedom = len(rows) - np.trace(inverse @ rows.T @ rows)
    return features @ theta, inverse, ((log.rewards - rows @ theta) ** 2).sum() / freedom, rows


def differences(features, covariance, arms):
    rows = np.einsum("ni,kip->nkp", CONTEXTS, features)
    gaps = rows - rows[np.arange(len(rows)), arms][:, None]
    return np.einsum("nkp,pq,nkq->nk", gaps, covariance, gaps)


@pytest.mark.numerics
@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_a_shared_fit_and_its_differences(ridge):
    design, arms = design_of(js.Model(features=FEATURES, ridge=ridge)), np.arange(20) % 3
    fit = learned_fit(design, follow(design, LOG))
    beta, inverse, variance, rows = numpy_shared(FEATURES, ridge)
    assert len(fit) == 7
    np.testing.assert_allclose(fit.coefficients, beta, atol=1e-12)
    with precision():
        each = np.einsum("kip,pq,kjq->kij", FEATURES, inverse, FEATURES)
        np.testing.assert_allclose(fit.covariance(), variance * each, atol=1e-12)
        expected = differences(FEATURES, variance * inverse, arms)
        np.testing.assert_allclose(fit.difference_variance(CONTEXTS, arms), expected, atol=1e-12)
        sigmas = np.array([0.5, 1, 3])
        filling = (rows.T * sigmas[LOG.arms] ** 2) @ rows + ridge * np.mean(sigmas**2) * np.eye(4)
        expected = differences(FEATURES, inverse @ filling @ inverse, arms)
        np.testing.assert_allclose(fit.difference_variance(CONTEXTS, arms, sigmas), expected)


@pytest.mark.numerics
def test_a_ridge_fit_and_its_differences():
    ridge, arms = np.array([0.0, 5, 50]), np.arange(20) % 3
    design = design_of(js.Model(ridge=ridge))
    fit = learned_fit(design, follow(design, LOG))
    beta, inverse, _, rows = numpy_shared(APART, np.tile(ridge, 3))
    np.testing.assert_allclose(fit.coefficients, beta, atol=1e-12)
    squares = np.bincount(LOG.arms, (LOG.rewards - rows @ beta.ravel()) ** 2)
    freedom = np.bincount(LOG.arms, 1 - np.einsum("np,pq,nq->n", rows, inverse, rows))
    with precision():
        expected = differences(APART, inverse * np.repeat(squares / freedom, 3), arms)
        np.testing.assert_allclose(fit.difference_variance(CONTEXTS, arms), expected)


@pytest.mark.parametrize("arms", [3, 8])
def test_integrals_over_correlated_arms_match_draws(arms):
    random, log = np.random.default_rng(arms), random_log(arms=arms)
    features = random.normal(size=(arms, 3, 4))
    features[1] = features[0]  # Twins share their chance.
    design = design_of(js.Model(features=features))
    fit = learned_fit(design, follow(design, log))
    beta, inverse, variance, _ = numpy_shared(features, log=log)
    errors = random.multivariate_normal(np.zeros(4), variance * inverse, 200_000)
    means = CONTEXTS[:5] @ beta.T
    values = means + np.einsum("ni,kip,sp->snk", CONTEXTS[:5], features, errors, optimize=True)
    best = values >= values.max(2, keepdims=True) - 1e-12
    regrets = values.max(2).mean(0) - values.mean(0)[np.arange(5), means.argmax(1)]
    with precision():
        chances = jax.jit(js.chance_of_best)(fit, CONTEXTS[:5])
        np.testing.assert_allclose(chances, (best / best.sum(2, keepdims=True)).mean(0), atol=6e-3)
        np.testing.assert_allclose(jax.jit(expected_regrets)(fit, CONTEXTS[:5]), regrets, rtol=0.03)


@jax.jit
def statistics(design, fit, is_open):
    progress = progress_after(design, jax.numpy.int32(6), fit, fit, is_open)
    progress = progress._replace(contexts=CONTEXTS, context_weights=np.full(20, 0.05))
    rules = [js.Superiority(0.99), js.Equivalence(0.3, 0.99), js.Futility(0.1, 0.99)]
    rules += [js.ExpectedRegret(1), js.GLR(0.1, 0.1, "practical")]
    return [rule.replace(sigma="pooled").compare(progress)[0] for rule in rules]


@pytest.mark.slow
@pytest.mark.parametrize("closed", [0, 2])
def test_a_shared_model_without_sharing_decides_as_least_squares_does(closed):
    design, is_open = design_of(js.Model(features=APART)), np.arange(3) != (closed or None)
    with precision():
        plain, shared = (
            statistics(design, fit, is_open)
            for fit in (fit_of(LOG), learned_fit(design, follow(design, LOG)))
        )
    np.testing.assert_allclose(shared, plain, rtol=0.02)


def test_two_correlated_arms_are_compared_by_their_difference():
    log, features = random_log(), FEATURES[:2]
    design = design_of(js.Model(features=features), stop=js.Superiority(0.99))
    beta, inverse, variance, _ = numpy_shared(features, log=log)
    points = np.vstack([log.contexts.mean(0), CONTEXTS])
    gaps = points @ (features[1] - features[0])
    z = points @ (beta[1] - beta[0]) / np.sqrt(variance * (gaps @ inverse * gaps).sum(1))
    history = follow(design, log)
    assert history.statistic[-1] == pytest.approx(abs(z[0]))
    shares = upcoming_probabilities(design, history, CONTEXTS, 7, arms=2)
    np.testing.assert_allclose(shares[:, 1], stats.norm.cdf(z[1:]), atol=1e-6)


def test_soares_best_arm_is_found_and_regret_is_the_shared_fits():
    design = literature.soare(js.UniformPolicy(), js.Fixed(), 1000, 6)
    simulation, rows = js.simulate(design, 4000), design.model.features[:, 0]
    gap = rows[0] - rows[5]
    spread = np.sqrt(gap @ np.linalg.inv(1000 * rows.T @ rows) @ gap)
    wrong = stats.norm.cdf(-2 * gap[0] / spread)
    assert simulation.selected[5].mean == pytest.approx(wrong, abs=4 * np.sqrt(wrong / 4000))
    assert simulation.selected[0].mean > 0.99
    assert simulation.regret.mean() == pytest.approx(2 * gap[0] * simulation.selected[5].mean, 1e-3)
    errors = np.sqrt(np.diag(rows @ np.linalg.inv(1000 * rows.T @ rows) @ rows.T))
    np.testing.assert_allclose(simulation.standard_errors.mean(0)[:, 0], errors, rtol=0.01)


def test_under_a_ridge_the_policy_acts_at_once_and_knows_nothing_of_the_truth():
    problem = js.Problem([[0.1, 0.7], [0.3, 0.2], [0.9, -0.3]], sigma=0.01)
    design = js.Design(js.EpsilonGreedy(0), js.Fixed(), 1, 2, problem, model=js.Model(ridge=0.3))
    runs = js.run(design, jax.random.split(jax.random.key(0), 50), trace=True)
    first, second = runs.trace.probabilities[:, :, 0].swapaxes(0, 1)
    np.testing.assert_allclose(first, 1 / 3, rtol=1e-6)
    assert set(np.round(second, 3).ravel().tolist()) == {0, 0.5, 1}
    assert (runs.status == js.Status.HORIZON).all()


@pytest.mark.slow
def test_regret_on_labels_is_one_less_accuracy():
    random = np.random.default_rng(0)
    x = np.column_stack([random.normal(size=(300, 2)), np.zeros(300), np.full(300, 7.0)])
    labels = np.array(list("abc"))[(x[:, :2] @ random.normal(size=(2, 3))).argmax(1)]
    labels[:30], x[:15] = random.permutation(labels[:30]), x[15:30]  # Like rows, unlike labels.
    trial = js.Trial.from_labels(x, labels)
    design = js.Design(js.UCB(0.5), js.Fixed(), 20, 5, trial, model=js.Model(ridge=1))
    simulation = js.simulate(design, 20, by_batch=True)
    guesses = np.array(list("abc"))[(simulation.coefficients @ trial.contexts.T).argmax(1)]
    np.testing.assert_allclose(simulation.regret, (guesses != labels).mean(1), atol=1e-6)
    assert simulation.experiment_regret[3] == 100 - js.simulate_log(design, run=3).rewards.sum()
    assert simulation.status_counts()["singular"] == 0
    last = simulation.by_batch[-1]
    assert last["cumulative_regret"] == pytest.approx(simulation.experiment_regret.mean())


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: js.Model(ridge=-1), "ridge must be at least 0"),
        (lambda: js.Model(ridge=1, shrink=1), "cannot be combined"),
        (lambda: js.Model(features=np.eye(3)), r"shape \(arms, terms, parameters\)"),
        (lambda: js.Model(features=FEATURES[..., [0, 1, 1]]), "rank 2.* 3 parameters"),
        (lambda: js.Model(features=FEATURES, ridge=[1, 2, 3]), "3 values for 4 coefficients"),
        (lambda: follow(design_of(js.Model(ridge=[1, 2])), LOG), "2 values for 3 coefficients"),
        (lambda: follow(design_of(js.Model(features=FEATURES[:2])), LOG), r"is \(3, "),
        (lambda: follow(design_of(js.Model(features=FEATURES[:, :2])), LOG), r", 3, p\) here"),
        (lambda: js.Trial.from_labels([[1], [2]], [0]), "one label for each row"),
        (lambda: js.Trial.from_labels([[1], [2]], [0, 0]), "from 2 to 100 values"),
        (lambda: js.Trial.from_labels([[1], [2]], [0, np.nan]), "missing, the first in row 1"),
        (lambda: js.Trial.from_labels([[1], [np.inf]], [0, 1]), "features must be finite"),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises(js.InputError, match=cause):
        build()


@pytest.mark.slow
def test_a_live_experiment_needs_only_the_models_fit_and_recommends_by_it():
    random, design = np.random.default_rng(0), design_of(js.Model(ridge=40), js.TopTwo(sigma=1))
    units = pd.DataFrame({"x1": random.uniform(-1, 1, 4), "x2": 0.0})
    rewards, arms = random.normal(size=4), np.array(list("aabb"))
    experiment = js.Experiment(design, arms=list("abc"), context=["x1", "x2"])
    experiment, x = experiment.observe(units, arms, rewards), np.column_stack([np.ones(4), units])
    grams = np.array([x[arms == arm].T @ x[arms == arm] + 40 * np.eye(3) for arm in "abc"])
    scores = np.array([x[arms == arm].T @ rewards[arms == arm] for arm in "abc"])
    inverses, yes = np.linalg.inv(grams), np.ones(3, bool)
    fit = js.Fit(
        np.einsum("kij,kj->ki", inverses, scores), grams, inverses, *[np.ones(3)] * 2, yes, yes
    )
    expected = jax.jit(js.TopTwo.probabilities)(design.policy, x, fit, 2)
    np.testing.assert_allclose(experiment.probabilities(units), expected, atol=1e-4)

    analysis = js.analyze(LOG, design_of(js.Model(features=FEATURES)), "wald")
    beta = numpy_shared(FEATURES)[0]
    np.testing.assert_allclose(analysis.policy_coefficients, beta, atol=1e-9)
    assert analysis.best_arm == str((beta @ LOG.contexts.mean(0)).argmax())


@pytest.mark.slow
def test_levels_are_taken_out_where_only_the_ridge_has_a_fit():
    model, random = js.Model(batch_levels=True, ridge=1e-3), np.random.default_rng(0)
    batches, contexts = np.arange(600) // 100, LOG.contexts * [1, 1, 0]
    arms = np.where((batches > 0) & (random.random(600) < 0.8), 2, LOG.arms)
    log = js.Log.from_arrays(contexts, arms, batches + random.normal(0, 0.1, 600), batches)
    fit = learned_fit(design_of(model), follow(design_of(model), log))
    assert np.ptp(fit.coefficients[:, 0]) < 0.1  # Without levels, the last arm leads by over 1.


def test_the_state_shows_the_fit_that_the_policy_goes_by():
    design = design_of(js.Model(ridge=30.0))
    start = js.init(design, jax.random.key(0), arms=3, terms=3)
    state = js.update(design, start, LOG.contexts, LOG.arms, LOG.rewards)
    np.testing.assert_allclose(state.fit.coefficients, numpy_shared(APART, 30)[0], atol=1e-4)
    np.testing.assert_allclose(state.least_squares.coefficients, numpy_shared(APART)[0], atol=1e-4)
    proposed = js.propose(design, state, CONTEXTS)
    np.testing.assert_allclose(js.chance_of_best(state.fit, CONTEXTS), proposed, atol=1e-4)


@pytest.mark.slow
def test_a_ridge_that_makes_false_winners_is_named_and_the_advice_works():
    stop, problem = js.GLR(0.05, 0.02, "practical", sigma=1.0), js.Problem([[20.0], [20.3]])
    design = js.Design(
        js.UniformPolicy(shares=[0.9, 0.1]), stop, 20, 50, problem, model=js.Model(ridge=1.0)
    )
    with pytest.raises(js.InputError, match="does not hold under a ridge"):
        js.simulate(design.replace({"stop.threshold": "proved"}), 200)
    pulled = js.simulate(design, 200)
    (notice,) = (notice for notice in pulled.warnings if notice.code == "ridge_off_scale")
    assert (pulled.winner == 0).mean() == pytest.approx(pulled.false_winner.mean)
    assert pulled.false_winner.mean > 0.5
    advised = js.simulate(design.replace({"model.ridge": notice.values["fitting"]}), 200)
    assert advised.false_winner.mean <= 0.05
    assert "ridge_off_scale" not in [notice.code for notice in advised.warnings]
    analysis = js.analyze(js.simulate_log(design.replace({"stop.min_batches": 3})), design, "aipw")
    assert "ridge_off_scale" in [notice.code for notice in analysis.notices]
