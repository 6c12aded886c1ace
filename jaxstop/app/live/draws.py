"""The random numbers behind assignments."""

import collections
import dataclasses
import hashlib
import secrets
import threading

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


@notice()
def seed_would_repeat_arms() -> str:
    return (
        f"these units have no identifier, so {option('another call', 'another Experiment')} with "
        "this seed would give the very same arms to other units like them. Add an identifier "
        "column, or give no seed."
    )
