"""What a sweep is asked for: every combination of some values, each with a fingerprint."""

import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstop.backend.estimating import Estimating
from jaxstop.backend.recording import Save, saved_run
from jaxstop.base.checks import InputError, listed
from jaxstop.base.component import has_own_code
from jaxstop.base.describe import Describer
from jaxstop.base.machine import check_fits
from jaxstop.base.storage import FORMAT_VERSION
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator
from jaxstop.core.step import own_code
from jaxstop.core.step.precision import precision
from jaxstop.inference.contrasts import Contrast
from jaxstop.maths.random import GENERATOR
from jaxstop.studies.jobs import Flat, Point
from jaxstop.studies.measures import PLAIN_MEASURING, OwnMeasures, measuring
from jaxstop.studies.rare.search import reweighted
from jaxstop.studies.unit_logs import names_of

Build = Callable[[dict[str, Any]], Design]
"""Makes a point's design from its values."""
_INFER = "infer."


class Request(NamedTuple):
    """What a sweep is to measure at every point, beyond the usual."""

    estimators: dict[str, Estimator]
    level: float
    contrast: Contrast | None
    measures: OwnMeasures | None
    rare: bool

    def estimating(self, design: Design, changes: Mapping[str, Any]) -> dict[str, Estimating]:
        """``changes`` are at paths such as ``infer.wald.robust``."""
        estimators, contrast = dict(self.estimators), self.contrast
        for path, value in changes.items():
            name, _, setting = path.removeprefix(_INFER).partition(".")
            if len(estimators) == 1 and not (name in estimators and setting):
                name, setting = next(iter(estimators)), path.removeprefix(_INFER)
            if name not in estimators or not setting:
                raise InputError(
                    f"{path} must have the form infer.NAME.SETTING, where NAME is one of the "
                    f"estimators in infer ({listed(list(estimators)) or 'there are none'})"
                )
            estimators[name] = estimators[name].replace({setting: value})
        weights = None if contrast is None else contrast.matrix(names_of(design))[None]
        return {name: Estimating(own, weights, self.level) for name, own in estimators.items()}


class Grid:
    """A point for each combination of the values. With ``rare``, a reweighted one follows each."""

    def __init__(
        self,
        design: Design,
        build: Build,
        vary: Mapping[str, Iterable[Any]],
        runs: int,
        seed: int,
        request: Request,
    ) -> None:
        self.runs, self.seed, self.request = runs, seed, request
        axes = {key: _values(key, values) for key, values in vary.items()}
        check_fits("grid points", math.prod(map(len, axes.values())), 20_000, "Split the sweep.")
        self._saves: dict[Hashable, Save] = {}
        self.points = [self._point(build, values) for values in _combinations(axes)]
        self.designs = [point.design for point in self.points]
        self.about = self._about(design, axes)
        if request.rare:
            self.points += [reweighted(own, seed) for own in self.designs]

    def _point(self, build: Build, values: dict[str, Any]) -> Point:
        changes = {key: value for key, value in values.items() if key.startswith(_INFER)}
        design = build({key: value for key, value in values.items() if key not in changes})
        if not (changes or self.request.estimators or self.request.measures):
            return Point(design, PLAIN_MEASURING)
        # A contrast reads only the world's names and contexts, which most points share. Only what
        # a design holds keeps its address, and an environment's `contexts` is a fresh method.
        world = design.world
        contexts = world.contexts if world is design.problem else design.problem
        names = world.shape, world.arm_names, world.term_names, id(contexts)
        key = self.request.contrast and names, *map(id, changes.values())
        if key not in self._saves:
            estimating = self.request.estimating(design, changes)
            self._saves[key] = measuring(estimating, self.request.measures)
        return Point(design, self._saves[key])

    def keys(self) -> list[str]:
        """What a folder knows each point by: the seed, its settings, and what own code computes."""
        describe, keys, traced = Describer(defaults=False), [], {}
        for point in self.points[: len(self.designs)]:
            # Tracing is slow, and its result does not depend on the point's numbers.
            form = has_own_code(point) and Flat.of(point).form
            if form not in traced:
                with precision():  # In double precision no constant is rounded.
                    inputs = (*point, np.zeros(2, np.uint32))
                    traced[form] = own_code.watch(saved_run, arguments=inputs)
            keys.append(describe.fingerprint([GENERATOR, self.seed, point, traced[form]]))
        return keys + [f"{key}-reweighted" for key in keys if self.request.rare]

    def _about(self, design: Design, axes: dict[str, list[Any]]) -> dict[str, Any]:
        describe, request = Describer(), self.request
        extras = {
            "infer": describe(request.estimating(design, {})),
            "level": request.estimators and request.level,
            "measures": request.measures and describe(request.measures.function),
            "rare": request.rare,
        }
        return {
            "format_version": FORMAT_VERSION,
            "runs": self.runs,
            "seed": self.seed,
            "vary": {key: _labels(describe(values)) for key, values in axes.items()},
            "design": describe(design),
            **{name: value for name, value in extras.items() if value},
            "versions": {name: version(name) for name in ("jaxstop", "jax", "jaxlib", "numpy")},
        }

    def columns(self) -> dict[str, list[Any]]:
        """Each key's value in each row of the table."""
        points = _combinations(self.about["vary"])
        return {key: [point[key] for point in points] for key in self.about["vary"]}


def _combinations(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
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
