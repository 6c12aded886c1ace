"""Every gradient of the smooth cost against finite differences on common random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from tests.helpers import assert_within_error


class Precise(js.Rule):
    se: float

    def compare(self, progress):
        return jnp.sqrt(progress.fit.covariance()[:, 0, 0].sum()), self.se


RULES = [
    js.Threshold(0.08),
    js.OpportunityCost(0.02),
    js.ExpectedRegret(0.01, 0.3),
    js.PredeterminedThreshold(0.7, k_prime=1),
    js.PredeterminedOpportunityCost(0.02, k_prime=1),
    Precise(0.35),
]
OWN_NUMBERS = [["k"], ["c_prime"], ["r", "growth"], ["k", "k_prime"], ["c", "k_prime"], ["se"]]
# Batches of 6 often leave an arm without a fit, which gradients must survive.
THOMPSON = js.Design(
    js.Thompson(2.0, clip=0.1), js.AnyOf(RULES), 6, 12, js.Problem([[0.0], [1.0]]), 0.002
)
GREEDY = THOMPSON.replace(policy=js.EpsilonGreedy(0.5), stop=RULES[0])
KEYS = jax.random.split(jax.random.key(0), 16)


@jax.jit
def cost_and_gradient(design, key):
    def cost(parts):
        own = jax.tree.unflatten(jax.tree.structure(design), [*jax.tree.leaves(parts), *rest])
        return js.smooth_cost(own, key, 1024, 0.3, js.Cost(experiment_weight=0.2))

    rest = jax.tree.leaves((design.problem, design.unit_cost))
    return jax.value_and_grad(cost, allow_int=True)((design.policy, design.stop))


def slopes(design, path, step, keys):
    """For each key, the gradient and the central difference."""
    section, name = path.split(".", 1)
    value, found = design.get(path), []
    moved = [design.replace({path: value * (1 + sign * step)}) for sign in (1, -1)]
    for key in keys:
        gradient = cost_and_gradient(design, key)[1][section == "stop"].get(name)
        up, down = (cost_and_gradient(own, key)[0] for own in moved)
        found.append((gradient, (up - down) / (2 * step * value)))
    return np.array(found).T


@pytest.mark.parametrize(
    ("place", "name"), [(place, name) for place, names in enumerate(OWN_NUMBERS) for name in names]
)
def test_a_rules_gradient(place, name):
    silenced = {f"stop.rules.{other}.min_batches": 99 for other in range(6) if other != place}
    design = THOMPSON.replace(silenced)
    (gradient,), (difference,) = slopes(design, f"stop.rules.{place}.{name}", 0.02, KEYS[:1])
    assert gradient == pytest.approx(difference, rel=0.01)
    assert gradient != 0


@pytest.mark.parametrize(
    ("design", "path"),
    [
        (THOMPSON, "policy.clip"),
        (THOMPSON, "policy.sigma"),
        pytest.param(GREEDY, "policy.epsilon", marks=pytest.mark.numerics),
    ],
    ids=["clip", "sigma", "epsilon"],
)
def test_a_policys_gradient(design, path):
    if design is THOMPSON:
        design = design.replace({f"stop.rules.{other}.min_batches": 99 for other in range(1, 6)})
    gradient, difference = slopes(design, path, 0.1, KEYS)
    gap = js.Figure.of(gradient - difference)
    assert_within_error(gap, 0)
    # So a gradient that ignored the policy's effect on the assignments would fail.
    assert abs(difference.mean()) > 8 * gap.se


def test_gradients_that_would_be_wrong_are_refused():
    def through(design, path):
        def cost(value):
            return js.smooth_cost(design.replace({path: value}), KEYS[0], 2)

        return jax.eval_shape(jax.grad(cost), 1.0)

    with pytest.raises(js.InputError, match="UCB's c"):
        through(GREEDY.replace(policy=js.UCB()), "policy.c")
    with pytest.raises(js.InputError, match="problem's numbers"):
        through(GREEDY, "problem.sigma")
