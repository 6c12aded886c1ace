"""Many runs: in chunks, over all cores and local devices, and summed up where they ran."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend import choice, chunks
from jaxstop.backend.many import Results, run_many
from jaxstop.backend.program import Stages
from jaxstop.backend.recording import Run, Save, stages_of
from jaxstop.base.component import Component, PyTree, as_arrays, static, unchecked
from jaxstop.base.figures import Moments
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.problems.environment import METHODS, non_finite
from jaxstop.core.step import own_code
from jaxstop.core.step.precision import needs_double, precision
from jaxstop.maths.random import run_key

Rows = slice | np.ndarray


class Measures(Component):
    """A run's numbers by name, as (names, …)."""

    values: Array
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, by_name: Mapping[str, Array]) -> "Measures":
        return cls(jnp.stack(jnp.broadcast_arrays(*by_name.values()), dtype=float), tuple(by_name))


class Layout(NamedTuple):
    """The shape of a chunk on one device."""

    lanes: int  # the runs that XLA advances together
    capacity: int  # the most runs in a chunk
    has_entries: bool  # whether each run's result may hold an entry for each batch


class Shared(NamedTuple):
    """What all runs have in common."""

    designs: Stack  # without the leaves that differ by run
    horizon: Array | int | None  # `max_batches`, unless the designs still hold it
    save: Save
    seed: Array | np.uint32

    def design(self, varying: dict[int, Array]) -> Design:
        design: Design = self.designs.with_leaves(varying)
        return design if self.horizon is None else unchecked(design, max_batches=self.horizon)

    def stages(self) -> Stages:
        length = self.designs.first.max_batches if self.save.needs_horizon else None
        stages = stages_of(lambda varying: (self.design(varying), self.save), length)

        def start(inputs: PyTree) -> Run:
            # The host would take longer to make the keys than a GPU takes for the runs.
            key = jnp.stack(run_key(self.seed, inputs[0]))
            return stages.start((key, inputs[1]))  # type: ignore[no-any-return]

        def finish(inputs: PyTree, run: Run, trace: PyTree) -> tuple[PyTree, Array | None]:
            return stages.finish(inputs, run, trace), run.state.world and run.state.world.culprit

        return stages._replace(start=start, finish=finish, finishes_apart=self.save.finishes_apart)


def run_chunk(layout: Layout, shared: Shared, by_run: tuple[Array, Array, PyTree]) -> Results:
    """What is saved of the first ``count`` numbered runs. Each run has its ``varying`` leaves."""
    (count,), numbers, varying = by_run
    return run_many(shared.stages(), (numbers, varying), count, layout.lanes)


def _kept(shared: Shared, number: Array) -> tuple[PyTree, PyTree]:
    """What a run carries, and what is saved of each batch."""
    stages = shared.stages()
    run = stages.start((number, {}))
    return stages.advance((number, {}), run)[1:] if shared.save.needs_horizon else (run, None)


def _one_run(shared: Shared, number: Array) -> PyTree:
    """Everything that a chunk computes, for one run."""
    stages = shared.stages()
    goes_on, run, entry = stages.advance((number, {}), stages.start((number, {})))
    entries = jax.tree.map(lambda part: jnp.broadcast_to(part, (stages.length, *part.shape)), entry)
    return goes_on, stages.finish((number, {}), run, entries)


_shapes: dict[Hashable, tuple[int, int]] = {}
_compiled: set[Hashable] = set()


def _bytes_of(shapes: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


class Ensemble:
    """Runs of some designs of one structure. Run i depends on the seed and on i alone."""

    def __init__(
        self, designs: Stack, save: Save, seed: int, double: bool, runs: int, width: int = 0
    ) -> None:
        """A result of ``width`` numbers is held a few times over while it is summed up."""
        self._designs, self._double = designs, double
        example, horizon = designs.first, None
        if not save.needs_horizon and not isinstance(example.batch_size, tuple):
            example, horizon = unchecked(example, max_batches=None), example.max_batches
        common = unchecked(
            designs, first=example, size=0, varying=dict.fromkeys(designs.varying, 0)
        )
        with precision(double), own_code.own_settings():
            shared = as_arrays(Shared(common, horizon, save, np.uint32(seed)))
            self._form = own_code.form_of(shared)
            if self._form not in _shapes:
                shapes = jax.eval_shape(lambda *inputs: _kept(*inputs), shared, np.uint32(0))
                _shapes[self._form] = _bytes_of(shapes[0]), _bytes_of(shapes[1])
            carried, entry = _shapes[self._form]
            lanes = chunks.lane_count(
                designs.first, carried + entry * designs.first.max_batches, runs
            )
            is_bulky = bool(entry) and not width  # Measures hold nothing of the entries.
            capacity = lanes if is_bulky else chunks.capacity(lanes, carried + 12 * width, runs)
            self.layout = Layout(lanes, capacity, is_bulky)
            self._shared = chunks.on_every_device(shared)

    def watch(self) -> None:
        """Call once before the runs, so that a change in a user's own code is noticed."""
        with precision(self._double):
            own_code.watch(_one_run, arguments=(self._shared, np.uint32(0)))

    def chunk(self, which: np.ndarray, numbers: np.ndarray) -> tuple[PyTree, Rows]:
        """Results on the devices, for these runs of those designs, and the row of each run."""
        devices, capacity = jax.local_device_count(), self.layout.capacity
        counts = np.diff(np.arange(devices + 1) * len(numbers) // devices).astype(np.int32)
        rows: Rows = slice(len(numbers))
        if devices > 1:
            rows = np.flatnonzero(np.arange(capacity) < counts[:, None])

        def padded(values: np.ndarray) -> np.ndarray:
            """A spare row repeats a run, so that it ends no later than the real ones."""
            whole = np.full(devices * capacity, values[-1], np.uint32)
            whole[rows] = values
            return whole

        which = padded(which)
        varying = {place: leaves.take(which, 0) for place, leaves in self._designs.varying.items()}
        with precision(self._double):
            kernel = chunks.sharded(run_chunk, self.layout)
            results = kernel(self._shared, (counts, padded(numbers), as_arrays(varying)))
        choice.current().taken.add(results.backend)
        saved, culprits = results.rows
        if culprits is not None and (culprit := np.asarray(culprits)[rows].max()):
            raise non_finite(self._designs.first.problem, METHODS[culprit - 1])
        return saved, rows

    def map(
        self, work: Callable[[Any], Any], items: Sequence[Any], workers: int | None
    ) -> Iterator[Any]:
        """``work`` on each item, in threads that do not all compile the same program."""
        program = self._form, self.layout, choice.current().asked
        if len(items) > 1 and program not in _compiled:
            self.chunk(np.zeros(1, int), np.zeros(1, int))
        _compiled.add(program)
        return chunks.in_threads(work, items, workers, is_compiled=True)

    def spans(self, runs: int, workers: int | None, most: int | None = None) -> list[range]:
        """Chunks of even size, as many as give each worker the same number."""
        devices, workers = jax.local_device_count(), workers or chunks.default_workers()
        most = min(most or runs, self.layout.capacity * devices)
        count = -(-runs // most)
        if not self.layout.has_entries and chunks.on_cpu():
            count = max(count, min(-(-count // workers) * workers, runs // self.layout.lanes))
        edges = [runs * place // count for place in range(count + 1)]
        return list(itertools.starmap(range, itertools.pairwise(edges)))


def saved_runs(
    design: Design,
    save: Save,
    numbers: np.ndarray | range,
    *,
    seed: int,
    workers: int | None = None,
) -> Iterator[PyTree]:
    """What is saved of the numbered runs, chunk by chunk, as NumPy arrays."""
    if not len(numbers):
        return iter(())
    if isinstance(numbers, range):  # NumPy would go through it number by number.
        numbers = np.arange(numbers.start, numbers.stop, numbers.step)
    ensemble = Ensemble(Stack.of([design]), save, seed, needs_double(design), len(numbers))
    ensemble.watch()

    def work(span: range) -> PyTree:
        in_span = numbers[span.start : span.stop]
        results, rows = ensemble.chunk(np.zeros_like(in_span), in_span)
        # All copies to the host start before any is waited for.
        return jax.tree.map(lambda part: part[rows], jax.device_get(results))

    return ensemble.map(work, ensemble.spans(len(numbers), workers), workers)


def _group_moments(groups: int, _: None, by_run: tuple[Array, Array]) -> Array:
    """Counts, means and summed squared deviations of each group's numbers, as (1, 3, groups, …)."""
    values, group = by_run
    used = ~jnp.isnan(values) & jnp.expand_dims(group < groups, range(1, values.ndim))
    values = jnp.where(used, values, 0).astype(float)

    def sums(terms: Array) -> Array:
        if groups == 1:  # A GPU's threads would queue up to add to the same few places.
            return terms.sum(0, keepdims=True)
        return jax.ops.segment_sum(terms, group, groups, indices_are_sorted=True)

    counts = sums(used.astype(float))
    means = sums(values) / jnp.maximum(counts, 1)
    deviations = jnp.where(used, values - means.at[group].get(mode="clip"), 0)
    return jnp.stack([counts, means, sums(deviations**2)])[None]


def summarise_runs(
    designs: Stack, save: Save, runs: range, *, seed: int, double: bool, width: int
) -> dict[str, Moments]:
    """Each design's moments over the numbered ``runs``, as (designs, …).

    What is saved is :class:`Measures` of about ``width`` numbers. NaN is left out. Only their
    moments leave the device. :meth:`Ensemble.watch` is left to the caller, who may call this often.
    """
    total = designs.size * len(runs)
    ensemble = Ensemble(designs, save, seed, double, total, width)
    groups = 1 if designs.size == 1 else max(ensemble.layout.capacity // width, 8)

    def work(span: range) -> tuple[int, tuple[str, ...], np.ndarray]:
        which, numbers = np.divmod(np.arange(span.start, span.stop), len(runs))
        results, rows = ensemble.chunk(which, runs.start + numbers)
        by_row = np.full(jax.local_device_count() * ensemble.layout.capacity, groups, np.int32)
        by_row[rows] = which - which[0]
        with precision():
            moments = chunks.sharded(_group_moments, groups)(None, (results.values, by_row))
        return int(which[0]), results.names, np.asarray(moments)[:, :, : which[-1] - which[0] + 1]

    most = max(groups - 1, 1) * len(runs)  # So many touch no more designs than `groups`.
    totals, names = None, tuple[str, ...]()
    for part in ensemble.map(work, ensemble.spans(total, None, most), None):
        start, names, by_device = part
        if totals is None:
            totals = np.zeros((3, designs.size, *by_device.shape[3:]))
        for moments in by_device:
            so_far = totals[:, start : start + moments.shape[1]]
            so_far[:] = Moments(*so_far).merged(Moments(*moments))
    assert totals is not None
    return {name: Moments(*totals[:, :, place]) for place, name in enumerate(names)}
