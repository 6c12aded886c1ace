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
    """The open arms that the intervals, which hold together, do not put behind it."""


def recommend(
    best_arm: str | None,
    winner: str | None,
    effects: Sequence[Effect],
    gain: Gain | None,
    dropped: Collection[str],
    sign: int,
) -> Recommendation:
    if best_arm is None:
        return Recommendation("withheld", None)
    arm, baseline = winner or best_arm, effects[0].baseline
    ends = {effect.arm: sorted([sign * effect.lower, sign * effect.upper]) for effect in effects}
    ends[baseline] = [0, 0]
    others = [name for name in ends if name != arm and name not in dropped]
    rivals = tuple(name for name in others if not ends[name][1] < ends[arm][0])
    compared = [effect for effect in effects if arm in (effect.arm, effect.baseline)]
    kind: Kind = "one_arm"
    if gain and gain.lower > 0:
        kind = "personalise"
    elif others and not any(math.isfinite(effect.upper) for effect in compared):
        kind = "unknown"
    elif rivals and winner is None and not ends[arm][0] > 0:
        kind = "unclear"
    return Recommendation(kind, arm, rivals)
