"""A method's record over simulated runs, overall and by stop time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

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

_MEANS = {
    "coverage": "covered",
    "fixed_coverage": "fixed_covered",
    "every_look_coverage": "every_look_covered",
    "unresolved": "unresolved",
    "invalid": "invalid",
    "warned": "warned",
    "by_replay": "by_replay",
    "wald_coverage": "wald_covered",
    "wald_bias": "wald_error",
    "effects_coverage": "effects_covered",
    "effects_fixed_coverage": "effects_fixed_covered",
    "effects_unresolved": "effects_unresolved",
    "effects_bias": "effects_error",
}
"""Each figure that is the mean of a column, where the method has that column."""


@np.errstate(invalid="ignore", divide="ignore")
def judged(seen: Columns, null: float, level: float, intervals: bool) -> Columns:
    """A calibration's columns, from what was seen of each run on the device or in its log."""
    ends = Estimates._make(seen[name] for name in Estimates._fields)
    no, fixed = np.zeros(len(ends.truth), bool), Boundary(1 - level, 1).fixed_multiplier
    unresolved, rejects = seen.get("unresolved", np.isinf(ends.width)), seen.get("rejects", no)
    invalid = ends.invalid & ~seen.get("unresolved", no)
    covered = (
        (seen["lower"] <= seen["truth"]) & (seen["truth"] <= seen["upper"]) & ~invalid & ~rejects
    )
    rejected = (seen["lower"] > null) | (seen["upper"] < null) if intervals else ~covered
    kept = ("stop_batch", "truth", "estimate", "warned", "by_replay", "failed_")
    columns = {name: column for name, column in seen.items() if name.startswith(kept)} | {
        "width": np.where(invalid | (not intervals), np.nan, ends.width),
        "covered": covered,
        "rejected": rejected & ~invalid,
        "unresolved": unresolved & ~invalid,
        "invalid": invalid,
    }
    columns.pop("truths", None)
    if "wald_truth" in seen:
        wald = Estimates._make(seen[f"wald_{name}"] for name in Estimates._fields)
        columns["wald_width"], columns["wald_covered"] = wald.width, wald.covers
        columns["wald_error"] = wald.estimate - wald.truth
    if "se" in seen:
        misses = abs(seen["estimate"] - seen["truth"]) > fixed * seen["se"]
        columns["fixed_covered"] = ~invalid & ~misses
    if "missed" in seen:
        columns["every_look_covered"] = ~invalid & ~seen["missed"]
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


class Group(NamedTuple):
    """The runs that stop in batches ``first`` to ``last``, which are ``share`` of all runs."""

    first: int
    last: int
    share: float

    def holds(self, stop_batch: np.ndarray) -> np.ndarray:
        return (stop_batch >= self.first) & (stop_batch <= self.last)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """A method's record over simulated runs.

    An unbounded interval covers, and is ``unresolved``. One with NaN or crossed ends does not, and
    is ``invalid``.

    >>> import jaxstop as js
    >>> design = js.Design(js.UniformPolicy(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.calibrate(design, "wald", 20_000).contrast
    '1 − 0: intercept'
    """

    method: str
    level: float
    contrast: str
    intervals: bool
    _columns: Columns
    _groups: tuple[Group, ...]
    _warnings: tuple[str, ...]
    _check_logs: Callable[[], Columns] | None = None
    """Records the first runs from their logs. That is slow, so it waits until it is needed."""
    backend: str = "xla"

    @functools.cached_property
    def _trials(self) -> Columns:
        """The columns, with what only a log's checks can tell: NaN for a run that had none."""
        checked, runs = self._check_logs() if self._check_logs else {}, len(self._columns["truth"])
        return self._columns | {
            name: np.append(column, np.full(runs - len(column), np.nan))
            for name, column in checked.items()
            if name not in self._columns
        }

    def _figures(self, weights: np.ndarray) -> dict[str, Figure]:
        trials = self._trials
        means = {name: trials[column] for name, column in _MEANS.items() if column in trials}
        if self.intervals:
            means["rejection_rate"] = trials["rejected"]
            means["bias"] = trials["estimate"] - trials["truth"]
        figures = {
            name: _stratified_mean(values, weights, self._strata) for name, values in means.items()
        }
        if self.intervals:
            figures["width"] = _median(trials["width"], weights)
        if self.intervals and "wald_width" in trials:
            with np.errstate(invalid="ignore"):
                ratios = trials["width"] / trials["wald_width"]
            figures["width_over_wald"] = _median(ratios, weights)
        if "effects_se_over_wald" in trials:
            figures["effects_se_over_wald"] = _median(trials["effects_se_over_wald"], weights)
        return figures

    def _overall_weights(self) -> np.ndarray:
        weights = np.zeros(len(self._columns["truth"]))
        for group in self._groups:
            inside = group.holds(self._columns["stop_batch"])
            weights[inside] = group.share / max(inside.sum(), 1)
        return weights

    def summary(self) -> dict[str, Figure]:
        """Figures over all runs. A group that was filled counts only with its true share."""
        return self._figures(self._overall_weights())

    @property
    def coverage(self) -> Figure:
        return _stratified_mean(self._columns["covered"], self._overall_weights(), self._strata)

    @functools.cached_property
    def _strata(self) -> list[np.ndarray]:
        return [group.holds(self._columns["stop_batch"]) for group in self._groups]

    @property
    def by_stop_batch(self) -> list[dict[str, Any]]:
        rows = []
        for group in self._groups:
            inside = group.holds(self._trials["stop_batch"])
            head = {
                "from": group.first,
                "to": group.last,
                "runs": int(inside.sum()),
                "share": group.share,
            }
            rows.append({**head, **self._figures(inside * 1.0)})
        return rows

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def to_dict(self) -> dict[str, Any]:
        head = {
            name: getattr(self, name)
            for name in ("method", "level", "contrast", "by_stop_batch", "backend", "warnings")
        }
        return {"runs": len(self._trials["truth"]), **self.summary(), **head}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each analysed run."""
        import pandas as pd

        return pd.DataFrame(dict(self._trials))

    def _table(self, names: list[str]) -> Table:
        everything = {"runs": len(self._trials["truth"]), **self.summary()}
        groups = {_span(row): row for row in self.by_stop_batch}
        rows = [
            [label, *(row[name] for name in ("runs", *names))]
            for label, row in {"all": everything, **groups}.items()
        ]
        header = [name.removeprefix("effects_").replace("_", " ") for name in names]
        return Table(["stop batch", "runs", *header], rows)

    def _blocks(self) -> list[str | Table]:
        hidden = {"warned"} if self._columns["invalid"].any() else {"warned", "invalid"}
        names = [name for name in self.summary() if name not in hidden]
        wald = [name for name in names if name.startswith("wald_")]
        effects = [name for name in names if name.startswith("effects_")]
        blocks: list[str | Table] = [
            f"{100 * self.level:g}% intervals by {self.method} for {self.contrast}",
            self._table([name for name in names if name not in wald + effects]),
        ]
        if wald and self.method != "wald":
            blocks += ["Wald on the same runs", self._table(wald)]
        if effects:
            title = "The effects. Coverage is of all arms at every look, and fixed coverage of one."
            blocks += [title, self._table(effects)]
        return blocks

    def plot(self) -> "Plot":
        rows = [self.summary(), *self.by_stop_batch]
        names = [name for name in ("coverage", "width_over_wald", "bias") if name in rows[0]]
        figure, axes = drawing.panels(len(names))
        labels = ["all", *map(_span, rows[1:])]
        for axis, name, ideal in zip(axes, names, (self.level, 1, 0), strict=False):
            means, errors = np.array([row[name] for row in rows]).T
            axis.errorbar(
                labels, np.where(np.isfinite(means), means, np.nan), 2 * errors, fmt="o", capsize=3
            )
            axis.axhline(ideal, color="0.6", linewidth=0.8)
            axis.set(xlabel="stop batch", ylabel=f"{name.replace('_', ' ')} ± 2 se")
        figure.suptitle(f"{self.method} for {drawing.text(self.contrast)}")
        return figure


def _span(row: dict[str, Any]) -> str:
    return str(row["from"]) if row["from"] == row["to"] else f"{row['from']} to {row['to']}"


def _stratified_mean(values: np.ndarray, weights: np.ndarray, strata: list[np.ndarray]) -> Figure:
    weights = weights * np.isfinite(values)
    used = weights > 0
    if not used.any() or np.allclose(weights[used], weights[used][0], atol=0):
        return Figure.of(values[used])
    parts = [
        (weights[inside].sum() / weights.sum(), Figure.of(values[inside & used]))
        for inside in strata
    ]
    mean = sum(share * part.mean for share, part in parts if share)
    return Figure(
        mean, float(np.sqrt(np.nansum([(share * part.se) ** 2 for share, part in parts])))
    )


def _median(values: np.ndarray, weights: np.ndarray) -> Figure:
    used = (weights > 0) & ~np.isnan(values)
    if not used.any():
        return Figure(np.nan, np.nan)
    weights = weights[used] / weights[used].sum()
    # The quantiles one binomial standard error either side are two standard errors apart.
    levels = np.clip(0.5 + np.array([-0.5, 0, 0.5]) * np.sqrt(weights @ weights), 0, 1)
    low, median, high = np.quantile(values[used], levels, weights=weights, method="inverted_cdf")
    return Figure(float(median), float(high - low) / 2 if np.isfinite(high) else np.nan)
