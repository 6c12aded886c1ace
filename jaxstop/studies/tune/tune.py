"""``tune``: a design's numbers by gradient descent, or for a rate of false winners."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jax import Array

from jaxstop.backend import choice
from jaxstop.backend.choice import Backend
from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.core.step.limit import limit_notices
from jaxstop.show.progress import ProgressOption, reporting
from jaxstop.studies.certify.region import Ranges
from jaxstop.studies.simulate import check_request
from jaxstop.studies.tune.alpha import check_alpha, tune_to_alpha
from jaxstop.studies.tune.box import Box, checked_box
from jaxstop.studies.tune.constraints import constrained
from jaxstop.studies.tune.descent import Rates, descend
from jaxstop.studies.tune.measuring import measured
from jaxstop.studies.tune.objectives import (
    IfStopped,
    Objective,
    RegretTarget,
    SampleBudget,
    as_objective,
)
from jaxstop.studies.tune.over_region import tune_over_region
from jaxstop.studies.tune.parameters import choose_parameters, listed_paths
from jaxstop.studies.tune.tuning import Tuning
from jaxstop.studies.tune.worst_case import Adversary

_RUNS, _WORST_CASE_RUNS = 10_000, 40_000
_ERRORS = 100
"""The false winners that each step must see, to tell which way they move."""


def tune(
    design: Design,
    parameters: str | Sequence[str],
    objective: Objective | Callable[[IfStopped], Array] | None = None,
    *,
    alpha: float | None = None,
    power: float | None = None,
    region: Ranges | None = None,
    worst_case: Mapping[str, tuple[float, float]] | None = None,
    steps: int = 200,
    runs_per_step: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: Backend = "auto",
) -> Tuning:
    """Minimise ``objective`` over the settings at the given paths, such as ``"stop.k"``.

    A setting that starts above 0 stays there, apart from ``growth``. Start one of your own at 0 to
    let it take either sign. A field that holds a pytree, such as a dict of layers, is tuned whole,
    and its numbers may take either sign.

    The batch size descends in the large-batch limit, and so do a policy and a model where that is
    accurate. The result is always measured on real units.

    Args:
        objective: ``Cost()`` by default, a :class:`BoundCost`, :class:`SampleBudget` or
            :class:`RegretTarget`, or ``function(IfStopped)`` that returns a cost for each entry.
        alpha: the rate at which the rule may name a winner when every arm has the first arm's
            coefficients. With one number of the rule and nothing else, that number is set to give
            it. Otherwise it is a constraint, and a design without prices minimises its units.
        power: a further constraint: the least rate of right winners in the design's own problem.
        region: as for :func:`certify`. One number of the rule is set so that the bound over this
            region is at most ``alpha``, with 99% confidence.
        worst_case: a range for each of some of the problem's numbers. The largest cost over that
            box is minimised, as in Adusumilli's *How to sample and when to stop sampling*.
        runs_per_step: by default 256. It is 2,048 for a policy or a model on real units, whose
            gradient is noisier, at least 1,024 with ``worst_case``, and at least 4,096 under
            constraints.
        runs: the fresh runs on which the result is measured: by default 10,000, and 40,000 with
            ``worst_case``. With ``alpha``, at least 100,000, and as many others set the number.
        backend: as for :func:`simulate`. The kernel takes gradients by forward mode, so ``"auto"``
            leaves many numbers to XLA.

    >>> import jaxstop as js
    >>> design = js.Design(js.UniformPolicy(), js.Threshold(0.1), 20, 9, js.Problem([[0], [1]]), 1)
    >>> js.tune(design, "stop.k", steps=20, runs=100).parameters["stop.k"] > 0.1  # Units are dear.
    True
    """
    check_request(design, _RUNS if runs is None else runs, seed)
    paths = listed_paths(parameters)
    if alpha is None and (power is not None or region is not None):
        raise InputError("power and region go with a level: give alpha too")
    if alpha is not None and worst_case is not None:
        raise InputError("alpha and a worst case cannot be combined: for a level, give a region")
    is_one_number = len(paths) == 1 and isinstance(design.get(paths[0]), float)
    only_level = is_one_number and objective is None and power is None
    if region is not None and not only_level:
        raise InputError("with a region, alpha sets one number, and takes no objective or power")
    if alpha is not None and only_level:
        with reporting(progress, "Tuning") as report, choice.chosen(backend) as used:
            tuning: Tuning = (
                tune_to_alpha(design, paths, alpha, runs, seed, report)
                if region is None
                else tune_over_region(design, paths, alpha, region, runs, seed, report)
            )
        return dataclasses.replace(tuning, backend=used.name)
    check_whole("steps", steps, at_least=4, at_most=100_000)
    rates = None if alpha is None else _checked_rates(design, paths, Rates(alpha, power), runs)
    goal = as_objective(_units if rates and not (objective or design.is_priced) else objective)
    box = None if worst_case is None else checked_box(design, worst_case, paths)
    if box and isinstance(goal, SampleBudget | RegretTarget):
        raise InputError("the worst case needs a cost, and cannot keep to a budget or a target")
    only_rule = all(path.startswith("stop") for path in paths)
    if runs_per_step is not None:
        check_whole("runs_per_step", runs_per_step, at_least=2, at_most=2**32 // steps // 2)
    goal, options = goal.completed(design), [design] if only_rule else _options(design, paths, box)
    with reporting(progress, "Tuning") as report, choice.chosen(backend) as used:
        for studied in options:
            chosen, adversary = choose_parameters(studied, paths), box and Adversary(box, seed)
            is_noisy = not (only_rule or studied.large_batch)
            size = 2048 if is_noisy else 1024 if box else 256
            size = runs_per_step or (max(4096, round(_ERRORS / rates.alpha)) if rates else size)
            try:
                descent = descend(
                    studied, chosen, goal, steps, size, seed, report, adversary, rates
                )
                break
            except InputError:  # The limit refuses choices that jump, which real units allow.
                if studied is options[-1]:
                    raise
        if rates:
            tuning = constrained(studied, chosen, goal, descent, rates, runs, seed)
        else:
            runs = runs or (_WORST_CASE_RUNS if box else _RUNS)
            tuning = measured(studied, chosen, goal, descent, adversary, runs, seed)
    # The tuned design draws its batches as the given one did.
    tuned = design.replace(tuning.parameters)
    values = {path: tuned.get(path) for path in paths}
    return dataclasses.replace(tuning, design=tuned, parameters=values, backend=used.name)


def _units(at: IfStopped) -> Array:
    return at.samples


def _checked_rates(design: Design, paths: list[str], rates: Rates, runs: int | None) -> Rates:
    check_alpha(design, rates.alpha, runs)
    if rates.power is not None:
        check_number("power", rates.power, above=0, below=1)
    if not any(path.startswith("stop") for path in paths):
        raise InputError("alpha is met by a number of the rule: tune one, such as its probability")
    return rates


def _options(design: Design, paths: list[str], box: Box | None) -> list[Design]:
    """The designs to descend on, the best first, for settings that change the run itself."""
    needs_limit = any(path.startswith("batch_size") for path in paths)
    try:
        if not isinstance(design.world, Problem):
            raise InputError("a trial or an environment of your own has only real units")
        limit = design.replace({"problem.large_batch": True})
    except InputError as error:
        if needs_limit:
            raise InputError(
                f"batch_size cannot be tuned here, since that takes the large-batch limit ({error})"
                ". Sweep over it."
            ) from None
        return [design]
    if needs_limit:
        return [limit]
    problems = box.designs(limit, box.corners()) if box else [limit]
    is_accurate = design.large_batch or not any(map(limit_notices, problems))
    return [limit, design.on_units()] if is_accurate else [design]
