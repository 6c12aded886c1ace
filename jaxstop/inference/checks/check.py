"""The outcome of one check."""

from typing import NamedTuple

import numpy as np

from jaxstop.logs.log import Log
from jaxstop.logs.rows import SMALL_BATCH

ALARM = 0.01
"""A check fails below this p-value, so that it seldom changes the method without cause."""


class Check(NamedTuple):
    """``passed`` is None if the log has too little to check. ``finding`` is a plain sentence."""

    name: str
    passed: bool | None
    p_value: float
    finding: str

    @property
    def failed(self) -> bool:
        return self.passed is False

    @property
    def clause(self) -> str:
        """The finding as part of a longer sentence."""
        return self.finding[0].lower() + self.finding[1:].removesuffix(".")


def judged(name: str, p_value: float, if_passed: str, if_failed: str) -> Check:
    passed = bool(p_value >= ALARM)
    return Check(name, passed, float(min(p_value, 1)), if_passed if passed else if_failed)


def not_run(name: str, why: str) -> Check:
    return Check(name, None, np.nan, why)


def least_units(log: Log) -> float:
    """The checks join batches into at most 100 periods, of at least so many units."""
    return max(SMALL_BATCH, log.rows / 100)
