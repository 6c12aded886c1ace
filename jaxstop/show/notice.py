"""A notice: a code, the values that it is about, and its wording for the reader at hand."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, ParamSpec

Severity = Literal["info", "warning", "critical"]
"""``"critical"`` means that the result must not be acted on until the cause is found."""

Values = ParamSpec("Values")

# Not a context variable, since worker threads word notices too.
_for_command = False


class Notice(str):
    """What a reader must know to trust a result. It is its own message, so it prints as text."""

    code: str
    severity: Severity
    values: Mapping[str, Any]

    @property
    def message(self) -> str:
        return str(self)

    def to_dict(self) -> dict[str, str]:
        return {"code": self.code, "severity": self.severity, "message": self.message}


def notice(
    severity: Severity = "warning",
) -> Callable[[Callable[Values, str]], Callable[Values, Notice]]:
    """Turn a function that words a message into one that makes a notice. Its name is the code."""

    def decorate(word: Callable[Values, str]) -> Callable[Values, Notice]:
        @functools.wraps(word)
        def make(*arguments: Values.args, **named: Values.kwargs) -> Notice:
            made = Notice(word(*arguments, **named))
            made.code, made.severity = word.__name__, severity
            made.values = inspect.signature(word).bind(*arguments, **named).arguments
            return made

        return make

    return decorate


def is_for_command() -> bool:
    return _for_command


def option(flag: str, argument: str) -> str:
    """An option as its reader writes it: the command's ``flag``, or Python's ``argument``."""
    return flag if _for_command else argument


@contextlib.contextmanager
def worded_for_command() -> Iterator[None]:
    global _for_command
    before, _for_command = _for_command, True
    try:
        yield
    finally:
        _for_command = before


@notice()
def in_source(source: str, message: str) -> str:
    """Another notice, about one of several designs or files."""
    return f"in {source}, {message}"
