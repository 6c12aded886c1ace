"""How long the default `analyze` takes from a cold start, and how aipw grows with the rows.

Run it on an idle machine. Without --hillstrom, a made-up trial of that file's shape stands in.
With --against CHECKOUT, it only sets this code beside that checkout's on ten million rows.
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
import pyarrow as pa
import pyarrow.csv

import jaxstop as js
from experiments import harness
from experiments.designs import EMAIL
from experiments.throughput import seconds

TRIAL_OPTIONS = "--arm segment --reward visit --context recency,mens,womens --batch-size 5000"


def cold_analyze(*arguments, checkout=Path(js.__file__).parents[1]):
    """The whole command in a new process, with no compiled program to reuse."""
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "PYTHONPATH": str(checkout),
    }
    command = [sys.executable, "-P", "-m", "jaxstop", "analyze", *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    seconds, working = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return {"seconds": seconds, "CPU_seconds": working, "GB": kilobytes / 2**20}


def write_large_log(path, rows, piece=100_000):
    """Fifty batches of three arms, with an ID, two numbers and a category."""
    random, writer = np.random.default_rng(0), None
    for start in range(0, rows, piece):
        places, (x1, x2, noise) = np.arange(start, start + piece), random.normal(size=(3, piece))
        arms, regions = random.integers(3, size=(2, piece))
        table = pa.table(
            {
                "user_id": places,
                "batch": places * 50 // rows + 1,
                "arm": np.array(["control", "call", "sms"])[arms],
                "x1": x1.round(4),
                "x2": x2.round(4),
                "region": np.array(["north", "south", "east"])[regions],
                "reward": (0.2 * x1 + 0.01 * arms + noise).round(4),
            }
        )
        plain = pyarrow.csv.WriteOptions(quoting_style="none")
        writer = writer or pyarrow.csv.CSVWriter(path, table.schema, write_options=plain)
        writer.write(table)
    writer.close()


def side_by_side(other, rows):
    with tempfile.TemporaryDirectory() as folder:
        write_large_log(log := Path(folder) / "log.csv", rows)
        options = log, "--context", "x1,x2,region", "--json"
        turns = [(cold_analyze(*options), cold_analyze(*options, checkout=other)) for _ in range(3)]
    here, there = (pd.DataFrame(own).median().to_dict() for own in zip(*turns, strict=True))
    ratios = {name: here[name] / there[name] for name in here}
    return [{"code": "this"} | here, {"code": "the other"} | there, {"code": "ratio"} | ratios]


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
    return [{"log": log} | figures for log, figures in found.items()]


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
    parser.add_argument("--against", type=Path, help="another checkout of jaxstop")
    parser.add_argument("--rows", type=int, default=10_000_000)
    options = parser.parse_args()
    if options.against:
        harness.show(
            f"analyze on {options.rows:,} rows", side_by_side(options.against, options.rows)
        )
    else:
        harness.save("analysis_speed", run(options.quick, options.hillstrom), options.out)
