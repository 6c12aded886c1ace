"""Whether a log was read as its design expects.

A difference is a warning, never an error: a design's problem only serves simulations, and may
rightly be simpler than the experiment.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.data.log import Log
from jaxstop.files.text import plain_name
from jaxstop.parts.design import Design
from jaxstop.parts.policies import UniformPolicy
from jaxstop.parts.rules.trials import TrialRule

_OTHER_SCALE = 5
"""A term this many times larger or smaller than the design's is in other units."""
_CONSEQUENCE = "so the policy and the rule do not act as they did in its simulations"


def design_warnings(log: Log, design: Design | None) -> list[str]:
    """How the log's terms and their standardising differ from those of the design's problem."""
    if design is None or design.problem is None or not log.rows:
        return []
    world = design.world
    if (source := getattr(world, "source", "")) and log.coding is not None:
        found = trial_warnings(log, json.loads(source))
        return found or _other_terms(log, world.term_names)
    if world.shape[1] == 1 and _ignores_contexts(design):
        return []
    if world.shape[1] != log.shape[1]:
        return [_other_number(log, world.shape[1], world.term_names)]
    return _other_scales(log, np.asarray(world.scales()[0]))


def _ignores_contexts(design: Design) -> bool:
    """Even shares and a test of the arms' averages keep their level with any contexts."""
    return isinstance(design.policy, UniformPolicy) and isinstance(design.stop, TrialRule)


def trial_warnings(log: Log, problem: Mapping[str, Any]) -> list[str]:
    """The same, from a design file's [problem] that names a trial, without reading that trial."""
    if "data" not in problem or not log.rows or log.coding is None:
        return []
    wanted = problem.get("context", [])
    planned = {
        plain_name(name): name for name in (wanted if isinstance(wanted, list) else [wanted])
    }
    given = {plain_name(column.name): column.name for column in log.coding}
    found = []
    if planned.keys() != given.keys():
        advice = f"give --context {','.join(map(str, planned.values()))}"
        found.append(
            f"the design's trial has the contexts {listed(planned.values(), 20) or 'none'}, but "
            f"the log was read with {listed(given.values(), 20) or 'none'}, {_CONSEQUENCE}: "
            f"{advice if planned else 'leave out --context'}."
        )
    if log.standardised and not problem.get("standardise"):
        found.append(
            f"the log's contexts are standardised and the design's are not, {_CONSEQUENCE}: leave "
            "out --standardise."
        )
    elif problem.get("standardise") and not log.standardised and _measured_terms(log):
        found.append(
            f"the design's contexts are standardised and the log's are not, {_CONSEQUENCE}: give "
            "--standardise."
        )
    return found


def _measured_terms(log: Log) -> list[int]:
    """The places of the terms that are neither the intercept nor 0/1."""
    is_yes_no = ((log.contexts == 0) | (log.contexts == 1)).all(0)
    return [int(place) for place in np.flatnonzero(~is_yes_no)]


def _other_terms(log: Log, planned: tuple[str, ...]) -> list[str]:
    if set(map(plain_name, planned)) == set(map(plain_name, log.term_names)):
        return []
    return [
        f"the design's trial has the terms {listed(planned, 20)}, but the log has "
        f"{listed(log.term_names, 20)}, {_CONSEQUENCE}: check the categories' levels (--levels)."
    ]


def _other_number(log: Log, count: int, planned: tuple[str, ...]) -> str:
    named = f" ({listed(planned, 20)})" if planned else ""
    advice = "Was a context forgotten" if count > log.shape[1] else "Are these the contexts meant"
    return (
        f"the design's problem has {count} term{'s' * (count > 1)}{named}, but the log has "
        f"{log.shape[1]} ({listed(log.term_names, 20)}), {_CONSEQUENCE}. {advice} (--context)?"
    )


def _other_scales(log: Log, examples: np.ndarray) -> list[str]:
    planned = np.sqrt((examples**2).mean(0))
    logged = np.sqrt(np.diagonal(log.totals.gram.sum(0)) / log.rows)
    differs = planned > _OTHER_SCALE * logged
    if not log.standardised:
        differs |= logged > _OTHER_SCALE * planned
    places = [place for place in _measured_terms(log) if differs[place]]
    if not places:
        return []
    advice = "leave out --standardise" if log.standardised else "give --standardise"
    return [
        f"the term {log.term_names[places[0]]!r} is about {logged[places[0]]:.3g} in size in the "
        f"log, but {planned[places[0]]:.3g} in the design's problem, {_CONSEQUENCE}: {advice}, or "
        "describe the log's units in the design."
    ]
