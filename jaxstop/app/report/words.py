"""Numbers and names as the page words them."""

from collections.abc import Sequence

_NAMES_IN_A_SENTENCE = 3


def with_minus(number: str) -> str:
    return number.replace("-", "−")


def short(value: float) -> str:
    """Three digits, without an exponent for ordinary sizes."""
    return with_minus(f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:z.3g}")


def share(value: float) -> str:
    if 0 < value < 0.005 or 0.995 <= value < 1:
        return "under 1%" if value < 0.5 else "over 99%"
    return f"{value:.0%}"


def counted(count: float, one: str, many: str | None = None) -> str:
    return f"{count:,.0f} {one if count == 1 else many or one + 's'}"


def named(names: Sequence[str], joint: str = "and") -> str:
    words = [f"“{name}”" for name in names]
    if len(words) > _NAMES_IN_A_SENTENCE:
        shown = _NAMES_IN_A_SENTENCE - 1
        words[shown:] = [f"{len(words) - shown} others"]
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def sentence(text: str) -> str:
    """Warnings begin in lower case, and may begin with a file's name, which must stay as it is."""
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first.isalpha() else text
