"""What a stopping rule sees, what it answers, and how rules are joined."""

import inspect
import re
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxstop.base.checks import InputError, is_traced
from jaxstop.base.component import PyTree, method_of, static
from jaxstop.core.schedules import Schedule
from jaxstop.core.settings import Part, whole
from jaxstop.maths.statistics import Fit


class Progress(NamedTuple):
    """The experiment after its latest batch, as a rule sees it.

    >>> import jaxstop as js
    >>> class Precise(js.Rule):
    ...     def compare(self, progress: js.Progress):
    ...         return progress.fit.covariance()[:, 0, 0].sum() ** 0.5, 0.15
    """

    batch: Array  # the number of batches so far
    fit: Fit
    previous_fit: Fit  # the fit one batch earlier
    batch_size: Array
    next_batch_size: Array
    clip: Schedule  # the policy's
    unit_cost: ArrayLike | None  # the design's
    contexts: Float[Any, "m d"] = None  # recent ones, if the rule sets `contexts_needed`
    context_weights: Float[Any, " m"] = None  # they sum to 1, and are 0 on padding
    planned_units: Any = None  # in all batches up to the horizon
    open_arms: Bool[Any, " K"] = None  # false for an arm that has been dropped or retired
    control: int = 0  # the control arm's place
    state: PyTree = None  # the rule's own, if it has any
    binary: Array | None = None  # whether the rewards are 0/1; None if known to be continuous


class Rule(Part):
    """A stopping rule. Subclass this and write :meth:`compare`; the other methods are optional.

    Args:
        min_batches: the rule does not fire before this batch.
        patience: the comparison must hold in this many batches in a row.

    >>> import jaxstop as js
    >>> class Enough(js.Rule):
    ...     units: float
    ...     def compare(self, progress):
    ...         return self.units, progress.fit.counts.sum()
    >>> design = js.Design(js.Thompson(), Enough(150), 50, 9, js.Problem([[0], [1]]))
    >>> js.simulate(design, 2).stop_batch.tolist()
    [3, 3]
    """

    min_batches: int = field(default=1, kw_only=True, metadata=whole())
    patience: int = field(default=1, kw_only=True, metadata=whole(static=True, at_most=1000))

    contexts_needed: ClassVar[int] = 0
    """``Progress.contexts`` holds the latest batches: enough of them to have this many rows."""
    by_context: ClassVar[bool] = False
    """Whether it weighs those rows by ``context_weights``, so that one may stand for many units."""
    fires_above: ClassVar[bool] = False
    """Whether the rule fires when its statistic is at least the threshold, instead of at most."""
    _is_smoothed: ClassVar[bool] = False
    """Whether it is tuning's smooth stand-in for a rule, through which a gradient may pass."""
    _needs_intercept: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "compare" in vars(cls) and "by_context" not in vars(cls):
            cls.by_context = False  # A parent's promise does not cover new code.
        if inspect.get_annotations(cls).get("fires_above") in (bool, "bool"):
            cls.fires_above = static(default=vars(cls).get("fires_above", False))
        super().__init_subclass__()

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        """A statistic and its threshold. The rule fires when the statistic is no larger.

        Either may hold one value for each arm; then every open arm must pass.
        """
        raise NotImplementedError(f"{type(self).__name__} must define compare()")

    def applies(self, progress: Progress) -> Array:
        """Whether the rule may fire yet: every arm has a fit, and rewards that vary."""
        return progress.fit.is_ready(with_noise=True)

    def winner(self, progress: Progress) -> ArrayLike:
        """The arm that the rule names as it fires, or −1 for none."""
        return -1

    def right_winners(self, means: Float[Array, " K"]) -> Bool[Array, " K"]:
        """Which arms it would be right to name, given their true ``means``: the strictly best."""
        rounding = (1e-12 if means.dtype == jnp.float64 else 1e-6) * jnp.abs(means).max()
        leaders = means >= means.max() - rounding
        return leaders & (leaders.sum() == 1)

    def initial_state(self, arms: int, terms: int) -> PyTree:
        """Any pytree of arrays to carry from batch to batch, or None."""
        return None

    def next_state(self, state: PyTree, progress: Progress) -> PyTree:
        """The state after a batch in which the rule applies. ``compare`` finds it in progress."""
        raise NotImplementedError(f"{type(self).__name__} has state, so it needs next_state()")

    def limits(self) -> dict[str, tuple[float, float]]:
        """The least and the largest value that tuning may give each setting that is named."""
        return self._ranges()

    def margin(self, statistic: Array, threshold: Array) -> Array:
        """How far the statistic is inside its threshold, on the scale that tuning smooths.

        It is the log of their ratio, and their relative difference unless both are positive.
        """
        positive = (statistic > 0) & (threshold > 0)
        log_threshold, log_statistic = (
            jnp.log(jnp.where(positive, value, 1)) for value in (threshold, statistic)
        )
        far_off = 4 * relative_gap(statistic, threshold)
        return jnp.where(positive, log_threshold - log_statistic, far_off)

    def _distance(self, statistic: Array, threshold: Array) -> Array:
        """:meth:`margin`, whose name a rule may have given to a setting instead."""
        margin = method_of(self, "margin")
        return margin(statistic, threshold) if margin else Rule.margin(self, statistic, threshold)

    def _passes(self, progress: Progress) -> Array | None:
        """Whether each arm passes, if that can be told more cheaply than by :meth:`compare`."""
        return None

    def _has_control(self) -> bool:
        """Whether it compares the other arms with the control."""
        return False

    def _check_in(self, design: Any) -> None:
        """Check the settings that depend on the rest of the design."""

    def _check_under_ridge(self) -> None:
        """Refuse a model with a ridge, if that voids the rule's promise."""

    def __or__(self, other: "Rule") -> "AnyOf":
        return AnyOf((*AnyOf._members(self), *AnyOf._members(other)))

    def __and__(self, other: "Rule") -> "AllOf":
        return AllOf((*AllOf._members(self), *AllOf._members(other)))


def relative_gap(statistic: Array, threshold: Array) -> Array:
    size = jnp.maximum(jnp.maximum(jnp.abs(statistic), jnp.abs(threshold)), 1e-18)
    return (threshold - statistic) / size


class Joined(Rule):
    """A rule that is made of others. A result shows the statistic of the one that decides."""

    rules: tuple[Rule, ...]

    @classmethod
    def _members(cls, rule: Any) -> tuple[Rule, ...]:
        """What ``rule`` adds: its own rules, if it is of this kind and that changes nothing."""
        if type(rule) is not cls or is_traced(rule.min_batches):
            return (rule,)
        return tuple(rule.rules) if rule.patience == rule.min_batches == 1 else (rule,)

    def validate(self) -> None:
        rules = tuple(self.rules) if isinstance(self.rules, tuple | list) else ()
        if not rules or not all(isinstance(rule, Rule) for rule in rules):
            raise InputError(f"rules must be a list of stopping rules, got {self.rules!r}")
        vars(self).update(rules=rules)


class AnyOf(Joined):
    """Fires when any of ``rules`` does. Also written ``a | b``.

    >>> import jaxstop as js
    >>> type(js.Threshold(0.02) | js.Fixed(10)) is js.AnyOf
    True
    """


class AllOf(Joined):
    """Fires when all of ``rules`` do in the same batch. Also written ``a & b``.

    >>> import jaxstop as js
    >>> (js.Threshold(0.02) & js.Fixed(3)).get("rules.1.batches")
    3
    """


def flat_rules(rule: Rule) -> list[Rule]:
    """The simple rules that ``rule`` is made of."""
    if isinstance(rule, Joined):
        return [simple for part in rule.rules for simple in flat_rules(part)]
    return [rule]


def deciders_of(rule: Rule) -> list[Rule]:
    """The rules that can each stop a run by themselves. A run's reason is a place among them."""
    if isinstance(rule, AnyOf):
        return [decider for part in rule.rules for decider in deciders_of(part)]
    return [rule]


def reasons_of(rule: Rule) -> list[str]:
    """The kind of each decider, as a design file spells it."""
    names = ["All" if isinstance(r, AllOf) else type(r).__name__ for r in deciders_of(rule)]
    return [re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower() for name in names]


def naming_rule(rule: Rule) -> Rule | None:
    """The first simple rule within ``rule`` that can name a winner."""
    for simple in flat_rules(rule):
        if method_of(simple, "winner") and type(simple).winner is not Rule.winner:
            return simple
    return None


def names_winner(rule: Rule) -> bool:
    return naming_rule(rule) is not None
