"""The simulation of a two-arm Thompson design, as a competent user of other tools would write it.

Each function takes the same settings and returns a callable that runs ``runs`` experiments and
gives their final coefficients. All check the threshold rule after every batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr


class Settings(NamedTuple):
    beta: np.ndarray
    batch_size: int
    batches: int
    clip: float
    k: float


def vectorised_numpy(s: Settings, runs: int) -> Callable[[], np.ndarray]:
    n, d = s.batch_size, s.beta.shape[1]

    def simulate() -> np.ndarray:
        random = np.random.default_rng(0)
        gram, moment = np.zeros((runs, 2, d, d)), np.zeros((runs, 2, d))
        squares, count = np.zeros((runs, 2)), np.zeros((runs, 2))
        inverse, fit = gram + 1, moment.copy()
        ready, stopped = np.zeros(runs, bool), np.zeros(runs, bool)
        x = np.ones((runs, n, d))
        for _ in range(s.batches):
            x[..., 1:] = random.uniform(-1, 1, (runs, n, d - 1))
            lead = np.einsum("rnd,rd->rn", x, fit[:, 1] - fit[:, 0])
            spread = np.sqrt(np.abs(np.einsum("rnd,rnd->rn", x @ inverse.sum(1), x)))
            chance = np.where(ready[:, None], np.clip(ndtr(lead / spread), s.clip, 1 - s.clip), 0.5)
            arm = random.random((runs, n)) < chance
            y = np.where(arm, x @ s.beta[1], x @ s.beta[0]) + random.standard_normal((runs, n))
            w = np.stack([~arm, arm], 1) * ~stopped[:, None, None] * 1.0
            gram += (x.transpose(0, 2, 1)[:, None] * w[:, :, None]) @ x[:, None]
            moment += (w * y[:, None]) @ x
            squares += np.einsum("ran,rn->ra", w, y * y)
            count += w.sum(2)
            ready = (count > d).all(1)
            inverse = np.linalg.inv(np.where(ready[:, None, None, None], gram, np.eye(d)))
            fit = np.einsum("raij,raj->rai", inverse, moment)
            size = np.linalg.eigvalsh(inverse)[..., -1] * (squares - (fit * moment).sum(2)) / count
            stopped |= ready & (size <= s.k).all(1)
        return fit

    return simulate


def parallel_numba(s: Settings, runs: int) -> Callable[[], np.ndarray]:
    import math

    import numba

    @numba.njit(parallel=True, fastmath=True)
    def simulate(beta, n, batches, clip, k):
        d = beta.shape[1]
        fits = np.zeros((runs, 2, d))
        for run in numba.prange(runs):
            np.random.seed(run)  # noqa: NPY002  (Numba keeps this generator per thread)
            gram, moment = np.zeros((2, d, d)), np.zeros((2, d))
            squares, count, x = np.zeros(2), np.zeros(2), np.ones(d)
            both, fit, ready = np.zeros((d, d)), fits[run], False
            for _ in range(batches):
                for _ in range(n):
                    lead = variance = 0.0
                    for i in range(1, d):
                        x[i] = np.random.uniform(-1, 1)  # noqa: NPY002
                    for i in range(d):
                        lead += x[i] * (fit[1, i] - fit[0, i])
                        for j in range(d):
                            variance += x[i] * both[i, j] * x[j]
                    chance = 0.5 * math.erfc(-lead / math.sqrt(2 * variance)) if ready else 0.5
                    arm = int(np.random.random() < min(max(chance, clip), 1 - clip))  # noqa: NPY002
                    y = np.random.standard_normal()  # noqa: NPY002
                    for i in range(d):
                        y += x[i] * beta[arm, i]
                    for i in range(d):
                        moment[arm, i] += x[i] * y
                        for j in range(d):
                            gram[arm, i, j] += x[i] * x[j]
                    squares[arm] += y * y
                    count[arm] += 1
                ready = count.min() > d
                if ready:
                    both[:] = 0
                    size = 0.0
                    for arm in range(2):
                        inverse = np.linalg.inv(gram[arm])
                        both += inverse
                        fit[arm] = inverse @ moment[arm]
                        noise = (squares[arm] - fit[arm] @ moment[arm]) / count[arm]
                        size = max(size, np.linalg.eigvalsh(inverse)[-1] * noise)
                    if size <= k:
                        break
        return fits

    return lambda: simulate(*s)


def looped_mabwiser(s: Settings, runs: int) -> Callable[[], np.ndarray]:
    """MABWiser's LinUCB. Its LinTS appears to give all arms the same noise, so it is not used.

    MABWiser has no clipping and no stopping rule, so this does less work than the others.
    """
    from mabwiser.mab import MAB, LearningPolicy

    n, d = s.batch_size, s.beta.shape[1]

    def run(seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        bandit = MAB([0, 1], LearningPolicy.LinUCB(alpha=1.0, l2_lambda=1e-9), seed=seed)
        for batch in range(s.batches):
            x = np.column_stack([np.ones(n), random.uniform(-1, 1, (n, d - 1))])
            arm = np.array(bandit.predict(x)) if batch else random.integers(2, size=n)
            y = (x * s.beta[arm]).sum(1) + random.standard_normal(n)
            bandit.partial_fit(arm, y, x)
        return np.array([bandit._imp.arm_to_model[arm].beta for arm in (0, 1)])

    return lambda: np.array([run(seed) for seed in range(runs)])
