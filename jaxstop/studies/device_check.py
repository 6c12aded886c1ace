"""How fast the device at hand simulates, and whether it gets the CPU's results."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstop.backend.choice import Backend
from jaxstop.backend.chunks import compiled
from jaxstop.backend.many import device_kind
from jaxstop.backend.recording import saved_run
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, as_arrays
from jaxstop.core.design import Design
from jaxstop.core.policies import Thompson
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.online import Threshold
from jaxstop.core.rules.trials import Superiority
from jaxstop.core.step.outcomes import Outcome
from jaxstop.maths.random import run_keys
from jaxstop.show.notice import notice
from jaxstop.show.progress import Report
from jaxstop.show.results import Result, Table
from jaxstop.studies.plain_jax import plain_jax
from jaxstop.studies.simulate import simulate, simulating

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
    backend: str
    """The one that ``"auto"`` takes here."""
    alike_by_backend: dict[str, dict[str, float]]
    """For each design, the share of runs that end as they do in a plain scan on the CPU."""
    units_per_second: dict[str, float]
    kernel_error: str | None
    """Why the kernel did not run here."""

    @property
    def agrees(self) -> bool:
        shares = (share for own in self.alike_by_backend.values() for share in own.values())
        return min(shares) >= _LEAST_ALIKE

    @property
    def warnings(self) -> tuple[str, ...]:
        return () if self.agrees else (device_disagrees(self.device),)

    def to_dict(self) -> dict[str, Any]:
        alike = {"alike": self.alike_by_backend[self.backend], "agrees": self.agrees}
        return {**dataclasses.asdict(self), **alike, "warnings": self.warnings}

    def _blocks(self) -> list[str | Table]:
        plain, backends = self.units_per_second["plain_jax"], self.alike_by_backend
        rates = {name: self.units_per_second[name] for name in backends} | {"plain JAX": plain}
        verdict = "agree with" if self.agrees else "DIFFER FROM"
        return [
            f'On {self.devices} × {self.device}, the backend "auto" is "{self.backend}".',
            *([f"The kernel did not run: {self.kernel_error}"] if self.kernel_error else []),
            Table(
                ("code", "million units a second", "over plain JAX"),
                [
                    (name, f"{rate / 1e6:,.1f}", f"{rate / plain:.1f}")
                    for name, rate in rates.items()
                ],
            ),
            f"The results {verdict} those of a plain scan of the step on the CPU:",
            Table(
                ("runs that end alike", *backends),
                [(name, *(f"{own[name]:.1%}" for own in backends.values())) for name in CHECKED],
            ),
        ]


@functools.cache
def _on_cpu(name: str, seed: int) -> Outcome:
    def outcome(design: Design, key: Array) -> PyTree:
        return saved_run(design, simulating(), key)[0]

    inputs = as_arrays((CHECKED[name], run_keys(seed, np.arange(_RUNS_CHECKED))))
    with jax.default_device(jax.devices("cpu")[0]):
        outcomes: Outcome = jax.device_get(compiled(jax.vmap(outcome, (None, 0)))(*inputs))
    return outcomes


def _share_alike(name: str, backend: Backend, seed: int = 0) -> float:
    here, there = simulate(CHECKED[name], _RUNS_CHECKED, backend=backend), _on_cpu(name, seed)
    close = np.abs(here.coefficients - there.coefficients) <= 0.01 * there.standard_errors
    return float(np.mean(close.all((1, 2)) & (here.stop_batch == there.stop_batch)))


def _units_per_second(
    work_for: Callable[[int], Callable[[], object]], seconds: float, runs: int = 512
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


def _simulating(backend: Backend, runs: int) -> Callable[[], object]:
    return lambda: simulate(TIMED, runs, backend=backend)


def check_device(progress: Report, seconds: float = 2.0) -> DeviceCheck:
    """``seconds`` is about the most that one timed call takes."""
    alike, rates, kernel_error = dict[str, dict[str, float]](), dict[str, float](), None
    backends: tuple[Backend, ...] = ("kernel", "xla")
    for done, backend in enumerate(backends, 1):
        try:
            alike[backend] = {name: _share_alike(name, backend) for name in CHECKED}
        except (InputError, jax.errors.JaxRuntimeError) as error:
            if backend == "xla":
                raise
            kernel_error = str(error).partition("\n")[0]
            continue
        rates[backend] = _units_per_second(functools.partial(_simulating, backend), seconds)
        progress(done, 3)
    rates["plain_jax"] = _units_per_second(functools.partial(plain_jax, TIMED), seconds)
    progress(3, 3)
    taken, devices = simulate(TIMED, 1).backend, jax.local_device_count()
    rates = {"jaxstop": rates[taken], **rates}
    return DeviceCheck(device_kind(), devices, taken, alike, rates, kernel_error)


@notice("critical")
def device_disagrees(device: str) -> str:
    return (
        f"the results on {device} differ from the CPU's by more than rounding. Do not use its "
        "numbers: set JAX_PLATFORMS=cpu, or try another version of JAX."
    )
