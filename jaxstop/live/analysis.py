"""``analyze``: whether to stop, what has been learned, and what can be reported."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base import drawing
from jaxstop.base.component import as_arrays
from jaxstop.base.results import Result, Table
from jaxstop.data.log import Log
from jaxstop.data.statistics import Fit
from jaxstop.engine.chunks import compiled
from jaxstop.engine.history import History, follow
from jaxstop.engine.precision import precision
from jaxstop.inference.infer import Inference, draw_intervals, infer, intervals_height
from jaxstop.inference.method import Method, describe_overrun
from jaxstop.inference.wald import Wald
from jaxstop.live.forecast import Forecast, forecast
from jaxstop.parts.design import Design
from jaxstop.parts.rules.online import expected_regrets

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_BATCHES_SHOWN = 15


def decide(history: History) -> str:
    return "continue" if history.stop_batch is None else "stop"


def log_warnings(log: Log, history: History | None) -> tuple[str, ...]:
    found = log.reading_warnings
    if log.pending_batch is not None:
        found.append(
            f"the {log.pending_rows:,} outcomes of batch {log.pending_batch!r} are pending, so it "
            "does not count yet."
        )
    elif log.pending_rows:
        found.append(
            f"{log.pending_rows:,} outcomes of batch {log.batch_names[-1]!r} are pending. Its "
            "other rows count, so all results are provisional."
        )
    if history and history.overrun:
        found.append(f"{describe_overrun(log, history)}.")
    return tuple(found)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """A log's decision, estimates and intervals."""

    log: Log
    decision: str | None
    """``"stop"`` or ``"continue"``; None without a design."""
    stop_batch: int | None
    forecast: Forecast | None
    coefficients: np.ndarray  # (K, d)
    standard_errors: np.ndarray  # (K, d)
    best_arm_shares: dict[str, float]
    """The share of the logged contexts for which the learned policy picks each arm."""
    estimated_regret: float
    inference: Inference
    wald: Inference
    _history: History | None

    @property
    def path(self) -> list[dict[str, Any]]:
        """Each batch's label and size and, with a design, its statistic against the threshold."""
        sizes = zip(self.log.batch_names, self.log.batch_sizes.tolist(), strict=True)
        rows: list[dict[str, Any]] = [{"batch": name, "rows": size} for name, size in sizes]
        for name in ("statistic", "threshold", "fired") if self._history else ():
            for row, value in zip(rows, getattr(self._history, name).tolist(), strict=True):
                row[name] = value
        return rows

    @property
    def warnings(self) -> tuple[str, ...]:
        return log_warnings(self.log, self._history) + self.inference.warnings

    def _coefficient_records(self) -> list[dict[str, Any]]:
        return [
            {
                "arm": arm,
                "term": term,
                "estimate": float(self.coefficients[a, t]),
                "se": float(self.standard_errors[a, t]),
            }
            for a, arm in enumerate(self.log.arm_names)
            for t, term in enumerate(self.log.term_names)
        ]

    def to_dict(self) -> dict[str, Any]:
        wald = self.wald.to_dict()
        return {
            "rows": self.log.rows,
            "batches": len(self.log.batch_names),
            "dropped_rows": self.log.dropped_rows,
            "pending_rows": self.log.pending_rows,
            "decision": self.decision,
            "stop_batch": self.stop_batch,
            "forecast": self.forecast and self.forecast._asdict(),
            "policy": {
                "best_arm_shares": self.best_arm_shares,
                "estimated_regret": self.estimated_regret,
            },
            "coefficients": self._coefficient_records(),
            "standardised": self.log.standardised,
            **self.inference.to_dict(),
            "wald": {key: wald[key] for key in ("assumes", "contrasts", "joint_p_value")},
            "path": self.path,
            "warnings": self.warnings,
        }

    def to_frame(self) -> "pd.DataFrame":
        """The intervals, one row a contrast."""
        return self.inference.to_frame()

    def _decision_line(self) -> str:
        if self._history is None:
            return "No decision: that needs a design."
        if self.stop_batch is not None:
            fired = self._history.fired[self.stop_batch - 1]
            return (
                f"Decision: stop. {'The rule fired' if fired else 'The horizon was reached'} at "
                f"batch {self.stop_batch}."
            )
        if self.forecast is None:
            return "Decision: continue."
        median, low, high, chance = self.forecast
        horizon = f"; {chance:.0%} chance of reaching the horizon" if chance else ""
        return (
            f"Decision: continue. Batches to go: about {median} (80% range {low} to "
            f"{high}{horizon})."
        )

    def _blocks(self) -> list[str | Table]:
        log, names = self.log, self.log.batch_names
        span = f"{len(names):,} batches, from {names[0]} to {names[-1]}"
        blocks: list[str | Table] = [
            f"{log.rows:,} rows in {span if len(names) > 1 else 'one batch'}. "
            f"{self._decision_line()}"
        ]
        if self._history:
            blocks.append(Table.of(self.path[-_BATCHES_SHOWN:]))
        blocks += [
            f"The term {term} is ({term} − {own['centre']:.6g}) / {own['scale']:.6g}."
            for term, own in log.standardised.items()
        ]
        shares = ", ".join(
            f"{arm} for {share:.0%}" for arm, share in self.best_arm_shares.items() if share
        )
        regret = (
            "unknown" if np.isnan(self.estimated_regret) else f"{self.estimated_regret:.3g} a unit"
        )
        blocks += [
            Table.of(self._coefficient_records()),
            f"The learned policy picks {shares} of contexts. Its estimated regret is {regret}.",
        ]
        return (
            blocks
            + self.inference._blocks()
            + (self.wald._blocks() if self.wald is not self.inference else [])
        )

    def plot(self) -> "Plot":
        figure, axes = drawing.panels(3 if self.decision else 2, intervals_height(self.inference))
        if self.decision:
            draw_path(axes[0], self)
        _draw_allocation(axes[-2], self)
        draw_intervals(axes[-1], list(dict.fromkeys([self.inference, self.wald])))
        return figure


def draw_path(axis: "Axes", analysis: Analysis) -> None:
    path, values = analysis.path, []
    for name, style in (("statistic", "o-"), ("threshold", "--")):
        values.append(np.array([row[name] for row in path]))
        axis.plot(np.arange(len(path)) + 1, values[-1], style, label=name, markersize=4)
    finite = np.concatenate(values)[np.isfinite(np.concatenate(values))]
    if len(finite) and finite.min() > 0 and finite.max() > 10 * finite.min():
        axis.set_yscale("log")
    axis.set_title(f"Decision: {analysis.decision}")
    axis.legend(frameon=False)
    drawing.count_batches(axis)


def _draw_allocation(axis: "Axes", analysis: Analysis) -> None:
    log = analysis.log
    counts = np.zeros((len(log.batch_names), len(log.arm_names)))
    np.add.at(counts, (log.batches, log.arms), 1)
    tops, edges = counts.cumsum(1) / counts.sum(1, keepdims=True), np.arange(len(counts) + 1) + 0.5
    bottoms = np.column_stack([np.zeros(len(tops)), tops])
    bands = [
        axis.stairs(top, edges, baseline=bottom, fill=True)
        for top, bottom in zip(tops.T, bottoms.T, strict=False)
    ]
    axis.set(title="Allocation", ylabel="share of the batch", xlim=edges[[0, -1]], ylim=(0, 1))
    if len(bands) <= drawing.MOST_LINES:
        # The leading space keeps matplotlib from hiding a label that starts with an underscore.
        axis.legend(
            bands,
            [" " + drawing.text(name) for name in log.arm_names],
            title="arm",
            fontsize="small",
        )
    drawing.count_batches(axis)


def _learned_policy(log: Log, sign: int) -> tuple[dict[str, float], float]:
    values = log.contexts @ (sign * log.anchor).T
    best = values == values.max(1, keepdims=True)
    shares = dict(
        zip(log.arm_names, (best / best.sum(1, keepdims=True)).mean(0).tolist(), strict=True)
    )
    if log.unvarying_arms:
        return shares, np.nan
    sums, yes = log.totals, np.ones(len(log.arm_names), bool)
    parts: Any = (
        sign * log.anchor,
        sums.gram,
        log.inverse_grams,
        sums.counts,
        sums.squares,
        yes,
        yes,
    )
    with precision():
        regrets = compiled(expected_regrets)(
            *as_arrays((Fit(*parts), log.typical_contexts(16_384)))
        )
    return shares, float(np.mean(np.asarray(regrets)))


def analyze(
    log: Log,
    design: Design | None = None,
    method: str | Method | None = None,
    *,
    robust: bool = False,
    lower_is_better: bool | None = None,
    seed: int = 0,
    **options: Any,
) -> Analysis:
    """The decision, the learned policy, and intervals by ``method`` with Wald's beside them.

    Args:
        robust: heteroskedasticity-robust (HC1) errors for the coefficients and for Wald.
        lower_is_better: by default, as the design says.
        options: as for :func:`infer`, such as ``contrasts``, ``baseline`` and ``level``.
    """
    if design is not None and lower_is_better is not None:
        design = design.replace(lower_is_better=lower_is_better)
    if isinstance(method, Wald) and robust:
        method = dataclasses.replace(method, robust=True)
    ordinary = method if isinstance(method, Wald) else Wald(robust=robust)
    wald = infer(log, ordinary, **options)
    is_wald = method == "wald" or method is ordinary
    inference = wald if is_wald else infer(log, method, design, seed=seed, **options)
    history = None if design is None else follow(design, log)
    going_on = design and history and history.stop_batch is None and not log.unvarying_arms
    shares, regret = _learned_policy(log, design.sign if design else -1 if lower_is_better else 1)
    errors = np.sqrt(np.diagonal(ordinary.covariance(log), 0, 1, 2))
    return Analysis(
        log=log,
        decision=decide(history) if history else None,
        stop_batch=history.stop_batch if history else None,
        forecast=forecast(design, log, seed) if design and going_on else None,
        coefficients=log.anchor,
        standard_errors=np.where(ordinary.variances(log)[:, None] > 0, errors, np.nan),
        best_arm_shares=shares,
        estimated_regret=regret,
        inference=inference,
        wald=wald,
        _history=history,
    )
