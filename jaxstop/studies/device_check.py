"""How fast the device at hand simulates, and whether it gets the CPU's results."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxstop.base.progress import Report
from jaxstop.base.results import Result, Table
from jaxstop.engine.runs import run
from jaxstop.notices import sweeping as notices
from jaxstop.numerics.random import run_keys
from jaxstop.parts.design import Design
from jaxstop.parts.policies import Thompson
from jaxstop.parts.problems.problem import Problem
from jaxstop.parts.rules.online import Threshold
from jaxstop.parts.rules.trials import Superiority
from jaxstop.studies.plain_jax import plain_jax
from jaxstop.studies.simulate import simulate

TIMED = Design(
    Thompson(1.0, clip=0.1), Threshold(1e-9), 100, 50, Problem([[0] * 5, [0.1, 0.5, 0, 0, 0]])
)
CHECKED = {
    "two arms, five terms": TIMED.replace({"stop.k": 0.02}),
    "four arms, counts of 0/1 rewards": Design(
        Thompson(clip=0.05),
        Superiority(0.95),
        200,
        10,
        Problem([[0.3], [0.35], [0.3], [0.4]], noise="bernoulli"),
    ),
}
_RUNS_CHECKED = 512
_LEAST_ALIKE = 0.95
"""Rounding now and then gives one unit another arm, after which the two runs drift apart."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DeviceCheck(Result):
    device: str
    devices: int
    alike: dict[str, float]
    """For each design, the share of runs that end as they do on the CPU."""
    units_per_second: dict[str, float]

    @property
    def agrees(self) -> bool:
        return min(self.alike.values()) >= _LEAST_ALIKE

    @property
    def warnings(self) -> tuple[str, ...]:
        return () if self.agrees else (notices.device_disagrees(self.device),)

    def to_dict(self) -> dict[str, Any]:
        return {**dataclasses.asdict(self), "agrees": self.agrees, "warnings": self.warnings}

    def _blocks(self) -> list[str | Table]:
        ours, plain = self.units_per_second.values()
        verdict = "agree with" if self.agrees else "DIFFER FROM"
        return [
            f"On {self.devices} × {self.device}, jaxstop simulates {ours / 1e6:,.1f} million units "
            f"a second: {ours / plain:.1f} times as many as plain JAX on one device.",
            f"Its results {verdict} those of a plain scan of the step on the CPU:",
            Table(
                ("design", "runs that end alike"), [(n, f"{s:.1%}") for n, s in self.alike.items()]
            ),
        ]


def _share_alike(design: Design) -> float:
    here = simulate(design, _RUNS_CHECKED)
    with jax.default_device(jax.devices("cpu")[0]):
        there = jax.device_get(run(design, jax.device_put(run_keys(0, np.arange(_RUNS_CHECKED)))))
    close = np.abs(here.coefficients - there.coefficients) <= 0.01 * there.standard_errors
    return float(np.mean(close.all((1, 2)) & (here.stop_batch == there.stop_batch)))


def _units_per_second(
    work_for: Callable[[int], Callable[[], object]], runs: int, seconds: float
) -> float:
    """On as many runs as take about that long, once compiled."""
    while True:
        work, times = work_for(runs), []
        for _ in range(3):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        if min(times) > seconds / 8 or runs >= 2**21:
            return float(runs * TIMED.planned_units / min(times))
        runs *= 8


def check_device(progress: Report, seconds: float = 2.0) -> DeviceCheck:
    """``seconds`` is about the most that one timed call takes."""
    alike, rates, steps = {}, {}, len(CHECKED) + 2
    for name, design in CHECKED.items():
        alike[name] = _share_alike(design)
        progress(len(alike), steps)
    timed = {
        "jaxstop": lambda runs: lambda: simulate(TIMED, runs),
        "plain_jax": lambda runs: plain_jax(TIMED, runs),
    }
    for name, work_for in timed.items():
        rates[name] = _units_per_second(work_for, 512, seconds)
        progress(len(alike) + len(rates), steps)
    return DeviceCheck(jax.local_devices()[0].device_kind, jax.local_device_count(), alike, rates)
