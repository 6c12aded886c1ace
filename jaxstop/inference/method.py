"""What every method of inference is asked, and what it answers."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError, check_per_arm, listed
from jaxstop.base.component import Component, fields_of
from jaxstop.base.progress import Report
from jaxstop.data.log import Log
from jaxstop.data.statistics import Fit, Sigma
from jaxstop.engine.history import History
from jaxstop.inference.evidence import Evidence
from jaxstop.notices.notice import Notice
from jaxstop.parts.design import Design
from jaxstop.parts.rules.online import check_sigma

EVEN_NOISE = "noise of one size within an arm"


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    log: Log
    weights: Float[np.ndarray, "contrasts K d"]
    nulls: Float[np.ndarray, " contrasts"]
    alpha: float
    joint: Float[np.ndarray, "K d"] | None = None  # the point that the joint test is against
    design: Design | None = None
    history: History | None = None
    seed: int = 0
    intervals: bool = True
    """Whether intervals are wanted, or only tests."""
    workers: int | None = None
    progress: Report | None = None
    evidence: Evidence | None = None

    @functools.cached_property
    def known(self) -> Evidence:
        """What is known of the log, shared with other questions about it where there are any."""
        return self.evidence or Evidence(self.log, self.design, self.history)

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

    def stopped_by(self, method: str) -> tuple[Design, History]:
        """The design, for a method that conditions on the log's having followed it."""
        if self.design is None or self.history is None:
            raise InputError(f"{method} needs the design that the experiment followed")
        if self.history.overrun:
            raise InputError(
                f"{describe_overrun(self.log, self.history)}, so {method} does not apply. Use "
                "aipw, which holds whenever the experiment stopped."
            )
        if len(self.history.fired) > len(self.log.batch_names):
            raise InputError(
                f"the rule has looked at batches whose outcomes are still pending, so {method} "
                "does not apply yet. Wait for them, or use aipw."
            )
        return self.history.design, self.history


def check_log(log: object) -> None:
    if not isinstance(log, Log):
        raise InputError(f"log must be a jaxstop Log, got {type(log).__name__}; read_log makes one")
    log.check_arms_can_be_fitted()


def name_batch(history: History, number: int) -> str:
    """Batch ``number``, counted from 1, by the user's own label."""
    label = history.batch_names[number - 1]
    return f"batch {label}" if label == str(number) else f"batch {label!r}"


def describe_overrun(log: Log, history: History) -> str:
    stop, last = (name_batch(history, t) for t in (history.stop_batch or 0, len(history.fired)))
    return f"the design would have stopped at {stop}, but the log goes on to {last}"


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


class Method(Component):
    """What answers a question about a log, with tests and notices beside the intervals."""

    name: ClassVar[str]
    assumes: ClassVar[str]
    needs_design: ClassVar[bool] = False
    honours_units: ClassVar[bool] = False
    """Whether it allows for one person's having several rows."""
    undermined_by: ClassVar[tuple[str, ...]] = ("drift", "curvature")
    """The checks whose findings make it warn: also ``"policy"`` and ``"probabilities"``."""

    def answer(self, question: Question) -> Answers:
        raise NotImplementedError

    def _settings(self) -> tuple[Hashable, ...]:
        values = (np.asarray(getattr(self, field.name)) for field in fields_of(self))
        return type(self), *(tuple(value.ravel().tolist()) for value in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(self._settings())


class SigmaMethod(Method):
    """A method that needs σ: each arm's estimate by default, ``"pooled"``, or a known value."""

    sigma: Sigma = dataclasses.field(default=None, kw_only=True)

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
        rss, freedom = np.asarray(log.totals.squares), np.asarray(log.totals.counts) - log.shape[1]
        if self.sigma is None:
            return log.noise_variances
        known = (
            np.square(self.sigma, dtype=float) if self.knows_sigma else rss.sum() / freedom.sum()
        )
        return np.broadcast_to(known, rss.shape)

    def covariance(self, log: Log) -> np.ndarray:
        """The covariance of each arm's coefficients, as (K, d, d)."""
        return np.asarray(log.inverse_grams * self.variances(log)[:, None, None])

    def check_noise_is_seen(self, log: Log) -> None:
        silent = [
            name for name, v in zip(log.arm_names, self.variances(log), strict=True) if v == 0
        ]
        if silent:
            raise InputError(
                f"the rewards of arm {listed(silent)} never vary around their fit, so {self.name} "
                "has no estimate of its noise"
            )


def contrast_variances(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """What each arm adds to each contrast's variance, as (contrasts, K)."""
    return np.asarray(np.einsum("cki,kij,ckj->ck", weights, covariance, weights))
