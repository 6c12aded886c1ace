"""The hard rule's cost, and every fixed horizon's, on the same fresh runs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.backend.ensemble import Ensemble, Measures, summarise_runs
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.checks import InputError
from jaxstop.base.component import unchecked
from jaxstop.base.figures import Figure, Moments
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.outcomes import future_contexts
from jaxstop.core.step.precision import needs_double
from jaxstop.core.step.shared_runs import Record, endings_of, record_of, with_settings_of
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info
from jaxstop.studies.jobs import NOT_FINITE, figure_rows
from jaxstop.studies.measures import of_finite, rule_of
from jaxstop.studies.tune.objectives import Objective, if_stopped


class Evaluation(NamedTuple):
    """Figures by measure, for each setting of the rule and for each fixed horizon."""

    settings: list[dict[str, Figure]]
    horizons: list[dict[str, Figure]]


def cheapest_allowed(options: list[dict[str, Figure]]) -> int | None:
    """The cheapest option that meets the objective's constraint, counting from 1, if any does."""
    allowed = [n for n, figures in enumerate(options, 1) if figures["usage"].mean <= 1 + 1e-6]
    return min(allowed, key=lambda n: options[n - 1]["cost"].mean, default=None)


def _if_stopped_now(design: Design, state: State, info: Info) -> Record:
    return record_of(design, state, future_contexts(design, state), with_variance=True)


def _at_every_stop(run: Ended) -> Measures:
    """The measures where each setting of the rule stops, and then at each fixed horizon."""
    design, objective = run.design, run.save.given
    ended, first = last_look(design, run.state)[0], unchecked(design, stop=rule_of(design))
    at = if_stopped(design, jax.tree.map(lambda part: part[None], run.trace))
    usage, stops = objective.usage(at), endings_of(ended).stop
    by_batch = {
        "cost": objective.cost(first, at),
        "usage": 0 * at.batch if usage is None else usage,
        "regret": at.regret,
        "samples": at.samples,
        "stop_batch": at.batch,
    }
    last = jnp.where(stops > 0, stops, design.max_batches) - 1
    table = {name: jnp.append(own[0][last], own[0]) for name, own in by_batch.items()}
    table["hit_horizon"] = jnp.append(stops == 0, 0 * at.batch[0])
    return of_finite((stops >= 0).all() & (ended.fault == 0), table)


def _measured(
    designs: Sequence[Design], objective: Objective, runs: int, seed: int, double: bool
) -> dict[str, Moments]:
    """As (designs, settings and then horizons), for designs whose rules are settings."""
    stack, save = Stack.of(designs), Save(_at_every_stop, _if_stopped_now, given=objective)
    width = 6 * (designs[0].stop.stack.size + designs[0].max_batches)  # type: ignore[attr-defined]
    Ensemble(stack, save, seed, double, 1).watch()
    found = summarise_runs(stack, save, [range(runs)], seed=seed, double=double, width=width)
    if any((moments.counts < runs).any() for moments in found.values()):
        raise InputError(NOT_FINITE)
    return {name: moments.at(np.s_[:, 0]) for name, moments in found.items()}


def evaluate(designs: Sequence[Design], objective: Objective, runs: int, seed: int) -> Evaluation:
    """``designs`` differ only in their rule's numbers. The first one sets the objective's."""
    design, double = with_settings_of(designs, to_horizon=True), any(map(needs_double, designs))
    figures = figure_rows(
        {
            name: moments.at(0)
            for name, moments in _measured([design], objective, runs, seed, double).items()
        }
    )
    return Evaluation(figures[: len(designs)], figures[len(designs) :])


def costs_of(designs: Sequence[Design], objective: Objective, runs: int, seed: int) -> Moments:
    """A row for each design: its rule's cost, then every fixed horizon's. All share their draws."""
    each = [with_settings_of([design], to_horizon=True) for design in designs]
    return _measured(each, objective, runs, seed, any(map(needs_double, designs)))["cost"]
