"""The command that simulates a design."""

import jaxstop as js
from jaxstop.base.storage import write_atomically
from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.files.designs import DesignFile


def simulate(
    design: o.DesignPath,
    runs: o.Runs = 1000,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Simulate a design: when it stops, its regret and its cost."""
    loaded = (file := DesignFile(design)).build()
    terminal.prepare_folder(out, ["runs.csv"], file.inputs)
    with terminal.progress("Simulating") as report:
        result = js.simulate(loaded, runs, seed=seed, progress=report)
    if out:
        write_atomically(out / "runs.csv", result.to_frame().to_csv(index=False).encode())
    terminal.save(result, out, "simulation")
    terminal.show(result, json)


COMMANDS = (simulate,)
