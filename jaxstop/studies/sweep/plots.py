"""A sweep's plot: lines while they can be told apart, and a map of two keys beyond that."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.show import drawing
from jaxstop.studies.sweep.grid import combinations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_MOST_LINES, _MOST_TICKS, _MOST_MARKED = 6, 10, 25
_FEW_LINES = 3
_MARKERS = "os^vDP"


def plot_grid(
    vary: Mapping[str, list[Any]],
    columns: Mapping[str, list[Any]],
    asked: Sequence[str],
    level: float | None,
) -> "Plot":
    """One key runs along x: the numeric one with the most values. The others share y."""
    vary = vary or {"design": [""]}
    along = max(vary, key=lambda key: _claim_to_x(vary[key]))
    ordered = {key: [values[place] for place in _order(values)] for key, values in vary.items()}
    places = ordered.pop(along)
    others = {key: values for key, values in ordered.items() if len(values) > 1}
    rows = [", ".join(map(_short, point.values())) for point in combinations(others)]
    across = drawing.text(", ".join(others))

    def table(name: str) -> np.ndarray:
        """(rows, values along x), with every numeric key in ascending order."""
        values = np.array(columns[name], float).reshape([len(own) for own in vary.values()])
        values = values[np.ix_(*map(_order, vary.values()))]
        return np.moveaxis(values, list(vary).index(along), -1).reshape(len(rows), -1)

    names = asked or _shown_measures(columns)
    two_numbers = len(others) == 1 and all(map(_is_numeric, (places, *others.values())))
    as_map = len(rows) > _MOST_LINES or (two_numbers and (bool(asked) or len(rows) > _FEW_LINES))
    coverages = level and _coverage_scale([columns[n] for n in names if _is_coverage(n)], level)
    figure, axes = drawing.panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        title = name.replace("_", " ")
        centre = level if _is_coverage(name) else None
        if not as_map:
            errors = table(f"{name}_se") if f"{name}_se" in columns else 0 * table(name)
            _draw_lines(axis, places, rows, table(name), errors)
            if centre:
                axis.axhline(centre, color="0.6", linewidth=0.8)
            axis.set_ylabel(f"mean {title} ± 2 se")
        else:
            _draw_map(
                axis, places, rows, table(name), name == "cost", coverages if centre else None
            )
            axis.set(title=f"mean {title}", ylabel=across)
        axis.set_xlabel(drawing.text(along))
    if len(rows) > 1 and not as_map:
        lines = axes[0].get_lines()[: len(rows)]
        labels = [drawing.text(row) for row in rows]
        figure.legend(lines, labels, title=across, loc="outside right center", frameon=False)
    return figure


def _is_coverage(column: str) -> bool:
    return column.startswith("coverage_") and not column.endswith("_se")


def _coverage_scale(coverages: list[list[float]], level: float) -> Any:
    """One for all panels, with the level in its middle."""
    from matplotlib.colors import TwoSlopeNorm

    return TwoSlopeNorm(level, np.nanmin(coverages, initial=2 * level - 1), 1)


def has_winners(columns: Mapping[str, list[Any]]) -> bool:
    """Whether any point's rule has named a winner."""
    return any(share > 0 for name in ("power", "false_winner") for share in columns.get(name, ()))


def _shown_measures(columns: Mapping[str, list[Any]]) -> list[str]:
    if covered := [n for n in columns if _is_coverage(n)]:
        return covered
    if has_winners(columns):
        return ["power", "false_winner", "samples"]
    return [name for name in ("cost", "regret", "stop_batch") if name in columns]


def _is_numeric(values: list[Any]) -> bool:
    return not isinstance(values[0], str)


def _claim_to_x(values: list[Any]) -> tuple[bool, bool, int]:
    return len(values) > 1, _is_numeric(values), len(values)


def _order(values: list[Any]) -> np.ndarray:
    return np.argsort(values) if _is_numeric(values) else np.arange(len(values))


def _short(value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 28 else f"{text[:13]}…{text[-14:]}"


def _draw_lines(
    axis: "Axes", places: list[Any], rows: list[str], means: np.ndarray, errors: np.ndarray
) -> None:
    numeric = _is_numeric(places)
    for row, (mean, error) in enumerate(zip(means, errors, strict=True)):
        low, high = mean - 2 * error, mean + 2 * error
        if numeric and len(places) > 1:
            spacing = -(-len(places) // 8) if len(places) > _MOST_MARKED else 1
            axis.plot(places, mean, marker=_MARKERS[row], markersize=4, markevery=spacing)
            axis.fill_between(places, low, high, color=f"C{row}", alpha=0.2, linewidth=0)
        else:
            dodged = np.arange(len(places)) + 0.08 * (row - (len(rows) - 1) / 2)
            axis.plot(dodged, mean, _MARKERS[row])
            axis.vlines(dodged, low, high, color=f"C{row}")
    if numeric and len(places) > 1:
        drawing.log_x_if_wide(axis, places)
    else:
        _label_cells(axis.xaxis, [_short(place) for place in places], slanted=True)


def _draw_map(
    axis: "Axes",
    places: list[Any],
    rows: list[str],
    means: np.ndarray,
    mark_lowest: bool,
    coverages: Any,
) -> None:
    from matplotlib.colors import LogNorm, Normalize

    known = means[np.isfinite(means)]
    is_wide = len(known) > 0 and known.min() > 0 and known.max() > 15 * known.min()
    scale = LogNorm() if is_wide else Normalize()
    image = axis.imshow(
        means,
        cmap="RdBu" if coverages else None,
        norm=coverages or scale,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    axis.figure.colorbar(image, ax=axis)
    _label_cells(axis.xaxis, [_short(place) for place in places], slanted=True)
    _label_cells(axis.yaxis, rows, slanted=False)
    if mark_lowest and len(known):
        row, column = np.unravel_index(np.nanargmin(means), means.shape)
        axis.plot(column, row, "*", color="white", markeredgecolor="black", markersize=13)
        axis.set_title("★ lowest", loc="right", fontsize="small")


def _label_cells(side: Any, labels: list[str], slanted: bool) -> None:
    shown = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    style = {"rotation": 35, "ha": "right"} if slanted else {}
    side.set_ticks(shown, [drawing.text(labels[place]) for place in shown], **style)
