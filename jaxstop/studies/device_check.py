"""How fast the device at hand simulates, and whether it gets the CPU's results."""

import dataclasses
import functools
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
from jaxstop.maths.random import run_keys
from jaxstop.show.notice import notice
from jaxstop.show.progress import Report
from jaxstop.show.results import Result, Table
from jaxstop.studies.plain_jax import plain_jax
from jaxstop.studies.simulate import simulate, simulating

TIMED = Design(
    Thompson(1.0, clip=0.1), Threshold(1e-9), 100, 50, Problem([[0] * 5, [0.1, 0.5, 0, 0, 0]])
)
_RATES = Problem([[0.3], [0.35], [0.3], [0.4]], noise="bernoulli")
CHECKED = {
    "two arms, five terms": TIMED.replace({"stop.k": 0.02}),
    "four arms, 0/1 counts": Design(Thompson(clip=0.05), Superiority(0.95), 200, 10, _RATES),
}
_CODES: tuple[Backend | None, ...] = ("kernel", "xla", None)
"""None stands for plain JAX."""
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
        rows, rates = [], self.units_per_second
        for code in (*self.alike_by_backend, "plain_jax"):
            alike = self.alike_by_backend.get(code, {})
            speed = f"{rates[code] / 1e6:,.1f}", f"{rates[code] / rates['plain_jax']:.1f}"
            rows.append([code, *speed, ", ".join(f"{share:.1%}" for share in alike.values())])
        return [
            f'On {self.devices} × {self.device}, the backend "auto" is "{self.backend}".',
            Table(("code", "million units a second", "over plain JAX", "runs as on the CPU"), rows),
            *([f"The kernel did not run: {self.kernel_error}"] if self.kernel_error else []),
        ]


@functools.cache
def _on_cpu(name: str, seed: int) -> PyTree:
    """The outcomes of a plain scan of the step."""
    runs = jax.vmap(lambda design, key: saved_run(design, simulating(), key)[0], (None, 0))
    inputs = as_arrays((CHECKED[name], run_keys(seed, np.arange(_RUNS_CHECKED))))
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(compiled(runs)(*inputs))


def _share_alike(name: str, backend: Backend, seed: int = 0) -> float:
    here, there = simulate(CHECKED[name], _RUNS_CHECKED, backend=backend), _on_cpu(name, seed)
    close = np.abs(here.coefficients - there.coefficients) <= 0.01 * there.standard_errors
    return float(np.mean(close.all((1, 2)) & (here.stop_batch == there.stop_batch)))


def _units_per_second(code: Backend | None, seconds: float, runs: int = 512) -> float:
    """Of a back end, or else of plain JAX, on as many runs as take about that long."""
    work: Callable[[], object] = (
        functools.partial(simulate, TIMED, runs, backend=code) if code else plain_jax(TIMED, runs)
    )
    least = min(timeit.repeat(work, number=1, repeat=3))  # The first call compiles.
    if least > seconds / 8 or runs >= 2**21:
        return float(runs * TIMED.planned_units / least)
    return _units_per_second(code, seconds, 8 * runs)


def check_device(progress: Report, seconds: float = 2.0) -> DeviceCheck:
    """``seconds`` is about the most that one timed call takes."""
    alike, rates, kernel_error = dict[str, dict[str, float]](), dict[str, float](), None
    for done, code in enumerate(_CODES, 1):
        try:
            if code:
                alike[code] = {name: _share_alike(name, code) for name in CHECKED}
            rates[code or "plain_jax"] = _units_per_second(code, seconds)
        except (InputError, jax.errors.JaxRuntimeError) as error:
            if code != "kernel":
                raise
            kernel_error = str(error).partition("\n")[0]
        progress(done, len(_CODES))
    taken, devices = simulate(TIMED, 1).backend, jax.local_device_count()
    rates["jaxstop"] = rates[taken]
    return DeviceCheck(device_kind(), devices, taken, alike, rates, kernel_error)


@notice("critical")
def device_disagrees(device: str) -> str:
    return (
        f"the results on {device} differ from the CPU's by more than rounding. Do not use its "
        "numbers: set JAX_PLATFORMS=cpu, or try another version of JAX."
    )
