"""Which back end a study asks for, and which one it gets."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Literal

from jaxstop.base.checks import check_choice

Backend = Literal["auto", "kernel", "xla"]


@dataclasses.dataclass
class Choice:
    asked: Backend
    taken: set[str] = dataclasses.field(default_factory=set)

    @property
    def name(self) -> Backend:
        """``"kernel"`` if all the runs so far were simulated on it, and else ``"xla"``."""
        return "kernel" if self.taken == {"kernel"} else "xla"


_current = contextvars.ContextVar[Choice]("backend")


def current() -> Choice:
    return _current.get(Choice("auto"))


@contextlib.contextmanager
def chosen(backend: Backend) -> Iterator[Choice]:
    """Run this block on ``backend``. Within another study, ``"auto"`` is that study's choice."""
    check_choice("backend", backend, ["auto", "kernel", "xla"])
    outer = current()
    choice = Choice(outer.asked if backend == "auto" else backend)
    token = _current.set(choice)
    try:
        yield choice
    finally:
        _current.reset(token)
        outer.taken |= choice.taken
