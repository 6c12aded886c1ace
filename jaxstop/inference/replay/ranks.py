"""The rank of an observed statistic among weighted reruns, along a line of null values.

Places on the line are in standard errors from the estimate. At place u, the observed statistic
(estimate − θ)/se is −u.
"""

from typing import NamedTuple

import numpy as np

from jaxstop.inference.replay.reruns import Group

LEAST_WORTH = 40
"""A rank is resolved once its reruns are worth this many independent ones."""


class Rank(NamedTuple):
    """Where the observed statistic falls among the reruns of one null value."""

    above: float = np.nan  # the share of reruns at or above it
    below: float = np.nan  # the share at or below it
    kept: float = 0.0  # how many independent, equally weighted runs they amount to
    worth: float = 0.0  # how many such runs would give these shares as precisely

    @property
    def resolved(self) -> bool:
        return self.kept >= LEAST_WORTH

    @property
    def se(self) -> float:
        share = min(self.above, self.below)
        return float(np.sqrt(share * (1 - share) / self.worth))


def rank(
    values: np.ndarray, observed: float, log_weights: np.ndarray, families: np.ndarray
) -> Rank:
    """Runs of one family share a founder, so errors are summed family by family."""
    if not len(values):
        return Rank()
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    def variance_of_mean(centred: np.ndarray) -> float:
        return float((np.bincount(families, weights * centred) ** 2).sum())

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
    return Rank(above, below, kept, worth)


class Line:
    """Reruns from β̂ + u·``direction`` for several u, and the ranks that follow from them.

    With Gaussian ``variances``, the policy cancels from the likelihood ratio between two places,
    so every rerun serves every place. Otherwise a place has only its own reruns.
    """

    def __init__(
        self, weights: np.ndarray, direction: np.ndarray, variances: np.ndarray | None
    ) -> None:
        self.weights, self.direction, self.variances = weights, direction, variances
        self.se = float((weights * direction).sum())
        self.groups_at: dict[float, int] = {}
        self._runs = np.zeros((7, 0))
        self._log_density = np.zeros(0)

    @property
    def runs_kept(self) -> int:
        return self._runs.shape[1]

    def add(self, groups: list[tuple[float, Group]]) -> None:
        parts, number = [self._runs], sum(self.groups_at.values())
        for place, group in groups:
            self.groups_at[place] = self.groups_at.get(place, 0) + 1
            parts.append(self._describe(place, group, number := number + 1))
        self._runs = np.concatenate(parts, axis=1)
        if self.variances is not None:
            # Each run is weighed against the mixture of all places that were sampled.
            ratios = np.array([np.log(n) + self._log_ratio(u) for u, n in self.groups_at.items()])
            top = ratios.max(0)
            self._log_density = top + np.log(np.exp(ratios - top).sum(0))

    def _describe(self, place: float, group: Group, number: int) -> np.ndarray:
        kept, runs = group.kept, len(group.kept)
        score = group.score[kept].astype(float)
        solved = np.einsum("rkij,kj->rki", group.inverse_gram[kept], self.weights)
        error = np.einsum("rki,rki->r", solved, score)
        se = np.sqrt(np.einsum("rki,ki,rk->r", solved, self.weights, group.variance[kept]))
        slope = information = np.zeros(len(score))
        if self.variances is not None:
            scaled = self.direction / self.variances[:, None]
            slope = np.einsum("rki,ki->r", score, scaled)
            outer = scaled[:, :, None] * self.direction[:, None]
            information = np.einsum("rkij,kij->r", group.gram[kept], outer)
        family = number * runs + group.founder[kept]
        return np.array(
            np.broadcast_arrays(place, family, group.log_weight, error, se, slope, information)
        )

    def _log_ratio(self, place: float) -> np.ndarray:
        own_place, *_, slope, information = self._runs
        step = place - own_place
        return np.asarray(step * (slope - step * information / 2))

    def rank_at(self, place: float) -> Rank:
        own_place, family, log_weight, error, se, *_ = self._runs
        values = (error - (place - own_place) * self.se) / se
        if self.variances is not None:
            log_weight = log_weight + self._log_ratio(place) - self._log_density
            return rank(values, -place, log_weight, family.astype(int))
        own = own_place == place
        return rank(values[own], -place, log_weight[own], family[own].astype(int))
