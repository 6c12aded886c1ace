"""The probabilities that a design's policy gave a log's rows, and that it gives new units."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend.chunks import compiled
from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays
from jaxstop.core.allocation import Knowledge, assignment_probabilities, takes_key
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.step.precision import precision
from jaxstop.core.step.state import knowledge_of
from jaxstop.core.step.step import blank_state
from jaxstop.inference.following.history import LOG_KEY, History, for_logs, watch_for_logs
from jaxstop.inference.following.logged import padded_length
from jaxstop.logs.log import Log
from jaxstop.maths.random import Draws


def _before_any_batch(design: Design, arms: int, terms: int) -> Knowledge:
    with precision():
        state = blank_state(design, jnp.asarray(LOG_KEY), jnp.zeros((arms, terms)), 0)
        known: Knowledge = jax.device_get(knowledge_of(design, state))
    return known


def _in_one_batch(design: Design, known: Knowledge, contexts: Array) -> Array:
    return assignment_probabilities(design.policy, known, contexts, design._control)


def _by_batch(design: Design, known: Knowledge, contexts: Array) -> Array:
    return jax.vmap(_in_one_batch, (None, 0, 0))(design, known, contexts)


def _checked(probabilities: np.ndarray, batch: object) -> np.ndarray:
    if np.isnan(probabilities).any():
        raise InputError(
            f"the policy's probabilities in batch {batch} are negative or do not sum to 1"
        )
    return probabilities


def probabilities_for(design: Design, known: Knowledge, contexts: np.ndarray) -> np.ndarray:
    rows = np.resize(contexts, (padded_length(len(contexts)), contexts.shape[1]))
    with precision():
        inputs = as_arrays((for_logs(design), known, rows))
        probabilities = np.asarray(compiled(_in_one_batch)(*inputs))
    return _checked(probabilities.T[: len(contexts)], known.draws.batch)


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
        if not (contexts[:, 0] == 1).all():
            raise design.lacks_intercept()
        is_open = ~np.isin(np.arange(arms), list(retired))
        known = known._replace(
            open_arms=is_open & (True if known.open_arms is None else known.open_arms)
        )
        if options_of(design.policy).control_share is not None and not is_open[design._control]:
            raise InputError("the control always gets its control_share, so it cannot be retired")
        if not known.open_arms.any():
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
            with precision():
                inputs = as_arrays((for_logs(design), part, log.contexts[rows]))
                by_batch = np.asarray(compiled(_by_batch)(*inputs)).swapaxes(1, 2)
            real = np.arange(width) < lengths[group, None]
            probabilities[rows[real]] = by_batch[real]
    faulty = log.batches[np.isnan(probabilities).any(1).argmax()]
    return _checked(probabilities, repr(log.batch_names[faulty]))
