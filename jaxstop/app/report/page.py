"""The report: one HTML file that fetches nothing, and the policy file beside it."""

import importlib.metadata
import json
import math
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from jaxstop.app.files.saved_designs import design_text
from jaxstop.app.live import panels, sentences
from jaxstop.app.live.policy_file import policy_content
from jaxstop.app.live.result import Analysis
from jaxstop.app.live.sentences import Amounts, lift
from jaxstop.base.checks import InputError, listed
from jaxstop.base.component import unchecked
from jaxstop.base.storage import write_results
from jaxstop.core.design import Design
from jaxstop.show import drawing
from jaxstop.show.canvas import as_svg
from jaxstop.show.wording import cell_text, printable


def save_report(
    analysis: Analysis,
    folder: str | os.PathLike[str],
    *,
    title: str | None = None,
    outcome: str = "reward",
    command: str | None = None,
) -> Path:
    """Write ``report.html`` and ``policy.json`` in ``folder``, and return the page's path.

    Args:
        folder: a folder, or the page's own path if it ends in ``.html``.
        title: the experiment's name.
        outcome: what the page calls the reward.
        command: the command or code that reproduces the analysis, to be shown at the end.

    >>> import jaxstop as js, tempfile
    >>> log = js.Log.from_arrays([[1]] * 40, [0, 1] * 20, range(40), [1] * 40)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     js.save_report(js.analyze(log), folder).name
    'report.html'
    """
    if not isinstance(analysis, Analysis):
        raise InputError(f"a report needs the result of analyze, got {type(analysis).__name__}")
    files = report_files(analysis, title, outcome, command)
    page = Path(folder) / "report.html"
    if Path(folder).suffix.lower() == ".html" and not Path(folder).is_dir():
        page = Path(folder)
    write_results({page.with_name("policy.json"): files["policy.json"], page: files["report.html"]})
    return page


def report_files(
    analysis: Analysis, title: str | None, outcome: str, command: str | None
) -> dict[str, bytes]:
    """The page and the policy file, by their usual names."""
    policy, packages = policy_content(analysis), ("jaxstop", "jax", "numpy")
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    groups = [group for own in analysis.groups.values() for group in own]
    within_groups = [effect for group in groups for effect in group.effects.values()]
    page = _ENVIRONMENT.get_template("page.jinja").render(
        analysis=analysis,
        policy=policy,
        title=title,
        outcome=outcome,
        command=command,
        headline=_headline(analysis),
        amounts=Amounts(analysis.log, analysis.effects),
        group_amounts=Amounts(analysis.log, within_groups),
        design=analysis.design and _design_text(analysis.design),
        versions=", ".join([*versions, f"Python {platform.python_version()}"]),
    )
    text = json.dumps(policy, allow_nan=False, indent=2) + "\n"
    return {"policy.json": text.encode(), "report.html": page.encode()}


def _headline(analysis: Analysis) -> str:
    baseline, standings = repr(analysis.baseline), {e.arm: own for e, own in analysis._standings}
    if analysis.best_arm is None:
        return "This log cannot be relied on"
    if analysis._advice.kind == "personalise":
        return "Different arms are best for different units"
    if winners := [arm for arm, standing in standings.items() if standing == "better"]:
        return f"{listed(winners, 3)} beat{'s' * (len(winners) == 1)} {baseline}"
    if set(standings.values()) == {"worse"}:
        return f"{baseline} beats {listed(standings, 3)}"
    yet = " yet" * (analysis.decision == "continue")
    if set(standings.values()) == {"unknown"}:
        return f"The arms cannot be compared{yet}"
    return f"No arm clearly beats {baseline}{yet}"


def _design_text(design: Design) -> str:
    """Without the problem, on which no analysis depends."""
    try:
        return design_text(unchecked(design, problem=None))
    except InputError:  # A design file cannot name a user's own policy or rule.
        return repr(unchecked(design, problem=None))


def svg(draw: Callable[..., None], *shown: Any) -> Markup:
    """A panel that is narrow enough to be read on a phone. Matplotlib escapes its text."""
    figure, (axis,) = drawing.panels(1, 2.8, least_width=0)
    draw(axis, *shown)
    return Markup(as_svg(figure))


def counted(count: float, one: str, many: str | None = None) -> str:
    return f"{count:,.0f} {one if count == 1 else many or one + 's'}"


def sentence(text: str) -> str:
    """With a capital, unless it begins with a file's name, which must stay as it is."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].isalpha() else text


def _as_shown(value: Any) -> Any:
    """Control characters in a label could hide or reverse the text around it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxstop.app.report", ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    finalize=_as_shown,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters.update(counted=counted, sentence=sentence, cell_text=cell_text, lift=lift)
_ENVIRONMENT.globals.update(svg=svg, isfinite=math.isfinite, panels=panels, sentences=sentences)
