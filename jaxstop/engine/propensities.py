"""The probabilities that a design's policy gave a log's rows, and that it gives new units."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays
from jaxstop.data.log import Log
from jaxstop.engine.chunks import compiled
from jaxstop.engine.history import History, chances_given, for_logs
from jaxstop.engine.identity import own_code_digest
from jaxstop.engine.logged import padded_length
from jaxstop.engine.precision import precision
from jaxstop.engine.state import initial_state, knowledge_of
from jaxstop.parts.allocation import Knowledge
from jaxstop.parts.design import Design
from jaxstop.parts.policies import options_of


def _before_any_batch(design: Design, arms: int, terms: int) -> Knowledge:
    with precision():
        known: Knowledge = jax.device_get(
            knowledge_of(design, initial_state(design, arms, terms, 0))
        )
    return known


def _chances_by_batch(design: Design, known: Knowledge, contexts: Array, batches: Array) -> Array:
    return jax.vmap(chances_given, (None, 0, 0, 0))(design, known, contexts, batches)


def _checked(chances: np.ndarray, batch: Any) -> np.ndarray:
    if np.isnan(chances).any():
        raise InputError(
            f"the policy's probabilities in batch {batch} are negative or do not sum to 1"
        )
    return chances


def probabilities_for(
    design: Design, known: Knowledge, batch: int, contexts: np.ndarray
) -> np.ndarray:
    rows = np.resize(contexts, (padded_length(len(contexts)), contexts.shape[1]))
    with precision():
        inputs = as_arrays((for_logs(design), known, rows, batch))
        chances = np.asarray(compiled(chances_given)(*inputs))
    return _checked(chances.T[: len(contexts)], batch)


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
    own_code_digest(design, shape)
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
    return probabilities_for(design, known, batch, contexts)


def design_probabilities(design: Design, log: Log, history: History) -> np.ndarray:
    """The probabilities (rows, K) that the design's policy gave each of the log's rows."""
    first = _before_any_batch(design, *log.shape)
    known = jax.tree.map(lambda a, b: np.concatenate([a[None], b]), first, history.knowledge)
    lengths, chances = log.batch_lengths, np.empty((len(log.arms), log.shape[0]))
    starts, widths = lengths.cumsum() - lengths, np.array([padded_length(int(n)) for n in lengths])
    for width in np.unique(widths):
        # Batches of like size go together, in groups of one shape, so that little is compiled.
        group_size, own = max(1, 2048 // width), np.flatnonzero(widths == width)
        for group in np.split(own, range(group_size, len(own), group_size)):
            group = np.resize(group, group_size)
            rows = starts[group, None] + np.arange(width) % lengths[group, None]
            part = jax.tree.map(lambda leaf, at=group: leaf[at], known)
            with precision():
                inputs = as_arrays((for_logs(design), part, log.contexts[rows], group + 1))
                found = np.asarray(compiled(_chances_by_batch)(*inputs)).swapaxes(1, 2)
            real = np.arange(width) < lengths[group, None]
            chances[rows[real]] = found[real]
    faulty = log.batches[np.isnan(chances).any(1).argmax()]
    return _checked(chances, repr(log.batch_names[faulty]))
