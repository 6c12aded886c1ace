"""Single precision where it is enough, and double where it would lose digits."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxstop.parts.design import Design


def too_fine_for_single(contexts: np.ndarray, beta: np.ndarray, sigma: float) -> bool:
    """Whether means dwarf the noise, contexts are nearly collinear, or a scale is extreme."""
    moments = contexts.T @ contexts / len(contexts)
    scale = np.sqrt(np.diag(moments))
    if not np.isfinite(moments).all() or (scale == 0).any():
        return False  # No precision helps, and the runs' status will name the fault.
    sizes = np.append(scale, sigma)
    return bool(
        sizes.min() < 1e-5
        or sizes.max() > 1e5
        or (np.abs(beta) @ scale).max() > 300 * sigma
        or np.linalg.cond(moments / np.outer(scale, scale)) > 500
    )


def needs_double(design: Design) -> bool:
    """Whether to simulate in float64: the user has asked JAX for it, or the problem needs it."""
    contexts, sigma = design.world.scales()
    beta = np.asarray(design.world.reference_beta)
    long = design.sizes.sum() > 2**24 or design.max_batches > 20_000
    return bool(jax.config.jax_enable_x64 or long or too_fine_for_single(contexts, beta, sigma))  # type: ignore[attr-defined]


def precision(double: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Set the precision for this thread and this block only, never for the user's program."""
    return jax.enable_x64(double)
