"""Loops that carry arrays from pass to pass. Only what is read of them is ever carried."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstop.backend.kernel.arrays import Array, Index
from jaxstop.backend.kernel.graph import BOOL, INDEX, Graph, Node


@dataclasses.dataclass(eq=False)
class Slot:
    """A scalar or a buffer that a loop carries."""

    loop: "Loop"
    dtype: np.dtype
    size: int | None  # of a buffer
    varies: bool = True
    first: Any = None  # the node that it starts as; zeros if there is none
    later: Any = None  # the node that a pass makes of it
    row: Node | None = None  # if a pass writes only one row of the buffer, its number

    @property
    def sources(self) -> list[Node]:
        """What a pass needs for it."""
        return [self.later] if self.row is None else [self.later, self.row]


class Loop:
    """Repeats while its ``condition`` holds. It lies ``within`` the loops with those bits."""

    condition: Node

    def __init__(self, graph: Graph, within: int) -> None:
        self.graph, self.bit = graph, graph.new_loop()
        self.within = within | self.bit
        self.node = graph.node("loop", BOOL, (), self, within)

    def inside(self, slot: Slot) -> Node:
        return self.graph.node("carried", slot.dtype, (), slot, self.within, slot.varies)

    def after(self, slot: Slot) -> Node:
        return self.graph.node("ended", slot.dtype, (self.node,), slot, varies=slot.varies)

    def repeat_while(self, condition: Callable[[], Node]) -> None:
        self.graph.pending.append(lambda: setattr(self, "condition", condition()))

    def counter(self, varies: bool = False) -> Node:
        """The passes so far."""
        slot = Slot(self, INDEX, None, varies, self.graph.constant(0, INDEX))
        slot.later = self.inside(slot) + 1
        return self.inside(slot)

    def _slot(self, slot: Slot, **nodes: Callable[[], Node]) -> Slot:
        """Its nodes are found later, since they may read the slot itself."""
        for name, find in nodes.items():
            self.graph.pending.append(functools.partial(_complete, slot, name, find))
        return slot

    def carry(self, first: Array, later: Callable[[], Array]) -> tuple[Array, Array]:
        """The array inside the loop, and after it."""
        graph, shape, dtype = self.graph, first.shape, first.dtype

        @functools.cache
        def whole() -> Slot:
            slot = Slot(self, dtype, math.prod(shape))

            def changed() -> Node:
                return self.inside(slot) if later() is inside else later().buffer

            return self._slot(slot, first=lambda: first.buffer, later=changed)

        @functools.cache
        def single(index: Index) -> Slot:
            slot = Slot(self, dtype, None)
            return self._slot(
                slot, first=lambda: first.at(*index), later=lambda: later().at(*index)
            )

        def array(node_of: Callable[[Slot], Node]) -> Array:
            if graph.long_axes(shape):
                return Array.in_buffer(graph, shape, dtype, lambda: node_of(whole()))
            return Array(graph, shape, dtype, lambda index: node_of(single(index)))

        inside = array(self.inside)
        return inside, array(self.after)

    def stacked(self, entry: Array, row: Node, length: int) -> Array:
        """Each pass's ``entry`` in its ``row``. Rows that no pass reaches are zeros."""
        shape = (length, *entry.shape)

        @functools.cache
        def buffer() -> Node:
            slot = Slot(self, entry.dtype, math.prod(shape), row=row)
            return self.after(self._slot(slot, later=lambda: entry.buffer))

        return Array.in_buffer(self.graph, shape, entry.dtype, buffer)


def _complete(slot: Slot, name: str, find: Callable[[], Node]) -> None:
    setattr(slot, name, find())
