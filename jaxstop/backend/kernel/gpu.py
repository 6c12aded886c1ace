"""A kernel on an NVIDIA GPU: PTX with a thread for each run, which XLA assembles and launches."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array
from jax.extend.mlir import ir

from jaxstop.backend.kernel.assembly import Assembly, Target
from jaxstop.backend.kernel.compiler import llvm, lock, module_of, name_of
from jaxstop.backend.kernel.graph import INDEX, UnsupportedError
from jaxstop.backend.kernel.lanes import Source

TARGET = Target(lanes=1, on_stack=True, in_warps=True)
MOST_BYTES = 2**14
"""Of a thread's own memory. The driver sets that much aside for every thread that could run."""
_BLOCK = 64
_MOST_BLOCKS = 1024
"""About twice what an H100 holds at once. Beyond that, a thread takes one run after another."""
_MOST_ARRAYS = 500
"""A kernel's arguments must fit in 4 kB."""
_AS_UNDER_XLA = {
    "div.rn.f32": "div.full.f32",
    "rcp.rn.f32": "rcp.approx.f32",
    "sqrt.rn.f32": "sqrt.approx.f32",
}
"""Within two units in the last place. Exact rounding branches, which triples five arms' time."""
_TRIAL = """
define internal void @runs(ptr %count, ptr %output, ptr %scratch, i32 %first, i32 %stride) #0 {
  store i32 1, ptr %output
  ret void
}"""


@functools.lru_cache(16)
def _assembled(text: str, arrays: int) -> str:
    code, names = Assembly(TARGET), ", ".join(f"ptr %array{n}" for n in range(arrays))
    registers = ("tid", "ntid", "ctaid", "nctaid")
    declared = "\n".join(f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in registers)
    thread, threads, block, blocks = (
        code.let(f"call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()") for name in registers
    )
    first = code.let(f"add i32 {thread}, {code.let(f'mul i32 {block}, {threads}')}")
    stride = code.let(f"mul i32 {blocks}, {threads}")
    code.do(f"call void @runs({names}, ptr null, i32 {first}, i32 {stride})")
    entry = f"define ptx_kernel void @{name_of(text)}({names}) {{\n{code.text()}\nret void\n}}"
    whole = "\n".join([declared, text, entry, "attributes #0 = { alwaysinline nounwind }"])
    with lock:
        kind = llvm().Target.from_triple("nvptx64-nvidia-cuda")
        machine = kind.create_target_machine("sm_75", "+ptx70", opt=1)
        assembly = str(machine.emit_assembly(module_of(whole, machine, inline=True)))
    for exact, fast in _AS_UNDER_XLA.items():
        assembly = assembly.replace(exact, fast)
    return assembly


def ptx(source: Source) -> str:
    """Its arguments are the addresses of the count, the inputs and the outputs."""
    if (arrays := 1 + len(source.inputs) + len(source.outputs)) > _MOST_ARRAYS:
        raise UnsupportedError(f"more than {_MOST_ARRAYS} arrays")
    if " frem " in source.text:
        raise UnsupportedError("the remainder of real numbers, which LLVM rounds on a GPU")
    return _assembled(source.text, arrays)


@functools.cache
def can_launch() -> bool:
    """Whether this device and this XLA run PTX. The call for it is internal to XLA, and may go."""
    source, one = Source(_TRIAL, [], [(1, INDEX)], 0, 0, 0), jax.ShapeDtypeStruct((1,), INDEX)
    trial = jax.jit(lambda count: launch(source, count, [one])[0])
    with ThreadPoolExecutor(1) as outside_any_trace:
        try:
            return outside_any_trace.submit(lambda: int(trial(np.int32(1))[0]) == 1).result()
        except jax.errors.JaxRuntimeError:
            return False


def launch(
    source: Source, count: Array, results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Array]:
    """The ``results`` of the first ``count`` runs, under ``jit``."""
    with ir.Context():
        text = str(ir.StringAttr.get(ptx(source)))
    blocks = min(-(-results[0].shape[0] // _BLOCK), _MOST_BLOCKS)
    settings = (
        f'{{name="{name_of(source.text)}", kernel_type="ptx", kernel_data={text}, grid_x={blocks}, '
        f"grid_y=1, grid_z=1, block_x={_BLOCK}, block_y=1, block_z=1, shared_mem_bytes=0}}"
    )
    call = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        results,
        vmap_method="sequential",
        custom_call_api_version=2,
        legacy_backend_config=settings,
    )
    return call(count, *source.inputs)
