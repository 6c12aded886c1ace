"""Least squares in NumPy, for logs. Columns are scaled first, so their units cost no digits."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import InputError, listed
from jaxstop.maths.linalg import pivot_tolerance


def _scales(matrices: np.ndarray) -> np.ndarray:
    roots = np.sqrt(np.diagonal(matrices, 0, -2, -1))
    roots = np.where(roots > 0, roots, 1)
    return np.asarray(roots[..., None] * roots[..., None, :])


def inverse(matrices: np.ndarray) -> np.ndarray:
    scales = _scales(matrices)
    return np.asarray(np.linalg.inv(matrices / scales) / scales)


def generalised_inverse(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse of each Gram matrix, and its rank."""
    scales = _scales(grams)
    values, vectors = np.linalg.eigh(grams / scales)
    spanned = values > pivot_tolerance(grams.dtype) / 10
    inverted = np.where(spanned, 1 / np.where(spanned, values, 1), 0)
    return (vectors * inverted[..., None, :]) @ vectors.swapaxes(-1, -2) / scales, spanned.sum(-1)


def check_independent(gram: np.ndarray, names: Sequence[str], where: str) -> None:
    """Name the first column that the columns before it explain."""
    unit = gram / _scales(gram)
    for index, name in enumerate(names):
        slopes = np.linalg.solve(unit[:index, :index], unit[:index, index])
        if unit[index, index] - slopes @ unit[:index, index] > 2 * pivot_tolerance(gram.dtype):
            continue
        partners = [other for other, slope in zip(names, slopes, strict=False) if abs(slope) > 1e-4]
        if partners in ([], ["intercept"]):
            raise InputError(
                f"{name!r} is constant in {where}, or varies too little around its mean: leave it "
                "out, or standardise it"
            )
        raise InputError(f"{name!r} is collinear with {listed(partners)} in {where}: leave one out")


def too_fine_for_single(contexts: np.ndarray, beta: np.ndarray, sigma: float) -> bool:
    """Whether means dwarf the noise, contexts are nearly collinear, or a scale is extreme."""
    moments = np.asarray(contexts.T @ contexts / len(contexts), float)
    scale = np.sqrt(np.diag(moments))
    if not np.isfinite(moments).all() or (scale == 0).any():
        return False  # No precision helps, and the runs' status will name the fault.
    if not all(1e-5 <= own <= 1e5 for own in (sigma, scale.min(), scale.max())):
        return True
    is_collinear = np.linalg.cond(moments / np.outer(scale, scale)) > 500
    return bool(is_collinear or (np.abs(beta) @ scale).max() > 300 * sigma)


def shortest_fit(contexts: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """The least-squares fit; the shortest one, if there are several."""
    scale = np.sqrt(np.einsum("ij,ij->j", contexts, contexts))
    scale = np.where(scale > 0, scale, 1)
    return np.asarray((np.linalg.lstsq(contexts / scale, rewards)[0].T / scale).T)
