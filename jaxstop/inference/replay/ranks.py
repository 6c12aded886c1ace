"""The rank of an observed statistic among weighted reruns, along a line of null values.

Places on the line are in standard errors from the estimate. At place u, the observed statistic
(estimate − θ)/se is −u.
"""

from typing import NamedTuple

import numpy as np

from jaxstop.inference.replay.reruns import Group

LEAST_WORTH = 40
"""A rank is resolved once its reruns are worth this many independent ones."""
_POOR_YIELD = 24
"""Where a group keeps fewer runs than this, its neighbours are tried too."""


class Rank(NamedTuple):
    """Where the observed statistic falls among the reruns of one null value."""

    above: float = np.nan  # the share of reruns at or above it
    below: float = np.nan  # the share at or below it
    kept: float = 0.0  # how many independent, equally weighted runs they amount to
    worth: float = 0.0  # how many such runs would give these shares as precisely
    beyond: float = 0.0  # the share of reruns that the cap left out

    @property
    def resolved(self) -> bool:
        return self.kept >= LEAST_WORTH

    @property
    def se(self) -> float:
        share = min(self.above, self.below)
        return float(np.sqrt(share * (1 - share) / self.worth)) if self.resolved else np.nan

    def shortfall(self, target: float) -> float:
        """How many times more reruns it takes to be worth ``target``."""
        # A tail that few families reach looks more precise than it is, so runs are counted too.
        least = max(LEAST_WORTH, target / 10, min(target, 150))
        return max(target / max(self.worth, 1), least / max(self.kept, 1))


def rank(
    values: np.ndarray, observed: float, log_weights: np.ndarray, founders: np.ndarray, cap: float
) -> Rank:
    """The rank among values within ±``cap``. Errors are summed over the runs of each founder."""
    inside = np.abs(values) <= cap
    if not inside.any():
        return Rank()
    every = np.exp(log_weights - log_weights.max())
    beyond = float(every[~inside].sum() / every.sum())
    values, log_weights, founders = values[inside], log_weights[inside], founders[inside]
    founders = founders - founders.min()
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    def variance_of_mean(centred: np.ndarray) -> float:
        return float((np.bincount(founders, weights * centred) ** 2).sum())

    centred = values - weights @ values
    # A few families can look alike by chance, so they never count for more than 10 runs each.
    kept = min(1 / (weights @ weights), 10 / variance_of_mean(np.ones(1)))
    if (spread := variance_of_mean(centred)) > 0:
        kept = min(kept, weights @ centred**2 / spread)
    slack = 1e-5 * (1 + abs(observed))
    sides = values >= observed - slack, values <= observed + slack
    shares = [float(weights @ side) for side in sides]
    tail = int(shares[1] < shares[0])
    spread = variance_of_mean(sides[tail] - shares[tail])
    worth = max(kept, shares[tail] * (1 - shares[tail]) / spread if spread > 0 else 0)
    # The observed run counts as half a run on each side, so that no share is ever 0.
    above, below = ((0.5 + worth * share) / (1 + worth) for share in shares)
    return Rank(above, below, kept, worth, beyond)


class _Runs(NamedTuple):
    node: np.ndarray
    founder: np.ndarray
    log_weight: np.ndarray
    error: np.ndarray  # the estimate less the run's own θ, in the log's standard errors
    se: np.ndarray  # in the same unit
    log_likelihoods: np.ndarray  # (runs, nodes)


class Line:
    """Reruns drawn at ``nodes``, and the rank at any place between them.

    The policy cancels from the likelihood ratio between two places, so where the noise has a
    likelihood every rerun serves every place. Otherwise a place has its two neighbours' reruns.
    """

    def __init__(self, nodes: np.ndarray, reweights: bool) -> None:
        self.nodes, self.reweights = nodes, reweights
        self.groups_at = np.zeros(len(nodes), int)
        self._parts: list[_Runs] = []

    @property
    def runs_kept(self) -> int:
        return len(self._runs.node)

    def add(self, drawn: list[tuple[int, Group, np.ndarray, np.ndarray]]) -> None:
        """Take in groups, each with its node and its runs' errors and standard errors."""
        for node, group, error, se in drawn:
            self.groups_at[node] += 1
            same = np.ones(len(se), int)
            self._parts.append(
                _Runs(
                    node * same,
                    group.founders,
                    group.log_weight * same,
                    error,
                    se,
                    group.log_likelihoods,
                )
            )
        self._runs = _Runs(*map(np.concatenate, zip(*self._parts, strict=True)))
        # Each run is weighed against the mixture of all places that were sampled.
        sampled = self.groups_at > 0
        by_node = self._runs.log_likelihoods[:, sampled] + np.log(self.groups_at[sampled])
        self._log_density = np.logaddexp.reduce(by_node, 1)

    def _at(self, place: float) -> tuple[_Runs, np.ndarray, np.ndarray]:
        """The reruns that serve ``place``, with their statistics and log weights there."""
        runs, numbers = self._runs, np.arange(len(self.nodes))
        nearness = np.maximum(1 - np.abs(numbers - np.interp(place, self.nodes, numbers)), 0)
        if self.reweights:
            values = (runs.error + self.nodes[runs.node] - place) / runs.se
            log_ratios = runs.log_likelihoods @ nearness - self._log_density
            return runs, values, runs.log_weight + log_ratios
        near = _Runs(*(part[nearness[runs.node] > 0] for part in runs))
        shares = nearness[near.node] / self.groups_at[near.node]
        return near, near.error / near.se, near.log_weight + np.log(shares)

    def rank_at(self, place: float, cap: float) -> Rank:
        runs, values, log_weights = self._at(place)
        return rank(values, -place, log_weights, runs.founder, cap)

    def source_for(self, node: int, cap: float) -> int:
        """Where more reruns would most sharpen the rank at ``node``.

        If the observed stop is rare there, that is another node, at which it is common.
        """
        if not (self.reweights and self.groups_at[node]):
            return node
        if (self._runs.node == node).sum() < _POOR_YIELD * self.groups_at[node]:
            for neighbour in (max(node - 1, 0), min(node + 1, len(self.nodes) - 1)):
                if not self.groups_at[neighbour]:
                    return neighbour
        runs, values, log_weights = self._at(self.nodes[node])
        inside = np.abs(values) <= cap
        if not inside.any():
            return node
        squares = np.exp(2 * (log_weights[inside] - log_weights[inside].max()))
        gains = np.bincount(runs.node[inside], squares, len(self.nodes))
        return int(np.argmax(gains / np.maximum(self.groups_at, 1)))
