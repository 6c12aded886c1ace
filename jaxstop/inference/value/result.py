"""What a policy is worth."""

import dataclasses
import math
from typing import Any

from jaxstop.show.results import Result, Table

_FIGURES = ("estimate", "se", "lower", "upper", "fixed_lower", "fixed_upper")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Result):
    """A policy's mean reward a unit or, with a ``baseline``, its lead over that.

    ``lower`` and ``upper`` hold at every look, and the ``fixed`` ends at one. The learned policy
    has only the fixed ends, which then stand in both places. An unknown end is infinite.

    >>> import jaxstop as js, pandas as pd
    >>> totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 5000, "reward": [200, 350]})
    >>> js.evaluate(js.read_log(totals, count="n"), "b", baseline="a").baseline
    "arm 'a'"
    """

    policy: str
    baseline: str | None
    level: float
    estimate: float
    se: float
    lower: float
    upper: float
    fixed_lower: float
    fixed_upper: float
    every_look: bool
    probabilities: str
    """Where the propensities came from: ``"logged"``, ``"design"`` or ``"estimated"``."""
    assumes: str
    warnings: tuple[str, ...] = ()

    @property
    def sentence(self) -> str:
        """The value and its interval in plain words."""
        who = self.policy[0].upper() + self.policy[1:]
        size = f"{self.estimate:z.3g} a unit"
        if self.baseline is not None:
            side = "below" if self.estimate < 0 else "above"
            size = f"{abs(self.estimate):.3g} a unit {side} that of {self.baseline}"
        if not math.isfinite(self.upper):
            return f"{who} has no interval for its value yet."
        looks = "which holds at every look" if self.every_look else "for one look"
        of = "" if self.baseline is None else " of the difference"
        ends = f"{100 * self.level:g}% interval{of} {self.lower:z.3g} to {self.upper:z.3g}"
        return f"{who} has a mean reward {'of ' * (not of)}{size} ({ends}, {looks})."

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def _blocks(self) -> list[str | Table]:
        figures = Table.of([{name: getattr(self, name) for name in _FIGURES}])
        return [self.sentence, figures, f"It assumes {self.assumes}."]
