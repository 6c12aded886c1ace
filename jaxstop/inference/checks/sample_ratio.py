"""Whether the arms hold the shares of the units that they were meant to have.

Other shares mean lost rows more often than another split, and no reweighting repairs that
(Fabijan et al., 2019).
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, check_numbers, listed
from jaxstop.core.policies import UniformPolicy
from jaxstop.inference.evidence import Evidence
from jaxstop.logs.log import Log
from jaxstop.logs.probabilities import implied
from jaxstop.logs.rows import assigned, by_row, cell_sums
from jaxstop.show.notice import Notice, notice, option
from jaxstop.show.phrases import setting

Split = Sequence[float] | Mapping[str, float]

_BY_CHANCE = 1e-3
"""The usual level, since a mismatch voids the whole experiment."""
SURELY_DRAWN = 7
"""An arm that can expect this many units gets none less than once in 1,000 times."""
_LEAST_VARIANCE = 5
"""A count that varies less is too far from normal for a χ² test."""


def meant_shares(log: Log, split: Split) -> np.ndarray:
    """``split`` has a number for each arm, by name or in the order of the log's arms."""
    if isinstance(split, Mapping):
        by_place = {log.arm_index(arm): share for arm, share in split.items()}
        split = [by_place[place] for place in sorted(by_place)]
    check_numbers("split", split, above=0)
    if np.shape(split) != log.shape[:1]:
        raise InputError(f"split needs one share for each of the arms {listed(log.arm_names, 20)}")
    return np.asarray(split, float) / np.sum(split)


def _p_value(counts: np.ndarray, shares: np.ndarray, draws: np.ndarray) -> float:
    """Pearson's χ², for groups of ``draws`` that each have their own ``shares`` (groups, K)."""
    expected = draws @ shares
    covariance = np.diag(expected) - shares.T * draws @ shares
    judged = np.diag(covariance) >= _LEAST_VARIANCE
    variances, axes = np.linalg.eigh(covariance[judged][:, judged])
    varies = variances >= _LEAST_VARIANCE
    chi_square = (((counts - expected)[judged] @ axes[:, varies]) ** 2 / variances[varies]).sum()
    return float(special.chdtrc(varies.sum(), chi_square)) if varies.any() else 1.0


def _designed_shares(evidence: Evidence, by_batch: np.ndarray) -> np.ndarray:
    """Each batch's shares where they do not depend on earlier rewards, and otherwise 0."""
    log, design, stated = evidence.log, evidence.design, np.asarray(evidence.design_propensities)
    shares = stated[log.batch_lengths.cumsum() - 1]
    if design is None or isinstance(design.policy, UniformPolicy):
        return np.asarray(shares * ~((shares == 0) & (by_batch > 0)).any(1, keepdims=True))
    # A first batch of another size may be history from before the experiment.
    as_planned = by_batch[0].all() and 0.5 <= by_batch[0].sum() / design.sizes[0] <= 1
    shares[int(as_planned and np.ptp(stated[: log.batch_lengths[0]]) < 1e-6) :] = 0
    return np.asarray(shares)


def _logged_shares(log: Log, logged: np.ndarray) -> np.ndarray | None:
    """Rows may log only their own arm's. If those are steady in each batch, they give the rest."""
    if not np.isnan(shares := implied(logged)).any():
        return shares
    given = logged[assigned(log)]
    by_batch = cell_sums(log, given) / np.maximum(cell_sums(log), 1)
    is_steady = np.allclose(given, by_batch[log.batches, log.arms], atol=1e-6)
    totals = by_batch.sum(1, keepdims=True)
    return by_row(log, by_batch / totals) if is_steady and (abs(totals - 1) < 0.02).all() else None


def check_sample_ratio(
    evidence: Evidence, split: np.ndarray | None, trusts_logged: bool
) -> list[Notice]:
    """Against the shares ``split``, else the logged propensities, else the design."""
    log, design, draws, notices = evidence.log, evidence.design, evidence.log.weights, []
    if log.units is not None:  # A person's rows in one arm are one draw.
        draws = np.zeros(len(log.arms))
        draws[np.unique(log.units * log.shape[0] + log.arms, return_index=True)[1]] = 1
    by_batch = cell_sums(log, None if log.units is None else draws / log.weights).round()
    if split is not None and design and not isinstance(design.policy, UniformPolicy):
        split, notices = None, [split_unused()]
    logged = log.probabilities if trusts_logged else None
    if split is None and logged is not None and (shares := _logged_shares(log, logged)) is not None:
        source, counts = "the logged probabilities", by_batch.sum(0)
    elif split is not None or design is not None:
        source, draws = "the design" if split is None else "the split", by_batch.sum(1)
        meant = _designed_shares(evidence, by_batch) if split is None else split[None]
        # An arm that was added later, or retired, is no mismatch.
        meant = meant * ((by_batch > 0) | (meant * draws[:, None] < SURELY_DRAWN))
        shares = meant / np.maximum(meant.sum(1, keepdims=True), 1e-300)
        counts = meant.any(1) @ by_batch
    else:
        return [] if logged is not None else _doubt_uneven_shares(log, by_batch[by_batch.any(1)])
    if (p_value := _p_value(counts, shares, draws)) >= _BY_CHANCE:
        return notices
    expected = draws @ shares
    arm = int(np.argmin((counts - expected) / np.sqrt(np.maximum(expected, 1))))
    shortfall = log.arm_names[arm], counts[arm], expected[arm]
    return [sample_ratio_mismatch(*shortfall, source, p_value), *notices]


def _round_splits(shares: np.ndarray) -> list[np.ndarray]:
    """The splits near ``shares`` that someone might have chosen."""
    arms, smallest = len(shares), shares.min()
    steps = [arms, arms + 1, arms + 2, 10]
    steps += [20] * bool(smallest < 0.3) + [100] * bool(smallest < 0.05)
    parts = {step: np.maximum(np.rint(shares * step), 1) for step in steps}
    splits = [split for step, split in parts.items() if split.sum() == step]
    for odd in {int(shares.argmin()), int(shares.argmax())} if arms > 2 else ():
        control = np.clip(np.rint(shares[odd] * 20), 1, 19) / 20
        splits.append(np.where(np.arange(arms) == odd, control, (1 - control) / (arms - 1)))
    chosen = [split / split.sum() for split in splits if not _is_one_arm_short(split)]
    return [np.ones(arms) / arms, *chosen]


def _is_one_arm_short(split: np.ndarray) -> bool:
    """Even shares but for one that is a little smaller are what lost rows look like."""
    least, *others = np.sort(split)
    return bool(0.7 * others[0] < least < others[0] and np.allclose(others, others[0]))


def _doubt_uneven_shares(log: Log, by_batch: np.ndarray) -> list[Notice]:
    """Steady shares are no adaptive policy's, and a split is seldom as odd as 56 to 44."""
    counts, sizes = by_batch.sum(0), by_batch.sum(1)
    shares, total = counts / counts.sum(), counts.sum()[None]
    fits = (_p_value(counts, split[None], total) >= _BY_CHANCE for split in _round_splits(shares))
    if not counts.all() or any(fits):
        return []
    expected, freedom = np.outer(sizes, shares), (len(sizes) - 1) * (len(shares) - 1)
    chi_square = ((by_batch - expected) ** 2 / expected).sum()
    moves = freedom and special.chdtrc(freedom, chi_square) < 0.01
    return [] if moves else [uneven_shares(log.arm_names, shares.tolist())]


@notice("critical")
def sample_ratio_mismatch(
    arm: str, units: float, expected: float, source: str, p_value: float
) -> str:
    return (
        f"sample-ratio mismatch: arm {arm!r} has {units:,.0f} units, where {source} would give it "
        f"{expected:,.0f} (p {'< 1e-300' if p_value == 0 else f'= {p_value:.2g}'}). Rows have "
        "probably been lost, which can make an effect or hide one, so no arm is recommended. Find "
        f"the cause. If one person has many rows, give {setting('unit')}."
    )


@notice()
def uneven_shares(arms: Sequence[str], shares: Sequence[float]) -> str:
    held = ", ".join(f"{arm!r} {share:.1%}" for arm, share in zip(arms[:6], shares, strict=False))
    even = option("--split " + ",".join("1" * len(arms)), f"split={[1] * len(arms)}")
    return (
        f"the arms hold uneven shares of the units: {held}{' …' * (len(arms) > 6)}. If that was "
        f"not meant, rows have been lost and the effects may be biased. Give the shares that were "
        f"meant, such as {even}."
    )


@notice("info")
def split_unused() -> str:
    return f"the design's policy sets the arms' shares, so {setting('split')} was not used."
