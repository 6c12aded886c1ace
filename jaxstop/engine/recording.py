"""A run as stages that a back end can loop over, and what is kept of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstop.backend.program import Stages
from jaxstop.base.component import Component, PyTree
from jaxstop.engine.state import State, where
from jaxstop.engine.step import Info, init, step
from jaxstop.parts.design import Design


class Recorder(Component):
    """What a loop keeps of one run. The loop maps it over runs and devices."""

    @property
    def needs_horizon(self) -> bool:
        """Whether a shape depends on ``max_batches``. If none does, one program serves all."""
        return True

    @property
    def finishes_apart(self) -> bool:
        """Whether :meth:`result` is a large program of its own, such as a sampler."""
        return False

    def start(self, design: Design, state: State) -> PyTree:
        """The memory before the first batch."""
        return None

    def record(
        self, design: Design, memory: PyTree, state: State, info: Info
    ) -> tuple[PyTree, PyTree]:
        """The memory after a batch, and that batch's entry or None.

        The memory is frozen once the run has ended. Entries are stacked over ``max_batches``, and
        those after a run's end are zeros.
        """
        return memory, None

    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> PyTree:
        """What is returned for the run, given its state after its last batch."""
        raise NotImplementedError


class Run(NamedTuple):
    state: State
    memory: PyTree


def stages_of(
    parts: Callable[[PyTree], tuple[Design, Recorder]], length: int | None, past_end: bool = False
) -> Stages:
    """A run's inputs are its key, and what ``parts`` makes its design and its recorder from.

    Args:
        length: the horizon, if the recorder needs it as a shape.
        past_end: go on to the horizon, so that the entries after the end are the step's own.
    """

    def start(inputs: PyTree) -> Run:
        design, recorder = parts(inputs[1])
        state = init(design, inputs[0])
        return Run(state, recorder.start(design, state))

    def advance(inputs: PyTree, run: Run) -> tuple[Array, Run, PyTree]:
        design, recorder = parts(inputs[1])
        # A back end advances only runs that go on, so the step's own mask folds away.
        before = run.state if past_end else run.state._replace(running=jnp.array(True))
        state, info = step(design, before)
        memory, entry = recorder.record(design, run.memory, state, info)
        if past_end:
            return jnp.array(True), Run(state, where(before.running, memory, run.memory)), entry
        return state.running, Run(state, memory), entry

    def finish(inputs: PyTree, run: Run, entries: PyTree) -> PyTree:
        design, recorder = parts(inputs[1])
        return recorder.result(design, run.memory, run.state, entries)

    return Stages(start, advance, finish, length)


def recorded_run(design: Design, recorder: Recorder, key: Array) -> PyTree:
    """The recorder's result for one run, in plain JAX."""
    return stages_of(lambda _: (design, recorder), design.max_batches).scanned((key, None))
