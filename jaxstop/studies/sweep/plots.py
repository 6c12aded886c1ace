"""A sweep's plot: lines while they can be told apart, and a map of two keys beyond that."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.show import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Plot

_MARKERS, _MOST_TICKS = "os^vDP", 10


def plot_grid(
    vary: Mapping[str, list[Any]],
    columns: Mapping[str, list[Any]],
    names: Sequence[str],
    level: float,
) -> "Plot":
    """A panel for each name. The numeric key with the most values runs along x; others share y."""
    from matplotlib.colors import TwoSlopeNorm

    vary = vary or {"design": [""]}
    numeric = [key for key, values in vary.items() if not isinstance(values[0], str)]
    along = max(vary, key=lambda key: (len(vary[key]) > 1, key in numeric, len(vary[key])))
    others = [key for key, values in vary.items() if key != along and len(values) > 1]
    order = {
        key: np.argsort(own) if key in numeric else range(len(own)) for key, own in vary.items()
    }
    labels = {key: [_label(vary[key][place]) for place in order[key]] for key in vary}
    rows = [", ".join(row) for row in itertools.product(*map(labels.__getitem__, others))]

    def table(name: str) -> np.ndarray:
        """As (rows, values along x), with every numeric key in ascending order."""
        values = np.reshape(columns[name], [len(own) for own in vary.values()])
        values = np.moveaxis(values[np.ix_(*order.values())], list(vary).index(along), -1)
        return values.reshape(len(rows), -1)

    as_map = len(rows) > len(_MARKERS) or (len(others) == 1 and {along, *others} <= {*numeric})
    coverages = [n for n in names if n.startswith("coverage_") and not n.endswith("_se")]
    lowest = np.nanmin([2 * level - 1, *(share for name in coverages for share in columns[name])])
    figure, axes = drawing.panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        means = table(name)
        axis.set(title=f"mean {drawing.text(name)}".replace("_", " "), xlabel=drawing.text(along))
        if as_map:
            is_wide = 0 < 15 * means.min() < means.max()
            scale: dict[str, Any] = {"norm": "log" if is_wide else None}
            if name in coverages:
                scale = {"norm": TwoSlopeNorm(level, lowest, 1), "cmap": "RdBu"}
            figure.colorbar(axis.imshow(means, origin="lower", aspect="auto", **scale))
            axis.set_ylabel(drawing.text(", ".join(others)))
            _label_cells(axis.yaxis, rows)
        else:
            line = "-" if along in numeric else ""
            errors = table(f"{name}_se") if f"{name}_se" in columns else 0 * means
            for row, (mean, error) in enumerate(zip(means, errors, strict=True)):
                x = np.sort(vary[along]) if along in numeric else np.arange(len(mean)) + 0.05 * row
                axis.errorbar(x, mean, 2 * error, marker=_MARKERS[row], ms=4, linestyle=line)
            axis.set_ylabel("± 2 se")
            if name in coverages:
                axis.axhline(level, color="0.6", linewidth=0.8)
        if as_map or along not in numeric:
            _label_cells(axis.xaxis, labels[along], rotation=35, ha="right")
        else:
            drawing.log_x_if_wide(axis, vary[along])
    if others and not as_map:
        lines, title = axes[0].get_lines()[: len(rows)], drawing.text(", ".join(others))
        figure.legend(lines, rows, title=title, loc="outside right center", frameon=False)
    return figure


def _label(value: object) -> str:
    """A long one keeps both its ends, since values often differ only at the end."""
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return drawing.text(text if len(text) <= 28 else f"{text[:13]}…{text[-14:]}")


def _label_cells(side: Any, labels: list[str], **style: Any) -> None:
    step = -(-len(labels) // _MOST_TICKS)
    side.set_ticks(range(0, len(labels), step), labels[::step], **style)
