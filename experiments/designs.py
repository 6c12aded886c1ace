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
