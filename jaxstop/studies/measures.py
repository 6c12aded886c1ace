"""The one table of what studies measure in a run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxstop.backend.ensemble import Measures
from jaxstop.backend.estimating import Estimates, Estimating, estimates_of
from jaxstop.backend.recording import Ended, Save, Tally
from jaxstop.base.checks import InputError
from jaxstop.base.component import Component, PyTree, unchecked
from jaxstop.core.design import Design
from jaxstop.core.rules.base import Rule, names_winner, reasons_of
from jaxstop.core.step.learning import settled
from jaxstop.core.step.looks import is_at_horizon, last_look
from jaxstop.core.step.outcomes import (
    Decision,
    Outcome,
    decision_of,
    future_contexts,
    is_right,
    leading_arm,
    learned_regret,
)
from jaxstop.core.step.shared_runs import Record, Settings, endings_of
from jaxstop.core.step.state import State, seen_fit, where
from jaxstop.core.step.step import Info, finish

MeasureFunction = Callable[[Outcome], Mapping[str, Any]]

OWN = "own:"
"""Marks a user's measure, which has no mean unless every run gives it."""
_TAKEN = {
    *("stop_batch", "samples", "regret", "experiment_regret", "cost", "hit_horizon", "power"),
    *("false_winner", "false_winner_upper", "linear_regret", "reasons", "selected", "reason"),
    *("run", "runs", "seed", "status", "singular", "non_finite", "backend", "warnings", "design"),
    *("regret_against", "by_batch", "against", "differences", "format_version"),
}


class OwnMeasures(Component):
    """A user's function from a run's outcome to numbers by name."""

    function: MeasureFunction

    def validate(self) -> None:
        if not callable(self.function):
            raise InputError(f"measures must be a function of an outcome, got {self.function!r}")

    def of(self, outcome: Outcome) -> dict[str, Array]:
        found = self.function(outcome)
        if not isinstance(found, Mapping):
            raise InputError(f"measures must return a dict of numbers, got {type(found).__name__}")
        for name, value in found.items():
            is_plain = isinstance(name, str) and "." not in name and not name.endswith("_se")
            if not is_plain or name in _TAKEN:
                raise InputError(
                    f"a measure cannot be called {name!r}: its name is text without a dot, does "
                    "not end in _se, and is none of jaxstop's own columns"
                )
            if jnp.shape(value) != ():
                raise InputError(f"the measure {name!r} must be one number, got {jnp.shape(value)}")
        return {name: jnp.asarray(value, float) for name, value in found.items()}


def arm_names(design: Design) -> tuple[str, ...]:
    return design.world.arm_names or tuple(map(str, range(design.world.shape[0])))


def rule_of(design: Design) -> Rule:
    return design.stop.rules[0] if isinstance(design.stop, Settings) else design.stop


def main_measures(
    design: Design, decision: Decision, batch: Any, samples: Any, regrets: Any
) -> dict[str, Any]:
    """Those that the design gives a meaning: a cost needs a price, and a winner a rule for it.

    They are of one run, of each setting of its rule, or of many runs on the host. ``regrets`` is
    whatever holds their ``regret`` and ``experiment_regret``.
    """
    table = {"stop_batch": batch, "samples": samples, "regret": regrets.regret}
    table["experiment_regret"] = regrets.experiment_regret
    if design.is_priced:
        table["cost"] = regrets.regret + design.sampling_cost(1.0 * samples, batch)
    table["hit_horizon"] = decision.reason < 0
    if names_winner(design.stop):
        table["power"] = decision.is_right
        table["false_winner"] = (decision.winner >= 0) & ~decision.is_right
    return table


def reason_measures(design: Design, decision: Decision) -> dict[str, Any]:
    """Whether each kind of rule stopped the run, or the horizon did."""
    by_kind: dict[str, Any] = {}
    for place, kind in [*enumerate(reasons_of(rule_of(design))), (-1, "horizon")]:
        by_kind[kind] = (decision.reason == place) | by_kind.get(kind, False)
    return by_kind


def _interval_measures(intervals: Estimates) -> dict[str, Array]:
    first = Estimates(*(part[0] for part in intervals))
    is_bounded = jnp.isfinite(first.width) & ~first.invalid
    return {
        "coverage": first.covers,
        "width": jnp.where(is_bounded, first.width, jnp.nan),
        "bias": jnp.where(first.invalid, jnp.nan, first.estimate - first.truth),
        "unbounded": ~first.invalid & ~is_bounded,
        "invalid": first.invalid,
    }


def of_finite(finite: Array, by_name: Mapping[str, Array]) -> Measures:
    """As (names, settings). A run that failed has only NaN, so that it is counted nowhere."""
    return Measures.of(
        {name: jnp.where(finite, value, jnp.nan).reshape(-1) for name, value in by_name.items()}
    )


def _table(design: Design, decision: Decision, batch: Array, regrets: Any) -> dict[str, Array]:
    table = main_measures(design, decision, batch, design.units_by(batch), regrets)
    table |= {f"reasons.{kind}": own for kind, own in reason_measures(design, decision).items()}
    return table | {f"selected.{n}": decision.selected == n for n in range(design.world.shape[0])}


def _of_one_setting(run: Ended) -> Measures:
    design, state = run.design, run.state
    ended, outcome = last_look(design, state)[0], finish(design, state)
    table = _table(design, decision_of(design, state, ended), ended.batches, outcome)
    table["singular"] = ~seen_fit(design, settled(design, state)).ready.all()
    for name, intervals in estimates_of(run).items():
        table |= {f"{key}_{name}": own for key, own in _interval_measures(intervals).items()}
    for name, value in (run.save.given.of(outcome) if run.save.given else {}).items():
        if name in table:
            raise InputError(f"the measure {name!r} has the name of an estimator's column")
        table[OWN + name] = value
    return of_finite(ended.fault == 0, table)


class _Snapshot(NamedTuple):
    """What a setting keeps of a run that it shares, so that its regret can wait for the end."""

    coefficients: Float[Array, "K d"]  # with all outcomes in
    fitted: Array
    at_look: tuple[Array, Array] | None  # the same two from what a delay has let through
    open_arms: Bool[Array, " K"] | None
    experiment_regret: Array

    @classmethod
    def of(cls, design: Design, state: State) -> Self:
        whole, seen = settled(design, state).fit, state.fit
        at_look = (seen.coefficients, seen.is_ready()) if design.delay else None
        rest = at_look, state.open_arms, state.experiment_regret
        return cls(whole.coefficients, whole.is_ready(), *rest)

    def restored(self, ended: State, coefficients: Array, fitted: Array) -> State:
        fit = ended.least_squares._replace(coefficients=coefficients, ready=fitted[None])
        return ended._replace(model_fit=fit, open_arms=self.open_arms, fault=jnp.int8(0))


class _Snapshots(Tally):
    """A column for each setting, which follows the run until that setting stops."""

    def start(self, design: Design, state: State) -> Array:
        return jnp.tile(_column(design, state), len(endings_of(state).stop))

    def after(self, design: Design, sums: Array, state: State, info: Info) -> Array:
        stops = endings_of(state).stop
        was_running = (stops == 0) | (stops == state.batches)
        return jnp.where(was_running[None], _column(design, state), sums)


def _column(design: Design, state: State) -> Array:
    """A run after its latest batch as one column of numbers, which a GPU stores in one kernel."""
    numbers: Array = ravel_pytree(_Snapshot.of(design, state))[0]
    return numbers[:, None]


def _at_stops(design: Design, columns: Array, stops: Array, ended: State) -> tuple[Record, Array]:
    """Each setting's record and leading arm. Those that have the same stop share the work."""
    future, places = future_contexts(design, ended), jnp.arange(1.0, len(stops) + 1)
    unravel = ravel_pytree(_Snapshot.of(design, ended))[1]

    def next_stop(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place = carry[0].max().astype(int) - 1
        taken, then = unravel(columns[:, place]), ended._replace(batches=stops[place])
        regret = learned_regret(design, taken.restored(then, *taken[:2]), future)
        leader = leading_arm(design, taken.restored(then, *(taken.at_look or taken[:2])))
        return where(stops == stops[place], (jnp.zeros(()), regret, leader), carry)

    start = places, 0 * places, jnp.zeros(len(stops), jnp.int32)
    _, regrets, leaders = jax.lax.while_loop(lambda carry: carry[0].max() > 0, next_stop, start)
    snapshots = jax.vmap(unravel, 1)(columns)
    return Record(regrets, snapshots.experiment_regret, None, snapshots.fitted), leaders


def _of_settings(run: Ended) -> Measures:
    design, state, settings = run.design, run.state, run.design.stop
    assert isinstance(settings, Settings)
    ended, stack = last_look(design, state)[0], settings.stack
    stops, reason, winner = endings_of(ended)
    batch = jnp.where(stops == 0, ended.batches, jnp.abs(stops))
    finite = (stops >= 0) & ((ended.fault == 0) | (batch < ended.batches))
    # A setting that failed has an older snapshot than those that stopped with it.
    records, selected = _at_stops(design, run.sums["stops"], jnp.where(finite, batch, 0), ended)
    if design.delay:
        looked_again = (endings_of(state).stop == 0) & is_at_horizon(state)
        selected = jnp.where(looked_again, leading_arm(design, ended), selected)
    reason = jnp.where(stops > 0, 0 if reason is None else reason, -1)
    winner = jnp.where(stops > 0, -1 if winner is None else winner, -1)

    def of_one(varying: dict[int, Array], stop: Array, *ending: Array) -> PyTree:
        rule, unit_cost = stack.with_leaves(varying)
        # Where the gaps stay as they are, one batch's truth serves every setting.
        at_stop = ended._replace(batches=stop) if design.world.gaps_move else ended
        return unit_cost, is_right(design, rule, at_stop, *ending)

    unit_costs, right = jax.vmap(of_one)(stack.varying, batch, reason, winner)
    decision = Decision(reason, selected, winner, right)
    table = _table(unchecked(design, unit_cost=unit_costs), decision, batch, records)
    return of_finite(finite, table | {"singular": ~records.fitted})


def measuring(estimating: dict[str, Estimating], own: OwnMeasures | None = None) -> Save:
    """Every measure of a run, with those of each estimator by its name."""
    return Save(_of_one_setting, tallies=estimating, given=own)


PLAIN_MEASURING = measuring({})
"""The only save under which the settings of a rule can share their runs."""
SETTINGS_MEASURING = Save(_of_settings, tallies={"stops": _Snapshots()})
"""The same measures, for every setting of a design's :class:`Settings`."""
