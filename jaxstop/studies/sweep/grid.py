"""What a sweep is asked for: every combination of some values, each with a fingerprint."""

import functools
import importlib.metadata
import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.component import has_own_code
from jaxstop.base.describe import Describer
from jaxstop.base.machine import check_fits
from jaxstop.base.storage import FORMAT_VERSION
from jaxstop.engine import own_code
from jaxstop.engine.precision import precision
from jaxstop.engine.recording import recorded_run
from jaxstop.numerics.random import GENERATOR
from jaxstop.parts.design import Design
from jaxstop.studies.sweep.measures import Measuring

Build = Callable[[dict[str, Any]], Design]
"""Makes a point's design from its values."""
_version = functools.cache(importlib.metadata.version)


class Grid:
    """A design for each combination of the values."""

    def __init__(
        self,
        design: Design,
        build: Build,
        vary: Mapping[str, Iterable[Any]],
        runs: int,
        seed: int,
        estimating: dict[str, Any],
    ) -> None:
        self.estimating = estimating
        self.design, self.build, self.runs, self.seed = design, build, runs, seed
        self.axes = {key: _values(key, values) for key, values in vary.items()}
        size = math.prod(map(len, self.axes.values()))
        check_fits("grid points", size, 20_000, "Split the sweep.")
        self._describe = Describer(defaults=False)
        self._traced: dict[Hashable, str | None] = {}
        self.designs = [build(point) for point in combinations(self.axes)]
        self.about = self._about()

    @functools.cached_property
    def keys(self) -> list[str]:
        """What a folder knows each point by. It covers its design, its own code and the seed."""
        return [self.key_of(point) for point in self.designs]

    def key_of(self, design: Design) -> str:
        asked: list[Any] = [self.estimating] if self.estimating else []
        return self._describe.fingerprint(
            [GENERATOR, self.seed, design, self._own_code(design), *asked]
        )

    def _own_code(self, design: Design) -> str | None:
        """Tracing is slow, and its result does not depend on the design's numbers."""
        if not has_own_code((design, self.estimating)):
            return None
        leaves, structure = jax.tree.flatten(design)
        form = (structure, tuple(map(np.shape, leaves)))
        if form not in self._traced:
            with precision():  # In double precision no constant is rounded.
                inputs = (design, Measuring(self.estimating), np.zeros(2, np.uint32))
                self._traced[form] = own_code.watch(recorded_run, arguments=inputs)
        return self._traced[form]

    @property
    def _level(self) -> float:
        return float(next(iter(self.estimating.values())).level)

    def _about(self) -> dict[str, Any]:
        describe = Describer()
        labels = {key: _labels([describe(v) for v in values]) for key, values in self.axes.items()}
        asked = [self.runs, self.seed, labels, self.design, self.estimating]
        return {
            "format_version": FORMAT_VERSION,
            "fingerprint": describe.fingerprint(asked),
            "runs": self.runs,
            "seed": self.seed,
            "vary": labels,
            "design": describe(self.design),
            **(
                {"infer": describe(self.estimating), "level": self._level}
                if self.estimating
                else {}
            ),
            "versions": {name: _version(name) for name in ("jaxstop", "jax", "jaxlib", "numpy")},
        }

    def columns(self) -> dict[str, list[Any]]:
        points = combinations(self.about["vary"])
        return {key: [point[key] for point in points] for key in self.axes}


def combinations(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def _values(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (found := list(values)):
        raise InputError(f"{key} needs a list of values to vary over, got {values!r}")
    return [v.item() if isinstance(v, np.generic | jax.Array) and v.ndim == 0 else v for v in found]


def _labels(values: list[Any]) -> list[Any]:
    """Numbers stay numbers. A column of anything else is text."""
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]
