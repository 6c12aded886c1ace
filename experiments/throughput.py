"""Time `simulate` on one design file, and print the figures as JSON.

It uses only released names, so that the benchmark can run it on any version of jaxstop.
"""

import json
import sys
import time

import jaxstop as js


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def measure(design, target_seconds=1.0):
    first = seconds(lambda: js.simulate(design, 1))
    again, runs = seconds(lambda: js.simulate(design, 1)), 16
    while (elapsed := seconds(lambda runs=runs: js.simulate(design, runs))) < target_seconds / 2:
        runs *= 2
    elapsed = min(elapsed, *(seconds(lambda: js.simulate(design, runs)) for _ in range(2)))
    return {"M_units_per_s": runs * design.sizes.sum() / elapsed / 1e6, "compile_s": first - again}


if __name__ == "__main__":
    print(json.dumps(measure(js.load_design(sys.argv[1]))))
