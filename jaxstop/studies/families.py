"""Grouping many designs, so that few programs are compiled and a rule's settings share runs."""

import collections
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Integer

from jaxstop.backend.estimating import Estimating, for_estimators
from jaxstop.backend.recording import Save
from jaxstop.base.component import PyTree, as_numpy, unchecked
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.step.precision import is_too_sure, needs_double
from jaxstop.core.step.shared_runs import with_settings_of, without_rule
from jaxstop.studies.measures import PLAIN_MEASURING, SETTINGS_MEASURING

_LARGE = 4096
"""A leaf with more numbers than this, such as a trial's table, is not copied for each run."""


class Point(NamedTuple):
    """A design, and the measures that are saved of its runs."""

    design: Design
    save: Save


class Family(NamedTuple):
    """Points that one program serves: each of ``designs`` under each setting of its rule."""

    points: Integer[np.ndarray, "designs settings"]  # places in the study's list of points
    designs: Stack
    save: Save
    double: bool


class Flat(NamedTuple):
    """A pytree as keys to group by."""

    form: Hashable  # all that a compiled program depends on
    numbers: Hashable

    @classmethod
    def of(cls, tree: PyTree) -> "Flat":
        leaves, structure = jax.tree.flatten(tree)
        forms, numbers = [], []
        for leaf in leaves:
            array = as_numpy(leaf)
            is_large = array.size > _LARGE  # Grid points share those, so their address will do.
            forms.append((array.shape, array.dtype.kind, is_large and id(leaf)))
            numbers.append(is_large or array.tobytes())
        return cls((structure, *forms), tuple(numbers))


def plan_families(points: Sequence[Point], places: Sequence[int]) -> list[Family]:
    """The families of the points at ``places``.

    Settings of a rule share their runs, unless each stop needs more than its snapshot holds.
    """
    designs, rules, rows = {}, {}, collections.defaultdict(list)
    for place in places:
        design, save = points[place]
        estimators = [t.estimator for t in save.tallies.values() if isinstance(t, Estimating)]
        designs[place] = design = for_estimators(design, estimators)
        rules[place] = Flat.of((design.stop, design.unit_cost))
        alone = save is not PLAIN_MEASURING or design.world.has_state
        rest, saved = Flat.of(without_rule(design)), Flat.of(save) if alone else None
        rows[rest, saved, rules[place].form, place if alone else None].append(place)

    alike = collections.defaultdict(list)
    for (rest, saved, rule_form, _), row in rows.items():
        double = needs_double(designs[row[0]]) or any(is_too_sure(designs[n].stop) for n in row)
        settings = tuple(rules[place] for place in row) if len(row) > 1 else rule_form
        alike[rest.form, saved, settings, double].append(row)

    families = []
    for (*_, double), own in alike.items():
        firsts, save = [designs[row[0]] for row in own], points[own[0][0]].save
        if len(own[0]) > 1:
            stop = with_settings_of([designs[place] for place in own[0]]).stop
            firsts, save = [unchecked(first, stop=stop) for first in firsts], SETTINGS_MEASURING
        families.append(Family(np.array(own), Stack.of(firsts), save, double))
    return families
