"""Phrases that the notices about logs share."""

from collections.abc import Sequence

from jaxstop.base.checks import listed
from jaxstop.show.notice import option


def setting(name: str, value: str | float | bool | Sequence[str] | None = None) -> str:
    """An option that has one name for the command and for Python, with the value to give it."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return option(flag, f"{name}=")
    if isinstance(value, bool):
        return option(flag if value else f"--no-{flag[2:]}", f"{name}={value}")
    typed = str(value) if isinstance(value, str | float | int) else ",".join(value)
    is_one_word = len(typed.split()) == 1
    return option(f"{flag} {typed}" if is_one_word else f'{flag} "{typed}"', f"{name}={value!r}")


def name_batches(labels: Sequence[str]) -> str:
    return f"batch{'es' * (len(labels) > 1)} {listed(labels)}"
