"""One formula for JAX's arrays inside a run, and for NumPy's on a log, where nothing compiles."""

from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.component import Numeric
from jaxstop.maths import regression
from jaxstop.maths.singular import invert_grams

Values = TypeVar("Values", jax.Array, np.ndarray)
"""Either kind of array. A formula returns the kind that it was given."""


def namespace(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def inverse(matrices: Numeric) -> Any:
    """Of positive definite (..., d, d). JAX's has NaN for one that is too nearly singular."""
    if not isinstance(matrices, jax.Array):
        return regression.inverse(matrices)
    inverses, ranks, _ = invert_grams(matrices)
    return jnp.where((ranks == matrices.shape[-1])[..., None, None], inverses, jnp.nan)
