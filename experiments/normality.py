"""Lemma 3, Theorem 4 and Corollary 3 after 30 batches, with a signal and with equal arms."""

import jax
import numpy as np
from scipy import stats

import jaxstop as js
from experiments import designs, harness

# Σ* = E[x xᵀ·P(arm 1 | x)]. With the signal, that chance tends to 0.9 where x2 > 0, else to 0.1.
LIMITS = {
    "signal": np.array([[0.5, 0, 0.2], [0, 1 / 6, 0], [0.2, 0, 1 / 6]]),
    "equal arms": np.diag([0.5, 1 / 6, 1 / 6]),
}


def skewed_noise(key, n):
    return jax.random.exponential(key, (n,)) - 1


def measure(design, limit, runs):
    path, units = js.simulate(design, runs, path=True).path, design.sizes.sum()
    gram = path.gram[:, :, 1].astype(float)
    error = path.coefficients[:, :, 1] - design.problem.beta[1]
    score = np.einsum("rtij,rtj->rti", gram, error)
    last_root = np.linalg.cholesky(gram[:, -1] - gram[:, -2] + 1e-3 * np.eye(3))
    by_batch = np.linalg.solve(last_root, (score[:, -1] - score[:, -2])[..., None])[:, 0, 0]
    scaled = np.sqrt(units / np.linalg.inv(limit)[0, 0]) * error[:, -1, 0]
    studentised = error[:, -1, 0] / np.sqrt(path.covariance[:, -1, 1, 0, 0])
    gap = np.cov(score[:, -1].T) / units - limit
    return studentised, {
        "lemma_3_variance": by_batch.var(),
        "lemma_3_ks": stats.kstest(by_batch, "norm").statistic,
        "theorem_4_gap": np.linalg.norm(gap) / np.linalg.norm(limit),
        "sd_of_arm_share": (gram[:, -1, 0, 0] / units).std(),
        "corollary_3_variance": scaled.var(),
        "corollary_3_kurtosis": stats.kurtosis(scaled, fisher=False),
        "mean_z": studentised.mean(),
    }


def run(quick):
    figure, axes = harness.panels(2)
    rows, sizes = [], (100,) if quick else (100, 1000)
    for axis, name, start in zip(
        axes, LIMITS, (designs.SIGNAL, designs.NULL_THOMPSON), strict=True
    ):
        for size in sizes:
            # Gaussian noise would make Lemma 3 exact, and so no test of it.
            noise = "gaussian" if quick else skewed_noise
            design = start.replace({"stop.k": 1e-9, "problem.noise": noise}, batch_size=size)
            z, found = measure(design, LIMITS[name], 200 if quick else 10_000)
            rows.append({"problem": name, "n": size, **found})
            axis.hist(z, np.linspace(-4, 4, 41), density=True, histtype="step", label=f"n = {size}")
        grid = np.linspace(-4, 4, 200)
        axis.plot(grid, stats.norm.pdf(grid), "k:", label="N(0, 1)")
        axis.set(title=name, xlabel="z of arm 1's intercept")
    axes[0].legend()
    return harness.Study({"normality": rows}, figure)


if __name__ == "__main__":
    harness.main("normality", run, __doc__)
