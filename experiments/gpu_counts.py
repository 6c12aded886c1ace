"""The kernels and bytes of one batch, as XLA compiles it for an H100. No GPU is needed.

These are counts, not times. They need JAX's CUDA plugin, and any machine can install that:

    pip install jax==0.12.1 jax-cuda13-plugin==0.12.1 jax-cuda13-pjrt==0.12.1

A kernel's bytes are its whole operands and results. A loop of unknown length counts twice, and a
branch counts as its dearer side. The quick mode counts a CPU's program, and needs no plugin.
"""

import dataclasses
import functools
import math
import re
import time

import jax
import numpy as np
from jax.experimental import topologies

import jaxstop as js
from experiments import designs, harness
from jaxstop.base.component import as_arrays
from jaxstop.engine.recording import advance_run, start_run
from jaxstop.engine.shared_runs import with_settings_of
from jaxstop.numerics.platform import target
from jaxstop.studies.simulate import Simulating
from jaxstop.studies.sweep.measures import Measuring
from jaxstop.studies.tune.descent import gradient_chunk
from jaxstop.studies.tune.parameters import choose_parameters

RUNS = 8192
H100 = {  # From NVIDIA's specification of the H100 SXM5.
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
ESTIMATORS = {"wald": js.Wald(), "aipw": js.AIPW(), "truncated": js.Truncated(draws=1024)}
LAUNCHED = {"fusion", "custom-call", "copy"}


@dataclasses.dataclass
class Instruction:
    operation: str
    size: int
    operands: list[str]
    attributes: str


def bytes_of(types):
    found = 0
    for bits, lengths in re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", types):
        found += max(int(bits or 8) // 8, 1) * math.prod(map(int, re.findall(r"\d+", lengths)))
    return found


def parse(text):
    """Each computation's instructions by name. The entry is under ``"ENTRY"``."""
    computations, current = {}, {}
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            current = computations[line.split()[0].lstrip("%")] = {}
        elif parts := re.search(r"%(\S+) = (.+?) ([a-z][a-z-]*)\(([^)]*)\)(.*)", line):
            name, types, operation, operands, attributes = parts.groups()
            names = re.findall(r"%([^\s,]+)", operands)
            current[name] = Instruction(operation, bytes_of(types), names, attributes)
    return computations


def launches(computations, name="ENTRY"):
    """The kernels that a computation launches, and the bytes that they read and write."""
    found, instructions = np.zeros(2), computations[name]
    for own in instructions.values():
        if own.operation in LAUNCHED:
            found += 1, own.size + sum(instructions[operand].size for operand in own.operands)
        elif own.operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', own.attributes)
            body = re.search(r"body=%([^\s,]+)", own.attributes)[1]
            found += (int(known[1]) if known else 2) * launches(computations, body)
        elif own.operation == "conditional":
            listed = re.findall(r"_computations?=(\{.*?\}|\S+)", own.attributes)
            sides = re.findall(r"%([^\s,}]+)", " ".join(listed))
            found += max((launches(computations, side) for side in sides), key=tuple)
    return found


def h100():
    info = " ".join(f"{key}: {value}" for key, value in H100.items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"
    config = f'platform_name: "CUDA" gpu_device_info {{ {info} }} {versions}'
    described = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    )
    return described.devices[0]


def lanes(design, recorder):
    """One batch of every lane, which is the body of a chunk's inner loop."""
    start = jax.vmap(functools.partial(start_run, as_arrays(design), recorder))
    runs = jax.eval_shape(start, np.zeros((RUNS, 2), np.uint32))

    def batches(design, runs):
        advance = jax.vmap(lambda run: advance_run(design, recorder, run)[0])

        def one_batch(_, carry):
            runs = advance(carry[0])
            return runs, runs.state.running.sum()  # The loop's test.

        return jax.lax.fori_loop(0, design.max_batches, one_batch, (runs, np.int32(0)))

    return batches, design, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), runs)


def gradient(design, paths):
    tuned = choose_parameters(design, paths)
    shared = ((design, js.Cost()), [np.zeros(())] * len(tuned), np.ones(3))
    by_run = (np.zeros((RUNS, 2), np.uint32), np.ones(RUNS), {})
    return functools.partial(gradient_chunk, tuned), shared, by_run


def programs(design):
    """What users run, each as a function and its arguments."""
    keys, limit = np.zeros((RUNS, 2), np.uint32), design.replace({"problem.large_batch": True})
    settings = [design.replace({"stop.k": k * 1e-9}) for k in range(1, 101)]
    return {
        "run": (lambda own: js.run(design, jax.random.wrap_key_data(own)), keys),
        **{
            f"run with {name}": (functools.partial(js.run, design, infer=estimator), keys)
            for name, estimator in ESTIMATORS.items()
        },
        "simulate": lanes(design, Simulating()),
        "sweep": lanes(design, Measuring({})),
        "sweep over 2 k": lanes(with_settings_of(settings[:2]), Measuring({})),
        "sweep over 100 k": lanes(with_settings_of(settings), Measuring({})),
        "gradient": gradient(design, ["stop.k"]),
        "gradient in the limit": gradient(limit, ["stop.k", "policy.clip", "batch_size"]),
    }


def count(design, name, device):
    function, *arguments = programs(design)[name]
    on_device = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "one"), jax.P())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=on_device),
        as_arrays(arguments),
    )
    start = time.process_time()
    with target(None if name.startswith("run") else device.platform):
        text = jax.jit(function).lower(*shapes).compile().as_text()
    assert "callback" not in text, f"{name} calls back to the host"
    kernels, moved = launches(parse(text))
    return {
        "kernels_a_batch": kernels / design.max_batches,
        "bytes_a_unit": moved / RUNS / design.sizes.sum(),
        "compile_s": time.process_time() - start,
    }


def run(quick):
    if quick:
        cases, names, device = {"signal": designs.SIGNAL}, ["simulate"], jax.devices("cpu")[0]
    else:
        cases = {"two arms": designs.SPEED, "five arms": designs.FIVE_ARMS}
        names, device = list(programs(designs.SPEED)), h100()
    rows = [
        {"design": case, "program": name, **count(design, name, device)}
        for case, design in cases.items()
        for name in names
        if case != "five arms" or name in ("run", "simulate", "sweep")
    ]
    figure, axes = harness.panels(2)
    for axis, key in zip(axes, ("kernels_a_batch", "bytes_a_unit"), strict=True):
        axis.barh(
            [f"{row['design']}, {row['program']}" for row in rows], [row[key] for row in rows]
        )
        axis.set_xlabel(key.replace("_", " "))
    return harness.Study({"counts": rows}, figure)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    harness.main("gpu_counts", run, __doc__)
