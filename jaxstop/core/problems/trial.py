"""A real trial as a problem."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_numbers, check_seed, is_traced
from jaxstop.base.component import Numeric, derived, static
from jaxstop.core.problems.contexts import starts_with_ones
from jaxstop.core.problems.environment import check_arms_and_terms
from jaxstop.core.problems.world import Response, Units, World
from jaxstop.logs.log import MAX_ARMS, Log
from jaxstop.logs.pilots import Pilot
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import linear_forms
from jaxstop.maths.random import Draws, Stream
from jaxstop.maths.regression import check_independent, shortest_fit

_ROWS_JUDGED = 4096
"""A labelled table up to this long gives each run its exact accuracy. Longer ones are sampled."""


class Trial(World):
    """Rows with a reward under every arm, which runs draw with replacement.

    Build one with :meth:`from_log`, :meth:`from_table` or :meth:`from_labels`. Rewards need not be
    linear. Regret is measured against ``beta``, the table's least-squares fit, but in a table of
    labels it is 1 − accuracy.

    >>> import jaxstop as js
    >>> trial = js.Trial.from_labels([[0.2], [0.9], [0.4]], ["cat", "dog", "cat"])
    >>> trial.arm_names, trial.rewards.tolist()
    (('cat', 'dog'), [[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]])
    """

    contexts: Any
    rewards: Any
    beta: Numeric
    source: str = static(default="")
    """The design file's section that it was read by, as JSON, so that it can be saved again."""
    labelled: bool = static(default=False, kw_only=True)
    has_intercept: bool = derived(static=True)

    @classmethod
    def from_table(cls, contexts: ArrayLike, rewards: ArrayLike) -> Self:
        """From contexts (rows, d), with their intercept, and every arm's reward (rows, K)."""
        x, y = _as_table("contexts", contexts), _as_table("rewards", rewards)
        if x.ndim != 2 or y.ndim != 2 or len(x) != len(y):
            raise InputError(f"give two tables of equal length, got shapes {x.shape} and {y.shape}")
        terms = [f"column {index}" for index in range(x.shape[1])]
        check_independent(x.T @ x, terms, "the table")
        return cls(x, y, shortest_fit(x, y).T)

    @classmethod
    def from_labels(cls, features: ArrayLike, labels: ArrayLike) -> Self:
        """A classification table: an arm for each label, and a reward of 1 for the right one.

        The contexts are an intercept, unless ``features`` (rows, columns) starts with one, and then
        the features as they are. Constant and rare columns need ``Model(ridge=)``.
        """
        x, labels = _as_table("features", features), np.asarray(labels)
        if x.ndim != 2 or labels.shape != x.shape[:1] or not x.size:
            raise InputError(f"features {x.shape} need one label for each row, got {labels.shape}")
        names, arms = _classes(labels)
        x = x if starts_with_ones(x) else np.column_stack([np.ones(len(x)), x])
        rewards = np.eye(len(names))[arms]
        return cls(x, rewards, shortest_fit(x, rewards).T, labelled=True, arm_names=names)

    @classmethod
    def from_log(cls, log: Log, seed: int = 0) -> Self:
        """Under each other arm, a row gets the reward of that arm's nearest row.

        Each batch's level is taken out of the rewards first. Distance is in standardised contexts,
        and ties are drawn at random from ``seed``.
        """
        check_seed(seed)
        pilot, random = Pilot.of(log), np.random.default_rng(seed)
        log, steady = pilot.log, pilot.steady_rewards(random)
        spread = log.contexts.std(0)
        points = (log.contexts - log.contexts.mean(0)) / np.where(spread > 0, spread, 1)
        rewards = np.empty((log.rows, len(log.arm_names)))
        for arm in range(len(log.arm_names)):
            own = log.arms == arm
            rewards[own, arm] = steady[own]
            rewards[~own, arm] = steady[own][_nearest(points[own], points[~own], random)]
        trial = cls.from_table(log.contexts, rewards)
        return trial.replace(arm_names=log.arm_names, term_names=log.term_names)

    def validate(self) -> None:
        check_arms_and_terms("the trial", np.shape(self.beta))
        shapes = np.shape(self.rewards), np.shape(self.contexts)
        if shapes != tuple((len(self.contexts), count) for count in self.shape):
            raise InputError(f"rewards and contexts of shapes {shapes} do not fit the beta")
        vars(self).update(has_intercept=starts_with_ones(self.contexts))
        if is_traced((self.contexts, self.rewards, self.beta)):
            return
        x, y, beta = (np.asarray(part, float) for part in (self.contexts, self.rewards, self.beta))
        sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0))
        if (np.abs(x.T @ (y - x @ beta.T)) > 1e-5 * sizes).any():
            raise InputError("a trial's beta is the fit to its table: state effects in a Problem")

    def typical_contexts(self) -> Numeric:
        return self.contexts

    def spreads(self) -> np.ndarray:
        fitted = np.asarray(self.contexts) @ np.asarray(self.beta).T
        return np.asarray(np.std(np.asarray(self.rewards) - fitted, axis=0))

    def draw_units(self, draws: Draws, count: int) -> Units:
        rows = draws.indices(Stream.CONTEXTS, count, len(self.contexts))
        tables = (jnp.asarray(self.contexts), jnp.asarray(self.rewards))
        return Units(*(table[rows].T for table in tables))

    def respond(self, draws: Draws, units: Units, assigned: Array, beta: Array) -> Response:
        rewards = at_assigned(units.potential_rewards, assigned)
        return rewards, rewards - at_assigned(linear_forms(beta, units.columns), assigned)

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        """A labelled table's have their rows' rewards stacked underneath, as (d + K, m)."""
        table, rows = jnp.asarray(self.contexts), len(self.contexts)
        if self.labelled:
            table, count = jnp.hstack([table, jnp.asarray(self.rewards)]), _ROWS_JUDGED
            if rows <= count:
                return table.T
        return table[draws.indices(Stream.REGRET, count, rows)].T


def _as_table(name: str, values: Any) -> np.ndarray:
    """True and false count as 1 and 0, also beside columns of numbers."""
    dtypes = [values.dtype] if hasattr(values, "dtype") else getattr(values, "dtypes", ())
    kinds = {getattr(dtype, "kind", "O") for dtype in dtypes}
    if "b" in kinds and kinds <= set("biuf"):
        values = np.asarray(values, float)
    check_numbers(name, values)
    return np.asarray(values, float)


def _classes(labels: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct labels in sorted order, and each row's place among them."""
    import pandas as pd

    if (missing := np.flatnonzero(pd.isna(labels))).size:
        raise InputError(f"{missing.size:,} labels are missing, the first in row {missing[0]}")
    try:
        names, places = np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError("labels must be all numbers or all text") from None
    if not 2 <= len(names) <= MAX_ARMS:
        raise InputError(f"labels must take from 2 to {MAX_ARMS} values, got {len(names):,}")
    return tuple(map(str, names)), places


def _nearest(donors: np.ndarray, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each point, one of the donors nearest to it, each of them equally likely."""
    from scipy.spatial import KDTree

    # Discrete contexts tie by the thousand, so the search runs over distinct values.
    sites, site_of, sizes = np.unique(donors, axis=0, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(site_of.ravel(), kind="stable"), sizes.cumsum()[:-1])
    queries, query_of, repeats = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    askers = np.split(np.argsort(query_of.ravel(), kind="stable"), repeats.cumsum()[:-1])
    tree = KDTree(sites)
    tied_sites = tree.query_ball_point(queries, tree.query(queries)[0] * (1 + 1e-9) + 1e-12)
    chosen = np.empty(len(points), int)
    for rows, tied in zip(askers, tied_sites, strict=True):
        chosen[rows] = random.choice(np.concatenate([members[site] for site in tied]), len(rows))
    return chosen
