"""A cap on the rewards, which keeps a few huge ones from deciding the result."""

import re

import numpy as np

from jaxstop.base.checks import InputError, check_number


def cap_value(cap: float | str, rewards: np.ndarray) -> float:
    """``cap`` is a number, or a percentile of ``rewards`` such as ``"p99.9"``."""
    if not isinstance(cap, str):
        check_number("cap", cap)
        return float(cap)
    spelled = re.fullmatch(r"(p?)([+-]?\d*\.?\d+(?:e[+-]?\d+)?)", cap.strip().lower())
    if not spelled or (spelled[1] and not 50 <= float(spelled[2]) <= 100):
        raise InputError(
            f"cap must be a number, or a percentile from p50 to p100 such as p99.9, got {cap!r}"
        )
    if not spelled[1]:
        return float(spelled[2])
    return float(np.percentile(rewards, float(spelled[2]))) if len(rewards) else np.inf
