"""The top of the page: the headline, the decision, and what to deploy."""

from typing import NamedTuple

from jaxstop.app.live import sentences
from jaxstop.app.live.amounts import worth
from jaxstop.app.live.analysis import Analysis
from jaxstop.app.report.words import named, with_minus


class Statement(NamedTuple):
    title: str
    detail: str


def standings_of(analysis: Analysis) -> dict[str, str]:
    """Each arm's key in ``sentences.VERDICTS``, with the best arm first."""
    lower_is_better, trusted = analysis.lower_is_better, analysis.best_arm is not None
    return {
        effect.arm: sentences.standing(effect, lower_is_better) if trusted else "unknown"
        for effect in sentences.best_first(analysis.effects, lower_is_better)
    }


def headline(analysis: Analysis) -> str:
    baseline, standings = named([analysis.baseline]), standings_of(analysis)
    if analysis.best_arm is None:
        return "This log cannot be relied on"
    if analysis._advice.kind == "personalise":
        return "Different arms are best for different units"
    if winners := [arm for arm, standing in standings.items() if standing == "better"]:
        return f"{named(winners)} beat{'s' * (len(winners) == 1)} {baseline}"
    if set(standings.values()) == {"worse"}:
        return f"{baseline} beats {named(list(standings))}"
    yet = " yet" * (analysis.decision == "continue")
    if set(standings.values()) == {"unknown"}:
        return f"The arms cannot be compared{yet}"
    return f"No arm clearly beats {baseline}{yet}"


def decision(analysis: Analysis) -> Statement:
    if analysis.design is None:
        detail = "No design was given, so there is no rule to say when the experiment should end."
        return Statement("No decision on stopping", detail)
    facts = analysis._about_decision[1:]
    if analysis.decision == "stop":
        return Statement("Stop the experiment", " ".join(facts))
    return Statement("Continue the experiment", " ".join(["Its rule has not been met.", *facts]))


def advice(analysis: Analysis) -> Statement:
    kind, arm, rivals = analysis._advice
    if arm is None:
        return Statement("Nothing to roll out", str(sentences.why_withheld(analysis.notices)))
    if kind == "personalise" and analysis.gain:
        gain = with_minus(worth(analysis.gain, analysis.log.is_binary))
        detail = f"That gains {gain} over one arm for everyone."
        return Statement("Choose each unit's arm by its context", detail)
    if kind == "unknown":
        detail = f"The log cannot compare the arms, so {named([arm])} would be a guess."
        return Statement("Nothing to roll out yet", detail)
    title, subject = f"Give everyone {named([arm])}", "It"
    if kind == "unclear":
        title, subject = "No clear reason to switch arms", named([arm])
    among = " that were not dropped" * bool(analysis.dropped_arms)
    detail = f"It is clearly ahead of the rest{among}."
    if sentences.casts_doubt(analysis.notices):
        detail = f"It is ahead of the rest{among}, but only if the warnings below do not apply."
    if analysis.winner and (margin := sentences.margin_of(analysis.design)):
        detail = f"It is not worse than the control by the margin of {margin:g}."
    elif rivals:
        detail = f"{subject} looks best, but {named(rivals, 'or')} may be as good or better."
    return Statement(
        title, detail + " Personalising has not been shown to help." * bool(analysis.gain)
    )
