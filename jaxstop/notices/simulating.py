"""Notices about designs, simulations and sweeps."""

from jaxstop.notices.notice import notice


@notice()
def sigma_off_scale(whose: str, sigma: float, noise: float) -> str:
    return (
        f"{whose} sigma is {sigma:.3g}, but the rewards' noise is about {noise:.2g}. Use that, or "
        "leave sigma out to have it estimated."
    )


@notice()
def threshold_off_scale(name: str, value: float, too_loose: bool, fitting: float) -> str:
    fires = "fires at once" if too_loose else "cannot fire before the horizon"
    return (
        f"{name} = {value:.3g} is far off the rewards' scale, so the rule {fires}. With {name} = "
        f"{fitting:.2g} it would fire about halfway."
    )


@notice()
def ridge_off_scale(coefficient: float, distance: float, fitting: float) -> str:
    return (
        f"a coefficient of {coefficient:.3g} is {distance:.0f} standard deviations out under the "
        "ridge's prior. The ridge then pulls hardest on the arm with the fewest units, and a rule "
        f"can take that for a lead. Centre the rewards, or lower the ridge to {fitting:.1g}."
    )


@notice()
def singular_runs(count: int, runs: int) -> str:
    return (
        f"{count:,} of {runs:,} runs ended with an arm that has no fit; their regret is that of "
        "choosing at random. Use more units, a larger clip, less collinear contexts, or a ridge "
        "in the design's model."
    )


@notice()
def needs_epsilon() -> str:
    return (
        "GLR reached the horizon. With epsilon = 0 it cannot stop where the best arms tie or "
        "cross, and is slow where they nearly do: set epsilon to the largest gap that you would "
        "accept."
    )


@notice()
def needs_clip(policy: str) -> str:
    return (
        f"GLR reached the horizon. {policy} gives few units to arms that are behind, above all "
        "while the best arms tie, but GLR must rule those out too: give the policy a clip, or "
        "raise max_batches."
    )


@notice()
def non_finite_runs(count: int, runs: int) -> str:
    return (
        f"{count:,} of {runs:,} runs met a non-finite value, so no mean is given. A "
        "sampler, policy or rule gave NaN or infinity, probabilities did not sum to 1, a Bernoulli "
        "mean left [0, 1], or a rule named an arm that does not exist."
    )


@notice()
def in_source(source: str, message: str) -> str:
    """Another notice, about one of several designs or files."""
    return f"in {source}, {message}"
