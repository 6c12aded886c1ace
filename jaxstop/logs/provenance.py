"""What a log keeps of its table, so that later units are read alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Integer


class Column(NamedTuple):
    """How a context becomes terms.

    A number is taken less ``centre`` over ``scale``. A category has a term for each of its
    ``levels`` but the first.
    """

    name: str
    levels: tuple[str, ...] | None = None
    centre: float = 0.0
    scale: float = 1.0
    merged: tuple[tuple[str, str], ...] = ()
    """Each level that is too rare for a term, with the one of ``levels`` that it is coded as."""
    fill: float | None = None
    """What a blank stands for, if it may occur: a number, or a place among the levels."""
    flagged: bool = False
    """Whether a number has a second term, which is 1 where it is blank."""

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name, f"{self.name}[missing]"] if self.flagged else [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


class LastBatch(NamedTuple):
    """What the last batch of the user's file, pending or not, shows of the arms."""

    assigned: np.ndarray  # each arm's units
    unoffered: np.ndarray | None  # the arms with the propensity 0 throughout, if those are logged
    retired: tuple[str, ...] | None  # the arms that it names so, if it has that column


class Roster(NamedTuple):
    """Everyone who has been given an arm, whether or not an outcome is in."""

    column: str
    labels: Any  # (people,), as an Arrow array
    arms: Integer[np.ndarray, " people"]  # the latest, or −1
    propensities: Float[np.ndarray, "people K"] | None
    codes: Integer[np.ndarray, " people"]  # as in the log's `units`, or −1 without a row there
    as_is: bool = False
    """Whether identifiers that nearly match are known to be different people."""
