"""A sweep's folder: what it is, its finished chunks, and its table."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.figures import Moments
from jaxstop.base.storage import check_format_version, write_atomically

MANIFEST, RESULTS, CHUNKS = "sweep.json", "results.parquet", "chunks"


class DamagedChunkError(Exception):
    pass


class Store:
    """Opens the folder of one sweep, or creates it. Any other sweep's folder is refused."""

    def __init__(self, folder: Path, about: dict[str, Any]) -> None:
        self.folder, self.fingerprint = folder, about["fingerprint"]
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, but a sweep needs a folder")
        # Looked at first: another host creates the manifest before either of these.
        has_results = (folder / RESULTS).exists() or (folder / CHUNKS).exists()
        if (folder / MANIFEST).exists():
            self._check_is_same(about)
        elif has_results:
            raise InputError(
                f"{folder} holds results but no {MANIFEST}, so they may be another sweep's: use "
                "another folder"
            )
        else:
            write_atomically(folder / MANIFEST, json.dumps(about, indent=2).encode())

    def _check_is_same(self, about: dict[str, Any]) -> None:
        path = self.folder / MANIFEST
        try:
            found = json.loads(path.read_bytes())
            version, fingerprint = found["format_version"], found["fingerprint"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is damaged, so the folder may hold another sweep: use another folder"
            ) from None
        check_format_version(version, path)
        if fingerprint != self.fingerprint:
            changed = [
                key for key in ("runs", "seed", "vary", "design") if found.get(key) != about[key]
            ]
            raise InputError(
                f"{self.folder} holds a different sweep (it differs in "
                f"{', '.join(changed) or 'its grid'}): use another folder"
            )

    def _path(self, name: str) -> Path:
        return self.folder / CHUNKS / f"{name}.npz"

    def save(self, name: str, moments: Moments, host: int) -> None:
        content = io.BytesIO()
        np.savez(content, owner=f"{self.fingerprint}/{name}", host=host, moments=np.array(moments))
        write_atomically(self._path(name), content.getvalue())

    def load(self, name: str) -> Moments | None:
        """None if the chunk has not been finished. The archive's checksums reveal damage."""
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes())) as saved:
                if saved.zip.testzip() is None and saved["owner"] == f"{self.fingerprint}/{name}":
                    return Moments(*saved["moments"])
        except (
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            pass
        raise DamagedChunkError(f"{path} was damaged, and has been redone.")
