"""Worlds with a memory against plain NumPy loops, and worlds that are made from a pilot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxstop as js
from tests.helpers import assert_within_error

BETA = np.array([[0.0, 0.2], [0.4, -0.3]])
SIZE, BATCHES, LOOPS = 40, 5, 3000


class Fatigue(js.Environment):
    """An arm pays less the more it was used lately."""

    rho: float = 0.8

    def initial_state(self, key):
        return jnp.zeros(2)

    def contexts(self, key, n, state):
        return jnp.column_stack([jnp.ones(n), jax.random.uniform(key, (n,), minval=-1)])

    def means(self, contexts, state):
        return contexts @ BETA.T - 0.01 * state[None]

    def next_state(self, key, state, outcomes):
        return self.rho * state + outcomes.assigned.sum(0)


class Wandering(js.Environment):
    """The contexts' mean follows an AR(1) process, and the noise grows with the context."""

    rho: float = 0.8

    def initial_state(self, key):
        return jax.random.normal(key)

    def contexts(self, key, n, state):
        return jnp.column_stack([jnp.ones(n), state + jax.random.normal(key, (n,))])

    def means(self, contexts, state):
        return contexts @ BETA.T

    def rewards(self, key, contexts, state):
        noise = jax.random.normal(key, (len(contexts), 2))
        return self.means(contexts, state) + (0.5 + jnp.abs(contexts[:, 1:])) * noise

    def next_state(self, key, state, outcomes):
        return self.rho * state + 0.6 * jax.random.normal(key)


def design_on(world):
    return js.Design(js.EpsilonGreedy(0.4), js.Fixed(), SIZE, BATCHES, world, unit_cost=1e-4)


def numpy_run(tires, random):
    """The regret, the experiment's regret, the second arm's units and its fitted slope."""
    state, lost, seen = np.zeros(2) if tires else random.normal(), 0, []

    def draw(n):
        terms = random.uniform(-1, 1, n) if tires else state + random.normal(size=n)
        contexts = np.column_stack([np.ones(n), terms])
        return contexts, contexts @ BETA.T - 0.01 * state * tires

    fit = None
    for _ in range(BATCHES):
        contexts, means = draw(SIZE)
        arms = random.integers(2, size=SIZE)
        if fit is not None:
            arms = np.where(random.random(SIZE) < 0.4, arms, (contexts @ fit.T).argmax(1))
        spread = 1 if tires else 0.5 + abs(contexts[:, 1])
        got = means[np.arange(SIZE), arms]
        seen.append(np.column_stack([contexts, arms, got + spread * random.normal(size=SIZE)]))
        lost += (means.max(1) - got).sum()
        rows = np.vstack(seen)
        by_arm = [rows[rows[:, 2] == arm] for arm in (0, 1)]
        fit = np.array([np.linalg.lstsq(own[:, :2], own[:, 3])[0] for own in by_arm])
        state = 0.8 * state + (np.bincount(arms, minlength=2) if tires else 0.6 * random.normal())
    contexts, means = draw(200)
    regret = (means.max(1) - means[np.arange(200), (contexts @ fit.T).argmax(1)]).mean()
    return regret, lost, len(by_arm[1]), (fit[1, 1] - BETA[1, 1]) ** 2


def own_measures(outcome):
    return {"second": outcome.counts[1], "error": (outcome.coefficients[1, 1] - BETA[1, 1]) ** 2}


@pytest.mark.parametrize("world", [Fatigue(), Wandering()], ids=type)
def test_an_environment_agrees_with_a_numpy_loop(world):
    random = np.random.default_rng(0)
    loops = np.array([numpy_run(isinstance(world, Fatigue), random) for _ in range(LOOPS)])
    found = js.simulate(design_on(world), 20_000, measures=own_measures, backend="kernel").summary()
    for name, values in zip(
        ("regret", "experiment_regret", "second", "error"), loops.T, strict=True
    ):
        assert_within_error(found[name], *js.Figure.of(values))


@pytest.mark.slow
def test_a_sweep_gives_each_point_the_state_of_its_own_stop():
    design, grid = design_on(Fatigue()).replace(stop=js.Fixed(2)), {"stop.batches": [2, 5]}
    table = js.sweep(design, {"problem.rho": [0.1, 0.8], **grid}, 500).to_frame()
    for row in table.to_dict("records"):
        point = design.replace({key: row[key] for key in ("problem.rho", "stop.batches")})
        assert row["regret"] == pytest.approx(js.simulate(point, 500).regret.mean(), rel=1e-4)
    assert table.regret.nunique() == 4


class Fading(js.Environment):
    """The second arm's lead halves with every batch."""

    def initial_state(self, key):
        return 1.6

    def contexts(self, key, n, state):
        return jnp.ones((n, 1))

    def means(self, contexts, state):
        return contexts * jnp.array([[0, state]])

    def next_state(self, key, state, outcomes):
        return state / 2


@pytest.mark.parametrize("method", ["wald", "replay"])
@pytest.mark.slow
def test_the_truth_is_the_summary_over_the_runs_batches(method):
    design = js.Design(js.UniformPolicy(), js.Fixed(), [40, 40, 80], 3, Fading())
    found = js.calibrate(design, method, 2000 if method == "wald" else 3).to_frame()
    assert found.truth.to_numpy() == pytest.approx((1.6 + 0.8 + 2 * 0.4) / 4, rel=1e-4)
    assert method == "replay" or 0.935 < found.covered.mean() < 0.97


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("contexts", lambda self, key, n, state: jnp.ones(n), r"contexts must return shape"),
        ("means", lambda self, contexts, state: contexts.T, r"means must return shape"),
        ("means", lambda self, contexts, state: jnp.log(contexts), r"means returned NaN"),
        ("rewards", lambda self, key, contexts, state: contexts[:, 0], r"rewards must return"),
        ("next_state", lambda self, key, state, outcomes: state[0], r"next_state must return"),
        ("next_state", lambda self, key, state, outcomes: state / state, r"next_state returned"),
        ("initial_state", lambda self, key: jnp.full(2, jnp.nan), r"initial_state returned NaN"),
    ],
)
def test_a_fault_names_its_method(method, broken, message):
    with pytest.raises(js.InputError, match=f"Broken.{message}"):
        type("Broken", (Fatigue,), {method: broken})()


@pytest.mark.slow
def test_a_late_nan_names_its_method():
    class Late(Fatigue):
        def means(self, contexts, state):
            return contexts * jnp.sqrt(50 - state.sum())

    with pytest.raises(js.InputError, match=r"Late\.means returned NaN"):
        js.simulate(design_on(Late()), 10)


@pytest.mark.parametrize(
    "call",
    [
        lambda design: js.simulate(design, rare=True),
        lambda design: js.certify(design, {"problem.rho": (0, 1)}),
        lambda design: js.tune(design, "stop.probability", alpha=0.05),
        lambda design: js.calibrate(design.replace(stop=js.Threshold(0.1)), "truncated"),
        lambda design: js.save_design(design, "never.toml"),
    ],
)
def test_what_needs_coefficients_refuses_an_environment(call):
    with pytest.raises(js.InputError, match=r"environment\s+of your own"):
        call(design_on(Fatigue()).replace(stop=js.Superiority(0.99)))


def drifting_pilot(binary, seed=0):
    """Equal arms, of which the second gets most of the later batches, whose level is higher."""
    random, batches = np.random.default_rng(seed), np.repeat(np.arange(8), 500)
    contexts = np.column_stack([np.ones(4000), random.uniform(1, 2, 4000)])
    arms, means = 1 * (random.random(4000) < 0.15 + 0.1 * batches), 0.2 + 0.06 * batches
    rewards = random.random(4000) < means if binary else 3 * means + random.exponential(size=4000)
    return js.Log.from_arrays(contexts, arms, 1.0 * rewards, batches)


def test_a_problem_from_a_pilot_is_least_squares_with_levels(tmp_path):
    log = drifting_pilot(binary=False)
    problem, arms = js.Problem.from_log(log), np.eye(2)[log.arms]
    levels = np.eye(8)[log.batches]
    terms = np.hstack([arms[:, :1] * log.contexts, arms[:, 1:] * log.contexts])
    fit = sm.OLS(log.rewards, np.hstack([terms, levels[:, 1:] - levels[:, :1]])).fit()
    assert problem.beta.ravel() == pytest.approx(fit.params[:4], abs=0.01)
    assert problem.prior.ravel() == pytest.approx(fit.bse[:4], rel=0.05)
    js.save_design(design_on(problem), tmp_path / "pilot.toml")
    design = js.load_design(tmp_path / "pilot.toml")
    drawn = js.simulate(design, 20_000).beta.reshape(-1, 4)
    assert np.cov(drawn.T) == pytest.approx(fit.cov_params()[:4, :4], rel=0.12, abs=5e-4)
    assert problem.noise.skewness == pytest.approx(stats.skew(fit.resid), rel=0.25)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("world", [js.Problem, js.Trial])
def test_a_pilots_drift_does_not_become_an_effect(world, binary):
    log = drifting_pilot(binary)
    error = 2 * log.rewards.std() / np.sqrt(log.rows)
    assert log.rewards[log.arms == 1].mean() - log.rewards[log.arms == 0].mean() > 7 * error
    made = world.from_log(log)
    assert abs(np.diff(made.beta @ [1, 1.5])[0]) < 4 * error
    assert world is js.Problem or np.isin(made.rewards, [0, 1]).all() == binary
