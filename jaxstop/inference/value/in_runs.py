"""The value of a policy inside a simulation, beside the truth."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstop.backend.estimating import Estimates, observed, true_beta
from jaxstop.base.checks import InputError, unknown
from jaxstop.base.component import PyTree, static
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator, Intervals
from jaxstop.core.problems.trial import Trial
from jaxstop.core.step.learning import settled
from jaxstop.core.step.state import State, seen_fit, situated
from jaxstop.core.step.step import Info, init, step
from jaxstop.inference.aipw import scoring
from jaxstop.inference.aipw.regression import Look, Sums, batch_weight
from jaxstop.inference.aipw.scoring import Predictor, Window
from jaxstop.inference.aipw.sequence import Boundary
from jaxstop.inference.method import Answers, Question
from jaxstop.inference.units import Units, is_binary, weighted_sums
from jaxstop.inference.value import terms as valuing
from jaxstop.inference.value.terms import LEARNED, Crammed, Terms, greedy
from jaxstop.maths import meshes
from jaxstop.maths.linalg import linear_forms

Shares = Callable[[Array], Array]
"""From contexts (d, n) to every arm's probability (K, n)."""


class Valued(NamedTuple):
    predictor: Predictor
    window: Window
    sums: Sums
    binary: Array
    unreached: Array  # whether the policy has picked an arm that had no chance
    advantage: Array  # its true lead over the first arm, or over the baseline
    truth: Array  # its mean over the batches, under their weights
    missed: Array  # whether any look's interval has missed that


class PolicyValue(Estimator):
    """What :func:`evaluate` gives for a log, inside ``run``, ``calibrate`` and ``sweep``.

    Where that would refuse a run's log, the interval is unbounded. The learned policy is the one by
    the design's model, which under drift has batch levels only if you have asked for them.

    Args:
        policy: a JAX function from contexts (n, d) to arms (n,), counted from 0, or to
            probabilities (n, K); an arm's name; or ``"learned"``.
        baseline: another such policy, but not ``"learned"``. The value is then the difference.

    >>> import jaxstop as js
    >>> js.PolicyValue("learned", baseline="0").name
    'learned_value'
    """

    policy: Any = static()
    baseline: Any = static(default=None)

    _needs_horizon: ClassVar[bool] = True
    _has_own_target: ClassVar[bool] = True

    def validate(self) -> None:
        for role, policy in (("policy", self.policy), ("baseline", self.baseline or "")):
            if not (callable(policy) or isinstance(policy, str | int)):
                raise InputError(
                    f"{role} must be a function of the contexts or an arm's name, got "
                    f"{type(policy).__name__}"
                )
        if self.baseline == LEARNED:
            raise InputError("the learned policy cannot be the baseline: swap the two")

    @property
    def name(self) -> str:
        return "learned_value" if self.policy == LEARNED else "policy_value"

    @property
    def needs_units(self) -> bool:
        return True

    def answer(self, question: Question) -> Answers:
        raise InputError("PolicyValue is for simulations: on a log, use evaluate")

    def _given(self, policy: Any, columns: Array) -> Array:
        world, count = self._setup.design.world, columns.shape[1]
        arms = jnp.arange(world.shape[0], dtype=float)[:, None]
        if not callable(policy):
            names = world.arm_names or tuple(map(str, range(len(arms))))
            if str(policy) not in names:
                raise unknown("arm", str(policy), names)
            choices = jnp.full(count, names.index(str(policy)))
        else:
            choices = jnp.asarray(policy(columns.T))
        if choices.shape not in ((count,), (count, len(arms))):
            raise InputError(
                f"the policy must give arms as (n,) or probabilities as (n, {len(arms)}), got "
                f"{choices.shape} for {count} contexts"
            )
        choices = choices.astype(float)
        shares = choices.T if choices.ndim == 2 else jnp.where(choices[None] == arms, 1.0, 0.0)
        # NaN makes the interval invalid, where other shares would make it wrong.
        is_sound = (shares >= 0).all(0) & (jnp.abs(shares.sum(0) - 1) <= 1e-4)
        return jnp.where(is_sound[None], shares, jnp.nan)

    def _own(self, columns: Array) -> Array:
        return self._given(self.policy, columns)

    def _against(self, columns: Array) -> Array | None:
        return None if self.baseline is None else self._given(self.baseline, columns)

    def _advantage(self, design: Design, state: State, batch: Any, shares: Shares) -> Array:
        world = design.world
        columns = jnp.asarray(world.typical_contexts(), float).T
        if isinstance(world, Trial):  # Its coefficients only summarise its table.
            gains = jnp.asarray(world.rewards - world.rewards[:, :1], float).T
        else:
            gains = world.gains(true_beta(world, state), columns, jnp.asarray(batch))
        against = self._against(columns)
        return ((shares(columns) - (0 if against is None else against)) * gains).sum(0).mean()

    def _begin(self, design: Design, state: State, shares: Shares) -> Valued:
        smallest, no = self._setup.smallest_batch, jnp.array(False)
        scorer = Predictor.empty(*design.world.shape, smallest), Window.empty(2, smallest)
        sums, zero = Sums.empty(1 + (self.baseline is not None)), jnp.zeros(())
        advantage = zero if design.world.gaps_move else self._advantage(design, state, 1, shares)
        return Valued(*scorer, sums, ~no, no, advantage, zero, no)

    def _scored(self, before: Valued, info: Info, shares: Shares) -> Valued:
        units = Units.of(observed(info), self._setup)
        counts, size = units.assigned.sum(0), info.statistics.counts.sum()
        recent = before.window.units_with(size)
        inverses, hopeless = scoring.inverse_propensities(units.propensities, recent)
        predictor, scored = scoring.score(before.predictor, units, info.statistics.gram, inverses)
        policies = shares(units.columns), self._against(units.columns)
        terms = Terms.of(*policies, scored.values, inverses, units.assigned > 0)
        lacking = (terms.picked & hopeless).any(0) & (counts > 0)
        window, means = before.window.mean_inverses(counts, terms.inverses[None], lacking[None])
        weight = jnp.ones(()) if self.policy == LEARNED else batch_weight(means)
        binary = before.binary & is_binary(observed(info), self._setup)
        members = jnp.where(terms.members, counts[None], 0)
        noise = weighted_sums(members.max(0)[None], scored.noise_terms(units, binary))[0]
        implied = weighted_sums(counts[None], terms.implied)[0] / size
        rows = counts, jnp.ones_like(counts)[None], terms.values[None]
        sums = before.sums.after(weight, (implied, members.sum(1), noise), rows)
        unreached = before.unreached | lacking.any()
        return Valued(predictor, window, sums, binary, unreached, *before[5:])

    def _with_truth(
        self, design: Design, before: Valued, after: Valued, state: State, shares: Shares
    ) -> Valued:
        """``design`` has its world as the batch found it."""
        world, value = design.world, before.advantage
        if world.gaps_move:
            value = self._advantage(design, state, state.batches, shares)
        if self.baseline is None and isinstance(world, Trial):
            value += jnp.asarray(world.rewards, float)[:, 0].mean()
        elif self.baseline is None:
            moves = world.gaps_move or world.level(state.batches) is not None
            value += world.average_means(true_beta(world, state), state.batches if moves else 1)[0]
        share = jnp.where(after.sums.weight > 0, 1 - before.sums.weight / after.sums.weight, 1)
        return after._replace(truth=before.truth + share * (value - before.truth))

    def _look(self, valued: Valued) -> Look:
        ones = jnp.ones_like(valued.sums.implied)
        look = valued.sums.look(ones[:1], ones, valued.binary, is_mean=True)
        estimate = look.estimate + (valued.predictor.centre if self.baseline is None else 0)
        estimate, se = (jnp.where(valued.unreached, jnp.nan, part) for part in (estimate, look.se))
        return look._replace(estimate=estimate, se=se)

    def _reach(self, look: Look, level: float) -> Array:
        boundary = Boundary.at(look, 1 - level, self._setup.horizon)
        multiplier = boundary.fixed_multiplier if self.policy == LEARNED else boundary.multiplier
        return jnp.asarray(look.se * multiplier)

    def _start(self, design: Design, state: State) -> Valued | None:
        return None if self.policy == LEARNED else self._begin(design, state, self._own)

    def _after(
        self, design: Design, before: PyTree, state: State, info: Info, level: float
    ) -> PyTree:
        if before is None:
            return None
        after = self._scored(before, info, self._own)
        after = self._with_truth(design, before, after, state, self._own)
        look = self._look(after)
        missed = jnp.abs(look.estimate - after.truth) > self._reach(look, level)
        return after._replace(missed=after.missed | missed)

    def _estimates(self, design: Design, valued: PyTree, state: State, level: float) -> Estimates:
        valued = self._crammed(design, state) if valued is None else valued
        look = self._look(valued)
        ends = Intervals.around(jnp.asarray(look.estimate), self._reach(look, level))
        is_sound = jnp.isfinite(valued.truth + valued.sums.cross.sum())
        parts = (*ends, valued.truth)
        return Estimates._make(jnp.where(is_sound, part, jnp.nan)[None] for part in parts)

    def _crammed(self, design: Design, ended: State) -> Valued:
        """Cramming's weights need the number of units, which is known only at the stop.

        So the run is drawn again from its key, which costs less than keeping every unit.
        """
        total, periods = _units(design, ended), min(valuing.MOST_PERIODS, design.max_batches)
        least, places = valuing.least_period(total), jnp.arange(periods)

        def final(columns: Array) -> Array:
            return greedy(linear_forms(_leads(design, ended), columns))

        def read(carry: PyTree) -> PyTree:
            before, valued, crammed, period, begun = carry
            state, info = step(design, before)
            after = self._scored(valued, info, lambda columns: _shares(crammed, columns, period))
            valued = self._with_truth(situated(design, before), valued, after, state, final)
            done = _units(design, state)
            renews = (done - begun >= least) & (total - done >= least)
            is_next, leads = renews & (places == period + 1), _leads(design, state)
            crammed = Crammed(
                jnp.where(is_next[:, None, None], leads[None], crammed.coefficients),
                jnp.where(is_next, total / (total - done), crammed.stretches),
            )
            return state, valued, crammed, period + renews, jnp.where(renews, done, begun)

        even = Crammed(jnp.zeros((len(places), *design.world.shape)), jnp.ones(len(places)))
        first = self._begin(design, ended, final)
        start = init(design, ended.key), first, even, jnp.int32(0), 0 * total
        _, valued, _, _, begun = meshes.while_loop(lambda carry: carry[0].running, read, start)
        unjudged = total - begun > valuing.LARGEST_LAST * total
        closed = False if ended.open_arms is None else ~ended.open_arms.all()
        judged: Valued = valued._replace(unreached=valued.unreached | unjudged | closed)
        return judged


def _shares(crammed: Crammed, columns: Array, period: Array) -> Any:
    def add(t: Array, total: Array) -> Any:
        means = linear_forms(crammed.coefficients[t], columns)
        return total + greedy(means, crammed.weight(t, period))

    nothing = jnp.zeros((crammed.coefficients.shape[1], columns.shape[1]))
    return meshes.fori_loop(jnp.int32(0), period + 1, add, nothing)


def _units(design: Design, state: State) -> Array:
    return jnp.asarray(design.units_by(state.batches), float)


def _leads(design: Design, state: State) -> Array:
    """What the run has learned from all its units so far. Until all arms have a fit, they tie."""
    fit = seen_fit(design, settled(design, state))
    return jnp.where(fit.ready.all(), fit.coefficients - fit.coefficients[:1], 0)
