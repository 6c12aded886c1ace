"""Telling whether two logs hold the same units."""

import hashlib
from typing import TYPE_CHECKING

import numpy as np

from jaxstop.data.grouping import blocks

if TYPE_CHECKING:
    from jaxstop.data.log import Log

_ODD = np.uint64(0x9E3779B97F4A7C15)


def digest_of(log: "Log") -> str:
    """The sum of a hash of each unit, which no order of the rows or of the terms changes."""
    names = (hashlib.sha256(name.encode()).digest()[:8] for name in log.arm_names)
    arms, total = np.frombuffer(b"".join(names), "<u8"), 0
    for rows in blocks(len(log.arms)):
        hashes = arms[log.arms[rows]]
        # Standardising leaves rounding errors that depend on the order of the rows.
        terms = (log.contexts[rows, term].round(6) for term in np.argsort(log.term_names))
        for values in (log.rewards[rows], *terms):
            hashes ^= (values + 0.0).view(np.uint64)  # Adding 0 turns −0 into 0.
            for _ in range(2):
                hashes ^= hashes >> np.uint64(32)
                hashes *= _ODD
        if log.counts is not None:
            hashes *= log.counts[rows].astype(np.uint64)
        total += int(hashes.sum())
    return f"{total % 2**64:016x}"
