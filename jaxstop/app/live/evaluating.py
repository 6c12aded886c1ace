"""``evaluate``: what a policy would have earned on a log."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxstop.app.files import coding
from jaxstop.app.live.analysis_checks import about_log
from jaxstop.app.live.contexts import context_values, log_coding
from jaxstop.app.live.policy_file import LearnedPolicy, load_policy
from jaxstop.app.live.result import Analysis
from jaxstop.base.checks import InputError, check_number, listed, unknown
from jaxstop.core.design import Design
from jaxstop.core.step.precision import precision
from jaxstop.inference.checks import skew
from jaxstop.inference.checks.sample_ratio import check_sample_ratio
from jaxstop.inference.infer import gather
from jaxstop.inference.method import check_log
from jaxstop.inference.value.on_logs import Judged, given, learned, one_arm, value_on_log
from jaxstop.inference.value.result import Evaluation
from jaxstop.inference.value.terms import LEARNED
from jaxstop.logs.log import Log
from jaxstop.show.notice import option

PolicyLike = Callable[[Any], Any] | str | int | os.PathLike[str] | Analysis | Judged


def evaluate(
    log: Log,
    policy: PolicyLike,
    baseline: PolicyLike | None = None,
    design: Design | None = None,
    *,
    level: float = 0.95,
    lower_is_better: bool | None = None,
    estimate_probabilities: bool = False,
) -> Evaluation:
    """The mean reward that ``policy`` would have earned on the units of ``log``.

    It is the weighted mean of Σ π(a | x)·Γ(a) over aipw's doubly robust scores Γ (Zhan et al.
    2021). The learned policy is judged by cramming (Jia, Imai and Li 2024).

    Args:
        policy: a function from the log's contexts (n, d) to arms (n,) or probabilities (n, K); an
            arm's name; the analysis or ``policy.json`` of another log; or ``"learned"``.
        baseline: another policy, but not ``"learned"``. The figures are then for the difference.
        design: gives the propensities if the log has none, and the learned policy's model.
        lower_is_better: for the learned policy. By default, as the design says.
        estimate_probabilities: ignore those of the log and of the design.

    >>> import jaxstop as js, pandas as pd
    >>> totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 5000, "reward": [200, 350]})
    >>> round(js.evaluate(js.read_log(totals, count="n"), "b").estimate, 3)
    0.07
    """
    check_log(log)
    check_number("level", level, above=0, below=1)
    if design is not None and lower_is_better is not None:
        design = design.replace(lower_is_better=lower_is_better)
    evidence = gather(log, design, str(baseline) if _is_an_arm(log, baseline) else None)
    sign = evidence.design.sign if evidence.design else -1 if lower_is_better else 1
    against = None if baseline is None else _given(log, baseline, "baseline")
    is_learned = isinstance(policy, str) and policy == LEARNED
    if is_learned and LEARNED in log.arm_names:
        raise InputError(f"{LEARNED!r} is also the name of an arm: rename that arm")
    own = learned(evidence, sign) if is_learned else _given(log, policy, "policy")
    result = value_on_log(evidence, evidence.scores(estimate_probabilities), own, against, level)
    notices = (
        *check_sample_ratio(evidence, None, trusts_logged=not estimate_probabilities),
        *about_log(log, None, None),
        *result.warnings,
        *skew.check_tails(log, skew.skewness(log), sign),
    )
    return dataclasses.replace(result, warnings=notices)


def _is_an_arm(log: Log, policy: object) -> bool:
    return isinstance(policy, str | int | np.integer) and str(policy) in log.arm_names


def _given(log: Log, policy: PolicyLike, role: str) -> Judged:
    if isinstance(policy, Judged):
        return policy
    if _is_an_arm(log, policy):
        return one_arm(log, log.arm_index(policy))
    if isinstance(policy, Analysis):
        return _saved(log, load_policy(policy), f"the analysis's {role}")
    if callable(policy):
        with precision():  # Or a function in JAX would see rounded contexts.
            return chosen(log, policy(log.contexts.copy()), f"the {role}")
    if isinstance(policy, str) and policy == LEARNED:
        raise InputError("the learned policy cannot be the baseline: swap the two")
    is_name = isinstance(policy, str | int | np.integer)
    if is_name and not (str(policy).lower().endswith(".json") or os.path.isfile(str(policy))):
        raise unknown("arm", str(policy), log.arm_names)
    if not isinstance(policy, os.PathLike | str):
        kinds = "a function of the contexts, an arm's name or a saved policy"
        raise InputError(f"{role} must be {kinds}, got {type(policy).__name__}")
    return _saved(log, load_policy(policy), f"the policy in {os.path.basename(policy)}")


def chosen(log: Log, choices: Any, name: str) -> Judged:
    """From each row's arm, by its name or by its place from 0, or from all arms' probabilities."""
    values, rows, arms = np.asarray(choices), len(log.arms), log.shape[0]
    if values.shape == (rows, arms) and values.dtype.kind in "biuf":
        totals = values.sum(1, dtype=float, keepdims=True)
        if not ((values >= 0).all() and np.allclose(totals, 1, rtol=0, atol=1e-4)):
            raise InputError(f"the probabilities of {name} are negative, or do not sum to 1")
        return given(name, values / totals)
    if values.shape != (rows,):
        shapes = f"arms as {(rows,)} or probabilities as {(rows, arms)}"
        raise InputError(f"{name} must give {shapes}, got {values.shape}")
    if values.dtype.kind not in "biuf":
        labels, of_row = np.unique(values.astype(str), return_inverse=True)
        values = np.array([log.arm_index(label) for label in labels])[of_row]
    elif any(arm.isdigit() and int(arm) != place for place, arm in enumerate(log.arm_names)):
        raise InputError(
            f"{name} gives numbers, which could be the names {listed(log.arm_names)} or places "
            "among them: give the names as text"
        )
    if not (shares := values[:, None] == np.arange(arms)).any(1).all():
        raise InputError(
            f"{name} gives the arm {values[~shares.any(1)][0]}, but arms count from 0 to {arms - 1}"
        )
    return given(name, shares * 1.0)


def _saved(log: Log, policy: LearnedPolicy, name: str) -> Judged:
    if policy.arm is None:
        raise InputError(f"{name} gives no arms. {policy.reason}")
    values = [_context(log, column, name) for column in policy.contexts]
    terms = coding.build_terms(policy.contexts, values, len(log.arms))
    as_learned = log.replace(contexts=terms, term_names=coding.term_names(policy.contexts))
    if policy.learned_from in (log.digest, *_digests_so_far(as_learned)):
        raise InputError(
            f"{name} was learned from this same log, which would flatter it. Evaluate "
            f"{option('--policy learned', repr(LEARNED))}, which allows for that, or use only "
            "later units."
        )
    places = np.full(len(log.arms), policy.arms.index(policy.arm))
    if policy.personalised:
        places = policy.best_places(terms)
    return chosen(log, np.array(policy.arms)[places], name)


def _digests_so_far(log: Log) -> Iterator[str]:
    """The log's digest after each batch, as it may have grown since. Those of batches add up."""
    edges, total = np.append(0, log.batch_lengths.cumsum()), 0
    for start, stop in itertools.pairwise(edges):
        total += int(log.taking(slice(start, stop)).digest, 16)
        yield f"{total % 2**64:016x}"


def _context(log: Log, wanted: coding.Column, name: str) -> np.ndarray:
    """Each row's number, or place among the levels of ``wanted``, undoing the log's own coding."""
    own = {column.name: column for column in log_coding(log)}.get(wanted.name)
    if own is None or (own.levels is None) != (wanted.levels is None):
        kind = "number" if wanted.levels is None else "category"
        raise InputError(f"{name} needs the {kind} {wanted.name!r} among the log's contexts")
    values = context_values(log, own)
    if own.levels is None or wanted.levels is None:
        if own.flagged and wanted.fill is None:
            raise InputError(f"{name} knows no blanks in {wanted.name!r}, and the log has some")
        return values
    known = {level: level for level in wanted.levels} | dict(wanted.merged)
    for level, coded_as in ({level: level for level in own.levels} | dict(own.merged)).items():
        if level not in known or known[level] != known[coded_as]:
            cause = "needs more rows at" if level in known else "does not know"
            raise InputError(f"{name} {cause} the level {level!r} of {wanted.name!r}")
    places = np.array([wanted.levels.index(known[level]) for level in own.levels], float)
    return np.asarray(places[values.astype(int)])
