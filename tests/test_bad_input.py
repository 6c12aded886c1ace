import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from tests.helpers import random_log

LOG = random_log()
BOUND_RULE = js.PredeterminedThreshold(0.1, k_prime=1)


def changed(path, value):
    return lambda: SIGNAL.replace({path: value})


def with_contexts(*columns):
    contexts = np.column_stack([np.ones(LOG.rows), *columns])
    return lambda: js.infer(js.Log.from_arrays(contexts, LOG.arms, LOG.rewards, LOG.batches))


MISTAKES = {
    "k must be above 0, got -1": changed("stop.k", -1),
    "k must be finite, got nan": changed("stop.k", np.nan),
    "k must be one number or a list": changed("stop.k", [[1, 2]]),
    "k has 2 values for 30 batches": changed("stop.k", [1, 2]),
    "k must be numeric, got 'small'": changed("stop.k", "small"),
    "Did you mean 'stop.k'?": changed("stop.kk", 1),
    "unknown norm 'l7'": changed("stop.norm", "l7"),
    "clip must be at most 0.5, got 0.6": changed("policy.clip", 0.6),
    "clip has 2 values for 30 batches": changed("policy.clip", [0.1, 0.1]),
    "beta has rows of different lengths": changed("problem.beta", [[0, 0], [0]]),
    "2 to 100 arms and 1 to 200 terms, got shape (3,)": changed("problem.beta", [0, 0, 0]),
    "sigma has 3 values for 2 arms": changed("problem.sigma", [1, 1, 1]),
    "rows of 3 terms, got shape (5, 2)": changed("problem.contexts", np.ones((5, 2))),
    "must return shape (7, 3)": changed("problem.contexts", lambda key, n: jnp.ones(n)),
    "means in [0, 1], but beta gives -0.5": changed("problem.noise", "bernoulli"),
    "batch_size must be a whole number, got 2.5": changed("batch_size", 2.5),
    "batch_size has 2 values for 30 batches": changed("batch_size", [5, 6]),
    "policy must be a jaxstop Policy": changed("policy", "thompson"),
    "with 4 arms, clip must be at most 0.25": lambda: SIGNAL.replace(
        {"problem.beta": np.eye(4), "policy.clip": 0.3}
    ),
    "drift has 2 values for 30 batches": changed("problem.drift", [0, 1]),
    "curvature must list one number for each of 2 arms": changed("problem.curvature", 0.5),
    "unknown link 'probit'": changed("problem.link", "probit"),
    'link = "logit" needs noise = "bernoulli"': changed("problem.link", "logit"),
    "mean function must return shape (7, 2)": changed("problem.mean", lambda x, batch: x),
    "beta with drift gives 0.5 to 3.4": changed(
        "problem", js.Problem([[0.5], [0.5]], noise="bernoulli", drift=0.1)
    ),
    "delay must be at least 0, got -1": changed("delay", -1),
    "delay must be at most 30, got 31": changed("delay", 31),
    "shrink must be at least 1e-12, got 0": changed("model.shrink", 0),
    "shrink has 2 values for 3 terms": changed("model.shrink", [1, 1]),
    "batch_levels must be true or false": changed("model.batch_levels", "yes"),
    "batch_levels needs an intercept": lambda: SIGNAL.replace(
        {"model.batch_levels": True, "problem.contexts": np.eye(3)}
    ),
    "warm_up must be a whole number": changed("policy.warm_up", 1.5),
    "control_share must be below 1": changed("policy.control_share", 1),
    "this control_share, clip must be at most 0.05, got 0.1": changed("policy.control_share", 0.95),
    "with 4 arms, drop_below must be below 0.25": lambda: SIGNAL.replace(
        {"problem.beta": np.eye(4), "policy.drop_below": 0.3}
    ),
    "probability must be above 0.5": lambda: js.Superiority(0.05),
    "margin must be above 0": lambda: js.Equivalence(0, 0.9),
    "warm_up must be at most 30, got 99": changed("policy.warm_up", 99),
    "this control_share, clip must be at most 0.04, got 0.1": changed("policy.control_share", 0.04),
    "mean function cannot be traced": changed("problem.mean", lambda x: x),
    "never falls": lambda: SIGNAL.replace({"policy.clip": js.Decay(0.3)}, stop=BOUND_RULE),
    "needs a clip above 0": lambda: SIGNAL.replace({"policy.clip": 0}, stop=BOUND_RULE),
    "runs must be at least 1, got 0": lambda: js.simulate(SIGNAL, 0),
    "fit here": lambda: js.simulate(SIGNAL, 2**31 - 1, path=True),
    "has no problem": lambda: js.simulate(SIGNAL.replace(problem=None)),
    "load_design reads a file": lambda: js.simulate("design.toml"),
    "Did you mean 'replay'?": lambda: js.infer(LOG, "reply"),
    "replay needs the design": lambda: js.infer(LOG, "replay"),
    "level must be below 1, got 95": lambda: js.infer(LOG, level=95),
    "unknown arm '7'": lambda: js.infer(LOG, baseline=7),
    "'x1' is constant": with_contexts(np.full(LOG.rows, 3)),
    "'x2' is collinear with 'x1'": with_contexts(LOG.contexts[:, 1], 2 * LOG.contexts[:, 1]),
    "'x1' is constant in arm '0'": with_contexts(LOG.contexts[:, 1] * LOG.arms),
    "arm '1' has too few rows: 1": lambda: js.infer(
        js.Log.from_arrays(np.ones((4, 1)), [0, 0, 0, 1], [1, 2, 3, 4], [1] * 4)
    ),
    "batch_size cannot be tuned": lambda: js.tune(
        SIGNAL.replace({"problem.noise": "student_t"}), "batch_size"
    ),
    "so it has no gradient": lambda: js.tune(SIGNAL.replace(policy=js.UCB()), "policy.c"),
    "needs a list of values": lambda: js.sweep(SIGNAL, {"stop.k": 0.1}),
    "grid points need about": lambda: js.sweep(
        SIGNAL, dict.fromkeys(["stop.k", "policy.clip", "policy.sigma"], np.ones(5000))
    ),
    "delta must be at most 1": lambda: js.bounds.chebyshev_radius(1, 3, 2),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises(js.InputError, match=re.escape(message)):
        MISTAKES[message]()
