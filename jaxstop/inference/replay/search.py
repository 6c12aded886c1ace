"""Spending reruns where they decide a test or the end of an interval."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxstop.inference.method import Answer
from jaxstop.inference.replay.cap import SPENT, Cap, conditional_level
from jaxstop.inference.replay.kernel import SCENARIOS
from jaxstop.inference.replay.ranks import LEAST_WORTH, Line, Need, Rank
from jaxstop.inference.replay.reruns import Replayer

_AT_THE_CAP = -2.0
"""No rerun within the cap lies further out than an observed statistic on it, so it is rejected."""


class End(NamedTuple):
    """Where a tail share passes its level. An unresolved end lies on the cap, and has no ``se``."""

    place: float
    se: float
    deciding: list[int]  # the nodes at which more reruns would help
    shortfall: float  # how many times more of them it takes
    beyond: float = 0.0  # the share of the reruns there that the cap left out


class Search:
    """Reruns for the contrasts ``tested`` (m, K, d): worth ``kept``, or all that are allowed."""

    def __init__(self, replayer: Replayer, tested: np.ndarray, kept: float) -> None:
        self.replayer, self.fit, self.kept = replayer, replayer.fit, kept
        self.alpha, self.intervals = replayer.question.alpha, replayer.question.intervals
        self.cap = Cap(self.fit, tested, replayer.design, self.fit.rate_grams)
        self.tail = conditional_level(self.alpha) / 2

    def contrast(self, weights: np.ndarray, null_value: float) -> Answer:
        """The test of ``weights`` (Kd,) against ``null_value``, and the interval if wanted."""
        estimate = weights @ self.fit.beta.ravel()
        se = np.sqrt(weights @ self.fit.covariance @ weights)
        null = float((null_value - estimate) / se)
        line = self._explore(weights / se, null)
        p, test = self._test(line, null, lambda own: min(1, 2 * min(own.above, own.below)))
        details = {
            "runs_kept": line.runs_kept,
            "effective_runs": round(test.kept),
            "p_value_se": 2 * test.se if test.resolved or np.isnan(p) else 0.0,
        }
        if not self.intervals:
            return Answer(np.nan, p_value=p, details=details)
        ends = lower, median, upper = self._ends(line)
        if np.isnan(p) and not lower.place <= null <= upper.place:
            p, details["p_value_se"] = self.alpha, 0.0  # A nearer value is rejected: a bound.
        for name, end in (("lower", lower), ("upper", upper)):
            details |= {f"{name}_se": end.se * se, f"{name}_capped": bool(end.beyond > self.alpha)}
        low, middle, high = (estimate + end.place * se for end in ends)
        return Answer(np.nan if np.isnan(median.se) else middle, low, high, p, details)

    def joint(self, beta: np.ndarray) -> tuple[float, Rank]:
        """The p-value against ``beta``, and the rank of the root of Wald's statistic."""
        gap = (self.fit.beta - beta).ravel()
        place = -np.sqrt(gap @ self.fit.regression.information @ gap)
        scenario, room = self.fit.scenario(beta[None]), self._room_for(place)
        line = Line(self.replayer, np.array([place]), scenario, self.fit.statistic.distances)
        first = [] if self._is_far(place) else [0]
        line.draw(first, lambda: [(0, room, line.rank_at(place, room).shortfall(self.kept))])
        return self._test(line, place, lambda own: own.above)

    def _is_far(self, place: float) -> bool:
        """Whether the cap alone gives a smaller p-value than reruns could."""
        return self.cap.bound(place) < 0.2 / self.kept

    def _room_for(self, place: float) -> float:
        """The cap at this level, or else at a smaller one at which ``place`` is inside it."""
        bound = self.cap.bound(place)
        return self.cap.reach(self.alpha if bound > self.alpha else bound / 10)

    def _explore(self, weights: np.ndarray, null: float) -> Line:
        """Draw until the test at ``null``, and the ends if they are wanted, are precise enough."""
        tested, intervals = [] if self._is_far(null) else [null], self.intervals
        grid = self.cap.places(self.alpha, SCENARIOS - 1) if intervals else np.zeros(0)
        # A test alone may borrow from either side, where an early stop is less rare.
        nodes = np.union1d(grid if intervals else null + np.array([-2, 2]), tested)
        errors = functools.partial(self.fit.statistic.errors, weights=weights)
        line = Line(self.replayer, nodes, self.fit.scenarios_along(weights, nodes), errors)

        def needs() -> Iterator[Need]:
            for end in self._ends(line) if intervals else ():
                yield from ((node, grid[-1], end.shortfall) for node in end.deciding)
            for place in tested:
                test = line.rank_at(place, room := self._room_for(place))
                # Where there are ends, they decide whether the test rejects.
                target = self.kept / 4 if intervals else test.precision_needed(self.tail, self.kept)
                yield int(np.searchsorted(nodes, place)), room, test.shortfall(target)

        first = np.union1d(grid[1:-1][:: 2 if line.reweights else 1], tested)
        line.draw(np.searchsorted(nodes, first).tolist(), needs)
        return line

    def _ends(self, line: Line) -> list[End]:
        """The lower end, the median and the upper end. The median needs the fewest runs."""
        reach = self.cap.reach(self.alpha)
        ranks = [line.rank_at(place, reach) for place in line.nodes]
        asked = (self.tail, -1, self.kept), (0.5, 1, self.kept / 4), (self.tail, 1, self.kept)
        return [_find_end(line, ranks, reach, *one) for one in asked]

    def _test(self, line: Line, place: float, share: Callable[[Rank], float]) -> tuple[float, Rank]:
        """The smallest level at which ``place`` is rejected, or NaN, and the rank there.

        ``share`` is a rank's own p-value. The search starts at α, so that the p-value agrees with
        the interval at that level.
        """
        bound, alpha = self.cap.bound(place), self.alpha
        if self._is_far(place):  # Rounded up to one digit, since more would pass for exact.
            digits, exponent = f"{bound:e}".split("e")
            return float(f"{math.ceil(float(digits))}e{exponent}"), Rank()

        def at_level(level: float) -> float:
            if bound <= level:
                return bound
            ranked = line.rank_at(place, self.cap.reach(level))
            inside = float(share(ranked)) if ranked.resolved else np.nan
            return inside / (1 - SPENT + SPENT * inside)

        def excess(log_level: float) -> float:
            return float(np.log(np.nan_to_num(at_level(np.exp(log_level)), nan=bound)) - log_level)

        p_value = at_level(alpha)
        low, high = np.log([1e-31, alpha] if p_value <= alpha else [alpha, 1])
        if not np.isnan(p_value) and excess(low) > 0 > excess(high):
            p_value = float(np.exp(optimize.brentq(excess, low, high, xtol=1e-4)))
        return p_value, line.rank_at(place, self._room_for(place))


def _find_end(
    line: Line, ranks: list[Rank], cap: float, level: float, side: int, target: float
) -> End:
    """The outermost place on ``side`` (−1 or 1) whose tail share is still above ``level``.

    ``ranks`` are those at the line's nodes, and ``target`` is the precision wanted, in runs.
    """

    def excess(place: float, ranked: Rank) -> float:
        if side * place >= cap:
            return _AT_THE_CAP
        # On the normal scale, the share is close to a straight line.
        share = ranked.below if side > 0 else ranked.above
        return float(special.ndtri(min(share, 1 - 1e-9)) - special.ndtri(level))

    def unresolved(node: int) -> End:
        return End(side * cap, np.nan, [node], LEAST_WORTH / max(ranks[node].kept, 1))

    outwards = np.flatnonzero(np.abs(line.nodes) <= cap).tolist()[::side]
    resolved = [node for node in outwards if ranks[node].resolved]
    accepted = [node for node in resolved if excess(line.nodes[node], ranks[node]) > 0]
    if not resolved:
        return unresolved(outwards[len(outwards) // 2])
    if not accepted:
        return unresolved(outwards[max(outwards.index(resolved[0]) - 1, 0)])
    inner, outer = accepted[-1], accepted[-1] + side
    if outer not in (*resolved, outwards[-1]):
        return unresolved(outer)
    near, far = line.nodes[inner], line.nodes[outer]
    place = optimize.brentq(
        lambda u: np.nan_to_num(excess(u, line.rank_at(u, cap)), nan=1), near, far, xtol=2e-3
    )
    ranked = line.rank_at(place, cap)
    slope = (excess(near, ranks[inner]) - excess(far, ranks[outer])) / abs(far - near)
    if not line.reweights:
        # The two nodes share no reruns, so a steep fall between them may be chance alone.
        slope = min(slope, 1)
    density = np.exp(-(special.ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi)
    se = np.sqrt(level * (1 - level) / max(ranked.worth, 1)) / (density * slope)
    # Where the share falls steeply, fewer runs place the end as precisely.
    shortfall = ranked.shortfall(target / max(slope, 1) ** 2)
    return End(place, se, [inner, outer], shortfall, ranked.beyond)
