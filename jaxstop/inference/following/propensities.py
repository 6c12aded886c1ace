"""The probabilities that a design's policy gave a log's rows, and that it gives new units."""

import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.core.allocation import Knowledge, assignment_probabilities, takes_key
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.problems.contexts import starts_with_ones
from jaxstop.core.step.precision import precision
from jaxstop.core.step.state import knowledge_of
from jaxstop.core.step.step import blank_state
from jaxstop.inference.following.history import LOG_KEY, History, for_logs, watch_for_logs
from jaxstop.inference.following.logged import padded_length
from jaxstop.inference.scanning import in_double
from jaxstop.logs.log import Log
from jaxstop.maths.random import Draws


def _before_any_batch(design: Design, arms: int, terms: int) -> Knowledge:
    with precision():
        state = blank_state(design, jnp.asarray(LOG_KEY), jnp.zeros((arms, terms)), 0)
        known: Knowledge = jax.device_get(knowledge_of(design, state))
    return known


def _by_batch(design: Design, known: Knowledge, contexts: Array) -> Array:
    """As (batches, n, K)."""
    of_policy = functools.partial(assignment_probabilities, design.policy, control=design._control)
    return jax.vmap(of_policy)(known, contexts).swapaxes(1, 2)


def _checked(probabilities: np.ndarray, batch: object) -> np.ndarray:
    if np.isnan(probabilities).any():
        fault = "are negative or do not sum to 1"
        raise InputError(f"the policy's probabilities in batch {batch} {fault}")
    return probabilities


def probabilities_for(design: Design, known: Knowledge, contexts: np.ndarray) -> np.ndarray:
    rows = np.resize(contexts, (1, padded_length(len(contexts)), contexts.shape[1]))
    alone = jax.tree.map(lambda part: np.asarray(part)[None], known)
    probabilities = in_double(_by_batch, for_logs(design), alone, rows)[0, : len(contexts)]
    return _checked(probabilities, known.draws.batch)


def upcoming_probabilities(
    design: Design,
    history: History | None,
    contexts: np.ndarray,
    batch: int,
    *,
    arms: int,
    retired: Collection[int] = (),
) -> np.ndarray:
    """Every arm's probability, as (n, K), for new units in batch number ``batch``."""
    shape = (arms, contexts.shape[1])
    watch_for_logs(design, *shape)
    if history is None:
        known = _before_any_batch(design, *shape)
    else:
        known = jax.tree.map(lambda part: part[-1], history.knowledge)
    if retired:
        if not starts_with_ones(contexts):
            raise design.lacks_intercept()
        is_open = ~np.isin(np.arange(arms), list(retired))
        left = is_open if known.open_arms is None else is_open & known.open_arms
        known = known._replace(open_arms=left)
        if options_of(design.policy).control_share is not None and not is_open[design._control]:
            raise InputError("the control always gets its control_share, so it cannot be retired")
        if not left.any():
            raise InputError("every arm is retired or dropped, so none is left to assign")
    return probabilities_for(design, known._replace(draws=Draws._make([LOG_KEY, batch])), contexts)


def design_probabilities(design: Design, log: Log, history: History) -> np.ndarray:
    """The probabilities (rows, K) that the design's policy gave each of the log's rows."""
    logged = log.probabilities
    if takes_key(design.policy) and logged is not None and not np.isnan(logged).any():
        return logged  # Only the log can tell what such a policy drew.
    first = _before_any_batch(design, *log.shape)
    known = jax.tree.map(lambda a, b: np.concatenate([a[None], b]), first, history.knowledge)
    lengths, probabilities = log.batch_lengths, np.empty((len(log.arms), log.shape[0]))
    starts, widths = lengths.cumsum() - lengths, np.array([padded_length(int(n)) for n in lengths])
    for width in np.unique(widths):
        # Batches of like size go together, in groups of one shape, so that little is compiled.
        group_size, alike = max(1, 2048 // width), np.flatnonzero(widths == width)
        for group in np.split(alike, range(group_size, len(alike), group_size)):
            group = np.resize(group, group_size)
            rows = starts[group, None] + np.arange(width) % lengths[group, None]
            part = jax.tree.map(lambda leaf, at=group: leaf[at], known)
            by_batch = in_double(_by_batch, for_logs(design), part, log.contexts[rows])
            real = np.arange(width) < lengths[group, None]
            probabilities[rows[real]] = by_batch[real]
    faulty = log.batches[np.isnan(probabilities).any(1).argmax()]
    return _checked(probabilities, repr(log.batch_names[faulty]))
