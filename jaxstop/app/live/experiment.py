"""A live experiment, batch by batch."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from jaxstop.app.files import coding
from jaxstop.app.files.batch_order import next_label
from jaxstop.app.files.columns import arm_labels
from jaxstop.app.files.fingerprints import are_anonymous, row_texts
from jaxstop.app.files.logs import STANDARDISED_ON, read_log
from jaxstop.app.files.table import spell
from jaxstop.app.files.text import plain_name
from jaxstop.app.live import arrivals, draws
from jaxstop.app.live.analysis import analyze
from jaxstop.app.live.analysis_checks import check_plan_can_count
from jaxstop.app.live.arm_order import check_lists_are_clear
from jaxstop.app.live.draws import Drawn
from jaxstop.app.live.result import Analysis
from jaxstop.app.live.units import Units, as_units
from jaxstop.base.checks import InputError, check_choice, check_number, listed
from jaxstop.core.design import Design, check_design
from jaxstop.core.policies import UniformPolicy
from jaxstop.inference.checks.sample_ratio import SURELY_DRAWN
from jaxstop.inference.following.closed_arms import closed_arms
from jaxstop.inference.following.history import History, follow
from jaxstop.inference.following.propensities import upcoming_probabilities
from jaxstop.logs import pending
from jaxstop.logs.log import Log
from jaxstop.logs.provenance import LastBatch
from jaxstop.show.notice import Notice, notice, option
from jaxstop.show.phrases import setting

_ABOUT_CONTEXTS = "context", "levels", "standardise", "decimal", "fill_contexts"
_OPTIONS_WITHOUT_A_LOG = "arms", "unit", "cap", "as_is", *_ABOUT_CONTEXTS


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Experiment:
    """A design and its log so far. :meth:`observe` and :meth:`retire` return a new one.

    Contexts are a data frame or file with the ``context`` columns, or an array (n, d) of terms
    that is used as it is, intercept included.

    Args:
        data: a :class:`Log`, or a data frame or path that :func:`read_log` reads with ``options``.
            Without it the experiment starts empty, and ``options`` may give ``arms`` (by default
            the problem's), ``context``, ``levels``, ``standardise``, ``fill_contexts``, a
            number for ``cap``, and ``unit``, which keeps each person to one arm.
        baseline: the arm that others are compared with, and the control if the design has one.

    >>> import jaxstop as js, pandas as pd
    >>> design = js.Design(js.UniformPolicy(), js.Fixed(2), batch_size=4, max_batches=2)
    >>> experiment = js.Experiment(design, arms=["call", "sms"], unit="user")
    >>> arms = experiment.assign(pd.DataFrame({"user": ["ann", "bo", "cy", "ann"]}))
    >>> bool(arms[0] == arms[3])
    True
    """

    design: Design
    log: Log
    retired: tuple[str, ...]
    _baseline: str | None = dataclasses.field(repr=False)
    _options: dict[str, Any] = dataclasses.field(repr=False)
    _calls: draws.Calls = dataclasses.field(repr=False)
    _observed: tuple[arrivals.Observed, ...] = dataclasses.field(repr=False)
    _reopened: frozenset[str] = dataclasses.field(repr=False)

    def __init__(
        self, design: Design, data: Any = None, *, baseline: Any = None, **options: Any
    ) -> None:
        design = check_design(design).on_units()
        log = _starting_log(design, data, options)
        planned = 2 if design.problem is None else design.world.shape[0]
        if len(log.arm_names) < planned and options.get("arms") is None:
            raise InputError(
                f"the log has only {len(log.arm_names)} of the design's {planned} arms, and the "
                f"others would never be assigned: list them all ({setting('arms')})"
            )
        design.validate_for(len(log.arm_names))
        if baseline is not None:
            baseline = log.arm_names[log.arm_index(spell(baseline))]
        elif design.needs_control:
            if data is not None or options.get("arms") is not None:
                raise InputError(
                    f"the design has a control arm: name it ({setting('baseline')}), as one of "
                    f"{listed(log.arm_names, 20)}"
                )
            baseline = (design.world.arm_names or log.arm_names)[0]
        check_lists_are_clear(design, log, options.get("arms"), baseline)
        check_plan_can_count(design, log)
        design = design.for_arms(log.arm_names)
        vars(self).update(design=design, log=log, retired=closed_arms(design, log))
        vars(self).update(_baseline=baseline, _options=options, _reopened=frozenset())
        vars(self).update(_calls=draws.Calls((log.with_early_outcomes or log).roster), _observed=())

    def _with(self, **changes: Any) -> Self:
        later = object.__new__(type(self))
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        vars(later).update(fields, **changes)
        return later

    @functools.cached_property
    def _followed(self) -> Design:
        """The design, with its control where this log has it."""
        place = 0 if self._baseline is None else self.log.arm_index(self._baseline)
        return self.design.with_control(place)

    @property
    def _retired_places(self) -> list[int]:
        return [self.log.arm_index(name) for name in self.retired]

    @functools.cached_property
    def _history(self) -> History | None:
        return follow(self._followed, self.log, self._retired_places) if self.log.rows else None

    @property
    def _arrived(self) -> Log:
        """Every outcome that is in. The policy learns from these, the rule only from ``log``."""
        return self.log.with_early_outcomes or self.log

    @functools.cached_property
    def _learned(self) -> History | None:
        if self._arrived is self.log:
            return self._history
        return follow(self._followed, self._arrived, self._retired_places)

    @property
    def _closed(self) -> list[str]:
        """The arms that get no more units, whether the design dropped them or the user did."""
        return sorted({*self.retired, *(self._learned.dropped_arms if self._learned else ())})

    @property
    def decision(self) -> str:
        """``"stop"`` once the rule has fired or the horizon is reached; else ``"continue"``."""
        return "stop" if self._history and self._history.stop_batch else "continue"

    @property
    def should_stop(self) -> bool:
        return self.decision == "stop"

    @property
    def next_batch(self) -> int:
        """The number of the batch to assign next. Batches whose outcomes are pending count."""
        return pending.next_batch(self.log)

    @property
    def last_seed(self) -> int | None:
        """The seed behind the latest :meth:`assign`, with which that call can be repeated."""
        return self._calls.last_seed

    def retire(self, *arms: Hashable) -> Self:
        """The experiment in which these arms get no more units. Their rows still count."""
        names = self.log.arm_names
        closed = {*self.retired, *(names[self.log.arm_index(spell(arm))] for arm in arms)}
        if len(closed) == len(names):
            raise InputError(f"retiring {listed(names)} would leave no arm to assign")
        return self._with(retired=tuple(name for name in names if name in closed))

    def reopen(self, *arms: Hashable) -> Self:
        """The experiment in which these retired arms get units again."""
        names = {self.log.arm_names[self.log.arm_index(spell(arm))] for arm in arms}
        retired = tuple(name for name in self.retired if name not in names)
        return self._with(retired=retired, _reopened=self._reopened | names)

    def _units(self, contexts: Any) -> Units:
        return as_units(contexts, self._arrived, self._options)

    def _propensities(self, terms: np.ndarray) -> np.ndarray:
        arms, retired = len(self.log.arm_names), self._retired_places
        propensities = upcoming_probabilities(
            self._followed, self._learned, terms, self.next_batch, arms=arms, retired=retired
        )
        self._check_none_reopens(propensities)
        return propensities

    def _check_none_reopens(self, propensities: np.ndarray) -> None:
        """An arm that the last batch lacks may have been closed, in a log that does not say so."""
        log, last = self._arrived, self._arrived.last_batch
        if last is None or last.retired is not None:
            return
        is_drawn = (propensities < 1).all(1).any()
        is_due = propensities.mean(0) * last.assigned.sum() >= SURELY_DRAWN
        lacks = (last.assigned == 0) & np.isin(np.arange(log.shape[0]), log.arms)
        lacks &= True if last.unoffered is None else last.unoffered
        for arm in np.array(log.arm_names)[lacks & is_due & is_drawn].tolist():
            if arm not in self._reopened:
                raise InputError(
                    f"arm {arm!r} got no units in the last batch, so it may have been closed. If "
                    f"so, give {option('--retire ' + arm, f'retire({arm!r})')}. If not, give "
                    f"{option('--reopen ' + arm, f'reopen({arm!r})')}."
                )

    def _draw(
        self, units: Units, rows: np.ndarray, *causes: int | str
    ) -> tuple[Drawn, list[Notice]]:
        propensities = self._propensities(units.terms)
        drawn = Drawn(draws.draw_arms(propensities, rows, *causes), propensities)
        if (roster := self._calls.roster) is None:
            return drawn, []
        people = draws.people_in(units.table, roster.column)
        is_open = ~np.isin(self.log.arm_names, self._closed)
        drawn, moved = draws.keep_arms(people, drawn, roster, is_open)
        if isinstance(self.design.policy, UniformPolicy) and is_open.all():
            drawn = drawn._replace(propensities=propensities)  # They have never been others.
        self._calls.roster = draws.enrolled(roster, people, drawn)
        return drawn, [people_moved(moved)] if moved else []

    def probabilities(self, contexts: Any) -> np.ndarray:
        """Every arm's probability in the next batch, as (n, K), ordered as ``log.arm_names``."""
        return self._propensities(self._units(contexts).terms)

    def assign(self, contexts: Any, seed: int | None = None) -> np.ndarray:
        """Each unit's arm, as a label. Successive calls are independent, with a seed too.

        The draws follow from the seed, the batch and all the units' columns. Without a seed, a
        fresh one is drawn, and :attr:`last_seed` tells it.
        """
        used, units = draws.settle_seed(seed), self._units(contexts)
        rows = row_texts(units.table.columns)
        repeats = self._calls.count(rows, seed)
        drawn, notices = self._draw(units, rows, used, self.next_batch, repeats)
        for note in (*units.table.notes, *notices):
            warnings.warn(note, stacklevel=2)
        is_first_seeded = seed is not None and self.last_seed is None
        if is_first_seeded and are_anonymous(units.table, rows, units.context_names):
            warnings.warn(draws.seed_would_repeat_arms(), stacklevel=2)
        self._calls.last_seed = used
        return np.array(self.log.arm_names)[drawn.arms]

    def observe(self, contexts: Any, arms: Any, rewards: Any, batch: Any = None) -> Self:
        """The experiment with these units' outcomes. ``arms`` holds the arms' labels.

        A pandas Series is matched to a frame of units by their index. Rows whose outcomes the
        experiment has already are refused.

        Args:
            rewards: NaN marks an outcome that is pending, and None means that all are.
            batch: the label of the batch that awaited these outcomes. By default they make a new
                batch, unless an earlier one has none yet and the units were not just assigned.
        """
        log, units = self._arrived, self._units(contexts)
        arms = arrivals.aligned("arms", arms, contexts)
        rewards = arrivals.aligned("rewards", rewards, contexts)
        every, blank = arrivals.read_arrivals(units, arms, rewards, log.arm_names, log.cap)
        arrived, roster = every.taking(~blank), self._calls.roster
        if roster is not None:
            people = draws.people_in(units.table, roster.column)
            unknown = np.full((len(blank), len(log.arm_names)), np.nan)
            roster = draws.enrolled(roster, people, Drawn(every.arms, unknown))
            roster, codes = draws.with_codes(roster, people.filter(~blank), log.units)
            log, arrived = log.replace(roster=roster), arrived.replace(units=codes)
        was_assigned = row_texts(units.table.columns) in self._calls
        may_be_late = bool(self.log.pending_rows and arrived.rows) and not was_assigned
        label = self._label(batch, may_be_late)
        is_new = label not in pending.assigned_batches(log)
        observed = arrivals.observed(label, units, every, blank)
        arrivals.check_is_awaited(log, arrived, observed, self._observed)
        if is_new and batch is None and not was_assigned:
            arrivals.check_is_new(log, arrived, observed, self._observed)
        if not log.rows:
            names = arrived.term_names if units.coding is None else coding.term_names(units.coding)
            log = log.replace(contexts=units.terms[:0], term_names=names, coding=units.coding)
        longer = pending.with_outcomes(log, label, arrived) if arrived.rows else log
        if is_new:
            earlier = {name: log.awaited.get(name, 0) for name in pending.assigned_batches(log)}
            longer = longer.replace(awaited={**earlier, label: int(blank.sum())}, last_batch=None)
        if self._options.get("standardise") and log.coding and log.rows < STANDARDISED_ON:
            columns, terms = coding.standardise_afresh(log.coding, longer.contexts)
            longer = longer.replace(coding=columns, contexts=terms)
        calls = draws.Calls(roster) if is_new else dataclasses.replace(self._calls, roster=roster)
        log = pending.completed(longer)
        return self._with(log=log, _calls=calls, _observed=(*self._observed, observed))

    def _label(self, batch: Any, may_be_late: bool) -> str:
        """The batch that outcomes belong to: the one that is named, a pending one or a new one."""
        log, labels = self.log, pending.assigned_batches(self.log)
        new = next_label(labels) or str(self.next_batch)
        if batch is not None:
            if (label := spell(batch)) in log.batch_names and not log.awaited.get(label):
                raise InputError(f"batch {label!r} has all its outcomes already")
            check_choice("batch", label, [*labels, new])
            return label
        empty = [label for label in log.pending_batches if label not in self._arrived.batch_names]
        if may_be_late and not empty:
            raise InputError(
                f"batch {listed(log.pending_batches)} is partly pending, so say which batch "
                f"these outcomes are of: batch={new!r} starts a new one"
            )
        return empty[0] if may_be_late else new

    def analyze(self, method: Any = None, **options: Any) -> Analysis:
        """:func:`analyze` on the log so far."""
        options = {"baseline": self._baseline, "retired": self.retired, **options}
        log = self.log
        if self._reopened:  # The log would close those arms again.
            log = log.replace(last_batch=LastBatch(np.zeros(log.shape[0]), None, None))
        return analyze(log, self.design, method, **options)


def _starting_log(design: Design, data: Any, options: dict[str, Any]) -> Log:
    if isinstance(data, Log):
        if options:
            raise InputError(f"a Log has been read already, so it takes no {', '.join(options)}")
        return data
    if data is not None:
        return read_log(data, **options)
    for name in options:
        check_choice("option for an empty experiment", name, _OPTIONS_WITHOUT_A_LOG)
    arms = options.get("arms") or getattr(design.policy, "arms", None)
    if arms is None and design.problem is None:
        raise InputError(f"without a log or a problem, list the arms ({setting('arms')})")
    if arms is None:
        arms = design.world.arm_names or range(design.world.shape[0])
    none, unit, cap = np.zeros(0, int), options.get("unit"), options.get("cap")
    log = Log(np.ones((0, 1)), none, np.zeros(0), none, tuple(arm_labels(arms)), ("intercept",), ())
    if cap is not None:
        check_number("without a log, cap", cap)
    if unit is not None:
        is_as_is = plain_name(unit) in map(plain_name, np.atleast_1d(options.get("as_is", ())))
        log = log.replace(units=none, roster=draws.empty_roster(unit, is_as_is))
    return log.replace(cap=cap)


@notice()
def people_moved(people: int) -> str:
    return (
        f"{people:,} people had an arm that is now closed, and got another. They will be in two "
        "arms in the log."
    )
