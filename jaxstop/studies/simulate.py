"""``simulate``: many runs of one design."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base import drawing
from jaxstop.base.checks import check_seed, check_whole
from jaxstop.base.figures import Figure
from jaxstop.base.machine import check_fits
from jaxstop.base.results import Result, Table
from jaxstop.engine import chunks
from jaxstop.engine.precision import needs_double
from jaxstop.engine.runs import Outcome, Run, learned_regret, outcome_of, run_chunk
from jaxstop.engine.step import Batch, Status
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.rules.base import Verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot


class Path(NamedTuple):
    """Runs batch by batch, as (runs, batches, …). Entries after a run's stop are NaN."""

    statistic: Any
    threshold: Any
    regret: Any
    experiment_regret: Any
    coefficients: Any
    covariance: Any
    gram: Any
    counts: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Every run's outcome, one row a run. Estimates are NaN for an arm that has no fit."""

    design: Design
    seed: int
    stop_batch: np.ndarray
    samples: np.ndarray
    status: np.ndarray
    hit_horizon: np.ndarray
    regret: np.ndarray
    experiment_regret: np.ndarray
    coefficients: np.ndarray
    standard_errors: np.ndarray
    counts: np.ndarray
    beta: np.ndarray
    path: Path | None = None

    @property
    def cost(self) -> np.ndarray | None:
        """Regret plus the cost of the samples, if the design has a unit cost."""
        price = self.design.unit_cost
        return None if price is None else self.regret + float(price) * self.samples.astype(float)

    def _measures(self) -> dict[str, np.ndarray]:
        names = ("stop_batch", "samples", "regret", "experiment_regret", "cost", "hit_horizon")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def summary(self) -> dict[str, Figure]:
        """Means over the runs. Non-finite runs have no numbers: :meth:`status_counts` has them."""
        finite = self.status != Status.NON_FINITE
        return {name: Figure.of(values[finite]) for name, values in self._measures().items()}

    def status_counts(self) -> dict[str, int]:
        return {status.name.lower(): int((self.status == status).sum()) for status in Status}

    @property
    def warnings(self) -> tuple[str, ...]:
        counts = self.status_counts()
        return status_warnings(counts["singular"], counts["non_finite"], len(self.status))

    def to_dict(self) -> dict[str, Any]:
        head = {"runs": len(self.status), "seed": self.seed, "status": self.status_counts()}
        return {**head, **self.summary(), "warnings": self.warnings}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {"run": np.arange(len(self.status)), **self._measures()}
        names = [status.name.lower() for status in Status]
        columns["status"] = pd.Categorical.from_codes(self.status, pd.Index(names))
        for arm, term in np.ndindex(self.beta.shape[1:]):
            columns[f"estimate_{arm}_{term}"] = self.coefficients[:, arm, term]
            columns[f"se_{arm}_{term}"] = self.standard_errors[:, arm, term]
        return pd.DataFrame(columns)

    def _blocks(self) -> list[str | Table]:
        rows = [(name.replace("_", " "), str(figure)) for name, figure in self.summary().items()]
        ended = ", ".join(
            f"{count:,} {name}" for name, count in self.status_counts().items() if count
        )
        return [f"{len(self.status):,} runs: {ended}", Table(("figure", "mean ± se"), rows)]

    def plot(self) -> "Plot":
        figure, (stops, regrets) = drawing.panels(2)
        draw_stops(stops, self)
        regrets.hist(self.regret[np.isfinite(self.regret)], bins=40)
        regrets.set(title="Regret of the learned policy", xlabel="regret", ylabel="runs")
        return figure


def draw_stops(axis: "Axes", simulation: Simulation) -> None:
    batches, counts = np.unique(simulation.stop_batch, return_counts=True)
    axis.bar(batches, counts / counts.sum())
    axis.set(title="When runs stop", ylabel="share of runs")
    drawing.count_batches(axis)


def status_warnings(singular: int, non_finite: int, runs: int) -> tuple[str, ...]:
    found = []
    if singular:
        found.append(
            f"{singular:,} of {runs:,} runs ended with an arm that has no fit; their regret is "
            "that of choosing at random. Use more units, a larger clip, or less collinear "
            "contexts."
        )
    if non_finite:
        found.append(
            f"{non_finite:,} of {runs:,} runs met a non-finite value and are left out of the "
            "means. A sampler, policy or rule gave NaN or infinity, probabilities did not sum to "
            "1, or a Bernoulli mean left [0, 1]."
        )
    return tuple(found)


def _observe_path(design: Design, run: Run, batch: Batch, verdict: Verdict) -> Path:
    fit = run.state.fit
    return Path(
        verdict.statistic,
        verdict.threshold,
        learned_regret(design, run),
        run.experiment_regret,
        jnp.where(fit.ready[:, None], fit.coefficients, jnp.nan),
        jnp.where(fit.ready[:, None, None], fit.covariance(), jnp.nan),
        fit.gram,
        fit.counts,
    )


def simulate_chunk(
    with_path: bool, design: Design, by_run: tuple[Array, Array]
) -> tuple[Outcome, Path | None]:
    runs, path = run_chunk(design, *by_run, _observe_path if with_path else None)
    return jax.vmap(outcome_of, (None, 0))(design, runs), path


def check_request(design: Design, runs: int, seed: int) -> None:
    check_design(design)
    check_whole("runs", runs)
    check_seed(seed)


def simulate(
    design: Design,
    runs: int = 1000,
    *,
    seed: int = 0,
    path: bool = False,
    workers: int | None = None,
    progress: chunks.Report | None = None,
) -> Simulation:
    """Simulate ``design`` on all cores and local devices.

    Args:
        runs: how many. Run i depends on ``seed`` and i alone.
        path: also keep every run batch by batch.
        workers: how many chunks run at a time; by default one for each core.
        progress: called with the runs done and the runs in all.
    """
    check_request(design, runs, seed)
    if workers is not None:
        check_whole("workers", workers)
    arms, terms = design.world.shape
    double, size = needs_double(design), chunks.chunk_size(design)
    floats = 3 * arms * terms + arms + 12
    floats += path * design.max_batches * (2 * arms * terms**2 + arms * terms + arms + 4)
    check_fits("runs", runs, floats * (8 if double else 4), "A sweep keeps only summaries.")
    kernel = chunks.sharded(simulate_chunk, path)
    parts = chunks.map_runs(
        kernel, design, range(runs), seed=seed, size=size, double=double, workers=workers
    )
    whole, filled = None, 0
    for part in parts:
        whole = whole or jax.tree.map(lambda p: np.empty((runs, *p.shape[1:]), p.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[filled : filled + len(source)] = source
        filled += len(part[0].status)
        if progress:
            progress(filled, runs)
    assert whole is not None
    outcome, paths = whole
    for series in paths or ():
        series[np.arange(design.max_batches) >= outcome.stop_batch[:, None]] = np.nan
    samples = design.sizes.cumsum()[outcome.stop_batch - 1]
    return Simulation(design, seed, **outcome._replace(samples=samples)._asdict(), path=paths)
