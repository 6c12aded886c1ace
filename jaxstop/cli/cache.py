"""The commands' cache of compiled programs.

JAX never replaces a damaged entry, and its own size limit stumbles over entries that were written
without one. So both are seen to here.
"""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

MOST_BYTES = 256 * 2**20
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


@contextlib.contextmanager
def compile_cache() -> Iterator[None]:
    """A folder that the user names is theirs, and is limited only if they ask for that."""
    limit = int(jax.config.values["jax_compilation_cache_max_size"])
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (own := _own_folder()):
        jax.config.update("jax_compilation_cache_dir", str(own))
        limit = MOST_BYTES if limit < 0 else limit
    if _folder():
        jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    _silence_loading()
    try:
        yield
    finally:
        if limit >= 0 and (folder := _folder()):
            prune(folder, limit)


def _own_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxstop"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None  # Without a cache, commands only start more slowly.
    return folder if os.access(folder, os.W_OK) else None


def _folder() -> Path | None:
    """The cache in use, if it is on this machine."""
    name = jax.config.values["jax_compilation_cache_dir"]
    return Path(name) if name and "://" not in name else None


def _silence_loading() -> None:
    """In JAX 0.9, XLA logs a warning, and on some CPUs a false error, for each program it loads.

    A real failure is raised as an exception, whatever is logged.
    """
    # Importing JAX sets XLA's variable to 1, unless the user has set it.
    unset = "JAX_LOGGING_LEVEL" not in os.environ and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"
    if unset and jax.__version_info__ < (0, 10):
        jax.config.update("jax_logging_level", "CRITICAL")
        # This leaves XLA's level, and brings back JAX's own warnings, as of a GPU left unused.
        jax.config.update("jax_logging_level", None)


def prune(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last."""
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another command may be pruning too.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    kept = 0
    for _, size, entry in sorted(entries, reverse=True):
        kept += size
        if kept > most_bytes:
            with contextlib.suppress(OSError):
                entry.unlink()


def recover(warning: str) -> bool:
    """Whether ``warning`` is about the cache. If so, damaged entries make way for new ones."""
    trouble, folder = _TROUBLE.match(warning), _folder()
    if trouble and folder:
        for entry in folder.glob("*-cache"):
            with contextlib.suppress(OSError):
                if entry.name.startswith(f"{trouble[2]}-") and not _is_whole(entry.read_bytes()):
                    entry.unlink()
    return trouble is not None


def _is_whole(content: bytes) -> bool:
    """Entries in another compression than zlib's cannot be checked, and are compiled again."""
    try:
        zlib.decompress(content)
    except zlib.error:
        return False
    return True
