"""After the descent: what the tuned design really costs, and what its user should know."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxstop.base.checks import listed
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.rules.predetermined import Fixed
from jaxstop.core.step.limit import limit_notices
from jaxstop.show.notice import Notice, notice, option
from jaxstop.studies.tune.descent import Descent
from jaxstop.studies.tune.evaluation import cheapest_allowed, evaluate
from jaxstop.studies.tune.objectives import Objective, RegretTarget, SampleBudget
from jaxstop.studies.tune.parameters import Parameter, is_real, with_parameters
from jaxstop.studies.tune.tuning import Tuning
from jaxstop.studies.tune.worst_case import Adversary, search

_CURVE = np.linspace(-1.5, 1.5, 25)
"""Where the cost curve is measured, around the first parameter and on its free scale."""
_LIMIT_TOLERANCE = 0.05
"""Twice the error that the limit shows where it holds."""

Figures = dict[str, Figure]


def measured(
    design: Design,
    chosen: Sequence[Parameter],
    goal: Objective,
    descent: Descent,
    adversary: Adversary | None,
    runs: int,
    seed: int,
) -> Tuning:
    """``design`` is the one that the descent ran on, which may be in the limit."""
    free, first = descent.settled(), chosen[0]

    def shifted(shifts: Sequence[float] | np.ndarray) -> list[Design]:
        moved = ([first.moved(free[0], shift), *free[1:]] for shift in shifts)
        return [rounded(with_parameters(design, chosen, numbers), chosen) for numbers in moved]

    # Other settings of a rule share the tuned design's runs. A policy's need runs of their own.
    shared = first.path.startswith("stop")
    if shared and isinstance(goal, SampleBudget | RegretTarget):
        # Descent meets a constraint to about 1%, and a search on other runs closes that gap.
        # The extra 0 gives it as many settings as the cost curve, so both share one program.
        shifts = np.append(0, _CURVE * np.abs(_CURVE) / 10)
        trials = evaluate([near.on_units() for near in shifted(shifts)], goal, runs, seed ^ 1)
        free[0] = first.moved(free[0], np.append(0, shifts)[cheapest_allowed(trials.settings) or 0])
    shifts = _CURVE[:: 1 if shared else 6]
    tuned, *others = shifted([0, *shifts])
    worst = search(tuned, adversary, goal, runs, seed ^ 1) if adversary else None
    judged = [each.replace(worst.problem) if worst else each for each in (tuned, *others)]

    groups = [judged] if shared else [[each] for each in judged]
    evaluations = [evaluate(group, goal, runs, seed) for group in groups]
    studied, *nearby = (figures for each in evaluations for figures in each.settings)
    real = evaluate([judged[0].on_units()], goal, runs, seed) if design.large_batch else None
    (figures, *_), horizons = real or evaluations[0]
    best = worst.fixed_batches if worst else cheapest_allowed(horizons)
    if worst:
        for_fixed = [each.replace(worst.fixed_problem).on_units() for each in groups[0]]
        horizons = evaluate(for_fixed[:1] if real else for_fixed, goal, runs, seed).horizons

    warnings = [
        *_held_fixed(design, chosen),
        *_about_result(tuned, figures),
        *_about_curve(first.path, studied, nearby, is_worst_case=bool(worst)),
        *(_about_limit(judged[0], chosen, figures["cost"], studied["cost"]) if real else ()),
    ]
    places = [first.place(free[0], shift) for shift in shifts]
    return Tuning(
        design=tuned,
        parameters={p.path: tuned.get(p.path) for p in chosen},
        cost=figures["cost"],
        figures={name: figure for name, figure in figures.items() if name not in ("cost", "usage")},
        best_fixed_batches=best,
        best_fixed_cost=None if best is None else horizons[best - 1]["cost"],
        descent=descent.trails(chosen),
        curve=[(place, near["cost"]) for place, near in zip(places, nearby, strict=True)],
        _warnings=tuple(warnings),
        large_batch=design.large_batch,
        limit_cost=studied["cost"] if real else None,
        least_favourable=worst.problem if worst else None,
        profiles=worst.profiles if worst else {},
    )


def _tunes_size(chosen: Sequence[Parameter]) -> bool:
    return any(parameter.path.startswith("batch_size") for parameter in chosen)


def rounded(design: Design, chosen: Sequence[Parameter]) -> Design:
    return design.replace(batch_size=np.rint(design.batch_size)) if _tunes_size(chosen) else design


def _held_fixed(design: Design, chosen: Sequence[Parameter]) -> list[Notice]:
    whole = [
        parameter.path + jax.tree_util.keystr(path)
        for parameter in chosen
        for path, leaf in jax.tree.leaves_with_path(design.get(parameter.path))
        if not is_real(leaf)
    ]
    return [whole_numbers_held(whole)] if whole else []


def _about_result(design: Design, figures: Figures) -> list[Notice]:
    noted, usage, at_horizon = [], figures["usage"], figures["hit_horizon"].mean
    if at_horizon > 0.2 and not isinstance(design.stop, Fixed):
        noted.append(tuned_to_horizon(at_horizon))
    if usage.mean > 1.02 + 2 * usage.se:
        noted.append(constraint_exceeded(usage.mean - 1))
    return noted


def _about_curve(
    path: str, tuned: Figures, nearby: list[Figures], is_worst_case: bool
) -> list[Notice]:
    cost = tuned["cost"]
    noise = max(2 * cost.se, 0.01 * abs(cost.mean))
    if np.ptp([near["cost"].mean for near in nearby]) <= noise:
        return [flat_objective(path)]
    allowed = [near["cost"].mean for near in nearby if near["usage"].mean <= 1]
    # What is cheaper on the least favourable problem may be dearer on another.
    is_beaten = min(allowed, default=np.inf) < cost.mean - 2 * noise and not is_worst_case
    return [cheaper_nearby(path)] if is_beaten else []


def _about_limit(
    design: Design, chosen: Sequence[Parameter], on_units: Figure, in_limit: Figure
) -> list[Notice]:
    noted = limit_notices(design)
    room = max(_LIMIT_TOLERANCE * abs(on_units.mean), 3 * np.hypot(on_units.se, in_limit.se))
    if abs(on_units.mean - in_limit.mean) > room:
        noted.append(limit_disagrees(on_units, in_limit))
    if _tunes_size(chosen) and not design.batch_cost and not isinstance(design.stop, Fixed):
        noted.append(batches_are_free())
    return noted


@notice()
def limit_disagrees(on_units: Figure, in_limit: Figure) -> str:
    return (
        f"the tuned design costs {on_units} on real units, but {in_limit} in the large-batch limit "
        "where it was tuned. Trust the first, and expect that a better setting exists."
    )


@notice()
def batches_are_free() -> str:
    return (
        "a batch has no cost of its own, so smaller batches are never worse until the horizon "
        f"binds. Give {option('[cost] batch', 'batch_cost')}, or the tuned size means little."
    )


@notice("info")
def whole_numbers_held(paths: list[str]) -> str:
    return f"whole numbers have no gradient, and stayed as they were: {listed(paths)}."


@notice()
def tuned_to_horizon(share: float) -> str:
    return (
        f"{share:.0%} of the tuned design's runs reach the horizon, so the optimum may lie beyond "
        "it: raise max_batches, or start from a looser rule."
    )


@notice()
def flat_objective(path: str) -> str:
    return f"the objective is flat in {path} around the result, so its value means little."


@notice()
def cheaper_nearby(path: str) -> str:
    return f"a nearby value of {path} costs clearly less: take more steps, or start from there."


@notice()
def constraint_exceeded(excess: float) -> str:
    return f"the constraint is exceeded by {excess:.0%}; it may be out of this rule's reach."
