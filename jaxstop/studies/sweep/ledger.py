"""What a folder has been asked for so far. A sweep may grow, but never shrinks or changes."""

import json
from pathlib import Path
from typing import Any, NamedTuple, Self

from jaxstop.base.checks import InputError
from jaxstop.maths.random import GENERATOR
from jaxstop.studies.families import Stage
from jaxstop.studies.sweep.grid import Grid


class Ledger(NamedTuple):
    points: list[str]
    """Their fingerprints, in the order of their arrival."""
    stages: list[Stage]
    generator: str | None = GENERATOR
    """That of the runs' random numbers. Runs from another are never joined to today's."""

    @classmethod
    def of(cls, keys: list[str], runs: int) -> Self:
        points = list(dict.fromkeys(keys))
        return cls(points, [Stage(len(points), runs)])

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Self:
        stages = [Stage(int(points), int(runs)) for points, runs in content["stages"]]
        if not stages or stages[-1].points != len(content["points"]):
            raise ValueError("the stages do not cover the points")
        return cls(content["points"], stages, content.get("generator"))

    def is_part_of(self, grid: Grid) -> bool:
        return set(self.points) <= set(grid.keys) and self.stages[-1].runs <= grid.runs

    def with_request(self, grid: Grid) -> Self:
        points = list(dict.fromkeys([*self.points, *grid.keys]))
        stages = list(dict.fromkeys([*self.stages, Stage(len(points), grid.runs)]))
        return self._replace(points=points, stages=stages)


def another_sweep(manifest: dict[str, Any], grid: Grid, folder: Path) -> InputError:
    """The error for a request that does not hold all that the folder does."""
    asked = grid.about
    lacks_values = any(
        label not in asked["vary"].get(key, ())
        for key, labels in manifest["vary"].items()
        for label in labels
    )
    differences = {
        "runs": manifest["runs"] > grid.runs,
        "seed": manifest["seed"] != grid.seed,
        "vary": lacks_values,
        "infer": manifest.get("infer") != asked.get("infer"),
        "measures": manifest.get("measures") != asked.get("measures"),
        "rare": manifest.get("rare") != asked.get("rare"),
        "design": manifest["design"] != json.loads(json.dumps(asked["design"])),
    }
    changed = [name for name, differs in differences.items() if differs]
    cause = ", ".join(changed) or "what your own code computes, or in a file that it names"
    advice = "use another folder"
    if changed and set(changed) <= {"runs", "vary"}:
        grown = ", ".join(f"{len(labels)} of {key}" for key, labels in manifest["vary"].items())
        advice += (
            f". A sweep can only grow: to extend this one, ask for at least {manifest['runs']:,} "
            f"runs and keep its values ({grown})"
        )
    elif not changed and (made_by := manifest["versions"].get("jax")) != asked["versions"]["jax"]:
        advice += f", or JAX {made_by}: own code can only be compared under one version"
    return InputError(f"{folder} holds a different sweep (it differs in {cause}): {advice}")
