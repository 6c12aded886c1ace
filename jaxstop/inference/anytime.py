"""Confidence sequences: intervals that hold whenever, and why ever, the experiment stopped."""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import optimize, special

from jaxstop.base.checks import check_number, listed
from jaxstop.data.log import Log
from jaxstop.inference.method import (
    EVEN_NOISE,
    Answer,
    Answers,
    Method,
    Question,
    contrast_variances,
)
from jaxstop.numerics.regression import generalised_inverse, inverse


@dataclasses.dataclass(frozen=True, kw_only=True)
class Anytime(Method):
    """A confidence sequence. Its promise is over all stop times together, not for each one.

    Args:
        noise_bound: R, where the noise is R-sub-Gaussian: half the range of bounded rewards. With
            it, and for 0/1 rewards, the self-normalised bound of Abbasi-Yadkori, Pál and
            Szepesvári (2011) is used. Otherwise a normal-inverse-gamma mixture is.
    """

    noise_bound: float | None = None

    name: ClassVar[str] = "anytime"
    assumes: ClassVar[str] = "nothing about the assignments or the stop"

    def __post_init__(self) -> None:
        if self.noise_bound is not None:
            check_number("noise_bound", self.noise_bound, above=1e-100, below=1e100)

    def answer(self, question: Question) -> Answers:
        bound = self.noise_bound or (0.5 if question.log.is_binary else None)
        return _mixture(question) if bound is None else _self_normalised(question, bound)


def _self_normalised(question: Question, bound: float) -> Answers:
    log, (arms, terms) = question.log, question.log.shape
    # The mixture's scale comes from the first contexts, which no reward has influenced.
    ends = log.batch_lengths.cumsum()
    for end in ends[_doubling(len(ends)) - 1]:
        first = log.contexts[:end]
        ridge = (first.T * log.weights[:end]) @ first / (4 * arms)
        if generalised_inverse(ridge)[1] == terms:
            break
    grams = np.asarray(log.totals.gram)
    price = (np.linalg.slogdet(grams + ridge)[1] - np.linalg.slogdet(ridge)[1]) / 2
    shape = 2 * bound**2 * log.inverse_grams @ (grams + ridge) @ log.inverse_grams
    prices, spreads = question.involved @ price, contrast_variances(question.weights, shape).sum(1)
    reaches = np.sqrt(spreads * (prices - np.log(question.alpha)))
    p_values = np.exp(np.minimum(prices - (question.estimates - question.nulls) ** 2 / spreads, 0))
    rows = zip(question.estimates, reaches, p_values, strict=True)
    answers = [Answer(centre, centre - reach, centre + reach, p) for centre, reach, p in rows]
    joint = None
    if question.joint is not None:
        gap = log.coefficients - question.joint
        joint = np.exp(min(price.sum() - np.einsum("ki,kij,kj->", gap, inverse(shape), gap), 0))
    spread = float(np.sqrt(np.max(log.totals.squares / log.totals.counts)))
    warning = f"the residuals' spread is {spread:.3g}, so the noise bound {bound:g} is too small."
    diagnostics = {"bound": "self-normalised", "noise_bound": bound}
    assumed = f"noise within a range of {2 * bound:g}, or as light-tailed"
    return Answers(answers, joint, diagnostics, (warning,) * (spread > 1.2 * bound), assumed)


def _doubling(count: int, start: int = 1) -> np.ndarray:
    """``start``, twice that, and so on, ending with ``count``."""
    return np.unique(np.minimum(start * 2 ** np.arange(count.bit_length() + 1), count))


class _Sample(NamedTuple):
    """The least-squares fit of some of an arm's rows, relative to the whole log's."""

    counts: int
    gram: np.ndarray
    shift: np.ndarray
    rss: float

    @classmethod
    def of(cls, contexts: np.ndarray, residuals: np.ndarray) -> "_Sample | None":
        """None if the rows leave β or σ undetermined."""
        gram = contexts.T @ contexts
        inverted, rank = generalised_inverse(gram)
        shift = inverted @ (contexts.T @ residuals)
        rss = float(((residuals - contexts @ shift) ** 2).sum())
        determined = len(contexts) > rank == len(gram) and rss > 1e-12 * (residuals @ residuals)
        return cls(len(contexts), gram, shift, rss) if determined else None

    def log_evidence(self) -> float:
        """The likelihood integrated over a flat prior on β and log σ, up to a constant."""
        half = (self.counts - len(self.gram)) / 2
        volume = np.linalg.slogdet(self.gram)[1] / 2
        return float(special.gammaln(half) - half * np.log(np.pi * self.rss) - volume)


def _judged_sample(log: Log, arm: int, seed: int) -> tuple[_Sample, float] | None:
    """The rows that the mixture judges, and the log of their best likelihood over the mixture's.

    The mixture is the posterior from the arm's first rows, which it then does not judge.
    """
    own = np.flatnonzero(log.arms == arm)
    # Sorting ordered each batch by reward, so its rows are put in a random order.
    shuffle = np.random.default_rng(seed).random(len(own))
    own = own[np.lexsort((shuffle, log.batches[own]))]
    contexts, residuals = log.contexts[own], log.residuals[own]
    in_first_batch = int((log.batches[own] == log.batches[own[0]]).sum())
    for first in _doubling(len(own), max(in_first_batch // 2, 2 * log.shape[1] + 2)):
        if training := _Sample.of(contexts[:first], residuals[:first]):
            judged, whole = (
                _Sample.of(contexts[first:], residuals[first:]),
                _Sample.of(contexts, residuals),
            )
            if judged is None or whole is None:
                return None
            best = -judged.counts / 2 * (np.log(2 * np.pi * judged.rss / judged.counts) + 1)
            return judged, best - whole.log_evidence() + training.log_evidence()
    return None


def _mixture_answer(
    question: Question, index: int, samples: dict[int, tuple[_Sample, float]]
) -> Answer:
    weights, estimate = question.weights[index], question.estimates[index]
    centre = estimate + sum(weights[arm] @ sample.shift for arm, (sample, _) in samples.items())
    price = sum(own for _, own in samples.values())
    counts = np.array([sample.counts for sample, _ in samples.values()])
    spreads = [
        s.rss * weights[arm] @ inverse(s.gram) @ weights[arm] for arm, (s, _) in samples.items()
    ]

    def reach(surprise: float) -> float:
        # The set is Σ N/2·log(RSS(β)/RSS) ≤ budget. Convexity and Cauchy-Schwarz bound its extent.
        growth = np.minimum(2 * (price + surprise) / counts, 500)
        return float(np.sqrt(np.dot(spreads, np.expm1(growth))))

    gap, most = abs(centre - question.nulls[index]), 700.0
    surprise = 0.0 if gap <= reach(0) else most
    if reach(0) < gap < reach(most):
        surprise = optimize.brentq(lambda s: reach(s) - gap, 0, most)
    half = reach(-np.log(question.alpha))
    return Answer(estimate, centre - half, centre + half, np.exp(-surprise))


def _mixture(question: Question) -> Answers:
    log = question.log.in_canonical_order()
    found = {arm: _judged_sample(log, arm, question.seed) for arm in range(len(log.arm_names))}
    samples = {arm: sample for arm, sample in found.items() if sample}
    answers = []
    for index, involved in enumerate(question.involved):
        arms = np.flatnonzero(involved).tolist()
        if all(arm in samples for arm in arms):
            answers.append(_mixture_answer(question, index, {arm: samples[arm] for arm in arms}))
        else:
            answers.append(Answer(question.estimates[index], p_value=1.0))
    joint = None
    if question.joint is not None:
        evidence = 0.0
        for arm, (sample, price) in samples.items():
            gap = log.coefficients[arm] + sample.shift - question.joint[arm]
            evidence += sample.counts / 2 * np.log1p(gap @ sample.gram @ gap / sample.rss) - price
        joint = np.exp(-max(evidence, 0)) if len(samples) == len(found) else 1.0
    short = [name for arm, name in enumerate(log.arm_names) if arm not in samples]
    warning = (
        f"arm {listed(short)} has too few varying rows for anytime, so its intervals are unbounded."
    )
    return Answers(
        answers,
        joint,
        {"bound": "normal-inverse-gamma"},
        (warning,) if short else (),
        f"Gaussian {EVEN_NOISE}",
    )
