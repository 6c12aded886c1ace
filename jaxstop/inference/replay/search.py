"""Spending reruns where they decide a test or the end of an interval."""

from typing import NamedTuple

import numpy as np

from jaxstop.inference.method import Answer
from jaxstop.inference.replay.cap import Cap, conditional_level
from jaxstop.inference.replay.ends import End, find_end
from jaxstop.inference.replay.kernel import SCENARIOS
from jaxstop.inference.replay.ranks import Line, Rank, rank
from jaxstop.inference.replay.reruns import Replayer
from jaxstop.inference.replay.scenarios import Scenario
from jaxstop.logs.fixed_effects import Regression


class Search(NamedTuple):
    replayer: Replayer
    alpha: float
    kept: float
    most_groups: int
    """For one contrast."""

    def contrast(self, weights: np.ndarray, null_value: float, cap: Cap, intervals: bool) -> Answer:
        """The test of ``weights`` (Kd,) against ``null_value``, and the interval if wanted."""
        fit = self.replayer.fit
        estimate, se = weights @ fit.beta.ravel(), np.sqrt(weights @ fit.covariance @ weights)
        null = float((null_value - estimate) / se)
        far = self._is_far(cap, null**2)
        if far and not intervals:
            return Answer(np.nan, p_value=cap.rough_bound(null**2), details={"p_value_se": 0.0})
        line, ends = self._explore(weights / se, None if far else null, cap, intervals)
        p, test = (cap.rough_bound(null**2), Rank()) if far else self._test(line, null, cap)
        if np.isnan(p) and ends and not ends[0].place <= null <= ends[2].place:
            p = self.alpha  # A nearer value is rejected, which bounds it.
        details = {
            "runs_kept": line.runs_kept,
            "effective_runs": round(test.kept),
            "p_value_se": 2 * test.se if test.resolved or np.isnan(p) else 0.0,
        }
        if not ends:
            return Answer(np.nan, p_value=p, details=details)
        lower, median, upper = (estimate + end.place * se for end in ends)
        details["lower_se"], details["upper_se"] = ends[0].se * se, ends[2].se * se
        details["lower_capped"], details["upper_capped"] = (
            bool(end.beyond > self.alpha) for end in ends[::2]
        )
        return Answer(median if ends[1].resolved else np.nan, lower, upper, p, details)

    def _is_far(self, cap: Cap, square: float) -> bool:
        """Whether the cap alone gives a smaller p-value than reruns could."""
        return cap.bound(square) < 0.2 / self.kept

    def _explore(
        self, weights: np.ndarray, null: float | None, cap: Cap, intervals: bool
    ) -> tuple[Line, list[End]]:
        """Draw until the test at ``null``, both ends and the median are precise enough."""
        limit = self.replayer.groups_drawn + self.most_groups
        grid = cap.places(self.alpha, SCENARIOS - 1) if intervals else np.zeros(0)
        tested = [] if null is None else [null]
        # A test alone may borrow from either side, where an early stop is less rare.
        others = grid if intervals else np.add.outer(tested, [-2.0, 2.0]).ravel()
        line = Line(np.union1d(others, tested), self.replayer.reweights)
        scenarios = self.replayer.fit.scenarios_along(weights, line.nodes)
        first = grid[1:-1][:: 2 if line.reweights else 1]
        nodes = np.searchsorted(line.nodes, np.union1d(first, tested)).tolist()
        while True:
            self._extend(line, nodes, scenarios, weights)
            ends = self._ends(line, grid[-1]) if intervals else []
            needs = [(node, grid[-1], end.shortfall) for end in ends for node in end.deciding]
            if null is not None:
                reach = np.sqrt(self._room_for(cap, null**2))
                test = line.rank_at(null, reach)
                shortfall = test.shortfall(self._precision_of_test(test, intervals))
                needs.append((int(np.searchsorted(line.nodes, null)), reach, shortfall))
            nodes = _next_nodes(line, needs, limit - self.replayer.groups_drawn)
            if not nodes:
                return line, ends

    def _precision_of_test(self, ranked: Rank, intervals: bool) -> float:
        if intervals:
            return self.kept / 4  # The ends decide whether the test rejects.
        return float(ranked.precision_needed(conditional_level(self.alpha) / 2, self.kept))

    def _room_for(self, cap: Cap, square: float) -> float:
        """The cap at this level, or else at a smaller one at which the statistic is inside it."""
        bound = cap.bound(square)
        return float(cap.square(self.alpha if bound > self.alpha else bound / 10))

    def _ends(self, line: Line, reach: float) -> list[End]:
        """The lower end, the median and the upper end."""
        ranks = [line.rank_at(place, reach) for place in line.nodes]
        tail = conditional_level(self.alpha) / 2
        return [
            find_end(line, ranks, reach, tail, -1, self.kept),
            # The median needs fewer runs than the tails for the same error.
            find_end(line, ranks, reach, 0.5, 1, self.kept / 4),
            find_end(line, ranks, reach, tail, 1, self.kept),
        ]

    def _test(self, line: Line, null: float, cap: Cap) -> tuple[float, Rank]:
        def inside(square: float) -> float:
            test = line.rank_at(null, np.sqrt(square))
            return min(1.0, 2 * float(min(test.above, test.below))) if test.resolved else np.nan

        test = line.rank_at(null, np.sqrt(self._room_for(cap, null**2)))
        return cap.p_value(null**2, inside, self.alpha), test

    def _extend(
        self, line: Line, nodes: list[int], scenarios: Scenario, weights: np.ndarray
    ) -> None:
        """Draw a group at each of ``nodes``."""
        errors, groups = self.replayer.fit.statistic.errors, self.replayer.draw(scenarios, nodes)
        line.add(
            (node, group, *errors(group.noise, group.variances, weights))
            for node, group in zip(nodes, groups, strict=True)
        )

    def joint(self, beta: np.ndarray, cap: Cap) -> tuple[float, Rank]:
        """The p-value of Wald's statistic against ``beta``, and its rank among the reruns."""
        fit, limit = self.replayer.fit, self.replayer.groups_drawn + self.most_groups
        gap = (fit.beta - beta).ravel()
        observed = float(gap @ fit.regression.information @ gap)
        if self._is_far(cap, observed):
            return cap.rough_bound(observed), Rank()
        scenario = fit.scenario(beta[None])
        parts: list[np.ndarray] = []

        def ranked(square: float) -> Rank:
            values, log_weights, founders = np.concatenate(parts, axis=1)
            return rank(values, observed, log_weights, founders.astype(int), square)

        def inside(square: float) -> float:
            test = ranked(square)
            return float(test.above) if test.resolved else np.nan

        test, more = Rank(), 1
        while test.kept < self.kept and more > 0:
            for group in self.replayer.draw(scenario, [0] * more):
                fits = Regression(group.noise, fit.statistic.periods, group.variances)
                errors = fits.beta.reshape(-1, beta.size)
                values = np.einsum("ri,rij,rj->r", errors, fits.information, errors)
                columns = np.broadcast_arrays(values, group.log_weight, group.founders)
                parts.append(np.array(columns))
            test = ranked(self._room_for(cap, observed))
            more = min(len(parts), limit - self.replayer.groups_drawn)
        return cap.p_value(observed, inside, self.alpha), test


def _next_nodes(line: Line, needs: list[tuple[int, float, float]], room: int) -> list[int]:
    """A node for each further group, at most ``room``, given (node, cap, shortfall) triples."""
    groups = np.zeros(len(line.nodes), int)
    for node, cap, shortfall in needs:
        if shortfall > 1:
            source = line.source_for(node, cap)
            more = max(line.groups_at[source], 1) * min(shortfall - 1, 1)
            groups[source] = max(groups[source], np.ceil(more))
    nodes = np.repeat(np.arange(len(groups)), groups).tolist()
    if len(nodes) <= room:
        return list(nodes)
    return [nodes[index * len(nodes) // room] for index in range(room)]
