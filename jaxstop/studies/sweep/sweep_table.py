"""A sweep's table, and its Parquet file."""

import dataclasses
import io
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base.checks import InputError, check_choice
from jaxstop.base.figures import Figure
from jaxstop.base.storage import check_format_version, write_atomically
from jaxstop.show.notice import notice
from jaxstop.show.results import Result, Table
from jaxstop.studies.simulation import status_warnings
from jaxstop.studies.sweep.plots import plot_grid

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot

RESULTS = "results.parquet"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """One row for each point of the grid."""

    about: dict[str, Any]
    """The design, the grid (``vary``), ``runs``, ``seed``, ``versions`` and ``format_version``."""
    _columns: dict[str, list[Any]]
    _notes: tuple[str, ...] = ()

    @property
    def backend(self) -> str:
        """What simulated the runs. Tables that do not say are XLA's."""
        return str(self.about.get("backend", "xla"))

    def to_frame(self) -> "pd.DataFrame":
        """The varied keys, each measure's mean and its ``_se``, and counts of runs."""
        import pandas as pd

        return pd.DataFrame(self._columns)

    @property
    def warnings(self) -> tuple[str, ...]:
        singular, failed, runs = (self._columns[n] for n in ("singular", "non_finite", "runs"))
        notices = status_warnings(sum(singular), sum(failed), sum(runs))
        finite = np.subtract(runs, failed)
        for name in self.about.get("infer", ()):
            if count := round(np.nansum(finite * self._columns[f"invalid_{name}"])):
                notices.append(invalid_intervals_in_sweep(name, count, int(finite.sum())))
        return (*self._notes, *notices)

    def _points(self) -> list[dict[str, Any]]:
        """The rows, in which each measure is a :class:`Figure`."""
        columns = dict(self._columns)
        for name in self._columns:
            if name in columns and f"{name}_se" in columns:
                columns[name] = list(map(Figure, columns[name], columns.pop(f"{name}_se")))
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def to_dict(self) -> dict[str, Any]:
        head = {"runs": self.about["runs"], "seed": self.about["seed"], "backend": self.backend}
        return head | {"points": list(map(_nested, self._points())), "warnings": self.warnings}

    def _main_measures(self) -> list[str]:
        """Those that say most about a trial, or else about a rule that names no winner."""
        shares = (share for n in ("power", "false_winner") for share in self._columns.get(n, ()))
        if any(share > 0 for share in shares):
            return ["power", "false_winner", "samples"]
        return [name for name in ("cost", "regret", "stop_batch") if name in self._columns]

    def _coverages(self) -> list[str]:
        return [f"coverage_{name}" for name in self.about.get("infer", ())]

    def _blocks(self) -> list[str | Table]:
        points, names = self._points(), [*self.about["vary"], *self._main_measures(), "hit_horizon"]
        names += [*self._coverages(), *self.about.get("own_measures", ())]
        shown = f"; the first 40 of {len(points):,} points" if len(points) > 40 else ""
        rows = [[point[name] for name in names] for point in points[:40]]
        return [f"{self.about['runs']:,} runs at each point{shown}", Table(names, rows)]

    def plot(self, *columns: str) -> "Plot":
        """A panel for each of ``columns``, or the main ones. Two varied numbers give heat maps."""
        for name in columns:
            check_choice("column", name, (n for n in self._columns if n not in self.about["vary"]))
        names = columns or self._coverages() or self._main_measures()
        return plot_grid(self.about["vary"], self._columns, names, self.about.get("level", 0.95))


def _nested(point: dict[str, Any]) -> dict[str, Any]:
    """``reasons`` and ``selected`` as ``simulate`` gives them, without what the point lacks."""
    plain: dict[str, Any] = {}
    groups: dict[str, dict[str, Figure]] = {"reasons": {}, "selected": {}}
    for name, value in point.items():
        group, _, member = name.partition(".")
        if group not in groups:
            plain[name] = value
        elif not math.isnan(value.mean):
            groups[group][member] = value
    return {**plain, "reasons": groups["reasons"], "selected": list(groups["selected"].values())}


def save_sweep(sweep: Sweep, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    content = io.BytesIO()
    pq.write_table(pa.table(sweep._columns, metadata={"jaxstop": json.dumps(sweep.about)}), content)
    write_atomically(path, content.getvalue())


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Open a finished sweep from its folder or its Parquet file.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> _ = js.sweep(design, {"problem.beta.1.0": [-2, 2]}, runs=10, out="two-points")
    >>> js.load_sweep("two-points").to_frame().samples.tolist()
    [100.0, 100.0]
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    if not file.exists():
        raise InputError(f"{file} does not exist; an unfinished sweep resumes when run again")
    try:
        table = pq.read_table(file)
        about = json.loads(table.schema.metadata[b"jaxstop"])
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(f"{file} is damaged, or is not a jaxstop sweep") from None
    check_format_version(about.get("format_version"), file)
    return Sweep(about, table.to_pydict())


@notice()
def invalid_intervals_in_sweep(estimator: str, count: int, runs: int) -> str:
    return (
        f"{estimator} gave NaN or crossed ends, or had no fit, in {count:,} of {runs:,} runs. "
        "They count as not covering, and are left out of its width and bias."
    )
