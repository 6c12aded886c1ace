"""The large-batch limit: a batch's sums come from their normal limit, and no unit is drawn.

A few weighted contexts, the nodes, stand for all. Each arm gets a real number of each node's
units, so a run is a smooth function of the policy, the problem and the batch size.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.core.design import Design
from jaxstop.core.policies import UniformPolicy, options_of
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.predetermined import Fixed
from jaxstop.maths.random import Draws, Stream
from jaxstop.show.notice import Notice, notice

UNITS_A_TERM = 8
"""A fit to N units has about N/(N − d − 1) times the limit's variance: here at most 4/3."""
LEAST_EVENTS = 10
"""The usual condition for taking a binomial count to be normal."""


def limit_counts(draws: Draws, expected: Array) -> Array:
    """Real counts (K, m) around the ``expected`` ones, with a multinomial's total and covariance.

    Without this scatter, a rule that waits for its worst arm would stop 5% early at 100 units a
    batch. Lognormal factors keep the counts positive.
    """
    # Within 2% of log(1 + 1/expected) from a third of a unit on, and bounded at an empty cell.
    variance = (expected + 0.5) / (expected * (expected + 1) + 1 / 6)
    normals = draws.normal(Stream.ARMS, *expected.shape)
    counts = expected * jnp.exp(jnp.sqrt(variance) * normals - variance / 2)
    return counts * (expected.sum() / counts.sum())


def refuse_in_limit(design: Design, what: str) -> None:
    """For ``what`` needs single units."""
    if design.large_batch:
        raise InputError(f"{what} needs single units, so leave large_batch out")


def _units_before_deciding(design: Design) -> np.ndarray:
    """What each arm expects before the data first change an assignment or may stop the run."""
    policy, arms, options = design.policy, design.world.shape[0], options_of(design.policy)
    batches, shares = design.stop.min_batches, np.ones(arms)
    if type(design.stop) is Fixed:
        batches = max(batches, design.stop.batches or design.max_batches)
    if type(policy) is not UniformPolicy or options.drop_below is not None:
        batches = min(batches, options.warm_up or 1)
    elif policy.shares is not None:
        shares = np.array(policy.shares)
    if options.control_share is not None:
        shares[0] = shares[1:].sum() * options.control_share / (1 - options.control_share)
    return np.asarray(design.sizes[:batches].sum() * shares / shares.sum())


def limit_notices(design: Design) -> list[Notice]:
    """Whether an arm expects too few units or events for the limit to hold."""
    if not (isinstance(problem := design.problem, Problem) and problem.large_batch):
        return []
    units, needed = _units_before_deciding(design), float(UNITS_A_TERM * problem.shape[1])
    if problem.segments:
        # A term that only a rare group informs has that group's units alone.
        rows, shares = map(np.asarray, problem.segments)
        inverse = np.linalg.pinv(rows.T @ (shares[:, None] * rows), hermitian=True)
        needed = max(needed, 4 * ((rows @ inverse) * rows).sum(1).max())
    if units.min() < needed:
        return [few_units_for_limit(units.min(), needed)]
    if isinstance(problem.noise, BernoulliNoise):
        rates = np.asarray(problem.average_means(problem.beta, 1))
        if (events := (units * np.minimum(rates, 1 - rates)).min()) < LEAST_EVENTS:
            return [few_events_for_limit(max(events, 0), LEAST_EVENTS)]
    return []


def _too_few(what: str, needed: float) -> str:
    return (
        f"an arm expects only {what} before the data first steer the experiment, and the "
        f"large-batch limit needs about {needed:.0f}: use larger batches, or leave large_batch out."
    )


@notice()
def few_units_for_limit(units: float, needed: float) -> str:
    return _too_few(f"{units:.3g} units", needed)


@notice()
def few_events_for_limit(events: float, needed: float) -> str:
    return _too_few(f"{events:.2g} events (of the rarer outcome)", needed)
