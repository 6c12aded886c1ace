"""What an analysis warns of, whichever method gives its contrasts."""

import numpy as np

from jaxstop.data.log import Log
from jaxstop.files.agreement import design_notices
from jaxstop.inference.advice import probability_warnings
from jaxstop.inference.aipw.effects import AverageEffect
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.result import Inference
from jaxstop.notices import analysing
from jaxstop.parts.design import Design
from jaxstop.parts.scales import scale_warnings


def about_design(log: Log, design: Design | None) -> list[str]:
    if design is None:
        return []
    moments = np.asarray(log.totals.gram).sum(0) / log.rows
    off_scale = scale_warnings(design, np.sqrt(log.noise_variances), moments)
    return design_notices(log, design) + off_scale


def about_effects(
    evidence: Evidence, scores: Scores, effects: list[AverageEffect], method: Inference
) -> list[str]:
    notices = [obstacle.message for obstacle in scores.chances.obstacles]
    notices += filter(None, (effect.shortfall() for effect in effects))
    notices += probability_warnings(evidence, scores)
    if evidence.drift.failed and method.method != "wald":
        notices.append(analysing.rewards_drift(evidence.drift.clause))
    return notices
