"""A sweep's folder: what was asked, and the finished chunks. A sweep may grow, but never change."""

import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.storage import FORMAT_VERSION, check_format_version, checksum, write_atomically
from jaxstop.maths.random import GENERATOR
from jaxstop.show.notice import Notice, notice
from jaxstop.studies.jobs import Chunk
from jaxstop.studies.sweep.sweep_table import RESULTS, Sweep

MANIFEST, LEDGER, CHUNKS = "sweep.json", "points.json", "chunks"


class Store:
    """Opens the folder of one sweep, extends it or creates it. Any other sweep's is refused.

    Args:
        keys: the fingerprints of the points, by which a chunk says whose runs it holds.
        about: the request, as :attr:`Sweep.about` has it.
    """

    def __init__(self, folder: Path, keys: list[str], about: dict[str, Any]) -> None:
        self.folder, self._keys, self._about = folder, keys, json.loads(json.dumps(about))
        self.notices: list[Notice] = []
        if folder.is_file():
            raise InputError(f"{folder} is a file, but a sweep needs a folder")
        stages = []
        if (folder / MANIFEST).exists():
            stages = self._reopen()
        elif (folder / RESULTS).exists() or (folder / CHUNKS).exists():
            raise InputError(
                f"{folder} holds results but no {MANIFEST}, so they may be another sweep's: use "
                "another folder"
            )
        if (stage := [len(keys), about["runs"]]) not in stages:
            stages.append(stage)
        ledger = {"points": keys, "stages": stages, "generator": GENERATOR}
        self._unwritten = {LEDGER: ledger, MANIFEST: about}

    def _note_request(self) -> None:
        """Not before there are results, or a request that is refused would claim the folder."""
        for name, content in self._unwritten.items():
            text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
            write_atomically(self.folder / name, text.encode())
        self._unwritten = {}

    def _reopen(self) -> list[Any]:
        """Returns how many points and runs each earlier request had."""
        folder, asked = self.folder, self._about
        held = _read(folder / MANIFEST, runs=int, seed=int, vary=dict, design=dict, versions=dict)
        ledger = (
            _read(folder / LEDGER, points=list, stages=list) if (folder / LEDGER).exists() else {}
        )
        if is_current := ledger.get("generator") == GENERATOR:
            is_other = not set(ledger["points"]) <= set(self._keys)
        else:
            is_other = _numbers_differ(held["design"], asked["design"])
        if is_other or held["seed"] != asked["seed"] or held["runs"] > asked["runs"]:
            raise InputError(
                f"{folder} holds a different sweep (it differs in {_differences(held, asked)}): "
                f"use another folder. A sweep can only grow, so to extend this one, ask for at "
                f"least {held['runs']:,} runs and keep its values."
            )
        if not is_current:  # Today's random numbers could not make that table again.
            kept_in = f"version-{held['versions'].get('jaxstop', '0.1.0')}"
            for name in (MANIFEST, LEDGER, RESULTS):
                if (folder / name).exists() and not (folder / kept_in / name).exists():
                    write_atomically(folder / kept_in / name, (folder / name).read_bytes())
            self.notices.append(earlier_runs_redone(kept_in))
        return ledger["stages"] if is_current else []

    def keep(self, chunk: Chunk) -> None:
        self._note_request()
        keys, content = np.array([self._keys[n] for n in chunk.points], bytes), io.BytesIO()
        start, stop = chunk.runs.start, chunk.runs.stop
        np.savez(content, **dict[str, Any](chunk._asdict(), points=keys, runs=(start, stop)))
        name = f"runs-{start:010}-{stop:010}-{checksum(keys.tobytes())[:20]}.npz"
        write_atomically(self.folder / CHUNKS / name, content.getvalue())

    def finish(self, sweep: Sweep) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._note_request()
        table, content = pa.table(sweep._columns), io.BytesIO()
        pq.write_table(table.replace_schema_metadata({"jaxstop": json.dumps(sweep.about)}), content)
        write_atomically(self.folder / RESULTS, content.getvalue())

    def chunks(self) -> Iterator[Chunk]:
        """The finished ones that belong to this request, in the order of their first runs."""
        places = {key.encode(): place for place, key in enumerate(self._keys)}
        for path in sorted((self.folder / CHUNKS).glob("runs-*.npz")):
            if (saved := _unzipped(path.read_bytes())) is None:
                path.unlink()
                self.notices.append(chunk_damaged(str(path)))
                continue
            keys, runs, measures, moments, backend = saved
            if runs[1] <= self._about["runs"] and set(keys) <= places.keys():
                points = np.array([places[key] for key in keys])
                yield Chunk(points, range(*runs), measures.tolist(), moments, str(backend))


def _unzipped(content: bytes) -> list[np.ndarray] | None:
    """A chunk's fields, unless its file is damaged."""
    try:
        with np.load(io.BytesIO(content)) as saved:
            return None if saved.zip.testzip() else [saved[name] for name in Chunk._fields]
    except Exception:  # Damage can end in almost any error of zipfile's, zlib's or NumPy's.
        return None


def _read(path: Path, **kinds: type) -> dict[str, Any]:
    """A JSON file of the folder, whose keys must have these types."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        version = content["format_version"]
    except (ValueError, KeyError, TypeError):
        content, version = {}, FORMAT_VERSION
    check_format_version(version, path)
    if not all(isinstance(content.get(key), kind) for key, kind in kinds.items()):
        raise InputError(f"{path} is damaged, so the folder may hold another sweep: use another")
    return content


def _differences(held: dict[str, Any], asked: dict[str, Any]) -> str:
    """Why a request does not hold all that the folder does."""
    keys = ("seed", "design", "infer", "measures", "rare")
    differs = {key: held.get(key) != asked.get(key) for key in keys} | {
        "runs": held["runs"] > asked["runs"],
        "vary": any(
            not isinstance(labels, list) or not set(labels) <= set(asked["vary"].get(key, ()))
            for key, labels in held["vary"].items()
        ),
    }
    return ", ".join(key for key in differs if differs[key]) or (
        "what your own code computes or in a file that it names, as JAX "
        f"{held['versions'].get('jax')} traced it"
    )


def _numbers_differ(held: Any, asked: Any) -> bool:
    """Only the numbers that both descriptions have, since releases word a design differently."""
    if isinstance(held, dict) and isinstance(asked, dict):
        return any(_numbers_differ(held[key], asked[key]) for key in held.keys() & asked.keys())
    if isinstance(held, list) and isinstance(asked, list):
        return any(map(_numbers_differ, held, asked))
    return all(isinstance(own, int | float) for own in (held, asked)) and held != asked


@notice()
def chunk_damaged(path: str) -> str:
    return f"{path} was damaged, and has been redone."


@notice()
def earlier_runs_redone(kept_in: str) -> str:
    return (
        "the runs that an earlier release of jaxstop left here were redone, because they had other "
        f"random numbers than today's. Its chunks are kept, and its other files are in {kept_in}."
    )
