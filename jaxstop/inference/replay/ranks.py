"""The rank of an observed statistic among weighted reruns, along a line of null values.

Places on the line are in standard errors from the estimate. At place u, the observed statistic
(estimate − θ)/se is −u.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxstop.base.component import Numeric
from jaxstop.inference.replay.reruns import Measure, Replayer, Runs
from jaxstop.inference.replay.scenarios import Scenario
from jaxstop.maths.namespace import Values, namespace

LEAST_WORTH = 40
"""A rank is resolved once its reruns are worth this many independent ones."""
_CLEAR = 4
"""Standard errors. A count this far above its mean is rare even where few are expected."""
_POOR_YIELD = 24
"""Where a group keeps fewer runs than this, its neighbours are tried too."""

Need = tuple[int, float, float]
"""A node, the cap there, and how many times more reruns its rank takes."""


class Rank(NamedTuple):
    """Where the observed statistic falls among the reruns of one null value."""

    above: Any = np.nan  # the share of reruns at or above it
    below: Any = np.nan  # the share at or below it
    kept: Any = 0.0  # how many independent, equally weighted runs they amount to
    worth: Any = 0.0  # how many such runs would give these shares as precisely
    beyond: Any = 0.0  # the share of reruns that the cap left out

    @property
    def resolved(self) -> Any:
        return self.kept >= LEAST_WORTH

    @property
    def se(self) -> float:
        share = min(self.above, self.below)
        return float(np.sqrt(share * (1 - share) / self.worth)) if self.resolved else np.nan

    def shortfall(self, target: Any) -> Any:
        """How many times more reruns it takes to be worth ``target``."""
        xp = namespace(*self)
        # A tail that few families reach looks more precise than it is, so runs are counted too.
        least = xp.maximum(xp.clip(target, LEAST_WORTH, 150), target / 10)
        return xp.maximum(target / xp.maximum(self.worth, 1), least / xp.maximum(self.kept, 1))

    def precision_needed(self, tail: float, most: float) -> Any:
        """To tell only whether both shares exceed ``tail``: none more, once they clearly do."""
        xp = namespace(*self)
        se = (tail * (1 - tail) / xp.maximum(self.worth, 1)) ** 0.5
        return xp.where(xp.minimum(self.above, self.below) > tail + _CLEAR * se, 0, most)


def rank(values: Values, observed: Any, log_weights: Values, founders: Values, cap: Any) -> Rank:
    """The rank among values within ±``cap``. Errors are summed over the runs of each founder."""
    xp, inside = namespace(values), (abs(values) <= cap) & (log_weights > -np.inf)
    if xp is np and not inside.any():
        return Rank()
    every = xp.exp(log_weights - log_weights.max())
    beyond = (every * ~inside).sum() / every.sum()
    log_weights, values = xp.where(inside, log_weights, -np.inf), xp.where(inside, values, 0)
    weights = xp.exp(log_weights - log_weights.max())
    weights = weights / weights.sum()
    length = {} if xp is np else {"length": len(values)}
    by_family = functools.partial(xp.bincount, founders - founders.min(), **length)

    def worth_of(terms: Numeric) -> Numeric:
        """The variance of ``terms`` over that of their mean; NaN if they are all alike."""
        centred = terms - weights @ terms
        spread = (by_family(weights * centred) ** 2).sum()
        return weights @ centred**2 / xp.where(spread > 1e-20, spread, np.nan)

    # A few families can look alike by chance, so they never count for more than 10 runs each.
    most = xp.minimum(1 / (weights @ weights), 10 / (by_family(weights) ** 2).sum())
    kept = xp.fmin(most, worth_of(values))
    slack = 1e-5 * (1 + xp.abs(observed))
    sides = values >= observed - slack, values <= observed + slack
    shares = [weights @ side for side in sides]
    worth = xp.fmax(kept, worth_of(xp.where(shares[1] < shares[0], sides[1], sides[0]) * 1.0))
    kept, worth = (xp.where(inside.any(), count, 0)[()] for count in (kept, worth))
    # The observed run counts as half a run on each side, so that no share is ever 0.
    above, below = ((0.5 + worth * share) / (1 + worth) for share in shares)
    return Rank(above, below, kept, worth, beyond)


class Line:
    """Reruns drawn at ``nodes``, and the rank at any place between them.

    The policy cancels from the likelihood ratio between two places, so where the noise has a
    likelihood every rerun serves every place. Otherwise a place has its two neighbours' reruns.
    The joint test is a line of one node.
    """

    def __init__(
        self, replayer: Replayer, nodes: np.ndarray, scenarios: Scenario, measure: Measure
    ) -> None:
        self.nodes, self.reweights = nodes, replayer.noise != "residuals" and len(nodes) > 1
        self.groups_at, self.runs_kept = np.zeros(len(nodes), int), 0
        self._replayer, self._scenarios, self._measure = replayer, scenarios, measure

    def draw(self, nodes: list[int], needs: Callable[[], Iterable[Need]]) -> None:
        """A group at each of ``nodes``, and then at most as many again wherever there is need."""
        drawn: list[Runs] = []
        while nodes:
            drawn += self._replayer.draw(self._scenarios, nodes, self._measure)
            self._runs = Runs(*map(np.concatenate, zip(*drawn, strict=True)))
            self.groups_at += np.bincount(nodes, minlength=len(self.nodes))
            self.runs_kept = len(self._runs.source)
            # Each run is weighed against the mixture of all places that were sampled.
            sampled, groups = self.groups_at > 0, np.zeros_like(self.groups_at)
            by_node = self._runs.log_likelihoods[:, sampled] + np.log(self.groups_at[sampled])
            self._log_density = np.logaddexp.reduce(by_node, 1)
            for node, cap, shortfall in needs():
                if shortfall > 1:
                    source = self._source_for(node, cap)
                    more = max(self.groups_at[source], 1) * min(shortfall - 1, 1)
                    groups[source] = max(groups[source], np.ceil(more))
            wanted = np.repeat(np.arange(len(groups)), groups).tolist()
            count = min(len(wanted), self._replayer.most_groups - self.groups_at.sum())
            nodes = [wanted[index * len(wanted) // count] for index in range(count)]

    def _at(self, place: float) -> tuple[Runs, np.ndarray, np.ndarray]:
        """The reruns that serve ``place``, with their statistics and log weights there."""
        runs, numbers = self._runs, np.arange(len(self.nodes))
        nearness = np.maximum(1 - np.abs(numbers - np.interp(place, self.nodes, numbers)), 0)
        if self.reweights:
            values = (runs.error + self.nodes[runs.source] - place) / runs.se
            log_ratios = runs.log_likelihoods @ nearness - self._log_density
            return runs, values, runs.log_weight + log_ratios
        near = Runs(*(part[nearness[runs.source] > 0] for part in runs))
        shares = nearness[near.source] / self.groups_at[near.source]
        return near, near.error / near.se, near.log_weight + np.log(shares)

    def rank_at(self, place: float, cap: float) -> Rank:
        runs, values, log_weights = self._at(place)
        return rank(values, -place, log_weights, runs.founder, cap)

    def _source_for(self, node: int, cap: float) -> int:
        """Where more reruns would most sharpen the rank at ``node``.

        If the observed stop is rare there, that is another node, at which it is common.
        """
        if not (self.reweights and self.groups_at[node]):
            return node
        if (self._runs.source == node).sum() < _POOR_YIELD * self.groups_at[node]:
            for neighbour in (max(node - 1, 0), min(node + 1, len(self.nodes) - 1)):
                if not self.groups_at[neighbour]:
                    return neighbour
        runs, values, log_weights = self._at(self.nodes[node])
        inside = np.abs(values) <= cap
        if not inside.any():
            return node
        squares = np.exp(2 * (log_weights[inside] - log_weights[inside].max()))
        gains = np.bincount(runs.source[inside], squares, len(self.nodes))
        return int(np.argmax(gains / np.maximum(self.groups_at, 1)))
