"""What a sweep measures at each point, as moments that merge across chunks."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import PyTree, has_own_code, unchecked
from jaxstop.base.figures import Moments, upper_bound
from jaxstop.engine.ensemble import Ensemble, summarise_runs
from jaxstop.engine.estimating import Estimates, Estimating
from jaxstop.engine.looks import is_at_horizon, last_look
from jaxstop.engine.outcomes import Decision, decision_of, future_contexts, is_right, leading_arm
from jaxstop.engine.recording import Recorder
from jaxstop.engine.shared_runs import Record, Settings, endings_of, record_of
from jaxstop.engine.state import State
from jaxstop.engine.step import Info
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import Rule, names_winner, reasons_of
from jaxstop.studies.sweep.families import Family
from jaxstop.studies.sweep.snapshots import at_stops, snapshot

Measured = dict[str, Moments]
"""Each measure's moments over the finite runs, with an entry for each point."""

_OF_EVERY_RUN = ("stop_batch", "samples", "regret", "experiment_regret", "cost", "hit_horizon")
_OF_AN_INTERVAL = ("coverage", "width", "bias", "unbounded", "invalid")


def _rule_of(design: Design) -> Rule:
    return design.stop.rules[0] if isinstance(design.stop, Settings) else design.stop


class Measuring(Recorder):
    """Every measure of a run, as (measures, settings). NaN is what does not count.

    ``estimating`` holds a recorder for each estimator, by its name.
    """

    estimating: dict[str, Estimating]

    @property
    def needs_horizon(self) -> bool:
        return any(recorder.needs_horizon for recorder in self.estimating.values())

    @property
    def finishes_apart(self) -> bool:
        return any(recorder.finishes_apart for recorder in self.estimating.values())

    def names(self, design: Design) -> list[str]:
        rule = _rule_of(design)
        return [
            *_OF_EVERY_RUN,
            *("power", "false_winner") * names_winner(rule),
            *(f"reasons.{kind}" for kind in (*dict.fromkeys(reasons_of(rule)), "horizon")),
            *(f"selected.{arm}" for arm in range(design.world.shape[0])),
            "singular",
            *(
                f"{measure}_{name}"
                for name in sorted(self.estimating)
                for measure in _OF_AN_INTERVAL
            ),
        ]

    def start(self, design: Design, state: State) -> PyTree:
        if not isinstance(design.stop, Settings):
            return {name: own.start(design, state) for name, own in self.estimating.items()}
        return jnp.tile(snapshot(design, state), design.stop.stack.size)

    def record(
        self, design: Design, memory: PyTree, state: State, info: Info
    ) -> tuple[PyTree, PyTree]:
        if not isinstance(design.stop, Settings):
            memories, entries = dict[str, PyTree](), dict[str, PyTree]()
            for name, recorder in self.estimating.items():
                memories[name], entries[name] = recorder.record(design, memory[name], state, info)
            return memories, entries
        stops = endings_of(state).stop
        was_running = (stops == 0) | (stops == state.batches)
        return jnp.where(was_running[None], snapshot(design, state), memory), None

    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> Array:
        ended = last_look(design, state)[0]
        if isinstance(design.stop, Settings):
            measures = _of_settings(design, design.stop, memory, state, ended)
        else:
            record = record_of(design, state, future_contexts(design, state))
            decision, finite = decision_of(design, state, ended), ended.fault == 0
            measures = _measures(design, design.unit_cost, ended.batches, finite, record, decision)
            for name, recorder in self.estimating.items():
                interval = recorder.result(design, memory[name], state, entries and entries[name])
                measures |= {f"{key}_{name}": own for key, own in _of_interval(interval).items()}
        counted = measures.pop("finite")
        columns = [jnp.where(counted, measures[name], jnp.nan) for name in self.names(design)]
        return jnp.stack(columns).reshape(len(columns), -1)


def _of_settings(
    design: Design, settings: Settings, snapshots: Array, state: State, ended: State
) -> dict[str, Array]:
    (stops, reason, winner), stack = endings_of(ended), settings.stack
    stop_batch = jnp.where(stops == 0, ended.batches, jnp.abs(stops))
    finite = (stops >= 0) & ((ended.fault == 0) | (stop_batch < ended.batches))
    # A setting that failed has an older snapshot than those that stopped with it.
    records, selected = at_stops(design, snapshots, jnp.where(finite, stop_batch, 0), ended)
    if design.delay:
        looked_again = (endings_of(state).stop == 0) & is_at_horizon(state)
        selected = jnp.where(looked_again, leading_arm(design, ended), selected)
    reason = jnp.where(stops > 0, 0 if reason is None else reason, -1)
    winner = jnp.where(stops > 0, -1 if winner is None else winner, -1)

    def of_one(
        varying: dict[int, Array], stop: Array, *ending: Array
    ) -> tuple[Array | None, Array]:
        rule, unit_cost = stack.with_leaves(varying)
        # Where the gaps stay as they are, one batch's truth serves every setting.
        at_stop = ended._replace(batches=stop) if design.world.gaps_move else ended
        return unit_cost, is_right(design, rule, at_stop, *ending)

    unit_costs, right = jax.vmap(of_one)(stack.varying, stop_batch, reason, winner)
    decision = Decision(reason, selected, winner, right)
    return _measures(design, unit_costs, stop_batch, finite, records, decision)


def _measures(
    design: Design,
    unit_cost: Array | float | None,
    stop: Array,
    finite: Array,
    record: Record,
    decision: Decision,
) -> dict[str, Array]:
    kinds, samples = np.array([*reasons_of(_rule_of(design)), "horizon"]), design.units_by(stop)
    return {
        "finite": finite,
        "stop_batch": stop,
        "samples": samples,
        "regret": record.regret,
        "experiment_regret": record.experiment_regret,
        "cost": record.regret + unchecked(design, unit_cost=unit_cost).sampling_cost(samples, stop),
        "hit_horizon": decision.reason < 0,
        "power": decision.is_right,
        "false_winner": (decision.winner >= 0) & ~decision.is_right,
        **{f"reasons.{kind}": jnp.asarray(kinds == kind)[decision.reason] for kind in kinds},
        **{f"selected.{arm}": decision.selected == arm for arm in range(design.world.shape[0])},
        "singular": ~record.fitted,
    }


def _of_interval(intervals: Estimates) -> dict[str, Array]:
    """For the first difference, which is the one that ``calibrate`` judges."""
    first = Estimates(*(part[0] for part in intervals))
    is_bounded = jnp.isfinite(first.width) & ~first.invalid
    return {
        "coverage": first.covers,
        "width": jnp.where(is_bounded, first.width, jnp.nan),
        "bias": jnp.where(first.invalid, jnp.nan, first.estimate - first.truth),
        "unbounded": ~first.invalid & ~is_bounded,
        "invalid": first.invalid,
    }


def watch(family: Family, seed: int) -> None:
    if has_own_code((family.designs, family.estimating)):
        Ensemble(family.designs, Measuring(family.estimating), seed, family.double, 1).watch()


def compute(family: Family, spans: Sequence[range], seed: int) -> list[Measured]:
    """The measures over each of the consecutive ``spans`` of runs, in one stream of work."""
    recorder = Measuring(family.estimating)
    names, settings = recorder.names(family.designs.first), family.points.shape[1]
    moments = summarise_runs(
        family.designs,
        recorder,
        spans,
        seed=seed,
        double=family.double,
        width=len(names) * settings,
    )
    # From (3, designs, spans, measures, settings) to (spans, 3, measures, points).
    by_span = np.transpose(moments, (2, 0, 3, 1, 4)).reshape(len(spans), 3, len(names), -1)
    return [named(names, one) for one in by_span]


def named(names: Sequence[str], moments: np.ndarray) -> Measured:
    """From an array of (3, measures, points)."""
    return {name: Moments(*moments[:, place]) for place, name in enumerate(names)}


class Totals:
    """Every point's moments so far. A measure that a point lacks has a count of 0 there."""

    def __init__(self, points: int) -> None:
        self._points = points
        self._moments: dict[str, np.ndarray] = {}

    def measured(self) -> Measured:
        return {name: Moments(*whole) for name, whole in self._moments.items()}

    def add(self, places: np.ndarray, measured: Measured) -> None:
        for name, moments in measured.items():
            whole = self._moments.setdefault(name, np.zeros((3, self._points)))
            whole[:, places] = Moments(*whole[:, places]).merged(moments)

    def columns(
        self, places: Sequence[int], designs: Sequence[Design], runs: int
    ) -> dict[str, list[Any]]:
        """The table's columns, with a row for each of ``places``."""
        measured = {name: Moments(*whole[:, places]) for name, whole in self._moments.items()}
        singular, columns = measured.pop("singular"), {}
        priced = np.array([design.is_priced for design in designs])
        naming = np.array([names_winner(design.stop) for design in designs])
        applies = {"cost": priced, "power": naming, "false_winner": naming}
        if "reasons.horizon" in measured:
            nothing = Moments(*np.zeros((3, len(places))))
            measured |= {name: measured.get(name, nothing) for name in ("power", "false_winner")}
        if not priced.any():
            del measured["cost"]
        for name in sorted(
            measured, key=lambda name: name.partition(".")[0] if "." in name else ""
        ):
            moments = measured[name]
            known = (moments.counts > 0) & (singular.counts == runs) & applies.get(name, True)
            columns[name] = np.where(known, moments.mean, np.nan).tolist()
            columns[f"{name}_se"] = np.where(known, moments.se, np.nan).tolist()
        if naming.any():
            columns["false_winner_upper"] = upper_bound(columns["false_winner"], runs).tolist()
        counts = {
            "runs": np.full(len(places), runs),
            "singular": singular.mean * singular.counts,
            "non_finite": runs - singular.counts,
        }
        return columns | {name: np.rint(own).astype(int).tolist() for name, own in counts.items()}
