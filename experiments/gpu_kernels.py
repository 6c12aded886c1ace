"""The registers and spills of the kernel for an H100, from NVIDIA's assembler. It needs no GPU."""

import importlib.metadata
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

from experiments import designs, harness, throughput
from jaxstop.backend.estimating import Estimating
from jaxstop.backend.kernel import gpu
from jaxstop.backend.kernel.lanes import written
from jaxstop.backend.program import Program
from jaxstop.backend.recording import stages_of
from jaxstop.base.component import as_arrays
from jaxstop.studies.calibrate.calibration_recorders import calibrating
from jaxstop.studies.simulate import simulating

DESIGNS = {
    "two arms, five terms": designs.SPEED,
    "batches of 1": designs.SPEED.replace(batch_size=1, max_batches=2000),
    "drawn effects": throughput.PRICED,
    "five arms": designs.FIVE_ARMS,
    "four arms, counts": designs.EMAIL.replace(
        {"problem.contexts": [[1, 0, 0, 0], [1, 1, 0, 0]]}
    ).replace({"model.ridge": 1.0}),
    "with aipw": designs.SIGNAL,
}


def assembler():
    """From the package nvidia-cuda-nvcc-cu12, or else from a CUDA toolkit."""
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc-cu12")
    except importlib.metadata.PackageNotFoundError:
        return shutil.which("ptxas")
    return next(str(file.locate()) for file in files if file.stem == "ptxas")


def ptx(name):
    save = calibrating(Estimating("aipw")) if "aipw" in name else simulating()
    design, keys = DESIGNS[name], np.zeros((1024, 2), np.uint32)
    found = []

    def trace(design, keys):
        stages = stages_of(lambda _: (design, save), design.max_batches)
        program = Program.traced(stages, (keys[0], None))
        found.append(gpu.ptx(written(program, [(keys, True)], gpu.TARGET, 10**6)))

    jax.eval_shape(trace, as_arrays(design), keys)
    return found[0]


def assembled(name):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(ptx(name))
        command = [assembler(), "--verbose", "--gpu-name=sm_90", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    patterns = {
        "registers": r"Used (\d+) registers",
        "spilled_bytes": r"(\d+) bytes spill stores",
        "local_bytes": r"(\d+) bytes stack frame",
    }
    return {key: int(re.search(pattern, report.stderr)[1]) for key, pattern in patterns.items()}


def run(quick):
    rows = [{"design": name, **assembled(name)} for name in list(DESIGNS)[: 1 if quick else None]]
    figure, (axis,) = harness.panels(1)
    axis.barh([row["design"] for row in rows], [row["registers"] for row in rows])
    axis.set(xlabel="registers a thread")
    return harness.Study({"for an H100": rows}, figure)


if __name__ == "__main__":
    harness.main("gpu_kernels", run, __doc__)
