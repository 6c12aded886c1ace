"""What to roll out. The text, the report and the policy file all go by this."""

import math
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

from jaxstop.inference.aipw.effects import Effect, Gain

Kind = Literal["withheld", "personalise", "unknown", "unclear", "one_arm"]


class Recommendation(NamedTuple):
    """``"unknown"`` means that the arms cannot be compared, and ``"unclear"`` that none leads."""

    kind: Kind
    arm: str | None
    """The one that looks best for everyone."""
    rivals: tuple[str, ...] = ()


def rivals_of(
    arm: str, effects: Sequence[Effect], closed: Collection[str], sign: int, margin: float = 0
) -> tuple[str, ...]:
    """The open arms that the intervals, which hold together, allow to lead it by ``margin``."""
    ends = {effect.arm: sorted([sign * effect.lower, sign * effect.upper]) for effect in effects}
    ends[effects[0].baseline] = [0, 0]
    others = (name for name in ends if name != arm and name not in closed)
    return tuple(name for name in others if not ends[name][1] < ends[arm][0] + margin)


def recommend(
    best_arm: str | None,
    winner: str | None,
    effects: Sequence[Effect],
    gain: Gain | None,
    closed: Collection[str],
    sign: int,
) -> Recommendation:
    if best_arm is None:
        return Recommendation("withheld", None)
    arm = winner or best_arm
    rivals = rivals_of(arm, effects, closed, sign)
    compared = [effect for effect in effects if arm in (effect.arm, effect.baseline)]
    beats_baseline = any(e.arm == arm and min(sign * e.lower, sign * e.upper) > 0 for e in effects)
    kind: Kind = "one_arm"
    if gain and gain.lower > 0:
        kind = "personalise"
    elif rivals and not any(math.isfinite(effect.upper) for effect in compared):
        kind = "unknown"
    elif rivals and winner is None and not beats_baseline:
        kind = "unclear"
    return Recommendation(kind, arm, rivals)
