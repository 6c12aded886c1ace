"""The hard rule's cost, and every fixed horizon's, on the same fresh runs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxstop.backend.ensemble import Ensemble, Measures, summarise_runs
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.component import unchecked
from jaxstop.base.figures import Figure
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.outcomes import future_contexts
from jaxstop.core.step.precision import needs_double
from jaxstop.core.step.shared_runs import Record, endings_of, record_of, with_settings_of
from jaxstop.core.step.state import State
from jaxstop.studies.jobs import figure_rows
from jaxstop.studies.measures import of_finite, rule_of
from jaxstop.studies.tune.objectives import Objective, if_stopped

Figures = dict[str, Figure]


class Evaluation(NamedTuple):
    """Figures by measure, for each setting of the rule and for each fixed horizon."""

    settings: list[Figures]
    horizons: list[Figures]


def _if_stopped_now(design: Design, state: State, info: object) -> Record:
    return record_of(design, state, future_contexts(design, state), with_variance=True)


def _at_every_stop(run: Ended) -> Measures:
    """The measures where each setting of the rule stops, and then at each fixed horizon."""
    design, objective = run.design, run.save.given
    ended, first = last_look(design, run.state)[0], unchecked(design, stop=rule_of(design))
    at = if_stopped(design, jax.tree.map(lambda part: part[None], run.trace))
    by_batch = {"cost": objective.cost(first, at), "usage": objective.usage(at)}
    by_batch |= {"regret": at.regret, "samples": at.samples, "stop_batch": at.batch}
    stops = endings_of(ended).stop
    last = jnp.where(stops > 0, stops, design.max_batches) - 1
    table = {name: jnp.append(own[0][last], own[0]) for name, own in by_batch.items()}
    table["hit_horizon"] = jnp.append(stops == 0, 0 * at.batch[0])
    return of_finite((stops >= 0).all() & (ended.fault == 0), table)


def evaluate_each(
    groups: Sequence[Sequence[Design]], objective: Objective, runs: int, seed: int
) -> list[Evaluation]:
    """:func:`evaluate` for several groups of one structure, in one program."""
    stack = Stack.of([with_settings_of(group, to_horizon=True) for group in groups])
    save, size = Save(_at_every_stop, _if_stopped_now, given=objective), len(groups[0])
    double = any(needs_double(design) for group in groups for design in group)
    Ensemble(stack, save, seed, double, 1).watch()
    width = 6 * (size + groups[0][0].max_batches)
    found = summarise_runs(stack, save, range(runs), seed=seed, double=double, width=width)
    by_group = ({name: own.at(n) for name, own in found.items()} for n in range(len(groups)))
    tables = (figure_rows(own, runs) for own in by_group)
    return [Evaluation(rows[:size], rows[size:]) for rows in tables]


def evaluate(designs: Sequence[Design], objective: Objective, runs: int, seed: int) -> Evaluation:
    """``designs`` differ only in their rule's numbers. The first one sets the objective's."""
    return evaluate_each([designs], objective, runs, seed)[0]
