"""The commands that measure a design or a device, each by one call of the library."""

from pathlib import Path
from typing import Any

import typer

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.cluster import dask_executor
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output, prepare_folder
from jaxstop.app.files.designs import DesignFile
from jaxstop.show.progress import reporting
from jaxstop.studies.device_check import check_device


@command(
    design=o.DESIGN,
    runs=o.RUNS,
    by_batch=Flag(bool, "Also give regret and the arms' shares batch by batch.", False),
    against=Flag(list[Path], "Another design to compare. May be repeated.", metavar="DESIGN"),
    rare=o.RARE,
    **o.STUDY,
)
def simulate(output: Output, design: Path, against: list[Path] | None, **options: Any) -> None:
    """Simulate a design: when and why it stops, its regret and its cost."""
    sources = [DesignFile(path) for path in dict.fromkeys([design, *(against or ())])]
    designs = {str(source.path): source.build() for source in sources}
    inputs = [path for source in sources for path in source.inputs]
    prepare_folder(output.out, ["runs.csv", "by_batch.csv", "comparison.csv"], inputs)
    by_batch = options.pop("by_batch", False)
    comparison = js.compare(designs, by_batch=by_batch, progress=True, **options)
    first, *others = comparison.simulations.values()
    files: dict[str, Any] = {"by_batch.csv": first.by_batch} if by_batch else {}
    if others:
        files["comparison.csv"] = comparison._records()
    if output.out:
        files["runs.csv"] = first.to_frame().to_csv(index=False).encode()
    output.save_and_show(comparison if others else first, "simulation", files)


@command(
    design=o.DESIGN,
    method=Flag(str, "default, aipw, replay, wald, anytime, bols or truncated.", "replay"),
    runs=o.RUNS,
    fill=Flag(int, "Search on until each group has this many runs.", 0),
    groups=Flag(str, "Each group's first stop batch, as 5,8.", parse=parsing.values),
    arm=Flag(str, "The contrast's arm; the second by default."),
    term=Flag(str, "The contrast's term, such as x1."),
    intervals=Flag(bool, "Without them, only coverage is found, faster.", True),
    level=o.LEVEL,
    **o.STUDY,
)
def calibrate(output: Output, design: Path, **options: Any) -> None:
    """Measure what a method's intervals cover on a design, overall and by stop time."""
    loaded = (file := DesignFile(design)).build()
    prepare_folder(output.out, ["by_stop_batch.csv"], file.inputs)
    names = loaded.world.arm_names or ("0", "1")
    contrast = js.Contrast(options.pop("arm", names[1]), names[0], term=options.pop("term", None))
    result = js.calibrate(loaded, contrast=contrast, progress=True, **options)
    output.save_and_show(result, "calibration", {"by_stop_batch.csv": result.by_stop_batch})


@command(
    design=o.DESIGN,
    region=o.REGION._replace(default=REQUIRED),
    confidence=Flag(float, "The least chance that the bound is true.", 0.99),
    slack=Flag(float, "Refine until within this share of the rate.", 0.1),
    max_runs=Flag(int, "Refining also ends here.", 500_000_000),
    scheduler=o.SCHEDULER,
    **o.STUDY,
)
def certify(output: Output, design: Path, scheduler: str | None, **options: Any) -> None:
    """Bound the rate of false winners everywhere in a region of the problem's coefficients."""
    prepare_folder(output.out, ["tiles.csv"], (file := DesignFile(design)).inputs)
    with dask_executor(scheduler) as executor:
        result = js.certify(file.build(), executor=executor, progress=True, **options)
    output.save_and_show(result, "certificate", {"tiles.csv": result.tiles.to_dict("records")})


@command()
def benchmark(output: Output) -> None:
    """Check the kernel and XLA on this device, and time them beside plain JAX."""
    with reporting(True, "Measuring") as report:
        result = check_device(report)
    output.show(result)
    if not result.agrees:
        raise typer.Exit(1)
