"""People who come back, and keep the arm that they were first given."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Integer

from jaxstop.app.files import coding
from jaxstop.app.files.people import check_none_nearly_match, spelled
from jaxstop.app.files.table import Cells, Sheet
from jaxstop.app.files.values import read_identifiers
from jaxstop.base.checks import InputError
from jaxstop.logs.provenance import Roster


class Drawn(NamedTuple):
    arms: Integer[np.ndarray, " n"]
    propensities: Float[np.ndarray, "n K"]


def people_in(units: Sheet, name: str) -> Cells:
    """Each unit's person, as Arrow text."""
    if not units.places(name):
        raise InputError(f"the units need the column {name!r}, which keeps each person to one arm")
    missing = read_identifiers(units, name) < 0
    coding.check_complete(units, name, missing, ": every unit needs its person")
    return spelled(units.column(name), name)


def _places(people: Cells, among: Cells) -> np.ndarray:
    """Where each person first stands in ``among``, or −1."""
    return np.asarray(pc.index_in(people, among).fill_null(-1))


def keep_arms(
    people: Cells, drawn: Drawn, roster: Roster, is_open: np.ndarray
) -> tuple[Drawn, int]:
    """The draws with one arm a person, and how many people's arm has been closed since.

    A person's propensities are those of the draw that gave the arm. They are NaN if the log
    does not have them.
    """
    first, place = _places(people, people), _places(people, roster.labels)
    arms, propensities = drawn.arms[first], drawn.propensities[first]
    earlier = np.append(roster.arms, -1)[place]
    stays = (earlier >= 0) & is_open[earlier]
    arms[stays] = earlier[stays]
    known = roster.propensities
    propensities[stays] = np.nan if known is None else known[place[stays]]
    return Drawn(arms, propensities), len(np.unique(first[(earlier >= 0) & ~stays]))


def enrolled(roster: Roster, people: Cells, drawn: Drawn) -> Roster:
    """The roster with these people and their arms. Propensities that it has already stay."""
    labels = pc.unique(pa.chunked_array([roster.labels, people]))
    if not roster.as_is:
        check_none_nearly_match(labels, roster.column)
    old, place = _places(roster.labels, labels), _places(people, labels)
    arms, codes = np.full((2, len(labels)), -1)
    propensities = np.full((len(labels), drawn.propensities.shape[1]), np.nan)
    arms[old], codes[old] = roster.arms, roster.codes
    if roster.propensities is not None:
        propensities[old] = roster.propensities
    is_new = arms[place] != drawn.arms
    arms[place[is_new]] = drawn.arms[is_new]
    propensities[place[is_new]] = drawn.propensities[is_new]
    return roster._replace(labels=labels, arms=arms, propensities=propensities, codes=codes)


def with_codes(
    roster: Roster, people: Cells, taken: np.ndarray | None
) -> tuple[Roster, np.ndarray]:
    """The code that a log gives each of these enrolled people, who now have an outcome."""
    place, codes = _places(people, roster.labels), roster.codes.copy()
    new = np.unique(place[codes[place] < 0])
    codes[new] = np.max(-1 if taken is None else taken, initial=-1) + 1 + np.arange(len(new))
    return roster._replace(codes=codes), codes[place]


def empty_roster(column: str, as_is: bool) -> Roster:
    none = np.zeros(0, int)
    return Roster(column, pa.array([], pa.string()), none, None, none, as_is)
