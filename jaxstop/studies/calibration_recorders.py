"""What ``calibrate`` keeps of each run, on the device: a few numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxstop.base.component import PyTree, unchecked
from jaxstop.engine.estimating import Estimates, Estimating, Memory, is_binary_world, true_beta
from jaxstop.engine.history import Ending
from jaxstop.engine.looks import last_look
from jaxstop.engine.outcomes import named_winner
from jaxstop.engine.recording import Ended, Save, Tally
from jaxstop.engine.sampling import counts_units
from jaxstop.engine.state import State
from jaxstop.engine.step import Info
from jaxstop.inference.aipw.aipw import AIPW, Look
from jaxstop.inference.aipw.sequence import Boundary
from jaxstop.inference.replay.deciding import Observation, decide
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.replay.reruns import rerun_design
from jaxstop.inference.wald import Wald
from jaxstop.numerics.random import Stream
from jaxstop.numerics.uneven_work import few_runs_at_a_time
from jaxstop.parts.design import Design
from jaxstop.parts.problems.contexts import LoggedContexts
from jaxstop.parts.problems.noise import BernoulliNoise, GaussianNoise


class Looks(NamedTuple):
    """How each arm's average effect against the first has fared so far."""

    missed: Bool[Array, " K-1"]  # at any look
    truth: Float[Array, " K-1"]  # its mean over the batches, under aipw's weights


class Calibrating(Tally):
    """One contrast by an estimator and by Wald. For ``aipw``, the average effects too."""

    estimating: Estimating

    @property
    def needs_horizon(self) -> bool:
        return self.estimating.needs_horizon

    @property
    def finishes_apart(self) -> bool:
        return self.estimating.finishes_apart

    @property
    def _has_effects(self) -> bool:
        return type(self.estimating.estimator) is AIPW

    @property
    def _alpha(self) -> float:
        return 1 - self.estimating.level

    def start(self, design: Design, state: State) -> tuple[Memory, Looks | None]:
        zero = jnp.zeros(design.world.shape[0] - 1)
        looks = Looks(zero > 0, zero) if self._has_effects else None
        return self.estimating.start(design, state), looks

    def after(self, design: Design, memory: PyTree, state: State, info: Info) -> PyTree:
        (before, looks), world = memory, design.world
        after = self.estimating.after(design, before, state, info)
        if looks is not None:
            # Where the gaps stay as they are, all lanes can share one batch's means.
            means = world.average_means(
                true_beta(world, state), info.batch if world.gaps_move else 1
            )
            weight = after.state.effects.weight
            share = jnp.where(weight > 0, 1 - before.state.effects.weight / weight, 0)
            truth = looks.truth + share * (means[1:] - means[0] - looks.truth)
            estimate, se, progress = self._effects(design, after)
            reach = Boundary(self._alpha, progress, len(truth)).multiplier * se
            looks = Looks(looks.missed | (jnp.abs(estimate - truth) > reach), truth)
        return after, looks

    def _effects(self, design: Design, memory: Memory) -> Look:
        look: Look = self.estimating.prepared(design)._effects(memory.state)  # type: ignore[attr-defined]
        return look

    def columns(self, design: Design, memory: PyTree, state: State) -> dict[str, Array]:
        (memory, looks), estimating = memory, self.estimating
        own = wald = estimating.estimates(design, memory, state)
        estimator, fit = estimating.estimator, estimating.fit(memory, state)
        if not (type(estimator) is Wald and estimator.sigma is None and not estimator.robust):
            plain = memory._replace(state=None, weights=None)
            wald = unchecked(estimating, estimator=Wald()).estimates(design, plain, state)
        own, wald = (Estimates(*(part[0] for part in each)) for each in (own, wald))
        columns = {
            "stop_batch": state.batches,
            "singular": ~fit.ready.all() & (state.fault == 0),
            "non_finite": state.fault != 0,
            **own._asdict(),
            "wald_width": wald.width,
            "wald_covered": wald.covers,
            "wald_error": wald.estimate - wald.truth,
        }
        if looks is None:
            return columns
        contrasts = jnp.asarray(estimating.weights(design))
        se = estimating.prepared(design)._details(fit, memory.state, contrasts).se[0]
        fixed, effects = Boundary(self._alpha, 1).fixed_multiplier, self._effects(design, memory)
        typical = memory.state.predictor.context_sum / fit.counts.sum()
        variances = (fit.covariance() * typical[None, :, None] * typical[None, None]).sum((1, 2))
        ratios = effects.se / jnp.sqrt(variances[1:] + variances[0])
        errors = effects.estimate - looks.truth
        return columns | {
            "fixed_covered": ~(jnp.abs(own.estimate - own.truth) > fixed * se),
            "effects_covered": ~looks.missed.any(),
            "effects_fixed_covered": 1 - (jnp.abs(errors) > fixed * effects.se).mean(),
            "effects_unresolved": 1 - jnp.isfinite(ratios).mean(),
            "effects_error": errors.mean(),
            "effects_se_over_wald": jnp.where(jnp.isfinite(ratios), ratios, jnp.nan).mean(),
        }


def _columns(run: Ended) -> dict[str, Array]:
    tally = run.save.tallies["contrast"]
    assert isinstance(tally, Calibrating)
    return tally.columns(run.design, run.sums["contrast"], run.state)


def calibrating(estimating: Estimating) -> Save:
    return Save(_columns, tallies={"contrast": Calibrating(estimating)})


def deciding(method: Replay, wald: Estimating) -> Save:
    """Whether replay's test accepts the truth, beside Wald's record of the same contrast."""
    return Save(_decision, _units, {"contrast": Calibrating(wald)}, method, is_large=True)


def _units(design: Design, state: State, info: Info) -> PyTree:
    return info.contexts.T, info.assigned, info.statistics


def _decision(run: Ended) -> dict[str, Array]:
    columns = _columns(run)
    design, state, wald = run.design, run.state, run.save.tallies["contrast"]
    assert isinstance(wald, Calibrating)
    (contexts, assigned, statistics), (ended, _) = run.trace, last_look(design, state)
    winner = named_winner(ended)
    ending = Ending(state.batches, jnp.array(True), state.batches == design.max_batches)
    seen = Observation(statistics, assigned, state.origin, ending, winner)
    logged = LoggedContexts(contexts, assigned.sum(2), counts_units(design), True)
    binary = bool(is_binary_world(design.world))
    method = unchecked(run.save.given, noise="bernoulli" if binary else "gaussian")
    noise = BernoulliNoise(True) if binary else GaussianNoise()
    reruns = rerun_design(design, np.zeros(design.world.shape), 1.0, logged, noise)
    weights, truth = jnp.asarray(wald.estimating.weights(design)[0]), columns["truth"]
    key, alpha = state.own_draws.jax_key(Stream.RESAMPLING), 1 - wald.estimating.level
    verdict = few_runs_at_a_time(lambda method, *rest: decide(method, alpha, *rest))(
        method, reruns, seen, weights, truth, key
    )
    return columns | verdict._asdict()
