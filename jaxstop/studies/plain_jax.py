"""Two-arm Thompson sampling under the threshold rule, as one would write it in plain JAX.

It is what ``jaxstop benchmark`` compares with: a ``vmap`` of a scan, ``jax.random``, a reward for
each unit, and ``jnp.linalg``.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import PyTree
from jaxstop.core.design import Design


def plain_jax(design: Design, runs: int) -> Callable[[], np.ndarray]:
    """A function that simulates ``runs`` experiments, and gives their last coefficients."""
    beta, clip, k = (design.get(path) for path in ("problem.beta", "policy.clip", "stop.k"))
    beta, n, d = jnp.asarray(beta, jnp.float32), design.batch_size, beta.shape[1]

    def batch(state: PyTree, key: Array) -> tuple[PyTree, None]:
        gram, moment, squares, count, inverse, fit, ready, stopped = state
        for_x, for_arm, for_noise = jax.random.split(key, 3)
        x = jnp.hstack([jnp.ones((n, 1)), jax.random.uniform(for_x, (n, d - 1), minval=-1)])
        spread = jnp.sqrt(((x @ inverse.sum(0)) * x).sum(1))
        chance = jnp.clip(jax.scipy.special.ndtr(x @ (fit[1] - fit[0]) / spread), clip, 1 - clip)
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
        stopped |= ready & (size <= k).all()
        return (gram, moment, squares, count, inverse, fit, ready, stopped), None

    def run(key: Array) -> PyTree:
        gram, vector, zero = jnp.zeros((2, d, d)), jnp.zeros((2, d)), jnp.zeros(2)
        start = (gram, vector, zero, zero, gram + 1, vector, False, False)
        return jax.lax.scan(batch, start, jax.random.split(key, design.max_batches))[0][5]

    compiled = jax.jit(jax.vmap(run))
    return lambda: np.asarray(compiled(jax.random.split(jax.random.key(0), runs)))
