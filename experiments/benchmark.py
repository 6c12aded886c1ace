"""Speed, compile time and memory, on whatever device JAX finds. Run it on an idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxstop as js
from experiments import analysis_speed, applying, baselines, designs, harness, planning, throughput
from experiments.measuring import alternating, command, in_new_process, peak_gb
from experiments.throughput import seconds
from jaxstop.studies.plain_jax import plain_jax

SIGNAL, SPEED = designs.SIGNAL, designs.SPEED
RELEASE = "9525f44"


def rivals(quick=False):
    """Each code gets enough runs that its fixed costs hardly count."""
    design, runs = (SIGNAL.replace({"stop.k": 1e-9}), 128) if quick else (SPEED, 65_536)
    settings = baselines.Settings(np.array(design.problem.beta), 100, design.max_batches, 0.1, 1e-9)
    others = {
        "NumPy": (baselines.vectorised_numpy, runs // 64),
        "plain JAX": (lambda _, count: plain_jax(design, count), runs // 16),
        "Numba": (baselines.parallel_numba, runs // 16),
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


TURNS = 3
ON_ONE_JAX = ("email", "tune", "20 terms", "gradient")
"""These are compared on this JAX. For the others, the release may run on the one that suits it."""


def in_version(folder, workload, python=sys.executable):
    """The throughput of the jaxstop in ``folder``, in a new process with nothing compiled."""
    path = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    arguments = [python, "-P", "-W", "ignore", throughput.__file__, workload]
    found = json.loads(subprocess.check_output(arguments, env=environment))
    return found["M_units_per_cpu_s"], found["first_call_s"]


def beside_release(release_python=sys.executable, commit=RELEASE):
    """The two versions take turns, and each figure is a median."""
    rows, here = [], Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", commit, "jaxstop"], cwd=here)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name in throughput.WORKLOADS:
            python = sys.executable if name in ON_ONE_JAX else release_python
            found = [
                [in_version(here, name), in_version(release, name, python)] for _ in range(TURNS)
            ]
            (rate, first), (old_rate, old_first) = np.median(found, 0)
            rates = {"M_units_per_cpu_s": rate, "release": old_rate, "ratio": rate / old_rate}
            rows.append({"work": name, **rates, "first_call_s": first, "release_s": old_first})
    return rows


class OwnSpeed(js.Environment):
    """The base design's problem, as a user would write it."""

    def contexts(self, key, n, state):
        return jnp.column_stack([jnp.ones(n), jax.random.uniform(key, (n, 4), minval=-1)])

    def means(self, contexts, state):
        return contexts @ SPEED.problem.beta.T


def own_environment():
    both, runs = (SPEED, SPEED.replace(problem=OwnSpeed())), 40_000
    works = [lambda design=design: js.simulate(design, runs) for design in both]
    rates = runs * SPEED.planned_units / np.array(alternating(works, 3, time.process_time)[0]) / 1e6
    return [{"built_in": rates[0], "own_environment": rates[1], "ratio": rates[1] / rates[0]}]


def sweep_memory(runs):
    js.sweep(SIGNAL, {"problem.beta.1.0": [0, 0.1]}, runs)
    return {"runs_a_point": runs, "peak_GB": peak_gb()}


def memory():
    return [in_new_process(sweep_memory, runs) for runs in (10**5, 3 * 10**6)]


def beside_even_stops(design, runs):
    """Simulating ``design``, and as many batches of it in runs that all have the same length."""
    batches = js.simulate(design, runs).stop_batch.sum()
    length = round(batches / runs)
    even = design.replace({"stop.min_batches": length}, max_batches=length)
    return lambda: js.simulate(design, runs), lambda: js.simulate(even, round(batches / length))


def beside_one_simulation(runs):
    """A sweep over β, and as many runs at the β that has the sweep's mean stop time."""
    betas, typical = np.linspace(0, 0.5, 400), SIGNAL.replace({"problem.beta.1.0": 0.29})
    return (
        lambda: js.sweep(SIGNAL, {"problem.beta.1.0": betas}, runs),
        lambda: js.simulate(typical, len(betas) * runs),
    )


def ratios():
    never = SIGNAL.replace({"stop.k": 1e-9})
    grid = {"stop.k": np.geomspace(1e-3, 0.1, 100)}  # The smallest never fires.
    drawn = designs.DRAWN.replace(stop=js.ExpectedRegret(0.005, 0.5))
    tailed = drawn.replace(stop=js.ExpectedRegret(0.002), batch_size=20, max_batches=1000)
    rates = js.Problem([[0.5], [0.45], [0.43], [0.4]], noise="bernoulli")
    best_arm = js.Design(js.TopTwo(), js.GLR(0.1, threshold="practical"), 10, 10_000, rates)
    pairs = {
        "drawn, over runs that all stop at its mean time": beside_even_stops(drawn, 40_000),
        "a long tail, over the same": beside_even_stops(tailed, 20_000),
        "four-arm best-arm identification, over the same": beside_even_stops(best_arm, 10_000),
        **{
            f"400 values of β at {runs} runs, over one simulation": beside_one_simulation(runs)
            for runs in (200, 1000)
        },
        "100 values of k, over one full-length simulation": (
            lambda: js.sweep(SIGNAL, grid, 10_000),
            lambda: js.simulate(never, 10_000),
        ),
    }
    return [
        {"time of": name, "ratio": np.divide(*alternating(two, 5)[0])}
        | {"in_CPU_time": np.divide(*alternating(two, 5, time.process_time)[0])}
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


def trial_runs():
    return seconds(lambda: js.simulate(designs.THREE_ARM_TRIAL, 100_000))


def cold_starts():
    """Whole commands and calls in a new process, compiling included."""
    plans = ("--rates 0.030,0.036 --batch-size 4000", "--means 10,10,11 --sd 6 --batch-size 200")
    rows = [{"work": "100,000 runs of the three-arm trial", "seconds": in_new_process(trial_runs)}]
    for flags in (*plans, plans[0] + " --policy thompson"):
        rows.append({"work": f"plan {flags}", "seconds": planning.cold_seconds(*flags.split())})
    (applied,) = applying.timing(False)
    return [*rows, {"work": f"apply to {applied.pop('units'):,} units", **applied}]


def analysis(hillstrom=None):
    return analysis_speed.cold_starts(hillstrom)


def aipw():
    return analysis_speed.aipw_growth()


PARTS = (rivals, beside_release, own_environment, memory, ratios, latencies, large, cold_starts)
PARTS += (analysis, aipw)
PARTS = {part.__name__: part for part in PARTS}


def run(quick, parts=tuple(PARTS), hillstrom=None, release=(sys.executable, RELEASE)):
    if quick:
        own = throughput.measure(throughput.simulating(SIGNAL), 0.001)
        tables = {"rivals": rivals(quick), "alone": [{"design": "signal", **own}]}
    else:
        works = PARTS | {"analysis": lambda: analysis(hillstrom)}
        works["beside_release"] = lambda: beside_release(*release)
        tables = {name: works[name]() for name in parts}
    rates = {
        row["code"]: row["M_units_per_s"]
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
    parser.add_argument("--hillstrom", type=Path, help="the CSV file of Hillstrom's e-mail trial")
    parser.add_argument(
        "--release-python", default=sys.executable, help="one with JAX 0.12.1, to run the release"
    )
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with")
    options = parser.parse_args()
    study = run(
        options.quick, options.only, options.hillstrom, (options.release_python, options.release)
    )
    harness.save("benchmark", study, options.out)
