"""Setting one number of the rule so that equal arms give a winner at a chosen rate."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, check_number, listed
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.base import names_winner, naming_rule
from jaxstop.core.rules.identification import GLR
from jaxstop.core.step.limit import limit_notices
from jaxstop.show import drawing
from jaxstop.show.notice import Notice, notice
from jaxstop.show.progress import Report
from jaxstop.show.results import Table
from jaxstop.studies.certify.certificate import Certificate
from jaxstop.studies.jobs import figures_of
from jaxstop.studies.tune.parameters import limits_of
from jaxstop.studies.tune.tuning import Tuning, draw_curve, draw_descent, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Plot

RUNS = 100_000
"""At a level of 5% this fixes a boundary's z to within about 0.01."""
_SETTINGS = 24
"""Values that share one set of runs. Their number is fixed, so that one program serves all."""
_LARGEST_Z = 5.0
"""Beyond this, single precision cannot tell a probability from 1."""
SHOWN = ("power", "samples", "stop_batch", "regret", "experiment_regret", "hit_horizon", "cost")


class Level(NamedTuple):
    """A value that gives the level, and the others that were tried on the same runs."""

    design: Design
    path: str
    values: np.ndarray
    rates: list[Figure]

    def figures(self, problem: Any, runs: int, seed: int) -> dict[str, Figure]:
        """The design's figures on ``problem``."""
        return _at_each(self.design, self.path, self._tried, [problem], runs, seed)[0]

    def highest_rate(self, nulls: Sequence[Any], runs: int, seed: int) -> Figure:
        return _highest_rates(self.design, self.path, self._tried, nulls, runs, seed)[0]

    @property
    def _tried(self) -> np.ndarray:
        """The other values keep the program the same."""
        return np.append(self.design.get(self.path), self.values[1:])


def with_equal_arms(problem: Any) -> Problem:
    """``problem``, with the first arm's coefficients for every arm."""
    if not isinstance(problem, Problem) or problem.mean is not None:
        raise InputError(
            "alpha is measured with equal arms, which a trial, a mean function or an environment "
            "of your own cannot be given: state the problem by its beta"
        )
    per_arm = {"beta": problem.beta, "curvature": problem.curvature}
    equal = {
        name: np.broadcast_to(values[0], np.shape(values))
        for name, values in per_arm.items()
        if values is not None
    }
    return problem.replace(equal, prior=None)


def default_runs(alpha: float, at_five_percent: int = RUNS) -> int:
    """A rare error needs more runs to be measured as well."""
    return round(at_five_percent * max(0.02 / alpha, 1))


def _at_each(
    design: Design, path: str, values: np.ndarray, problems: Sequence[Any], runs: int, seed: int
) -> list[dict[str, Figure]]:
    designs = [design.replace({path: value}) for value in values.tolist()]
    return figures_of([own.replace(problem=p) for p in problems for own in designs], runs, seed)


def _highest_rates(
    design: Design, path: str, values: np.ndarray, nulls: Sequence[Any], runs: int, seed: int
) -> list[Figure]:
    rates = [own["false_winner"] for own in _at_each(design, path, values, nulls, runs, seed)]
    return [max(rates[place :: len(values)]) for place in range(len(values))]


def _wide_range(design: Design, path: str) -> np.ndarray:
    start, (low, high) = design.get(path), limits_of(design, path) or (0, np.inf)
    if low >= 0 and high == 1:  # A probability, whose tails matter.
        return special.ndtr(
            np.linspace(max(special.ndtri(low) + 0.02, -_LARGEST_Z), _LARGEST_Z, _SETTINGS)
        )
    if np.isfinite(high - low):
        return np.linspace(low, high, _SETTINGS)
    if start > 0:
        return np.geomspace(start / 100, start * 100, _SETTINGS)
    raise InputError(f"{path} must start above 0, so that its scale is known")


def _crossing(
    rates: np.ndarray, alpha: float, path: str, values: np.ndarray, design: Design
) -> int:
    """The place after which ``rates`` pass ``alpha``."""
    crossings = np.flatnonzero(np.diff(rates > alpha))
    if not len(crossings):
        advice = "tune superiority's probability" if "probability" not in path else "use more runs"
        if options_of(design.policy).drop_below and rates.min() > alpha:
            advice = "lower policy.drop_below (an arm wins once its last rival is dropped)"
        raise InputError(
            f"no {path} from {values[0]:.7g} to {values[-1]:.7g} gives a false-winner rate of "
            f"{alpha:g}: they give {rates.min():.3g} to {rates.max():.3g}. Ask for a rate in that "
            f"range, {advice}, or give the first look more units."
        )
    return int(crossings[0])


def find_level(
    design: Design, path: str, alpha: float, runs: int, seed: int, nulls: Sequence[Any]
) -> Level:
    """A pilot on a tenth of the runs narrows the range, and all of them then place the value.

    The level must hold on each of the problems ``nulls``.
    """

    def measured(values: np.ndarray, count: int) -> tuple[list[Figure], np.ndarray]:
        figures = _highest_rates(design, path, values, nulls, count, seed)
        return figures, np.array([figure.mean for figure in figures])

    wide, pilot_runs = _wide_range(design, path), max(runs // 10, 1)
    rough = measured(wide, pilot_runs)[1]
    place = _crossing(rough, alpha, path, wide, design)
    plausible = np.flatnonzero(abs(rough - alpha) < 5 * np.sqrt(alpha / pilot_runs))
    first, last = min([place, *plausible]) - 1, max([place + 1, *plausible]) + 1
    values = np.interp(np.linspace(first, last, _SETTINGS), np.arange(_SETTINGS), wide)
    figures, rates = measured(values, runs)
    place = _crossing(rates, alpha, path, values, design)
    (low, safe), (high, bold) = sorted(zip(rates[place:][:2], values[place:][:2], strict=True))
    # With few 0/1 outcomes the rate moves in jumps, and a value inside one may lie on either side.
    is_jump = (
        isinstance(getattr(nulls[0], "noise", None), BernoulliNoise) and high - low > 0.25 * alpha
    )
    value = safe if is_jump else np.interp(alpha, [low, high], [safe, bold])
    return Level(design.replace({path: float(value)}), path, values, figures)


def level_warnings(rate: Figure, alpha: float) -> tuple[Notice, ...]:
    is_met = abs(rate.mean - alpha) <= max(5 * rate.se, 0.05 * alpha)
    return () if is_met else (level_missed(rate, alpha),)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AlphaTuning(Tuning):
    """``figures`` has ``false_winner`` with equal arms, and the rest on the design's own problem.

    ``curve`` has the false-winner rate at other values.
    """

    alpha: float
    certificate: Certificate | None = None
    """With ``region``, the bound. ``false_winner`` is then the largest rate seen there."""

    def to_dict(self) -> dict[str, Any]:
        head = {"parameters": self._parameters_as_data, "alpha": self.alpha}
        if found := self.certificate:
            head |= {"bound": found.bound, "least_favourable": found.least_favourable}
        return {**head, **self.figures, **self._noted()}

    def _blocks(self) -> list[str | Table]:
        where = "at its largest" if self.certificate else "with equal arms"
        names = {"false_winner": f"false winner, {where}"}
        rows = [(names.get(n, n.replace("_", " ")), figure) for n, figure in self.figures.items()]
        lines = [
            f"Tuned: {path} = {_as_bars(value) if path.endswith('.probability') else shown(value)}"
            for path, value in self.parameters.items()
        ]
        bound = self.certificate._blocks()[:1] if self.certificate else []
        return [*lines, *bound, Table(("on fresh runs", "mean ± se"), rows)]

    def plot(self) -> "Plot":
        """The bound over a region, the descent under constraints, or else the rate's curve."""
        if self.certificate:
            return self.certificate.plot()
        figure, (axis,) = drawing.panels(1)
        if self.descent:
            draw_descent(axis, {path: self.descent[path] for path in self.parameters})
            return figure
        ((path, value),) = self.parameters.items()
        draw_curve(axis, self.curve, "with equal arms")
        axis.plot(value, self.figures["false_winner"].mean, "o", label="tuned, on fresh runs")
        axis.axhline(self.alpha, color="0.4", linestyle="--", label="alpha")
        axis.set(xlabel=drawing.text(path), ylabel="false-winner rate")
        axis.legend(frameon=False)
        return figure


def _as_bars(probabilities: Any) -> str:
    values = np.atleast_1d(probabilities)
    chances, scores = (f"{own:.6g}" for own in values), (f"{z:.3f}" for z in special.ndtri(values))
    return f"{', '.join(chances)} (z = {', '.join(scores)})"


def check_alpha(design: Design, alpha: float, runs: int | None) -> None:
    check_number("alpha", alpha, at_least=1e-4, below=1)
    if runs and runs * alpha < 20:
        raise InputError(
            f"{runs:,} runs hold too few false winners to set alpha = {alpha:g}: give at least "
            f"{int(np.ceil(20 / alpha)):,}"
        )
    if not names_winner(design.stop):
        raise InputError(
            "alpha is the rate of false winners, but the design's rule names no winner: add the "
            "superiority rule to it, or give your own rule a winner method"
        )
    if isinstance(rule := naming_rule(design.stop), GLR) and rule.epsilon:
        raise InputError(
            "alpha is measured with equal arms, but with an epsilon above 0 GLR is right to name "
            "any of those. Set its delta, and simulate arms that differ by more than epsilon."
        )


def checked_level(
    design: Design, parameters: str | Sequence[str], alpha: float, runs: int | None
) -> tuple[str, int]:
    """The one number to set, and the runs for that."""
    check_alpha(design, alpha, runs)
    paths = [parameters] if isinstance(parameters, str) else list(parameters)
    if len(paths) != 1:
        raise InputError(f"alpha sets exactly one number, got {listed(paths) or 'none'}")
    if not isinstance(design.get(paths[0]), float) or not paths[0].startswith("stop."):
        usual = [path for path in design.paths() if path.endswith(".probability")]
        example = f", such as {listed(usual)}" if usual else ""
        raise InputError(
            f"alpha sets one real number of the rule{example}, which {paths[0]} is not"
        )
    return paths[0], runs or default_runs(alpha)


def tune_to_alpha(
    design: Design,
    parameters: str | Sequence[str],
    alpha: float,
    runs: int | None,
    seed: int,
    report: Report,
) -> AlphaTuning:
    path, runs = checked_level(design, parameters, alpha, runs)
    report(0, 2)
    level = find_level(design, path, alpha, runs, seed, [with_equal_arms(design.world)])
    report(1, 2)
    # The limit may set the number, but real units judge it.
    real = level._replace(design=level.design.on_units())
    rate = real.highest_rate([with_equal_arms(real.design.world)], runs, seed ^ 1)
    tuning = level_tuning(level, rate, alpha, runs, seed)
    report(2, 2)
    warnings = (*level_warnings(rate, alpha), *limit_notices(design))
    return dataclasses.replace(tuning, _warnings=warnings)


def level_tuning(level: Level, rate: Figure, alpha: float, runs: int, seed: int) -> AlphaTuning:
    """``rate`` is that of false winners, and the other figures are measured here."""
    real, path = level._replace(design=level.design.on_units()), level.path
    stated = real.figures(real.design.world, runs, seed ^ 1)
    figures = {"false_winner": rate} | {name: stated[name] for name in SHOWN if name in stated}
    return AlphaTuning(
        design=level.design,
        parameters={path: level.design.get(path)},
        cost=stated.get("cost", Figure(np.nan, np.nan)),
        figures=figures,
        best_fixed_batches=None,
        best_fixed_cost=None,
        descent={},
        curve=list(zip(level.values.tolist(), level.rates, strict=True)),
        _warnings=(),
        large_batch=level.design.large_batch,
        alpha=alpha,
    )


@notice()
def level_missed(rate: Figure, alpha: float) -> str:
    return (
        f"the false-winner rate is {rate} on fresh runs, not {alpha:g}. With few 0/1 outcomes it "
        "moves in jumps, and some rates cannot be reached."
    )
