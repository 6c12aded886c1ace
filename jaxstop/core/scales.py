"""Warnings for settings that are far off the data's scale, each with a value that would fit."""

from typing import Any

import numpy as np

from jaxstop.core.design import Design
from jaxstop.core.model import Model
from jaxstop.core.policies import PosteriorPolicy, UniformPolicy, known_sigma
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.identification import GLR
from jaxstop.core.rules.online import NoiseRule, OpportunityCost, Threshold, VarianceRule, is_known
from jaxstop.maths.regression import generalised_inverse
from jaxstop.show.notice import Notice, notice

_FAR_OFF = 4.0
"""A setting within this factor of the data's scale may well be meant."""
_NORMS = {"spectral": 2, "frobenius": "fro", "trace": "nuc"}


def scale_warnings(
    design: Design, spreads: np.ndarray, moments: np.ndarray, fits: np.ndarray
) -> list[Notice]:
    """From each arm's σ as the rewards show it, E[xxᵀ], and the model's ``fits`` (runs, K, d)."""
    if not (np.isfinite(spreads).all() and np.isfinite(moments).all() and spreads.max() > 0):
        return []
    warnings, rules = _ridge_warnings(design.model, spreads.max(), fits), flat_rules(design.stop)
    stated: list[tuple[str, Any]] = [("the policy's", known_sigma(design.policy))]
    stated += [("the rule's", rule.sigma) for rule in rules if isinstance(rule, NoiseRule)]
    for whose, sigma in stated:
        if is_known(sigma) and not 1 / _FAR_OFF < np.mean(sigma) / spreads.mean() < _FAR_OFF:
            warnings.append(sigma_off_scale(whose, float(np.mean(sigma)), spreads.mean()))
    if design.max_batches > 1 and not design.model.changes_fit:
        for rule in rules:
            if type(rule) in (Threshold, OpportunityCost) and isinstance(rule, VarianceRule):
                warnings += _threshold_warnings(design, rule, spreads, moments)
    return warnings


def _ridge_warnings(model: Model, sigma: float, fits: np.ndarray) -> list[Notice]:
    """A ridge is a prior around 0. Where that is far off, its pull on an arm passes for a lead."""
    fits = fits[np.isfinite(fits).all((1, 2))]
    if model.ridge is None or not len(fits):
        return []
    fit = fits.mean(0)
    if model.features is not None:
        fit = np.linalg.lstsq(np.concatenate(model.features), fit.ravel())[0][None]
    distances = np.abs(fit).max(0) * np.sqrt(model.ridge) / sigma
    if distances.max() < _FAR_OFF:
        return []
    largest = np.abs(fit[:, distances.argmax()]).max()
    return [ridge_off_scale(largest, distances.max(), (sigma / largest) ** 2)]


def horizon_warnings(design: Design) -> list[Notice]:
    """For an experiment that has reached its horizon."""
    epsilons = [rule.epsilon for rule in flat_rules(design.stop) if isinstance(rule, GLR)]
    if 0 in epsilons:
        return [needs_epsilon()]
    policy = design.policy
    is_unclipped = isinstance(policy.clip, float) and policy.clip == 0
    starves = isinstance(policy, PosteriorPolicy) and is_unclipped
    return [needs_clip(type(policy).__name__)] if epsilons and starves else []


def _threshold_warnings(
    design: Design, rule: VarianceRule, spreads: np.ndarray, moments: np.ndarray
) -> list[Notice]:
    """Compare the threshold with the rule's statistic in an evenly split experiment."""
    name = "k" if isinstance(rule, Threshold) else "c_prime"
    sigma = np.max(rule.sigma if is_known(rule.sigma) else spreads)
    norm = np.linalg.norm(generalised_inverse(moments)[0], _NORMS[rule.norm])  # type: ignore[call-overload]
    sizes = sigma**2 * norm * len(spreads) / design.sizes.cumsum()
    path = sizes if name == "k" else -np.diff(sizes)
    path = path * (design.sizes[-len(path) :] if rule.scale == "paper" else 1)
    value = float(np.mean(rule.get(name)))
    if np.ndim(rule.get(name)) or path.min() / _FAR_OFF < value < path.max() * _FAR_OFF:
        return []
    # An adaptive policy gives some arm about half of an even share, so it takes twice as long.
    halfway = len(path) // (2 if isinstance(design.policy, UniformPolicy) else 4)
    return [threshold_off_scale(name, value, bool(value > path.max()), path[halfway])]


@notice()
def sigma_off_scale(whose: str, sigma: float, noise: float) -> str:
    return f"{whose} sigma is {sigma:.3g}, but the rewards' noise is about {noise:.2g}. Use that."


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
def needs_epsilon() -> str:
    return "GLR cannot stop where arms tie or cross: set epsilon to the largest harmless gap."


@notice()
def needs_clip(policy: str) -> str:
    return f"GLR reached the horizon, as {policy} starves arms that it must rule out: give a clip."
