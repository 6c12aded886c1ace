"""From nodes to instructions. What all runs share stays a scalar, and the rest has a lane a run."""

from collections.abc import Iterable, Sequence
from typing import Any

from jaxstop.backend.kernel.assembly import Assembly, given_as, literal, scalar_type, stored_as
from jaxstop.backend.kernel.graph import INDEX, Node
from jaxstop.backend.kernel.loops import Loop, Slot
from jaxstop.backend.kernel.schedule import Schedule, Traversal, body_of, in_order

_ARITHMETIC = {
    # For real, signed and unsigned numbers.
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": (None, "and", "and"),
    "or": (None, "or", "or"),
    "xor": (None, "xor", "xor"),
    "shl": (None, "shl", "shl"),
    "shr": (None, "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}


def size_of(buffer: Node) -> int:
    if buffer.op in ("carried", "ended"):
        return int(buffer.detail.size)
    return int(buffer.detail[1] if buffer.op == "input" else buffer.detail)


class Emitter:
    """Writes one stretch of code, in which the values found so far are at hand.

    Args:
        addresses: where each loop's slots lie.
        active: the lanes that hold a run. The others never keep a loop going.
    """

    def __init__(
        self, code: Assembly, schedule: Schedule, addresses: dict[Slot, str], active: str
    ) -> None:
        self.code, self.schedule, self.addresses, self.active = code, schedule, addresses, active
        self.values: dict[Any, str] = {}
        self._kept: dict[Node, str] = {}

    def _inner(self, bit: int, active: str | None = None) -> "Emitter":
        """For the passes of a loop. An outer loop may have used the same index for its own ends."""
        inner = Emitter(self.code, self.schedule, self.addresses, active or self.active)
        inner.values = {node: name for node, name in self.values.items() if not node.within & bit}
        return inner

    def compute(self, roots: Sequence[Node]) -> None:
        for item in self.schedule.traversals(roots, self.values):
            members = item.members if isinstance(item, Traversal) else [item]
            self._straight(source for member in members for source in self.schedule.sources(member))
            if isinstance(item, Traversal):
                self._traverse(item)
            else:
                self._loop(item.detail)
                self.values[item] = ""
        self._straight(roots)

    def _straight(self, roots: Iterable[Node]) -> None:
        for node in in_order(roots, self.schedule.sources, self.values):
            self.values[node] = self._instruction(node)

    def value(self, node: Node, varies: bool = True) -> str:
        name = literal(node.value) if node.op == "constant" else self.values[node]
        return self.code.spread(scalar_type(node.dtype), name) if varies > node.varies else name

    def _instruction(self, node: Node) -> str:
        code, op, dtype, varies = self.code, node.op, node.dtype, node.varies
        if op in ("constant", "input"):
            return f"%input{node.detail[0]}" if op == "input" else ""
        if op in ("carried", "ended"):
            address = self.addresses[node.detail]
            return code.load(address, dtype, varies) if node.detail.size is None else address
        if op == "load":
            return self._load(node)
        if fused := self.schedule.product_in(node):
            return self._fused(node, *fused)
        operands, source = (
            [self.value(own, varies) for own in node.operands],
            node.operands[-1].dtype,
        )
        kind = code.type_of(source, varies)
        if op in _ARITHMETIC:
            instruction = _ARITHMETIC[op]["fi".find(source.kind)]
            return code.let(f"{instruction} {kind} {operands[0]}, {operands[1]}")
        if op == "select":
            return self._selected(operands[0], kind, operands[1], operands[2], varies)
        if op == "neg":
            negate = f"fneg {kind}" if node.is_real else f"sub {kind} zeroinitializer,"
            return code.let(f"{negate} {operands[0]}")
        if op == "convert":
            return code.converted(operands[0], source, dtype, varies)
        if op == "view":
            return code.let(f"bitcast {kind} {operands[0]} to {code.type_of(dtype, varies)}")
        return code.intrinsic("fabs" if op == "abs" else op, dtype, varies, *operands)

    def _selected(self, mask: str, kind: str, chosen: str, other: str, varies: bool = True) -> str:
        masks = self.code.across("i1", varies)
        return self.code.let(f"select {masks} {mask}, {kind} {chosen}, {kind} {other}")

    def _fused(self, node: Node, *operands: Node) -> str:
        values = [self.value(operand, node.varies) for operand in operands]
        if node.op == "sub":
            negated = 2 if node.operands[1] is operands[2] else 0
            kind = self.code.type_of(node.dtype, node.varies)
            values[negated] = self.code.let(f"fneg {kind} {values[negated]}")
        return self.code.intrinsic("fmuladd", node.dtype, node.varies, *values)

    def _load(self, node: Node) -> str:
        code, dtype, (buffer, place) = self.code, node.dtype, node.operands
        address, at = self.values[buffer], self.value(place, place.varies)
        if not size_of(buffer):
            return "zeroinitializer"
        if place.varies:  # A lane without a run holds any bits at all.
            last = code.spread("i32", str(size_of(buffer) - 1))
            at = code.intrinsic("umin", INDEX, True, at, last)
        if buffer.op == "input":
            value = code.gathered(address, given_as(dtype), at, place.varies)
            return code.converted(value, given_as(dtype), dtype, place.varies)
        if not place.varies:
            return code.load(code.row(address, dtype, at), dtype)
        kind = code.across("i32")
        at = code.let(f"mul {kind} {at}, {code.spread('i32', str(code.lanes))}")
        at = code.let(f"add {kind} {at}, {code.lane_numbers()}")
        value = code.gathered(address, stored_as(dtype), at, True)
        return code.converted(value, stored_as(dtype), dtype, True)

    def _traverse(self, traversal: Traversal) -> None:
        code, inner, length = (
            self.code,
            self._inner(traversal.index.within),
            traversal.index.detail[0],
        )
        sums = [member for member in traversal.members if member.op == "fold"]
        buffers = [member for member in traversal.members if member.op == "store"]
        kinds = {total: code.type_of(total.dtype, total.varies) for total in sums}
        totals = {
            total: code.variable(self.value(total.operands[1], total.varies), kinds[total])
            for total in sums
        }
        self.values |= {buffer: code.allocated(buffer.detail, buffer.dtype) for buffer in buffers}
        self._kept |= {node: code.allocated(length, node.dtype) for node in traversal.kept}
        with code.repeated(length) as place:
            inner.values[traversal.index] = place
            for node in traversal.recalled:
                inner.values[node] = code.load(
                    code.row(self._kept[node], node.dtype, place), node.dtype
                )
            for total in sums:
                inner.values[total.operands[2]] = code.let(
                    f"load {kinds[total]}, ptr {totals[total]}"
                )
            inner.compute([node for member in traversal.members for node in body_of(member)])
            for total in sums:
                later = inner.value(total.operands[3], total.varies)
                code.do(f"store {kinds[total]} {later}, ptr {totals[total]}")
            for buffer in buffers:
                for at, node in zip(buffer.operands[1::2], buffer.operands[2::2], strict=True):
                    row = code.row(self.values[buffer], node.dtype, inner.value(at, False))
                    code.store(row, node.dtype, inner.value(node))
            for node in traversal.kept:
                code.store(
                    code.row(self._kept[node], node.dtype, place), node.dtype, inner.value(node)
                )
        self.values |= {
            total: code.let(f"load {kinds[total]}, ptr {totals[total]}") for total in sums
        }

    def _loop(self, loop: Loop) -> None:
        """It goes on while any run's condition holds, and the other runs keep what they have."""
        code, slots = self.code, list(self.schedule.slots[loop])
        for slot in slots:
            self.addresses[slot] = code.allocated(1 if slot.size is None else slot.size, slot.dtype)
        self.begin_slots(slots)
        top, inner, mask = code.label(), self._inner(loop.bit), None
        code.begin(top)
        inner.compute([loop.condition])
        goes_on = inner.value(loop.condition, False)
        if loop.condition.varies:
            mask = inner.active = code.let(f"and {code.across('i1')} {goes_on}, {self.active}")
            goes_on = code.in_any_lane(mask)
        with code.when(goes_on):
            inner.advance_slots(slots, mask)
            code.do(f"br label %{top}\n{code.label()}:")

    def begin_slots(self, slots: Sequence[Slot]) -> None:
        self.compute([slot.first for slot in slots if slot.first is not None])
        for slot in slots:
            self._assign(slot, slot.first)

    def advance_slots(self, slots: Sequence[Slot], mask: str | None = None) -> None:
        """All are found before any is written, since they may read each other."""
        changed = [slot for slot in slots if slot.later is not slot.loop.inside(slot)]
        self.compute([source for slot in changed for source in slot.sources])
        for slot in changed:
            if slot.row is None:
                self._assign(slot, slot.later, mask)
            else:
                self._write_row(slot, slot.row)

    def _assign(self, slot: Slot, source: Node | None, mask: str | None = None) -> None:
        code, dtype = self.code, slot.dtype
        with code.repeated(1 if slot.size is None else slot.size) as row:
            address = code.row(self.addresses[slot], dtype, row)
            if source is None:
                value = "zeroinitializer"
            elif slot.size is None:
                value = self.value(source, slot.varies)
            else:
                value = code.load(code.row(self.values[source], dtype, row), dtype)
            if mask:
                value = self._selected(mask, code.type_of(dtype), value, code.load(address, dtype))
            code.store(address, dtype, value, slot.varies)

    def _write_row(self, slot: Slot, row: Node) -> None:
        """Each run may be at a row of its own, so they are copied one by one."""
        code, dtype, size = self.code, slot.dtype, size_of(slot.later)
        if not slot.size:
            return
        rows = code.allocated(1, INDEX)
        code.store(rows, INDEX, self.value(row))
        with code.repeated(code.lanes) as lane:
            own = code.load(code.in_lane(rows, INDEX, "0", lane), INDEX, False)
            own = code.intrinsic("umin", INDEX, False, own, str(slot.size // size - 1))
            target = code.row(self.addresses[slot], dtype, code.let(f"mul i32 {own}, {size}"))
            copy_lane(code, dtype, size, (self.values[slot.later], lane), (target, lane))


def copy_lane(
    code: Assembly, dtype: Any, rows: int, source: tuple[str, str], target: tuple[str, str]
) -> None:
    """From one buffer and lane to another."""
    dtype = stored_as(dtype)
    with code.repeated(rows) as row:
        value = code.load(code.in_lane(source[0], dtype, row, source[1]), dtype, False)
        code.store(code.in_lane(target[0], dtype, row, target[1]), dtype, value, False)
