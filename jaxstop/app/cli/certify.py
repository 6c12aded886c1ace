"""The command that bounds false winners over a region."""

import contextlib
from typing import Annotated, Any

from typer import Option

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.cli.cluster import Scheduler, dask_executor
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError

REGION = Option(
    metavar="KEYS=LOW:HIGH",
    help="A range of a coefficient. Keys joined by commas move together. May be repeated.",
)


def ranges(flag: str, texts: list[str] | None) -> dict[Any, tuple[float, float]] | None:
    """Several keys before one range become a tuple."""
    example, box = "problem.beta.1.0=0:0.3", {}
    for keys, ends in o.pairs(flag, texts, example).items():
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(f"{flag} takes a form like {example}, got {ends!r}") from None
        box[tuple(o.split(keys)) if "," in keys else keys] = low, high
    return box or None


def certify(
    design: o.DesignPath,
    region: Annotated[list[str], REGION],
    confidence: Annotated[float, Option(help="The least chance that the bound is true.")] = 0.99,
    slack: Annotated[float, Option(help="Refine until within this share of the rate.")] = 0.1,
    max_runs: Annotated[int, Option(help="Refining also ends here.")] = 500_000_000,
    scheduler: Scheduler = None,
    seed: o.Seed = 0,
    backend: o.Backend = "auto",
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Bound the rate of false winners everywhere in a region of the problem's coefficients."""
    file, box = DesignFile(design), ranges("--region", region) or {}
    terminal.prepare_folder(out, ["tiles.csv"], file.inputs)
    cluster = dask_executor(scheduler) if scheduler else contextlib.nullcontext()
    with cluster as executor, terminal.progress("Certifying") as report:
        result = js.certify(
            file.build(),
            box,
            confidence=confidence,
            slack=slack,
            max_runs=max_runs,
            executor=executor,
            seed=seed,
            progress=report,
            backend=backend,
        )
    terminal.save(result, out, "certificate", {"tiles.csv": result.tiles.to_dict("records")})
    terminal.show(result, json)


COMMANDS = (certify,)
