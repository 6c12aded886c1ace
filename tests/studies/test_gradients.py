"""Every gradient of the smooth cost against finite differences on common random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import DRAWN
from experiments.learned_policy import Network, untrained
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


LIMIT = js.Design(
    js.Thompson(1.2, clip=0.1),
    js.ExpectedRegret(0.004, 0.3),
    batch_size=80,
    max_batches=8,
    problem=js.Problem([[0.0, 0.1], [0.2, 0.3]], prior=0.1, drift=0.02, large_batch=True),
    unit_cost=2e-5,
    batch_cost=1e-3,
    delay=1,
)


@jax.jit
def in_limit(design):
    def cost(design):
        return js.smooth_cost(design, KEYS[0], 2048, 0.3, js.Cost(1e-4))

    return jax.value_and_grad(cost, allow_int=True)(design)


@pytest.mark.parametrize(
    "path",
    [
        *["stop.r", "stop.growth", "policy.clip", "policy.sigma", "batch_size", "batch_cost"],
        *["problem.beta.1.0", "problem.beta.0.1", "problem.sigma", "problem.prior"],
    ],
)
@pytest.mark.slow
def test_in_the_limit_every_real_number_has_a_pathwise_gradient(path):
    value = LIMIT.get(path)
    # The clip puts kinks into each run, so the step must be short, and that needs the digits.
    with jax.enable_x64():
        up, down = (in_limit(LIMIT.replace({path: value * f}))[0] for f in (1 + 1e-6, 1 - 1e-6))
        gradient, difference = float(in_limit(LIMIT)[1].get(path)), float(up - down)
    assert gradient == pytest.approx(difference / (2e-6 * value), rel=1e-3)
    assert gradient != 0


@pytest.mark.slow
def test_slopes_of_a_fixed_experiment_against_its_closed_form():
    def cost(gap, sigma, size):
        units = 8 * size
        return gap * stats.norm.sf(gap * np.sqrt(units) / 2 / sigma) + 2e-5 * units + 8e-3

    at = np.array([0.2, 2.5, 200.0])
    problem = js.Problem([[0], [at[0]]], at[1], large_batch=True)
    design = js.Design(js.UniformPolicy(), js.Fixed(8), at[2], 9, problem, 2e-5, batch_cost=1e-3)
    gradient = jax.jit(jax.grad(js.smooth_cost, allow_int=True), static_argnums=2)
    gradients = [gradient(design, key, 16384) for key in KEYS]
    paths = ["problem.beta.1.0", "problem.sigma", "batch_size"]
    for path, step in zip(paths, 0.01 * np.diag(at), strict=True):
        expected = (cost(*at + step) - cost(*at - step)) / (2 * step.sum())
        slope = js.Figure.of([each.get(path) for each in gradients])
        assert_within_error(slope, expected)
        assert slope.se < 0.05 * abs(expected)


@pytest.mark.parametrize(
    "changes",
    [
        {"problem.beta": np.zeros((2, 2)), "problem.prior": 0, "policy.clip": 0.5},
        {"problem.beta.1.0": 50, "policy.clip": 0, "stop.min_batches": 99},
        {"stop.r": 1e6},
        {"batch_size": 1},
    ],
    ids=["equal arms", "an empty arm", "stopped at once", "no fit"],
)
def test_no_gradient_is_nan(changes):
    value, gradient = in_limit(LIMIT.replace(changes))
    real = [leaf for leaf in jax.tree.leaves(gradient) if leaf.dtype.kind == "f"]
    assert all(np.isfinite(leaf).all() for leaf in [value, *real])


@pytest.mark.slow
def test_the_gradient_holds_only_a_small_state_for_each_run_and_batch():
    design = DRAWN.replace({"problem.large_batch": True}, max_batches=1000)
    gradient = jax.jit(jax.grad(js.smooth_cost, allow_int=True))
    key = jax.device_put(KEYS[0], jax.devices("cpu")[0])  # A GPU adds its libraries' workspace.
    memory = gradient.lower(design, key).compile().memory_analysis()
    # A batch's probabilities, counts and two normals alone would take 1,024 bytes.
    assert memory.temp_size_in_bytes / (256 * 1000) < 500


class Greedy(js.Policy):
    bonus: float = 0.0
    share: float = 0.9

    def probabilities(self, contexts, fit, batch):
        second_leads = jnp.diff(fit.predict(contexts))[:, 0] + self.bonus > 0
        share = jnp.where(second_leads, self.share, 1 - self.share)
        return jnp.stack([1 - share, share], 1)


class Tempered(js.Policy):
    power: float = 1.0

    def probabilities(self, contexts, fit, batch):
        return jax.nn.softmax(self.power * jnp.log(js.chance_of_best(fit, contexts) + 1e-6))


class GuardedPower(js.Policy):
    """Its root magnifies the tiny steps in the chances of several arms, which are not its own."""

    power: float = 0.5

    def probabilities(self, contexts, fit, batch):
        weights = js.chance_of_best(fit, contexts) ** self.power
        total = weights.sum(1, keepdims=True)
        with jax.named_scope("continuous"):
            return jnp.where(total > 0, weights / total, 1 / 3)


class Late(js.Rule):
    switch: float

    def compare(self, progress):
        return jnp.where(progress.batch > self.switch, 1.0, 2.0), 1.5


class Streak(js.Rule):
    def initial_state(self, arms, terms):
        return 1

    def next_state(self, state, progress):
        return state + (progress.fit.coefficients[1, 0] > 0)

    def compare(self, progress):
        return 3, progress.state


class Shaped(js.Policy):
    """The second arm's share is a function of its lead's z statistic, and of a setting."""

    share: object
    cut: float = 1.0

    def probabilities(self, contexts, fit, batch):
        variance = fit.difference_variance(contexts, jnp.zeros(len(contexts), int))[:, 1]
        lead = jnp.diff(fit.predict(contexts))[:, 0]
        share = self.share(lead / jnp.sqrt(jnp.maximum(variance, 1e-12)), self.cut)
        return jnp.stack([1 - share, share], 1)


class Harsher(js.Rule):
    cut: float = 1.0

    def compare(self, progress):
        lead = jnp.abs(jnp.diff(progress.fit.coefficients[:, 0])[0])
        return jnp.where(lead > self.cut, self.cut, 3 * self.cut), lead


def dead_zone(z, cut):
    return jax.nn.sigmoid(jnp.where(jnp.abs(z) > cut, cut * z, 0))


def late_step(z, cut):
    def turn(_, pair):
        return z, pair[1] + (pair[0] > cut)

    return jax.nn.sigmoid(jax.lax.fori_loop(0, 2, turn, (jnp.zeros(z.shape), z))[1])


def huber(z, cut):
    return jnp.where(jnp.abs(z) < cut, z**2 / 2, cut * (jnp.abs(z) - cut / 2))


def kinked(z, cut):
    marked = jax.named_scope("continuous")(huber)(z, cut)
    return jax.scipy.stats.norm.cdf(marked + jnp.maximum(z - cut, 0) + jax.nn.elu(z))


def far_out(z, cut):
    return jax.nn.sigmoid(jnp.where(z > 1000 * cut, 1.001 * z, z))


def halved(z, cut):
    return jax.nn.sigmoid(jax.lax.while_loop(lambda x: x.max() > cut, lambda x: x / 2, z))


def steep(z, cut):
    return jax.nn.sigmoid(300 * jax.nn.leaky_relu(z - cut))


class GuardedNetwork(Network):
    def probabilities(self, contexts, fit, batch):
        return jnp.where(fit.is_ready(), super().probabilities(contexts, fit, batch), 0.25)


def with_network(value):
    layers = jax.tree.map(lambda layer: value * layer, untrained().layers)
    return {"policy": GuardedNetwork(layers), "problem.beta": np.zeros((4, 3))}


def traced_gradient(design, changes):
    def cost(value):
        return js.smooth_cost(design.replace(changes(value)), KEYS[0], 2)

    return jax.eval_shape(jax.grad(jax.jit(cost)), 0.2)


def closed_over(name):
    functions = {
        "mean": lambda v: lambda contexts, batch: v * contexts[:, :1] * jnp.arange(2.0)[None],
        "prior": lambda v: lambda key: 1.0 * jax.random.bernoulli(key, v, (2, 1)),
        "noise": lambda v: lambda key, n: v * jax.random.normal(key, (n,)),
    }
    return lambda value: {f"problem.{name}": functions[name](value)}


PLAIN = GREEDY.replace(policy=js.Thompson(), max_batches=3)
SMOOTH = PLAIN.replace({"problem.large_batch": True})


@pytest.mark.parametrize(
    ("design", "changes", "message"),
    [
        (PLAIN, lambda v: {"policy": js.UCB(v)}, "UCB's c changes"),
        (PLAIN, lambda v: {"policy": js.UCB(lambda t: v / t)}, "that UCB closes over"),
        (PLAIN, lambda v: {"policy": Greedy(v)}, "Greedy's bonus"),
        (PLAIN, lambda v: {"policy": js.Thompson(v, drop_below=0.1)}, "Thompson's sigma"),
        (PLAIN, lambda v: {"stop": Late(v)}, "Late's switch changes the stop"),
        (PLAIN, lambda v: {"problem.sigma": v}, "problem's numbers"),
        (PLAIN, lambda v: {"batch_size": 100 * v}, "large_batch"),
        *[(PLAIN, closed_over(name), "close over") for name in ("mean", "prior", "noise")],
        (SMOOTH, closed_over("prior"), "by jumps"),
        (SMOOTH, lambda v: {"policy": js.EpsilonGreedy(v)}, "EpsilonGreedy's choice"),
        (SMOOTH, lambda v: {"policy": Greedy(), "problem.sigma": v}, "Greedy's choice"),
        (SMOOTH, lambda v: {"stop": Streak(), "problem.sigma": v}, "Streak's stop changes by"),
        (SMOOTH, lambda v: {"policy": Shaped(dead_zone), "problem.sigma": v}, "Shaped's choice"),
        (SMOOTH, lambda v: {"policy": Shaped(late_step), "problem.sigma": v}, "Shaped's choice"),
        (PLAIN, lambda v: {"policy": Shaped(dead_zone, v, clip=v / 2)}, "Shaped's cut"),
        (PLAIN, lambda v: {"stop": Harsher(v)}, "Harsher's cut"),
        *[
            (SMOOTH, lambda v, share=share: {"policy": Shaped(share, v)}, "Shaped's")
            for share in (huber, far_out, halved)
        ],
        (SMOOTH, lambda v: {"policy.drop_below": 0.1, "batch_size": 100 * v}, "by jumps"),
    ],
)
def test_gradients_that_would_be_wrong_are_refused(design, changes, message):
    with pytest.raises(js.InputError, match=message):
        traced_gradient(design, changes)


@pytest.mark.parametrize(
    ("design", "changes"),
    [
        (PLAIN, lambda v: {"policy": Greedy(share=v)}),
        (PLAIN, lambda v: {"policy.clip": lambda t: v / t}),
        (SMOOTH, lambda v: {"policy": js.UCB(), "stop.k": v}),
        (SMOOTH, lambda v: {"policy": Tempered(v), "problem.beta": np.eye(3, 1)}),
        (SMOOTH, closed_over("mean")),
        (SMOOTH, with_network),
        (SMOOTH, lambda v: {"policy": GuardedPower(v), "problem.beta": np.eye(3, 2)}),
        (SMOOTH, lambda v: {"policy": Shaped(kinked, v), "model": js.Model(ridge=1.0)}),
        (SMOOTH, lambda v: {"policy": Shaped(kinked, v), "problem.sigma": v}),
        (SMOOTH, lambda v: {"policy": Shaped(steep, v), "problem.sigma": v}),
        (SMOOTH, lambda v: {"stop": Precise(0.3), "problem.sigma": v}),
    ],
)
def test_gradients_that_pass_no_jump_are_not_refused(design, changes):
    assert traced_gradient(design, changes).shape == ()
