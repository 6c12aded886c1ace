"""What ``simulate`` returns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.backend.choice import Backend, chosen
from jaxstop.backend.ensemble import saved_runs
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.checks import InputError
from jaxstop.base.component import Numeric
from jaxstop.base.figures import Figure, upper_bound
from jaxstop.base.machine import check_fits
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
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
from jaxstop.studies.course import Course, course_records, draw_regrets, draw_shares
from jaxstop.studies.linear_regret import linear_regret
from jaxstop.studies.measures import Stop, main_measures, reason_measures
from jaxstop.studies.rare import rare_upper_bound

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_OFTEN = 0.05
"""If fewer runs than this reach the horizon, it says little about the rule."""
_TYPICAL_RUNS = 100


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
    _decision: Any
    path: Path | None = None
    _course: Course | None = None
    _own: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _rare: Figure | None = None
    backend: Backend = "xla"

    @property
    def cost(self) -> np.ndarray | None:
        """Regret plus the cost of the samples and the batches, if the design gives either."""
        return self._measures().get("cost")

    @functools.cached_property
    def _finite(self) -> np.ndarray:
        return np.asarray(self.status < Status.NON_FINITE)

    def _check_finite(self) -> None:
        if failed := int((~self._finite).sum()):
            raise InputError(non_finite_runs(failed, len(self.status)))

    def _mean(self, values: np.ndarray) -> Figure:
        self._check_finite()
        return Figure.of(values)

    @property
    def _arms(self) -> tuple[str, ...]:
        world = self.design.world
        return world.arm_names or tuple(map(str, range(world.shape[0])))

    @property
    def reasons(self) -> dict[str, Figure]:
        """The share of runs that each kind of rule stopped, and that reached the horizon."""
        stopped = reason_measures(self.design, self._decision)
        return {kind: self._mean(values) for kind, values in stopped.items()}

    @property
    def selected(self) -> list[Figure]:
        """For each arm, the share of runs that it leads at the end, at the average context."""
        return [self._mean(self._decision.selected == arm) for arm in range(len(self._arms))]

    @property
    def power(self) -> Figure:
        """The share of runs in which the rule names the right arm. NaN if it never names one."""
        return self._share("power")

    @property
    def false_winner(self) -> Figure:
        """The share of runs in which it names any other."""
        return self._rare or self._share("false_winner")

    @property
    def false_winner_upper(self) -> float:
        """An upper bound on that share with 95% confidence, which holds where none is seen too."""
        if self._rare and self._rare.mean > 0:
            return rare_upper_bound(self._rare, len(self.status))
        return float(upper_bound(self._share("false_winner").mean, len(self.status)))

    @functools.cached_property
    def probabilities(self) -> np.ndarray:
        """Each arm's mean probability in each batch, as (runs, batches, K); NaN after the stop.

        The runs are repeated for it on first use. ``simulate_log`` has each unit's.
        """
        floats = self.design.max_batches * len(self._arms)
        check_fits("runs", len(self.status), 16 * floats)
        save = Save(_trace, _mean_probabilities)
        with chosen("xla" if self.backend == "xla" else "auto"):
            parts = saved_runs(self.design, save, range(len(self.status)), seed=self.seed)
            means = np.concatenate(list(parts))
        means[np.arange(self.design.max_batches) >= self.stop_batch[:, None]] = np.nan
        return means

    @functools.cached_property
    def linear_regret(self) -> Figure:
        """The part of regret that even the best linear policy has. NaN for a trial."""
        return linear_regret(self.design, self.seed, self.stop_batch)

    @functools.cached_property
    def by_batch(self) -> list[dict[str, Any]]:
        """The two regrets and each arm's share after each batch, with 10% and 90% points."""
        if self._course is None:
            raise InputError("simulate with by_batch=True to follow the runs batch by batch")
        self._check_finite()
        return course_records(self._course, self.stop_batch, self.design.sizes, self._arms)

    def _measures(self) -> dict[str, np.ndarray]:
        regrets = self.regret, self.experiment_regret
        stop = Stop(self.stop_batch, self.samples, *regrets, self._decision)
        return main_measures(self.design, stop) | {"hit_horizon": self.hit_horizon} | self._own

    def _share(self, verdict: str) -> Figure:
        values = self._measures().get(verdict)
        return Figure(np.nan, np.nan) if values is None else self._mean(values)

    def summary(self) -> dict[str, Figure]:
        """Means over the runs. They are refused if any run failed: see :meth:`status_counts`."""
        means = {name: self._mean(values) for name, values in self._measures().items()}
        return means | ({"false_winner": self._rare} if self._rare else {})

    def status_counts(self) -> dict[str, int]:
        """The runs with each status. Those that only your own code can cause are listed if seen."""
        counts = {status: int((self.status == status).sum()) for status in Status}
        return {
            status.name.lower(): count
            for status, count in counts.items()
            if count or status <= Status.NON_FINITE
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        singular, failed = self.status_counts()["singular"], int((~self._finite).sum())
        return (
            *status_warnings(singular, failed, len(self.status)),
            *(horizon_warnings(self.design) if self.hit_horizon.mean() > _OFTEN else ()),
            *self._scale_warnings(),
            *limit_notices(self.design),
        )

    def _scale_warnings(self) -> list[Notice]:
        world = self.design.world
        rows = np.asarray(world.typical_contexts(), float)
        moments, fits = rows.T @ rows / len(rows), self.coefficients[:_TYPICAL_RUNS]
        return scale_warnings(self.design, world.spreads(), moments, fits)

    @property
    def _regret_against(self) -> str:
        if not isinstance(self.design.world, Trial):
            return "the true mean"
        return "the table's labels" if has_real_regret(self.design) else "the table's linear fit"

    def to_dict(self) -> dict[str, Any]:
        head = {"runs": len(self.status), "seed": self.seed, "status": self.status_counts()}
        names = (
            "reasons",
            "selected",
            "power",
            "false_winner",
            "false_winner_upper",
            "linear_regret",
        )
        return {
            **head,
            **self.summary(),
            **{name: getattr(self, name) for name in names},
            "backend": self.backend,
            "regret_against": self._regret_against,
            **({} if self._course is None else {"by_batch": self.by_batch}),
            "warnings": self.warnings,
        }

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {"run": np.arange(len(self.status)), **self._measures()}
        names = [status.name.lower() for status in Status]
        columns["status"] = pd.Categorical.from_codes(self.status, pd.Index(names))
        for arm, term in np.ndindex(self.beta.shape[1:]):
            columns[f"estimate_{arm}_{term}"] = self.coefficients[:, arm, term]
            columns[f"se_{arm}_{term}"] = self.standard_errors[:, arm, term]
        kinds = np.array([*reasons_of(self.design.stop), "horizon"])
        columns["reason"] = pd.Categorical(
            np.where(self._finite, kinds[self._decision.reason], None)
        )  # type: ignore[call-overload]
        return pd.DataFrame(columns | {"selected": self._decision.selected})

    def _figures(self) -> dict[str, Figure]:
        """What is worth a row in the table."""
        figures = {name.replace("_", " "): figure for name, figure in self.summary().items()}
        if isinstance(self.design.world, Problem) and not self.design.world.best_is_linear:
            figures["linear regret"] = self.linear_regret
        if len(reasons := self.reasons) > 2:
            figures |= {
                f"stopped by {kind}": reasons[kind] for kind in reasons if kind != "horizon"
            }
        leads = sorted(enumerate(self.selected), key=lambda pair: -pair[1].mean)[:10]
        return figures | {f"arm {self._arms[arm]} leads": share for arm, share in sorted(leads)}

    def _blocks(self) -> list[str | Table]:
        rows = [(name, str(figure)) for name, figure in self._figures().items()]
        ended = ", ".join(
            f"{count:,} {name}" for name, count in self.status_counts().items() if count
        )
        note = f"A trial has no true mean, so regret is measured against {self._regret_against}."
        head = f"{len(self.status):,} runs: {ended}"
        return [
            head,
            Table(("figure", "mean ± se"), rows),
            *[note] * isinstance(self.design.world, Trial),
        ]

    def plot(
        self, against: Mapping[str, "Simulation"] | None = None, label: str = "this design"
    ) -> "Plot":
        """Stops and regret, batch by batch if they were kept, beside those of other designs."""
        if label in (against or {}):
            raise InputError(f"two designs are labelled {label!r}: give this one another label")
        every = {label: self, **(against or {})}
        for one in every.values():
            one._check_finite()
        followed = all(one._course is not None for one in every.values())
        with_shares = list(every.items())[: 3 * followed]
        figure, (stops, regrets, *rest) = drawing.panels(2 + followed + len(with_shares))
        draw_stops(stops, every)
        if followed:
            courses = {name: simulation.by_batch for name, simulation in every.items()}
            draw_regrets(regrets, courses, "regret")
            draw_regrets(rest.pop(0), courses, "cumulative_regret")
        else:
            values = [one.regret for one in every.values()]
            regrets.hist(values, bins=40, histtype="step" if against else "bar")
            regrets.set(title="Regret of the learned policy", xlabel="regret", ylabel="runs")
        for axis, (name, one) in zip(rest, with_shares, strict=True):
            draw_shares(axis, one.by_batch, one._arms, f"Shares: {name}" if against else "Shares")
        return figure


def _mean_probabilities(design: Design, state: State, info: Info) -> Numeric:
    units = info.assigned.sum(1, keepdims=True)
    return (units * info.probabilities).sum(0) / units.sum()


def _trace(run: Ended) -> Any:
    return run.trace


def draw_stops(axis: "Axes", simulations: Mapping[str, Simulation]) -> None:
    width = 0.8 / len(simulations)
    for place, (label, simulation) in enumerate(simulations.items()):
        batches, counts = np.unique(simulation.stop_batch, return_counts=True)
        middles = batches - 0.4 + (place + 0.5) * width
        axis.bar(middles, counts / counts.sum(), width, label=" " + drawing.text(label))
    axis.set(title="When runs stop", ylabel="share of runs")
    drawing.count_batches(axis)
    if len(simulations) > 1:
        axis.legend(frameon=False)


def status_warnings(singular: int, non_finite: int, runs: int) -> tuple[Notice, ...]:
    counted = ((singular_runs, singular), (non_finite_runs, non_finite))
    return tuple(word(count, runs) for word, count in counted if count)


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
