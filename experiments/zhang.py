"""False rejections in the setting of Zhang, Janson and Murphy (2020): two equal arms, no contexts.

They run Thompson sampling from N(0, 1) priors for 25 batches of 25, with clip 0.1 and σ = 1 known.
"""

import jax
import jax.numpy as jnp

import jaxstop as js
from experiments import harness


class ThompsonWithPrior(js.Policy):
    def probabilities(self, contexts, fit, batch):
        variance = 1 / (1 + fit.counts)
        mean = fit.coefficients[:, 0] * fit.counts * variance
        chance = jax.scipy.special.ndtr((mean[1] - mean[0]) / jnp.sqrt(variance.sum()))
        return contexts * jnp.array([[1 - chance, chance]])


DESIGN = js.Design(ThompsonWithPrior(clip=0.1), js.Fixed(), 25, 25, js.Problem([[0], [0]]))


def run(quick):
    methods = [js.Wald(sigma=1.0), js.BOLS(sigma=1.0)]
    results = [js.calibrate(DESIGN, m, 50 if quick else 200_000, groups=[]) for m in methods]
    rows = [
        {"method": name, "false_rejections": result.summary()["rejection_rate"], "numpy": reference}
        for name, result, reference in zip(("OLS", "BOLS"), results, (0.063, 0.051), strict=True)
    ]
    figure, (axis,) = harness.panels(1)
    means, errors = zip(*(row["false_rejections"] for row in rows), strict=True)
    axis.bar(["OLS", "BOLS"], means, yerr=[2 * error for error in errors])
    axis.axhline(0.05, color="k", linestyle=":")
    axis.set(ylabel="false rejections ± 2 se", title="Equal arms, level 0.05")
    return harness.Study({"false rejections": rows}, figure)


if __name__ == "__main__":
    harness.main("zhang", run, __doc__)
