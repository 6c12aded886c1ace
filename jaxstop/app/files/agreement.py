"""Whether a log was read as its design expects.

A difference is a warning, never an error: a design's problem only serves simulations, and may
rightly be simpler than the experiment.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxstop.app.files.text import plain_name
from jaxstop.base.checks import listed
from jaxstop.core.design import Design
from jaxstop.core.policies import UniformPolicy
from jaxstop.core.rules.trials import TrialRule
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting


@notice()
def unlike_design(what: str, planned: str, logged: str, advice: str) -> str:
    return (
        f"the {what} {planned} in the design's problem, but {logged} in the log, so the policy and "
        f"the rule do not act as they did in its simulations: {advice}."
    )


def design_notices(log: Log, design: Design | None) -> list[Notice]:
    """How the log's terms differ from those of the design's problem."""
    if design is None or design.problem is None or not log.rows:
        return []
    world, terms = design.world, listed(log.term_names, 20)
    if (source := getattr(world, "source", "")) and log.coding is not None:
        notices = trial_notices(log, json.loads(source))
        if notices or _are_alike(world.term_names, log.term_names):
            return notices
        advice = f"check the categories' levels ({setting('levels')})"
        return [unlike_design("terms are", listed(world.term_names, 20), terms, advice)]
    # Even shares and a test of the arms' averages keep their level with any contexts.
    is_plain = isinstance(design.policy, UniformPolicy) and isinstance(design.stop, TrialRule)
    if world.shape[1] == log.shape[1] or (world.shape[1] == 1 and is_plain):
        return []
    counts = str(world.shape[1]), f"{log.shape[1]} ({terms})"
    return [unlike_design("terms number", *counts, f"check {setting('context')}")]


def trial_notices(log: Log, problem: Mapping[str, Any]) -> list[Notice]:
    """The same, from a design file's [problem] that names a trial, without reading that trial."""
    if "data" not in problem or not log.rows or log.coding is None:
        return []
    planned = np.atleast_1d(problem.get("context", [])).astype(str).tolist()
    given, notices = [column.name for column in log.coding], []
    if not _are_alike(planned, given):
        advice = f"give {setting('context', planned)}" if planned else "give no contexts"
        first, second = (listed(names, 20) or "none" for names in (planned, given))
        notices.append(unlike_design("contexts are", first, second, advice))
    wanted = bool(problem.get("standardise"))
    if wanted != bool(log.standardised) and not np.isin(log.contexts, (0, 1)).all():
        states = ("standardised", "not") if wanted else ("not standardised", "they are")
        advice = f"{'give' if wanted else 'leave out'} {setting('standardise', True)}"
        notices.append(unlike_design("contexts are", *states, advice))
    return notices


def _are_alike(first: Iterable[str], second: Iterable[str]) -> bool:
    return set(map(plain_name, first)) == set(map(plain_name, second))
