"""What all stored files share: a format version, and writes that never leave half a file."""

import contextlib
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxstop.base.checks import InputError

FORMAT_VERSION = 1
"""The version of everything that jaxstop stores. Raise it only together with a migration."""


def check_format_version(version: object, path: Path) -> None:
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"{path} has format version {version!r}, and this jaxstop reads version "
            f"{FORMAT_VERSION}: upgrade jaxstop"
        )


def write_atomically(path: Path, content: bytes, like: Path | None = None) -> None:
    write_together({path: content}, like)


def write_together(files: Mapping[Path, bytes], like: Path | None = None) -> None:
    """No file is replaced until all are on the disk, so a full one leaves them all as they were.

    A file keeps its permissions, or gets those of ``like``. A link stays a link.
    """
    targets = {path: Path(os.path.realpath(path)) for path in files}
    partials = {path: targets[path].with_name(f".{uuid.uuid4().hex}.partial") for path in files}
    try:
        for path, target in targets.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            with open(partials[path], "wb") as file:
                if (like or target).exists():
                    _copy_permissions(like or target, partials[path])
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, target in targets.items():
            os.replace(partials[path], target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        for partial in partials.values():
            with contextlib.suppress(OSError):
                partial.unlink()


def _copy_permissions(source: Path, copy: Path) -> None:
    """The mode and, as far as this user may give them, the group and the owner."""
    status = source.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(copy, owner, group)
    shutil.copymode(source, copy)


@contextlib.contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Wait for other calls that write here, if the system has such locks."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # If the folder is unusable, the write will say why.
            if sys.platform != "win32":
                import fcntl

                folder.mkdir(parents=True, exist_ok=True)
                handle = os.open(folder, os.O_RDONLY)
                held.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield
