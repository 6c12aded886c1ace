import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from experiments import reference
from experiments.designs import SIGNAL
from jaxstop.backend.recording import Save, saved_run
from jaxstop.base.component import as_arrays
from jaxstop.core.step.outcomes import future_contexts, learned_regret
from jaxstop.core.step.sampling import draws_noise_at_once
from jaxstop.maths.random import run_keys
from tests.helpers import assert_within_error, fit_of, variance_norms


@pytest.mark.parametrize("name", reference.CASES)
def test_reproduces_the_reference_figures(name):
    design, expected = reference.CASES[name]
    found = reference.measure(design, 20_000)
    for key, (mean, se) in expected.items():
        assert_within_error(found[key], mean, se)


@pytest.mark.numerics
@pytest.mark.slow
def test_one_program_of_34_000_runs_agrees_with_numpy():
    """Some JAX versions sum squares wrongly past 32,768 rows, so these runs are not chunked."""
    problem = js.Problem(np.zeros((3, 2)), [1, 2, 0.5], "gaussian", js.StudentT(5), prior=0.5)
    policy, sizes, runs = js.EpsilonGreedy(0.5), [40, 1, 25, 30], 34_000
    design = js.Design(policy, js.Threshold(0.25), sizes, 4, problem, lower_is_better=True)

    def units(design, state, info):
        return info.contexts.T, info.probabilities.T, info.assigned.T, info.rewards.sum(1)

    def at_end(run):
        future = future_contexts(design, run.state, 8)
        regret = learned_regret(design, run.state, future)
        return js.finish(design, run.state)._replace(regret=regret), run.trace, future

    save = Save(at_end, units)
    simulate = jax.jit(jax.vmap(lambda key: saved_run(as_arrays(design), save, key)))
    found, units, future = jax.device_get(simulate(run_keys(0, np.arange(runs))))
    x, chances, given, y = (part.astype(float) for part in units)
    assigned = np.arange(4) < found.stop_batch[:, None]
    assert (given.sum((2, 3)) == assigned * sizes).all()
    gram = np.einsum("rtkn,rtin,rtjn->rtkij", given, x, x).cumsum(1)
    moment = np.einsum("rtkn,rtin,rtn->rtki", given, x, y).cumsum(1)
    count = given.sum(3).cumsum(1)
    inverse = np.linalg.inv(gram + 1e-12 * np.eye(2))
    fit = np.einsum("rtkij,rtkj->rtki", inverse, moment)
    rss = np.einsum("rtkn,rtn->rtk", given, y**2).cumsum(1) - (fit * moment).sum(3)
    size = (np.linalg.eigvalsh(inverse)[..., -1] * rss / np.maximum(count, 1)).max(2)
    fires = (size <= 0.25) & (count > 2).all(2)
    stop = np.where(fires.any(1), fires.argmax(1), 3)
    clear = (np.abs(size / 0.25 - 1) > 1e-3).all(1) & (count[:, 0] > 2).all(1)
    assert clear.sum() > 33_000
    assert np.bincount(stop).min() > 100

    def check(ours, theirs):
        np.testing.assert_allclose(ours[clear], theirs[clear], rtol=2e-3, atol=2e-4)

    at = np.arange(runs), stop
    check(found.stop_batch, stop + 1)
    check(found.status, np.where(fires.any(1), js.Status.STOPPED, js.Status.HORIZON))
    check(found.coefficients, fit[at])
    variance = np.diagonal(inverse[at], 0, 2, 3) * (rss / np.maximum(count - 2, 1))[at][..., None]
    check(found.standard_errors**2, variance)
    means = np.einsum("rki,rtin->rtkn", found.beta, x)
    lost = (given * (means - means.min(2, keepdims=True))).sum((2, 3)).cumsum(1)
    check(found.experiment_regret, lost[at])
    truth, picked = found.beta @ future, (found.coefficients @ future).argmin(1, keepdims=True)
    check(found.regret, (np.take_along_axis(truth, picked, 1)[:, 0] - truth.min(1)).mean(1))
    greedy, goes_on = (fit[:, 0] @ x[:, 1])[..., 0].argmin(1), clear & (stop > 0)
    assert np.isclose(chances[np.arange(runs), 1, greedy, 0], 2 / 3)[goes_on].mean() > 0.9999
    assert stats.kstest(found.beta[:, 2, 1], stats.norm(0, 0.5).cdf).pvalue > 1e-4
    spread = np.sqrt((given * (y[:, :, None] - means) ** 2)[:, 0].sum((0, 2)) / count[:, 0].sum(0))
    np.testing.assert_allclose(spread, [1, 2, 0.5], rtol=0.02)


def test_a_path_and_a_log_are_those_of_the_same_run():
    simulation = js.simulate(SIGNAL, 200, seed=5, path=True)
    for run in (0, 199):
        log, stop = js.simulate_log(SIGNAL, run, seed=5), simulation.stop_batch[run]
        assert log.rows == 100 * stop
        sizes = [variance_norms(fit_of(log, t + 1)).max() for t in range(stop)]
        np.testing.assert_allclose(simulation.path.statistic[run, :stop], sizes, rtol=1e-3)
        np.testing.assert_allclose(
            simulation.coefficients[run], fit_of(log).coefficients, atol=1e-5
        )
        assert np.isnan(simulation.path.regret[run, stop:]).all()
        assert stats.kstest(log.rewards - 0.5 * log.contexts[:, 2] * log.arms, "norm").pvalue > 1e-4


def test_fitted_k_prime_makes_the_bound_hold_on_fresh_runs():
    k_prime = js.fit_k_prime(SIGNAL, 1000, delta=0.1)
    regret = js.simulate(SIGNAL.replace({"stop.k": 1e-9}), 1000, seed=1, path=True).path.regret
    held = (regret <= k_prime / np.arange(1, 31)).mean(0)
    assert abs(held.min() - 0.9) < 0.05


def test_a_run_depends_on_its_key_alone():
    many, few = js.simulate(SIGNAL, 700, seed=2), js.simulate(SIGNAL, 131, seed=2, workers=1)
    assert (many.coefficients[:131] == few.coefficients).all()
    keys = jax.vmap(lambda run: jax.random.fold_in(jax.random.key(2), run))(jnp.arange(3))
    thresholds = jnp.array([0.02, 0.01, 0.02])
    own = jax.jit(jax.vmap(lambda k, key: js.run(SIGNAL.replace({"stop.k": k}), key)))
    found = own(thresholds, keys)
    np.testing.assert_allclose(found.coefficients[::2], many.coefficients[:3:2], atol=1e-5)
    assert found.stop_batch[1] > many.stop_batch[1]


def test_changing_numbers_does_not_compile(compilations):
    before = js.simulate(SIGNAL, 10)
    compilations.clear()
    changes = {"stop.k": 1, "policy.clip": 0.3, "problem.beta": [[1, 0, 0], [0, 1, 2]]}
    assert js.simulate(SIGNAL.replace(changes), 300).stop_batch.max() < before.stop_batch.min()
    assert not compilations
    jax.jit(lambda x: x + 1)(1)
    assert compilations


def test_the_horizon_is_flagged_and_kept():
    simulation = js.simulate(SIGNAL.replace({"stop.k": 1e-9}), 50)
    assert simulation.status_counts()["horizon"] == 50
    assert simulation.summary()["stop_batch"].mean == 30
    np.testing.assert_allclose(simulation.cost, simulation.regret + 0.03)
    assert len(simulation.to_frame()) == 50


class Softmax(js.Policy):
    temperature: float = 0.2

    def probabilities(self, contexts, fit, batch):
        return jax.nn.softmax(fit.predict(contexts) / self.temperature, axis=1)


class EnoughOfEach(js.Rule):
    units: float

    def compare(self, progress):
        return self.units, progress.fit.counts


def coin_contexts(key, n):
    return jnp.stack([jnp.ones(n), jax.random.rademacher(key, (n,), float)], 1)


OWN = js.Design(
    Softmax(clip=0.05),
    EnoughOfEach(12),
    batch_size=1,
    max_batches=300,
    problem=js.Problem(
        beta=np.zeros((2, 2)),
        contexts=coin_contexts,
        noise=lambda key, n: jax.random.uniform(key, (n,), minval=-1),
        prior=lambda key: jnp.array([[0.0, 0], [1, 0]]) * jax.random.uniform(key, minval=0.9),
    ),
)


@pytest.mark.slow
def test_own_policy_rule_and_samplers_in_batches_of_one():
    hot = js.simulate(OWN.replace({"policy.temperature": 1e6}), 4000)
    # A fair coin's waiting time for 12 heads and 12 tails.
    waiting = 24 * (1 + stats.binom.pmf(12, 24, 0.5))
    assert_within_error(hot.summary()["stop_batch"], waiting)
    assert (hot.counts.min(1) == 12).mean() > 0.99
    assert_within_error(js.Figure.of(hot.coefficients[:, 1, 0]), 0.95)
    assert js.simulate(OWN, 200).stop_batch.mean() > 3 * waiting


def test_faults_inside_compiled_code_become_a_status():
    broken = js.simulate(OWN.replace({"policy.temperature": 0}), 20)
    assert broken.status_counts()["non_finite"] == 20
    assert "20 of 20 runs met a non-finite value" in broken.warnings[0]


def test_no_mean_is_taken_over_the_runs_that_survive():
    world = js.Problem([[0.05], [0.05]], noise="bernoulli", drift=-0.0026, prior=0.004)
    design = js.Design(js.UniformPolicy(), js.Superiority(0.99), 1000, 20, world)
    found = js.simulate(design, 200, by_batch=True)
    assert 0 < (found.to_frame().status == "non_finite").sum() < 200
    means = [found.summary, found.to_dict, found.plot, lambda: found.power, lambda: found.by_batch]
    for mean in (*means, lambda: js.calibrate(design, "wald", 200)):
        with pytest.raises(js.InputError, match="so no mean is given"):
            mean()
    swept = js.sweep(design, {"problem.drift": [-0.0026, 0]}, 200).to_frame()
    assert swept.samples.isna().tolist() == [True, False]


def test_a_trial_matches_rows_and_resamples_them():
    contexts = np.column_stack([np.ones(8), [0, 1, 5, 9, 0.2, 4, 7.5, 20]])
    log = js.Log.from_arrays(contexts, [0] * 4 + [1] * 4, [1, 0, 3, 2, 7, 5, 9, 4], np.zeros(8))
    trial = js.Trial.from_log(log)
    table = trial.rewards[np.argsort(trial.contexts[:, 1])]
    assert table.tolist() == [[1, 7], [1, 7], [0, 7], [3, 5], [3, 5], [2, 9], [2, 9], [2, 4]]
    np.testing.assert_allclose(trial.beta, np.linalg.lstsq(trial.contexts, trial.rewards)[0].T)
    design = js.Design(js.UniformPolicy(), js.Fixed(), 2000, 1, trial)
    simulation = js.simulate(design, 100)
    assert_within_error(js.Figure.of(simulation.coefficients[:, 1, 1]), trial.beta[1, 1])
    constant = design.replace(
        problem=js.Trial(np.ones((8, 2)), np.eye(8, 2), np.full((2, 2), 1 / 16))
    )
    with jax.enable_x64(False):
        singular = js.simulate(constant, 5)
    assert singular.status_counts()["singular"] == 5
    assert "no fit" in singular.warnings[0]


@pytest.mark.parametrize(
    ("terms", "size", "k"), [(3, 8, 0.5), pytest.param(16, 34, 1.0, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_noise_drawn_at_once_matches_noise_drawn_unit_by_unit(terms, size, k):
    # Batches this small often give an arm fewer rows than terms, the shortcut's hard case.
    beta = np.pad(SIGNAL.problem.beta, [(0, 0), (0, terms - 3)])
    changes = {"stop.k": k, "problem.sigma": [1, 2], "problem.beta": beta}
    design = SIGNAL.replace(changes, batch_size=size, max_batches=6)
    assert draws_noise_at_once(design.world, size)
    by_unit = design.replace({"problem.noise": lambda key, n: jax.random.normal(key, (n,))})
    first, second = js.simulate(design, 40_000), js.simulate(by_unit, 40_000, seed=1)
    for name in ("coefficients", "standard_errors", "stop_batch", "regret"):
        samples = [getattr(one, name).reshape(40_000, -1) for one in (first, second)]
        assert stats.ks_2samp(*samples, nan_policy="omit").pvalue.min() > 1e-5


@pytest.mark.slow
def test_a_winner_is_judged_by_the_best_arm_at_its_stop():
    def mean(contexts, batch):
        return contexts * jnp.array([[0, 1]]) * jnp.where(batch <= 4, 1.0, -1.0)

    problem = js.Problem([[0], [0]], mean=mean)
    design = js.Design(js.UniformPolicy(), js.Superiority(0.99), 200, 8, problem)
    assert js.simulate(design, 50).to_dict()["power"].mean == 1
    swept = js.sweep(design, {"stop.min_batches": [1, 5]}, runs=50).to_frame()
    assert swept.power.tolist() == [1, 0]
    assert swept.false_winner.tolist() == [0, 1]


@pytest.mark.parametrize("size", [20, 4, 1])
@pytest.mark.slow
def test_levels_in_small_batches_name_no_more_false_winners(size):
    # One look, after 240 units, for a nominal 5%.
    rule, problem = js.Superiority(0.975, min_batches=240 // size), js.Problem([[0], [0]], drift=0)
    model = js.Model(batch_levels=True)
    design = js.Design(js.UniformPolicy(), rule, size, 240 // size, problem, model=model)
    for drift in (0, size / 240):
        assert_within_error(
            js.simulate(design.replace({"problem.drift": drift}), 20_000).false_winner, 0.05
        )
