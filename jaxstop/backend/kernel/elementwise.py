"""JAX's elementwise operations on nodes, with XLA's results where LLVM's would be undefined."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstop.backend.kernel import functions
from jaxstop.backend.kernel.arrays import picked
from jaxstop.backend.kernel.graph import BOOL, Node, UnsupportedError


def converted(x: Node, dtype: np.dtype) -> Node:
    """Real numbers beyond a whole type's range take its ends, and NaN is 0."""
    if not x.is_real or dtype.kind not in "iu":
        return x.converted(dtype)
    ends = np.iinfo(dtype)
    is_above = x >= float(ends.max + 1)
    inside = (is_above | x.differs(x)).choose(0, x.at_least(float(ends.min)))
    return is_above.choose(ends.max, inside.converted(dtype))


def _divided(x: Node, y: Node) -> Node:
    return x / y if x.is_real else y.equals(0).choose(~y, x // _safe_divisor(x, y))


def _remainder(x: Node, y: Node) -> Node:
    return x % y if x.is_real else y.equals(0).choose(x, x % _safe_divisor(x, y))


def _safe_divisor(x: Node, y: Node) -> Node:
    traps = y.equals(0)
    if x.dtype.kind == "i":
        traps |= x.equals(np.iinfo(x.dtype).min) & y.equals(-1)
    return traps.choose(1, y)


def _shifted(shift: Callable[[Node, Node], Node], kind: str, x: Node, by: Node) -> Node:
    """On the bits as a signed or an unsigned ``kind``."""
    width, size = 8 * x.dtype.itemsize, x.dtype.itemsize
    bits, by = x.viewed(f"{kind}{size}"), by.viewed(f"u{size}")
    moved = shift(bits, by.at_most(width - 1).viewed(bits.dtype))
    return (moved if kind == "i" else (by < width).choose(moved, 0)).viewed(x.dtype)


def _sign(x: Node) -> Node:
    return (x > 0).choose(1, x if x.dtype.kind == "u" else (x < 0).choose(-1, x))


def _rounded(x: Node, rounding_method: int) -> Node:
    if rounding_method:
        return x.unary("rint")
    whole = x.unary("trunc")
    return (abs(x - whole) >= 0.5).choose(whole + _sign(x), whole)


def _integer_power(x: Node, y: int) -> Node:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    root = _integer_power(x, y // 2)
    return root * root * x if y % 2 else root * root


def _next_after(x: Node, y: Node) -> Node:
    bits = x.viewed(f"i{x.dtype.itemsize}")
    moved = (y > x).equals(x > 0).choose(bits + 1, bits - 1).viewed(x.dtype)
    least = functions.with_sign(x.like(np.finfo(x.dtype).smallest_subnormal), y)
    moved = x.equals(y).choose(y, x.equals(0).choose(least, moved))
    return (x.differs(x) | y.differs(y)).choose(np.nan, moved)


def _selected(which: Node, *options: Node) -> Node:
    if which.dtype == BOOL:
        return which.choose(options[-1], options[0])
    return picked(which.at_most(len(options) - 1), options)


def in_total_order(x: Node) -> Node:
    """A whole number that sorts as ``x`` does, with −0 before 0 and NaN at the ends."""
    if not x.is_real:
        return x
    bits = x.viewed(f"i{x.dtype.itemsize}")
    return (bits < 0).choose(bits ^ np.iinfo(bits.dtype).max, bits)


def _viewed(x: Node, new_dtype: np.dtype) -> Node:
    if x.dtype.itemsize != np.dtype(new_dtype).itemsize:
        raise UnsupportedError("a bitcast between types of different widths")
    return x.viewed(new_dtype)


def _cosine_of_arc(x: Node) -> Node:
    return ((1 - x) * (1 + x)).unary("sqrt")


OPERATIONS: dict[str, Callable[..., Node]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: operator.methodcaller("unary", name) for name in ("sqrt", "floor", "ceil")},
    **{name: getattr(functions, name) for name in ("exp", "expm1", "log", "log1p", "lgamma")},
    **{name: getattr(functions, name) for name in ("erf", "erfc", "erf_inv", "sin", "cos")},
    **{name: getattr(functions, name) for name in ("tanh", "cosh", "asinh", "atanh", "atan2")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Node.equals,
    "ne": Node.differs,
    "lt_to": lambda x, y: in_total_order(x) < in_total_order(y),
    "le_to": lambda x, y: in_total_order(x) <= in_total_order(y),
    "max": Node.at_least,
    "min": Node.at_most,
    "clamp": lambda low, x, high: x.clipped(low, high),
    "select_n": _selected,
    "div": _divided,
    "rem": _remainder,
    "shift_left": functools.partial(_shifted, operator.lshift, "u"),
    "shift_right_logical": functools.partial(_shifted, operator.rshift, "u"),
    "shift_right_arithmetic": functools.partial(_shifted, operator.rshift, "i"),
    "sign": _sign,
    "round": _rounded,
    "nextafter": _next_after,
    "is_finite": lambda x: abs(x) < np.inf,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fma": Node.fma,
    "fmuladd": lambda x, y, z: x * y + z,
    "polynomial": lambda x, *coefficients: functions.horner(x, coefficients),
    "integer_pow": _integer_power,
    "pow": lambda x, y: functions.power(x, y.converted(x.dtype)),
    "rsqrt": lambda x: 1 / x.unary("sqrt"),
    "exp2": lambda x: functions.power(x.like(2), x),
    "log2": lambda x: (functions.log(x.converted(float)) / math.log(2)).converted(x.dtype),
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "sinh": lambda x: functions.tanh(x) * functions.cosh(x),
    "tan": lambda x: functions.sin(x) / functions.cos(x),
    "atan": lambda x: functions.atan2(x, x.like(1)),
    "asin": lambda x: functions.atan2(x, _cosine_of_arc(x)),
    "acos": lambda x: functions.atan2(_cosine_of_arc(x), x),
    "convert_element_type": lambda x, new_dtype: converted(x, np.dtype(new_dtype)),
    "bitcast_convert_type": _viewed,
}
_SETTINGS = ("y", "rounding_method", "new_dtype")


def operation(name: str, params: dict[str, Any]) -> Callable[..., Node]:
    """The primitive ``name`` as a function of its operands' elements."""
    settings = {setting: params[setting] for setting in _SETTINGS if setting in params}
    return functools.partial(OPERATIONS[name], **settings)
