"""The order of a kernel's work: what is needed at all, and which sums can share a loop."""

import collections
from collections.abc import Callable, Container, Iterable, Iterator
from typing import NamedTuple

from jaxstop.backend.kernel.graph import Node
from jaxstop.backend.kernel.loops import Loop, Slot

_CHEAP = 4
"""A value that takes no more operations than this is found again instead of being kept."""


class Traversal(NamedTuple):
    """One loop over an index, which serves sums and buffers that do not need each other."""

    index: Node  # type: ignore[assignment]
    members: list[Node]
    recalled: list[Node]  # values that an earlier traversal has left in memory
    kept: list[Node]  # values that a later traversal recalls


def in_order(
    roots: Iterable[Node], sources: Callable[[Node], Iterable[Node]], known: Container[Node] = ()
) -> Iterator[Node]:
    """What the ``roots`` need apart from the ``known`` nodes, each after its ``sources``."""
    seen, stack = set(), [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen and node not in known:
                seen.add(node)
                stack.append((node, iter(sources(node))))  # type: ignore[arg-type]
                break
        else:
            if (done := stack.pop()[0]) is not None:
                yield done


def body_of(node: Node) -> tuple[Node, ...]:
    """What a sum or a buffer needs in each pass of its loop."""
    return node.operands[3:] if node.op == "fold" else node.operands[1:]


class Schedule:
    """For the kernel that computes ``roots``. Loops up to ``longest_kept`` may pass values on."""

    def __init__(self, roots: Iterable[Node], longest_kept: int) -> None:
        self._longest_kept = longest_kept
        self.slots: dict[Loop, dict[Slot, None]] = collections.defaultdict(dict)
        self.uses = collections.Counter[Node]()
        self._outer: dict[Node, list[Node]] = {}
        roots = list(roots)
        self.uses.update(roots)
        collections.deque(in_order(roots, self._everything_behind), maxlen=0)

    def _everything_behind(self, node: Node) -> list[Node]:
        sources = list(node.operands)
        if node.op == "loop":
            sources.append(node.detail.condition)
        elif node.op in ("carried", "ended") and node.detail not in self.slots[node.detail.loop]:
            slot = node.detail
            self.slots[slot.loop][slot] = None
            sources += slot.sources if slot.first is None else [slot.first, *slot.sources]
        self.uses.update(sources)
        return sources

    def passed_on(self, loop: Loop) -> list[Node]:
        return [source for slot in self.slots[loop] for source in slot.sources]

    def sources(self, node: Node) -> Iterable[Node]:
        """What must be at hand before ``node``. For a loop, that is all that its passes share."""
        if node.op not in ("fold", "store", "loop"):
            return self.product_in(node) or node.operands
        if node not in self._outer:
            if node.op == "loop":
                loop = node.detail
                outer = [slot.first for slot in self.slots[loop] if slot.first is not None]
                bit, body = loop.bit, (loop.condition, *self.passed_on(loop))
            else:
                outer, bit, body = [], node.operands[0].within, body_of(node)
            inside = in_order(body, lambda own: self.sources(own) if own.within & bit else ())
            self._outer[node] = outer + [own for own in inside if not own.within & bit]
        return self._outer[node]

    def product_in(self, node: Node) -> tuple[Node, Node, Node] | None:
        """The factors and the other term, if a sum is the only reader of a product.

        Those are fused here and never by LLVM, so that rounding is the same in any number of lanes.
        """
        if node.op in ("add", "sub") and node.is_real:
            for product, other in (node.operands, node.operands[::-1]):
                is_alike = (product.within, product.varies) == (node.within, node.varies)
                if product.op == "mul" and self.uses[product] == 1 and is_alike:
                    return product.operands[0], product.operands[1], other
        return None

    def traversals(self, roots: Iterable[Node], known: Container[Node]) -> list[Traversal | Node]:
        """The traversals and other loops behind ``roots``, in an order in which they can run."""
        stages: dict[Node, int] = {}
        groups: dict[tuple[int, Node], list[Node]] = collections.defaultdict(list)
        for node in in_order(roots, self.sources, known):
            stages[node] = max((stages.get(source, 0) for source in self.sources(node)), default=0)
            if node.op in ("fold", "store", "loop"):
                stages[node] += 1
                groups[stages[node], node if node.op == "loop" else node.operands[0]].append(node)
        ordered: list[Traversal | Node] = []
        earlier: dict[Node, dict[Node, Traversal]] = collections.defaultdict(dict)
        for (_, index), members in sorted(groups.items(), key=lambda group: group[0][0]):
            ordered.append(
                index if index.op == "loop" else self._traversal(index, members, earlier[index])
            )
        return ordered

    def _traversal(
        self, index: Node, members: list[Node], earlier: dict[Node, Traversal]
    ) -> Traversal:
        """``earlier`` says which traversal over this index has found each value already."""
        traversal, body = (
            Traversal(index, members, [], []),
            [n for one in members for n in body_of(one)],
        )

        def inside(ends: Container[Node]) -> list[Node]:
            def sources(node: Node) -> Iterable[Node]:
                return self.sources(node) if node.within & index.within and node not in ends else ()

            return [node for node in in_order(body, sources) if node.within & index.within]

        if index.detail[0] > self._longest_kept:
            return traversal
        recalled: set[Node] = set()
        for node in sorted((n for n in inside(earlier) if n in earlier), key=lambda n: n.number):
            if node.varies and self._is_dear(node, index.within, recalled):
                recalled.add(node)
                traversal.recalled.append(node)
                if node not in earlier[node].kept:
                    earlier[node].kept.append(node)
        for node in inside(recalled):
            earlier.setdefault(node, traversal)
        return traversal

    def _is_dear(self, node: Node, bit: int, recalled: Container[Node]) -> bool:
        steps, waiting = 0, [node]
        while waiting and steps <= _CHEAP:
            if (own := waiting.pop()).within & bit and own.varies and own not in recalled:
                steps += _CHEAP + 1 if own.op == "fold" else 1
                waiting += self.sources(own)
        return steps > _CHEAP
