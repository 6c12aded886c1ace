"""What plots share. No window is opened, and matplotlib is loaded only once one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxstop.show.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

MOST_LINES = 12


def text(label: object, longest: int = 60) -> str:
    """Users' text as it is: a dollar sign would otherwise start a formula."""
    text = printable(str(label))
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def panels(count: int, height: float = 3.6, least_width: float = 7) -> tuple["Plot", list["Axes"]]:
    from jaxstop.show.canvas import Canvas

    figure = Canvas(figsize=(max(4.6 * count, least_width), height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def count_batches(axis: "Axes", label: str = "batch") -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_xlabel(label)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def log_x_if_wide(axis: "Axes", values: Sequence[float] | np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    if min(values) > 0 and max(values) > 15 * min(values):
        axis.set_xscale("log")
        axis.xaxis.set_minor_formatter(NullFormatter())
        if max(values) < 100 * min(values):  # Powers of ten alone could leave a single label.
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.xaxis.set_major_formatter("{x:g}")
