"""What ``calibrate`` keeps of each run, on the device: a few numbers."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend.estimating import Estimating, Memory, is_binary_world, true_beta, truth_moves
from jaxstop.backend.recording import Ended, Save, Tally
from jaxstop.base.component import PyTree, static, unchecked
from jaxstop.core.design import Design
from jaxstop.core.problems.contexts import LoggedContexts
from jaxstop.core.problems.noise import BernoulliNoise, GaussianNoise
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.outcomes import named_winner
from jaxstop.core.step.sampling import counts_units
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.aipw.sequence import Boundary
from jaxstop.inference.following.history import Ending
from jaxstop.inference.replay.deciding import Observation, decide
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.replay.reruns import rerun_design
from jaxstop.inference.value.in_runs import PolicyValue
from jaxstop.inference.wald import Wald
from jaxstop.maths.random import Stream
from jaxstop.maths.uneven_work import few_runs_at_a_time


class Kept(NamedTuple):
    """What a run carries. What the calibration does not ask for is None."""

    memory: Memory
    missed: Any = None  # (K − 1,): whether each arm's effect has been missed at any look
    effects: Any = None  # (K − 1,): their true means over the batches, under aipw's weights
    truths: Any = None  # (batches, K): each batch's true contrast, and then its true effects


class Calibrating(Tally):
    """One contrast by an estimator and by Wald. For ``aipw``, the average effects too.

    Args:
        by_batch: keep each batch's truth, for a method that will weigh the batches of the log.
    """

    estimating: Estimating
    by_batch: bool = static(default=False)

    @property
    def needs_horizon(self) -> bool:
        return self.by_batch or self.estimating.needs_horizon

    @property
    def finishes_apart(self) -> bool:
        return self.estimating.finishes_apart

    def start(self, design: Design, state: State) -> Kept:
        memory, arms = self.estimating.start(design, state), design.world.shape[0]
        if type(self.estimating.estimator) is AIPW:
            return Kept(memory, jnp.zeros(arms - 1, bool), jnp.zeros(arms - 1))
        return Kept(memory, truths=jnp.zeros((design.max_batches, arms)) if self.by_batch else None)

    def after(self, design: Design, before: Kept, state: State, info: Info) -> Kept:
        world, beta = design.world, true_beta(design.world, state)
        kept = before._replace(memory=self.estimating.after(design, before.memory, state, info))
        if kept.missed is None and kept.truths is None:
            return kept
        # Where the gaps stay as they are, all lanes can share one batch's means.
        means = world.average_means(beta, info.batch if world.gaps_move else 1)
        effects = means[1:] - means[0]
        if kept.truths is not None:
            summary = world.projection(beta, info.batch if truth_moves(world) else 1)
            contrast = (self.estimating.weights(design)[0] * summary).sum()
            row = jnp.append(contrast, effects)
            return kept._replace(truths=kept.truths.at[info.batch - 1].set(row))
        weight, aipw = kept.memory.state.effects.weight, self.estimating.prepared(design)
        share = jnp.where(weight > 0, 1 - before.memory.state.effects.weight / weight, 0)
        truth = kept.effects + share * (effects - kept.effects)
        look = aipw._effects(kept.memory.state)
        boundary = Boundary.at(look, 1 - self.estimating.level, aipw._setup.horizon, len(truth))
        missed = jnp.abs(look.estimate - truth) > boundary.multiplier * look.se
        return kept._replace(missed=kept.missed | missed, effects=truth)


def _asked(run: Ended) -> Estimating:
    return cast(Calibrating, run.save.tallies["contrast"]).estimating


def _columns(run: Ended) -> dict[str, Array]:
    """What was seen of a run, from which ``judged`` makes a calibration's columns."""
    design, state, kept, estimating = run.design, run.state, run.sums["contrast"], _asked(run)
    memory, estimator = kept.memory, estimating.prepared(design)
    own, fit = estimating.estimates(design, memory, state), estimating.fit(memory, state)
    columns = {name: part[0] for name, part in own._asdict().items()}
    columns["stop_batch"] = jnp.where(fit.ready.all(), state.batches, 0)
    columns["non_finite"] = state.fault != 0
    if isinstance(estimator, PolicyValue):
        if memory.state is None:
            return columns
        return columns | {"se": estimator._look(memory.state).se, "missed": memory.state.missed}
    if not (type(estimator) is Wald and estimator.sigma is None and not estimator.robust):
        plain = memory._replace(state=None, weights=None)
        own = unchecked(estimating, estimator=Wald()).estimates(design, plain, state)
    columns |= {f"wald_{name}": part[0] for name, part in own._asdict().items()}
    if kept.missed is None and kept.truths is None:
        return columns
    typical = jnp.asarray(design.world.average_context(), float)
    variances = (fit.covariance() * typical[None, :, None] * typical[None, None]).sum((1, 2))
    columns["effects_wald_se"] = jnp.sqrt(variances[1:] + variances[0])
    if kept.truths is not None:
        return columns | {"truths": kept.truths}
    effects, contrasts = estimator._effects(memory.state), jnp.asarray(estimating.weights(design))
    return columns | {
        "se": estimator._details(fit, memory.state, contrasts).se[0],
        "effects_missed": kept.missed,
        "effects_error": effects.estimate - kept.effects,
        "effects_se": effects.se,
    }


def calibrating(estimating: Estimating, by_batch: bool = False) -> Save:
    return Save(_columns, tallies={"contrast": Calibrating(estimating, by_batch)})


def deciding(method: Replay, wald: Estimating) -> Save:
    """Whether replay's test accepts the truth, beside Wald's record of the same contrast."""
    return Save(_decision, _units, {"contrast": Calibrating(wald)}, method, is_large=True)


def _units(design: Design, state: State, info: Info) -> PyTree:
    return info.contexts.T, info.assigned, info.statistics


def _decision(run: Ended) -> dict[str, Array]:
    design, state, wald, columns = run.design, run.state, _asked(run), _columns(run)
    (contexts, assigned, statistics), (ended, _) = run.trace, last_look(design, state)
    ending = Ending(state.batches, jnp.array(True), state.batches == design.max_batches)
    seen = Observation(statistics, assigned, state.origin, ending, named_winner(ended))
    logged = LoggedContexts(contexts, assigned.sum(2), counts_units(design), True)
    binary = bool(is_binary_world(design.world))
    method = unchecked(run.save.given, noise="bernoulli" if binary else "gaussian")
    noise = BernoulliNoise(True) if binary else GaussianNoise()
    reruns = rerun_design(design, np.zeros(design.world.shape), 1.0, logged, noise)
    weights, truth = jnp.asarray(wald.weights(design)[0]), columns["truth"]
    key, alpha = state.own_draws.jax_key(Stream.RESAMPLING), 1 - wald.level
    verdict = few_runs_at_a_time(lambda method, *rest: decide(method, alpha, *rest))(
        method, reruns, seen, weights, truth, key
    )
    return columns | {"rejects": ~verdict.accepts, "settled": verdict.settled}
