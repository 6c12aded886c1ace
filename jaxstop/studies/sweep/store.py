"""A sweep's folder: what it is, its finished chunks, and its table."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxstop.backend import choice
from jaxstop.base.checks import InputError
from jaxstop.base.figures import Moments
from jaxstop.base.storage import FORMAT_VERSION, check_format_version, write_atomically
from jaxstop.maths.random import GENERATOR
from jaxstop.show.notice import Notice, notice
from jaxstop.studies.families import Chunk
from jaxstop.studies.jobs import Measured
from jaxstop.studies.sweep.grid import Grid
from jaxstop.studies.sweep.ledger import Ledger, another_sweep
from jaxstop.studies.sweep.sweep_table import RESULTS

MANIFEST, LEDGER, CHUNKS = "sweep.json", "points.json", "chunks"
Content = TypeVar("Content")
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Store:
    """Opens the folder of one sweep, extends it or creates it. Any other sweep's is refused."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        self.folder = folder
        self._damaged: set[Path] = set()
        self._kept_in = ""
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, but a sweep needs a folder")
        has_results = (folder / RESULTS).exists() or (folder / CHUNKS).exists()
        if (folder / MANIFEST).exists():
            self._reopen(grid)
        elif has_results:
            raise InputError(
                f"{folder} holds results but no {MANIFEST}, so they may be another sweep's: use "
                "another folder"
            )
        else:
            self.ledger = Ledger.of(grid.keys, grid.runs)
            self._write(LEDGER, self.ledger._asdict())
            self._write(MANIFEST, grid.about)

    def _reopen(self, grid: Grid) -> None:
        manifest = self._read(MANIFEST, _checked_manifest)
        stored = self._read(LEDGER, Ledger.from_dict) if (self.folder / LEDGER).exists() else None
        if stored is None or stored.generator != GENERATOR:
            self._start_again(manifest, grid)
            return
        if not stored.is_part_of(grid):
            raise another_sweep(manifest, grid, self.folder)
        self.ledger = stored.with_request(grid)
        if self.ledger != stored:
            self._write(LEDGER, self.ledger._asdict())
        if any(manifest[key] != grid.about[key] for key in ("runs", "vary", "versions")):
            self._write(MANIFEST, grid.about)

    def _start_again(self, manifest: dict[str, Any], grid: Grid) -> None:
        """Today's random numbers could not make an earlier release's table again, so it is kept."""
        is_less = manifest["seed"] != grid.seed or manifest["runs"] > grid.runs
        if is_less or _numbers_differ(manifest["design"], grid.about["design"]):
            raise another_sweep(manifest, grid, self.folder)
        self._kept_in = f"version-{manifest['versions'].get('jaxstop', '0.1.0')}"
        for name in (MANIFEST, LEDGER, RESULTS):
            original, copy = self.folder / name, self.folder / self._kept_in / name
            if original.exists() and not copy.exists():
                write_atomically(copy, original.read_bytes())
        self.ledger = Ledger.of(grid.keys, grid.runs)
        self._write(LEDGER, self.ledger._asdict())
        self._write(MANIFEST, grid.about)

    def _read(self, name: str, build: Callable[[dict[str, Any]], Content]) -> Content:
        path = self.folder / name
        try:
            content = json.loads(path.read_bytes())
            check_format_version(content["format_version"], path)
            return build(content)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is damaged, so the folder may hold another sweep: use another folder"
            ) from None

    def _write(self, name: str, content: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
        write_atomically(self.folder / name, text.encode())

    def save(self, chunk: Chunk, measured: Measured, backend: str) -> None:
        content = io.BytesIO()
        moments = np.stack(list(measured.values()), -1)  # (3, points, measures)
        about: dict[str, Any] = {"owner": chunk.name, "backend": backend}
        np.savez(content, **about, measures=list(measured), moments=moments)
        write_atomically(self.folder / CHUNKS / f"{chunk.name}.npz", content.getvalue())

    def load(self, chunk: Chunk, points: int) -> Measured | None:
        """None if the chunk has not been finished, or is damaged."""
        path = self.folder / CHUNKS / f"{chunk.name}.npz"
        if not path.exists():
            return None
        try:
            with np.load(io.BytesIO(path.read_bytes())) as saved:
                names = saved["measures"].tolist()
                is_whole = saved.zip.testzip() is None and saved["owner"] == chunk.name
                if is_whole and saved["moments"].shape == (3, points, len(names)):
                    choice.current().taken.add(str(saved["backend"]))
                    by_name = np.moveaxis(saved["moments"], -1, 0)
                    return {name: Moments(*own) for name, own in zip(names, by_name, strict=True)}
        except _DAMAGE:
            pass
        self._damaged.add(path)
        return None

    def warnings(self) -> tuple[Notice, ...]:
        found = [chunk_damaged(str(path)) for path in sorted(self._damaged)]
        if self._kept_in:
            found.append(earlier_runs_redone(self._kept_in))
        return tuple(found)


def _numbers_differ(stored: Any, asked: Any) -> bool:
    """Only the numbers that both descriptions have, since releases word a design differently."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        return any(_numbers_differ(stored[key], asked[key]) for key in stored.keys() & asked.keys())
    if isinstance(stored, list) and isinstance(asked, list):
        return any(map(_numbers_differ, stored, asked))
    return all(isinstance(own, int | float) for own in (stored, asked)) and stored != asked


def _checked_manifest(content: dict[str, Any]) -> dict[str, Any]:
    kinds = {"fingerprint": str, "runs": int, "seed": int}
    kinds |= dict.fromkeys(("vary", "design", "versions"), dict)
    is_typed = all(isinstance(content[key], kind) for key, kind in kinds.items())
    if not is_typed or not all(isinstance(labels, list) for labels in content["vary"].values()):
        raise TypeError("a key has the wrong type")
    return content


@notice()
def chunk_damaged(path: str) -> str:
    return f"{path} was damaged, and has been redone."


@notice()
def earlier_runs_redone(kept_in: str) -> str:
    return (
        "the runs that an earlier release of jaxstop left here were redone, because they had other "
        f"random numbers than today's. Its chunks are kept, and its other files are in {kept_in}."
    )
