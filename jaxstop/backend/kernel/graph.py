"""One run as a graph of scalar operations. Equal ones are shared, and constants are folded."""

import dataclasses
import operator
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX = np.dtype(np.bool_), np.dtype(np.int32)
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
SHORT = 16

_FOLDED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": operator.neg,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "convert": lambda value: value,
}
_COMMUTES = frozenset(["add", "mul", "and", "or", "xor", "eq", "ne"])
_NEUTRAL = {"add": 0, "sub": 0, "or": 0, "xor": 0, "shl": 0, "shr": 0, "mul": 1, "div": 1}


class UnsupportedError(Exception):
    """The kernel cannot do this. The message names what, as in "the operation eigh"."""


def _binary(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    def apply(node: "Node", other: Any) -> "Node":
        operands = (node.like(other), node) if swapped else (node, node.like(other))
        return node.graph.apply(
            op, BOOL if op in ("lt", "le", "eq", "ne") else node.dtype, operands
        )

    return apply


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """A scalar of one run, or a buffer of them. A plain number beside it takes its type."""

    graph: "Graph"
    number: int
    op: str
    dtype: np.dtype
    operands: tuple["Node", ...]
    detail: Any
    within: int  # a bit for each loop whose passes change it
    varies: bool  # whether runs may differ in it
    value: Any = None  # of a constant

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    __floordiv__, __mod__ = _binary("div"), _binary("rem")  # These round towards zero.
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", swapped=True)
    __le__, __ge__ = _binary("le"), _binary("le", swapped=True)
    equals, differs = _binary("eq"), _binary("ne")

    def __neg__(self) -> "Node":
        return self.unary("neg")

    def __abs__(self) -> "Node":
        return self.unary("abs") if self.is_real else (self < 0).choose(-self, self)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    @property
    def is_real(self) -> bool:
        return self.dtype.kind == "f"

    def like(self, other: Any) -> "Node":
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def unary(self, op: str) -> "Node":
        return self.graph.apply(op, self.dtype, (self,))

    def converted(self, dtype: DTypeLike) -> "Node":
        """A real number must lie within the range of a whole type."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        return self.differs(0) if dtype == BOOL else self.graph.apply("convert", dtype, (self,))

    def viewed(self, dtype: DTypeLike) -> "Node":
        """The same bits, as another type of the same width."""
        if self.value is not None:
            return self.graph.constant(self.value.view(dtype), np.dtype(dtype))
        return self if dtype == self.dtype else self.graph.node("view", np.dtype(dtype), (self,))

    def fma(self, factor: Any, term: Any) -> "Node":
        """``self * factor + term``, rounded once."""
        return self.graph.node("fma", self.dtype, (self, self.like(factor), self.like(term)))

    def choose(self, chosen: Any, other: Any) -> "Node":
        """``chosen`` where this holds, and else ``other``. One of them may be a plain number."""
        typed = chosen if isinstance(chosen, Node) else other
        chosen, other = typed.like(chosen), typed.like(other)
        if self.value is not None or chosen is other:
            return chosen if self.value else other  # type: ignore[no-any-return]
        return self.graph.node("select", chosen.dtype, (self, chosen, other))

    def at_least(self, other: Any) -> "Node":
        """The maximum, which is NaN if either is."""
        return self._extreme(self.like(other), operator.gt)

    def at_most(self, other: Any) -> "Node":
        return self._extreme(self.like(other), operator.lt)

    def clipped(self, low: Any, high: Any) -> "Node":
        return self.at_least(low).at_most(high)

    def _extreme(self, other: "Node", beats: Callable[[Any, Any], "Node"]) -> "Node":
        # One instruction on x86, which passes on a NaN in `second`. The test of `first` is free
        # for a constant, and leaves the loop if that does not change it.
        first, second = sorted((self, other), key=lambda own: (own.value is None, own.within))
        extreme = beats(first, second).choose(first, second)
        return first.differs(first).choose(first, extreme) if first.is_real else extreme


class Graph:
    """The nodes of one kernel, of which there may be ``most_nodes``.

    Axes up to :data:`SHORT`, and those of the ``assembled`` lengths, are written out.
    """

    def __init__(self, most_nodes: int, assembled: Container[int]) -> None:
        self._assembled = assembled
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._indices: dict[int, list[Node]] = {}
        self._most_nodes, self._loops = most_nodes, 0
        self.inputs: dict[int, tuple[int, Any]] = {}  # By identity: each array's place, and itself.
        self.pending: list[Callable[[], object]] = []  # Work that completes the loops.
        self.depth = 0

    def is_long(self, length: int) -> bool:
        """Whether an axis of this length is a loop."""
        return length > SHORT and length not in self._assembled

    def long_axes(self, shape: Sequence[int]) -> list[int]:
        return [axis for axis, length in enumerate(shape) if self.is_long(length)]

    def node(
        self,
        op: str,
        dtype: np.dtype,
        operands: tuple[Node, ...] = (),
        detail: Any = None,
        within: int = 0,
        varies: bool = False,
    ) -> Node:
        name = op, dtype, operands, detail
        if (found := self._nodes.get(name)) is None:
            if (number := len(self._nodes)) > self._most_nodes:
                raise UnsupportedError(f"shapes that take over {self._most_nodes:,} operations")
            for operand in operands:
                within |= operand.within
                varies |= operand.varies
            found = Node(self, number, op, dtype, operands, detail, within, varies)
            self._nodes[name] = found
        return found

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        scalar = dtype.type(value)
        node = self.node("constant", dtype, (), scalar.tobytes())
        node.value = scalar
        return node

    def apply(self, op: str, dtype: np.dtype, operands: tuple[Node, ...]) -> Node:
        first, last = operands[0], operands[-1]
        if first.value is not None and last.value is not None:
            with np.errstate(all="ignore"):
                value = _FOLDED[op](*(operand.value for operand in operands))
                return self.constant(value.astype(dtype), dtype)
        is_in_order = last.value is not None or (first.value is None and first.number < last.number)
        if op in _COMMUTES and not is_in_order:
            operands = first, last = last, first
        if last.value is not None:
            if last.value == _NEUTRAL.get(op) or (dtype == BOOL and op == "and" and last.value):
                return first
            if dtype == BOOL and op in ("and", "or"):
                return last
        return self.node(op, dtype, operands)

    def new_loop(self) -> int:
        """A bit of its own for :attr:`Node.within`."""
        self._loops += 1
        return 1 << self._loops

    def index(self, length: int, taken: int = 0) -> Node:
        """A loop's index, apart from those ``taken``. Sums that share one can share their loop."""
        indices = self._indices.setdefault(length, [])
        for index in indices:
            if not index.within & taken:
                return index
        indices.append(self.node("index", INDEX, (), (length, len(indices)), self.new_loop()))
        return indices[-1]
