"""Top-two sampling, exploration sampling and GLR, against SciPy and against their promise."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxstop as js
from experiments import literature
from jaxstop.inference.following.history import follow
from jaxstop.maths.bernoulli import log_likelihood_ratio
from tests.helpers import fit_of, random_log

ONE = np.ones((1, 1))


def fit_with(means, variances):
    means, variances = (np.asarray(part, np.float32) for part in (means, variances))
    inverse, yes = variances[:, None, None], np.ones(len(means), bool)
    return js.Fit(means[:, None], 1 / inverse, inverse, 1 / variances, variances, yes, yes)


def scipy_log_best(means, variances):
    spreads = np.sqrt(variances)
    grid = np.linspace(min(means - 9 * spreads), max(means + 9 * spreads), 40_001)[:, None]
    below = stats.norm.logcdf(grid, means, spreads)
    terms = stats.norm.logpdf(grid, means, spreads) + below.sum(1, keepdims=True) - below
    return special.log_softmax(special.logsumexp(terms, 0))


@jax.jit
def all_shares(fit):
    policies = (
        js.TopTwo(0.4, sigma=1),
        js.TopTwo("adaptive", sigma=1),
        js.ExplorationSampling(sigma=1),
    )
    return [policy.probabilities(ONE, fit, 1)[0] for policy in policies]


@pytest.mark.numerics
@pytest.mark.parametrize("arms", [2, 3, 5])
def test_shares_follow_their_formulas_however_far_ahead_the_leader_is(arms):
    random = np.random.default_rng(arms)
    for lead in np.repeat([0, 2, 5, 9, 20, 60], 5):
        means = random.normal(size=arms) * (1 if lead < 20 else 0.05) + lead * (
            np.arange(arms) == 1
        )
        variances = np.exp(random.normal(size=arms) * (1 if lead < 20 else 0.01))
        logs = scipy_log_best(means, variances)
        rivals = np.where(np.eye(arms, dtype=bool), -np.inf, logs)
        pairs = np.exp(logs)[:, None] * special.softmax(rivals, 1)
        expected = [
            0.4 * pairs.sum(1) + 0.6 * pairs.sum(0),
            ((pairs + pairs.T) * variances[:, None] / np.add.outer(variances, variances)).sum(1),
            special.softmax(logs + special.logsumexp(rivals, 1)),
        ]
        np.testing.assert_allclose(all_shares(fit_with(means, variances)), expected, atol=3e-3)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_log_chances_have_the_slope_of_a_finite_difference(shared):
    log = random_log(arms=4)
    model = js.Model(features=np.random.default_rng(0).normal(size=(4, 3, 5))) if shared else None
    design = js.Design(js.TopTwo(), js.Fixed(), 100, 9, model=model or js.Model())
    fit = jax.tree.map(lambda part: part[-1], follow(design, log).knowledge.fit)

    def total(sigma):
        logs = js.chance_of_best(fit, log.contexts[:4], sigma, log=True)
        return jax.numpy.maximum(logs, -1e4).sum()  # Some arms can never be the best.

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(total))
        for sigma in (1.0, 0.05):
            slope = (both(sigma + 1e-7)[0] - both(sigma - 1e-7)[0]) / 2e-7
            assert float(both(sigma)[1]) == pytest.approx(float(slope), rel=1e-4)


def scipy_ratio(rate, count, rival_rate, rival_count, epsilon):
    def ratio(x):
        pairs = ((count, rate, x), (rival_count, rival_rate, x + epsilon))
        return sum(
            n * (special.rel_entr(p, q) + special.rel_entr(1 - p, 1 - q)) for n, p, q in pairs
        )

    options = {"bounds": (0, 1 - epsilon), "options": {"xatol": 1e-12}}
    return optimize.minimize_scalar(ratio, **options).fun


@pytest.mark.numerics
@pytest.mark.parametrize("epsilon", [0.0, 0.05])
def test_the_bernoulli_ratio_is_the_constrained_maximum(epsilon):
    cases = [(0.5, 900, 0.45, 700), (1, 20, 0, 5), (1, 30, 1, 9), (2e-5, 1e6, 0, 1e6)]
    for case in [*cases, (0.501, 1e6, 0.5, 1e6), (0.999, 1e4, 0.99, 500)]:
        ratio = jax.jit(log_likelihood_ratio)(*np.float32([*case, epsilon]))
        assert ratio == pytest.approx(scipy_ratio(*case, epsilon), rel=1e-3, abs=1e-4)


def test_the_statistic_is_the_least_over_rivals_and_recent_contexts():
    log = random_log(arms=3)
    history = follow(js.Design(js.TopTwo(), js.GLR(0.1, 0.3, "practical"), 100, 9), log)
    fit, contexts = fit_of(log), log.contexts[-100:]
    means = contexts @ fit.coefficients.T
    variances = np.einsum("ni,kij,nj->nk", contexts, fit.inverse_gram, contexts)
    variances *= fit.rss / (fit.counts - 3)
    ratios = [
        (means[row].max() - means[row, arm] + 0.3) ** 2 / (2 * variances[row, [leader, arm]].sum())
        for row, leader in enumerate(means.argmax(1))
        for arm in {0, 1, 2} - {leader}
    ]
    assert history.statistic[-1] == pytest.approx(min(ratios))
    assert history.threshold[-1] == pytest.approx(np.log((np.log(600) + 1) / 0.1))


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_rates_get_the_likelihood_ratio_and_name_the_leader(lower_is_better):
    arms, rates = np.arange(600) % 3, np.array([0.1, 0.6, 0.3])
    rewards = 1.0 * (np.random.default_rng(0).random(600) < rates[arms])
    log = js.Log.from_arrays(np.ones((600, 1)), arms, rewards, np.arange(600) // 100)
    design = js.Design(js.TopTwo(), js.GLR(0.1, 0.02), 100, 9, lower_is_better=lower_is_better)
    history, good = follow(design, log), np.bincount(arms, abs(rewards - lower_is_better)) / 200
    assert history.statistic[-1] == pytest.approx(scipy_ratio(max(good), 200, good[2], 200, 0.02))
    assert history.threshold[-1] == pytest.approx(np.log(2 * 600 * 2 / 0.1))
    assert history.winner == str(good.argmax())


@pytest.mark.parametrize("name", list(literature.HARD_PROBLEMS))
@pytest.mark.slow
def test_the_proved_threshold_keeps_false_winners_under_delta(name):
    simulation = js.simulate(literature.HARD_PROBLEMS[name], 200)
    assert simulation.false_winner.mean <= 0.1
    assert simulation.power.mean > 0.85


def test_tied_arms_without_epsilon_reach_the_horizon_and_are_told_why():
    design = js.Design(js.TopTwo(), js.GLR(0.1), 50, 100, js.Problem([[1.0], [1.0]]))
    tied = js.simulate(design, 200)
    assert tied.hit_horizon.mean() > 0.9
    assert "set epsilon" in tied.warnings[0]
    settled = js.simulate(design.replace({"stop.epsilon": 0.3}), 200)
    assert (settled.power.mean, settled.warnings) == (1, ())
    assert "a clip" in js.simulate(design.replace({"stop.epsilon": 0.01}), 200).warnings[0]


@pytest.mark.slow
def test_arms_that_cross_and_tie_on_average_have_no_winner():
    problem = js.Problem([[0, 0], [0, 1.0]], 0.1, [[1, -1], [1, 1]])
    simulation = js.simulate(js.Design(js.UniformPolicy(), js.GLR(0.1), 50, 100, problem), 200)
    assert not simulation.hit_horizon.any()
    assert simulation.power.mean + simulation.false_winner.mean < 0.1


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: js.GLR(0), "delta must be above 0"),
        (lambda: js.GLR(1), "delta must be below 1"),
        (lambda: js.GLR(0.1, -1), "epsilon must be at least 0"),
        (lambda: js.GLR(0.1, threshold="proven"), "Did you mean 'proved'"),
        (lambda: js.chance_of_best(fit_with([0, 1], [1, 1]), None), "sets contexts_needed"),
        (lambda: js.TopTwo(1.5), "leader_share must be at most 1"),
    ],
)
def test_bad_settings_are_named(build, cause):
    with pytest.raises(js.InputError, match=cause):
        build()
