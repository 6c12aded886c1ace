"""A method's record over simulated runs, overall and by stop time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxstop.backend.estimating import Estimates
from jaxstop.base.figures import Figure
from jaxstop.inference.aipw.sequence import Boundary
from jaxstop.show import drawing
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot

Columns = dict[str, np.ndarray]
"""Each thing that was recorded, for every analysed run."""

_FIGURES = {"covered": "coverage", "error": "bias", "rejected": "rejection_rate"}
"""The last word of a column's name, and that of the figure which sums it up."""
_NO_FIGURES = ("stop_batch", "truth", "estimate", "wald_width", "failed_")
_OF_INTERVALS = ("width", "error", "rejected")
_MEDIANS = ("width", "over_wald")


@np.errstate(invalid="ignore", divide="ignore")
def judged(seen: Columns, null: float, level: float, intervals: bool) -> Columns:
    """A calibration's columns, from what was seen of each run on the device or in its log."""
    ends = Estimates._make(seen[name] for name in Estimates._fields)
    no, fixed = np.zeros(len(ends.truth), bool), Boundary(1 - level, 1).fixed_multiplier
    valid = ~ends.invalid | seen.get("unresolved", no)
    covered = valid & (ends.lower <= ends.truth) & (ends.truth <= ends.upper)
    covered &= ~seen.get("rejects", no)
    columns: dict[str, Any] = {name: seen[name] for name in ("stop_batch", "truth", "estimate")} | {
        "covered": covered,
        "width": np.where(valid & intervals, ends.width, np.nan),
        "error": ends.estimate - ends.truth,
        "rejected": valid & ((ends.lower > null) | (ends.upper < null) if intervals else ~covered),
        "unresolved": valid & seen.get("unresolved", np.isinf(ends.width)),
        "invalid": ~valid,
    }
    columns |= {name: seen[name] for name in seen if name.startswith(("warned", "by_", "failed_"))}
    if "se" in seen:
        columns["fixed_covered"] = valid & ~(abs(columns["error"]) > fixed * seen["se"])
    if "missed" in seen:
        columns["every_look_covered"] = valid & ~seen["missed"]
    if "wald_truth" in seen:
        wald = Estimates._make(seen[f"wald_{name}"] for name in Estimates._fields)
        columns |= {"width_over_wald": columns["width"] / wald.width, "wald_width": wald.width}
        columns |= {"wald_covered": wald.covers, "wald_error": wald.estimate - wald.truth}
    if "effects_se" in seen:
        errors, ratios = seen["effects_error"], seen["effects_se"] / seen["effects_wald_se"]
        columns |= {
            "effects_covered": ~seen["effects_missed"].any(1),
            "effects_fixed_covered": 1 - (abs(errors) > fixed * seen["effects_se"]).mean(1),
            "effects_unresolved": 1 - np.isfinite(ratios).mean(1),
            "effects_error": errors.mean(1),
            "effects_se_over_wald": np.where(np.isfinite(ratios), ratios, np.nan).mean(1),
        }
    return columns


class Groups(NamedTuple):
    """The runs that were searched, by when they stop. A run without a fit is in no group."""

    edges: np.ndarray  # each group's first stop batch, and then the batch after the horizon
    counts: np.ndarray
    searched: int

    @classmethod
    def of(cls, stops: np.ndarray, starts: Sequence[int] | None, horizon: int) -> Self:
        """``stops`` is 0 for a run without a fit."""
        starts = _default_starts(stops[stops > 0]) if starts is None else starts
        edges = np.unique([1, *starts, horizon + 1])
        return cls(edges, np.histogram(stops, edges)[0], len(stops))

    def places(self, stops: np.ndarray) -> np.ndarray:
        """Each run's group, or −1."""
        return np.digitize(stops, self.edges) - 1


def _default_starts(stops: np.ndarray) -> list[int]:
    """Early is about the first third of the stops, late is at most the last 5%."""
    values, counts = np.unique(stops, return_counts=True)
    if len(values) < 2:
        return []
    later, earlier = values[1:], counts.cumsum()[:-1] / len(stops)
    late = later[earlier >= 0.95 - 1e-9].min(initial=later[-1])
    return [later[np.abs(earlier - 1 / 3).argmin()], late]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """A method's record over simulated runs.

    An unbounded interval covers, and is ``unresolved``. One with NaN or crossed ends does not, and
    is ``invalid``. Widths and ratios are medians, and all other figures are means.

    >>> import jaxstop as js
    >>> design = js.Design(js.UniformPolicy(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.calibrate(design, "wald", 20_000).contrast
    '1 − 0: intercept'
    """

    method: str
    level: float
    contrast: str
    intervals: bool
    backend: str
    _columns: Columns
    _groups: Groups
    _warned: Callable[[], np.ndarray] | None
    """Checks some logs of runs that were analysed on the device. It is slow, so it waits."""
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def _trials(self) -> Columns:
        return self._columns | ({"warned": self._warned()} if self._warned else {})

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return self._groups.places(self._columns["stop_batch"])

    @property
    def _weights(self) -> np.ndarray:
        """How many of the searched runs each analysed one stands for."""
        analysed = np.bincount(self._places)[self._places]
        return np.asarray(self._groups.counts[self._places] / analysed)

    def _figures(self, weights: np.ndarray) -> dict[str, Figure]:
        figures, hidden = {}, _NO_FIGURES + (() if self.intervals else _OF_INTERVALS)
        for column, values in self._trials.items():
            if not column.startswith(hidden):
                *kind, last = column.split("_")
                middle = _median if column.endswith(_MEDIANS) else _mean
                figures["_".join([*kind, _FIGURES.get(last, last)])] = middle(values, weights)
        return figures

    def summary(self) -> dict[str, Figure]:
        """Figures over all runs. A group that was filled counts only with its true share."""
        return self._figures(self._weights)

    @property
    def coverage(self) -> Figure:
        return _mean(self._columns["covered"], self._weights)

    @property
    def by_stop_batch(self) -> list[dict[str, Any]]:
        rows, edges, counts = [], self._groups.edges.tolist(), self._groups.counts
        for place, share in enumerate((counts / counts.sum()).tolist()):
            inside = self._places == place
            head = {"from": edges[place], "to": edges[place + 1] - 1, "runs": int(inside.sum())}
            rows.append({**head, "share": share, **self._figures(1.0 * inside)})
        return rows

    def to_dict(self) -> dict[str, Any]:
        names = ("method", "level", "contrast", "by_stop_batch", "backend", "warnings")
        return self._overall() | {name: getattr(self, name) for name in names}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each analysed run."""
        import pandas as pd

        return pd.DataFrame(self._trials)

    def _overall(self) -> dict[str, Any]:
        return {"runs": len(self._places), **self.summary()}

    def _by_label(self) -> dict[str, dict[str, Any]]:
        groups = {f"{row['from']} to {row['to']}": row for row in self.by_stop_batch}
        return {"all": self._overall(), **groups}

    def _blocks(self) -> list[str | Table]:
        groups = self._by_label()
        rows = [
            [name.replace("_", " "), *(group[name] for group in groups.values())]
            for name in groups["all"]
        ]
        head = f"{100 * self.level:g}% intervals by {self.method} for {self.contrast}"
        if "effects_coverage" in groups["all"]:
            head += ". The effects' coverage is of all arms at every look, or fixed at the last."
        return [head, Table(["stop batch", *groups], rows)]

    def plot(self) -> "Plot":
        groups, ideals = self._by_label(), {"coverage": self.level, "width_over_wald": 1, "bias": 0}
        names = [name for name in ideals if name in groups["all"]]
        figure, axes = drawing.panels(len(names))
        for axis, name in zip(axes, names, strict=True):
            means, errors = np.ma.masked_invalid([group[name] for group in groups.values()]).T
            axis.errorbar(list(groups), means, 2 * errors.filled(0), fmt="o", capsize=3)
            axis.axhline(ideals[name], color="0.6", linewidth=0.8)
            axis.set(xlabel="stop batch", ylabel=f"{name.replace('_', ' ')} ± 2 se")
        figure.suptitle(f"{self.method} for {drawing.text(self.contrast)}")
        return figure


def _mean(values: np.ndarray, weights: np.ndarray) -> Figure:
    """Of the finite values. Under equal weights it is :meth:`Figure.of`."""
    used = (weights > 0) & np.isfinite(values)
    values, weights = values[used], weights[used] * used.sum() / weights[used].sum()
    mean = Figure.of(weights * values).mean
    return Figure(mean, Figure.of(weights * (values - mean)).se)


def _median(values: np.ndarray, weights: np.ndarray) -> Figure:
    used = (weights > 0) & ~np.isnan(values)
    if not used.any():
        return Figure(np.nan, np.nan)
    weights = weights[used] / weights[used].sum()
    # The quantiles one binomial standard error either side are two standard errors apart.
    levels = np.clip(0.5 + np.array([-0.5, 0, 0.5]) * np.sqrt(weights @ weights), 0, 1)
    low, median, high = np.quantile(values[used], levels, weights=weights, method="inverted_cdf")
    return Figure(float(median), float(high - low) / 2 if np.isfinite(high) else np.nan)
