"""Where options meet each other, and where released programs meet them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.app.live.forecast import forecast
from jaxstop.core.policies import options_of
from jaxstop.core.step.sampling import counts_units
from jaxstop.inference.following.history import follow
from tests.helpers import random_log

EVEN = js.Design(js.UniformPolicy(), js.Threshold(1e-9), 100, 20)


def exact_log(means, *batches):
    """Each batch gives 50 units to each arm that it lists, with just that mean and a σ of 1."""
    arms = np.repeat(np.concatenate(batches), 50)
    numbers = np.repeat(np.arange(len(batches)), [50 * len(own) for own in batches])
    rewards = np.array(means)[arms] + np.resize([1, -1], len(arms))
    return js.Log.from_arrays(np.ones((len(arms), 1)), arms, rewards, numbers)


def test_no_arm_wins_or_is_dropped_because_the_leader_was_retired():
    design = EVEN.replace({"policy.drop_below": 0.05}, stop=js.Superiority(0.999))
    alone = follow(design, exact_log([0.1, 0], [0, 1], [1], [1]), retired=[0])
    assert alone.stop_batch is None
    others = follow(design, exact_log([0.25, 0, 0], [0, 1, 2], *[[1, 2]] * 9), retired=[0])
    assert (others.stop_batch, others.dropped_arms) == (None, ())


def test_the_forecast_does_not_wait_for_a_retired_arm():
    # An open arm needs 1/k = 475 units, has 150, and gets 50 a batch.
    design, log = EVEN.replace({"stop.k": 1 / 475}), exact_log([0, 0, 0], [0, 1, 2], [1, 2], [1, 2])
    assert forecast(design, log, 0, follow(design, log, retired=[0])).median in (7, 8)


def test_the_forecast_counts_on_the_outcomes_that_are_pending():
    design, log = EVEN.replace({"stop.k": 1 / 475}, delay=3), exact_log([0, 0], *[[0, 1]] * 6)
    waiting = log.first(3).replace(awaited={str(batch): 100 * (batch > 2) for batch in range(6)})
    assert forecast(design, log, 0).median in (7, 8)
    assert forecast(design, waiting, 0).median in (7, 8)


def test_the_last_look_compares_with_one_batch_earlier():
    design, log = (
        EVEN.replace(stop=js.OpportunityCost(1e-9, scale="paper"), max_batches=6),
        random_log(),
    )
    late, prompt = follow(design.replace(delay=3), log), follow(design, log)
    assert late.statistic[-1] == pytest.approx(prompt.statistic[-1])


def test_standard_errors_allow_for_the_levels():
    problem = js.Problem([[0], [0]], drift=0.1)
    design = EVEN.replace(problem=problem, model=js.Model(batch_levels=True))
    simulation = js.simulate(design, 4000)
    spread = simulation.coefficients[:, 0, 0].std()
    assert simulation.standard_errors[:, 0, 0].mean() == pytest.approx(spread, rel=0.05)


def test_large_means_are_no_tie():
    with jax.enable_x64():
        assert js.Superiority(0.9).right_winners(jnp.array([1e6, 1e6 + 0.5])).tolist() == [
            False,
            True,
        ]


def test_a_planned_rule_has_a_finite_margin_before_any_outcome_has_arrived():
    design = js.Design(
        js.Thompson(clip=0.1), js.PredeterminedThreshold(0.5, k_prime=1), 100, 9, delay=2
    )
    history = follow(design, random_log())
    assert history.stop_batch == 2 + 2
    assert not np.isinf(history.statistic).any()


@pytest.mark.parametrize("path", ["policy.drop_below", "model.shrink"])
def test_a_gradient_that_would_miss_a_jump_is_refused(path):
    design = js.Design(js.EpsilonGreedy(), js.Threshold(0.1), 10, 3, js.Problem([[0], [1]]), 1e-3)

    def cost(value):
        return js.smooth_cost(design.replace({path: value}), jax.random.key(0), 2)

    with pytest.raises(js.InputError, match="by jumps"):
        jax.eval_shape(jax.grad(cost), 0.1)


@pytest.mark.parametrize("parent", [js.Policy, js.UniformPolicy])
def test_a_users_field_keeps_its_place_and_its_meaning(parent):
    class Own(parent):
        temperature: float
        warm_up: int = 3
        drop_below = -1

    class Child(Own):
        extra: float = 0.0

    for policy in (Own(2, 5, control_share=0.5), Child(2, 5, 1, control_share=0.5)):
        assert (policy.temperature, policy.warm_up, policy.drop_below) == (2, 5, -1)
        assert options_of(policy) == (None, 0.5, None)
    assert options_of(js.UniformPolicy(warm_up=2)).warm_up == 2


def test_a_users_rule_sees_single_units_unless_it_says_otherwise():
    class Own(js.ExpectedRegret):
        def compare(self, progress):
            return progress.contexts[:, 1].mean(), self.r

    design = EVEN.replace(problem=js.Problem(np.eye(2), contexts=[[1, 0], [1, 1]]))
    assert counts_units(design.replace(stop=js.ExpectedRegret(0.1)))
    assert not counts_units(design.replace(stop=js.Fixed() | Own(0.1)))


def test_designs_with_tables_of_one_shape_stack():
    tables = ([[1, 0], [1, 1], [1, 1]], [[1, 0], [1, 1], [1, 2]])
    designs = [EVEN.replace(problem=js.Problem(np.eye(2), contexts=own)) for own in tables]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *designs)
    found = jax.eval_shape(jax.vmap(js.run, (0, None)), stacked, jax.random.key(0))
    assert found.regret.shape == found.winner.shape == (2,)
