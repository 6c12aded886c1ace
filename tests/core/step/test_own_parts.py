"""What a user's policy or rule may ask for, and what it is told when it answers wrongly."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.studies.tune.parameters import choose_parameters
from tests.helpers import assert_within_error, fit_of, random_log

TWO = js.Design(js.UniformPolicy(), js.Fixed(), 20, 6, js.Problem([[0.0], [0.0]]), 1e-4)
KEY = jax.random.key(0)


def shapes_of(design):
    return jax.eval_shape(js.run, design, KEY)


class ZTest(js.Rule):
    z: float

    def compare(self, progress):
        lead = jnp.diff(progress.fit.coefficients[:, 0])[0]
        return self.z, jnp.abs(lead) / jnp.sqrt(progress.fit.covariance(1.0).sum())

    def winner(self, progress):
        return progress.fit.coefficients[:, 0].argmax()


@pytest.mark.slow
def test_a_rule_that_names_a_winner_is_tuned_to_pococks_boundary():
    design = TWO.replace({"problem.beta.1.0": 0.2}, stop=ZTest(2.0), batch_size=200)
    tuned = js.tune(design, "stop.z", alpha=0.05)
    assert tuned.parameters["stop.z"] == pytest.approx(2.4532, abs=0.04)
    assert_within_error(tuned.figures["false_winner"], 0.05, 0.0007)
    one_look = js.simulate(design.replace({"stop.z": 1.96}, max_batches=1), 20_000)
    assert_within_error(one_look.power, stats.norm.cdf(0.2 * np.sqrt(50) - 1.96))
    log = js.simulate_log(design.replace({"problem.beta.0.0": 2.0}))
    assert js.analyze(log, design, "wald").winner == "0"


@pytest.mark.slow
def test_a_rule_without_a_winner_has_no_power():
    simulation = js.simulate(TWO, 20)
    assert np.isnan([simulation.power.mean, simulation.false_winner.mean]).all()
    assert js.sweep(TWO, {}, 20).to_frame().power.isna().all()


def test_non_inferiority_is_one_sided():
    design = TWO.replace(
        stop=js.Superiority(0.95, sigma=1.0, margin=0.3), batch_size=200, max_batches=1
    )
    on_margin = js.simulate(design.replace({"problem.beta.1.0": -0.3}), 20_000)
    assert_within_error(on_margin.false_winner, 0.05)
    assert on_margin.power.mean == 0
    rounded = design.replace({"problem.beta": [[50], [49.99]], "stop.margin": 0.01})
    assert_within_error(js.simulate(rounded, 20_000).false_winner, 0.05)
    expected = stats.norm.cdf(0.3 * np.sqrt(49.75) - stats.norm.ppf(0.95))
    assert_within_error(js.simulate(design, 20_000).power, expected)


@pytest.mark.slow
def test_runs_without_a_fit_or_with_a_tie_favour_no_arm():
    def rare(key, n):
        return jnp.stack([jnp.ones(n), 1.0 * jax.random.bernoulli(key, 0.002, (n,))], 1)

    unfitted = js.Problem(np.zeros((2, 2)), contexts=rare)
    assert_within_error(js.simulate(TWO.replace(problem=unfitted), 2000).selected[0], 0.5)
    tied = js.simulate(TWO.replace(problem=js.Problem([[1e-9], [0]], noise="bernoulli")), 2000)
    assert_within_error(tied.selected[0], 0.5)
    np.testing.assert_allclose(tied.regret, 0.5e-9, rtol=1e-3)


class Coin(js.Policy):
    """Draws the second arm's probability afresh in each batch, and once more from its own key."""

    seed: jax.Array

    def initial_state(self, arms, terms):
        return self.seed

    def next_state(self, state, outcomes):
        return jax.random.fold_in(state, 1)

    def probabilities(self, contexts, fit, batch, state, *, key):
        second = 0.2 + 0.5 * jax.random.uniform(key) + 0.01 * jax.random.uniform(state)
        return jnp.tile(jnp.array([1 - second, second]), (len(contexts), 1))


@pytest.mark.slow
def test_a_policy_gets_a_fresh_key_and_may_hold_and_carry_its_own():
    design = TWO.replace(policy=Coin(KEY), delay=1)
    simulation = js.simulate(design, 500)
    drawn = simulation.probabilities[:, 2:, 1]
    assert stats.kstest(drawn.ravel(), stats.uniform(0.205, 0.5).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 4 / np.sqrt(500)
    log = js.simulate_log(design)
    np.testing.assert_allclose(log.probabilities[::20], simulation.probabilities[0], atol=1e-6)
    checks = {check.name: check.passed for check in js.analyze(log, design, "wald").checks}
    assert checks["policy"]
    live = js.Experiment(design.replace(max_batches=9), log)
    assert 0.2 < live.probabilities(np.ones((1, 1)))[0, 1] < 0.71


def test_chance_of_best_agrees_with_sampling():
    log = random_log(arms=4)
    fit, contexts = fit_of(log), log.contexts[:5]
    spreads = np.sqrt(np.einsum("ni,kij,nj->nk", contexts, fit.inverse_gram, contexts))
    draws = contexts @ fit.coefficients.T + 2 * spreads * np.random.default_rng(0).normal(
        size=(40_000, 5, 4)
    )
    found = jax.jit(js.chance_of_best)(jax.tree.map(jnp.asarray, fit), contexts, 2.0)
    np.testing.assert_allclose(found, np.eye(4)[draws.argmax(2)].mean(0), atol=0.011)


NAMES = ["window", "judge", "get", "paths", "replace", "validate_for", "initial_memory", "winner"]
NAMES += ["limits", "margin", "applies", "validate", "right_winners", "size", "factor", "usable"]


def test_settings_may_have_any_name():
    def compare(self, progress):
        return sum(getattr(self, name) for name in NAMES) / len(
            NAMES
        ), progress.batch * self.looks * progress.open_arms.mean()

    fields = {"__annotations__": dict.fromkeys(NAMES, float) | {"looks": int}}
    rule = type("Many", (js.Rule,), fields | {"compare": compare, "looks": js.static(default=1)})
    design = TWO.replace(stop=rule(*[3.0] * len(NAMES)))
    assert js.run(design.replace({"stop.window": 3.0 + len(NAMES)}), KEY).stop_batch == 4
    assert len(jax.tree.leaves(design.stop)) == len(NAMES) + 1


def test_limits_come_from_the_part_and_not_from_a_name():
    class Tilted(js.Policy):
        epsilon: float
        share: float = 0.5

        def limits(self):
            return {"share": (0.25, 0.75)}

    design = TWO.replace(policy=Tilted(0.8))
    epsilon, share = choose_parameters(design, ["policy.epsilon", "policy.share"])
    assert epsilon.numbers(epsilon.free(0.8) + 2) > 3
    assert share.numbers(np.array([-99.0, 99])).tolist() == pytest.approx([0.25, 0.75], abs=1e-4)
    (scheduled,) = choose_parameters(
        TWO.replace(policy=js.EpsilonGreedy([0.5] * 6)), "policy.epsilon.2"
    )
    assert scheduled.numbers(99.0) <= 1


def rule_with(**methods):
    return type("Own", (ZTest,), methods)(1.0)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (rule_with(compare=lambda self, progress: 1.0), "a statistic and a threshold"),
        (rule_with(compare=lambda self, progress: (np.ones(2), np.ones(3))), r"each arm.*\(2,\)"),
        (
            rule_with(winner=lambda self, progress: progress.fit.counts > 0),
            "winner must return one",
        ),
        (rule_with(winner=lambda self, progress: 1.0), "as a whole number"),
        (rule_with(applies=lambda self, progress: progress.fit.ready), "applies must return one"),
    ],
)
def test_a_rules_wrong_answer_is_named(rule, cause):
    with pytest.raises(js.InputError, match=rf"Own.*{cause}"):
        shapes_of(TWO.replace(stop=rule))


def test_a_policys_wrong_shape_is_named():
    class Transposed(js.Policy):
        def probabilities(self, contexts, fit, batch):
            return jnp.full((2, len(contexts)), 0.5)

    with pytest.raises(
        js.InputError, match=r"Transposed.probabilities.*\(20, 2\) here, got \(2, 20\)"
    ):
        shapes_of(TWO.replace(policy=Transposed()))


def test_a_winner_that_does_not_exist_shows_in_the_status():
    design = TWO.replace(stop=rule_with(winner=lambda self, progress: progress.batch + 1))
    simulation = js.simulate(design, 50)
    assert simulation.status_counts()["bad_arm"] == 50 - simulation.status_counts()["horizon"] > 0
    assert simulation.warnings[0].code == "non_finite_runs"


def test_assigning_to_a_part_names_the_way_out():
    class Classic(js.Rule):
        def __init__(self, k):
            self.k = k

    with pytest.raises(AttributeError, match=r"Classic is immutable.*`k: float`, with no __init__"):
        Classic(1)
    with pytest.raises(AttributeError, match=r"replace\(\)"):
        TWO.stop.batches = 3


def test_a_path_reaches_one_element():
    design = TWO.replace(
        {"problem.beta.1.0": 2, "problem.beta.0": [1]}, batch_size=[1, 2, 3, 4, 5, 6]
    )
    assert design.problem.beta.tolist() == [[1], [2]]
    element_and_its_row = design.replace({"problem.beta.1.0": 5, "problem.beta.1": [4]})
    assert element_and_its_row.problem.beta.tolist() == [[1], [5]]
    assert design.replace({"batch_size.2": 9}).batch_size == (1, 2, 9, 4, 5, 6)
    assert (design.get("problem.beta.1.0"), TWO.get("problem.beta.1.0")) == (2, 0)
    for path, value, cause in [
        ("problem.beta.2.0", 1, "0 to 1"),
        ("problem.beta.-1.0", 1, "0 to 1"),
        ("problem.beta[1][0]", 1, r"is written problem\.beta\.1\.0"),
        ("rule.batches", 1, r"Did you mean 'stop\.batches'"),
        ("stop.contexts_needed", 1, "annotate it in Fixed"),
        ("problem.sigma.0", 1, "no list"),
        ("problem.beta.1", [1, 2], r"shape \(1,\)"),
        ("problem.beta.1.0", "a", "numeric"),
    ]:
        with pytest.raises(js.InputError, match=cause):
            design.replace({path: value})
    swept = js.sweep(TWO, {"problem.beta.1.0": [0, 3]}, 20).to_frame()
    assert swept["selected.1"][0] < swept["selected.1"][1] == 1


def test_probabilities_that_are_no_distribution_end_a_run_in_your_own_environment():
    class Doubled(js.Policy):
        def probabilities(self, contexts, fit, batch):
            return jnp.ones((len(contexts), 2))

    design = TWO.replace(policy=Doubled())
    state = js.init(design, KEY, arms=2, terms=1)
    for _ in range(2):  # The policy is followed once each arm has a fit.
        state = js.update(design, state, np.ones((4, 1)), [0, 0, 1, 1], [0, 1, 2, 3])
    assert (js.finish(design, state).status, state.batches) == (js.Status.NON_FINITE, 1)


class AfterThree(js.Rule):
    fires_above: bool = True

    def compare(self, progress):
        return progress.batch, 3.0

    def limits(self):
        return {"stop.min_batches": (1, 2)}


def test_a_users_rule_works_in_update_under_vmap_and_grad_without_jit():
    design = js.Design(js.UniformPolicy(), AfterThree(), 4, 12)

    def second_mean(rewards):
        state = js.init(design, jax.random.key(0), arms=2, terms=1)
        state = js.update(design, state, np.ones((4, 1)), np.array([0, 0, 1, 1]), rewards)
        return state.fit.coefficients[1, 0]

    rewards = jnp.array([1.0, 3, 4, 6])
    np.testing.assert_allclose(jax.vmap(second_mean)(rewards[None]), [5], rtol=1e-6)
    np.testing.assert_allclose(jax.grad(second_mean)(rewards), [0, 0, 0.5, 0.5], atol=1e-5)


def test_slips_in_writing_a_part_are_named():
    class Stateless(AfterThree):
        def next_state(self, state, progress):
            return state + 1

    class Limited(AfterThree):
        z: float = 2.0

    design = js.Design(js.UniformPolicy(), Stateless(), 4, 12, js.Problem([[0.0], [0.0]]), 1e-3)
    with pytest.raises(js.InputError, match="needs initial_state"):
        js.init(design, jax.random.key(0))
    with pytest.raises(js.InputError, match=r"Limited.limits: 'stop.min_batches'"):
        js.tune(design.replace(stop=Limited()), "stop.z")
    with pytest.raises(js.InputError, match="one at a time"):
        js.run(design, jax.random.key(0), infer=[js.Wald()])


@pytest.mark.slow
def test_an_estimator_gets_single_units_unless_it_can_take_pooled_rows():
    class Largest(js.Estimator):
        def initial_state(self, arms, terms):
            return jnp.zeros(1)

        def next_state(self, state, outcomes):
            return jnp.maximum(state, outcomes.assigned.max())

        def interval(self, fit, state, contrasts, level):
            return state, 0 * state, state

    class Pooling(Largest):
        by_context = True

    problem = js.Problem([[0.3], [0.4]], noise="bernoulli")
    design, key = js.Design(js.UniformPolicy(), js.Fixed(), 500, 3, problem), jax.random.key(0)
    assert js.run(design, key, infer=Largest()).inference.upper == 1
    assert js.calibrate(design, Largest(), 20).to_frame().width.max() == 1
    assert js.sweep(design, {}, 20, infer=Largest()).to_frame().width_largest[0] == 1
    assert js.sweep(design, {}, 20, infer=Pooling()).to_frame().width_pooling[0] > 200


def test_a_part_may_work_out_a_field_of_its_own_when_it_validates():
    class Doubled(js.Rule):
        batches: float
        twice: float = dataclasses.field(init=False)

        def validate(self):
            object.__setattr__(self, "twice", 2 * self.batches)

    assert Doubled(2).replace(batches=3).twice == 6
