"""Whether a log was read as its design expects.

A difference is a warning, never an error: a design's problem only serves simulations, and may
rightly be simpler than the experiment.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxstop.data.log import Log
from jaxstop.files.text import plain_name
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice
from jaxstop.parts.design import Design
from jaxstop.parts.policies import UniformPolicy
from jaxstop.parts.rules.trials import TrialRule

_OTHER_SCALE = 5
"""A term this many times larger or smaller than the design's is in other units."""


def design_notices(log: Log, design: Design | None) -> list[Notice]:
    """How the log's terms and their standardising differ from those of the design's problem."""
    if design is None or design.problem is None or not log.rows:
        return []
    world = design.world
    if (source := getattr(world, "source", "")) and log.coding is not None:
        notices = trial_notices(log, json.loads(source))
        return notices or _other_terms(log, world.term_names)
    if world.shape[1] == 1 and _ignores_contexts(design):
        return []
    if world.shape[1] != log.shape[1]:
        return [reading.term_count_unlike_design(world.shape[1], world.term_names, log.term_names)]
    return _other_scales(log, np.asarray(world.scales()[0]))


def _ignores_contexts(design: Design) -> bool:
    """Even shares and a test of the arms' averages keep their level with any contexts."""
    return isinstance(design.policy, UniformPolicy) and isinstance(design.stop, TrialRule)


def trial_notices(log: Log, problem: Mapping[str, Any]) -> list[Notice]:
    """The same, from a design file's [problem] that names a trial, without reading that trial."""
    if "data" not in problem or not log.rows or log.coding is None:
        return []
    wanted = problem.get("context", [])
    planned = {
        plain_name(name): name for name in (wanted if isinstance(wanted, list) else [wanted])
    }
    given = {plain_name(column.name): column.name for column in log.coding}
    notices = []
    if planned.keys() != given.keys():
        names = [str(name) for name in planned.values()]
        notices.append(reading.contexts_unlike_design(names, list(given.values())))
    in_design = bool(problem.get("standardise"))
    if in_design != bool(log.standardised) and (log.standardised or _measured_terms(log)):
        notices.append(reading.standardising_unlike_design(in_design))
    return notices


def _measured_terms(log: Log) -> list[int]:
    """The places of the terms that are neither the intercept nor 0/1."""
    is_yes_no = ((log.contexts == 0) | (log.contexts == 1)).all(0)
    return [int(place) for place in np.flatnonzero(~is_yes_no)]


def _other_terms(log: Log, planned: tuple[str, ...]) -> list[Notice]:
    if set(map(plain_name, planned)) == set(map(plain_name, log.term_names)):
        return []
    return [reading.terms_unlike_design(planned, log.term_names)]


def _other_scales(log: Log, examples: np.ndarray) -> list[Notice]:
    planned = np.sqrt((examples**2).mean(0))
    logged = np.sqrt(np.diagonal(log.totals.gram.sum(0)) / log.rows)
    differs = planned > _OTHER_SCALE * logged
    if not log.standardised:
        differs |= logged > _OTHER_SCALE * planned
    is_standardised = bool(log.standardised)
    return [
        reading.scale_unlike_design(
            log.term_names[term], logged[term], planned[term], is_standardised
        )
        for term in _measured_terms(log)
        if differs[term]
    ][:1]
