"""Run every check of the paper's claims. Coverage, tuning and timings have their own commands."""

import importlib
import time

from experiments import harness

CHECKS = ("reference", "bounds", "closed_forms", "normality", "rules", "zhang", "real_trial")

if __name__ == "__main__":
    options, start = harness.parser(__doc__).parse_args(), time.perf_counter()
    for name in CHECKS:
        study = importlib.import_module(f"experiments.{name}").run(options.quick)
        harness.save(name, study, options.out)
        print(f"\n{name} done after {time.perf_counter() - start:.0f} s", flush=True)
