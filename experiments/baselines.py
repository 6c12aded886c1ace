"""The simulation of a two-arm Thompson design, as a competent user of other tools would write it.

Each function takes the same settings and returns a callable that runs ``runs`` experiments and
gives their final coefficients. All check the threshold rule after every batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr


class Settings(NamedTuple):
    beta: np.ndarray
    batch_size: int
    batches: int
    clip: float
    k: float


def plain_jax(s: Settings, runs: int) -> Callable[[], np.ndarray]:
    """vmap of scan, jax.random, per-unit rewards, jnp.linalg, float32."""
    beta, n, d = jnp.asarray(s.beta, jnp.float32), s.batch_size, s.beta.shape[1]

    def batch(state, key):
        gram, moment, squares, count, inverse, fit, ready, stopped = state
        for_x, for_arm, for_noise = jax.random.split(key, 3)
        x = jnp.hstack([jnp.ones((n, 1)), jax.random.uniform(for_x, (n, d - 1), minval=-1)])
        spread = jnp.sqrt(((x @ inverse.sum(0)) * x).sum(1))
        chance = jnp.clip(
            jax.scipy.special.ndtr(x @ (fit[1] - fit[0]) / spread), s.clip, 1 - s.clip
        )
        arm = jax.random.uniform(for_arm, (n,)) < jnp.where(ready, chance, 0.5)
        y = jnp.where(arm, x @ beta[1], x @ beta[0]) + jax.random.normal(for_noise, (n,))
        w = jnp.stack([~arm, arm]) * (1.0 - stopped)
        gram += jnp.einsum("an,ni,nj->aij", w, x, x)
        moment += (w * y[None]) @ x
        squares += w @ y**2
        count += w.sum(1)
        ready = (count > d).all()
        inverse = jnp.linalg.inv(jnp.where(ready, gram, jnp.eye(d)[None]))
        fit = jnp.einsum("aij,aj->ai", inverse, moment)
        size = jnp.linalg.eigvalsh(inverse)[:, -1] * (squares - (fit * moment).sum(1)) / count
        stopped |= ready & (size <= s.k).all()
        return (gram, moment, squares, count, inverse, fit, ready, stopped), None

    def run(key):
        gram, vector, zero = jnp.zeros((2, d, d)), jnp.zeros((2, d)), jnp.zeros(2)
        start = (gram, vector, zero, zero, gram + 1, vector, False, False)
        return jax.lax.scan(batch, start, jax.random.split(key, s.batches))[0][5]

    compiled = jax.jit(jax.vmap(run))
    return lambda: np.asarray(compiled(jax.random.split(jax.random.key(0), runs)))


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
