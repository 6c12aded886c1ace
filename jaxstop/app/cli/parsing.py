"""The values of compound flags. An error here is shown after the flag's name."""

import csv
import tomllib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_number, check_whole


def split(text: str) -> list[str]:
    """Comma-separated names. One that holds a comma goes in double quotes."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def names(texts: Sequence[str] | None, known: Collection[str] = ()) -> list[str]:
    """A text is one of the ``known`` names, commas and all, or else a list of names."""
    return [name for text in texts or () for name in ([text] if text in known else split(text))]


def pairs(texts: Sequence[str], example: str) -> dict[str, str]:
    parsed = {}
    for text in texts:
        key, sign, value = (part.strip() for part in text.partition("="))
        if not (key and sign and value):
            raise InputError(f"takes a form like {example}, got {text!r}")
        if key in parsed:
            raise InputError(f"names {key!r} twice")
        parsed[key] = value
    return parsed


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in split(text)]
    except ValueError:
        raise InputError(f"takes plain numbers, such as 0.5,1.5, got {text!r}") from None


def _number_or_word(word: str) -> float | str:
    try:
        return int(word) if word.isdigit() else float(word)
    except ValueError:
        return word


def values(text: str) -> list[Any]:
    """A list as a design file would spell it, without its brackets. Words need no quotes."""
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except tomllib.TOMLDecodeError:
        return [_number_or_word(word) for word in split(text)]


def one_or_many(text: str) -> Any:
    return parsed[0] if len(parsed := values(text)) == 1 else parsed


def shares(text: str) -> list[float] | dict[str, float]:
    if "=" not in text:
        return numbers(text)
    named = pairs(split(text), "control=9,new=1")
    return dict(zip(named, numbers(",".join(named.values())), strict=True))


def levels(texts: Sequence[str]) -> dict[str, list[str]]:
    return {name: split(text) for name, text in pairs(texts, "region=north,south").items()}


def points(texts: Sequence[str]) -> list[dict[str, str]]:
    return [pairs(split(text), "age=30,country=US") for text in texts]


def ranges(texts: Sequence[str]) -> dict[Any, tuple[float, float]]:
    """Several keys before one range become a tuple."""
    example, box = "problem.beta.1.0=0:0.3", {}
    for keys, ends in pairs(texts, example).items():
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(f"takes a form like {example}, got {ends!r}") from None
        box[tuple(split(keys)) if "," in keys else keys] = low, high
    return box


def _axis(text: str) -> list[Any]:
    """A list, or evenly spaced numbers."""
    if text.count(":") != 2:
        return values(text)
    first, last, count = map(one_or_many, text.split(":"))
    for end in (first, last):
        check_number(f"has an end in {text} that", end)
    check_whole(f"has a count in {text} that", count, at_least=2, at_most=1_000_000)
    spaced = [float(f"{value:.12g}") for value in np.linspace(first, last, count)]
    is_whole = isinstance(first + last, int) and all(value.is_integer() for value in spaced)
    return [int(value) for value in spaced] if is_whole else spaced


def grid(texts: Sequence[str]) -> dict[str, list[Any]]:
    return {key: _axis(text) for key, text in pairs(texts, "stop.k=0.01,0.02").items()}
