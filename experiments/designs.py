"""The designs that the experiments and the tests share."""

import jax.numpy as jnp
import numpy as np

import jaxstop as js

SIGNAL = js.Design(
    problem=js.Problem(beta=[[0, 0, 0], [0, 0, 0.5]]),
    policy=js.Thompson(sigma=1.0, clip=0.1),
    stop=js.Threshold(k=0.02),
    batch_size=100,
    max_batches=30,
    unit_cost=1e-5,
)
NULL_THOMPSON = SIGNAL.replace({"problem.beta": np.zeros((2, 3))})
NULL_GREEDY = NULL_THOMPSON.replace(policy=js.EpsilonGreedy(0.2, clip=0.1))
DRAWN = NULL_THOMPSON.replace({"problem.prior": [[0, 0, 0], [0.5, 0.15, 0.15]]})
SPEED = SIGNAL.replace(
    {"problem.beta": [[0, 0, 0, 0, 0], [0.1, 0.5, 0, 0, 0]], "stop.k": 1e-9}, max_batches=50
)
FIVE_ARMS = SPEED.replace({"problem.beta": np.zeros((5, 5)), "policy.clip": 0.04})
EMAIL = js.Design(  # Four subject lines, six groups of customers, and about 3% clicks.
    problem=js.Problem(
        beta=np.array([[30, 0, 0, 0], [32, 4, 0, -2], [28, 0, 8, 0], [30, -4, 0, 6]]) / 1000,
        contexts=[[1, *map(int, flags)] for flags in ("000", "100", "010", "001", "101", "011")],
        noise="bernoulli",
    ),
    policy=js.Thompson(clip=0.05),
    stop=js.Fixed(),
    batch_size=2000,
    max_batches=20,
)
THREE_ARM_TRIAL = js.Design(  # The example of the R package adaptr, by Granholm and others.
    problem=js.Problem(beta=[[0.25]] * 3, noise="bernoulli"),
    policy=js.Thompson(clip=0.2, drop_below=0.0185682),
    stop=js.Superiority(0.9814318) | js.Equivalence(0.05, 0.9),
    batch_size=[300] + [100] * 17,
    max_batches=18,
    lower_is_better=True,
    delay=1,
)


def with_second_arm(beta):
    return SIGNAL.replace({"problem.beta": [[0, 0, 0], beta]})


class FirstSignificance(js.Rule):
    """Stops as soon as Wald's interval for the difference in intercepts excludes 0."""

    z: float = 1.96

    def compare(self, progress):
        fit = progress.fit
        se = jnp.sqrt(fit.covariance()[:, 0, 0].sum())
        return self.z * se, jnp.abs(fit.coefficients[1, 0] - fit.coefficients[0, 0])


def thornton_log():
    """Thornton's (2008) trial of a cash incentive to collect HIV test results, as one batch."""
    from causaldata import thornton_hiv

    return js.read_log(
        thornton_hiv.load_pandas().data,
        batch_size=10**6,
        arm="any",
        reward="got",
        context=["distvct", "age"],
        drop_missing=True,
        standardise=True,
    )


def thornton_design():
    """Batches of 50 from that trial, up to its own size."""
    trial, rule = js.Trial.from_log(thornton_log()), js.ExpectedRegret(0.003, 0.0)
    return js.Design(js.Thompson(clip=0.1), rule, 50, 56, trial, unit_cost=1e-5)
