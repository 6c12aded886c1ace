"""Running a JAX function on rows of inputs, by the kernel and by XLA."""

import re

import jax
import numpy as np
import pytest

from jaxstop.backend import choice
from jaxstop.backend.many import run_many
from jaxstop.backend.program import Stages
from jaxstop.base.checks import InputError


def by_kernel(function, *rows):
    with choice.chosen("kernel"):
        stages = Stages.of(lambda own: function(*own))
        try:
            return jax.device_get(jax.jit(lambda *own: run_many(stages, own).rows)(*rows))
        except InputError as refusal:
            if jax.default_backend() != "cpu" and re.search("bytes a run|on a GPU", str(refusal)):
                pytest.skip(str(refusal))
            raise


def assert_agree(function, *rows, tolerance=2e-5):
    found = jax.tree.leaves(by_kernel(function, *rows))
    options = {"xla_backend_optimization_level": 0}  # It compiles in half the time.
    # XLA on a GPU multiplies with fewer digits, and finds another of several NaNs.
    rows = jax.device_put(rows, jax.devices("cpu")[0])
    expected = jax.tree.leaves(jax.jit(jax.vmap(function), compiler_options=options)(*rows))
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=f"{place=}")
        else:
            np.testing.assert_array_equal(ours, theirs, f"{place=}")
