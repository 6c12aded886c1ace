"""Arrays whose elements become nodes only when they are asked for, so unread work costs nothing.

A short axis is written out. A long one is a loop, whose index is a node.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxstop.backend.kernel.graph import INDEX, Graph, Node

Place = int | Node
Index = tuple[Place, ...]
Shape = tuple[int, ...]
Result = TypeVar("Result")

_LONGEST_SINGLE_SUM = 1024
"""Longer sums are kept in double precision, since they add one term after another."""
_DEEPEST = 60
"""Elements that may wait for each other on Python's stack."""


class _TooDeepError(Exception):
    """Holds the request to serve first."""


def resolved(graph: Graph, request: Callable[[], Result]) -> Result:
    """Call ``request``, however long its chain of elements. Whatever is found is remembered."""
    waiting = [request]
    while True:
        graph.depth = 0
        try:
            result = waiting[-1]()
        except _TooDeepError as deep:
            waiting.append(deep.args[0])
            continue
        waiting.pop()
        if not waiting:
            return result


def as_node(graph: Graph, place: Place) -> Node:
    return place if isinstance(place, Node) else graph.constant(place, INDEX)


def flattened(index: Sequence[Place], shape: Sequence[int]) -> Place:
    """The place in row-major order. Constant parts are added last, so that the rest is shared."""
    terms = [place * math.prod(shape[axis + 1 :]) for axis, place in enumerate(index)]
    return sum(sorted(terms, key=lambda term: isinstance(term, int)), 0)


def unflattened(place: Place, shape: Sequence[int]) -> Index:
    index: list[Place] = []
    for length in shape[:0:-1]:
        index.append(place % length if length > 1 else 0)
        place //= length
    return (place, *index[::-1]) if shape else ()


def replaced(index: Index, axis: int, place: Place) -> Index:
    return (*index[:axis], place, *index[axis + 1 :])


@dataclasses.dataclass(eq=False)
class Array:
    """One run's array, as a function from an index within its bounds to a node."""

    graph: Graph
    shape: Shape
    dtype: np.dtype
    element: Callable[[Any], Node]
    is_view: bool = False  # whether `element` can take a node for a short axis too
    outside: Callable[[], Any] | None = None  # its value in JAX, if all runs share it
    _known: dict[Index, Node] = dataclasses.field(default_factory=dict)

    @classmethod
    def in_buffer(
        cls, graph: Graph, shape: Shape, dtype: np.dtype, buffer: Callable[[], Node]
    ) -> "Array":
        def element(index: Index) -> Node:
            return graph.node("load", dtype, (buffer(), as_node(graph, flattened(index, shape))))

        return cls(graph, shape, dtype, element, is_view=True)

    def at(self, *places: Place) -> Node:
        if (found := self._known.get(places)) is not None:
            return found
        graph = self.graph
        if graph.depth > _DEEPEST:
            raise _TooDeepError(functools.partial(self.at, *places))
        graph.depth += 1
        index = tuple(map(_plain, places, self.shape))
        found = self._known[places] = self._find(index) if index == places else self.at(*index)
        graph.depth -= 1
        return found

    def _find(self, index: Index) -> Node:
        for axis, place in enumerate(() if self.is_view else index):
            if isinstance(place, Node) and not self.graph.is_long(self.shape[axis]):
                if not place.varies:
                    return self._stored.at(*index)
                options = [self.at(*replaced(index, axis, at)) for at in range(self.shape[axis])]
                return picked(place, options)
        return self.element(index)

    @functools.cached_property
    def _stored(self) -> "Array":
        return Array.in_buffer(self.graph, self.shape, self.dtype, lambda: self.buffer)

    @functools.cached_property
    def buffer(self) -> Node:
        """All elements in memory, in row-major order. One loop goes over the long axes."""
        graph, axes = self.graph, self.graph.long_axes(self.shape)
        lengths = [self.shape[axis] for axis in axes]
        loop = graph.index(math.prod(lengths))
        places = dict(zip(axes, unflattened(loop, lengths), strict=True))
        choices = [[places[a]] if a in places else range(n) for a, n in enumerate(self.shape)]
        operands = [loop]
        for index in itertools.product(*choices):
            operands += [as_node(graph, flattened(index, self.shape)), self.at(*index)]
        buffer = graph.node(
            "store", self.dtype, tuple(operands), math.prod(self.shape), varies=True
        )
        buffer.within &= ~loop.within
        return buffer

    def read_by(self, shape: Shape) -> "Array":
        """Kept in memory if work of that ``shape`` would find each element many times over."""
        is_read_often = len(self.graph.long_axes(self.shape)) < len(self.graph.long_axes(shape))
        return self.kept() if is_read_often else self

    def kept(self) -> "Array":
        """In memory, unless its elements are few or at hand already."""
        graph = self.graph
        if not graph.long_axes(self.shape):
            return self

        @functools.cache
        def source() -> Array:
            last = self.at(*(graph.index(n) if graph.is_long(n) else n - 1 for n in self.shape))
            is_at_hand = self.outside is not None and last.op in ("load", "constant", "index")
            return self if is_at_hand else self._stored

        return Array(self.graph, self.shape, self.dtype, lambda index: source().at(*index), True)


def _plain(place: Place, length: int) -> Place:
    if length == 1:
        return 0
    return int(place.value) if isinstance(place, Node) and place.value is not None else place


def picked(place: Node, options: Sequence[Node]) -> Node:
    """The option at ``place``, or the first if there is none."""
    result = options[0]
    for number, option in enumerate(options[1:], 1):
        result = place.equals(number).choose(option, result)
    return result


def folded(
    combine: Callable[[Node, Node], Node],
    start: Node,
    term: Callable[..., Node],
    lengths: Sequence[int],
    beside: Index,
) -> Node:
    """``term`` at every index of those ``lengths``, combined. It may also read those ``beside``."""
    if not lengths:
        return term()
    graph, (length, *rest) = start.graph, lengths

    def along_rest(place: Place) -> Node:
        return folded(combine, start, functools.partial(term, place), rest, (*beside, place))

    if not graph.is_long(length):
        terms = [along_rest(place) for place in range(length)]
        return functools.reduce(combine, terms) if terms else start
    taken = functools.reduce(operator.or_, (p.within for p in beside if isinstance(p, Node)), 0)
    loop = graph.index(length, taken)
    each, dtype = along_rest(loop), start.dtype
    if combine is operator.add and not each.within & loop.within:
        return each * each.like(length) if each.is_real else each * np.int64(length).astype(dtype)
    if combine is operator.add and each.is_real and length > _LONGEST_SINGLE_SUM:
        start, each = start.converted(float), each.converted(float)
    so_far = graph.node("so_far", start.dtype, (), (combine, each, loop), loop.within, each.varies)
    total = graph.node("fold", start.dtype, (loop, start, so_far, combine(so_far, each)))
    total.within &= ~loop.within
    return total.converted(dtype)
