"""Drawing arms: no two calls share random numbers, and people who come back keep their arm."""

import collections
import dataclasses
import hashlib
import secrets
import threading
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Integer

from jaxstop.app.files import coding
from jaxstop.app.files.fingerprints import fingerprint
from jaxstop.app.files.people import check_none_nearly_match, spelled
from jaxstop.app.files.table import Cells, Sheet
from jaxstop.app.files.values import read_identifiers
from jaxstop.base.checks import InputError, check_seed
from jaxstop.logs.provenance import Roster
from jaxstop.show.notice import notice, option

_COUNTING = threading.Lock()


class Drawn(NamedTuple):
    arms: Integer[np.ndarray, " n"]
    propensities: Float[np.ndarray, "n K"]


def settle_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    check_seed(seed)
    return int(seed)


def draw_arms(propensities: np.ndarray, rows: np.ndarray, *causes: int | str) -> np.ndarray:
    """Each unit's place among the arms. Other ``rows`` or ``causes`` give independent draws."""
    content, order = fingerprint(rows)
    key = hashlib.sha256(ascii((content, *causes)).encode()).digest()
    uniforms = np.empty(len(rows))
    uniforms[order] = np.random.default_rng(int.from_bytes(key)).random(len(rows))
    # Dividing by the total keeps rounding from leaving a sliver to a closed last arm.
    edges = propensities.cumsum(1)
    return np.asarray((uniforms[:, None] >= edges[:, :-1] / edges[:, -1:]).sum(1))


@dataclasses.dataclass
class Calls:
    """What one experiment has assigned, so that no call repeats the draws of an earlier one."""

    roster: Roster | None
    """The people of these calls too, whose outcomes may never be observed."""
    last_seed: int | None = None
    seeds: dict[str, collections.Counter[int | None]] = dataclasses.field(default_factory=dict)
    """How often each seed was given, by the units' fingerprint."""

    def __contains__(self, rows: np.ndarray) -> bool:
        return fingerprint(rows)[0] in self.seeds

    def count(self, rows: np.ndarray, seed: int | None) -> int:
        """Note a call, and say how often its seed has been given for these units before."""
        with _COUNTING:
            given = self.seeds.setdefault(fingerprint(rows)[0], collections.Counter())
            given[seed] += 1
            return 0 if seed is None else given[seed] - 1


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


@notice()
def seed_would_repeat_arms() -> str:
    return (
        f"these units have no identifier, so {option('another call', 'another Experiment')} with "
        "this seed would give the very same arms to other units like them. Add an identifier "
        "column, or give no seed."
    )
