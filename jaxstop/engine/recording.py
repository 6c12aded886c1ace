"""Loops over the step, and what they keep of each run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import Component, PyTree
from jaxstop.engine.state import State, where
from jaxstop.engine.step import Info, init, step
from jaxstop.numerics.layout import in_any_run
from jaxstop.parts.design import Design


class Recorder(Component):
    """What a loop keeps of one run. The loop maps it over runs and devices."""

    @property
    def needs_horizon(self) -> bool:
        """Whether a shape depends on ``max_batches``. If none does, one program serves all."""
        return True

    def start(self, design: Design, state: State) -> PyTree:
        """The memory before the first batch."""
        return None

    def record(
        self, design: Design, memory: PyTree, state: State, info: Info
    ) -> tuple[PyTree, PyTree]:
        """The memory after a batch, and that batch's entry or None.

        The memory is frozen once the run has ended. Entries are stacked over ``max_batches``, which
        keeps all runs in step with each other; those after a run's end mean nothing.
        """
        return memory, None

    def masked(self, was_running: Array, memory: PyTree, before: PyTree) -> PyTree:
        """``memory``, or ``before`` for a run that had already ended."""
        return where(was_running, memory, before)

    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> PyTree:
        """What is returned for the run, given its state after its last batch."""
        raise NotImplementedError


class Run(NamedTuple):
    state: State
    memory: PyTree


def start_run(design: Design, recorder: Recorder, key: Array) -> Run:
    state = init(design, key)
    return Run(state, recorder.start(design, state))


def advance_run(design: Design, recorder: Recorder, run: Run) -> tuple[Run, PyTree]:
    state, info = step(design, run.state)
    memory, entry = recorder.record(design, run.memory, state, info)
    return Run(state, recorder.masked(run.state.running, memory, run.memory)), entry


def recorded_run(
    design: Design, recorder: Recorder, key: Array, skip: bool = True, recompute: bool = False
) -> PyTree:
    """The recorder's result for one run, by a scan over all of ``max_batches``.

    Args:
        skip: once every run under a ``vmap`` has ended, do no more work.
        recompute: a gradient draws each batch again, instead of keeping it in memory.
    """

    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def advance(run: Run) -> tuple[Run, PyTree]:
        return advance_run(design, recorder, run)

    def rest(run: Run) -> tuple[Run, PyTree]:
        return run, jax.tree.map(jnp.zeros_like, advance.eval_shape(run)[1])

    work = jax.checkpoint(advance, prevent_cse=False) if recompute else advance

    def scanned(run: Run, _: None) -> tuple[Run, PyTree]:
        return jax.lax.cond(in_any_run(run.state.running), work, rest, run) if skip else work(run)

    run, entries = jax.lax.scan(scanned, start_run(design, recorder, key), None, design.max_batches)
    return recorder.result(design, run.memory, run.state, entries)
