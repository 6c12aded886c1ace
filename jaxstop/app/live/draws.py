"""The random numbers behind assignments."""

import collections
import copy
import hashlib
import secrets
import threading
from typing import Self

import numpy as np

from jaxstop.app.files.fingerprints import fingerprint
from jaxstop.base.checks import check_seed
from jaxstop.logs.provenance import Roster
from jaxstop.show.notice import notice, option

_COUNTING = threading.Lock()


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


class Calls:
    """What one experiment has assigned, so that no call repeats the draws of an earlier one."""

    def __init__(self, roster: Roster | None) -> None:
        self.last_seed: int | None = None
        self.roster = roster
        """The people of these calls too, whose outcomes may never be observed."""
        self._seeds: dict[str, collections.Counter[int | None]] = {}

    def with_roster(self, roster: Roster | None) -> Self:
        """The same record of calls, for an experiment that has observed more people."""
        later = copy.copy(self)
        later.roster = roster
        return later

    def __contains__(self, rows: np.ndarray) -> bool:
        return fingerprint(rows)[0] in self._seeds

    def count(self, rows: np.ndarray, seed: int | None) -> int:
        """Note a call, and say how often its seed has been given for these units before."""
        content = fingerprint(rows)[0]
        with _COUNTING:
            given = self._seeds.setdefault(content, collections.Counter())
            given[seed] += 1
            return 0 if seed is None else given[seed] - 1


@notice()
def seed_would_repeat_arms() -> str:
    return (
        f"these units have no identifier, so {option('another call', 'another Experiment')} with "
        "this seed would give the very same arms to other units like them. Add an identifier "
        "column, or give no seed."
    )
