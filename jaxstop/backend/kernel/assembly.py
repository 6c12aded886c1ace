"""Writing LLVM's IR as text: types, memory and control flow, for some number of lanes."""

import contextlib
import itertools
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxstop.backend.kernel.graph import BOOL, INDEX

_CACHE_LINE = 64


class Target(NamedTuple):
    """What a kernel is written for."""

    lanes: int  # the runs that one thread advances together
    on_stack: bool  # whether its memory is the thread's own, as on a GPU, or handed to it
    in_warps: bool = False  # whether 32 threads share each instruction, as on a GPU


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def stored_as(dtype: np.dtype) -> np.dtype:
    """In a kernel's own memory nothing is narrower than 4 bytes, so lanes have only two widths."""
    return dtype if dtype.itemsize >= 4 else np.dtype(np.int32)


def given_as(dtype: np.dtype) -> np.dtype:
    """In XLA's arrays."""
    return np.dtype(np.uint8) if dtype == BOOL else dtype


def literal(value: Any) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", value).hex()
    return str(int(value if value.dtype == BOOL else value.view(f"i{value.itemsize}")))


class Assembly:
    """The body of one function. In memory, a row holds one value of every lane."""

    def __init__(self, target: Target) -> None:
        self.lanes, self._on_stack, self.in_warps = target
        self.bytes_used = 0
        self.work, self._passes = 0, 1  # Instructions, each as often as its loops repeat it.
        self.declarations: dict[str, None] = {}
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()

    def text(self) -> str:
        return "\n".join([*self._entry, *self._lines])

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        self.work += self._passes
        return name

    def across(self, scalar: str, varies: bool = True) -> str:
        """The type that has one ``scalar`` for each lane, if it ``varies``."""
        return f"<{self.lanes} x {scalar}>" if varies and self.lanes > 1 else scalar

    def type_of(self, dtype: np.dtype, varies: bool = True) -> str:
        return self.across(scalar_type(dtype), varies)

    def spread(self, scalar: str, value: str) -> str:
        """``value`` in every lane."""
        if self.lanes == 1:
            return value
        if not value.startswith("%"):
            return f"splat ({scalar} {value})"
        vector, zeros = self.across(scalar), f"{self.across('i32')} zeroinitializer"
        first = self.let(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        return self.let(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def lane_numbers(self) -> str:
        return (
            "<" + ", ".join(f"i32 {n}" for n in range(self.lanes)) + ">" if self.lanes > 1 else "0"
        )

    def intrinsic(self, name: str, dtype: np.dtype, varies: bool, *operands: str) -> str:
        """One of LLVM's functions whose operands all have the type of its result."""
        kind, width = self.type_of(dtype, varies), f"v{self.lanes}" * (varies and self.lanes > 1)
        function = f"@llvm.{name}.{width}{dtype.kind.replace('u', 'i')}{8 * dtype.itemsize}"
        self.declarations[f"declare {kind} {function}({', '.join([kind] * len(operands))})"] = None
        return self.let(f"call {kind} {function}({', '.join(f'{kind} {x}' for x in operands)})")

    def in_any_lane(self, mask: str) -> str:
        if self.lanes == 1:
            return mask
        bits = self.let(f"bitcast {self.across('i1')} {mask} to i{self.lanes}")
        return self.let(f"icmp ne i{self.lanes} {bits}, 0")

    def count_in_step(self, mask: str) -> str:
        """For how many of the lanes, or of the warp's threads, ``mask`` holds. All must ask."""
        if self.in_warps:
            self.declarations["declare i32 @llvm.nvvm.vote.ballot.sync(i32, i1)"] = None
            bits = self.let(f"call i32 @llvm.nvvm.vote.ballot.sync(i32 -1, i1 {mask})")
        else:
            bits = self.let(f"bitcast {self.across('i1')} {mask} to i{self.lanes}")
            bits = self.let(f"zext i{self.lanes} {bits} to i32")
        return self.intrinsic("ctpop", INDEX, False, bits)

    def converted(self, value: str, source: np.dtype, dtype: np.dtype, varies: bool) -> str:
        before, after = self.type_of(source, varies), self.type_of(dtype, varies)
        if before == after:
            return value
        if dtype == BOOL:
            return self.let(f"icmp ne {before} {value}, zeroinitializer")
        grows = source == BOOL or dtype.itemsize > source.itemsize
        if source.kind == "f":
            how = {"i": "fptosi", "u": "fptoui"}.get(dtype.kind, "fpext" if grows else "fptrunc")
        elif dtype.kind == "f":
            how = "sitofp" if source.kind == "i" else "uitofp"
        else:
            how = ("sext" if source.kind == "i" else "zext") if grows else "trunc"
        return self.let(f"{how} {before} {value} to {after}")

    def variable(self, first: str = "0", kind: str = "i32") -> str:
        """The address of a value that LLVM will keep in a register."""
        name = f"%v{next(self._numbers)}"
        self._entry.append(f"{name} = alloca {kind}")
        self.do(f"store {kind} {first}, ptr {name}")
        return name

    def allocated(self, rows: int, dtype: np.dtype) -> str:
        name, dtype = f"%v{next(self._numbers)}", stored_as(dtype)
        size = rows * self.lanes * dtype.itemsize
        if self._on_stack:
            self._entry.append(f"{name} = alloca [{rows} x {self.type_of(dtype)}]")
        else:
            self._entry.append(f"{name} = getelementptr i8, ptr %scratch, i64 {self.bytes_used}")
            size += -size % _CACHE_LINE
        self.bytes_used += size
        return name

    def row(self, address: str, dtype: np.dtype, row: str | int) -> str:
        if not row:
            return address
        return self.let(f"getelementptr {self.type_of(stored_as(dtype))}, ptr {address}, i32 {row}")

    def load(self, address: str, dtype: np.dtype, varies: bool = True) -> str:
        wide = stored_as(dtype)
        value = self.let(f"load {self.type_of(wide, varies)}, ptr {address}, align {wide.itemsize}")
        return self.converted(value, wide, dtype, varies)

    def store(self, address: str, dtype: np.dtype, value: str, varies: bool = True) -> None:
        wide = stored_as(dtype)
        value = self.converted(value, dtype, wide, varies)
        self.do(f"store {self.type_of(wide, varies)} {value}, ptr {address}, align {wide.itemsize}")

    def gathered(self, address: str, dtype: np.dtype, places: str, varies: bool) -> str:
        """The scalar at each lane's place."""
        scalar, kind = scalar_type(dtype), self.type_of(dtype, varies)
        at = self.let(
            f"getelementptr {scalar}, ptr {address}, {self.across('i32', varies)} {places}"
        )
        if kind == scalar:
            return self.let(f"load {scalar}, ptr {at}")
        width, letter = f"v{self.lanes}", "f" if dtype.kind == "f" else "i"
        function = f"@llvm.masked.gather.{width}{letter}{8 * dtype.itemsize}.{width}p0"
        pointers, mask = self.across("ptr"), self.across("i1")
        self.declarations[f"declare {kind} {function}({pointers}, i32, {mask}, {kind})"] = None
        operands = f"{pointers} {at}, i32 {dtype.itemsize}, {mask} splat (i1 1), {kind} poison"
        return self.let(f"call {kind} {function}({operands})")

    def in_lane(self, address: str, dtype: np.dtype, row: str, lane: str) -> str:
        """The address of one lane's value."""
        scalar = scalar_type(stored_as(dtype))
        return self.let(f"getelementptr {scalar}, ptr {self.row(address, dtype, row)}, i32 {lane}")

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def begin(self, label: str) -> None:
        """Go on in a new block."""
        self.do(f"br label %{label}\n{label}:")

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        then, end = self.label(), self.label()
        self.do(f"br i1 {condition}, label %{then}, label %{end}\n{then}:")
        yield
        self.begin(end)

    @contextlib.contextmanager
    def repeated(self, times: int | str) -> Iterator[str]:
        """Gives the number of the pass. ``times`` must be positive, unless it is a constant."""
        if times == 1:
            yield "0"
            return
        counter, top, end = self.variable(), self.label(), self.label()
        self.do(f"br label %{top if times else end}\n{top}:")
        number = self.let(f"load i32, ptr {counter}")
        outer, self._passes = self._passes, self._passes * (times if isinstance(times, int) else 1)
        yield number
        self._passes = outer
        later = self.let(f"add nuw nsw i32 {number}, 1")
        self.do(f"store i32 {later}, ptr {counter}")
        self.do(f"br i1 {self.let(f'icmp ult i32 {later}, {times}')}, label %{top}, label %{end}")
        self.do(f"{end}:")
