"""One formula for JAX's arrays inside a run, and for NumPy's on a log, where nothing compiles."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.numerics import regression
from jaxstop.numerics.singular import invert_grams


def namespace(*values: Any) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def inverse(matrices: Any) -> Any:
    """Of positive definite (..., d, d). JAX's has NaN for one that is too nearly singular."""
    if namespace(matrices) is np:
        return regression.inverse(matrices)
    inverses, ranks, _ = invert_grams(matrices)
    return jnp.where((ranks == matrices.shape[-1])[..., None, None], inverses, jnp.nan)
