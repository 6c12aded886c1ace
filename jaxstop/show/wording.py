"""Numbers and text as people read them, on any console."""

import math
import re
import sys
from typing import Any, NamedTuple

import numpy as np

_SPELLED = {
    "−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~",
    "→": "->", "…": "...", "′": "'", "’": "'", "²": "^2", "√": "sqrt", "∞": "inf", "‖": "|",
    "α": "alpha", "β": "beta", "δ": "delta", "ε": "epsilon", "η": "eta", "θ": "theta",
    "λ": "lambda", "σ": "sigma", "τ": "tau", "Σ": "Sigma",
}  # fmt: skip
YES_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_NEGATIVE_ZERO = re.compile(r"^-(?=0(\.0*)?( |$))")


class PValue(NamedTuple):
    """A p-value that prints no more digits than its Monte Carlo error ``se``, if any, supports."""

    value: float
    se: float | None = None

    def __str__(self) -> str:
        if not (self.se and self.se > 0) or math.isnan(self.value):
            return "<1e-300" if self.value == 0 else cell_text(self.value)
        decimals = max(1, round(-math.log10(self.se)))
        step = 10.0**-decimals
        return f"<{step:.{decimals}f}" if self.value < step / 2 else f"{self.value:.{decimals}f}"


def interval_end(value: float, form: str) -> str:
    """``value`` with its sign. An end near 0 gets more digits, as its side decides the verdict."""
    text = f"{value:+z{form}}"
    if re.search("[1-9]", text) or not 1e-9 < abs(value) < 1:
        return text
    unit = "%" if form.endswith("%") else "f"
    decimals = -math.floor(math.log10(abs(value))) - 2 * (unit == "%")
    return f"{value:+.{max(decimals, 1)}{unit}}"


def cell_text(value: object) -> str:
    """A value as a table shows it."""
    if isinstance(value, str):
        return printable(value)
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:.3f}" if 1000 <= abs(float(value)) < 1e12 else f"{float(value):z.4g}"
    return _NEGATIVE_ZERO.sub("", printable(str(value)))


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def for_console(text: str, stream: Any = None) -> str:
    """``text`` with what ``stream``, by default standard output, cannot encode spelled out."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    lacking = {ord(c): words for c, words in _SPELLED.items() if not c.encode(encoding, "ignore")}
    return text.translate(lacking).encode(encoding, "backslashreplace").decode(encoding)
