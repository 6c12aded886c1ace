"""What inference costs: calibrate beside simulate and the release, and the default on big logs.

Times are CPU seconds, once compiled. It takes about five minutes; --only picks parts.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import special

import jaxstop as js

RELEASE = "138327c"
MOST_OVER_SIMULATE = {"wald": 2, "anytime": 2, "bols": 3, "aipw": 6}
LEAST_SPEED_UP = {"truncated": 10, "replay": 3}
PARTS = ("calibrate", "release", "default", "memory")
# Spelled out, since the release runs this file by itself.
DESIGN = js.Design(
    js.Thompson(sigma=1.0, clip=0.1), js.Threshold(0.02), 100, 30, js.Problem(np.zeros((2, 3)))
)


def cpu_seconds(work, repeats=3):
    """The median over ``repeats`` calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times[1:]))


def a_run(method, runs, repeats=3):
    def work():
        return js.calibrate(DESIGN, method, runs, intervals=method != "replay").coverage

    return cpu_seconds(work, repeats) / runs


def over_simulate(runs, methods=MOST_OVER_SIMULATE):
    from experiments.measuring import alternating

    works = [
        lambda method=method: js.calibrate(DESIGN, method, runs).coverage for method in methods
    ]
    simulating, *seconds = alternating(
        [lambda: js.simulate(DESIGN, runs), *works], 7, time.process_time
    )[0]
    return [
        {"method": method, "microseconds": 1e6 * own / runs, "over_simulate": own / simulating}
        | {"at_most": MOST_OVER_SIMULATE[method]}
        for method, own in zip(methods, seconds, strict=True)
    ]


def in_release(folder, method):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    arguments = [sys.executable, "-P", __file__, "--time", method]
    return json.loads(subprocess.check_output(arguments, env=environment))


def beside_release():
    rows = []
    with tempfile.TemporaryDirectory() as release:
        here = Path(__file__).parents[1]
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxstop"], cwd=here)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for method, least in LEAST_SPEED_UP.items():
            same = js.Truncated(draws=1024, as_printed=True) if method == "truncated" else method
            now, then = a_run(same, 1024, 1), in_release(release, method)
            rows.append(
                {"method": method, "milliseconds": 1e3 * now, "release": 1e3 * then}
                | {"times_faster": then / now, "at_least": least}
            )
    return rows


def ended_log(arms, terms, size, batches):
    """A design with a fixed horizon, and a log that has reached it."""
    problem = js.Problem(special.ndtri(np.random.default_rng(0).random((arms, terms))) / 20)
    design = js.Design(js.Thompson(clip=0.3 / arms), js.Fixed(), size, batches, problem)
    return js.simulate_log(design), design


def default_on_big_logs():
    rows = []
    for name, shape in {
        "100,000 rows, 30 arms": (30, 5, 5000, 20),
        "10,000 batches of one unit": (2, 3, 1, 10_000),
    }.items():
        log, design = ended_log(*shape)
        row = {"log": name}
        for label, method in (("default", None), ("aipw", "aipw")):
            start = time.process_time()
            result = js.analyze(log, design, method)
            row[f"{label}_s"] = time.process_time() - start
            row.setdefault("default_is", result.inference.method)
        rows.append(row)
    return rows


def _peak(runs):
    from experiments.measuring import peak_gb

    js.calibrate(DESIGN, "wald", runs)
    return peak_gb()


def memory():
    from experiments.measuring import in_new_process

    few, many = 100_000, 2_000_000
    peaks = [in_new_process(_peak, runs) for runs in (few, many)]
    growth = 1e9 * (peaks[1] - peaks[0]) / (many - few)
    return [{"runs": many, "peak_gb": peaks[1], "bytes_a_further_run": growth}]


def run(quick, parts=PARTS):
    from experiments import harness

    makers = {
        "calibrate": lambda: over_simulate(2000, ["wald"]) if quick else over_simulate(100_000),
        "release": beside_release,
        "default": default_on_big_logs,
        "memory": memory,
    }
    tables = {part: makers[part]() for part in parts[: 1 if quick else None]}
    figure, (axis,) = harness.panels(1)
    rows = tables.get("calibrate", [])
    axis.barh([row["method"] for row in rows], [row["over_simulate"] for row in rows])
    axis.set(xlabel="calibrate's time over simulate's")
    return harness.Study(tables, figure)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        print(a_run(sys.argv[2], 200, 1))
    else:
        from experiments import harness

        parser = harness.parser(__doc__)
        parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
        options = parser.parse_args()
        harness.save("inference_speed", run(options.quick, options.only), options.out)
