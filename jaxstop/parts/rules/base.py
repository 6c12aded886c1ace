"""What a stopping rule sees, what it answers, and how rules are joined."""

import enum
import functools
import re
import warnings
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_whole, is_traced
from jaxstop.base.component import Component, first_state, static, unchecked, updated_state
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
    planned_units: Any = None  # in all batches up to the horizon
    open_arms: Any = None  # (K,), or None if no arm can close
    control: int = 0  # the control arm's place
    state: Any = None  # the rule's own, if it has any


class Verdict(NamedTuple):
    """A rule's answer. It fires when ``margin`` is at least 0."""

    statistic: Array
    threshold: Array
    margin: Array
    reason: Any = None  # If there are several: the first of :func:`reasons_of` that fires.
    winner: Any = None  # If the rule can name one: the arm, or −1.


class _Memory(NamedTuple):
    recent: Array  # the margins that patience still counts
    state: Any


class Detail(enum.Enum):
    """How much a verdict's margin must tell. Each is dearer to compute than the one before."""

    FIRES = enum.auto()  # Only whether the rule fires. The statistic means nothing.
    SIGN = enum.auto()  # The same, from a statistic that many thresholds can share.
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
    by_context: ClassVar[bool] = False
    """Whether it weighs those rows by ``context_weights``, so that one may stand for many units."""
    _fires_above: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "compare" in vars(cls) and "by_context" not in vars(cls):
            cls.by_context = False  # A parent's promise does not cover new code.
        super().__init_subclass__()

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        """A statistic and its threshold. The rule fires when the statistic is no larger.

        Either may hold one value for each arm; then every arm must pass.
        """
        raise NotImplementedError(f"{type(self).__name__} must define compare()")

    def initial_state(self, arms: int, terms: int) -> Any:
        """Any pytree of arrays to carry from batch to batch, or None."""
        return None

    def next_state(self, state: Any, progress: Progress) -> Any:
        """The state after a batch in which the rule applies. ``compare`` finds it in progress."""
        raise NotImplementedError(
            f"{type(self).__name__} has state, so it must define next_state()"
        )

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

    @property
    def _inner(self) -> "Rule":
        """The design's own rule, where this one only wraps it for a sweep or for tuning."""
        return self

    def window(self) -> int:
        return self.contexts_needed

    def initial_memory(self) -> Any:
        return jnp.full(self.patience - 1, -FAR)

    def _start(self, arms: int, terms: int) -> Any:
        """What :meth:`judge` carries into the first batch."""
        state = first_state(self, arms, terms)
        return self.initial_memory() if state is None else _Memory(self.initial_memory(), state)

    def _compare_roughly(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        """Any two values that are in the same order as those of :meth:`compare`."""
        return self.compare(progress)

    def _distance(self, statistic: Array, threshold: Array) -> Array:
        # "margin" is also a natural name for a setting.
        margin = self.margin if callable(self.margin) else functools.partial(Rule.margin, self)
        return margin(statistic, threshold)

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        """The verdict after a batch, and the memory to carry to the next."""
        recent, state = memory if isinstance(memory, _Memory) else (memory, None)
        applies = self.applies(progress)
        if state is not None:
            state = updated_state(self, applies, state, self.next_state(state, progress))
            progress = progress._replace(state=state)
        compare = self._compare_roughly if detail is Detail.FIRES else self.compare
        statistic, threshold = (
            jnp.ravel(part).astype(float) for part in jnp.broadcast_arrays(*compare(progress))
        )
        size = jnp.full_like(statistic, FAR)
        if detail in (Detail.GAP, Detail.SMOOTH):
            usable = applies & jnp.isfinite(statistic) & jnp.isfinite(threshold)
            measure = self._distance if detail is Detail.SMOOTH else _relative_gap
            gap = measure(jnp.where(usable, statistic, 1), jnp.where(usable, threshold, 1))
            size = jnp.where(usable, jnp.clip(jnp.abs(gap), 1e-30, FAR), size)
        # The sign comes from the plain comparison, which no rounding of a logarithm can flip.
        holds = statistic >= threshold if self._fires_above else statistic <= threshold
        margins = jnp.where(applies & holds, size, -size)
        if progress.open_arms is not None and margins.shape == progress.open_arms.shape:
            margins = jnp.where(progress.open_arms, margins, FAR)
        margins = jnp.where(
            applies & jnp.isnan(statistic + 0 * jnp.sign(threshold)), jnp.nan, margins
        )
        verdict = _select(statistic, threshold, margins, largest=False)
        verdict = verdict._replace(statistic=jnp.where(applies, verdict.statistic, jnp.nan))
        recent, verdict = self._wait(recent, verdict, progress)
        return (recent if state is None else _Memory(recent, state)), verdict

    def _wait(self, recent: Array, verdict: Verdict, progress: Progress) -> tuple[Array, Verdict]:
        margins = jnp.append(recent, verdict.margin) if self.patience > 1 else verdict.margin[None]
        margin = jnp.where(progress.batch >= self.min_batches, margins.min(), -FAR)
        return margins[1:], verdict._replace(margin=margin)

    def __or__(self, other: "Rule") -> "AnyOf":
        return AnyOf._of_operands(self, other)

    def __and__(self, other: "Rule") -> "AllOf":
        return AllOf._of_operands(self, other)


def _members(rule: Any, kind: type["Joined"]) -> tuple[Rule, ...]:
    """What ``rule`` adds to a joined rule of this kind: its own rules, if that changes nothing."""
    if type(rule) is not kind or is_traced(rule.min_batches):
        return (rule,)
    return tuple(rule.rules) if rule.patience == rule.min_batches == 1 else (rule,)


def _relative_gap(statistic: Array, threshold: Array) -> Array:
    size = jnp.maximum(jnp.maximum(jnp.abs(statistic), jnp.abs(threshold)), 1e-18)
    return (threshold - statistic) / size


def _select(statistics: Array, thresholds: Array, margins: Array, largest: bool) -> Verdict:
    """The verdict with the largest or smallest margin. A NaN margin wins, so that it shows."""
    chosen = statistics[0], thresholds[0], margins[0]
    for index in range(1, len(margins)):
        other = statistics[index], thresholds[index], margins[index]
        wins = jnp.isnan(other[2]) | (other[2] > chosen[2] if largest else other[2] < chosen[2])
        chosen = jax.tree.map(lambda new, old, wins=wins: jnp.where(wins, new, old), other, chosen)
    return Verdict(*chosen)


class Joined(Rule):
    """Several rules. The verdict shows the statistic of the one that decides."""

    rules: tuple[Rule, ...]
    needs_all: ClassVar[bool]
    _operands: ClassVar[tuple[Rule, ...]] = ()  # The two sides of ``|`` or ``&``, if so written.

    @classmethod
    def _of_operands(cls, left: Rule, right: Rule) -> Self:
        joined = cls((*_members(left, cls), *_members(right, cls)))
        return unchecked(joined, _operands=(left, right)) if len(joined.rules) > 2 else joined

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

    def _start(self, arms: int, terms: int) -> Any:
        return self.initial_memory(), tuple(rule._start(arms, terms) for rule in self.rules)

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        answers = [r.judge(m, progress, detail) for r, m in zip(self.rules, memory[1], strict=True)]
        memories, verdicts = zip(*answers, strict=True)
        columns = [jnp.stack([verdict[part] for verdict in verdicts]) for part in range(3)]
        chosen = _select(columns[0], columns[1], columns[2], not self.needs_all)
        recent, verdict = self._wait(memory[0], chosen, progress)
        return (recent, memories), verdict._replace(**self._ending(verdicts))

    def _ending(self, verdicts: tuple[Verdict, ...]) -> dict[str, Any]:
        winners = [verdict.winner for verdict in verdicts if verdict.winner is not None]
        if self.needs_all:
            return {"winner": winners[0] if winners else None}
        reason, winner, after = jnp.int32(0), jnp.int32(-1), len(reasons_of(self))
        for rule, verdict in zip(self.rules[::-1], verdicts[::-1], strict=True):
            after -= len(reasons_of(rule))
            fires = verdict.margin >= 0
            reason = jnp.where(
                fires, after + (0 if verdict.reason is None else verdict.reason), reason
            )
            winner = jnp.where(fires, -1 if verdict.winner is None else verdict.winner, winner)
        return {"reason": reason, "winner": winner if winners else None}

    def current_path(self, path: str) -> str:
        """Paths into ``a | b | c`` may also be spelled as if it were nested either way."""
        known = _paths_of(self)
        if path in known:
            self._warn_of_two_readings(path)
        if path in known or len(self.rules) < 3:
            return path
        nested = unchecked(self, rules=self.rules[:-1], _operands=())
        if path.startswith("rules.0.rules."):
            found = nested.current_path(path.removeprefix("rules.0."))
        elif later := re.match(r"rules\.1\.rules\.(\d+)(.*)", path):
            found = f"rules.{int(later[1]) + 1}{later[2]}"
        else:
            found = re.sub(r"^rules\.1\.", f"rules.{len(self.rules) - 1}.", path)
        return found if found in known else path

    def _warn_of_two_readings(self, path: str) -> None:
        """In version 0.1.0, ``rules.0`` and ``rules.1`` were the two sides of the last operator."""
        for place, operand in enumerate(self._operands):
            earlier = {f"rules.{place}.{own}" for own in _paths_of(operand)}
            if operand is not self.rules[place] and path in earlier:
                warnings.warn(
                    f"{path} belongs to rule {place} of these {len(self.rules)}, counting from 0. "
                    f"In version 0.1.0 it meant the {('left', 'right')[place]} side of the last | "
                    "or &. List the rules in AnyOf([...]) or AllOf([...]) to leave no doubt.",
                    stacklevel=1,
                )


def _paths_of(rule: Rule) -> set[str]:
    """The paths of a rule's settings, and of the parts that hold them."""
    steps = [path.split(".") for path in rule.paths()]
    return {".".join(own[:end]) for own in steps for end in range(1, len(own) + 1)}


class AnyOf(Joined):
    """Fires when any of ``rules`` does. Also written ``a | b``."""

    needs_all: ClassVar[bool] = False


class AllOf(Joined):
    """Fires when all of ``rules`` do in the same batch. Also written ``a & b``."""

    needs_all: ClassVar[bool] = True


def flat_rules(rule: Rule) -> list[Rule]:
    """The simple rules that ``rule`` is made of."""
    if isinstance(rule, Joined):
        return [simple for part in rule.rules for simple in flat_rules(part)]
    return [rule]


def reasons_of(rule: Rule) -> list[str]:
    """The kind of each rule that can stop a run by itself, as a design file spells it."""
    if isinstance(rule, AnyOf):
        return [reason for part in rule.rules for reason in reasons_of(part)]
    if isinstance(rule, AllOf):
        return ["all"]
    return [re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(rule).__name__).lower()]
