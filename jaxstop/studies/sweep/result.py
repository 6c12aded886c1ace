"""A sweep's table, and its Parquet file."""

import dataclasses
import io
import itertools
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base import drawing
from jaxstop.base.checks import InputError
from jaxstop.base.figures import Figure
from jaxstop.base.results import Result, Table
from jaxstop.base.storage import check_format_version, write_atomically
from jaxstop.studies.simulate import status_warnings
from jaxstop.studies.sweep.store import RESULTS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """One row for each point of the grid."""

    about: dict[str, Any]
    """The design, the grid (``vary``), ``runs``, ``seed``, ``versions`` and ``format_version``."""
    _columns: dict[str, list[Any]]
    _damage: tuple[str, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """The varied keys, each measure's mean and its ``_se``, and counts of runs."""
        import pandas as pd

        return pd.DataFrame(self._columns)

    @property
    def warnings(self) -> tuple[str, ...]:
        counts = (sum(self._columns[name]) for name in ("singular", "non_finite", "runs"))
        return self._damage + status_warnings(*counts)

    def _points(self) -> list[dict[str, Any]]:
        rows = [
            dict(zip(self._columns, row, strict=True))
            for row in zip(*self._columns.values(), strict=True)
        ]
        return [
            {
                name: Figure(value, row[f"{name}_se"]) if f"{name}_se" in row else value
                for name, value in row.items()
                if not (name.endswith("_se") and name[:-3] in row)
            }
            for row in rows
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "runs": self.about["runs"],
            "seed": self.about["seed"],
            "points": self._points(),
            "warnings": self.warnings,
        }

    def _blocks(self) -> list[str | Table]:
        points = self._points()
        names = [
            *self.about["vary"],
            *(n for n in ("stop_batch", "regret", "cost", "hit_horizon") if n in points[0]),
        ]
        shown = f"; the first 40 of {len(points):,} points" if len(points) > 40 else ""
        rows = [[point[name] for name in names] for point in points[:40]]
        return [f"{self.about['runs']:,} runs at each point{shown}", Table(names, rows)]

    def plot(self) -> "Plot":
        columns, axes_of_grid = self._columns, self.about["vary"] or {"design": [""]}
        (along, values), *others = axes_of_grid.items()
        names = [name for name in ("cost", "regret", "stop_batch") if name in columns]
        figure, axes = drawing.panels(len(names))
        numeric = not isinstance(values[0], str)
        order = np.argsort(values) if numeric else np.arange(len(values))
        places = np.array(values if numeric else [drawing.text(value) for value in values])[order]
        lines = list(
            itertools.product(*([f"{key} = {value}" for value in own] for key, own in others))
        )
        for axis, name in zip(axes, names, strict=True):
            means, errors = (
                np.array(columns[own], float).reshape(len(values), -1)[order]
                for own in (name, f"{name}_se")
            )
            for place, line in enumerate(lines[: drawing.MOST_LINES]):
                style = ".-" if numeric else "o"
                axis.errorbar(
                    places,
                    means[:, place],
                    2 * errors[:, place],
                    fmt=style,
                    label=drawing.text(", ".join(line)),
                )
            axis.set(xlabel=drawing.text(along), ylabel=f"mean {name.replace('_', ' ')} ± 2 se")
            if numeric:
                drawing.log_x_if_wide(axis, values)
        if others:
            title = (
                f"the first {drawing.MOST_LINES} of {len(lines)}"
                if len(lines) > drawing.MOST_LINES
                else None
            )
            axes[-1].legend(fontsize="small", title=title, frameon=False)
        return figure


def save_sweep(sweep: Sweep, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    content = io.BytesIO()
    pq.write_table(pa.table(sweep._columns, metadata={"jaxstop": json.dumps(sweep.about)}), content)
    write_atomically(path, content.getvalue())


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Open a finished sweep from its folder or its Parquet file."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    try:
        table = pq.read_table(file)
        about = json.loads(table.schema.metadata[b"jaxstop"])
    except FileNotFoundError:
        raise InputError(
            f"{file} does not exist; an unfinished sweep resumes when run again"
        ) from None
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(f"{file} is damaged, or is not a jaxstop sweep") from None
    check_format_version(about.get("format_version"), file)
    return Sweep(about, table.to_pydict())
