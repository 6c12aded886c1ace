"""How long the default `analyze` takes from a cold start, and how aipw grows with the rows.

Run it on an idle machine. Without --hillstrom, a made-up trial of that file's shape stands in.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import jaxstop as js
from experiments import harness
from experiments.designs import EMAIL
from experiments.throughput import seconds

TRIAL_OPTIONS = "--arm segment --reward visit --context recency,mens,womens --batch-size 5000"


def cold_analyze(*arguments):
    """The whole command in a new process, with no compiled program to reuse."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-m", "jaxstop", "analyze", *map(str, arguments)]
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def made_up_trial(rows=64_000):
    random = np.random.default_rng(0)
    columns = {"segment": 3, "recency": 12, "mens": 2, "womens": 2}
    frame = pd.DataFrame({name: random.integers(top, size=rows) for name, top in columns.items()})
    return frame.assign(visit=(random.random(rows) < 0.1 + 0.04 * frame.segment) * 1)


def cold_starts(hillstrom=None):
    with tempfile.TemporaryDirectory() as name:
        trial, log, design = (Path(name) / own for own in ("trial.csv", "log.csv", "email.toml"))
        made_up_trial().to_csv(trial, index=False)
        mailed, mailing = js.simulate_log(EMAIL), [log, "--context", "x1,x2,x3", "--design", design]
        found = {"a trial of 64,000 rows": cold_analyze(hillstrom or trial, *TRIAL_OPTIONS.split())}
        for batches, horizon in ((4, 20), (4, 4), (20, 20)):
            so_far = mailed.first(batches)
            so_far.to_frame().to_csv(log, index=False)
            js.save_design(EMAIL.replace(max_batches=horizon), design)
            state = "at its horizon" if batches == horizon else "still running"
            found[f"a mailing of {so_far.rows:,} rows, {state}"] = cold_analyze(*mailing)
    return [{"log": log, "seconds": elapsed} for log, elapsed in found.items()]


def random_log(rows, batch_size):
    random = np.random.default_rng(0)
    contexts = np.column_stack([np.ones(rows), random.normal(size=(rows, 3))])
    columns = random.integers(3, size=rows), random.normal(size=rows), np.arange(rows) // batch_size
    return js.Log.from_arrays(contexts, *columns)


def aipw_seconds(rows, batch_size):
    log = random_log(rows, batch_size)
    return seconds(lambda: js.infer(log, "aipw"))


def aipw_megabytes(rows, batch_size):
    """The peak of memory beyond the log itself."""
    log = random_log(rows, batch_size)
    tracemalloc.start()
    js.infer(log, "aipw")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def aipw_growth(rows=64_000):
    """The two sizes take turns, and each time is the median of seven."""
    table, sizes = [], (rows, 10 * rows)
    for batch_size in (1000, 4):
        times = np.median([[aipw_seconds(n, batch_size) for n in sizes] for _ in range(7)], 0)
        memory = [aipw_megabytes(n, batch_size) for n in sizes]
        table.append(
            {"rows": sizes[1], "batch_size": batch_size, "seconds": times[1], "MB": memory[1]}
            | {"time_ratio": times[1] / times[0], "memory_ratio": memory[1] / memory[0]}
        )
    return table


def run(quick, hillstrom=None):
    tables = {"aipw, against a tenth of the rows": aipw_growth(300 if quick else 64_000)}
    figure, (axis,) = harness.panels(1)
    (growth,) = tables.values()
    axis.bar([str(row["batch_size"]) for row in growth], [row["time_ratio"] for row in growth])
    axis.set(xlabel="batch size", ylabel="time for ten times the rows")
    if not quick:
        tables["analyze from a cold start"] = cold_starts(hillstrom)
    return harness.Study(tables, figure)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--hillstrom", type=Path, help="the CSV file of Hillstrom's e-mail trial")
    options = parser.parse_args()
    harness.save("analysis_speed", run(options.quick, options.hillstrom), options.out)
