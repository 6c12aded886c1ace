"""What all stored files share: a format version, and writes that lose nothing."""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxstop.base.checks import InputError

FORMAT_VERSION = 1
"""The version of everything that jaxstop stores. Raise it only together with a migration."""

_STAGE = ".jaxstop-writing"
_SECONDS_TO_WAIT = 120


def check_format_version(version: object, path: Path) -> None:
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"{path} has format version {version!r}, and this jaxstop reads version "
            f"{FORMAT_VERSION}: upgrade jaxstop"
        )


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def real_path(path: Path) -> Path:
    """The file that a write replaces, so that a user's link stays a link."""
    target = Path(os.path.realpath(path))
    return target.parents[2] / target.name if target.parent.parent.name == _STAGE else target


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _write_through(path: Path, content: bytes, like: Path) -> None:
    """With the mode of ``like`` and, as far as this user may give them, its group and owner."""
    with open(path, "wb") as file:
        if like.exists():
            status = like.stat()
            for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(path, owner, group)
            shutil.copymode(like, path)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, content: bytes) -> None:
    """For a file that only jaxstop writes, such as a sweep's chunk. An equal one is left alone."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with _writing(path), contextlib.ExitStack() as cleanup:
        if not path.exists() or path.read_bytes() != content:
            path.parent.mkdir(parents=True, exist_ok=True)
            cleanup.callback(partial.unlink, missing_ok=True)
            _write_through(partial, content, path)
            os.replace(partial, path)


@contextlib.contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Wait for other calls that write here, and finish the work of one that was killed."""
    import filelock

    with contextlib.ExitStack() as held:
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(folder.resolve() / ".jaxstop.lock", is_singleton=True)
            try:
                held.enter_context(lock.acquire(_SECONDS_TO_WAIT))
            except (OSError, NotImplementedError) as error:
                raise InputError(
                    f"cannot lock {folder} ({error}), so another call could overwrite this one's "
                    "files: write to another folder"
                ) from None
            _settle(folder)
        yield


def write_together(files: Mapping[Path, bytes], like: Path | None = None) -> None:
    """Replace files so that a kill or a full disk leaves all of a folder's new, or all old.

    No system renames several files at once. So for a moment each is a link through one further
    link, which turns from the old versions to the new ones in a single step.
    """
    targets = {real_path(path): content for path, content in files.items()}
    for folder in dict.fromkeys(target.parent for target in targets):
        stage, own = folder / _STAGE, [target for target in targets if target.parent == folder]
        with alone_in(folder), contextlib.ExitStack() as cleanup:
            cleanup.callback(_settle, folder)
            for target in own:
                with _writing(target):
                    _prepare(stage, target, targets[target], like or target)
            with _writing(folder):
                _switch(stage, own)


def _prepare(stage: Path, target: Path, content: bytes, like: Path) -> None:
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    for version in ("old", "new"):
        (stage / version).mkdir(parents=True, exist_ok=True)
    _write_through(stage / "new" / target.name, content, like)
    if target.exists():
        _write_through(stage / "old" / target.name, target.read_bytes(), target)


def _switch(stage: Path, targets: list[Path]) -> None:
    def point(link: Path, destination: Path | str) -> None:
        os.symlink(destination, stage / "link")
        os.replace(stage / "link", link)

    try:
        point(stage / "current", "old")
    except OSError:  # Without links, as on Windows, the next call completes the renames.
        os.rename(stage / "new", stage / "current")
        return
    for target in targets:
        point(target, Path(_STAGE, "current", target.name))
    point(stage / "current", "new")


def _settle(folder: Path) -> None:
    """Put the current versions in place as ordinary files."""
    stage = folder / _STAGE
    if not stage.exists():
        return
    current = stage / "current"
    for file in list(current.iterdir()) if current.exists() else ():
        target = folder / file.name
        if target.is_symlink() or not current.is_symlink():
            os.replace(file, target)
    for link in folder.iterdir():
        if link.is_symlink() and link.readlink().parts[0] == _STAGE:
            link.unlink()  # A new file's, in a write that did not come to pass.
    shutil.rmtree(stage)


def copy_name(path: Path) -> Path:
    """The first free name beside ``path`` for a copy of it."""
    names = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def read_receipt(path: Path) -> dict[str, Any]:
    """What was noted when files were written. It is empty if that has gone."""
    try:
        receipt = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    is_known = isinstance(receipt, dict) and receipt.get("format_version") == FORMAT_VERSION
    return receipt if is_known else {}


def write_results(files: Mapping[Path, bytes]) -> dict[Path, Path]:
    """Write files of one folder together. Returns the copies of those that they replace.

    An earlier result that nobody has changed needs no copy, as a hidden receipt shows. A design
    always gets one, since an experiment may be running on it.
    """
    folder = next(iter(files)).parent
    with alone_in(folder):
        receipt, kept = folder / ".jaxstop.receipt", {}
        checksums = dict(read_receipt(receipt).get("files", {}))
        for path, content in files.items():
            with _writing(path):
                held = path.read_bytes() if path.is_file() else content
            if held and held != content and checksum(held) != checksums.get(path.name):
                kept[path] = copy_name(path)
                write_together({kept[path]: held}, like=path)
            if path.suffix != ".toml":
                checksums[path.name] = checksum(content)
        noted = json.dumps({"format_version": FORMAT_VERSION, "files": checksums}).encode()
        write_together({**files, **({receipt: noted} if checksums else {})})
    return kept
