"""A user's own parts: their state, their settings, and the pure functions that run them."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.core.step import own_code
from jaxstop.inference.following.history import follow
from jaxstop.inference.following.propensities import design_probabilities
from tests.helpers import assert_within_error, manual_class, random_log

SMALL = js.Design(js.Thompson(clip=0.1), js.Threshold(0.05), 12, 12, js.Problem([[0], [0.3]]), 1e-4)
SETTINGS = types.SimpleNamespace(value=1.0, table=np.ones(40))
Forgetful = manual_class("Forgetful")


class Tilted(js.Policy):
    def probabilities(self, contexts, fit, batch):
        return jnp.tile(jnp.array([SETTINGS.value, 1]) / (1 + SETTINGS.value), (len(contexts), 1))


class After(js.Rule):
    def compare(self, progress):
        return 2 * jnp.asarray(SETTINGS.table).mean(), progress.batch


def contexts(key, n):
    return jnp.full((n, 1), SETTINGS.value)


OWN = {
    "policy": Tilted(),
    "stop": After(),
    "problem.contexts": contexts,
    "policy.clip": lambda batch: 0.1 * SETTINGS.value,
    "problem.noise": lambda key, n: SETTINGS.value * jax.random.normal(key, (n,)),
    "problem.prior": lambda key: jnp.full((2, 1), SETTINGS.value),
    "problem.mean": lambda x, batch: SETTINGS.value * jnp.tile(x, 2),
}


def own_code_digest(design):
    return own_code.watch(js.run, arguments=(design, np.zeros(2, np.uint32)))


@pytest.fixture
def change_setting(monkeypatch):
    def change():
        monkeypatch.setattr(SETTINGS, "value", 3.0)
        monkeypatch.setattr(SETTINGS, "table", np.where(np.arange(40) == 20, 81.0, 1))

    return change


@pytest.mark.parametrize("path", OWN)
def test_a_changed_setting_changes_the_digest(path, change_setting):
    design = SMALL.replace({path: OWN[path]})
    before = own_code_digest(design)
    assert own_code_digest(design.replace(unit_cost=1.0)) == before
    change_setting()
    assert own_code_digest(design) != before
    assert own_code_digest(SMALL) is None


@pytest.mark.slow
def test_simulating_and_following_use_a_changed_setting(change_setting):
    design, log = SMALL.replace(policy=Tilted(), stop=After()), random_log(terms=1, batches=7)
    assert np.median(js.simulate(design, 200).stop_batch) == follow(design, log).stop_batch == 2
    change_setting()
    simulation = js.simulate(design, 200)
    assert np.median(simulation.stop_batch) == follow(design, log).stop_batch == 6
    assert simulation.counts[:, 0].sum() / simulation.samples.sum() == pytest.approx(0.7, abs=0.03)


@pytest.mark.slow
def test_an_array_that_is_changed_in_place_is_noticed(monkeypatch, compilations):
    users_own = jax.jit(lambda x: 2 * x)
    users_own(1.0)
    monkeypatch.setattr(SETTINGS, "table", np.ones(40))
    design = SMALL.replace(stop=After())
    assert np.median(js.simulate(design, 50).stop_batch) == 2
    SETTINGS.table[20] = 81
    digest = own_code_digest(design)
    assert np.median(js.simulate(design, 50).stop_batch) == 6
    assert own_code_digest(design) == digest
    js.simulate(design, 50)
    compilations.clear()
    js.simulate(design, 50)
    users_own(1.0)
    assert not compilations


@pytest.mark.slow
def test_own_code_may_read_one_array_in_both_precisions():
    design, log = SMALL.replace(stop=After()), random_log(terms=1, batches=7)
    assert follow(design, log).stop_batch == np.median(js.simulate(design, 50).stop_batch) == 2
    assert js.run(design, jax.random.key(0)).stop_batch == follow(design, log).stop_batch


class Streak(js.Rule):
    """Fires once the same arm has led for ``length`` looks."""

    length: float

    def initial_state(self, arms, terms):
        return {"leader": jnp.int32(-1), "looks": 0}

    def next_state(self, state, progress):
        leader = progress.fit.coefficients[:, 0].argmax()
        return {
            "leader": leader,
            "looks": jnp.where(leader == state["leader"], state["looks"] + 1, 1),
        }

    def compare(self, progress):
        return self.length, progress.state["looks"]


def test_a_rule_with_state_counts_as_a_loop_does():
    log, looks, last, expected = random_log(terms=1, batches=12, size=12, seed=6), 0, None, []
    for batches in range(1, 13):
        leader = log.first(batches).coefficients[:, 0].argmax()
        looks, last = (looks + 1 if leader == last else 1), leader
        expected.append(looks)
    assert expected != list(range(1, 13))
    assert follow(SMALL.replace(stop=Streak(3)), log).threshold.tolist() == expected


def test_a_state_that_changes_its_form_is_named():
    class Growing(Streak):
        def next_state(self, state, progress):
            return {**state, "looks": progress.fit.counts}

    with pytest.raises(js.InputError, match=r"Growing\.next_state must return the shapes"):
        js.simulate(SMALL.replace(stop=Growing(3)), 1)


STATEFUL = SMALL.replace(policy=Forgetful(clip=0.1), stop=Streak(4), delay=1)


@pytest.mark.slow
def test_the_manuals_policy_with_state_is_swept_as_it_is_simulated():
    frame = js.sweep(STATEFUL, {"policy.memory": [0.2, 0.9]}, 300).to_frame()
    assert frame.experiment_regret.nunique() == 2
    for _, row in frame.iterrows():
        alone = js.simulate(STATEFUL.replace({"policy.memory": row["policy.memory"]}), 300)
        for name, figure in alone.summary().items():
            assert row[name] == pytest.approx(figure.mean, rel=1e-4)


@pytest.mark.filterwarnings("ignore:these units have no identifier")
@pytest.mark.slow
def test_it_is_followed_through_a_live_log_and_replayed():
    random, experiment = np.random.default_rng(1), js.Experiment(STATEFUL)
    policy, units, waiting, used = STATEFUL.policy, np.ones((12, 1)), [], []
    sums = np.zeros((2, 2))
    while not experiment.should_stop:
        means = sums[0] / np.maximum(sums[1], 1)
        second = np.clip(1 / (1 + np.exp((means[0] - means[1]) / policy.temperature)), 0.1, 0.9)
        used.append(experiment.probabilities(units))
        np.testing.assert_allclose(used[-1][:, 1], second)
        arms = experiment.assign(units, seed=len(used))
        rewards, given = random.normal(0.3 * (arms == "1")), np.eye(2)[arms.astype(int)]
        experiment = experiment.observe(units, arms, rewards)
        waiting.append(np.array([rewards @ given, given.sum(0)]))
        if len(waiting) > STATEFUL.delay:
            sums = policy.memory * sums + waiting.pop(0)
    log = experiment.log
    np.testing.assert_allclose(
        design_probabilities(STATEFUL, log, follow(STATEFUL, log)), np.vstack(used)
    )
    (found,) = js.infer(log, js.Replay(kept=200), STATEFUL).contrasts
    assert found.lower < 0.3 < found.upper < found.lower + 4


@pytest.mark.slow
def test_run_takes_an_array_of_keys():
    keys = jax.vmap(lambda run: jax.random.fold_in(jax.random.key(0), run))(jnp.arange(6))
    found = jax.jit(lambda own: js.run(SMALL, own))(keys.reshape(2, 3))
    np.testing.assert_allclose(found.regret.ravel(), js.simulate(SMALL, 6).regret, atol=1e-6)
    with pytest.raises(js.InputError, match="must be a JAX key"):
        js.run(SMALL, 0)


@pytest.mark.parametrize(
    "path", ["stop.k", "policy.clip", "model.shrink", "problem.beta.1.0", "problem.sigma"]
)
def test_a_gradient_through_run_points_to_smooth_cost(path):
    def regret(value):
        return js.run(SMALL.replace({path: value}), jax.random.key(0)).regret

    for gradient in (jax.grad(regret), jax.jacfwd(jax.jit(regret))):
        with pytest.raises(js.InputError, match="differentiate smooth_cost"):
            jax.eval_shape(gradient, 0.1)


@pytest.mark.parametrize("pure", [js.run, js.smooth_cost])
def test_pure_functions_refuse_a_scale_that_single_precision_would_lose(pure):
    years = js.Problem([[0, 0], [0.1, 0]], contexts=np.c_[np.ones(10), np.arange(2015, 2025)])
    design, key = SIGNAL.replace(problem=years), jax.random.key(0)
    for call in (pure, jax.jit(pure)):  # Under jit, the design's numbers are traced.
        with pytest.raises(js.InputError, match=r"scale.*enable_x64"):
            call(design, key)


@pytest.mark.slow
def test_in_double_precision_run_then_agrees_with_simulate():
    years = js.Problem([[0, 0], [0.1, 0]], contexts=np.c_[np.ones(10), np.arange(2015, 2025)])
    design = SIGNAL.replace({"stop.k": 2000.0}, problem=years)
    with jax.enable_x64():
        ran = js.run(design, jax.random.split(jax.random.key(0), 200)).stop_batch
    simulated = js.simulate(design, 2000).summary()["stop_batch"]
    assert_within_error(js.Figure.of(ran), *simulated)
    assert simulated.mean < 15


def test_a_setting_may_share_its_name_with_a_method_that_it_does_not_need():
    class Late(js.Rule):
        margin: float = 3.0
        initial_state: float = 0.0

        def compare(self, progress):
            return self.margin, progress.batch

    class Even(js.Policy):
        initial_state: float = 0.5

        def probabilities(self, contexts, fit, batch):
            return jnp.full((len(contexts), 2), self.initial_state)

    design = SMALL.replace(policy=Even(), stop=Late(), batch_size=40)
    assert (js.simulate(design, 8).stop_batch == 3).all()
