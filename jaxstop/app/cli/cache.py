"""The commands' cache of compiled programs, which is JAX's own."""

import os
from pathlib import Path

import jax

MOST_BYTES = 256 * 2**20


def use_compile_cache() -> None:
    """A folder or a limit that the user has set stays as it is."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", str(Path(home, "jaxstop", "programs")))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # In JAX 0.9, XLA logs a warning, and on some CPUs a false error, for each program it loads.
    # Importing JAX sets XLA's variable to 1, unless the user has set it.
    unset = "JAX_LOGGING_LEVEL" not in os.environ and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"
    if unset and jax.__version_info__ < (0, 10):
        jax.config.update("jax_logging_level", "CRITICAL")
        # This leaves XLA's level, and brings back JAX's own warnings, as of a GPU left unused.
        jax.config.update("jax_logging_level", None)
