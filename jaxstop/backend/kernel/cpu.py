"""A kernel on a CPU: compiled in memory, and called through XLA's foreign function interface."""

import ctypes
import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstop.backend.kernel.assembly import Assembly, Target
from jaxstop.backend.kernel.compiler import llvm, lock, module_of, name_of
from jaxstop.backend.kernel.graph import UnsupportedError
from jaxstop.backend.kernel.lanes import Source

TARGET = Target(lanes=16, on_stack=False)
"""One AVX-512 register. On AVX2, two registers side by side hide more latency than they spill."""
_FFI_VERSION = (0, 3)
"""That of the layouts below, from ``xla/ffi/api/c_api.h``. XLA refuses one that it has dropped."""
_LAYOUTS = """
%Extension = type { i64, i32, ptr, ptr }  ; size, kind, next, metadata
%Metadata = type { i64, i64, ptr, i32, i32 }  ; it ends in the version
%Buffers = type { i64, ptr, i64, ptr, ptr }  ; the last is the list
%Frame = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers }  ; arguments, results
%Buffer = type { i64, ptr, i32, ptr }  ; the last is the data
%Job = type { ptr, i32 }  ; the frame, and the number of a thread
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
attributes #0 = {
  nounwind alignstack=64 "prefer-vector-width"="512" "min-legal-vector-width"="512"
}
"""
_METADATA = 1

_engines: dict[str, Any] = {}
"""They hold the machine code, which XLA may call for as long as the process lives."""


@functools.cache
def _processor() -> tuple[str, str]:
    return llvm().get_host_cpu_name(), llvm().get_host_cpu_features().flatten()


def _field(code: Assembly, layout: str, address: str, *path: int) -> str:
    places = ", ".join(f"i32 {place}" for place in (0, *path))
    return code.let(f"getelementptr %{layout}, ptr {address}, {places}")


def _pointer(code: Assembly, layout: str, address: str, *path: int) -> str:
    return code.let(f"load ptr, ptr {_field(code, layout, address, *path)}")


def _share(source: Source, threads: int) -> str:
    """``@share(job)`` finds XLA's arrays, and does one thread's runs."""
    code, arrays = Assembly(Target(1, True)), []
    frame = _pointer(code, "Job", "%job", 0)
    thread = code.let(f"load i32, ptr {_field(code, 'Job', '%job', 1)}")
    for field, count in ((5, 1 + len(source.inputs)), (6, len(source.outputs) + 1)):
        buffers = _pointer(code, "Frame", frame, field, 4)
        for place in range(count):
            at = code.let(f"getelementptr ptr, ptr {buffers}, i32 {place}")
            arrays.append(_pointer(code, "Buffer", code.let(f"load ptr, ptr {at}"), 3))
    arrays[-1] = code.let(f"getelementptr [{source.scratch} x i8], ptr {arrays[-1]}, i32 {thread}")
    code.do(
        f"call void @runs({', '.join(f'ptr {a}' for a in arrays)}, i32 {thread}, i32 {threads})"
    )
    return f"define internal ptr @share(ptr %job) {{\n{code.text()}\nret ptr null\n}}"


def _handler(threads: int) -> str:
    """What XLA calls: once to ask for the version, and then for each launch."""
    code = Assembly(Target(1, True))
    extension = _pointer(code, "Frame", "%frame", 1)
    with code.when(code.let(f"icmp ne ptr {extension}, null")):
        kind = code.let(f"load i32, ptr {_field(code, 'Extension', extension, 1)}")
        with code.when(code.let(f"icmp eq i32 {kind}, {_METADATA}")):
            metadata = _pointer(code, "Extension", extension, 3)
            for field, number in enumerate(_FFI_VERSION, 3):
                code.do(f"store i32 {number}, ptr {_field(code, 'Metadata', metadata, field)}")
            code.do(f"ret ptr null\n{code.label()}:")
    jobs = [code.variable(f"{{ ptr null, i32 {n} }}", "%Job") for n in range(threads)]
    for job in jobs:
        code.do(f"store ptr %frame, ptr {job}")
    handles = {job: code.variable("null", "ptr") for job in jobs[1:]}
    failures = {
        job: code.let(f"call i32 @pthread_create(ptr {handle}, ptr null, ptr @share, ptr {job})")
        for job, handle in handles.items()
    }
    code.let(f"call ptr @share(ptr {jobs[0]})")
    for job, failure in failures.items():
        with code.when(code.let(f"icmp ne i32 {failure}, 0")):
            code.let(f"call ptr @share(ptr {job})")
        with code.when(code.let(f"icmp eq i32 {failure}, 0")):
            code.let(
                f"call i32 @pthread_join(ptr {code.let(f'load ptr, ptr {handles[job]}')}, ptr null)"
            )
    return f"define ptr @handler(ptr %frame) {{\n{code.text()}\nret ptr null\n}}"


def _registered(text: str) -> str:
    """The name of this module's handler."""
    name = name_of(text)
    with lock:
        if name not in _engines:
            kind = llvm().Target.from_default_triple()
            machine = kind.create_target_machine(*_processor(), opt=1, jit=True)
            engine = llvm().create_mcjit_compiler(module := module_of(text, machine), machine)
            engine.finalize_object()
            handler = ctypes.CFUNCTYPE(None)(engine.get_function_address("handler"))
            engine.remove_module(module)  # Only the machine code is kept.
            try:
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler))
            except jax.errors.JaxRuntimeError as error:
                raise UnsupportedError(f"this version of JAX ({error})") from None
            _engines[name] = engine
    return name


def launch(
    source: Source, count: Array, results: Sequence[jax.ShapeDtypeStruct], threads: int
) -> Sequence[Array]:
    """The ``results`` of the first ``count`` runs, under ``jit``."""
    threads = threads if os.name == "posix" else 1
    name = _registered(
        "\n".join([_LAYOUTS, source.text, _share(source, threads), _handler(threads)])
    )
    scratch = jax.ShapeDtypeStruct((threads, source.scratch), np.uint8)
    call = jax.ffi.ffi_call(name, [*results, scratch], vmap_method="sequential")
    return call(count, *source.inputs)[:-1]
