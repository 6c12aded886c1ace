"""After the descent: what the tuned design really costs, and what its user should know."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.tree_util import keystr

from jaxstop.base.checks import listed
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.rules.predetermined import Fixed
from jaxstop.core.step.limit import limit_notices
from jaxstop.show.notice import Notice, notice
from jaxstop.studies.tune.descent import Descent, Task
from jaxstop.studies.tune.evaluation import Figures, evaluate
from jaxstop.studies.tune.parameters import is_real
from jaxstop.studies.tune.tuning import Tuning

_RUNS, _WORST_CASE_RUNS = 10_000, 40_000
_CURVE = np.linspace(-1.5, 1.5, 25)
"""Where the cost curve is measured, around the first parameter and on its free scale."""
_NEAR = np.append(0, _CURVE * np.abs(_CURVE) / 10)
"""Where a constraint is met. With the 0 they are as many as the curve takes, in one program."""
_LIMIT_TOLERANCE = 0.05
"""Twice the error that the limit shows where it holds."""


def _cheapest_allowed(options: list[Figures]) -> int | None:
    """The cheapest option that meets the objective's constraint, counting from 1, if any does."""
    allowed = [n for n, figures in enumerate(options, 1) if figures["usage"].mean <= 1 + 1e-6]
    return min(allowed, key=lambda n: options[n - 1]["cost"].mean, default=None)


def measured(task: Task, descent: Descent, runs: int | None) -> Tuning:
    """The design that the descent found, with its cost curve and the best fixed horizon."""
    free, first, goal, seed = descent.free, task.parameters[0], task.objective, task.seed
    runs = runs or (_WORST_CASE_RUNS if task.adversary else _RUNS)
    # Other settings of a rule share the tuned design's runs. A policy's need runs of their own.
    shared, in_limit = first.is_of_rule, task.design.large_batch
    if shared and goal.is_constrained:
        # Descent meets a constraint to about 1%, and a search on other runs closes that gap.
        near = [task.at(first.moved(free, shift)).on_units() for shift in _NEAR]
        cheapest = _cheapest_allowed(evaluate(near, goal, runs, seed ^ 1).settings)
        free = first.moved(free, _NEAR[cheapest - 1] if cheapest else 0)
    tuned, shifts = task.at(free), _CURVE[:: 1 if shared else 6].tolist()
    worst = task.adversary.search(tuned, goal, runs, seed ^ 1) if task.adversary else None
    problem = worst.problem if worst else {}
    designs = [task.at(first.moved(free, shift)).replace(problem) for shift in (0, *shifts)]
    groups = [designs] if shared else [[own] for own in designs]
    found = [evaluate(group, goal, runs, seed) for group in groups]
    studied, *nearby = (figures for own in found for figures in own.settings)

    real = [designs[0].on_units()] if in_limit else groups[0]
    (figures, *_), horizons = evaluate(real, goal, runs, seed) if in_limit else found[0]
    best = worst.fixed_batches if worst else _cheapest_allowed(horizons)
    if worst:
        for_fixed = [own.replace(worst.fixed_problem) for own in real]
        horizons = evaluate(for_fixed, goal, runs, seed).horizons
    places = [first.place(free, shift) for shift in shifts]
    return Tuning(
        tuned,
        figures["cost"],
        {name: figure for name, figure in figures.items() if name not in ("cost", "usage")},
        [(place, own["cost"]) for place, own in zip(places, nearby, strict=True)],
        warnings=tuple(_doubts(task, designs[0], figures, studied["cost"], nearby)),
        best_fixed_batches=best,
        best_fixed_cost=horizons[best - 1]["cost"] if best else None,
        descent=descent.trails,
        large_batch=in_limit,
        limit_cost=studied["cost"] if in_limit else None,
        least_favourable=problem or None,
        profiles=worst.profiles if worst else {},
    )


def _doubts(
    task: Task, design: Design, real: Figures, cost: Figure, nearby: list[Figures]
) -> Iterator[Notice]:
    """``cost`` and ``nearby`` are measured as the descent ran, which may be in the limit."""
    paths, is_fixed = [own.path for own in task.parameters], isinstance(design.stop, Fixed)
    leaves = jax.tree.leaves_with_path({path: design.get(path) for path in paths})
    if whole := [at[0].key + keystr(at[1:]) for at, own in leaves if not is_real(own)]:
        yield whole_numbers_held(whole)
    if real["hit_horizon"].mean > 0.2 and not is_fixed:
        yield tuned_to_horizon(real["hit_horizon"].mean)
    if real["usage"].mean > 1.02 + 2 * real["usage"].se:
        yield constraint_exceeded(real["usage"].mean - 1)
    noise = max(2 * cost.se, 0.01 * abs(cost.mean))
    allowed = [own["cost"].mean for own in nearby if own["usage"].mean <= 1]
    if np.ptp([own["cost"].mean for own in nearby]) <= noise:
        yield flat_objective(paths[0])
    # What is cheaper on the least favourable problem may be dearer on another.
    elif min(allowed, default=np.inf) < cost.mean - 2 * noise and not task.adversary:
        yield cheaper_nearby(paths[0])
    yield from limit_notices(design)
    room = max(_LIMIT_TOLERANCE * abs(real["cost"].mean), 3 * np.hypot(real["cost"].se, cost.se))
    if abs(real["cost"].mean - cost.mean) > room:
        yield limit_disagrees(real["cost"], cost)
    if any(path.startswith("batch_size") for path in paths) and not (design.batch_cost or is_fixed):
        yield batches_are_free()


@notice()
def limit_disagrees(on_units: Figure, in_limit: Figure) -> str:
    return (
        f"the tuned design costs {on_units} on real units, but {in_limit} in the large-batch limit "
        "where it was tuned. Trust the first, and expect that a better setting exists."
    )


@notice()
def batches_are_free() -> str:
    return "smaller batches are free without a batch_cost ([cost] batch), so the size means little."


@notice("info")
def whole_numbers_held(paths: list[str]) -> str:
    return f"whole numbers have no gradient, and stayed as they were: {listed(paths)}."


@notice()
def tuned_to_horizon(share: float) -> str:
    return f"{share:.0%} of runs reach the horizon, so the optimum may need more max_batches."


@notice()
def flat_objective(path: str) -> str:
    return f"the objective is flat in {path} around the result, so its value means little."


@notice()
def cheaper_nearby(path: str) -> str:
    return f"a nearby value of {path} costs clearly less: take more steps, or start from there."


@notice()
def constraint_exceeded(excess: float) -> str:
    return f"the constraint is exceeded by {excess:.0%}; it may be out of this rule's reach."
