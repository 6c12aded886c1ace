"""Many settings of one rule on the same runs. Stopping does not change a run before it stops."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import Component, static, unchecked
from jaxstop.engine import chunks
from jaxstop.engine.runs import (
    Run,
    batch_numbers,
    best_arm,
    finished,
    leading_arm,
    learned_regret,
    run_chunk,
    settled,
)
from jaxstop.engine.sampling import Batch
from jaxstop.numerics.layout import stored, total
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import Detail, Progress, Rule, Verdict, reasons_of
from jaxstop.parts.rules.trials import names_winner

_FEW_SETTINGS = 2
"""Up to this many are judged one by one. More share the rule's statistic."""


class Stack(Component):
    """Pytrees of one structure. Only the leaves in which they differ have a leading axis."""

    first: Any
    varying: Any  # A dict from a leaf's place to its stacked values.
    size: int = static()

    @classmethod
    def of(cls, trees: Sequence[Any]) -> Self:
        columns = enumerate(zip(*(jax.tree.leaves(tree) for tree in trees), strict=True))
        varying = {
            place: np.array(leaves)
            for place, leaves in columns
            if not all(leaf is leaves[0] or np.array_equal(leaf, leaves[0]) for leaf in leaves)
        }
        return cls(trees[0], varying, len(trees))

    def with_leaves(self, varying: dict[int, Any]) -> Any:
        leaves, structure = jax.tree.flatten(self.first)
        return jax.tree.unflatten(
            structure, [varying.get(n, leaf) for n, leaf in enumerate(leaves)]
        )

    def axes(self) -> Any:
        """What ``vmap`` takes as ``in_axes`` for :meth:`with_leaves` of stacked values."""
        leaves, structure = jax.tree.flatten(self.first)
        return jax.tree.unflatten(
            structure, [0 if place in self.varying else None for place in range(len(leaves))]
        )


class Endings(NamedTuple):
    """How each setting has ended. Its stop is 0 until it fires, and negative after a NaN."""

    stop: Any
    reason: Any  # None where a rule can give only one answer, as in a Verdict.
    winner: Any


class Settings(Rule):
    """Remembers when each setting first fires, and itself fires once all of them have.

    A setting is a rule and a unit cost.
    """

    stack: Stack
    to_horizon: bool = static(default=False)

    @property
    def _inner(self) -> Rule:
        rule: Rule = self.stack.first[0]
        return rule

    def window(self) -> int:
        return self._inner.window()

    def _start(self, arms: int, terms: int) -> Any:
        zeros = jnp.zeros(self.stack.size, jnp.int32)
        endings = Endings(
            zeros,
            zeros if len(reasons_of(self._inner)) > 1 else None,
            zeros - 1 if names_winner(self._inner) else None,
        )

        def start(varying: dict[int, Array]) -> Any:
            return self.stack.with_leaves(varying)[0]._start(arms, terms)

        return endings, jax.vmap(start, axis_size=self.stack.size)(self.stack.varying)

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        # What no varying leaf touches, such as the rule's statistic, vmap computes only once.
        (before, memories), size = memory, self.stack.size
        detail = Detail.SIGN if size > _FEW_SETTINGS else Detail.FIRES

        def judge_one(varying: dict[int, Array], own_memory: Any) -> tuple[Any, Any]:
            rule, unit_cost = self.stack.with_leaves(varying)
            own_memory, verdict = rule.judge(
                own_memory, progress._replace(unit_cost=unit_cost), detail
            )
            return own_memory, verdict[2:]

        memories, (margins, reason, winner) = jax.vmap(judge_one, axis_size=size)(
            self.stack.varying, memories
        )
        stop = jnp.where(margins >= 0, progress.batch, jnp.where(margins < 0, 0, -progress.batch))
        endings = Endings(
            *(
                None if old is None else stored(jnp.where(before.stop == 0, new, old))
                for old, new in zip(before, (stop, reason, winner), strict=True)
            )
        )
        waiting = total((endings.stop == 0).astype(float))
        margin = jnp.where((waiting == 0) & (not self.to_horizon), 1.0, -1.0)
        return (endings, memories), Verdict(margin, margin, margin)


class Record(NamedTuple):
    """What stopping after each batch would give, with all outcomes in. Batches are last."""

    regret: Any
    experiment_regret: Any
    variance: Any  # The largest ‖S‖ of any arm, or 0 while an arm has no fit.
    fitted: Any
    selected: Any  # The arm that leads at the look.


def record_of(design: Design, run: Run, with_variance: bool = True, smooth: bool = False) -> Record:
    leader, run = leading_arm(design, run.state), settled(design, run)
    fit, variance = run.state.fit, None
    if with_variance:
        sizes = fit.inverse_gram_norm() * fit.noise_variance(ddof=False)
        variance = jnp.where(fit.ready.all(), sizes.max(), 0)
    regret = learned_regret(design, run, smooth)
    return Record(regret, run.experiment_regret, variance, fit.ready.all(), leader)


class SharedRuns(NamedTuple):
    stop_batch: Any  # (runs, settings)
    fired: Any  # (runs, settings)
    finite: Any  # (runs, settings)
    record: Record  # (runs, batches)
    selected: Any  # (runs, settings): the arm that led at the last look
    reason: Any  # (runs, settings): a place in `reasons_of`, where the rule fired; None if it is 0
    winner: Any  # (runs, settings): the arm that superiority named, or −1; None without that rule
    best: Any  # (runs, settings or 1): with that rule, the strictly best arm at the stop, or −1


def _best_arms(design: Design, beta: Array, stops: Array) -> Array:
    if not design.world.gaps_move:
        return best_arm(design, beta, 1)[None]
    by_batch: Array = jax.lax.map(
        lambda batch: best_arm(design, beta, batch), batch_numbers(design)
    )
    return by_batch[stops - 1]


def shared_chunk(with_variance: bool, shared: tuple[Stack, Settings], by_run: Any) -> SharedRuns:
    """Each run has its own values of the leaves in which the stacked designs differ."""
    (designs, settings), (keys, wanted, varying) = shared, by_run
    design = unchecked(designs.with_leaves(varying), stop=settings)

    def observe(design: Design, run: Run, batch: Batch, verdict: Verdict) -> Record:
        return record_of(design, run, with_variance)

    axes = unchecked(designs.axes(), stop=None)
    runs, record = run_chunk(design, keys, wanted, observe, axes)
    was_running = runs.state.rule_memory[0].stop == 0
    runs = jax.vmap(finished, (axes, 0))(design, runs)
    (stops, reason, winner), last = runs.state.rule_memory[0], runs.state.batches[:, None]
    stop_batch = jnp.where(stops == 0, last, jnp.abs(stops))
    finite = (stops >= 0) & (runs.state.finite[:, None] | (stop_batch < last))
    leaders = jnp.take_along_axis(record.selected, stop_batch - 1, 1)
    selected, best = jnp.where(was_running, runs.leader[:, None], leaders), None
    if winner is not None:
        winner = jnp.where(stops > 0, winner, -1)
        best = jax.vmap(_best_arms, (axes, 0, 0))(design, runs.beta, stop_batch)
    return SharedRuns(stop_batch, stops > 0, finite, record, selected, reason, winner, best)


def settings_of(designs: Sequence[Design], to_horizon: bool = False) -> Settings:
    return Settings(Stack.of([(design.stop, design.unit_cost) for design in designs]), to_horizon)


def without_rule(design: Design) -> Design:
    """All that shapes a run before it stops."""
    return unchecked(design, stop=None, unit_cost=None)


def shared_runs(
    designs: Stack,
    settings: Settings,
    runs: range,
    *,
    seed: int,
    double: bool,
    with_variance: bool = False,
) -> Iterator[SharedRuns]:
    """Chunks that hold all of ``runs`` for the first design, then for the second, and so on."""

    def lanes(numbers: np.ndarray) -> tuple[np.ndarray, Any]:
        which, run = np.divmod(numbers, len(runs))
        return runs.start + run, {place: values[which] for place, values in designs.varying.items()}

    kernel, size = chunks.sharded(shared_chunk, with_variance), chunks.chunk_size(designs.first)
    shared = (unchecked(designs, size=0, varying=dict.fromkeys(designs.varying, 0)), settings)
    numbers = range(designs.size * len(runs))
    return chunks.map_runs(
        kernel, shared, numbers, seed=seed, size=size, double=double, lanes=lanes
    )
