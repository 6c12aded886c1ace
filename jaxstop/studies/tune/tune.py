"""``tune``: a design's numbers by gradient descent, or for a rate of false winners."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from jax import Array

from jaxstop.backend import choice
from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.base import Rule, flat_rules, names_winner
from jaxstop.core.rules.identification import GLR
from jaxstop.core.rules.trials import Superiority
from jaxstop.core.step.limit import limit_notices
from jaxstop.core.step.precision import needs_double
from jaxstop.show.progress import ProgressOption, reporting
from jaxstop.studies.ranges import Ranges, corners
from jaxstop.studies.simulate import check_request
from jaxstop.studies.tune.constraints import constrained
from jaxstop.studies.tune.descent import Task, descend
from jaxstop.studies.tune.level import default_runs, tune_over_region, tune_to_alpha
from jaxstop.studies.tune.measuring import measured
from jaxstop.studies.tune.objectives import IfStopped, Objective, as_objective
from jaxstop.studies.tune.parameters import choose_parameters, listed_paths
from jaxstop.studies.tune.tuning import Tuning
from jaxstop.studies.tune.worst_case import Adversary, worst_case_knots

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
    worst_case: Ranges | None = None,
    steps: int = 200,
    runs_per_step: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: choice.Backend = "auto",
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
    check_request(design, 1 if runs is None else runs, seed)
    check_whole("steps", steps, at_least=4, at_most=100_000)
    if runs_per_step is not None:
        check_whole("runs_per_step", runs_per_step, at_least=2, at_most=2**32 // steps // 2)
    paths, rules = listed_paths(parameters), flat_rules(design.stop)
    is_one_number = len(paths) == 1 and isinstance(design.get(paths[0]), float)
    only_level = is_one_number and objective is None and power is None
    if alpha is not None:
        _check_rates(design, paths, alpha, power, runs)
    elif power is not None or region is not None:
        raise InputError("power and region go with a level: give alpha too")
    if alpha and region is None and all(map(_may_name_equals, filter(names_winner, rules))):
        raise InputError(
            "GLR, with or without an epsilon above 0, and a rule with a margin may rightly name "
            "one of equal arms: give a region in which they can be wrong"
        )
    if region is not None and not only_level:
        raise InputError("with a region, alpha sets one number, and takes no objective or power")
    goal = as_objective(_units if alpha and not (objective or design.is_priced) else objective)
    if worst_case is not None and (alpha or goal.is_constrained):
        raise InputError("the worst case takes no budget, target or alpha: a level takes a region")
    knots = None if worst_case is None else worst_case_knots(design, worst_case)
    with reporting(progress, "Tuning") as report, choice.chosen(backend) as used:
        if alpha and only_level:
            asked = design, paths[0], alpha, runs or default_runs(alpha), seed, report
            tuning = tune_to_alpha(*asked) if region is None else tune_over_region(*asked, region)
        else:
            goal, options = goal.completed(design), _options(design, paths, worst_case or {})
            for studied in options:
                double = any(map(needs_double, corners(studied, worst_case or {})))
                chosen = choose_parameters(studied, paths)
                adversary = Adversary(knots, seed) if knots else None
                task = Task(studied, chosen, goal, alpha, power, adversary, double, seed)
                try:
                    descent = descend(task, steps, runs_per_step or _runs_per_step(task), report)
                    break
                except InputError:  # The limit refuses choices that jump, which real units allow.
                    if studied is options[-1]:
                        raise
            tuning = (
                constrained(task, descent, alpha, runs) if alpha else measured(task, descent, runs)
            )
    # The tuned design draws its batches as the given one did.
    tuned = design.replace({path: tuning.design.get(path) for path in paths})
    values = {path: tuned.get(path) for path in paths}
    return dataclasses.replace(tuning, design=tuned, parameters=values, backend=used.name)


def _may_name_equals(rule: Rule) -> bool:
    return isinstance(rule, GLR) or (isinstance(rule, Superiority) and bool(rule.margin))


def _units(at: IfStopped) -> Array:
    return at.samples


def _runs_per_step(task: Task) -> int:
    if task.alpha:
        return max(4096, round(_ERRORS / task.alpha))
    is_pathwise = task.design.large_batch or all(own.is_of_rule for own in task.parameters)
    return 2048 if not is_pathwise else 1024 if task.adversary else 256


def _check_rates(
    design: Design, paths: list[str], alpha: float, power: float | None, runs: int | None
) -> None:
    check_number("alpha", alpha, at_least=1e-4, below=1)
    if power is not None:
        check_number("power", power, above=0, below=1)
    if runs and runs < (least := math.ceil(20 / alpha)):
        raise InputError(f"{runs:,} runs hold too few false winners: give at least {least:,}")
    if not names_winner(design.stop):
        raise InputError("the rule names no winner, so it has no alpha: add superiority to it")
    if not any(path.startswith("stop.") for path in paths):
        raise InputError("alpha is met by a number of the rule, such as 'stop.probability'")


def _options(design: Design, paths: list[str], box: Ranges) -> list[Design]:
    """The designs to descend on, the best first."""
    if all(path.startswith("stop") for path in paths):
        return [design]
    needs_limit = any(path.startswith("batch_size") for path in paths)
    try:
        if not isinstance(design.world, Problem):
            raise InputError("a trial or an environment of your own has only real units")
        limit = design.replace({"problem.large_batch": True})
    except InputError as error:
        if needs_limit:
            cause = f"that takes the large-batch limit ({error})"
            raise InputError(f"batch_size cannot be tuned, since {cause}: sweep over it") from None
        return [design]
    if needs_limit:
        return [limit]
    is_accurate = design.large_batch or not any(map(limit_notices, corners(limit, box)))
    return [limit, design.on_units()] if is_accurate else [design]
