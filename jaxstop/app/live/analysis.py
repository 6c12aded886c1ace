"""``analyze``: whether to stop, what has been learned, and what can be reported."""

import contextlib
import dataclasses
from collections.abc import Collection, Hashable
from typing import Any, cast

import numpy as np

from jaxstop.app.live import analysis_checks
from jaxstop.app.live.forecast import forecast
from jaxstop.app.live.learned import learn
from jaxstop.app.live.result import Analysis
from jaxstop.core.design import Design, check_design
from jaxstop.core.estimator import Estimator
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.aipw.effects import average_effects, personalising_gain
from jaxstop.inference.checks import skew
from jaxstop.inference.checks.sample_ratio import Split, check_sample_ratio, meant_shares
from jaxstop.inference.infer import Request, conclude, gather
from jaxstop.inference.method import Unanswerable
from jaxstop.inference.replay.winner import winner_effect
from jaxstop.inference.value.on_logs import learned, one_arm, value_on_log
from jaxstop.inference.wald import Wald
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice
from jaxstop.show.progress import ProgressOption, reporting


def analyze(
    log: Log,
    design: Design | None = None,
    method: str | Estimator | None = None,
    *,
    robust: bool = False,
    lower_is_better: bool | None = None,
    retired: Collection[Hashable] = (),
    split: Split | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    **options: Any,
) -> Analysis:
    """The decision, the effects, the learned policy, and intervals by ``method`` and by Wald.

    Args:
        robust: heteroskedasticity-robust (HC1) errors for the coefficients and for Wald.
        lower_is_better: by default, as the design says.
        retired: arms that get no more units, if the log's probabilities do not show that yet.
        split: the shares that the arms were meant to have, by name or in the log's order.
        options: as for :func:`infer`, such as ``contrasts``, ``baseline`` and ``level``.

    >>> import jaxstop as js, pandas as pd
    >>> totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 5000, "reward": [200, 350]})
    >>> analysis = js.analyze(js.read_log(totals, count="n"), split=[1, 1])
    >>> analysis.best_arm, round(analysis.effects[0].estimate, 3)
    ('b', 0.03)
    """
    # Read what is asked.
    request, named = Request.of(log, seed=seed, **options), options.get("baseline")
    baseline, alpha = 0 if named is None else log.arm_index(named), 1 - request.level
    shares = None if split is None else meant_shares(log, split)
    if design is not None:
        analysis_checks.check_plan_can_count(check_design(design), log)
        if lower_is_better is not None:
            design = design.replace(lower_is_better=lower_is_better)
    if isinstance(method, Wald) and robust:
        method = dataclasses.replace(method, robust=True)
    estimates_propensities = isinstance(method, AIPW) and method.estimate_probabilities

    # Follow the design through the log.
    evidence = gather(log, design, named, [retired] if isinstance(retired, str) else retired)
    design, history = evidence.design, evidence.history
    sign = design.sign if design else -1 if lower_is_better else 1
    dropped = evidence.closed
    goes_on = history and history.stop_batch is None and not log.unvarying_arms
    to_go = forecast(design, log, seed, history) if design and goes_on else None

    # Estimate.
    ordinary = method if isinstance(method, Wald) else Wald(robust=robust)
    inference = wald = conclude(evidence, request, ordinary)
    if method != "wald" and method is not ordinary:
        with reporting(progress, "Analysing") as report:
            inference = conclude(evidence, request, method, report)
        if method is None and inference.method == "wald":
            inference = wald = dataclasses.replace(wald, reason=inference.reason)
    errors = np.sqrt(np.diagonal(ordinary.covariance(log), 0, 1, 2))
    scores = evidence.scores(estimates_propensities)
    effects = average_effects(scores, baseline, alpha)
    gain = personalising_gain(scores, sign, alpha, dropped) if log.varying.any() else None
    policy, value = learn(evidence, scores, sign), None
    # Where the rewards drift, a value would not last, and a lead would.
    against = one_arm(log, baseline) if evidence.drift.failed else None
    with contextlib.suppress(Unanswerable):
        value = value_on_log(evidence, scores, learned(evidence, sign), against, request.level)

    # Check.
    skews = skew.skewness(log)
    against_winner = analysis_checks.about_winner(evidence, skews)
    notices = [
        *check_sample_ratio(evidence, shares, trusts_logged=not estimates_propensities),
        *analysis_checks.about_log(log, design, history),
        *analysis_checks.about_effects(evidence, scores, effects, inference.method),
        *skew.check_tails(log, skews, sign),
        *against_winner,
        *cast(tuple[Notice, ...], inference.warnings),
    ]
    trusted = not any(notice.severity == "critical" for notice in notices)
    last, margin = tuple(effect.last() for effect in effects), analysis_checks.margin_of(design)
    winner = history.winner if history and trusted else None
    if winner and against_winner and analysis_checks.rivals_of(winner, last, dropped, sign, margin):
        winner = None
    given_win = winner_effect(evidence, baseline, request.level, seed) if winner else None
    notices += given_win.notices if given_win else ()
    notices = sorted(dict.fromkeys(notices), key=lambda notice: notice.severity != "critical")

    # The analysis words itself when it is shown.
    return Analysis(
        log=log,
        design=design,
        lower_is_better=sign < 0,
        decision=None if history is None else "stop" if history.stop_batch else "continue",
        stop_batch=history.stop_batch if history else None,
        stop_reason=history.stop_reason if history else None,
        winner=winner,
        winner_effect=given_win,
        dropped_arms=dropped,
        forecast=to_go,
        baseline=log.arm_names[baseline],
        effects=last,
        effects_by_batch={log.arm_names[effect.arm]: effect.path for effect in effects},
        checks=evidence.checks,
        coefficients=log.coefficients,
        standard_errors=np.where(ordinary.variances(log)[:, None] > 0, errors, np.nan),
        policy_coefficients=policy.coefficients,
        best_arm=policy.best_arm if trusted else None,
        best_arm_shares=policy.shares if trusted else dict.fromkeys(log.arm_names, np.nan),
        estimated_regret=policy.regret,
        gain=gain,
        value=value if trusted else None,
        inference=inference,
        wald=wald,
        notices=tuple(notices),
        _history=history,
        _scores=scores,
        _contrasts_wanted=method is not None
        or request.joint is not None
        or options.get("null", 0) != 0
        or options.get("contrasts", "differences") not in ("differences", ["differences"]),
    )
