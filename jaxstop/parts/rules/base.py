"""What a stopping rule sees, what it answers, and how rules are joined."""

import enum
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_whole
from jaxstop.base.component import Component, static
from jaxstop.data.statistics import Fit
from jaxstop.parts.schedules import Schedule

FAR = 1e4
"""The size of a margin that no change of a setting could overturn. Infinity would leak NaN."""


class Progress(NamedTuple):
    """The experiment after its latest batch."""

    batch: Array  # the number of batches so far
    fit: Fit
    previous_fit: Fit  # the fit one batch earlier
    batch_size: Array
    next_batch_size: Array
    clip: Schedule  # the policy's
    unit_cost: ArrayLike | None  # the design's
    contexts: Any  # (m, d): recent contexts; None unless the rule sets `contexts_needed`
    context_weights: Any  # (m,): they sum to 1, and are 0 on padding


class Verdict(NamedTuple):
    """A rule's answer. It fires when ``margin`` is at least 0."""

    statistic: Array
    threshold: Array
    margin: Array


class Detail(enum.Enum):
    """How much a verdict's margin must tell. Each is dearer to compute than the one before."""

    SIGN = enum.auto()  # Only whether the rule fires.
    GAP = enum.auto()  # Also which arm or rule decides.
    SMOOTH = enum.auto()  # The distance on the scale of :meth:`Rule.margin`.


class Rule(Component):
    """Subclass this and write :meth:`compare`.

    Args:
        min_batches: the rule does not fire before this batch.
        patience: the comparison must hold in this many batches in a row.
    """

    min_batches: int = field(default=1, kw_only=True)
    patience: int = static(default=1, kw_only=True)

    contexts_needed: ClassVar[int] = 0
    """``Progress.contexts`` holds the latest batches: enough of them to have this many rows."""

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        """A statistic and its threshold. The rule fires when the statistic is no larger.

        Either may hold one value for each arm; then every arm must pass.
        """
        raise NotImplementedError(f"{type(self).__name__} must define compare()")

    def applies(self, progress: Progress) -> Array:
        """Whether the rule may fire yet: every arm has a fit, and rewards that vary."""
        return (progress.fit.ready & progress.fit.varied).all()

    def margin(self, statistic: Array, threshold: Array) -> Array:
        """How far the statistic is inside its threshold, on the scale that tuning smooths.

        It is the log of their ratio, and their relative difference unless both are positive.
        """
        positive = (statistic > 0) & (threshold > 0)
        ratio = jnp.log(jnp.where(positive, threshold, 1)) - jnp.log(
            jnp.where(positive, statistic, 1)
        )
        return jnp.where(positive, ratio, 4 * _relative_gap(statistic, threshold))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("min_batches", self.min_batches)
        check_whole("patience", self.patience, at_most=1000)

    def validate_for(self, arms: int | None, batches: int, unit_cost: ArrayLike | None) -> None:
        """Check the settings that depend on the rest of the design."""

    def window(self) -> int:
        return self.contexts_needed

    def initial_memory(self) -> Any:
        return jnp.full(self.patience - 1, -FAR)

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        """The verdict after a batch, and the memory to carry to the next."""
        statistic, threshold = (
            jnp.ravel(part).astype(float) for part in jnp.broadcast_arrays(*self.compare(progress))
        )
        applies = self.applies(progress)
        size = jnp.full_like(statistic, FAR)
        if detail is not Detail.SIGN:
            usable = applies & jnp.isfinite(statistic) & jnp.isfinite(threshold)
            measure = self.margin if detail is Detail.SMOOTH else _relative_gap
            gap = measure(jnp.where(usable, statistic, 1), jnp.where(usable, threshold, 1))
            size = jnp.where(usable, jnp.clip(jnp.abs(gap), 1e-30, FAR), size)
        # The sign comes from the plain comparison, which no rounding of a logarithm can flip.
        margins = jnp.where(applies & (statistic <= threshold), size, -size)
        margins = jnp.where(
            applies & jnp.isnan(statistic + 0 * jnp.sign(threshold)), jnp.nan, margins
        )
        verdict = _select(Verdict(statistic, threshold, margins), largest=False)
        verdict = verdict._replace(statistic=jnp.where(applies, verdict.statistic, jnp.nan))
        return self._wait(memory, verdict, progress)

    def _wait(self, recent: Array, verdict: Verdict, progress: Progress) -> tuple[Array, Verdict]:
        margins = jnp.append(recent, verdict.margin) if self.patience > 1 else verdict.margin[None]
        margin = jnp.where(progress.batch >= self.min_batches, margins.min(), -FAR)
        return margins[1:], verdict._replace(margin=margin)

    def __or__(self, other: "Rule") -> "AnyOf":
        return AnyOf((self, other))

    def __and__(self, other: "Rule") -> "AllOf":
        return AllOf((self, other))


def _relative_gap(statistic: Array, threshold: Array) -> Array:
    size = jnp.maximum(jnp.maximum(jnp.abs(statistic), jnp.abs(threshold)), 1e-18)
    return (threshold - statistic) / size


def _select(verdicts: Verdict, largest: bool) -> Verdict:
    """The verdict with the largest or smallest margin. A NaN margin wins, so that it shows."""
    chosen = Verdict(*(part[0] for part in verdicts))
    for index in range(1, len(verdicts.margin)):
        margin = verdicts.margin[index]
        wins = jnp.isnan(margin) | (margin > chosen.margin if largest else margin < chosen.margin)
        chosen = Verdict(
            *(jnp.where(wins, a[index], b) for a, b in zip(verdicts, chosen, strict=True))
        )
    return chosen


class Joined(Rule):
    """Several rules. The verdict shows the statistic of the one that decides."""

    rules: tuple[Rule, ...]
    needs_all: ClassVar[bool]

    def validate(self) -> None:
        if not isinstance(self.rules, tuple | list) or not self.rules:
            raise InputError(f"rules must be a list of stopping rules, got {self.rules!r}")
        for rule in self.rules:
            if not isinstance(rule, Rule):
                raise InputError(f"rules must be stopping rules, got {rule!r}")
        object.__setattr__(self, "rules", tuple(self.rules))

    def validate_for(self, arms: int | None, batches: int, unit_cost: ArrayLike | None) -> None:
        for rule in self.rules:
            rule.validate_for(arms, batches, unit_cost)

    def window(self) -> int:
        return max(rule.window() for rule in self.rules)

    def initial_memory(self) -> Any:
        return super().initial_memory(), tuple(rule.initial_memory() for rule in self.rules)

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        answers = [r.judge(m, progress, detail) for r, m in zip(self.rules, memory[1], strict=True)]
        memories, verdicts = zip(*answers, strict=True)
        stacked = Verdict(*(jnp.stack(parts) for parts in zip(*verdicts, strict=True)))
        recent, verdict = self._wait(memory[0], _select(stacked, not self.needs_all), progress)
        return (recent, memories), verdict


class AnyOf(Joined):
    """Fires when any of ``rules`` does. Also written ``a | b``."""

    needs_all: ClassVar[bool] = False


class AllOf(Joined):
    """Fires when all of ``rules`` do in the same batch. Also written ``a & b``."""

    needs_all: ClassVar[bool] = True
