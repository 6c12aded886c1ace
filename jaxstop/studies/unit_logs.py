"""Simulated runs as unit-level logs."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError, check_whole
from jaxstop.base.machine import check_fits
from jaxstop.data.arrays import default_term_names
from jaxstop.data.log import Log
from jaxstop.engine import chunks
from jaxstop.engine.precision import needs_double
from jaxstop.engine.runs import Run, run_chunk
from jaxstop.engine.sampling import Batch, counts_units
from jaxstop.parts.design import Design
from jaxstop.parts.problems.noise import BernoulliNoise
from jaxstop.parts.rules.base import Verdict
from jaxstop.studies.simulate import check_request


def _observe_units(design: Design, run: Run, batch: Batch, verdict: Verdict) -> Any:
    given = (
        batch.assigned if counts_units(design) else jnp.argmax(batch.assigned, 0).astype(jnp.int8)
    )
    sums = batch.statistics
    return batch.columns, given, batch.rewards, sums.score, sums.squares


def _units_chunk(design: Design, by_run: tuple[Array, Array]) -> Any:
    runs, units = run_chunk(design, *by_run, _observe_units)
    return runs.beta, runs.state.batches, runs.state.finite, units


def _noise_given_sums(
    contexts: np.ndarray, score: np.ndarray, squares: float, random: np.random.Generator
) -> np.ndarray:
    """Gaussian noise e, given Xᵀe and eᵀe: what is left over points in a uniform direction."""
    if len(contexts) == 0:
        return np.zeros(0)
    scale = np.sqrt((contexts**2).sum(0)) + 1e-300
    basis, values, rotation = np.linalg.svd(contexts / scale, full_matrices=False)
    spanned = values > 1e-6 * values[0]
    basis, along = basis[:, spanned], rotation[spanned] @ (score / scale) / values[spanned]
    if len(along) == len(contexts):
        return basis @ along
    across = random.standard_normal(len(contexts))
    across -= basis @ (basis.T @ across)
    return basis @ along + across * np.sqrt(max(squares - along @ along, 0) / (across @ across))


def _single_units(
    design: Design, beta: np.ndarray, observed: Any, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    columns, arms, rewards, scores, squares = observed
    present = np.arange(arms.shape[1]) < design.sizes[: len(arms), None]
    contexts = columns.swapaxes(1, 2)[present].astype(float)
    arms, batches = arms[present].astype(int), np.nonzero(present)[0]
    if rewards is not None:
        return contexts, arms, rewards[present].astype(float), batches
    # The simulator drew only each batch's sums, so rewards are drawn to match them.
    rewards = np.einsum("nd,nd->n", contexts, beta[arms])
    for batch, arm in np.ndindex(squares.shape):
        own = (batches == batch) & (arms == arm)
        rewards[own] += _noise_given_sums(
            contexts[own], scores[batch, arm], squares[batch, arm], random
        )
    return contexts, arms, rewards, batches


def _counted_units(
    design: Design, beta: np.ndarray, observed: Any, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Units that have the counts and sums which the simulator drew, in a random order."""
    columns, counts, sums, _, squares = jax.tree.map(lambda part: part.astype(float), observed)
    sizes = counts.ravel().astype(int)
    cells = np.repeat(np.arange(len(sizes)), sizes)
    batches, arms, places = np.unravel_index(cells, counts.shape)
    contexts, means = columns[batches, :, places], (sums.ravel() / np.maximum(sizes, 1))[cells]
    if isinstance(getattr(design.world, "noise", None), BernoulliNoise):
        ranks = np.arange(len(cells)) - (sizes.cumsum() - sizes)[cells]
        rewards = (ranks < np.rint(sums.ravel())[cells]) * 1.0
    else:
        noise = random.standard_normal(len(cells))
        noise -= (np.bincount(cells, noise, len(sizes)) / np.maximum(sizes, 1))[cells]
        origin, groups = np.asarray(design.world.origin(beta)), batches * len(beta) + arms
        between = (means - np.einsum("nd,nd->n", contexts, origin[arms])) ** 2
        within = np.maximum(squares.ravel() - np.bincount(groups, between, squares.size), 0)
        drawn = np.maximum(np.bincount(groups, noise**2, squares.size), 1e-300)
        rewards = means + noise * np.sqrt(within[groups]) / np.sqrt(drawn[groups])
    order = np.lexsort((random.random(len(cells)), batches))
    return contexts[order], arms[order], rewards[order], batches[order]


def _as_log(design: Design, beta: np.ndarray, stop: int, units: Any, entropy: list[int]) -> Log:
    observed = jax.tree.map(lambda part: part[:stop], units)
    spell_out = _counted_units if counts_units(design) else _single_units
    contexts, arms, rewards, batches = spell_out(
        design, beta, observed, np.random.default_rng(entropy)
    )
    arm_names = design.world.arm_names or tuple(str(arm) for arm in range(len(beta)))
    term_names = design.world.term_names or tuple(default_term_names(contexts))
    return Log(
        contexts,
        arms,
        rewards,
        batches,
        arm_names,
        term_names,
        tuple(str(t + 1) for t in range(stop)),
    )


def simulate_logs(design: Design, runs: np.ndarray, seed: int) -> Iterator[tuple[Log, np.ndarray]]:
    """The log and the true β of each numbered run."""
    floats = design.max_batches * int(design.sizes.max()) * (design.world.shape[1] + 2)
    check_fits("padded units of one run", int(design.sizes.sum()), 32 * floats / design.sizes.sum())
    size = int(np.clip(2**21 // floats, 1, 32))
    kernel, double = chunks.sharded(_units_chunk), needs_double(design)
    numbers = iter(runs)
    for part in chunks.map_runs(
        kernel, design, runs, seed=seed, size=size, double=double, workers=1
    ):
        for place in range(len(part[0])):
            beta, stop, finite, units = jax.tree.map(lambda array, at=place: array[at], part)
            number, beta = int(next(numbers)), beta.astype(float)
            if not finite:
                raise InputError(
                    f"run {number} met a non-finite value in batch {stop}, so it has no log"
                )
            yield _as_log(design, beta, stop, units, [seed, number]), beta


def simulate_log(design: Design, run: int = 0, *, seed: int = 0) -> Log:
    """The units of run number ``run`` of ``simulate(design, seed=seed)``, up to its stop."""
    check_request(design, 1, seed)
    check_whole("run", run, at_least=0)
    return next(simulate_logs(design, np.array([run]), seed))[0]
