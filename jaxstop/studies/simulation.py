"""What ``simulate`` returns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.backend.choice import Backend, chosen
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.checks import InputError
from jaxstop.base.component import Numeric
from jaxstop.base.figures import Figure, upper_bound
from jaxstop.base.machine import check_fits
from jaxstop.core.design import Design
from jaxstop.core.problems.trial import Trial
from jaxstop.core.rules.base import reasons_of
from jaxstop.core.scales import horizon_warnings, scale_warnings
from jaxstop.core.step.limit import limit_notices
from jaxstop.core.step.outcomes import has_real_regret
from jaxstop.core.step.state import State, Status
from jaxstop.core.step.step import Info
from jaxstop.show import drawing
from jaxstop.show.notice import Notice, notice
from jaxstop.show.results import Result, Table
from jaxstop.studies.jobs import gathered
from jaxstop.studies.linear_regret import is_curved, linear_regret
from jaxstop.studies.measures import arm_names, main_measures, reason_measures
from jaxstop.studies.rare.weights import rare_upper_bound

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_OFTEN = 0.05
"""If fewer runs than this reach the horizon, it says little about the rule."""
_TYPICAL_RUNS = 100
REGRETS = {"regret": "regret", "experiment_regret": "cumulative_regret"}
"""Each regret's name at the stop, and batch by batch."""


class Path(NamedTuple):
    """Runs batch by batch, as (runs, batches, …). Entries after a run's stop are NaN."""

    statistic: Numeric
    threshold: Numeric
    regret: Numeric
    experiment_regret: Numeric
    coefficients: Numeric
    covariance: Numeric
    gram: Numeric
    counts: Numeric


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Every run's outcome, one row a run. Estimates are NaN for an arm that has no fit.

    ``coefficients`` and ``standard_errors`` are each arm's least squares, or else those of the
    model's ridge or features.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.simulate(design, runs=2).summary()["regret"]
    Figure(mean=0.0, se=0.0)
    """

    design: Design
    seed: int
    path: Path | None
    backend: Backend
    _decision: Any
    _course: dict[str, np.ndarray] | None  # as (runs, batches, …), and NaN after a run's stop
    _own: dict[str, np.ndarray]
    _rare: Figure | None
    # The rest are the fields of a run's outcome.
    stop_batch: np.ndarray
    samples: np.ndarray
    status: np.ndarray
    hit_horizon: np.ndarray
    regret: np.ndarray
    experiment_regret: np.ndarray
    coefficients: np.ndarray
    standard_errors: np.ndarray
    counts: np.ndarray
    beta: np.ndarray
    winner: np.ndarray
    """The arm that the rule named in each run, or −1."""

    @property
    def cost(self) -> np.ndarray | None:
        """Regret plus the cost of the samples and the batches, if the design gives either."""
        return self._measures().get("cost")

    @functools.cached_property
    def _failed(self) -> np.ndarray:
        return np.asarray(self.status >= Status.NON_FINITE)

    def _check_finite(self) -> None:
        if self._failed.any():
            raise InputError(non_finite_runs(int(self._failed.sum()), len(self.status)))

    def _mean(self, values: np.ndarray) -> Figure:
        self._check_finite()
        return Figure.of(values)

    @property
    def reasons(self) -> dict[str, Figure]:
        """The share of runs that each kind of rule stopped, and that reached the horizon."""
        stopped = reason_measures(self.design, self._decision)
        return {kind: self._mean(values) for kind, values in stopped.items()}

    @property
    def selected(self) -> list[Figure]:
        """For each arm, the share of runs that it leads at the end, at the average context."""
        arms = range(self.design.world.shape[0])
        return [self._mean(self._decision.selected == arm) for arm in arms]

    @property
    def power(self) -> Figure:
        """The share of runs in which the rule names the right arm. NaN if it never names one."""
        return self._figure("power")

    @property
    def false_winner(self) -> Figure:
        """The share of runs in which it names any other."""
        return self._rare or self._figure("false_winner")

    @property
    def false_winner_upper(self) -> float:
        """An upper bound on that share with 95% confidence, which holds where none is seen too."""
        if self._rare and self._rare.mean > 0:
            return rare_upper_bound(self._rare, len(self.status))
        return float(upper_bound(self._figure("false_winner").mean, len(self.status)))

    @functools.cached_property
    def probabilities(self) -> np.ndarray:
        """Each arm's mean probability in each batch, as (runs, batches, K); NaN after the stop.

        The runs are repeated for it on first use. ``simulate_log`` has each unit's.
        """
        runs, save = len(self.status), Save(_trace, _mean_probabilities)
        check_fits("runs", runs, 16 * self.design.max_batches * self.design.world.shape[0])
        with chosen("xla" if self.backend == "xla" else "auto"):
            means = gathered(self.design, save, range(runs), self.seed)
        means[np.arange(self.design.max_batches) >= self.stop_batch[:, None]] = np.nan
        return means

    @functools.cached_property
    def linear_regret(self) -> Figure:
        """The part of regret that even the best linear policy has. NaN for a trial."""
        return linear_regret(self.design, self.seed, self.stop_batch)

    @functools.cached_property
    def by_batch(self) -> list[dict[str, Any]]:
        """The two regrets and each arm's share after each batch, with 10% and 90% points.

        A run that has stopped keeps its samples and regrets, but has no shares.
        """
        if self._course is None:
            raise InputError("simulate with by_batch=True to follow the runs batch by batch")
        self._check_finite()
        records, samples, stops, sizes = [], 0.0, self.stop_batch, self.design.sizes
        for batch in range(1, stops.max() + 1):
            running, latest = stops >= batch, np.minimum(stops, batch) - 1
            samples += float(running.mean() * sizes[batch - 1])
            record = {"batch": batch, "running": float(running.mean()), "samples": samples}
            for at_stop, name in REGRETS.items():
                values = self._course[at_stop][np.arange(len(stops)), latest]
                record |= _with_band(name, values) | {f"{name}_se": Figure.of(values).se}
            shares = self._course["shares"][running, batch - 1].T
            for arm, own in zip(arm_names(self.design), shares, strict=True):
                record |= _with_band(f"share_{arm}", own)
            records.append(record)
        return records

    def _measures(self) -> dict[str, np.ndarray]:
        main = main_measures(self.design, self._decision, self.stop_batch, self.samples, self)
        return main | {"hit_horizon": self.hit_horizon} | self._own

    def _figure(self, name: str) -> Figure:
        values = self._measures().get(name)
        return Figure(np.nan, np.nan) if values is None else self._mean(values)

    def summary(self) -> dict[str, Figure]:
        """Means over the runs. They are refused if any run failed: see :meth:`status_counts`."""
        means = {name: self._mean(values) for name, values in self._measures().items()}
        return means | ({"false_winner": self._rare} if self._rare else {})

    def status_counts(self) -> dict[str, int]:
        """The runs with each status. Those that only your own code can cause are listed if seen."""
        counts = np.bincount(self.status, minlength=len(Status)).tolist()
        listed = (status for status in Status if counts[status] or status <= Status.NON_FINITE)
        return {status.name.lower(): counts[status] for status in listed}

    @property
    def warnings(self) -> tuple[str, ...]:
        world, singular = self.design.world, self.status_counts()["singular"]
        rows, fits = np.asarray(world.typical_contexts(), float), self.coefficients[:_TYPICAL_RUNS]
        return (
            *status_warnings(singular, int(self._failed.sum()), len(self.status)),
            *scale_warnings(self.design, world.spreads(), rows.T @ rows / len(rows), fits),
            *design_warnings(self.design, self.hit_horizon.mean()),
        )

    @property
    def _regret_against(self) -> str:
        if not isinstance(self.design.world, Trial):
            return "the true mean"
        return "the table's labels" if has_real_regret(self.design) else "the table's linear fit"

    def to_dict(self) -> dict[str, Any]:
        found = {"runs": len(self.status), "seed": self.seed, "status": self.status_counts()}
        names = ["reasons", "selected", "power", "false_winner", "false_winner_upper"]
        names += ["linear_regret", "backend", "warnings", *["by_batch"] * bool(self._course)]
        found |= self.summary() | {name: getattr(self, name) for name in names}
        return found | {"regret_against": self._regret_against}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {"run": np.arange(len(self.status)), **self._measures()}
        names = [status.name.lower() for status in Status]
        columns["status"] = pd.Categorical.from_codes(self.status, pd.Index(names))
        for arm, term in np.ndindex(self.beta.shape[1:]):
            columns[f"estimate_{arm}_{term}"] = self.coefficients[:, arm, term]
            columns[f"se_{arm}_{term}"] = self.standard_errors[:, arm, term]
        kinds = np.array([*reasons_of(self.design.stop), "horizon"], object)
        columns["reason"] = pd.Categorical(kinds[self._decision.reason])
        columns["reason"][self._failed] = None
        return pd.DataFrame(columns | {"selected": self._decision.selected})

    def _figures(self) -> dict[str, Figure]:
        """What is worth a row in the table."""
        figures = {name.replace("_", " "): figure for name, figure in self.summary().items()}
        if is_curved(self.design):
            figures["linear regret"] = self.linear_regret
        if len(reasons := self.reasons) > 2:
            figures |= {f"stopped by {by}": reasons[by] for by in reasons if by != "horizon"}
        leads = zip(arm_names(self.design), self.selected, strict=True)
        most = sorted(leads, key=lambda pair: -pair[1].mean)[:10]
        return figures | {f"arm {arm} leads": share for arm, share in most}

    def _blocks(self) -> list[str | Table]:
        rows = [(name, str(figure)) for name, figure in self._figures().items()]
        ended = ", ".join(f"{n:,} {status}" for status, n in self.status_counts().items() if n)
        head = f"{len(self.status):,} runs: {ended}"
        if isinstance(self.design.world, Trial):
            head += f". A trial has no true mean, so regret is against {self._regret_against}."
        return [head, Table(("figure", "mean ± se"), rows)]

    def plot(
        self, against: Mapping[str, "Simulation"] | None = None, label: str = "this design"
    ) -> "Plot":
        """Stops and regret, batch by batch if they were kept, beside those of other designs."""
        if label in (against or {}):
            raise InputError(f"two designs are labelled {label!r}: give this one another label")
        every = {label: self, **(against or {})}
        followed = all(one._course for one in every.values())
        with_shares = list(every.items())[: 3 * followed]
        figure, (stops, *axes) = drawing.panels(2 + followed + len(with_shares))
        for place, (name, one) in enumerate(every.items()):
            one._check_finite()
            style, counts = line_style(name, place), np.bincount(one.stop_batch)[1:]
            stops.stairs(counts / counts.sum(), np.arange(len(counts) + 1) + 0.5, lw=1.5, **style)
            if followed:
                for axis, regret in zip(axes, REGRETS.values(), strict=False):
                    one._draw_band(axis, regret, style)
                    axis.set(title="Mean, and 80% of runs", ylabel=regret.replace("_", " "))
            else:
                axes[0].hist(one.regret, bins=40, histtype="step", linewidth=1.5, **style)
                axes[0].set(title="Regret of the learned policy", xlabel="regret", ylabel="runs")
        stops.set(title="When runs stop", ylabel="share of runs")
        drawing.count_batches(stops)
        if against:
            stops.legend(frameon=False)
        for axis, (name, one) in zip(axes[2:], with_shares, strict=True):
            for place, arm in enumerate(arm_names(one.design)[: drawing.MOST_LINES]):
                one._draw_band(axis, f"share_{arm}", line_style(arm, place))
            axis.set(title=drawing.text(f"Shares in {name}"), ylabel="while running", ylim=(0, 1))
            axis.legend(title="arm", frameon=False, fontsize="small")
        return figure

    def _series(self, *names: str) -> np.ndarray:
        return np.array([[record[name] for record in self.by_batch] for name in names])

    def _draw_band(self, axis: "Axes", name: str, style: dict[str, Any]) -> None:
        batches, mean, low, high = self._series("batch", name, f"{name}_low", f"{name}_high")
        axis.plot(batches, mean, **style)
        axis.fill_between(batches, low, high, color=style["color"], alpha=0.15, linewidth=0)
        drawing.count_batches(axis)


def line_style(label: str, place: int) -> dict[str, Any]:
    """Lines differ in their dashes too, so that they can be told apart in print."""
    dashes = ("-", "--", ":", "-.")[place % 4]
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    return {"color": f"C{place}", "linestyle": dashes, "label": " " + drawing.text(label)}


def _with_band(name: str, values: np.ndarray) -> dict[str, float]:
    low, high = np.quantile(values, (0.1, 0.9))
    mean = float(values.mean(dtype=float))
    return {name: mean, f"{name}_low": float(low), f"{name}_high": float(high)}


def _mean_probabilities(design: Design, state: State, info: Info) -> Numeric:
    units = info.assigned.sum(1, keepdims=True)
    return (units * info.probabilities).sum(0) / units.sum()


def _trace(run: Ended) -> Any:
    return run.trace


def design_warnings(design: Design, at_horizon: float) -> list[Notice]:
    """About a design of which that share of the runs reached the horizon."""
    return [*(horizon_warnings(design) if at_horizon > _OFTEN else ()), *limit_notices(design)]


def status_warnings(singular: int, non_finite: int, runs: int) -> list[Notice]:
    counted = ((singular_runs, singular), (non_finite_runs, non_finite))
    return [word(count, runs) for word, count in counted if count]


@notice()
def singular_runs(count: int, runs: int) -> str:
    return (
        f"{count:,} of {runs:,} runs ended with an arm that has no fit; their regret is that of "
        "choosing at random. Use more units, a larger clip, less collinear contexts, or a ridge "
        "in the design's model."
    )


@notice()
def non_finite_runs(count: int, runs: int) -> str:
    return (
        f"{count:,} of {runs:,} runs met a non-finite value, so no mean is given. A "
        "sampler, policy or rule gave NaN or infinity, probabilities did not sum to 1, a Bernoulli "
        "mean left [0, 1], or a rule named an arm that does not exist."
    )
