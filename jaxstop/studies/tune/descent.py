"""Stochastic gradient descent on the smooth cost, with fresh runs at every step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays
from jaxstop.base.progress import Report
from jaxstop.engine import chunks, own_code
from jaxstop.engine.precision import needs_double, precision
from jaxstop.numerics.random import Family, run_keys
from jaxstop.parts.design import Design
from jaxstop.studies.tune.objectives import Objective
from jaxstop.studies.tune.parameters import Parameter, with_parameters
from jaxstop.studies.tune.relaxation import relax

FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.5, 0.03


class Descent(NamedTuple):
    """One entry a step."""

    free: list[list[np.ndarray]]
    cost: np.ndarray
    """The hard rule's mean cost on the step's runs."""

    def settled(self) -> list[np.ndarray]:
        """The mean of the last quarter of the steps, which averages out their noise."""
        return [np.mean(own, 0) for own in zip(*self.free[-len(self.free) // 4 :], strict=True)]


def gradient_chunk(
    parameters: tuple[Parameter, ...],
    fixed: tuple[Design, Objective],
    free: Any,
    dials: Array,
    keys: Array,
) -> Any:
    """The gradient of a weighted sum of cost and usage, and the hard rule's means of both."""
    (start, objective), (temperature, cost_weight, usage_weight) = fixed, dials
    through_fit = any(own.path.startswith("model") for own in parameters)

    def loss(free: Any) -> tuple[Array, Array]:
        design = with_parameters(start, parameters, free)
        relaxed = relax(design, keys, temperature, through_fit)
        costs, usage = objective.cost(design, relaxed.at), objective.usage(relaxed.at)
        usage = jnp.zeros_like(costs) if usage is None else usage
        smooth = relaxed.mean(cost_weight * costs + usage_weight * usage)
        return smooth, jnp.stack([relaxed.hard_mean(costs), relaxed.hard_mean(usage), smooth])

    return jax.grad(loss, has_aux=True)(free)


def _optimiser(steps: int) -> Any:
    import optax

    # A short memory lets the step recover after the steep slopes near a bad start.
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.1), b1=0.7, b2=0.95, eps=1e-12)


def _update(steps: int, gradient: Any, state: Any, free: Any) -> Any:
    changes, state = _optimiser(steps).update(gradient, state)
    return jax.tree.map(jnp.add, free, changes), state


def descend(
    design: Design,
    parameters: Sequence[Parameter],
    objective: Objective,
    steps: int,
    runs: int,
    seed: int,
    progress: Report,
) -> Descent:
    double = needs_double(design)
    kept = 4 * design.max_batches * chunks.floats_a_batch(design)
    size = min(chunks.lane_count(design, 0 if chunks.on_cpu() else kept), max(runs // 2, 1))
    kernel, pieces = chunks.compiled(gradient_chunk, tuple(parameters)), -(-runs // size)
    with precision(double):
        fixed = jax.device_put(as_arrays((design, objective)))
        free = as_arrays([p.free(design.get(p.path)) for p in parameters])
        state = _optimiser(steps).init(free)
        inputs = (fixed, free, np.ones(3), np.zeros((2, 2), np.uint32))
        own_code.watch(gradient_chunk, tuple(parameters), arguments=inputs)

    def work(job: tuple[Any, np.ndarray, np.ndarray]) -> Any:
        with precision(double):
            return jax.device_get(kernel(fixed, job[0], as_arrays(job[1]), job[2]))

    trail, costs = [], []
    scale, price, excess = 1.0, 1.0, 0.0
    for step in range(steps):
        cooled = min(step / (0.7 * steps), 1)
        temperature = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** cooled
        dials = np.array([temperature, 1 / scale, price * np.exp(4 * excess)])
        keys = run_keys(seed, (step * pieces * size + np.arange(pieces * size)), Family.TUNING)
        jobs = [(free, dials, own) for own in np.split(keys, pieces)]
        parts = list(chunks.in_threads(work, jobs, is_compiled=step > 0))
        gradient, (cost, usage, smooth) = jax.tree.map(lambda *own: np.mean(own, 0), *parts)
        if not all(np.isfinite(part).all() for part in (smooth, *gradient)):
            raise InputError(
                f"the cost or its gradient is not finite at step {step + 1}: a run met NaN or "
                "infinity in the problem, policy, rule or objective"
            )
        trail.append([np.asarray(own, float) for own in free])
        costs.append(float(cost))
        if step > 0:
            with precision(double):
                free, state = jax.device_get(chunks.compiled(_update, steps)(gradient, state, free))
        # The price of the constraint rises while the hard rule breaks it, and falls otherwise.
        excess += 0.3 * (min(usage - 1, 1) - excess)
        price = float(np.clip(price * np.exp(0.3 * excess), 0.02, 50))
        scale = float(np.mean(np.abs(costs[-10:]))) or 1.0
        progress(step + 1, steps)
    return Descent(trail, np.array(costs))
