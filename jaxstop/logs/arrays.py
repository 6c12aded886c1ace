"""Turning a user's arrays into the columns of a log."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_numbers, unknown


def default_term_names(contexts: np.ndarray) -> list[str]:
    names = [f"x{index}" for index in range(contexts.shape[1])]
    return ["intercept", *names[1:]] if (contexts[:, 0] == 1).all() else names


def arm_places(arms: Any, names: Sequence[str] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's place among the arms, and the arms' names."""
    values = np.asarray(arms)
    if values.dtype.kind == "f":
        check_numbers("arms", values)
        values = values.astype(int) if (values % 1 == 0).all() else values
    if values.dtype.kind == "O" and any(value is None or value != value for value in values):
        raise InputError("arms has missing values")
    labels, places = np.unique(
        values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True
    )
    spelled = [str(label) for label in labels]
    if names is None:
        return places, tuple(spelled)
    known = tuple(str(name) for name in names)
    # Where the arms are themselves numbered, a number is always a label.
    if values.dtype.kind in "iu" and not any(name.lstrip("-").isdigit() for name in known):
        check_numbers("arms", values, at_least=0, below=len(known))
        return values.astype(int), known
    for label in spelled:
        if label not in known:
            raise unknown("arm", label, known)
    return np.array([known.index(label) for label in spelled], int)[places], known


def renumbered(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of ``count`` places occur, and each row's place among those. It needs no sort."""
    occurs = np.bincount(places, minlength=count) > 0
    return np.flatnonzero(occurs), places if occurs.all() else (occurs.cumsum() - 1)[places]
