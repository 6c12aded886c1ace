"""A live experiment, batch by batch."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxstop.base.checks import InputError, check_choice, check_numbers, check_seed, listed
from jaxstop.data.log import Log
from jaxstop.engine.history import History, follow, next_probabilities
from jaxstop.files import coding
from jaxstop.files.batch_order import next_label
from jaxstop.files.logs import STANDARDISED_ON, arm_labels, read_log
from jaxstop.files.sheets import Sheet, read_sheet
from jaxstop.live.analysis import Analysis, analyze, decide
from jaxstop.numerics.random import Family, run_secrets
from jaxstop.parts.design import Design, check_design


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Experiment:
    """A design and its log so far. It never changes: :meth:`observe` returns a new one.

    Contexts are a data frame or file with the ``context`` columns, or an array (n, d) of terms
    that is used as it is, intercept included.

    Args:
        data: a :class:`Log`, or a data frame or path that :func:`read_log` reads with ``options``.
            Without it the experiment starts empty, and ``options`` may give ``arms`` (by default
            the problem's), ``context``, ``levels`` and ``standardise``.
    """

    design: Design
    log: Log
    _options: dict[str, Any] = dataclasses.field(repr=False)

    def __init__(self, design: Design, data: Any = None, **options: Any) -> None:
        if data is None:
            data = _empty_log(check_design(design), options.get("arms"))
            known = ("arms", "context", "levels", "standardise", "decimal")
            for name in options:
                check_choice("option for an empty experiment", name, known)
        elif not isinstance(data, Log):
            data = read_log(data, **options)
        elif options:
            raise InputError(f"a Log has been read already, so it takes no {', '.join(options)}")
        planned = 2 if check_design(design).problem is None else design.world.shape[0]
        if len(data.arm_names) < planned and options.get("arms") is None:
            raise InputError(
                f"the log has only {len(data.arm_names)} of the design's {planned} arms, and the "
                "others would never be assigned: list them all (--arms)"
            )
        design.validate_for(len(data.arm_names))
        vars(self).update(design=design, log=data, _options=options)

    @functools.cached_property
    def _history(self) -> History | None:
        return follow(self.design, self.log) if self.log.rows else None

    @property
    def decision(self) -> str:
        """``"stop"`` once the rule has fired or the horizon is reached; else ``"continue"``."""
        return decide(self._history) if self._history else "continue"

    @property
    def should_stop(self) -> bool:
        return self.decision == "stop"

    @property
    def next_batch(self) -> int:
        """The number of the batch to assign next. A batch whose outcomes are pending counts."""
        return len(self.log.batch_names) + (self.log.pending_batch is not None) + 1

    def _terms(self, contexts: Any) -> tuple[Any, np.ndarray]:
        """The coding, if the contexts are a table, and their terms."""
        if isinstance(contexts, Sheet | str | os.PathLike) or hasattr(contexts, "columns"):
            return self._code(contexts)
        check_numbers("contexts", contexts)
        terms = np.asarray(contexts, float)
        wanted = len(self.log.term_names) if self.log.rows else None
        if terms.ndim != 2 or 0 in terms.shape or wanted not in (None, terms.shape[1]):
            raise InputError(
                f"contexts must have shape (units, {wanted or 'terms'}), intercept included, got "
                f"{terms.shape}"
            )
        return self.log.coding if self.log.rows else None, terms

    def _code(self, table: Any) -> tuple[Any, np.ndarray]:
        if self.log.rows:
            columns = self.log.coding
            if columns is None:
                columns = [
                    coding.Column(name) for name in self.log.term_names if name != "intercept"
                ]
            names, known = (
                [column.name for column in columns],
                {column.name: column for column in columns},
            )
        else:
            wanted = self._options.get("context", ())
            names = [wanted] if isinstance(wanted, str) else list(wanted)
            known = coding.declare(names, self._options.get("levels") or {})
        sheet = table if isinstance(table, Sheet) else read_sheet(table, names)
        if not len(sheet.row_numbers):
            raise InputError("there are no units")
        if hasattr(table, "shape") and len(sheet.row_numbers) < len(table):
            empty = np.setdiff1d(np.arange(len(table)) + 1, sheet.row_numbers)
            raise InputError(f"the units have no values in row {listed(empty)}")
        columns, terms = coding.code_units(sheet, names, known, self._options.get("decimal"))
        has_intercept = not self.log.rows or "intercept" in self.log.term_names
        return columns, terms if has_intercept else terms[:, 1:]

    def probabilities(self, contexts: Any) -> np.ndarray:
        """Every arm's probability in the next batch, as (n, K), ordered as ``log.arm_names``."""
        terms, arms = self._terms(contexts)[1], len(self.log.arm_names)
        if self._history is None:
            return np.full((len(terms), arms), 1 / arms)
        fit = self._history.fit_after(len(self.log.batch_names))
        return next_probabilities(self.design, fit, self.next_batch, terms)

    def assign(self, contexts: Any, seed: int = 0) -> np.ndarray:
        """Each unit's arm, as a label. One seed serves all batches: each has draws of its own."""
        check_seed(seed)
        chances = self.probabilities(contexts)
        secret = run_secrets(seed, np.array([self.next_batch]), Family.ASSIGNMENT)[0]
        uniforms = np.random.default_rng(secret).random(len(chances))
        return np.array(self.log.arm_names)[(uniforms[:, None] >= chances.cumsum(1)[:, :-1]).sum(1)]

    def observe(self, contexts: Any, arms: Any, rewards: Any) -> Self:
        """The experiment after one more batch. ``arms`` holds the arms' labels."""
        log, (columns, terms) = self.log, self._terms(contexts)
        if log.pending_rows and log.pending_batch is None:
            raise InputError("the log's last batch is partly pending: complete it in the log first")
        batch = Log.from_arrays(terms, arms, rewards, np.zeros(len(terms)), arm_names=log.arm_names)
        label = log.pending_batch or next_label(log.batch_names) or str(self.next_batch)
        if not log.rows:
            names = batch.term_names if columns is None else coding.term_names(columns)
            log = dataclasses.replace(log, contexts=terms[:0], term_names=names, coding=columns)
        longer = dataclasses.replace(
            log,
            contexts=np.concatenate([log.contexts, batch.contexts]),
            arms=np.concatenate([log.arms, batch.arms]),
            rewards=np.concatenate([log.rewards, batch.rewards]),
            batches=np.concatenate([log.batches, batch.batches + len(log.batch_names)]),
            batch_names=(*log.batch_names, label),
            pending_rows=0,
            pending_batch=None,
        )
        if self._options.get("standardise") and log.coding and log.rows < STANDARDISED_ON:
            columns, terms = coding.standardise_afresh(log.coding, longer.contexts)
            longer = dataclasses.replace(longer, coding=columns, contexts=terms)
        later = object.__new__(type(self))
        vars(later).update(design=self.design, log=longer, _options=self._options)
        return later

    def analyze(self, method: Any = None, **options: Any) -> Analysis:
        """:func:`analyze` on the log so far."""
        return analyze(self.log, self.design, method, **options)


def _empty_log(design: Design, arms: Sequence[Any] | None) -> Log:
    if arms is None and design.problem is None:
        raise InputError("without a log or a problem, list the arms (--arms)")
    if arms is None:
        arms = design.world.arm_names or range(design.world.shape[0])
    none = np.zeros(0, int)
    return Log(
        np.ones((0, 1)), none, np.zeros(0), none, tuple(arm_labels(arms)), ("intercept",), ()
    )
