"""Stochastic gradient descent on the smooth cost, with fresh runs at every step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxstop.backend import choice
from jaxstop.backend.forward import differentiable_runs
from jaxstop.backend.many import Results, may_take_kernel
from jaxstop.backend.program import Stages
from jaxstop.base.checks import InputError
from jaxstop.base.component import Numeric, PyTree, as_arrays
from jaxstop.base.progress import Report
from jaxstop.engine import chunks, own_code
from jaxstop.engine.precision import needs_double, precision
from jaxstop.numerics.random import Family, run_keys
from jaxstop.parts.design import Design
from jaxstop.studies.tune.objectives import Objective
from jaxstop.studies.tune.parameters import Parameter, with_parameters
from jaxstop.studies.tune.relaxation import relax, scanned_runs, smoothed_stages
from jaxstop.studies.tune.worst_case import Adversary

FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.5, 0.03
_FEW_NUMBERS = 6
"""Forward mode costs a pass for each number. Up to this many, that beats XLA's reverse mode."""


class Descent(NamedTuple):
    """One entry a step."""

    free: list[list[np.ndarray]]
    cost: np.ndarray
    """The hard rule's mean cost on the step's runs."""

    def settled(self) -> list[np.ndarray]:
        """The mean of the last quarter of the steps, which averages out their noise."""
        return [np.mean(trail, 0) for trail in zip(*self.free[-len(self.free) // 4 :], strict=True)]


def gradient_chunk(
    parameters: tuple[Parameter, ...],
    shared: tuple[tuple[Design, Objective], list[Numeric], Array],
    by_run: tuple[Array, Array, dict[str, Array]],
) -> Results:
    """One device's gradient and hard means of cost and usage, each as a row, and each run's cost.

    The gradient is that of a weighted sum of cost and usage, in which each run has a weight too.
    """
    (start, objective), free, (temperature, cost_weight, usage_weight) = shared
    keys, weights, problems = by_run

    def smoothed_runs(free: list[Numeric], design: Design) -> Results:
        numbers, unravel = ravel_pytree(free)

        def stages_at(numbers: Array) -> Stages:
            return smoothed_stages(
                with_parameters(start, parameters, unravel(numbers)), temperature
            )

        is_few = len(numbers) <= _FEW_NUMBERS or choice.current().asked == "kernel"
        is_tried, inputs = is_few and may_take_kernel(), (keys, problems)
        if is_tried and (runs := differentiable_runs(stages_at, numbers, inputs)) is not None:
            return Results(runs, "kernel")
        return Results(scanned_runs(design, temperature, inputs), "xla")

    def loss(free: list[Numeric]) -> tuple[Array, Results]:
        design = with_parameters(start, parameters, free)
        runs = smoothed_runs(free, design)
        relaxed = relax(design, keys, runs.rows)
        costs, usage = objective.cost(design, relaxed.at), objective.usage(relaxed.at)
        usage = jnp.zeros_like(costs) if usage is None else usage
        smooth = relaxed.mean(weights[:, None] * (cost_weight * costs + usage_weight * usage))
        means = [relaxed.hard_mean(weights[:, None] * costs), relaxed.hard_mean(usage), smooth]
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
) -> Descent:
    """With an ``adversary``, each run meets a problem of its choice, and has a weight."""
    double = adversary.box.needs_double(design) if adversary else needs_double(design)
    (pieces, size), kernel = _split(design, runs), chunks.sharded(gradient_chunk, tuple(parameters))

    def runs_of(step: int) -> PyTree:
        count = pieces * size
        keys = run_keys(seed, step * count + np.arange(count), Family.TUNING)
        return keys, *(adversary.deal(count) if adversary else (np.ones(count), {}))

    with precision(double):
        fixed = chunks.on_every_device(as_arrays((design, objective)))
        free = as_arrays([p.free(design.get(p.path)) for p in parameters])
        state = _optimiser(steps).init(free)
        inputs = ((fixed, free, np.ones(3)), jax.tree.map(lambda part: part[:2], runs_of(0)))
        with choice.chosen("xla"):  # Only its digest is wanted, so no kernel need be made.
            own_code.watch(gradient_chunk, tuple(parameters), arguments=inputs)

    def work(job: tuple[PyTree, np.ndarray, PyTree, int]) -> PyTree:
        free, dials, by_run, piece = job
        by_run = jax.tree.map(lambda part: part[piece * size :][:size], by_run)
        with precision(double):
            results = kernel((fixed, free, as_arrays(dials)), as_arrays(by_run))
        choice.current().taken.add(results.backend)
        return jax.device_get(results.rows)

    trail, costs = [], []
    scale, price, excess = 1.0, 1.0, 0.0
    for step in range(steps):
        cooled = min(step / (0.7 * steps), 1)
        temperature = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** cooled
        dials, by_run = (
            np.array([temperature, 1 / scale, price * np.exp(4 * excess)]),
            runs_of(step),
        )
        jobs = [(free, dials, by_run, piece) for piece in range(pieces)]
        parts = chunks.in_threads(work, jobs, is_compiled=step > 0)
        rows, run_costs = jax.tree.map(lambda *part: np.concatenate(part), *parts)
        gradient, (cost, usage, smooth) = jax.tree.map(lambda part: part.mean(0), rows)
        if not all(np.isfinite(part).all() for part in (smooth, *gradient)):
            raise InputError(
                f"the cost or its gradient is not finite at step {step + 1}: a run met NaN or "
                "infinity in the problem, policy, rule or objective"
            )
        trail.append([np.asarray(numbers, float) for numbers in free])
        costs.append(float(cost))
        if step > 0:
            with precision(double):
                free, state = jax.device_get(chunks.compiled(_update, steps)(gradient, state, free))
        if adversary:
            adversary.learn(run_costs, step)
        # The price of the constraint rises while the hard rule breaks it, and falls otherwise.
        excess += 0.3 * (min(usage - 1, 1) - excess)
        price = float(np.clip(price * np.exp(0.3 * excess), 0.02, 50))
        scale = float(np.mean(np.abs(costs[-10:]))) or 1.0
        progress(step + 1, steps)
    return Descent(trail, np.array(costs))
