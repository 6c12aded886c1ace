"""What a study saves of a run, and the run as stages that a back end can loop over."""

from collections.abc import Callable, Mapping
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstop.backend.program import Stages
from jaxstop.base.component import Component, PyTree, static
from jaxstop.core.design import Design
from jaxstop.core.step.state import State, situated, where
from jaxstop.core.step.step import Info, init, step


class Tally(Component):
    """Sums that a study needs beside the run's own state, such as an estimator's."""

    @property
    def needs_horizon(self) -> bool:
        """Whether a shape depends on ``max_batches``. If none does, one program serves all."""
        return False

    @property
    def finishes_apart(self) -> bool:
        """Whether reading the sums is a large program of its own, such as a sampler."""
        return False

    def start(self, design: Design, state: State) -> PyTree:
        """The sums before the first batch."""
        raise NotImplementedError

    def after(self, design: Design, sums: PyTree, state: State, info: Info) -> PyTree:
        """The sums after a batch. The design's world is as that batch found it."""
        raise NotImplementedError


class Ended(NamedTuple):
    """One run after its last batch."""

    design: Design
    state: State
    trace: PyTree  # what was saved of each batch, over `max_batches`; zeros after the end
    sums: dict[str, PyTree]  # each tally's
    save: "Save"


class Save(Component):
    """What a loop keeps of each run. The loop maps it over runs and devices.

    Args:
        at_end: from a run that has :class:`Ended` to its result.
        each_batch: from the design, the state after a batch and its info to that batch's entry.
        given: whatever else ``at_end`` needs.
        is_large: whether ``at_end`` is too large a program for a kernel.
    """

    at_end: Callable[[Ended], PyTree]
    each_batch: Callable[[Design, State, Info], PyTree] | None = None
    tallies: Mapping[str, Tally] = field(default_factory=dict)
    given: PyTree = None
    is_large: bool = static(default=False)

    @property
    def needs_horizon(self) -> bool:
        return bool(self.each_batch) or any(own.needs_horizon for own in self.tallies.values())

    @property
    def finishes_apart(self) -> bool:
        return self.is_large or any(own.finishes_apart for own in self.tallies.values())


class Run(NamedTuple):
    state: State
    sums: dict[str, PyTree]


def stages_of(
    parts: Callable[[PyTree], tuple[Design, Save]], length: int | None, past_end: bool = False
) -> Stages:
    """A run's inputs are its key, and what ``parts`` makes its design and its save from.

    Args:
        length: the horizon, if the save needs it as a shape.
        past_end: go on to the horizon, so that the entries after the end are the step's own.
    """

    def start(inputs: PyTree) -> Run:
        design, save = parts(inputs[1])
        design = situated(design, state := init(design, inputs[0]))
        return Run(state, {name: own.start(design, state) for name, own in save.tallies.items()})

    def advance(inputs: PyTree, run: Run) -> tuple[Array, Run, PyTree]:
        design, save = parts(inputs[1])
        # A back end advances only runs that go on, so the step's own mask folds away.
        before = run.state if past_end else run.state._replace(running=jnp.array(True))
        state, info = step(design, before)
        sums = {
            name: tally.after(situated(design, before), run.sums[name], state, info)
            for name, tally in save.tallies.items()
        }
        entry = save.each_batch(situated(design, state), state, info) if save.each_batch else None
        if past_end:
            return jnp.array(True), Run(state, where(before.running, sums, run.sums)), entry
        return state.running, Run(state, sums), entry

    def finish(inputs: PyTree, run: Run, trace: PyTree) -> PyTree:
        design, save = parts(inputs[1])
        return save.at_end(Ended(situated(design, run.state), run.state, trace, run.sums, save))

    return Stages(start, advance, finish, length)


def saved_run(design: Design, save: Save, key: Array) -> PyTree:
    """What is saved of one run, in plain JAX."""
    return stages_of(lambda _: (design, save), design.max_batches).scanned((key, None))
