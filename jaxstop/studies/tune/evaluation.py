"""The hard rule's cost, and every fixed horizon's, on the same fresh runs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, unchecked
from jaxstop.base.figures import Figure, Moments
from jaxstop.base.stack import Stack
from jaxstop.engine.ensemble import record_runs, summarise_runs
from jaxstop.engine.looks import last_look
from jaxstop.engine.outcomes import future_contexts
from jaxstop.engine.precision import needs_double
from jaxstop.engine.recording import Recorder
from jaxstop.engine.shared_runs import Record, endings_of, record_of, with_settings_of
from jaxstop.engine.state import State
from jaxstop.engine.step import Info
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import Joined
from jaxstop.studies.tune.objectives import Objective, if_stopped

MEASURES = ("cost", "usage", "regret", "samples", "stop_batch", "hit_horizon")
_NOT_FINITE = "a run met NaN or infinity in the problem, policy or rule; simulate counts such runs"


class Evaluation(NamedTuple):
    """Figures by measure, for each setting of the rule and for each fixed horizon."""

    settings: list[dict[str, Figure]]
    horizons: list[dict[str, Figure]]


def cheapest_allowed(options: list[dict[str, Figure]]) -> int | None:
    """The cheapest option that meets the objective's constraint, counting from 1, if any does."""
    allowed = [n for n, figures in enumerate(options, 1) if figures["usage"].mean <= 1 + 1e-6]
    return min(allowed, key=lambda n: options[n - 1]["cost"].mean, default=None)


class _Evaluating(Recorder):
    """The measures after each batch, where each setting stops, and whether the run is finite."""

    objective: Objective

    def start(self, design: Design, state: State) -> Array:
        return future_contexts(design, state)

    def record(
        self, design: Design, memory: PyTree, state: State, info: Info
    ) -> tuple[Array, Record]:
        return memory, record_of(design, state, memory, with_variance=True)

    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> PyTree:
        assert isinstance(design.stop, Joined)
        ended, first = last_look(design, state)[0], unchecked(design, stop=design.stop.rules[0])
        at = if_stopped(design, jax.tree.map(lambda part: part[None], entries))
        usage, stops = self.objective.usage(at), endings_of(ended).stop
        usage = 0 * at.batch if usage is None else usage
        values = (self.objective.cost(first, at), usage, at.regret, at.samples, at.batch)
        return jnp.stack(values, -1)[0], stops, (stops >= 0).all() & (ended.fault == 0)


def evaluate(designs: Sequence[Design], objective: Objective, runs: int, seed: int) -> Evaluation:
    """``designs`` differ only in their rule's numbers. The first one sets the objective's."""
    design, recorder = with_settings_of(designs, to_horizon=True), _Evaluating(objective)
    stopped, fixed = Moments.empty(), Moments.empty()
    for values, stops, finite in record_runs(design, recorder, range(runs), seed=seed):
        if not finite.all() or np.isnan(values).any():
            raise InputError(_NOT_FINITE)
        last = np.where(stops > 0, stops, design.max_batches)
        at_stop = np.take_along_axis(values, last[..., None] - 1, 1)
        stopped = stopped.merged(Moments.of(np.dstack([at_stop, stops == 0])))
        fixed = fixed.merged(Moments.of(values))
    return Evaluation(*(_figures(moments) for moments in (stopped, fixed)))


class _Costing(_Evaluating):
    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> Array:
        values, (stop,), finite = super().result(design, memory, state, entries)
        costs = values[:, 0]
        return jnp.where(finite, jnp.append(costs[stop - 1], costs), jnp.nan)  # 0 is the horizon.


def costs_of(designs: Sequence[Design], objective: Objective, runs: int, seed: int) -> Moments:
    """A row for each design: its rule's cost, then every fixed horizon's. All share their draws."""
    stack = Stack.of([with_settings_of([design], to_horizon=True) for design in designs])
    double, width = any(map(needs_double, designs)), 1 + designs[0].max_batches
    moments = summarise_runs(
        stack, _Costing(objective), [range(runs)], seed=seed, double=double, width=width
    )
    if (moments.counts < runs).any():
        raise InputError(_NOT_FINITE)
    return Moments(*(part[:, 0] for part in moments))


def _figures(moments: Moments) -> list[dict[str, Figure]]:
    pairs = np.stack([moments.mean, moments.se], -1).tolist()
    return [
        {name: Figure(*pair) for name, pair in zip(MEASURES, row, strict=False)} for row in pairs
    ]
