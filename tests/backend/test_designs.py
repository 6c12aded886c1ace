"""Whole experiments on the kernel, against XLA's scan of the same step."""

import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.backend import chunks, mapped
from jaxstop.backend.kernel import cpu
from jaxstop.maths.random import run_keys
from tests.backend.test_programs import one_of
from tests.helpers import write_design

TAILED = js.Design(
    js.Thompson(1.0, clip=0.1), js.ExpectedRegret(0.002), 20, 200, js.Problem([[0], [0]], prior=0.3)
)


def random_design(seed):
    random = np.random.default_rng(seed)
    arms, terms = one_of(random, [2, 2, 3, 4]), one_of(random, [1, 2, 3])
    beta = np.column_stack([np.full(arms, 0.5), np.zeros((arms, terms - 1))])
    beta += random.uniform(-0.1, 0.1, beta.shape)
    table = np.column_stack([np.ones(400), random.uniform(-1, 1, (400, terms - 1))])
    worlds = [
        lambda: js.Problem(beta, prior=0.2),
        lambda: js.Problem(beta, contexts="gaussian", noise=js.StudentT(5), drift=0.05),
        lambda: js.Problem(beta, contexts=table[:4], noise="bernoulli"),
        lambda: js.Problem(beta, contexts=table, noise="bernoulli", link="logit"),
        lambda: js.Problem(beta, prior=0.2, large_batch=True),
        lambda: js.Problem(beta + 1e4),  # It needs double precision.
        lambda: js.Trial.from_table(table, random.normal(size=(400, arms))),
    ]
    policies = [js.Thompson, js.EpsilonGreedy, js.UCB, js.EXP3, js.TopTwo, js.ExplorationSampling]
    options = [{}, {"clip": 0.05}, {"warm_up": 2}, {"control_share": 0.3}, {"drop_below": 0.05}]
    rules = [
        js.Threshold(0.03),
        js.OpportunityCost(0.01),
        js.ExpectedRegret(0.02),
        js.GLR(0.2, 0.2, "practical"),
    ]
    rules += [js.Superiority(0.9) | js.Equivalence(0.3, 0.8), js.Fixed(4) & js.Threshold(0.1)]
    models = [js.Model(), js.Model(), js.Model(ridge=1.0), js.Model(shrink=0.3, batch_levels=True)]
    return js.Design(
        policies[seed % len(policies)](**one_of(random, options)),
        one_of(random, rules),
        one_of(random, [40, 150, [60, 30, 45, 30, 60, 30]]),
        6,
        worlds[seed % len(worlds)](),
        model=one_of(random, models),
        delay=one_of(random, [0, 0, 1]),
        lower_is_better=bool(random.integers(2)),
    )


def share_alike(ours, theirs):
    """Rounding now and then gives one unit another arm, after which two runs drift apart."""
    alike = (ours.stop_batch == theirs.stop_batch) & (ours.status == theirs.status)
    for name in ("coefficients", "standard_errors", "regret", "experiment_regret"):
        close = np.isclose(getattr(ours, name), getattr(theirs, name), 2e-3, 2e-4, equal_nan=True)
        alike &= close.reshape(len(close), -1).all(1)
    return alike.mean()


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= 4)) for n in range(14)]
)
@pytest.mark.slow
def test_random_designs(seed):
    design = random_design(seed)
    ours, theirs = (js.simulate(design, 100, backend=name) for name in ("auto", "xla"))
    assert (ours.backend, theirs.to_dict()["backend"]) == ("kernel", "xla")
    assert (ours.status <= js.Status.HORIZON).mean() > 0.9
    assert share_alike(ours, theirs) >= 0.95
    assert (ours.winner == theirs.winner).mean() >= 0.95


@pytest.mark.numerics
def test_a_run_depends_on_neither_lanes_nor_threads_nor_chunks(monkeypatch):
    def numbers(result):
        return result.stop_batch, result.coefficients, result.regret, result.experiment_regret

    def by_run():
        return numbers(jax.jit(lambda keys: js.run(TAILED, keys))(run_keys(7, np.arange(300))))

    simulated, ran = js.simulate(TAILED, 300, seed=7, workers=1), by_run()
    assert np.ptp(simulated.stop_batch) > 100
    assert share_alike(simulated, js.simulate(TAILED, 300, seed=7, backend="xla")) >= 0.95
    for lanes, threads, capacity in ((1, 3, 32), (4, 1, 96)):
        monkeypatch.setattr(cpu, "TARGET", cpu.TARGET._replace(lanes=lanes))
        monkeypatch.setattr(mapped, "cores", lambda threads=threads: threads)
        monkeypatch.setattr(chunks, "capacity", lambda *_, capacity=capacity: capacity)
        np.testing.assert_equal(numbers(js.simulate(TAILED, 300, seed=7)), numbers(simulated))
        np.testing.assert_equal(jax.device_get(by_run()), jax.device_get(ran))


@pytest.mark.numerics
def test_run_takes_the_kernel_under_any_vmap_and_can_still_be_exported():
    keys, thresholds = jax.random.split(jax.random.key(0), (3, 7)), jnp.array([0.02, 0.05])

    def stops(k, keys):
        return js.run(SIGNAL.replace({"stop.k": k}), keys).stop_batch

    crossed = jax.jit(jax.vmap(stops, (0, None)))
    assert "jaxstop_kernel" in crossed.lower(thresholds, keys).as_text()
    exported = jax.export.export(crossed)(thresholds, keys)
    assert "jaxstop_kernel" not in exported.mlir_module()
    found = crossed(thresholds, keys)
    np.testing.assert_array_equal(found, exported.call(thresholds, keys))
    assert (found[0] > found[1]).all()


class Indexing(js.Policy):
    """It reads and writes far outside its table, and its loop is longer in some runs."""

    def initial_state(self, arms, terms):
        return jnp.linspace(0.2, 0.8, 40)

    def probabilities(self, contexts, fit, batch, state):
        tilt = jax.lax.while_loop(lambda x: x > 0.01, lambda x: x / 2, fit.rss[0])
        share = state[(jnp.sign(contexts[:, 1]) * 2e9).astype(jnp.int32)] + 0 * tilt
        share = jnp.where((batch == 3) & (fit.coefficients[0, 0] > 0.1), jnp.nan, share)
        return jnp.stack([share, 1 - share], 1)

    def next_state(self, state, outcomes):
        return state.at[(outcomes.batch - 2) * 10**8].set(0.5)


def test_a_users_wild_index_and_nan_behave_as_under_xla():
    design = SIGNAL.replace(policy=Indexing())
    ours, theirs = (js.simulate(design, 100, backend=name) for name in ("kernel", "xla"))
    assert 0 < (ours.status == js.Status.NON_FINITE).sum() < 50
    assert share_alike(ours, theirs) == 1


class Spectral(js.Rule):
    def compare(self, progress):
        return jnp.linalg.eigvalsh(progress.fit.covariance())[:, -1], 0.02


class Talking(js.Rule):
    def compare(self, progress):
        jax.debug.print("batch {}", progress.batch)
        return 2, progress.batch


@pytest.mark.parametrize(("rule", "named"), [(Spectral(), "eigh"), (Talking(), "callback")])
@pytest.mark.slow
def test_what_cannot_be_lowered_goes_through_xla_or_is_named(rule, named):
    design = SIGNAL.replace(stop=rule)
    assert js.simulate(design, 2).backend == "xla"
    with pytest.raises(js.InputError, match=named):
        js.simulate(design, 2, backend="kernel")


def test_the_command_takes_a_backend_and_says_which_it_used(command, tmp_path):
    file = write_design(tmp_path)
    assert command("simulate", file, "--runs", 5, "--json")["backend"] == "kernel"
    assert "auto" in command("simulate", file, "--backend", "cuda", status=2)


STUDIES = {
    "sweep": lambda **b: js.sweep(SIGNAL, {"stop.k": [0.02, 0.03, 0.05]}, 300, **b),
    "aipw": lambda **b: js.calibrate(SIGNAL, "aipw", 300, **b),
    "bols": lambda **b: js.calibrate(SIGNAL, "bols", 300, **b),
    "anytime": lambda **b: js.calibrate(SIGNAL, "anytime", 300, **b),
    "rule": lambda **b: js.tune(SIGNAL, "stop.k", steps=8, runs=300, **b),
    "policy": lambda **b: js.tune(
        TAILED.replace(unit_cost=1e-5, batch_size=50, max_batches=9),
        ["policy.clip", "stop.r"],
        steps=8,
        runs=300,
        **b,
    ),
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_studies_give_the_same_figures_on_both(name):
    def figures(result):
        if isinstance(result, js.Calibration):
            return [result.coverage.mean, result._columns["width"].mean()]
        if isinstance(result, js.Sweep):
            return result.to_frame()[["stop_batch", "regret", "cost"]]
        return [*result.parameters.values(), result.cost.mean]

    ours, theirs = (STUDIES[name](backend=backend) for backend in ("auto", "xla"))
    assert (ours.backend, theirs.backend) == ("kernel", "xla")
    np.testing.assert_allclose(figures(ours), figures(theirs), rtol=0.01)


LONG_SIMULATION = """
import jaxstop as js
design = js.Design(js.Thompson(), js.Fixed(), 100, 50, js.Problem([[0, 0], [0, 1]]))
js.simulate(design, 10**7, backend="kernel", progress=lambda done, _: print(done, flush=True))
"""


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.slow
def test_progress_is_reported_and_ctrl_c_ends_the_work():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    default = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([sys.executable, "-c", LONG_SIMULATION], **pipes, **default) as process:
        assert int(process.stdout.readline()) > 0
        process.send_signal(signal.SIGINT)
        later, errors = process.communicate(timeout=100)
    assert "KeyboardInterrupt" in errors
    assert str(10**7) not in later.split()
