"""Inference given the stop time, by rerunning the experiment under each null value."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, check_choice, check_whole
from jaxstop.data.log import Log
from jaxstop.engine.chunks import in_threads
from jaxstop.inference.method import EVEN_NOISE, Answer, Answers, Question, SigmaMethod
from jaxstop.inference.replay.ranks import LEAST_WORTH, Line, Rank, rank
from jaxstop.inference.replay.reruns import Group, Replayer

STEP = 0.5
"""The spacing, in standard errors, of the null values between which ends are interpolated."""
REACH = 15.0
"""An end that is further than this many standard errors away is reported as unbounded."""
STARVED = 2 / 3
"""An arm counts as starved below this part of an even share, as in nearly all late stops."""

Draw = Callable[[list[np.ndarray]], list[Group]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Replay(SigmaMethod):
    """Hybrid resampling (Chuang and Lai 2000), conditional on the stop time.

    Args:
        noise: ``"gaussian"``, ``"bernoulli"``, or ``"residuals"`` to resample each arm's own.
            By default, Bernoulli for 0/1 rewards and Gaussian otherwise.
        kept: draw until the test and both ends are as precise as this many independent runs that
            stopped at the observed batch would make them.
        max_runs: the most reruns for one contrast. What they leave unresolved is unbounded.
    """

    noise: str | None = None
    kept: int = 2000
    max_runs: int = 300_000

    name: ClassVar[str] = "replay"
    needs_design: ClassVar[bool] = True
    assumes: ClassVar[str] = (
        "that the design's policy and rule were followed; it holds given the "
        "batch at which the experiment stopped"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise is not None:
            check_choice("noise", self.noise, ["gaussian", "bernoulli", "residuals"])
        check_whole("kept", self.kept, at_least=LEAST_WORTH)
        check_whole("max_runs", self.max_runs, at_least=self.kept)

    def answer(self, question: Question) -> Answers:
        log, (design, history) = question.log, question.stopped_by(self.name)
        noise = self.noise or ("bernoulli" if log.is_binary else "gaussian")
        if noise == "bernoulli" and not log.is_binary:
            raise InputError("Bernoulli noise needs rewards that are all 0 or 1")
        self.check_noise_is_seen(log)
        variances, covariance = self.variances(log), self.covariance(log)
        replayer = Replayer(design, log, history, noise, self.sigma, np.sqrt(variances))
        drawn, non_finite = 0, False

        def draw(betas: list[np.ndarray]) -> list[Group]:
            nonlocal drawn, non_finite
            jobs = enumerate(betas, drawn)
            groups = list(
                in_threads(
                    lambda j: replayer.group(j[1], question.seed, j[0]), jobs, question.workers
                )
            )
            drawn, non_finite = drawn + len(groups), non_finite or any(g.non_finite for g in groups)
            return groups

        # Small levels need more runs for the same relative error in the tail.
        search = _Search(
            draw,
            self.kept * max(1, 0.05 / question.alpha),
            self.max_runs // replayer.size,
            replayer.size,
        )
        answers = []
        for index, weights in enumerate(question.weights):
            direction = np.einsum("kij,kj->ki", covariance, weights)
            direction /= np.sqrt((weights * direction).sum())
            line = Line(weights, direction, variances if noise == "gaussian" else None)
            answers.append(search.contrast(question, index, line))
            if question.progress:
                question.progress(index + 1, len(question.weights))
        joint = None if question.joint is None else search.joint(log, variances, question.joint)
        diagnostics = {"noise": noise, "runs": drawn * replayer.size}
        if joint is not None:
            diagnostics["joint_runs_kept"] = round(joint.kept)
        warnings = _noise_warnings(log, noise) + _starved_arm_warnings(log, noise)
        warnings += search.warnings(question, answers, joint)
        if non_finite:
            warnings += (
                "some reruns met a non-finite value in the policy or rule, and were left out.",
            )
        joint_p = None if joint is None else joint.above if joint.resolved else np.nan
        assumed = "0/1 rewards" if noise == "bernoulli" else EVEN_NOISE
        return Answers(answers, joint_p, diagnostics, warnings, assumed)


class _Crossing(NamedTuple):
    """Where a share passes its level, and the null values whose ranks decide that."""

    place: float
    se: float
    deciding: list[float]


def _crossing(ranks: dict[float, Rank], level: float, side: int) -> _Crossing:
    """The outermost place on ``side`` (−1 or 1) whose tail share is still above ``level``."""

    def share(place: float) -> float:
        return ranks[place].below if side > 0 else ranks[place].above

    resolved = [place for place in sorted(ranks, reverse=side < 0) if ranks[place].resolved]
    accepted = [place for place in resolved if share(place) > level]
    if not accepted:
        inward = _on_grid(resolved[0] - side * STEP, ranks) if resolved else min(ranks, key=abs)
        return _Crossing(side * np.inf, np.nan, [] if inward is None else [inward])
    inner = accepted[-1]
    outer = _on_grid(inner + side * STEP, ranks)
    if outer is None or not ranks[outer].resolved:
        return _Crossing(side * np.inf, np.nan, [] if outer is None else [outer])
    # On the normal scale, the share is close to a straight line.
    near, far, wanted = special.ndtri([min(share(inner), 1 - 1e-9), share(outer), level])
    part = (near - wanted) / (near - far)
    worth = 1 / ((1 - part) / ranks[inner].worth + part / ranks[outer].worth)
    error = np.sqrt(2 * np.pi * level * (1 - level) / worth) * np.exp(wanted**2 / 2)
    return _Crossing(inner + part * (outer - inner), error * STEP / (near - far), [inner, outer])


def _on_grid(place: float, grid: dict[float, Rank]) -> float | None:
    nearest = min(grid, key=lambda other: abs(other - place))
    return nearest if abs(nearest - place) < STEP / 4 else None


class _Search(NamedTuple):
    """Spends reruns where they decide the result."""

    draw: Draw
    kept: float
    most_groups: int
    group_size: int

    def contrast(self, question: Question, index: int, line: Line) -> Answer:
        estimate, shared = question.estimates[index], line.variances is not None
        null = float((question.nulls[index] - estimate) / line.se)
        # The null value is on the grid, so the test and the interval never disagree.
        steps = np.arange(np.ceil((-REACH - null) / STEP), (REACH - null) / STEP)
        ranks = (
            {float(null + STEP * step): Rank() for step in steps}
            if question.intervals
            else {null: Rank()}
        )
        places = [place for place in ranks if abs(place) < 3.2][:: 2 if shared else 1] or [null]
        ends: list[_Crossing] = []
        while places and sum(line.groups_at.values()) < max(self.most_groups, 1):
            betas = [question.log.anchor + place * line.direction for place in places]
            line.add(list(zip(places, self.draw(betas), strict=True)))
            low, high = min(line.groups_at) - 1.2 * shared, max(line.groups_at) + 1.2 * shared
            ranks.update({place: line.rank_at(place) for place in ranks if low <= place <= high})
            wanted = {null: self.kept}
            if question.intervals:
                levels = ((question.alpha / 2, -1), (0.5, 1), (question.alpha / 2, 1))
                ends = [_crossing(ranks, level, side) for level, side in levels]
                # The median needs fewer runs than the tails for the same error.
                wanted = dict.fromkeys(ends[1].deciding, self.kept / 4)
                wanted |= dict.fromkeys(ends[0].deciding + ends[2].deciding, self.kept)
                if null in ranks and ends[0].place < null < ends[2].place:
                    wanted.setdefault(null, self.kept / 4)
            places = self._next_places(line, ranks, wanted)
        test = _rank_of_null(ranks, null, question.alpha)
        details = {"runs_kept": line.runs_kept, "effective_runs": round(test.kept)}
        p, p_se = (
            (min(1.0, 2 * min(test.above, test.below)), 2 * test.se)
            if test.resolved
            else (np.nan, np.nan)
        )
        if not ends:
            return Answer(np.nan, p_value=p, details={**details, "p_value_se": p_se})
        lower, median, upper = (estimate + end.place * line.se for end in ends)
        errors = {
            "p_value_se": p_se,
            "lower_se": ends[0].se * line.se,
            "upper_se": ends[2].se * line.se,
        }
        return Answer(
            median if np.isfinite(median) else np.nan, lower, upper, p, {**details, **errors}
        )

    def _next_places(
        self, line: Line, ranks: dict[float, Rank], wanted: dict[float, float]
    ) -> list[float]:
        places = []
        for place, target in wanted.items():
            found = ranks[place]
            shortfall = max(
                target / max(found.worth, 1), max(LEAST_WORTH, target / 10) / max(found.kept, 1)
            )
            if shortfall > 1:
                so_far = max(line.groups_at.get(place, 0), 1)
                places += [place] * int(np.ceil(so_far * min(shortfall - 1, 3)))
        room = max(self.most_groups - sum(line.groups_at.values()), 0)
        return (
            places
            if len(places) <= room
            else [places[i * len(places) // room] for i in range(room)]
        )

    def joint(self, log: Log, variances: np.ndarray, beta: np.ndarray) -> Rank:
        """The rank of Wald's statistic among reruns from ``beta``."""
        gap = log.anchor - beta
        observed = float(np.einsum("ki,kij,kj,k->", gap, log.totals.gram, gap, 1 / variances))
        parts: list[np.ndarray] = []
        found = Rank()
        while found.kept < self.kept and len(parts) < max(self.most_groups, 1):
            for group in self.draw(
                [beta] * int(np.clip(len(parts), 1, max(self.most_groups - len(parts), 1)))
            ):
                score, inverse, variance = (
                    p[group.kept] for p in (group.score, group.inverse_gram, group.variance)
                )
                values = np.einsum(
                    "rki,rkij,rkj,rk->r", score, inverse, score, 1 / variance, dtype=float
                )
                family = len(parts) * self.group_size + group.founder[group.kept]
                parts.append(np.array(np.broadcast_arrays(values, group.log_weight, family)))
            values, log_weights, families = np.concatenate(parts, axis=1)
            found = rank(values, observed, log_weights, families.astype(int))
        return found

    def warnings(
        self, question: Question, answers: list[Answer], joint: Rank | None
    ) -> tuple[str, ...]:
        unresolved = [np.isnan(answer.p_value) for answer in answers]
        if question.intervals:
            unresolved = [
                u or np.isinf(a.upper - a.lower) for u, a in zip(unresolved, answers, strict=True)
            ]
        found = []
        if any(unresolved):
            found.append(
                f"for {sum(unresolved)} of {len(answers)} contrasts, too few reruns resemble the "
                "log to resolve an end or the test: they stop at another batch, or their rewards "
                "never vary. Such an end is unbounded; a larger max_runs may resolve it."
            )
        if joint is not None and not joint.resolved:
            found.append(
                "the joint test is unresolved: under its null, almost no rerun stops at the "
                "observed batch."
            )
        return tuple(found)


def _rank_of_null(ranks: dict[float, Rank], null: float, alpha: float) -> Rank:
    """The null value's own rank, or the nearest rejected one, which bounds it from above."""
    if null in ranks and ranks[null].resolved:
        return ranks[null]
    nearer = [
        place for place, found in ranks.items() if found.resolved and (null - place) * null > 0
    ]
    found = ranks[min(nearer, key=lambda place: abs(place - null))] if nearer else Rank()
    return found if (found.below if null > 0 else found.above) <= alpha / 2 else Rank()


def _noise_warnings(log: Log, noise: str) -> tuple[str, ...]:
    means = log.rewards - log.residuals
    outside = float((np.abs(means - 0.5) > 0.5).mean())
    if noise == "bernoulli" and outside > 0.05:
        return (
            f"{outside:.0%} of the fitted chances lie outside [0, 1] and are clipped in the "
            "reruns, so the level is approximate.",
        )
    for arm, name in enumerate(log.arm_names if noise == "gaussian" else ()):
        own = log.residuals[log.arms == arm]
        spread = own.std() or 1
        kurtosis = ((own / spread) ** 4).mean()
        if kurtosis > 4 + 6 * np.sqrt(24 / len(own)):
            return (
                f"arm {name!r} has heavy-tailed residuals (kurtosis {kurtosis:.1f}), but the "
                'reruns are Gaussian. Consider noise="residuals".',
            )
    return ()


def _starved_arm_warnings(log: Log, noise: str) -> tuple[str, ...]:
    """For the kinds of log where the coverage study finds late stops short of the level."""
    shares = np.asarray(log.totals.counts) / log.rows
    if shares.min() >= STARVED / len(shares) or (len(shares) == 2 and noise != "bernoulli"):
        return ()
    return (
        f"arm {log.arm_names[shares.argmin()]!r} got only {shares.min():.0%} of the units. If it "
        "was starved by chance and not because it is worse, the estimates that the reruns start "
        "from are biased. With three or more arms or 0/1 rewards, a 95% interval then covers "
        "about 92% of the time.",
    )
