"""Calling LLVM."""

import functools
import hashlib
import threading
from typing import Any

lock = threading.RLock()
"""So that threads which want the same kernel compile it once."""


@functools.cache
def llvm() -> Any:
    """Loaded at the first kernel, since that takes a tenth of a second."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


def name_of(text: str) -> str:
    """The name by which XLA knows a kernel."""
    return "jaxstop_kernel_" + hashlib.sha256(text.encode()).hexdigest()[:24]


def module_of(text: str, machine: Any, inline: bool = False) -> Any:
    """The graph is shared and folded already, so LLVM only moves variables to registers."""
    module = llvm().parse_assembly(text, llvm().create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm().create_new_module_pass_manager()
    if inline:
        passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.run(module, llvm().create_pass_builder(machine, llvm().create_pipeline_tuning_options()))
    return module
