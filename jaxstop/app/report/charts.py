"""The page's charts: the analysis's own panels, as inline SVG."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from markupsafe import Markup

from jaxstop.app.live import panels
from jaxstop.app.live.analysis import Analysis
from jaxstop.inference.aipw.effects import Effect
from jaxstop.show import drawing
from jaxstop.show.canvas import as_svg


def chart(draw: Callable[..., None], *shown: Any, height: float = 2.8) -> Markup:
    """It is narrow, so that its labels can be read on a phone. Matplotlib escapes their text."""
    figure, (axis,) = drawing.panels(1, height, least_width=0)
    draw(axis, *shown)
    return Markup(as_svg(figure))


def ranges(rows: Mapping[str, Sequence[Effect]], factor: int) -> Markup:
    lines = sum(map(len, rows.values()))
    height = 0.6 + 0.16 * (lines + len(rows)) + 0.8 * (lines > len(rows))
    return chart(panels.draw_ranges, rows, factor, height=height)


def over_time(analysis: Analysis, arm: str, factor: int) -> Markup:
    path = analysis.effects_by_batch[arm]
    scaled = {name: factor * getattr(path, name) for name in ("estimate", "lower", "upper")}
    paths = {arm: path._replace(**scaled)}
    return chart(panels.draw_effects, paths, analysis.log.batch_names, height=2.4)
