"""What an estimator is asked of a log, and what it answers."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError, check_per_arm, listed
from jaxstop.core.estimator import Estimator, name_of
from jaxstop.core.rules.online import check_sigma
from jaxstop.core.settings import Part
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.history import History
from jaxstop.logs.log import Log
from jaxstop.maths.statistics import Fit, Sigma
from jaxstop.show.notice import Notice, notice
from jaxstop.show.progress import Report

EVEN_NOISE = "noise of one size within an arm"


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    evidence: Evidence
    weights: Float[np.ndarray, "contrasts K d"]
    nulls: Float[np.ndarray, " contrasts"]
    alpha: float
    joint: Float[np.ndarray, "K d"] | None = None  # the point that the joint test is against
    seed: int = 0
    intervals: bool = True
    """Whether intervals are wanted, or only tests."""
    workers: int | None = None
    progress: Report | None = None

    @property
    def log(self) -> Log:
        return self.evidence.log

    @property
    def level(self) -> float:
        return 1 - self.alpha

    @property
    def estimates(self) -> np.ndarray:
        return np.einsum("ckd,kd->c", self.weights, self.log.coefficients)

    @property
    def involved(self) -> np.ndarray:
        """Which arms each contrast depends on, as (contrasts, K)."""
        return np.asarray(self.weights.any(2))


class Unanswerable(InputError):
    """The question is sound, but on this log's data the method would give a wrong answer."""

    @property
    def cause(self) -> str:
        """The first sentence. The rest is advice."""
        return str(self).split(". ")[0]


@notice()
def no_interval(why: str) -> str:
    """An unbounded interval is right, but its reader wants to know the cause."""
    return f"{why}."


def check_log(log: object) -> None:
    if not isinstance(log, Log):
        raise InputError(f"log must be a jaxstop Log, got {type(log).__name__}; read_log makes one")
    log.check_arms_can_be_fitted()


def name_batch(history: History, number: int) -> str:
    """Batch ``number``, counted from 1, by the user's own label."""
    label = history.batch_names[number - 1]
    return f"batch {label}" if label == str(number) else f"batch {label!r}"


def describe_overrun(history: History) -> str:
    stop, last = (name_batch(history, t) for t in (history.stop_batch or 0, len(history.fired)))
    return f"the design would have stopped at {stop}, but the log goes on to {last}"


def stopped_by_design(evidence: Evidence, method: str) -> History:
    """The log's history, for a method that conditions on its having followed the design."""
    if (history := evidence.history) is None:
        raise InputError(f"{method} needs the design that the experiment followed")
    if history.overrun:
        cause = describe_overrun(history)
        raise InputError(f"{cause}, so {method} does not apply: use aipw")
    if len(history.fired) > len(evidence.log.batch_names):
        cause = "the rule has looked at batches whose outcomes are still pending"
        raise InputError(f"{cause}, so {method} does not apply yet: wait, or use aipw")
    if retired := evidence.retired_by_hand:
        cause = f"arm {listed(retired)} was retired by hand"
        raise InputError(f"{cause}, but {method}'s reruns would keep it open: use aipw")
    return history


class Answer(NamedTuple):
    """One contrast. What could not be resolved is unbounded, or NaN for a single number."""

    estimate: float
    lower: float = -np.inf
    upper: float = np.inf
    p_value: float = np.nan
    details: Mapping[str, float] = {}


def answers_from(intervals: Iterable[Any], p_values: Any, **details: Any) -> list[Answer]:
    """From estimates, lower ends, upper ends and all else, as arrays over the contrasts."""
    return [
        Answer._make([*row, {name: values[index].item() for name, values in details.items()}])
        for index, row in enumerate(zip(*intervals, p_values, strict=True))
    ]


class Answers(NamedTuple):
    contrasts: list[Answer]
    joint_p_value: float | None = None
    diagnostics: Mapping[str, Any] = {}
    notices: tuple[Notice, ...] = ()
    noise: str = EVEN_NOISE
    """What the method took the noise to be."""
    assumes: str | None = None
    """All that it assumed, for a method that does not take the mean to be linear."""
    draws: Float[np.ndarray, "draws K d"] | None = None


class SigmaEstimator(Estimator, Part):
    """One that needs σ: each arm's estimate by default, ``"pooled"``, or a known value."""

    sigma: Sigma = dataclasses.field(default=None, kw_only=True)

    honours_units: ClassVar[bool] = False
    undermined_by: ClassVar[tuple[str, ...]] = ("drift", "curvature")

    def validate(self) -> None:
        check_sigma(self.sigma)

    def noise_variances(self, fit: Fit) -> Array:
        """Each arm's σ², inside compiled code."""
        check_per_arm("sigma", self.sigma, len(fit.rss))
        return fit.noise_variance(self.sigma)

    @property
    def knows_sigma(self) -> bool:
        return not (self.sigma is None or isinstance(self.sigma, str))

    def variances(self, log: Log) -> np.ndarray:
        """Each arm's σ²."""
        check_per_arm("sigma", self.sigma, len(log.arm_names))
        rss, freedom = log.totals.squares.sum(), log.rows - np.prod(log.shape)
        shared = np.asarray(self.sigma, float) ** 2 if self.knows_sigma else rss / freedom
        return log.noise_variances if self.sigma is None else np.broadcast_to(shared, log.shape[:1])

    def check_noise_is_seen(self, log: Log) -> None:
        if silent := np.array(log.arm_names)[self.variances(log) == 0].tolist():
            raise Unanswerable(
                f"the rewards of arm {listed(silent)} never vary around their fit, so "
                f"{name_of(self)} has no estimate of its noise"
            )
