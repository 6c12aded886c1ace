"""JAX's operations that combine elements along axes, in the form of :mod:`.indexing`'s."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstop.backend.kernel.arrays import Array, Index, Place, Shape, as_node, folded, replaced
from jaxstop.backend.kernel.elementwise import converted, in_total_order
from jaxstop.backend.kernel.graph import BOOL, INDEX, SHORT, Graph, Node, UnsupportedError
from jaxstop.backend.kernel.loops import Loop

Element = Callable[[Index], Node]

COMBINED: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": Node.at_least,
    "min": Node.at_most,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}


def neutral(how: str, graph: Graph, dtype: np.dtype) -> Node:
    """What combining nothing gives."""
    if dtype.kind in "iu":
        ends: tuple[Any, Any] = np.iinfo(dtype).min, np.iinfo(dtype).max
    else:
        ends = (False, True) if dtype == BOOL else (-np.inf, np.inf)
    start = graph.constant({"prod": 1, "max": ends[0], "min": ends[1]}.get(how, 0), dtype)
    return ~start if how == "and" else start


def _merged(index: Index, axes: Shape, places: Index) -> Index:
    """``index``, with ``places`` put in at the ``axes``."""
    rest, given = iter(index), dict(zip(axes, places, strict=True))
    return tuple(given[a] if a in given else next(rest) for a in range(len(index) + len(axes)))


def reduce(how: str, shape: Shape, x: Array, *, axes: Shape, **_: Any) -> Element:
    start, lengths = neutral(how, x.graph, x.dtype), [x.shape[axis] for axis in axes]
    return lambda index: folded(
        COMBINED[how], start, lambda *places: x.at(*_merged(index, axes, places)), lengths, index
    )


def arg_extreme(how: str, shape: Shape, x: Array, *, axes: Shape, index_dtype: Any) -> Element:
    """The first place of the largest or the smallest, or of NaN."""
    extreme, length = reduce(how, shape, x, axes=axes), x.shape[axes[0]]

    def element(index: Index) -> Node:
        best, last = extreme(index), as_node(x.graph, length - 1)

        def candidate(place: Place) -> Node:
            own = x.at(*_merged(index, axes, (place,)))
            return (own.equals(best) | own.differs(own)).choose(as_node(x.graph, place), last)

        return folded(Node.at_most, last, candidate, [length], index).converted(index_dtype)

    return element


def dot_general(shape: Shape, left: Array, right: Array, **settings: Any) -> Element:
    contracted, batched = settings["dimension_numbers"]
    dtype = np.dtype(settings["preferred_element_type"] or np.result_type(left.dtype, right.dtype))
    lengths = [left.shape[axis] for axis in contracted[0]]
    sides = [side.read_by((*shape, *lengths)) for side in (left, right)]
    shared, middle = len(batched[0]), len(left.shape) - len(lengths)
    add, times = (operator.or_, operator.and_) if dtype == BOOL else (operator.add, operator.mul)

    def element(index: Index) -> Node:
        def product(*places: Place) -> Node:
            given, own = (*index[:shared], *places), (index[shared:middle], index[middle:])
            factors = (
                sides[side].at(*_merged(own[side], (*batched[side], *contracted[side]), given))
                for side in (0, 1)
            )
            return times(*[converted(factor, dtype) for factor in factors])

        return folded(add, left.graph.constant(0, dtype), product, lengths, index)

    return element


def cumulative(how: str, within: int, x: Array, *, axis: int, reverse: bool) -> Array:
    graph, length, combine = x.graph, x.shape[axis], COMBINED[how]
    if not graph.is_long(length):

        def element(index: Any) -> Node:
            before = index[axis] + (1 if reverse else -1)
            if not 0 <= before < length:
                return x.at(*index)
            return combine(result.at(*replaced(index, axis, before)), x.at(*index))

        result = Array(graph, x.shape, x.dtype, element)
        return result

    loop, shape = Loop(graph, within), (*x.shape[:axis], *x.shape[axis + 1 :])
    passes = loop.counter()
    row = length - 1 - passes if reverse else passes
    loop.repeat_while(lambda: passes < length)
    start = Array(graph, shape, x.dtype, lambda _: neutral(how, graph, x.dtype))
    so_far, _ = loop.carry(start, lambda: later)
    later: Array = Array(
        graph,
        shape,
        x.dtype,
        lambda at: combine(so_far.at(*at), x.at(*_merged(at, (axis,), (row,)))),
    )
    rows = loop.stacked(later, row, length)
    return Array(
        graph, x.shape, x.dtype, lambda at: rows.at(at[axis], *at[:axis], *at[axis + 1 :]), True
    )


def _sort_key(x: Node) -> Node:
    """As JAX sorts: zeros are equal, and every NaN comes last."""
    if x.is_real:
        x = x.differs(x).choose(np.nan, x.equals(0).choose(0, x))
    return in_total_order(x)


def sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Stably, by counting the elements that go before each one."""
    graph, shape = operands[0].graph, operands[0].shape
    if (length := shape[dimension]) > SHORT:
        raise UnsupportedError(f"a sort of more than {SHORT} values")

    def rank(index: Any) -> Node:
        count = as_node(graph, 0)
        for other in range(length):
            before = graph.constant(other < index[dimension], BOOL)
            for keys in operands[num_keys - 1 :: -1] if other != index[dimension] else ():
                own, rival = (
                    _sort_key(keys.at(*at)) for at in (index, replaced(index, dimension, other))
                )
                before = (rival < own) | (rival.equals(own) & before)
            count += before.converted(INDEX)
        return count

    def element(x: Array, index: Index) -> Node:
        sources = [replaced(index, dimension, place) for place in range(length)]
        result = x.at(*sources[0])
        for source in sources[1:]:
            result = ranks.at(*source).equals(index[dimension]).choose(x.at(*source), result)
        return result

    ranks = Array(graph, shape, INDEX, rank)
    return [Array(graph, shape, x.dtype, functools.partial(element, x)) for x in operands]


REDUCTIONS: dict[str, Callable[..., Element]] = {
    **{f"reduce_{how}": functools.partial(reduce, how) for how in COMBINED},
    "argmax": functools.partial(arg_extreme, "max"),
    "argmin": functools.partial(arg_extreme, "min"),
    "dot_general": dot_general,
}
