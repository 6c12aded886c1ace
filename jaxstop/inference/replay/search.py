"""Spending reruns where they decide a test or the end of an interval."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxstop.inference.method import Answer
from jaxstop.inference.replay.cap import Cap, conditional_level
from jaxstop.inference.replay.ends import End, find_end
from jaxstop.inference.replay.kernel import SCENARIOS
from jaxstop.inference.replay.ranks import Line, Rank
from jaxstop.inference.replay.reruns import Replayer

Need = tuple[int, float, float]
"""A node, the cap there, and how many times more reruns its rank takes."""


class Search:
    """The reruns for one hypothesis: enough to be worth ``kept``, or else all that are allowed."""

    def __init__(self, replayer: Replayer, cap: Cap, alpha: float, kept: float) -> None:
        self.replayer, self.fit = replayer, replayer.fit
        self.cap, self.alpha, self.kept = cap, alpha, kept
        self.tail = conditional_level(alpha) / 2

    def contrast(self, weights: np.ndarray, null_value: float, intervals: bool) -> Answer:
        """The test of ``weights`` (Kd,) against ``null_value``, and the interval if wanted."""
        estimate = weights @ self.fit.beta.ravel()
        se = np.sqrt(weights @ self.fit.covariance @ weights)
        null = float((null_value - estimate) / se)
        line = self._explore(weights / se, null, intervals)
        p, test = self._test(line, null, lambda own: min(1, 2 * min(own.above, own.below)))
        details = {
            "runs_kept": line.runs_kept,
            "effective_runs": round(test.kept),
            "p_value_se": 2 * test.se if test.resolved or np.isnan(p) else 0.0,
        }
        if not intervals:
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
        line = Line(np.array([place]), scenario, self.fit.statistic.distances, reweights=False)
        first = [] if self._is_far(place) else [0]
        self._draw(line, first, lambda: [(0, room, line.rank_at(place, room).shortfall(self.kept))])
        return self._test(line, place, lambda own: own.above)

    def _is_far(self, place: float) -> bool:
        """Whether the cap alone gives a smaller p-value than reruns could."""
        return self.cap.bound(place**2) < 0.2 / self.kept

    def _room_for(self, place: float) -> float:
        """The cap at this level, or else at a smaller one at which ``place`` is inside it."""
        bound = self.cap.bound(place**2)
        return self.cap.reach(self.alpha if bound > self.alpha else bound / 10)

    def _explore(self, weights: np.ndarray, null: float, intervals: bool) -> Line:
        """Draw until the test at ``null``, and the ends if they are wanted, are precise enough."""
        tested = [] if self._is_far(null) else [null]
        grid = self.cap.places(self.alpha, SCENARIOS - 1) if intervals else np.zeros(0)
        # A test alone may borrow from either side, where an early stop is less rare.
        nodes = np.union1d(grid if intervals else null + np.array([-2, 2]), tested)
        errors = functools.partial(self.fit.statistic.errors, weights=weights)
        line = Line(
            nodes, self.fit.scenarios_along(weights, nodes), errors, self.replayer.reweights
        )

        def needs() -> Iterator[Need]:
            for end in self._ends(line) if intervals else ():
                yield from ((node, grid[-1], end.shortfall) for node in end.deciding)
            for place in tested:
                test = line.rank_at(place, room := self._room_for(place))
                # Where there are ends, they decide whether the test rejects.
                target = self.kept / 4 if intervals else test.precision_needed(self.tail, self.kept)
                yield int(np.searchsorted(nodes, place)), room, test.shortfall(target)

        first = np.union1d(grid[1:-1][:: 2 if line.reweights else 1], tested)
        self._draw(line, np.searchsorted(nodes, first).tolist(), needs)
        return line

    def _draw(self, line: Line, nodes: list[int], needs: Callable[[], Iterable[Need]]) -> None:
        """A group at each of ``nodes``, and then at most as many again wherever there is need."""
        while nodes:
            line.add(nodes, self.replayer.draw(line.scenarios, nodes))
            groups = np.zeros(len(line.nodes), int)
            for node, cap, shortfall in needs():
                if shortfall > 1:
                    source = line.source_for(node, cap)
                    more = max(line.groups_at[source], 1) * min(shortfall - 1, 1)
                    groups[source] = max(groups[source], np.ceil(more))
            wanted = np.repeat(np.arange(len(groups)), groups).tolist()
            count = min(len(wanted), self.replayer.most_groups - line.groups_at.sum())
            nodes = [wanted[index * len(wanted) // count] for index in range(count)]

    def _ends(self, line: Line) -> list[End]:
        """The lower end, the median and the upper end. The median needs the fewest runs."""
        reach = self.cap.reach(self.alpha)
        ranks = [line.rank_at(place, reach) for place in line.nodes]
        asked = (self.tail, -1, self.kept), (0.5, 1, self.kept / 4), (self.tail, 1, self.kept)
        return [find_end(line, ranks, reach, *one) for one in asked]

    def _test(self, line: Line, place: float, share: Callable[[Rank], float]) -> tuple[float, Rank]:
        """The p-value and the rank at ``place``. ``share`` is a rank's own p-value."""
        if self._is_far(place):
            return self.cap.rough_bound(place**2), Rank()

        def inside(reach: float) -> float:
            test = line.rank_at(place, reach)
            return float(share(test)) if test.resolved else np.nan

        test = line.rank_at(place, self._room_for(place))
        return self.cap.p_value(place**2, inside, self.alpha), test
