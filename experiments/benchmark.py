"""Speed, compile time and memory, on whatever device JAX finds. Run it on an idle machine."""

import contextlib
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxstop as js
from experiments import baselines, designs, harness
from jaxstop.cli import app

SIGNAL, SPEED = designs.SIGNAL, designs.SPEED


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def alternating(works, repeats=3):
    """Each work's median time once compiled, and what its first call took beyond that."""
    times = np.array([[seconds(work) for work in works] for _ in range(repeats + 1)])
    typical = np.median(times[1:], 0)
    return typical, np.maximum(times[0] - typical, 0)


def peak_gb():
    if device := jax.local_devices()[0].memory_stats():
        return device["peak_bytes_in_use"] / 1e9
    if sys.platform == "linux":  # There, ru_maxrss is inherited from the parent.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(function, *arguments):
    """So that nothing is compiled yet, and the peak of memory is this work's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        app.app([*map(str, arguments), "--json"], standalone_mode=False)


def rivals(quick=False):
    design, runs = (SIGNAL.replace({"stop.k": 1e-9}), 8) if quick else (SPEED, 4096)
    settings = baselines.Settings(np.array(design.problem.beta), 100, design.max_batches, 0.1, 1e-9)
    others = {
        "NumPy": (baselines.vectorised_numpy, runs // 4),
        "plain JAX": (baselines.plain_jax, runs),
        "Numba": (baselines.parallel_numba, runs),
        "MABWiser": (baselines.looped_mabwiser, 8),
    }
    others = dict(list(others.items())[: 1 if quick else None])
    with tempfile.TemporaryDirectory() as folder:
        js.save_design(design, file := Path(folder) / "speed.toml")
        works = [lambda: command("simulate", file, "--runs", runs)]
        works += [make(settings, count) for make, count in others.values()]
        times, compiling = alternating(works, 1 if quick else 3)
    rates = np.array([runs, *(count for _, count in others.values())]) * design.sizes.sum() / times
    errors = [js.simulate(design, runs).coefficients, *(work() for work in works[1:])]
    return [
        {"code": name, "M_units_per_s": rate / 1e6, "jaxstop_over_it": rates[0] / rate}
        | {"compile_s": first, "rms_error": np.sqrt(np.mean((fit - settings.beta) ** 2))}
        for name, rate, first, fit in zip(
            ["jaxstop", *others], rates, compiling, errors, strict=True
        )
    ]


def throughput(changes):
    design = SPEED.replace(changes)
    compiling = seconds(lambda: js.simulate(design, 1))
    pilot = seconds(lambda: js.simulate(design, 64))
    runs = 64 * int(np.clip(2 / pilot, 1, 64))
    elapsed = min(seconds(lambda: js.simulate(design, runs)) for _ in range(2))
    rate = runs * design.sizes.sum() / elapsed / 1e6
    return {"M_units_per_s": rate, "compile_s": compiling, "peak_GB": peak_gb()}


def policies():
    chosen = [SPEED.policy, js.EpsilonGreedy(0.2, clip=0.1), js.UCB(clip=0.1), js.UniformPolicy()]
    return [
        {"policy": type(p).__name__, **in_new_process(throughput, {"policy": p})} for p in chosen
    ]


def growth():
    def shaped(arms, terms):
        return {"problem.beta": 0.5 * np.eye(arms, terms), "policy.clip": 0.2 / arms}

    cases = [("n", size, {"batch_size": size}) for size in (10, 1000)]
    cases += [("d", terms, shaped(2, terms)) for terms in (2, 10, 20, 50)]
    cases += [("K", arms, shaped(arms, 5)) for arms in (3, 5, 10)]
    return [{"vary": v, "to": to, **in_new_process(throughput, own)} for v, to, own in cases]


def ratios():
    never, longer = SIGNAL.replace({"stop.k": 1e-9}), SPEED.replace(max_batches=500)
    grid = {"stop.k": np.geomspace(1e-3, 0.1, 100)}  # The smallest never fires.
    pairs = {
        "100 values of k, over one full-length simulation": (
            lambda: js.sweep(SIGNAL, grid, 10_000),
            lambda: js.simulate(never, 10_000),
        ),
        "a rule that never fires, over signal's": (
            lambda: js.simulate(never, 10_000),
            lambda: js.simulate(SIGNAL, 10_000),
        ),
        "10 times the runs": (lambda: js.simulate(SPEED, 20_480), lambda: js.simulate(SPEED, 2048)),
        "10 times the batches": (
            lambda: js.simulate(longer, 2048),
            lambda: js.simulate(SPEED, 2048),
        ),
    }
    return [
        {"time of": name, "ratio": np.divide(*alternating(two, 7)[0])}
        for name, two in pairs.items()
    ]


def latencies():
    late = int(np.argmax(js.simulate(SIGNAL).stop_batch >= 8))
    usual, rare = js.simulate_log(SIGNAL), js.simulate_log(SIGNAL, late)
    works = {
        "replay, all contrasts of one log": lambda: js.infer(usual, "replay", SIGNAL),
        "the same after a late stop": lambda: js.infer(rare, "replay", SIGNAL),
        "tune k": lambda: js.tune(SIGNAL, "stop.k"),
    }
    times = zip(works, *alternating(works.values()), strict=True)
    return [{"work": name, "seconds": own, "compile_s": first} for name, own, first in times]


def million_runs():
    return {"seconds": seconds(lambda: js.simulate(SIGNAL, 10**6)), "peak_GB": peak_gb()}


def analyse(file, context):
    elapsed = seconds(lambda: command("analyze", file, "--context", context, "--method", "wald"))
    return {"seconds": elapsed, "peak_GB": peak_gb()}


def large():
    rows = [{"work": "a million runs of signal", **in_new_process(million_runs)}]
    random, names = np.random.default_rng(0), [f"x{term}" for term in range(1, 10)]
    for count in (10**5, 10**6, 10**7):
        frame = pd.DataFrame(random.normal(size=(count, 10)).round(6), columns=["reward", *names])
        frame = frame.assign(arm=random.choice(["a", "b"], count), batch=np.arange(count) // 10_000)
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(file := Path(folder) / "log.csv", index=False)
            found = in_new_process(analyse, file, ",".join(names))
        rows.append({"work": f"analyze {count:,} rows of CSV by wald", **found})
    return rows


PARTS = {part.__name__: part for part in (rivals, policies, growth, ratios, latencies, large)}


def run(quick, parts=tuple(PARTS)):
    tables = {"rivals": rivals(quick)} if quick else {name: PARTS[name]() for name in parts}
    rates = {
        " ".join(
            str(value) for key, value in row.items() if key in ("code", "policy", "vary", "to")
        ): row["M_units_per_s"]
        for rows in tables.values()
        for row in rows
        if "M_units_per_s" in row
    }
    figure, (axis,) = harness.panels(1)
    axis.barh(list(rates)[::-1], list(rates.values())[::-1], log=bool(rates))
    axis.set(xlabel="million units a second", title=jax.local_devices()[0].device_kind)
    return harness.Study(tables, figure)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    harness.save("benchmark", run(options.quick, options.only), options.out)
