"""How long `jaxstop apply` takes on a million units, and in how much memory."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxstop as js
from experiments import harness
from experiments.measuring import command, in_new_process, peak_gb
from experiments.throughput import seconds

CONTEXTS = ["age", "spend", "region", "member"]


def customers(count, seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": np.char.add("customer-", np.arange(count).astype(str)),
            "age": random.uniform(18, 70, count).round(1),
            "spend": random.lognormal(4, 1, count).round(2),
            "region": random.choice(["north", "south", "east", "west"], count),
            "member": random.choice(["yes", "no"], count),
        }
    )


def personalised_analysis():
    log, random = customers(3000, 0), np.random.default_rng(1)
    log["arm"] = random.choice(["call", "mail", "sms"], len(log))
    log["reward"] = (log.arm == "sms") * (44 - log.age) / 10 + random.normal(size=len(log))
    read = js.read_log(log, batch_size=500, context=CONTEXTS, standardise=True)
    analysis = js.analyze(read)
    assert analysis.gain.lower > 0, "one arm for everyone would be too easy"
    return analysis


def _timed(policy, units, out):
    taken = seconds(lambda: command("apply", policy, units, "--out", out))
    return {"seconds": taken, "peak_GB": peak_gb()}


def timing(quick=False):
    """From CSV to CSV, in a process of its own."""
    count = 1000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        policy, units, out = (Path(folder, name) for name in ("policy.json", "in.csv", "out.csv"))
        js.save_report(personalised_analysis(), folder)
        customers(count, 2).to_csv(units, index=False)
        figures = in_new_process(_timed, policy, units, out)
        assert len(pd.read_csv(out, usecols=["arm"])) == count
    return [{"units": count, **figures}]


def run(quick):
    rows, (figure, axes) = timing(quick), harness.panels(2)
    for axis, name in zip(axes, ("seconds", "peak_GB"), strict=True):
        axis.bar([f"{row['units']:,} units" for row in rows], [row[name] for row in rows])
        axis.set_ylabel(name)
    return harness.Study({"apply": rows}, figure)


if __name__ == "__main__":
    harness.main("applying", run, __doc__)
