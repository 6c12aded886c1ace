"""The report: one HTML file that fetches nothing, and the policy file beside it."""

import importlib.metadata
import math
import os
import platform
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from jaxstop.app.files.saved_designs import design_text
from jaxstop.app.live import panels, sentences
from jaxstop.app.live.amounts import Amounts, lift, worth
from jaxstop.app.live.analysis import Analysis
from jaxstop.app.live.policy_file import LearnedPolicy
from jaxstop.app.report import charts, findings, groups, words
from jaxstop.base.checks import InputError
from jaxstop.base.component import unchecked
from jaxstop.base.storage import write_results
from jaxstop.core.design import Design
from jaxstop.show.drawing import MOST_LINES
from jaxstop.show.results import Table
from jaxstop.show.wording import cell_text, printable

_MEASURES = {
    "Threshold": "how uncertain the arms' estimates still are",
    "OpportunityCost": "how much another batch still improves the estimates",
    "ExpectedRegret": "what choosing the arms now is expected to lose, against what going on costs",
    "Superiority": "how sure it is that the leading arm is the best",
    "Equivalence": "how sure it is that the arms are alike",
    "Futility": "how sure it is that no arm beats the control",
    "GLR": "the evidence that the leading arm beats each rival",
    "Fixed": "the number of batches",
}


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
    policy = LearnedPolicy.of(analysis)
    given = {"policy": policy, "title": title, "outcome": outcome, "command": command}
    page = _environment().get_template("page.jinja").render(_content(analysis) | given)
    return {"policy.json": policy.to_json().encode(), "report.html": page.encode()}


def _as_shown(value: Any) -> Any:
    """Control characters in a label could hide or reverse the text around it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxstop.app.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = words.counted, words.sentence, words.share, words.short, words.with_minus
    for function in (*filters, cell_text, lift, worth, math.isfinite):
        environment.filters[function.__name__] = function
    environment.globals.update(charts=charts, findings=findings, panels=panels, sentences=sentences)
    return environment


def _design_lines(design: Design) -> list[str]:
    """Without the problem, on which no analysis depends."""
    try:
        return design_text(unchecked(design, problem=None)).splitlines()
    except InputError:  # A design file cannot name a user's block policy or rule.
        return repr(unchecked(design, problem=None)).splitlines()


def _versions() -> str:
    packages = [
        f"{name} {importlib.metadata.version(name)}" for name in ("jaxstop", "jax", "numpy")
    ]
    return ", ".join([*packages, f"Python {platform.python_version()}"])


def _content(analysis: Analysis) -> dict[str, Any]:
    log, history, standings = analysis.log, analysis._history, findings.standings_of(analysis)
    effects = sentences.best_first(analysis.effects, analysis.lower_is_better)
    amounts = Amounts.fitting(effects, log.is_binary)
    drawn = [effect for effect in effects if math.isfinite(effect.upper)][:MOST_LINES]
    splits = groups.splits(analysis, list(standings)) if analysis.gain else []
    in_groups = (e for split in splits for group in split.effects.values() for e in group)
    return {
        "analysis": analysis,
        "log": log,
        "history": history,
        "amounts": amounts,
        "group_amounts": Amounts.fitting(in_groups, log.is_binary),
        "effects": effects,
        "drawn": drawn,
        "range_chart": drawn and charts.ranges({e.arm: [e] for e in drawn}, amounts.factor),
        "standings": standings,
        "measure": history and _MEASURES.get(type(history.design.stop).__name__, "a statistic"),
        "splits": splits,
        "details": [(isinstance(block, Table), block) for block in analysis.inference._blocks()],
        "design_lines": analysis.design and _design_lines(analysis.design),
        "versions": _versions(),
    }
