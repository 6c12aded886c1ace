"""The hard rule's cost, and every fixed horizon's, on the same fresh runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays
from jaxstop.base.figures import Figure, Moments
from jaxstop.engine import chunks
from jaxstop.engine.precision import needs_double, precision
from jaxstop.engine.shared_runs import Record, Stack, settings_of, shared_runs, without_rule
from jaxstop.parts.design import Design
from jaxstop.studies.tune.objectives import Cost, Objective, RegretTarget, SampleBudget, if_stopped

MEASURES = ("cost", "usage", "regret", "samples", "stop_batch", "hit_horizon")


class Evaluation(NamedTuple):
    """Figures by measure, for each setting of the rule and for each fixed horizon."""

    settings: list[dict[str, Figure]]
    horizons: list[dict[str, Figure]]


def cheapest_allowed(options: list[dict[str, Figure]]) -> int | None:
    """The cheapest option that meets the objective's constraint, counting from 1, if any does."""
    allowed = [n for n, own in enumerate(options, 1) if own["usage"].mean <= 1 + 1e-6]
    return min(allowed, key=lambda n: options[n - 1]["cost"].mean, default=None)


def _by_batch(design: Design, objective: Objective, record: Record) -> Any:
    at = if_stopped(design, record)
    usage = objective.usage(at)
    return (
        objective.cost(design, at),
        0 * at.batch if usage is None else usage,
        at.regret,
        at.samples,
        at.batch,
    )


def evaluate(designs: Sequence[Design], objective: Objective, runs: int, seed: int) -> Evaluation:
    """``designs`` differ only in their rule's numbers. The first one sets the objective's."""
    design, double = designs[0], needs_double(designs[0])
    with_variance = type(objective) not in (Cost, SampleBudget, RegretTarget)
    stack, settings = Stack.of([without_rule(design)]), settings_of(designs, to_horizon=True)
    stopped, fixed = Moments.empty(), Moments.empty()
    for part in shared_runs(
        stack, settings, range(runs), seed=seed, double=double, with_variance=with_variance
    ):
        if not part.finite.all() or np.isnan(part.record.regret).any():
            raise InputError(
                "a run met NaN or infinity in the problem, policy or rule; simulate counts such "
                "runs"
            )
        with precision(double):
            values = np.stack(
                chunks.compiled(_by_batch)(*as_arrays((design, objective, part.record))), -1
            )
        at_stop = np.take_along_axis(values, part.stop_batch[..., None] - 1, 1)
        stopped = stopped.merged(Moments.of(np.dstack([at_stop, ~part.fired])))
        fixed = fixed.merged(Moments.of(values))
    return Evaluation(*(_figures(moments) for moments in (stopped, fixed)))


def _figures(moments: Moments) -> list[dict[str, Figure]]:
    pairs = np.stack([moments.mean, moments.se], -1).tolist()
    return [
        {name: Figure(*pair) for name, pair in zip(MEASURES, row, strict=False)} for row in pairs
    ]
