"""The public step, and the loops that users write around it."""

import functools
import typing

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from tests.helpers import marked, numpy_fit

KEY = jax.random.key(3)
KEYS = jax.random.split(KEY, 8)
BASE = js.Design(js.Thompson(clip=0.1), js.Threshold(0.06), 30, 8, js.Problem([[0, 0], [0.3, 0.4]]))
GROUPS = [[1, 0], [1, 1], [1, 3]]
BOUND = {"k_prime": 1.0}
DESIGNS = {
    "thompson, threshold": BASE,
    "greedy, opportunity cost, delay": BASE.replace(
        policy=js.EpsilonGreedy(0.4), stop=js.OpportunityCost(0.02), delay=2
    ),
    "ucb, expected regret, sizes": BASE.replace(
        policy=js.UCB(), stop=js.ExpectedRegret(0.02), batch_size=[30, 3, 9, 30, 30, 30, 30, 30]
    ),
    "exp3, planned rules, delay": BASE.replace(
        policy=js.EXP3(clip=0.1),
        stop=js.Fixed(7)
        | js.PredeterminedThreshold(0.6, **BOUND)
        | js.PredeterminedOpportunityCost(1e-4, **BOUND),
        delay=1,
    ),
    "uniform, trial rules, dropping, counts": BASE.replace(
        policy=js.UniformPolicy(drop_below=0.1),
        stop=js.Superiority(0.99) | js.Equivalence(0.05, 0.9) | js.Futility(0.5, 0.99),
        problem=js.Problem([[0, 0], [0.3, 0], [0.35, 0]], contexts=GROUPS),
        batch_size=80,
    ),
}


def scanned(design, key):
    state, trace = jax.lax.scan(
        lambda state, _: js.step(design, state), js.init(design, key), length=design.max_batches
    )
    return js.finish(design, state), trace


@pytest.mark.parametrize(
    "name", marked(DESIGNS, numerics=["counts"], slow=["counts", "exp3", "ucb"])
)
def test_a_scan_of_step_is_run_and_its_trace_gives_its_fit(name):
    design = DESIGNS[name]
    outcome, trace = jax.device_get(jax.jit(jax.vmap(scanned, (None, 0)))(design, KEYS))
    for field, ours, runs in zip(outcome._fields, outcome, js.run(design, KEYS), strict=True):
        np.testing.assert_allclose(ours, runs, rtol=1e-4, atol=1e-5, err_msg=field)
    assert (outcome.stop_batch < design.max_batches).any()
    ended = np.arange(design.max_batches) >= outcome.stop_batch[:, None]
    assert not trace.assigned[ended].any()
    assert not trace.rewards[ended].any()
    np.testing.assert_allclose(
        trace.regret[np.arange(8), outcome.stop_batch - 1], outcome.regret, atol=1e-6
    )

    x, units, sums = (part.astype(float) for part in trace[:3])
    gram = np.einsum("rtnk,rtni,rtnj->rkij", units, x, x)
    moments = np.einsum("rtnk,rtni->rki", sums, x)
    fit = np.linalg.solve(gram, moments[..., None])[..., 0]
    squares = (sums**2 / np.maximum(units, 1) + trace.scatter).sum((1, 2))
    noise = (squares - (fit * moments).sum(2)) / (units.sum((1, 2)) - 2)
    variances = noise[..., None] * np.diagonal(np.linalg.inv(gram), 0, 2, 3)
    # In single precision, a batch's two units with all but equal contexts count as collinear.
    np.testing.assert_allclose(outcome.coefficients, fit, atol=1e-3)
    np.testing.assert_allclose(outcome.standard_errors**2, variances, rtol=1e-3)


def test_rewards_that_are_drawn_given_their_sums_are_independent_normals():
    design = BASE.replace({"problem.sigma": [1, 2], "stop.k": 1e-9})
    trace = js.run(design, jax.random.split(KEY, 500), trace=True).trace
    noise = (trace.rewards - trace.assigned * (trace.contexts @ design.problem.beta.T)) @ np.array(
        [1, 0.5]
    )
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    correlations = np.corrcoef(np.reshape(noise, (-1, 30)).T)[np.triu_indices(30, 1)]
    assert np.abs(correlations).max() < 5 / np.sqrt(4000)


def test_a_run_that_has_ended_stays_as_it_is():
    state = js.init(design := BASE.replace({"stop.k": 1e-9}), KEY)
    while state.running:
        assert js.finish(design, state).status == js.Status.RUNNING
        state, _ = js.step(design, state)
    assert (state.batches, js.finish(design, state).status) == (8, js.Status.HORIZON)
    jax.tree.map(np.testing.assert_array_equal, js.step(design, state)[0], state)
    again = js.update(design, state, np.ones((30, 2)), np.zeros(30), np.ones(30))
    jax.tree.map(np.testing.assert_array_equal, again, state)


@pytest.mark.numerics
@pytest.mark.parametrize("level", [0, 3000])
def test_propose_and_update_agree_with_a_least_squares_loop(level):
    design = js.Design(js.Thompson(clip=0.1), js.Threshold(0.04), 40, 30, lower_is_better=True)
    state, random, rows = js.init(design, KEY, arms=2, terms=2), np.random.default_rng(0), []
    second, done = 0.5, False
    while not done:
        assert state.running
        x = np.c_[np.ones(40), random.normal(size=40)]
        if rows:
            spread = np.einsum("ni,kij,nj,k->n", x, fit.inverse_gram, x, fit.rss / (fit.counts - 2))  # noqa: F821
            lead = x @ (fit.coefficients[0] - fit.coefficients[1])  # noqa: F821
            second = np.clip(stats.norm.cdf(lead / np.sqrt(spread)), 0.1, 0.9)
        np.testing.assert_allclose(js.propose(design, state, x)[:, 1], second, atol=2e-3)
        arms = 1 * (random.random(40) < second)
        rows.append((x, arms, level + arms * np.sin(x[:, 1]) + random.normal(size=40)))
        state, fit = (
            js.update(design, state, *rows[-1]),
            numpy_fit(*map(np.concatenate, zip(*rows, strict=True)), 2),
        )
        np.testing.assert_allclose(state.fit.coefficients, fit.coefficients, atol=1e-3)
        np.testing.assert_allclose(state.fit.rss, fit.rss, rtol=1e-3)
        done = (np.linalg.norm(fit.inverse_gram, 2, (1, 2)) * fit.rss / fit.counts).max() <= 0.04
    outcome = js.finish(design, state)
    assert (outcome.stop_batch, outcome.status, outcome.regret) == (
        len(rows),
        js.Status.STOPPED,
        None,
    )


def test_an_environments_batches_may_differ_from_the_plan():
    design = js.Design(js.EXP3(), js.ExpectedRegret(1e-9), 10, 4, delay=1)
    state, random = js.init(design, KEY, arms=2, terms=1), np.random.default_rng(0)
    rewards = [random.normal(size=size) for size in (6, 16, 6, 16)]
    for batch in rewards:
        state = js.update(design, state, np.ones((len(batch), 1)), np.arange(len(batch)) % 2, batch)
    outcome, every = js.finish(design, state), np.concatenate(rewards)
    np.testing.assert_allclose(outcome.coefficients[:, 0], every.reshape(-1, 2).mean(0), atol=1e-6)
    assert outcome.hit_horizon


def test_an_environment_in_jax_is_scanned_and_a_bad_arm_shows_in_the_status():
    design = js.Design(js.UniformPolicy(), js.Fixed(3), 20, 5)

    @jax.jit
    @jax.vmap
    def experiment(last_arm):
        def one_batch(state, key):
            contexts = jnp.ones((20, 1))
            arms = jax.random.categorical(key, jnp.log(js.propose(design, state, contexts)))
            return js.update(design, state, contexts, arms.at[-1].set(last_arm), 1.0 * arms), None

        return js.finish(
            design, jax.lax.scan(one_batch, js.init(design, KEY, arms=2, terms=1), KEYS)[0]
        )

    outcome = experiment(jnp.array([1, 2, -1]))
    assert outcome.status.tolist() == [js.Status.STOPPED, js.Status.BAD_ARM, js.Status.BAD_ARM]
    assert outcome.samples.tolist() == [60, 0, 0]


@pytest.mark.parametrize(
    ("batch", "cause"),
    [
        ((np.ones((3, 1)), [0, 1, 0], [0, 0, 0]), r"contexts must have shape \(units, 2\)"),
        ((np.ones((3, 2)), [0, 1], [0, 0, 0]), "arms must have one entry for each context"),
        ((np.ones((3, 2)), [0, 1, 0], np.ones((3, 2))), "rewards must have one entry"),
        ((np.ones((3, 2)), [0, 1, 2], [0, 0, 0]), "from 0 to 1, got 2"),
        ((np.ones((3, 2)), [0, 1, 0.5], [0, 0, 0]), "from 0 to 1, got 0.5"),
        ((np.ones((3, 2)), [0, 1, 0], [0, np.nan, 0]), "rewards must be finite"),
    ],
)
def test_a_bad_batch_is_named(batch, cause):
    with pytest.raises(js.InputError, match=cause):
        js.update(BASE, js.init(BASE, KEY, arms=2, terms=2), *batch)


def test_a_bad_start_is_named():
    with pytest.raises(js.InputError, match="give init both arms= and terms="):
        js.init(BASE.replace(problem=None), KEY)
    with pytest.raises(js.InputError, match=r"use jax\.vmap"):
        js.init(BASE, KEYS)
    with pytest.raises(js.InputError, match="use propose and update"):
        js.step(BASE, js.init(BASE, KEY, arms=2, terms=2))


def through_a_closure(path):
    def replaced(value):
        functions = {
            "problem.mean": lambda contexts, batch: value * contexts,
            "problem.prior": lambda key: jnp.full((2, 2), value),
            "policy.clip": lambda batch: value,
        }
        return BASE.replace({path: functions[path]})

    return replaced


@pytest.mark.parametrize("loop", [js.run, lambda design, key: scanned(design, key)[0]])
@pytest.mark.parametrize(
    "replaced",
    [
        lambda value: BASE.replace({"problem.beta.1.0": value}),
        lambda value: BASE.replace(policy=js.UCB(value)),
        *map(through_a_closure, ["problem.mean", "problem.prior", "policy.clip"]),
    ],
)
def test_a_gradient_through_a_simulated_run_is_refused(loop, replaced):
    with pytest.raises(js.InputError, match="differentiate smooth_cost"):
        jax.eval_shape(jax.grad(lambda value: loop(replaced(value), KEY).regret), 0.1)


@pytest.mark.parametrize("name", ["batch_size", "max_batches", "delay", "stop.patience"])
def test_a_gradient_in_the_structure_is_refused(name):
    with pytest.raises(js.InputError, match=rf"{name.split('.')[-1]} .* has no gradient"):
        jax.grad(lambda value: js.smooth_cost(BASE.replace({name: value}), KEY, 2))(2.0)


def test_the_gradients_of_propose_and_update_are_right():
    random, design = np.random.default_rng(0), BASE.replace({"policy.sigma": 3.0})
    x, rewards = np.c_[np.ones(30), random.normal(size=30)], random.normal(size=30)

    @jax.jit
    def second_arms_share(numbers):
        own = design.replace({"policy.sigma": numbers[0]})
        state = js.update(
            own, js.init(own, KEY, arms=2, terms=2), x, np.arange(30) % 2, numbers[1] * rewards
        )
        return js.propose(own, state, x)[:, 1].mean()

    at = np.array([3.0, 1.0])
    differences = [second_arms_share(at + h) - second_arms_share(at - h) for h in 0.02 * np.eye(2)]
    np.testing.assert_allclose(
        jax.grad(second_arms_share)(at), np.array(differences) / 0.04, rtol=0.01
    )


@pytest.mark.slow
def test_one_design_serves_both_precisions():
    large = BASE.replace({"problem.beta": BASE.problem.beta + np.array([1e6, 0])})
    single, double = (js.simulate(design, 400).summary()["samples"] for design in (BASE, large))
    assert single.mean == pytest.approx(double.mean, abs=single.se)
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            outcome = jax.jit(functools.partial(js.run, BASE))(KEY)
        assert outcome.regret.dtype == (np.float64 if is_double else np.float32)


def test_the_shapes_in_the_types_are_those_of_the_step():
    design = BASE.replace({"policy.drop_below": 0.01, "problem.beta": np.zeros((4, 3))})
    state, info = jax.eval_shape(lambda: js.step(design, js.init(design, KEY)))
    outcome, checked = jax.eval_shape(js.finish, design, state), 0
    with jaxtyping.jaxtyped("context"):  # Here an axis has one size wherever it is named.
        for record in (state, state.fit, state.statistics, info, outcome):
            for name, kind in typing.get_type_hints(type(record)).items():
                kind, shaped = (typing.get_args(kind) or [kind])[0], getattr(record, name)
                if hasattr(kind, "dim_str") and shaped is not None:
                    assert isinstance(jnp.zeros(shaped.shape, shaped.dtype), kind), name
                    checked += 1
    assert checked > 20
