"""A thread's share of the runs, as one function. A lane whose run has ended takes the next run.

A run's state lies in one of three banks. Runs are started a laneful at a time into the first, and
advanced in the second. They wait in the third until a laneful can be finished together.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstop.backend.kernel.arrays import Array, resolved
from jaxstop.backend.kernel.assembly import Assembly, Target, given_as, scalar_type, stored_as
from jaxstop.backend.kernel.emitter import Emitter, copy_lane, size_of
from jaxstop.backend.kernel.graph import BOOL, INDEX, Graph, Node, UnsupportedError
from jaxstop.backend.kernel.loops import Loop, Slot
from jaxstop.backend.kernel.lowering import Reader, as_words, carried, given
from jaxstop.backend.kernel.schedule import Schedule
from jaxstop.backend.kernel.survey import survey
from jaxstop.backend.program import Program
from jaxstop.base.component import is_key

_WIDTHS = (np.dtype(np.int32), np.dtype(np.int64))
_LONGEST_KEPT = 4096
"""A CPU keeps this many units' values for a later pass. A GPU is faster finding them anew."""


class Source(NamedTuple):
    """The IR of ``@runs(count, inputs…, outputs…, scratch, first, stride)``."""

    text: str
    inputs: list[Any]
    outputs: list[tuple[int, np.dtype]]  # each one's values a run, and their type
    scratch: int  # the bytes that one thread needs
    effort: float  # its instructions for each element that XLA would work on
    rewritten: int  # the values in buffers that each pass of a loop copies


class _Bank(NamedTuple):
    addresses: dict[Slot, str]
    blocks: list[tuple[np.dtype, int, str]]  # for each width, the rows and their address


def _lowered(
    program: Program, by_run: Sequence[tuple[Any, bool]], graph: Graph
) -> tuple[Loop, Slot, list[Node]]:
    """The loop over a run's batches, the slot of the run's number, and the results' buffers."""
    if any(jaxpr.effects for jaxpr in program.jaxprs):
        raise UnsupportedError("a callback, such as jax.debug.print")
    loop, later = Loop(graph, 0), list[Array]()
    number = Slot(loop, INDEX, None, first=graph.node("run", INDEX, varies=True))
    number.later = loop.inside(number)

    def inputs(run: Node) -> list[Array]:
        return [given(graph, value, run if is_own else None) for value, is_own in by_run]

    inside, after = carried(loop, Reader(graph).read(program.start, inputs(number.first)), later)
    running, *rest = Reader(graph, loop.within).read(program.advance, inputs(number.later) + inside)
    later += rest
    row, most = loop.counter(varies=True), program.length
    loop.repeat_while(lambda: running.at() if most is None else running.at() & (row < most - 1))
    entries = [loop.stacked(entry, row, most or 0) for entry in rest[len(inside) :]]
    results = Reader(graph).read(program.finish, inputs(loop.after(number)) + after + entries)
    buffers = []
    for result, form in zip(results, program.finish.out_avals, strict=True):
        array = as_words(result) if is_key(form) else result
        buffers.append(resolved(graph, functools.partial(getattr, array, "buffer")))
    while graph.pending:
        resolved(graph, graph.pending.pop())
    return loop, number, buffers


def written(
    program: Program, inputs: Sequence[tuple[Any, bool]], target: Target, most_nodes: int
) -> Source:
    """Each of ``inputs`` says whether it has a row for each run."""
    assembled, elements = survey(program)
    graph, code = Graph(most_nodes, assembled), Assembly(target)
    loop, number, results = _lowered(program, inputs, graph)
    schedule = Schedule([*results, loop.after(number)], 0 if target.on_stack else _LONGEST_KEPT)
    _Driver(code, schedule, loop, number, results).write()
    pointers = ["count", *(f"input{n}" for n in range(len(graph.inputs)))]
    pointers += [*(f"output{n}" for n in range(len(results))), "scratch"]
    signature = ", ".join(
        [*(f"ptr noalias %{name}" for name in pointers), "i32 %first, i32 %stride"]
    )
    function = f"define internal void @runs({signature}) #0 {{\n{code.text()}\nret void\n}}"
    slots = [slot for own in schedule.slots.values() for slot in own]
    return Source(
        "\n".join([*code.declarations, function]),
        [array for _, array in graph.inputs.values()],
        [(size_of(result), result.dtype) for result in results],
        code.bytes_used,
        code.work / max(elements, 1),
        sum(slot.size or 0 for slot in slots if slot.row is None),
    )


class _Driver:
    """Writes the code around the three stages. A thread's runs are ``first + n·stride``."""

    def __init__(
        self, code: Assembly, schedule: Schedule, loop: Loop, number: Slot, results: list[Node]
    ) -> None:
        self.code, self.schedule, self.loop = code, schedule, loop
        self.number, self.results, self.slots = number, results, list(schedule.slots[loop])
        self.active = self._bank()
        is_alone = code.lanes == 1
        self.fresh, self.ended = (self.active if is_alone else self._bank() for _ in range(2))
        # By lane: whether it holds a run, and whether that run goes on.
        self.holds, self.goes_on = (code.allocated(1, BOOL) for _ in range(2))
        self.count = code.let("load i32, ptr %count")
        after = code.let(f"add i32 {code.let(f'sub i32 {self.count}, %first')}, %stride")
        self.share = code.let(f"sdiv i32 {code.let(f'sub i32 {after}, 1')}, %stride")
        self.taken, self.parked, self.waiting = (code.variable() for _ in range(3))

    def _bank(self) -> _Bank:
        bank = _Bank({}, [])
        for width in _WIDTHS:
            slots = [s for s in self.slots if stored_as(s.dtype).itemsize == width.itemsize]
            sizes = [1 if slot.size is None else slot.size for slot in slots]
            if self.code.lanes == 1:  # Apart, so that each scalar can become a register.
                addresses = [self.code.allocated(size, width) for size in sizes]
            else:
                bank.blocks.append(
                    (width, sum(sizes), block := self.code.allocated(sum(sizes), width))
                )
                starts = np.cumsum([0, *sizes]).tolist()[:-1]
                addresses = [self.code.row(block, width, start) for start in starts]
            bank.addresses.update(zip(slots, addresses, strict=True))
        return bank

    def _emitter(self, bank: _Bank, active: str) -> Emitter:
        return Emitter(self.code, self.schedule, dict(bank.addresses), active)

    def _move(self, source: _Bank, lane: str, target: _Bank, target_lane: str) -> None:
        for (width, rows, start), (*_, end) in zip(source.blocks, target.blocks, strict=True):
            copy_lane(self.code, width, rows, (start, lane), (end, target_lane))

    def _read(self, variable: str) -> str:
        return self.code.let(f"load i32, ptr {variable}")

    def _counted(self, variable: str) -> str:
        """Its value, which then goes up by one."""
        value = self._read(variable)
        self.code.do(f"store i32 {self.code.let(f'add i32 {value}, 1')}, ptr {variable}")
        return value

    def write(self) -> None:
        code = self.code
        for flags in (self.holds, self.goes_on):
            code.store(flags, BOOL, "zeroinitializer")
        code.begin(top := code.label())
        with code.repeated(code.lanes) as lane:
            holds, goes_on = (code.in_lane(f, BOOL, "0", lane) for f in (self.holds, self.goes_on))
            with code.when(code.let(f"xor i1 {code.load(goes_on, BOOL, False)}, 1")):
                with code.when(code.load(holds, BOOL, False)):
                    self._park(lane)
                has_more = code.let(f"icmp slt i32 {self._read(self.taken)}, {self.share}")
                for flag in (holds, goes_on):
                    code.store(flag, BOOL, has_more, False)
                with code.when(has_more):
                    self._take(lane)
        held = code.count_in_step(code.load(self.holds, BOOL))
        with code.when(code.let(f"icmp ne i32 {held}, 0")):
            self._advance(held, top)

    def _take(self, lane: str) -> None:
        code, kind, taken = self.code, self.code.across("i32"), self._counted(self.taken)
        place = code.let(f"urem i32 {taken}, {code.lanes}")
        with code.when(code.let(f"icmp eq i32 {place}, 0")):
            turns = code.let(f"add {kind} {code.spread('i32', taken)}, {code.lane_numbers()}")
            # Spare lanes start the last run again.
            last = code.spread("i32", code.let(f"sub i32 {self.share}, 1"))
            turns = code.intrinsic("umin", INDEX, True, turns, last)
            runs = code.let(f"mul {kind} {turns}, {code.spread('i32', '%stride')}")
            emitter = self._emitter(self.fresh, code.spread("i1", "1"))
            emitter.values[self.number.first] = code.let(
                f"add {kind} {runs}, {code.spread('i32', '%first')}"
            )
            emitter.begin_slots(self.slots)
        self._move(self.fresh, place, self.active, lane)

    def _advance(self, held: str, top: str) -> None:
        """Batch after batch, until one of the ``held`` runs has ended, or in a warp a quarter.

        A warp takes as long to finish and replace one run as many, while its other threads wait.
        """
        code, kind = self.code, self.code.across("i1")
        code.begin(again := code.label())
        running = code.load(self.goes_on, BOOL)
        with code.when(code.in_any_lane(running)):
            emitter = self._emitter(self.active, running)
            emitter.compute([self.loop.condition, *self.schedule.passed_on(self.loop)])
            emitter.advance_slots(self.slots)
            goes_on = code.let(f"and {kind} {running}, {emitter.value(self.loop.condition)}")
            code.store(self.goes_on, BOOL, goes_on)
        left = code.count_in_step(code.load(self.goes_on, BOOL))
        if code.in_warps:
            left, held = code.let(f"mul i32 {left}, 4"), code.let(f"mul i32 {held}, 3")
        is_time = code.let(f"icmp ult i32 {left}, {held}")
        code.do(f"br i1 {is_time}, label %{top}, label %{again}\n{code.label()}:")

    def _park(self, lane: str) -> None:
        code = self.code
        self._move(self.active, lane, self.ended, self._counted(self.waiting))
        self._counted(self.parked)
        waiting = self._read(self.waiting)
        is_full = code.let(f"icmp eq i32 {waiting}, {code.lanes}")
        is_last = code.let(f"icmp eq i32 {self._read(self.parked)}, {self.share}")
        with code.when(code.let(f"or i1 {is_full}, {is_last}")):
            self._finish(waiting)
            code.do(f"store i32 0, ptr {self.waiting}")

    def _finish(self, waiting: str) -> None:
        code, numbers = self.code, f"{self.code.across('i32')} {self.code.lane_numbers()}"
        active = code.let(f"icmp ult {numbers}, {code.spread('i32', waiting)}")
        emitter = self._emitter(self.ended, active)
        emitter.values[self.loop.node] = ""
        emitter.compute(self.results)
        with code.repeated(waiting) as lane:
            run = code.load(
                code.in_lane(self.ended.addresses[self.number], INDEX, "0", lane), INDEX, False
            )
            for place, result in enumerate(self.results):
                self._write_out(f"%output{place}", run, result, emitter.values[result], lane)

    def _write_out(self, output: str, run: str, result: Node, buffer: str, lane: str) -> None:
        code, dtype, size = self.code, result.dtype, size_of(result)
        scalar = scalar_type(given_as(dtype))
        with code.repeated(size) as row:
            value = code.load(code.in_lane(buffer, dtype, row, lane), dtype, False)
            value = code.converted(value, dtype, given_as(dtype), False)
            address = code.let(
                f"getelementptr [{size} x {scalar}], ptr {output}, i32 {run}, i32 {row}"
            )
            code.do(f"store {scalar} {value}, ptr {address}")
