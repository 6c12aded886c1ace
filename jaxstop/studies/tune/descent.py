"""Stochastic gradient descent on the smooth cost, with fresh runs at every step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend import choice, chunks
from jaxstop.backend.forward import differentiable_runs
from jaxstop.backend.many import Results, may_take_kernel
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, as_arrays
from jaxstop.core.design import Design
from jaxstop.core.step import own_code
from jaxstop.core.step.precision import precision
from jaxstop.maths.random import Family, run_keys
from jaxstop.show.progress import Report
from jaxstop.studies.simulate import simulate
from jaxstop.studies.tune.level import with_equal_arms
from jaxstop.studies.tune.objectives import Objective
from jaxstop.studies.tune.parameters import Parameter, with_parameters
from jaxstop.studies.tune.relaxation import relax, scanned_runs, smoothed_stages
from jaxstop.studies.tune.worst_case import Adversary

_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.5, 0.03
_BROAD, _LAST_SLOPES = 0.1, 8
"""The temperature and the steps' worth of runs that give a direction with little noise."""
_GAINS = np.array([1, 1, 3])
"""On the excess of usage, of false winners and of missed ones, which the bars move least."""
_MOST_EXCESS = np.array([1, 0.15, 0.15])
"""Two prices that rose together on the way from a bad start would be slow to come down."""
_FEW_NUMBERS = 6
"""Forward mode costs a pass for each number. Up to this many, that beats XLA's reverse mode."""


class Task(NamedTuple):
    """What a descent minimises, and under which constraints."""

    design: Design  # the one that it runs on, which may be in the limit
    parameters: tuple[Parameter, ...]
    objective: Objective
    alpha: float | None  # the most false winners with equal arms
    power: float | None  # the least power in the design's own problem
    adversary: Adversary | None  # it gives each run a problem and a weight
    double: bool
    seed: int

    def at(self, free: np.ndarray) -> Design:
        return with_parameters(self.design, self.parameters, free)


class Descent(NamedTuple):
    free: np.ndarray  # the mean of the last quarter of the steps, which averages out their noise
    trails: dict[str, np.ndarray]  # each parameter's numbers, and the hard cost, at each step
    slopes: list[np.ndarray]  # with alpha, the last gradients of false winners and of missed ones


def gradient_chunk(
    parameters: tuple[Parameter, ...], names: bool, shared: PyTree, by_run: PyTree
) -> Results:
    """One device's gradient and hard means, each as a row, and each run's cost.

    The means are of cost, usage, false winners and missed right ones; the last two only if it
    ``names`` winners. The gradient is that of their sum at the given prices.
    """
    (start, objective), free, (temperature, *prices) = shared
    *inputs, weights = by_run

    def stages_at(free: Array) -> Any:
        return smoothed_stages(with_parameters(start, parameters, free), temperature, names)

    def loss(free: Array) -> tuple[Array, Results]:
        design = with_parameters(start, parameters, free)
        is_few = len(free) <= _FEW_NUMBERS or choice.current().asked == "kernel"
        on_kernel = is_few and may_take_kernel() and differentiable_runs(stages_at, free, inputs)
        runs = on_kernel or scanned_runs(design, temperature, inputs, names)
        smooth, hard = relax(design, runs), relax(design, runs, is_hard=True)
        costs = objective.cost(design, smooth.at)
        terms = weights[:, None] * costs, objective.usage(smooth.at)
        priced = zip(prices, terms + smooth.errors, strict=False)
        total = smooth.mean(jnp.stack([price * term for price, term in priced]).sum(0))
        means = jnp.stack([total, *(hard.by_run(term).mean() for term in terms + hard.errors)])
        return total, Results((means[None], smooth.by_run(costs)), "kernel" if on_kernel else "xla")

    gradient, beside = jax.grad(loss, has_aux=True)(free)
    return Results((gradient[None], *beside.rows), beside.backend)


def _optimiser(steps: int) -> Any:
    import optax

    # A short memory lets the step recover after the steep slopes near a bad start.
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.1), b1=0.7, b2=0.95, eps=1e-12)


def _update(steps: int, gradient: Array, state: PyTree) -> PyTree:
    return _optimiser(steps).update(gradient, state)


def _split(design: Design, runs: int) -> tuple[int, int]:
    """How many pieces a step's runs make, and the runs in one. All devices share each piece."""
    devices, kept = jax.local_device_count(), 4 * design.max_batches * chunks.floats_a_batch(design)
    if chunks.on_cpu():  # A single CPU device fills two cores only if it is given two pieces.
        most = min(chunks.lane_count(design), -(-runs // max(devices, 2)))
    else:
        most = chunks.lane_count(design, kept)
    pieces = -(-runs // (most * devices))
    return pieces, devices * -(-runs // (pieces * devices))


def descend(task: Task, steps: int, runs: int, report: Report) -> Descent:
    """Adam, while the temperature falls.

    Constraints enter by an augmented Lagrangian in its exponential form, whose prices follow the
    hard rule and not the smoothed one.
    """
    design, parameters, objective, alpha, power, adversary, double, seed = task
    (pieces, size), form = _split(design, runs), (parameters, alpha is not None)
    kernel, count = chunks.sharded(gradient_chunk, *form), pieces * size

    def runs_of(step: int) -> PyTree:
        weights, problems = adversary.deal(count) if adversary else (np.ones(count), {})
        return run_keys(seed, step * count + np.arange(count), Family.TUNING), problems, weights

    with precision(double):
        equal = design.replace(problem=with_equal_arms(design.world)) if alpha else design
        stated, null = chunks.on_every_device(as_arrays([(design, objective), (equal, objective)]))
        free = as_arrays(np.concatenate([own.free(design.get(own.path)) for own in parameters]))
        state = _optimiser(steps).init(free)
        inputs = ((stated, free, np.ones(5)), jax.tree.map(lambda part: part[:2], runs_of(0)))
        with choice.chosen("xla"):  # Only its digest is wanted, so no kernel need be made.
            own_code.watch(gradient_chunk, *form, arguments=inputs)

    def slope(world: PyTree, dials: list[float], step: int) -> tuple[np.ndarray, ...]:
        """The gradient, the hard means and each run's cost. ``dials`` start with a temperature."""
        by_run = runs_of(step)

        def work(piece: int) -> PyTree:
            own = jax.tree.map(lambda part: part[piece * size :][:size], by_run)
            with precision(double):
                results = kernel((world, free, as_arrays(np.array(dials))), as_arrays(own))
            choice.current().taken.add(results.backend)
            return jax.device_get(results.rows)

        parts = chunks.in_threads(work, range(pieces), is_compiled=step > 0)
        gradients, means, run_costs = map(np.concatenate, zip(*parts, strict=True))
        if not (np.isfinite(gradients).all() and np.isfinite(means[:, 0]).all()):
            simulate(design, runs, seed=seed)  # It names the method of an environment at fault.
            raise InputError(
                f"the cost or its gradient is not finite at step {step + 1}: a run met NaN or "
                "infinity in the problem, policy, rule or objective"
            )
        return gradients.mean(0), means[:, 1:].mean(0), run_costs

    trail, costs, scale = np.zeros((steps, len(free))), np.zeros(steps), 1.0
    allowed = np.array([1, alpha or np.inf, 1 - power if power else np.inf])
    prices, excess = np.ones(3), np.zeros(3)
    for step in range(steps):
        cooled = min(step / (0.7 * steps), 1)
        temperature = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** cooled
        of_usage, of_false, of_missed = prices * np.exp(4 * excess) / allowed
        dials = [temperature, 1 / scale, of_usage, 0, of_missed]
        gradient, (costs[step], *used), run_costs = slope(stated, dials, step)
        if alpha:
            of_level, with_equal, _ = slope(null, [temperature, 0, 0, of_false, 0], step)
            gradient, used[1] = gradient + of_level, with_equal[2]
        trail[step] = free
        if step > 0:  # The first step only finds the scale of the cost.
            with precision(double):
                change, state = jax.device_get(chunks.compiled(_update, steps)(gradient, state))
            free = free + change
        if adversary:
            adversary.learn(run_costs, step)
        # The price of a constraint rises while the hard rule breaks it, and falls otherwise.
        excess += 0.3 * (np.clip(_GAINS * (np.resize(used, 3) / allowed - 1), -1, 1) - excess)
        prices = np.clip(prices * np.exp(0.3 * np.minimum(excess, _MOST_EXCESS)), 0.02, 50)
        scale = np.abs(costs[: step + 1][-10:]).mean() or 1.0
        report(step + 1, steps)

    def last_slope(world: PyTree, dials: list[float]) -> np.ndarray:
        each = [slope(world, [_BROAD, 0, 0, *dials], steps + n)[0] for n in range(_LAST_SLOPES)]
        return np.mean(each, 0, float)

    trails = {own.path: np.squeeze(own.numbers(trail[:, own.places])) for own in parameters}
    slopes = [last_slope(null, [1, 0]), last_slope(stated, [0, 1])] if alpha else []
    return Descent(trail[-steps // 4 :].mean(0), trails | {"cost": costs}, slopes)
