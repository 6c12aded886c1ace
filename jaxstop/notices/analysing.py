"""Notices about what a log lets its reader conclude, whichever method gives the intervals."""

from collections.abc import Sequence

from jaxstop.base.checks import listed
from jaxstop.notices.notice import notice, option
from jaxstop.notices.phrases import setting


@notice("critical")
def sample_ratio_mismatch(
    arm: str,
    units: float,
    expected: float,
    source: str,
    p_value: float,
    order: Sequence[str] | None,
) -> str:
    other_cause = f"If one person has many rows, give {setting('unit')}."
    if order:
        other_cause = f"The shares would fit in another order: list them for {listed(order, 20)}."
    return (
        f"sample-ratio mismatch: arm {arm!r} has {units:,.0f} units, where {source} would give it "
        f"{expected:,.0f} (p {'< 1e-300' if p_value == 0 else f'= {p_value:.2g}'}). Rows have "
        "probably been lost, which can make an effect or hide one, so no arm is recommended. Find "
        f"the cause. {other_cause}"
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


def _capping(cap: str | None) -> str:
    return f", or lower the largest rewards with {setting('cap', cap)}" if cap else ""


@notice("critical")
def one_row_decides(row: str, reward: float, arm: str, cap: str | None) -> str:
    return (
        f"{row} decides the result: without its reward of {reward:,.6g} in arm {arm!r}, another "
        f"arm is clearly ahead. So no arm is recommended. Check that reward{_capping(cap)}."
    )


@notice()
def one_row_dominates(row: str, reward: float, arm: str, share: float, cap: str | None) -> str:
    return (
        f"{row}, with a reward of {reward:,.6g}, makes up {share:.0%} of the variance in arm "
        f"{arm!r}, so the intervals may be wrong. Check that reward{_capping(cap)}."
    )


@notice()
def rewards_too_skewed(arm: str, skewness: float, units_needed: float, cap: str | None) -> str:
    return (
        f"the rewards of arm {arm!r} have a skewness of {skewness:.3g}, so the intervals may miss "
        f"more often than they say. Wait until it has about {float(f'{units_needed:.2g}'):,.0f} "
        f"units{_capping(cap)}."
    )
