"""What a sweep measures at each point, as moments that merge across chunks."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxstop.base.figures import Moments
from jaxstop.engine.shared_runs import SharedRuns, shared_runs
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import reasons_of
from jaxstop.studies.sweep.plan import Family

Measured = dict[str, Moments]
"""Each measure's moments over the finite runs, with an entry for each point."""
_VALUES_AT_ONCE = 2**16


def _measure(family: Family, part: SharedRuns) -> dict[str, np.ndarray]:
    """Every measure, as (runs, settings)."""
    index, record = part.stop_batch - 1, part.record
    places = index + np.arange(len(index))[:, None] * record.regret.shape[1]
    regret, samples = record.regret.take(places), family.example.sizes.cumsum().take(index)
    return {
        "stop_batch": part.stop_batch,
        "samples": samples,
        "regret": regret,
        "experiment_regret": record.experiment_regret.take(places),
        "cost": regret + np.nan_to_num(family.unit_costs) * samples,
        "hit_horizon": ~part.fired,
        **_endings(family.example, part),
        "singular": ~record.fitted.take(places),
    }


def _endings(design: Design, part: SharedRuns) -> dict[str, np.ndarray]:
    named = right = np.zeros_like(part.fired)
    if part.winner is not None:
        named, right = part.winner >= 0, part.winner == part.best
    kinds = np.array(reasons_of(design.stop))
    reason = 0 if part.reason is None else part.reason
    return {
        "power": named & right,
        "false_winner": named & ~right,
        **{f"reasons.{kind}": part.fired & (kinds == kind)[reason] for kind in kinds},
        "reasons.horizon": ~part.fired,
        **{f"selected.{arm}": part.selected == arm for arm in range(design.world.shape[0])},
    }


def _moments(values: np.ndarray, finite: np.ndarray) -> Moments:
    if values.dtype != bool:
        return Moments.of(values, finite)
    counts = finite.sum(0, dtype=float)  # Counting is much quicker than summing squares.
    share = (values & finite).sum(0) / np.maximum(counts, 1)
    return Moments(counts, share, counts * share * (1 - share))


def stream(family: Family, runs: range, seed: int) -> Iterator[SharedRuns]:
    """All of ``runs`` for the first design, then for the second, and so on."""
    parts = shared_runs(family.designs, family.settings, runs, seed=seed, double=family.double)
    # Chunks are sized for a core's cache. NumPy needs longer ones to be quick.
    at_once = max(_VALUES_AT_ONCE // (family.example.max_batches + len(family.unit_costs)), 1)
    waiting: list[SharedRuns] = []
    for part in parts:
        waiting.append(part)
        if len(waiting) * len(part.fired) >= at_once:
            yield joined(waiting)
            waiting = []
    if waiting:
        yield joined(waiting)


def joined(parts: list[SharedRuns]) -> SharedRuns:
    whole: SharedRuns = jax.tree.map(lambda *own: np.concatenate(own), *parts)
    return whole


def compute(family: Family, spans: Sequence[range], seed: int) -> list[Measured]:
    """The measures over each of the consecutive ``spans`` of runs, in one stream of work."""
    edges = np.cumsum([0, *[len(span) for span in spans] * family.designs.size])
    rows = np.arange(family.points.size).reshape(family.points.shape)
    totals, done = [Totals(rows.size) for _ in spans], 0
    for part in stream(family, range(spans[0].start, spans[-1].stop), seed):
        measures = _measure(family, part)
        cuts = np.clip(edges - done, 0, len(part.fired))
        for piece in np.flatnonzero(np.diff(cuts)):
            (design, span), own = divmod(piece, len(spans)), slice(cuts[piece], cuts[piece + 1])
            found = {name: _moments(v[own], part.finite[own]) for name, v in measures.items()}
            totals[span].add(rows[design], found)
        done += len(part.fired)
    return [own.measured() for own in totals]


def named(names: Sequence[str], moments: np.ndarray) -> Measured:
    """From an array of (3, measures, points)."""
    return {name: Moments(*moments[:, place]) for place, name in enumerate(names)}


class Totals:
    """Every point's moments so far. A measure that a point lacks has a count of 0 there."""

    def __init__(self, points: int) -> None:
        self._points = points
        self._moments: dict[str, np.ndarray] = {}

    def measured(self) -> Measured:
        return {name: Moments(*whole) for name, whole in self._moments.items()}

    def add(self, places: np.ndarray, measured: Measured) -> None:
        for name, moments in measured.items():
            whole = self._moments.setdefault(name, np.zeros((3, self._points)))
            whole[:, places] = Moments(*whole[:, places]).merged(moments)

    def columns(self, places: Sequence[int], priced: np.ndarray, runs: int) -> dict[str, list[Any]]:
        """The table's columns, with a row for each of ``places``."""
        found = {name: Moments(*whole[:, places]) for name, whole in self._moments.items()}
        singular, columns = found.pop("singular"), {}
        if not priced.any():
            del found["cost"]
        for name in sorted(found, key=lambda name: name.partition(".")[0] if "." in name else ""):
            moments = found[name]
            known = (moments.counts > 0) & (priced | (name != "cost"))
            columns[name] = np.where(known, moments.mean, np.nan).tolist()
            columns[f"{name}_se"] = np.where(known, moments.se, np.nan).tolist()
        counts = {
            "runs": np.full(len(places), runs),
            "singular": singular.mean * singular.counts,
            "non_finite": runs - singular.counts,
        }
        return columns | {name: np.rint(own).astype(int).tolist() for name, own in counts.items()}
