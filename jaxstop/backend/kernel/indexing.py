"""JAX's operations that move elements. An index that the data give is always kept within bounds.

Each takes the result's shape, the operands and the primitive's settings. It returns the function
from an index of the result to its element.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxstop.backend.kernel.arrays import (
    Array,
    Index,
    Place,
    Shape,
    as_node,
    flattened,
    folded,
    replaced,
    unflattened,
)
from jaxstop.backend.kernel.graph import BOOL, INDEX, Node
from jaxstop.backend.kernel.reductions import COMBINED, neutral

Element = Callable[[Index], Node]


def broadcast_in_dim(
    shape: Shape, x: Array, /, *, broadcast_dimensions: Shape, **_: Any
) -> Element:
    source = x.read_by(shape)
    return lambda index: source.at(*(index[axis] for axis in broadcast_dimensions))


def transpose(shape: Shape, x: Array, *, permutation: Shape, **_: Any) -> Element:
    order = np.argsort(permutation)
    return lambda index: x.at(*(index[axis] for axis in order))


def reshape(shape: Shape, x: Array, *, dimensions: Shape | None = None, **_: Any) -> Element:
    """Axes are matched in the smallest groups, so that few indices are divided."""
    order = dimensions or range(len(x.shape))
    source, back = [x.shape[axis] for axis in order], np.argsort(order)
    ends = [
        {math.prod(own[:end]): end for end in range(len(own) + 1)} for own in (shape, tuple(source))
    ]
    cuts = [(0, 0), *((end, ends[1][size]) for size, end in ends[0].items() if size in ends[1])]

    def element(index: Index) -> Node:
        places: list[Place] = []
        for (start, first), (stop, last) in itertools.pairwise(cuts):
            place = flattened(index[start:stop], shape[start:stop])
            places += unflattened(place, source[first:last])
        return x.at(*(places[axis] for axis in back))

    return element


def strided(shape: Shape, x: Array, *, start_indices: Shape, strides: Any, **_: Any) -> Element:
    steps = [int(step) for step in strides or [1] * len(shape)]
    starts = [int(start) for start in start_indices]
    return lambda index: x.at(*map(operator.add, map(operator.mul, index, steps), starts))


def rev(shape: Shape, x: Array, *, dimensions: Shape) -> Element:
    return lambda index: x.at(
        *(shape[axis] - 1 - at if axis in dimensions else at for axis, at in enumerate(index))
    )


def tile(shape: Shape, x: Array, **_: Any) -> Element:
    def place(at: Place, length: int, whole: int) -> Place:
        return at if length == whole else at % length

    source = x.read_by(shape)
    return lambda index: source.at(*map(place, index, x.shape, shape))


def stack(shape: Shape, *parts: Array, axis: int) -> Element:
    def of_part(part: Array) -> Array:
        def element(index: Index) -> Node:
            return part.at(*index[:axis], *index[axis + 1 :])

        return Array(part.graph, (*shape[:axis], 1, *shape[axis + 1 :]), part.dtype, element, True)

    return concatenate(shape, *map(of_part, parts), dimension=axis)


def concatenate(shape: Shape, *parts: Array, dimension: int) -> Element:
    filled = [part for part in parts if part.shape[dimension]]
    starts = [0, *itertools.accumulate(part.shape[dimension] for part in filled)]

    def element(index: Index) -> Node:
        place, result = index[dimension], None
        for part, (start, stop) in zip(filled, itertools.pairwise(starts), strict=True):
            if isinstance(place, Node):
                within = (place - start).clipped(0, stop - start - 1)
                own = part.at(*replaced(index, dimension, within))
                result = own if result is None else (place >= start).choose(own, result)
            elif start <= place < stop:
                result = part.at(*replaced(index, dimension, place - start))
        assert result is not None
        return result

    return element


def _overlaid(x: Array, places: Sequence[Node], holds: Node, other: Callable[[], Node]) -> Node:
    """``x`` at the ``places`` if they lie within it and that ``holds``, and else ``other``."""
    for place, length in zip(places, x.shape, strict=True):
        holds &= (place >= 0) & (place < length)
    if not math.prod(x.shape) or (holds.value is not None and not holds.value):
        return other()
    own = x.at(*(place.clipped(0, n - 1) for place, n in zip(places, x.shape, strict=True)))
    return own if holds.value else holds.choose(own, other())


def pad(shape: Shape, x: Array, fill: Array, *, padding_config: Any) -> Element:
    def element(index: Index) -> Node:
        places, holds = [], x.graph.constant(True, BOOL)
        for place, (low, _, between) in zip(index, padding_config, strict=True):
            moved = as_node(x.graph, place - int(low))
            places.append(moved // (between + 1))
            if between:
                holds &= (moved % (between + 1)).equals(0)
        return _overlaid(x, places, holds, fill.at)

    return element


def _clamped(start: Node, room: int) -> Node:
    if not room:
        return start.graph.constant(0, INDEX)
    return start.clipped(0, min(room, np.iinfo(start.dtype).max)).converted(INDEX)


def _fits(start: Node, room: int) -> Node:
    return (start >= 0) & (start <= min(room, np.iinfo(start.dtype).max))


def dynamic_slice(shape: Shape, x: Array, *starts: Array, **_: Any) -> Element:
    rooms = list(map(operator.sub, x.shape, shape))
    return lambda index: x.at(
        *(_clamped(s.at(), room) + at for s, room, at in zip(starts, rooms, index, strict=True))
    )


def dynamic_update_slice(shape: Shape, x: Array, update: Array, *starts: Array) -> Element:
    def element(index: Index) -> Node:
        by_axis = zip(index, starts, map(operator.sub, shape, update.shape), strict=True)
        places = [at - _clamped(start.at(), room) for at, start, room in by_axis]
        return _overlaid(update, places, x.graph.constant(True, BOOL), lambda: x.at(*index))

    return element


def _window_start(
    indices: Array, position: Index, indexed: Shape, batching: tuple[Shape, Shape], rooms: list[int]
) -> tuple[list[Place], Node]:
    """Where the window at one ``position`` starts, and whether it fitted without being moved."""
    starts: list[Place] = [0] * len(rooms)
    fits = indices.graph.constant(True, BOOL)
    for column, axis in enumerate(indexed):
        start = indices.at(*position, column)
        starts[axis], fits = _clamped(start, rooms[axis]), fits & _fits(start, rooms[axis])
    for axis, among_indices in zip(*batching, strict=True):
        starts[axis] = position[among_indices]
    return starts, fits


def gather(shape: Shape, x: Array, indices: Array, **settings: Any) -> Element:
    axes, rooms = settings["dimension_numbers"], np.subtract(x.shape, settings["slice_sizes"])
    batching = axes.operand_batching_dims, axes.start_indices_batching_dims
    kept = [a for a in range(len(x.shape)) if a not in (*axes.collapsed_slice_dims, *batching[0])]
    source = indices.read_by(shape)

    def element(index: Index) -> Node:
        position = tuple(at for axis, at in enumerate(index) if axis not in axes.offset_dims)
        places, fits = _window_start(
            source, position, axes.start_index_map, batching, rooms.tolist()
        )
        for axis, offset in zip(kept, axes.offset_dims, strict=True):
            places[axis] += index[offset]
        fills = settings["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        return fits.choose(x.at(*places), settings["fill_value"]) if fills else x.at(*places)

    return element


def scatter(
    how: str | None, shape: Shape, x: Array, indices: Array, updates: Array, **settings: Any
) -> Element:
    """Each element looks through the updates. Where ``how`` is None, the last that hits it wins."""
    graph, axes, lengths = x.graph, settings["dimension_numbers"], indices.shape[:-1]
    batching = axes.operand_batching_dims, axes.scatter_indices_batching_dims
    kept = [a for a in range(len(shape)) if a not in (*axes.inserted_window_dims, *batching[0])]
    in_updates = dict(zip(axes.update_window_dims, kept, strict=True))
    sizes = {axis: updates.shape[own] for own, axis in in_updates.items()}
    rooms = [length - sizes.get(axis, 1) for axis, length in enumerate(shape)]

    def update(index: Index, position: Index) -> tuple[Node, Node]:
        """Whether the window at ``position`` hits ``index``, and with what."""
        indexed = axes.scatter_dims_to_operand_dims
        starts, hits = _window_start(indices, position, indexed, batching, rooms)
        if settings["mode"] == jax.lax.GatherScatterMode.CLIP:
            hits = hits.like(True)
        offsets = [as_node(graph, at - start) for at, start in zip(index, starts, strict=True)]
        for axis, offset in enumerate(offsets):
            if rooms[axis]:
                hits &= (offset >= 0) & (offset < sizes.get(axis, 1))
        others = iter(position)
        places = [
            offsets[in_updates[own]].clipped(0, length - 1) if own in in_updates else next(others)
            for own, length in enumerate(updates.shape)
        ]
        return hits, updates.at(*places)

    def combined(index: Index) -> Node:
        assert how is not None
        nothing = neutral(how, graph, x.dtype)

        def term(*position: Place) -> Node:
            hits, value = update(index, position)
            return hits.choose(value, nothing)

        return COMBINED[how](x.at(*index), folded(COMBINED[how], nothing, term, lengths, index))

    def overwritten(index: Index) -> Node:
        def number(*position: Place) -> Node:
            return update(index, position)[0].choose(
                as_node(graph, flattened(position, lengths)), 0
            )

        last = folded(Node.at_least, as_node(graph, 0), number, lengths, index)
        hits, value = update(index, unflattened(last, lengths))
        return hits.choose(value, x.at(*index))

    if not math.prod(updates.shape):
        return lambda index: x.at(*index)
    return combined if how else overwritten


VIEWS: dict[str, Callable[..., Element]] = {
    "broadcast_in_dim": broadcast_in_dim,
    "transpose": transpose,
    "reshape": reshape,
    "squeeze": lambda shape, x, **_: reshape(shape, x),
    "slice": strided,
    "rev": rev,
    "tile": tile,
    "dynamic_slice": dynamic_slice,
    "gather": gather,
}
"""These only pass an index on."""

ASSEMBLED: dict[str, Callable[..., Element]] = {
    "concatenate": concatenate,
    "stack": stack,
    "pad": pad,
    "dynamic_update_slice": dynamic_update_slice,
    "scatter": functools.partial(scatter, None),
    "scatter-add": functools.partial(scatter, "sum"),
    "scatter-mul": functools.partial(scatter, "prod"),
    "scatter-min": functools.partial(scatter, "min"),
    "scatter-max": functools.partial(scatter, "max"),
}
