"""What each setting of a rule keeps of a shared run, so that its regret can wait for the end."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxstop.backend.recording import Tally
from jaxstop.core.design import Design
from jaxstop.core.step.learning import settled
from jaxstop.core.step.outcomes import future_contexts, leading_arm, learned_regret
from jaxstop.core.step.shared_runs import Record, endings_of
from jaxstop.core.step.state import State, where
from jaxstop.core.step.step import Info


class _Snapshot(NamedTuple):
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


class Snapshots(Tally):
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


def at_stops(design: Design, columns: Array, stops: Array, ended: State) -> tuple[Record, Array]:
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
