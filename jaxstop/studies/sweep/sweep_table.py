"""What ``sweep`` returns."""

import dataclasses
import itertools
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base.checks import InputError, check_choice
from jaxstop.base.figures import Figure
from jaxstop.base.storage import check_format_version
from jaxstop.show import drawing
from jaxstop.show.notice import notice
from jaxstop.show.results import Result, Table
from jaxstop.studies.simulation import status_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot

RESULTS = "results.parquet"
_MARKERS, _MOST_TICKS = "os^vDP", 10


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
        from matplotlib.colors import TwoSlopeNorm

        vary, level = self.about["vary"] or {"design": [""]}, self.about.get("level", 0.95)
        for name in columns:
            check_choice("column", name, (n for n in self._columns if n not in vary))
        names = columns or self._coverages() or self._main_measures()
        numeric = [key for key, values in vary.items() if not isinstance(values[0], str)]
        # The numeric key with the most values runs along x, and the others share y.
        along = max(vary, key=lambda key: (len(vary[key]) > 1, key in numeric, len(vary[key])))
        others = [key for key, values in vary.items() if key != along and len(values) > 1]
        order = {
            key: np.argsort(own) if key in numeric else range(len(own)) for key, own in vary.items()
        }
        labels = {key: [_label(vary[key][place]) for place in order[key]] for key in vary}
        rows = [", ".join(row) for row in itertools.product(*map(labels.__getitem__, others))]

        def table(name: str) -> np.ndarray:
            """As (rows, values along x), with every numeric key in ascending order."""
            values = np.reshape(self._columns[name], [len(own) for own in vary.values()])
            values = np.moveaxis(values[np.ix_(*order.values())], list(vary).index(along), -1)
            return values.reshape(len(rows), -1)

        as_map = len(rows) > len(_MARKERS) or (len(others) == 1 and {along, *others} <= {*numeric})
        coverages = [n for n in names if n.startswith("coverage_") and not n.endswith("_se")]
        lowest = np.nanmin([2 * level - 1, *(share for n in coverages for share in table(n).flat)])
        figure, axes = drawing.panels(len(names))
        for axis, name in zip(axes, names, strict=True):
            means = table(name)
            axis.set(
                title=f"mean {drawing.text(name)}".replace("_", " "), xlabel=drawing.text(along)
            )
            if as_map:
                is_wide = 0 < 15 * means.min() < means.max()
                scale: dict[str, Any] = {"norm": "log" if is_wide else None}
                if name in coverages:
                    scale = {"norm": TwoSlopeNorm(level, lowest, 1), "cmap": "RdBu"}
                figure.colorbar(axis.imshow(means, origin="lower", aspect="auto", **scale))
                axis.set_ylabel(drawing.text(", ".join(others)))
                _label_cells(axis.yaxis, rows)
            else:
                line = "-" if along in numeric else ""
                errors = table(f"{name}_se") if f"{name}_se" in self._columns else 0 * means
                for row, (mean, error) in enumerate(zip(means, errors, strict=True)):
                    staggered = np.arange(len(mean)) + 0.05 * row
                    x = np.sort(vary[along]) if along in numeric else staggered
                    axis.errorbar(x, mean, 2 * error, marker=_MARKERS[row], ms=4, linestyle=line)
                axis.set_ylabel("± 2 se")
                if name in coverages:
                    axis.axhline(level, color="0.6", linewidth=0.8)
            if as_map or along not in numeric:
                _label_cells(axis.xaxis, labels[along], rotation=35, ha="right")
            else:
                drawing.log_x_if_wide(axis, vary[along])
        if others and not as_map:
            lines, title = axes[0].get_lines()[: len(rows)], drawing.text(", ".join(others))
            figure.legend(lines, rows, title=title, loc="outside right center", frameon=False)
        return figure


def _label(value: object) -> str:
    """A long one keeps both its ends, since values often differ only at the end."""
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return drawing.text(text if len(text) <= 28 else f"{text[:13]}…{text[-14:]}")


def _label_cells(side: Any, labels: list[str], **style: Any) -> None:
    step = -(-len(labels) // _MOST_TICKS)
    side.set_ticks(range(0, len(labels), step), labels[::step], **style)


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
