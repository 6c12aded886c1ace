"""``tune``: a design's numbers by gradient descent, or for a rate of false winners."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxstop.base.checks import InputError, check_whole, listed
from jaxstop.base.figures import Figure
from jaxstop.base.progress import ProgressOption, reporting
from jaxstop.parts.design import Design
from jaxstop.studies.simulate import check_request
from jaxstop.studies.tune.alpha import tune_to_alpha
from jaxstop.studies.tune.descent import Descent, descend
from jaxstop.studies.tune.evaluation import cheapest_allowed, evaluate
from jaxstop.studies.tune.objectives import Objective, RegretTarget, SampleBudget, as_objective
from jaxstop.studies.tune.parameters import Parameter, choose_parameters, is_real, with_parameters
from jaxstop.studies.tune.result import Tuning

_RUNS = 10_000
_CURVE = np.linspace(-1.5, 1.5, 25)
"""Where the cost curve is measured, around the first parameter and on its free scale."""


def tune(
    design: Design,
    parameters: str | Sequence[str],
    objective: Any = None,
    *,
    alpha: float | None = None,
    steps: int = 200,
    runs_per_step: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
) -> Tuning:
    """Minimise ``objective`` over the settings at the given paths, such as ``"stop.k"``.

    A setting that starts above 0 stays there, apart from ``growth``. Start one of your own at 0 to
    let it take either sign. A field that holds a pytree, such as a dict of layers, is tuned whole,
    and its numbers may take either sign.

    Args:
        objective: ``Cost()`` by default, a :class:`BoundCost`, :class:`SampleBudget` or
            :class:`RegretTarget`, or ``function(IfStopped)`` that returns a cost for each entry.
        alpha: in place of an objective, set one number of the rule so that ``superiority`` names
            a winner at this rate when every arm has the first arm's coefficients.
        runs_per_step: by default 256, and 2,048 for a policy's or a model's noisier gradient.
        runs: the fresh runs on which the result is measured; by default 10,000. With ``alpha``,
            at least 100,000, and as many others set the number.
    """
    check_request(design, _RUNS if runs is None else runs, seed)
    if alpha is not None:
        if objective is not None:
            raise InputError("alpha takes the place of an objective: give only one of them")
        with reporting(progress, "Tuning") as report:
            return tune_to_alpha(design, parameters, alpha, runs, seed, report)
    check_whole("steps", steps, at_least=4, at_most=100_000)
    chosen = choose_parameters(design, parameters)
    if runs_per_step is None:
        runs_per_step = 256 if all(p.path.startswith("stop") for p in chosen) else 2048
    check_whole("runs_per_step", runs_per_step, at_least=2, at_most=2**32 // steps // 2)
    goal = as_objective(objective).completed(design)
    with reporting(progress, "Tuning") as report:
        descent = descend(design, chosen, goal, steps, runs_per_step, seed, report)
    return _measured(design, chosen, goal, descent, runs or _RUNS, seed)


def _measured(
    design: Design,
    chosen: Sequence[Parameter],
    goal: Objective,
    descent: Descent,
    runs: int,
    seed: int,
) -> Tuning:
    """Where the descent settled, and what the hard rule costs there and nearby."""
    free, first = descent.settled(), chosen[0]

    def shifted(shifts: np.ndarray) -> list[Design]:
        moved = (first.moved(free[0], shift) for shift in shifts)
        return [with_parameters(design, chosen, [own, *free[1:]]) for own in moved]

    # Other settings of a rule share the tuned design's runs. A policy's need runs of their own.
    shared = first.path.startswith("stop")
    if shared and isinstance(goal, SampleBudget | RegretTarget):
        # Descent meets a constraint to about 1%, and a search on other runs closes that gap.
        # The extra 0 gives it as many settings as the cost curve, so both share one program.
        shifts = np.append(0, _CURVE * np.abs(_CURVE) / 10)
        nearby = evaluate(shifted(shifts), goal, runs, seed ^ 1).settings
        free[0] = first.moved(free[0], np.append(0, shifts)[cheapest_allowed(nearby) or 0])
    shifts = _CURVE[:: 1 if shared else 6]
    tuned, others = with_parameters(design, chosen, free), shifted(shifts)
    measured = evaluate([tuned, *others] if shared else [tuned], goal, runs, seed)
    figures, *nearby = measured.settings
    nearby = nearby or [evaluate([other], goal, runs, seed).settings[0] for other in others]
    places = [first.place(free[0], shift) for shift in shifts]
    curve = [(place, own["cost"]) for place, own in zip(places, nearby, strict=True)]

    best = cheapest_allowed(measured.horizons)
    trails = zip(chosen, zip(*descent.free, strict=True), strict=True)
    return Tuning(
        design=tuned,
        parameters={p.path: tuned.get(p.path) for p in chosen},
        cost=figures["cost"],
        figures={name: figure for name, figure in figures.items() if name not in ("cost", "usage")},
        best_fixed_batches=best,
        best_fixed_cost=None if best is None else measured.horizons[best - 1]["cost"],
        descent={p.path: np.asarray(p.numbers(np.array(own))) for p, own in trails}
        | {"cost": descent.cost},
        curve=curve,
        _warnings=_held_fixed(design, chosen) + _warnings(first.path, figures, nearby),
    )


def _held_fixed(design: Design, chosen: Sequence[Parameter]) -> tuple[str, ...]:
    whole = [
        parameter.path + jax.tree_util.keystr(path)
        for parameter in chosen
        for path, leaf in jax.tree.leaves_with_path(design.get(parameter.path))
        if not is_real(leaf)
    ]
    note = f"whole numbers have no gradient, and stayed as they were: {listed(whole)}."
    return (note,) if whole else ()


def _warnings(
    path: str, tuned: dict[str, Figure], nearby: list[dict[str, Figure]]
) -> tuple[str, ...]:
    found, cost, usage = [], tuned["cost"], tuned["usage"]
    noise = max(2 * cost.se, 0.01 * abs(cost.mean))
    if tuned["hit_horizon"].mean > 0.2:
        found.append(
            f"{tuned['hit_horizon'].mean:.0%} of the tuned design's runs reach the horizon, so "
            "the optimum may lie beyond it: raise max_batches, or start from a looser rule."
        )
    if np.ptp([own["cost"].mean for own in nearby]) <= noise:
        found.append(
            f"the objective is flat in {path} around the result, so its value means little."
        )
    elif any(own["cost"].mean < cost.mean - 2 * noise and own["usage"].mean <= 1 for own in nearby):
        found.append(
            f"a nearby value of {path} costs clearly less: take more steps, or start from there."
        )
    if usage.mean > 1.02 + 2 * usage.se:
        found.append(
            f"the constraint is exceeded by {usage.mean - 1:.0%}; it may be out of this rule's "
            "reach."
        )
    return tuple(found)
