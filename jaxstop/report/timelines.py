"""How the experiment went, batch by batch: the effects, the rule and the arms' shares."""

from typing import NamedTuple

import numpy as np

from jaxstop.data.rows import cell_sums
from jaxstop.live.analysis import Analysis
from jaxstop.parts.rules.predetermined import Fixed
from jaxstop.report.amounts import Amounts, counted, share, short
from jaxstop.report.charts import Axis, Chart, Timeline
from jaxstop.report.findings import best_first

MOST_PANELS = 12


class Panel(NamedTuple):
    arm: str
    note: str
    chart: Chart


def effect_panels(analysis: Analysis, amounts: Amounts) -> list[Panel]:
    effects = [effect for effect in best_first(analysis) if not np.isnan(effect.estimate)][
        :MOST_PANELS
    ]
    paths = [analysis.effects_by_batch[effect.arm] for effect in effects]
    values = [0.0]
    for path in paths:
        # The first intervals are so wide that they would flatten all that follows.
        bounded = np.flatnonzero(np.isfinite(path.upper))
        settled = bounded[len(bounded) // 5 :]
        values += [*path.lower[settled], *path.upper[settled]]
        values += list(path.estimate[bounded] if len(bounded) else path.estimate)
    timeline, panels = Timeline(analysis.log.batch_names, Axis.around(values)), []
    for effect, path in zip(effects, paths, strict=True):
        note = f"now {amounts.change(effect.estimate)}{amounts.unit} ({amounts.span(effect)})"
        shapes = [timeline.band(path.lower, path.upper), timeline.zero()]
        shapes += [timeline.line(path.estimate), timeline.dots(path.estimate)]
        description = f"The effect of {effect.arm} after each batch: {note}"
        chart = timeline.chart(description, shapes, lambda value: short(amounts.factor * value))
        panels.append(Panel(effect.arm, note, chart))
    return panels


def stop_chart(analysis: Analysis) -> Chart:
    statistic, threshold = (
        np.array([row[name] for row in analysis.path], float) for name in ("statistic", "threshold")
    )
    if analysis.design and isinstance(analysis.design.stop, Fixed):
        statistic, threshold = threshold, statistic  # Here the count rises to its limit.
    axis = Axis.around([*statistic, *threshold], may_be_logarithmic=True)
    timeline = Timeline([row["batch"] for row in analysis.path], axis)
    shapes = [timeline.line(threshold, "limit"), timeline.line(statistic), timeline.dots(statistic)]
    if analysis.stop_batch:
        shapes.insert(0, timeline.moment(analysis.stop_batch - 1))
    description = "The stopping rule has nothing to measure yet."
    if np.isfinite([statistic[-1], threshold[-1]]).all():
        description = (
            f"After the last batch it is {short(statistic[-1])}, against a threshold of "
            f"{short(threshold[-1])}."
        )
    return timeline.chart(description, shapes)


def share_panels(analysis: Analysis) -> list[Panel]:
    log = analysis.log
    counts = cell_sums(log).T
    shares, totals = counts / counts.sum(0), counts.sum(1)
    timeline = Timeline(log.batch_names, Axis(0, min(1.0, 1.25 * shares.max())))
    panels = []
    for arm in np.sort(np.argsort(-totals, kind="stable")[:MOST_PANELS]):
        name = log.arm_names[arm]
        note = f"{counted(int(totals[arm]), 'unit')}, {share(totals[arm] / totals.sum())} of all"
        note += "; dropped" * (name in analysis.dropped_arms)
        description = f"The share of {name} in each batch. In the last: {share(shares[arm, -1])}."
        chart = timeline.chart(description, [timeline.steps(shares[arm])], "{:.0%}".format)
        panels.append(Panel(name, note, chart))
    return panels
