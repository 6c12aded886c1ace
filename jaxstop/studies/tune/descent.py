"""Stochastic gradient descent on the smooth cost, with fresh runs at every step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxstop.backend import choice, chunks
from jaxstop.backend.forward import differentiable_runs
from jaxstop.backend.many import Results, may_take_kernel
from jaxstop.backend.program import Stages
from jaxstop.base.checks import InputError
from jaxstop.base.component import Numeric, PyTree, as_arrays
from jaxstop.core.design import Design
from jaxstop.core.step import own_code
from jaxstop.core.step.precision import needs_double, precision
from jaxstop.maths.random import Family, run_keys
from jaxstop.show.progress import Report
from jaxstop.studies.simulate import simulate
from jaxstop.studies.tune.alpha import with_equal_arms
from jaxstop.studies.tune.objectives import Objective
from jaxstop.studies.tune.parameters import Parameter, with_parameters
from jaxstop.studies.tune.relaxation import relax, scanned_runs, smoothed_stages
from jaxstop.studies.tune.worst_case import Adversary

FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.5, 0.03
_BROAD, _LAST_SLOPES = 0.1, 8
"""The temperature and the steps' worth of runs that give a direction with little noise."""
_GAINS = np.array([1, 1, 3])
"""On the excess of usage, of false winners and of missed ones, which the bars move least."""
_MOST_EXCESS = np.array([1, 0.15, 0.15])
"""Two prices that rose together on the way from a bad start would be slow to come down."""
_FEW_NUMBERS = 6
"""Forward mode costs a pass for each number. Up to this many, that beats XLA's reverse mode."""


class Rates(NamedTuple):
    """The most false winners with equal arms, and the least power in the design's own problem."""

    alpha: float
    power: float | None

    @property
    def allowed(self) -> np.ndarray:
        """The false winners, and the right ones that are missed."""
        return np.array([self.alpha, np.inf if self.power is None else 1 - self.power])


class Descent(NamedTuple):
    """One entry a step."""

    free: list[list[np.ndarray]]
    cost: np.ndarray
    """The hard rule's mean cost on the step's runs."""
    slopes: list[list[np.ndarray]]
    """Under :class:`Rates`, the gradients of false winners and of missed ones at the end."""

    def trails(self, parameters: Sequence[Parameter]) -> dict[str, np.ndarray]:
        trails = zip(parameters, zip(*self.free, strict=True), strict=True)
        numbers = {own.path: np.asarray(own.numbers(np.array(trail))) for own, trail in trails}
        return numbers | {"cost": self.cost}

    def settled(self) -> list[np.ndarray]:
        """The mean of the last quarter of the steps, which averages out their noise."""
        return [np.mean(trail, 0) for trail in zip(*self.free[-len(self.free) // 4 :], strict=True)]


def gradient_chunk(
    parameters: tuple[Parameter, ...],
    names: bool,
    shared: tuple[tuple[Design, Objective], list[Numeric], Array],
    by_run: tuple[Array, Array, dict[str, Array]],
) -> Results:
    """One device's gradient and hard means, each as a row, and each run's cost.

    The means are of cost, usage, false winners and missed right ones; the last two only if it
    ``names`` winners. The gradient is that of their weighted sum, in which each run has a weight.
    """
    (start, objective), free, (temperature, *prices) = shared
    keys, weights, problems = by_run

    def smoothed_runs(free: list[Numeric], design: Design) -> Results:
        numbers, unravel = ravel_pytree(free)

        def stages_at(numbers: Array) -> Stages:
            return smoothed_stages(
                with_parameters(start, parameters, unravel(numbers)), temperature, names
            )

        is_few = len(numbers) <= _FEW_NUMBERS or choice.current().asked == "kernel"
        is_tried, inputs = is_few and may_take_kernel(), (keys, problems)
        if is_tried and (runs := differentiable_runs(stages_at, numbers, inputs)) is not None:
            return Results(runs, "kernel")
        return Results(scanned_runs(design, temperature, inputs, names), "xla")

    def loss(free: list[Numeric]) -> tuple[Array, Results]:
        design = with_parameters(start, parameters, free)
        runs = smoothed_runs(free, design)
        relaxed = relax(design, keys, runs.rows)
        costs, usage = objective.cost(design, relaxed.at), objective.usage(relaxed.at)
        usage = jnp.zeros_like(costs) if usage is None else usage
        terms, hard = [weights[:, None] * costs, usage], [weights[:, None] * costs, usage]
        if relaxed.verdicts is not None and relaxed.hard_verdicts is not None:
            terms += [relaxed.verdicts[0], 1 - relaxed.verdicts[1]]
            hard += [relaxed.hard_verdicts[0], 1 - relaxed.hard_verdicts[1]]
        smooth = relaxed.mean(sum(map(jnp.multiply, prices, terms)))  # type: ignore[arg-type]
        means = [smooth, *map(relaxed.hard_mean, hard)]
        return smooth, Results((jnp.stack(means), relaxed.weighted(costs).sum(1)), runs.backend)

    gradient, beside = jax.grad(loss, has_aux=True)(free)
    means, costs = beside.rows
    return Results(
        (jax.tree.map(lambda part: part[None], (gradient, means)), costs), beside.backend
    )


def _optimiser(steps: int) -> Any:
    import optax

    # A short memory lets the step recover after the steep slopes near a bad start.
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.1), b1=0.7, b2=0.95, eps=1e-12)


def _update(steps: int, gradient: PyTree, state: PyTree, free: PyTree) -> PyTree:
    changes, state = _optimiser(steps).update(gradient, state)
    return jax.tree.map(jnp.add, free, changes), state


def _split(design: Design, runs: int) -> tuple[int, int]:
    """How many pieces a step's runs make, and the runs in one. All devices share each piece."""
    devices, kept = jax.local_device_count(), 4 * design.max_batches * chunks.floats_a_batch(design)
    if chunks.on_cpu():  # A single CPU device fills two cores only if it is given two pieces.
        most = min(chunks.lane_count(design), -(-runs // max(devices, 2)))
    else:
        most = chunks.lane_count(design, kept)
    pieces = -(-runs // (most * devices))
    return pieces, devices * -(-runs // (pieces * devices))


def descend(
    design: Design,
    parameters: Sequence[Parameter],
    objective: Objective,
    steps: int,
    runs: int,
    seed: int,
    progress: Report,
    adversary: Adversary | None = None,
    rates: Rates | None = None,
) -> Descent:
    """With an ``adversary``, each run meets a problem of its choice, and has a weight.

    Constraints enter by an augmented Lagrangian in its exponential form, whose
    prices follow the hard rule and not the smoothed one.
    """
    double = adversary.box.needs_double(design) if adversary else needs_double(design)
    pieces, size = _split(design, runs)
    form = tuple(parameters), rates is not None
    kernel = chunks.sharded(gradient_chunk, *form)

    def runs_of(step: int) -> PyTree:
        count = pieces * size
        keys = run_keys(seed, step * count + np.arange(count), Family.TUNING)
        return keys, *(adversary.deal(count) if adversary else (np.ones(count), {}))

    with precision(double):
        stated = null = chunks.on_every_device(as_arrays((design, objective)))
        if rates:
            equal = design.replace(problem=with_equal_arms(design.world))
            null = chunks.on_every_device(as_arrays((equal, objective)))
        free = as_arrays([p.free(design.get(p.path)) for p in parameters])
        state = _optimiser(steps).init(free)
        inputs = ((stated, free, np.ones(5)), jax.tree.map(lambda part: part[:2], runs_of(0)))
        with choice.chosen("xla"):  # Only its digest is wanted, so no kernel need be made.
            own_code.watch(gradient_chunk, *form, arguments=inputs)

    def slope(world: PyTree, dials: list[float], step: int) -> tuple[PyTree, np.ndarray, Array]:
        """The gradient, the hard means and each run's cost. ``dials`` start with a temperature."""
        by_run = runs_of(step)

        def work(piece: int) -> PyTree:
            own = jax.tree.map(lambda part: part[piece * size :][:size], by_run)
            with precision(double):
                results = kernel((world, free, as_arrays(np.array(dials))), as_arrays(own))
            choice.current().taken.add(results.backend)
            return jax.device_get(results.rows)

        parts = chunks.in_threads(work, range(pieces), is_compiled=step > 0)
        rows, run_costs = jax.tree.map(lambda *part: np.concatenate(part), *parts)
        gradient, means = jax.tree.map(lambda part: part.mean(0), rows)
        if not all(np.isfinite(part).all() for part in (means[0], *gradient)):
            simulate(design, runs, seed=seed)  # It names the method of an environment at fault.
            raise InputError(
                f"the cost or its gradient is not finite at step {step + 1}: a run met NaN or "
                "infinity in the problem, policy, rule or objective"
            )
        return gradient, means[1:], run_costs

    trail, costs, scale = [], [], 1.0
    allowed = np.append(1, rates.allowed if rates else [np.inf, np.inf])
    prices, excess = np.ones(3), np.zeros(3)
    for step in range(steps):
        cooled = min(step / (0.7 * steps), 1)
        temperature = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** cooled
        of_usage, of_false, of_missed = prices * np.exp(4 * excess) / allowed
        dials = [temperature, 1 / scale, of_usage, 0, of_missed]
        gradient, (cost, *used), run_costs = slope(stated, dials, step)
        if rates:
            of_level, with_equal, _ = slope(null, [temperature, 0, 0, of_false, 0], step)
            gradient, used[1] = jax.tree.map(np.add, gradient, of_level), with_equal[2]
        trail.append([np.asarray(numbers, float) for numbers in free])
        costs.append(float(cost))
        if step > 0:
            with precision(double):
                free, state = jax.device_get(chunks.compiled(_update, steps)(gradient, state, free))
        if adversary:
            adversary.learn(np.asarray(run_costs), step)
        # The price of a constraint rises while the hard rule breaks it, and falls otherwise.
        excess += 0.3 * (np.clip(_GAINS * (np.resize(used, 3) / allowed - 1), -1, 1) - excess)
        prices = np.clip(prices * np.exp(0.3 * np.minimum(excess, _MOST_EXCESS)), 0.02, 50)
        scale = float(np.mean(np.abs(costs[-10:]))) or 1.0
        progress(step + 1, steps)

    def last_slope(world: PyTree, dials: list[float]) -> list[np.ndarray]:
        each = [slope(world, [_BROAD, 0, 0, *dials], steps + n)[0] for n in range(_LAST_SLOPES)]
        return [np.mean(own, 0, float) for own in zip(*each, strict=True)]

    slopes = [last_slope(null, [1, 0]), last_slope(stated, [0, 1])] if rates else []
    return Descent(trail, np.array(costs), slopes)
