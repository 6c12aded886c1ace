"""The report: one HTML file that fetches nothing, and the policy file beside it."""

import importlib.metadata
import os
import platform
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from jaxstop.base.checks import InputError
from jaxstop.base.component import unchecked
from jaxstop.base.results import Table
from jaxstop.base.storage import write_results
from jaxstop.base.wording import cell_text, printable
from jaxstop.files.saved_designs import design_text
from jaxstop.live import sentences
from jaxstop.live.analysis import Analysis
from jaxstop.live.policy_file import LearnedPolicy
from jaxstop.parts.design import Design
from jaxstop.report import charts, findings, groups, timelines
from jaxstop.report.amounts import Amounts, counted, short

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
    words = {"title": title, "outcome": outcome, "command": command}
    page = _environment().get_template("page.jinja").render(_content(analysis, policy) | words)
    return {"policy.json": policy.to_json().encode(), "report.html": page.encode()}


def _as_shown(value: Any) -> Any:
    """Control characters in a label could hide or reverse the text around it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxstop.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=counted, cell=cell_text, sentence=_sentence)
    return environment


def _sentence(text: str) -> str:
    """Warnings begin in lower case, and may begin with a file's name, which must stay as it is."""
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first.isalpha() else text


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


def _content(analysis: Analysis, policy: LearnedPolicy) -> dict[str, Any]:
    log, design, effects = analysis.log, analysis.design, findings.best_first(analysis)
    amounts, axis = Amounts.fitting(effects, log.is_binary), charts.range_axis(effects)
    gain = analysis.gain
    return {
        "analysis": analysis,
        "log": log,
        "policy": policy,
        "level": f"{100 * analysis.inference.level:g}%",
        "amounts": amounts,
        "headline": findings.headline(analysis, policy),
        "decision": findings.decision(analysis),
        "advice": findings.advice(analysis),
        "effects": [findings.effect_row(e, amounts, axis, analysis) for e in effects],
        "winner_effect": sentences.winner_effect(
            log, analysis.winner_effect, analysis.inference.level
        ),
        "effect_ticks": axis.ticks(lambda value: short(amounts.factor * value)),
        "effect_panels": timelines.effect_panels(analysis, amounts),
        "stop_chart": design and timelines.stop_chart(analysis),
        "measure": design and _MEASURES.get(type(design.stop).__name__, "a statistic of the log"),
        "share_panels": timelines.share_panels(analysis),
        "gain_amounts": gain and Amounts.fitting([gain], log.is_binary),
        "picks": groups.picks(analysis, policy) if policy.personalised else [],
        "splits": groups.splits(analysis) if gain else [],
        "details": [(isinstance(block, Table), block) for block in analysis.inference._blocks()],
        "design_lines": design and _design_lines(design),
        "versions": _versions(),
    }
