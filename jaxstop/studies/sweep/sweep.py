"""``sweep``: a grid of designs on common random numbers."""

import importlib.metadata
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.figures import Moments
from jaxstop.base.machine import check_fits
from jaxstop.base.storage import FORMAT_VERSION
from jaxstop.engine.chunks import Report
from jaxstop.parts.design import Design
from jaxstop.studies.simulate import check_request
from jaxstop.studies.sweep import plan
from jaxstop.studies.sweep.describe import Describer
from jaxstop.studies.sweep.result import Sweep, save_sweep
from jaxstop.studies.sweep.store import RESULTS, DamagedChunkError, Store


def sweep(
    design: Design,
    vary: Mapping[str, Iterable[Any]],
    runs: int = 1000,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: Report | None = None,
) -> Sweep:
    """Simulate every combination of the values in ``vary``, such as ``{"stop.k": [0.01, 0.02]}``.

    Each point has the runs that ``simulate`` gives it under the same seed. With ``out``, finished
    chunks are saved in that folder, and the same call resumes. Under ``jax.distributed``, the
    hosts share the work through ``out``, and each returns the whole result.
    """
    check_request(design, runs, seed)
    return sweep_grid(design, design.replace, vary, runs, out, seed, progress)


def sweep_grid(
    design: Design,
    build: Callable[[dict[str, Any]], Design],
    vary: Mapping[str, Iterable[Any]],
    runs: int,
    out: str | os.PathLike[str] | None,
    seed: int,
    progress: Report | None,
) -> Sweep:
    """:func:`sweep`, where ``build`` makes each point's design from its values."""
    axes = {key: _values(key, values) for key, values in vary.items()}
    check_fits("grid points", math.prod(map(len, axes.values())), 20_000, "Split the sweep.")
    if out is None and jax.process_count() > 1:
        raise InputError("several hosts need a folder that they all see: give out")
    designs = [
        build(dict(zip(axes, point, strict=True))) for point in itertools.product(*axes.values())
    ]
    families, describe = plan.plan_families(designs), Describer()
    labels = {key: _labels([describe(value) for value in values]) for key, values in axes.items()}
    about = {
        "format_version": FORMAT_VERSION,
        "fingerprint": describe.fingerprint([runs, seed, labels, *designs]),
        "runs": runs,
        "seed": seed,
        "vary": labels,
        "design": describe(design),
        "versions": {
            name: importlib.metadata.version(name) for name in ("jaxstop", "jax", "jaxlib", "numpy")
        },
    }
    store = None if out is None else Store(Path(out), about)
    totals, damage = _run_chunks(families, runs, seed, store, progress)
    order = np.argsort(np.concatenate([family.points.ravel() for family in families]))
    moments = Moments(*(np.concatenate(parts)[order] for parts in zip(*totals, strict=True)))
    result = Sweep(about, _columns(labels, designs, moments, runs), damage)
    if store and jax.process_index() == 0:
        save_sweep(result, store.folder / RESULTS)
    return result


def _values(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (found := list(values)):
        raise InputError(f"{key} needs a list of values to vary over, got {values!r}")
    return [v.item() if isinstance(v, np.generic | jax.Array) and v.ndim == 0 else v for v in found]


def _labels(values: list[Any]) -> list[Any]:
    """Numbers stay numbers. A column of anything else is text."""
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]


def _run_chunks(
    families: list[plan.Family], runs: int, seed: int, store: Store | None, progress: Report | None
) -> tuple[list[Moments], tuple[str, ...]]:
    chunks, damage, done = list(plan.plan_chunks(families, runs)), [], set()
    host, hosts = jax.process_index(), jax.process_count()

    def obtain(chunk: plan.Chunk) -> Moments:
        try:
            moments = store.load(chunk.name) if store else None
        except DamagedChunkError as error:
            moments = None
            damage.append(str(error))
        if moments is None:
            moments = plan.compute(families[chunk.family], chunk.runs, seed)
            if store:
                store.save(chunk.name, moments, host)
        done.add(chunk)
        if progress:
            progress(len(done), len(chunks))
        return moments

    if hosts > 1:
        # After its own share, a host takes what the others have not reached, from the far end.
        # So no host waits at a barrier, and a slow one holds nobody up.
        for offset in range(hosts):
            share = chunks[(host + offset) % hosts :: hosts]
            for chunk in reversed(share) if offset else share:
                obtain(chunk)
    totals = [Moments.empty()] * len(families)
    for chunk in chunks:
        totals[chunk.family] = totals[chunk.family].merged(obtain(chunk))
    return totals, tuple(damage)


def _columns(
    labels: dict[str, list[Any]], designs: list[Design], moments: Moments, runs: int
) -> dict[str, list[Any]]:
    points = list(itertools.product(*labels.values()))
    columns = {key: [point[place] for point in points] for place, key in enumerate(labels)}
    finite, priced = (
        moments.counts[:, 0],
        np.array([design.unit_cost is not None for design in designs]),
    )
    for place, name in enumerate(plan.MEASURES[:-1]):
        known = (finite > 0) & (priced | (name != "cost"))
        if name != "cost" or priced.any():
            columns[name] = np.where(known, moments.mean[:, place], np.nan).tolist()
            columns[f"{name}_se"] = np.where(known, moments.se[:, place], np.nan).tolist()
    counts = {
        "runs": runs + 0 * finite,
        "singular": moments.mean[:, -1] * finite,
        "non_finite": runs - finite,
    }
    return columns | {name: np.rint(count).astype(int).tolist() for name, count in counts.items()}
