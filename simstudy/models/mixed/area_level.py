"""The model of Fay and Herriot (1979): direct = x'b + u + e, with the variances psi of e known."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.optimize import minimize_scalar

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError
from simstudy.models.least_squares import orthonormal_basis

Scale: TypeAlias = Literal["none", "log", "arcsine"]


@dataclass(frozen=True)
class AreaFit:
    """Arrays are by domain. The MSE is g1 + g2 + 2 g3 (Datta and Lahiri 2000)."""

    beta: Array
    sigma2_u: float
    means: Array
    g1: Array
    g2_rows: Array
    """g2 is a row's squared length, and the rows of several domains add up."""
    g3: Array
    dropped: tuple[int, ...]


def fit_areas(x: Array, direct: Array, psi: Array) -> AreaFit:
    """By REML, on the domains whose psi is above 0. The others get x'b."""
    is_fitted = psi > 0
    basis, y, psi = orthonormal_basis(x[is_fitted]), direct[is_fitted], psi[is_fitted]
    if len(y) <= basis.rank:
        raise FitError(f"{len(y)} domains with a direct variance are too few for {x.shape[1]} coefficients")

    def criterion(sigma2_u: float) -> float:
        weights = 1 / (sigma2_u + psi)
        residuals = basis.weighted(weights).residuals(y)
        information = (basis.vectors.T * weights) @ basis.vectors
        return float(weights @ residuals**2 - np.log(weights).sum() + np.linalg.slogdet(information)[1])

    grid = np.append(0, np.geomspace(psi.min() / 100, 10 * max(psi.max(), basis.residuals(y) @ basis.residuals(y)), 40))
    best = int(np.argmin([criterion(value) for value in grid]))
    ends = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    sigma2_u = min(ends[0], minimize_scalar(criterion, bounds=ends, options={"xatol": 1e-9 * ends[1]}).x, key=criterion)

    weights = 1 / (sigma2_u + psi)
    gls = basis.weighted(weights)
    beta, shrinkage, g3 = gls.coefficients(y), np.zeros(len(x)), np.zeros(len(x))
    shrinkage[is_fitted], g3[is_fitted] = sigma2_u * weights, psi**2 * weights**3 * 2 / (weights @ weights)
    means = shrinkage * np.where(is_fitted, direct, 0) + (1 - shrinkage) * (x @ beta)
    g2_rows = (1 - shrinkage)[:, None] * x @ gls.to_coefficients
    return AreaFit(beta, float(sigma2_u), means, sigma2_u * (1 - shrinkage), g2_rows, g3, basis.dropped)


def to_scale(scale: Scale, direct: Array, variance: Array) -> tuple[Array, Array]:
    """The direct estimates and their variances by the delta method; NaN where the scale has no place for one."""
    if scale == "log":
        positive = np.where(direct > 0, direct, np.nan)
        return np.log(positive), variance / positive**2
    if scale == "arcsine":
        if (direct < -1e-12).any() or (direct > 1 + 1e-12).any():
            raise FitError("the arcsine scale is for proportions, and some direct estimates lie outside 0 to 1")
        share = np.clip(direct, 0, 1)
        return np.arcsin(np.sqrt(share)), ratio(variance, 4 * share * (1 - share))
    return direct, variance


def from_scale(scale: Scale, mean: Array, g1: Array, own_mse: Array) -> tuple[Array, Array, Array]:
    """The expectation on the original scale under N(mean, g1); its slope in `mean`; and what `own_mse` becomes.

    For the log, after Slud and Maiti (2006); for the arcsine, after Sugasawa and Kubokawa (2017).
    """
    if scale == "log":
        value = np.exp(mean + g1 / 2)
        return value, value, value**2 * np.expm1(own_mse)
    if scale == "arcsine":
        angle, damping, spread = 2 * np.clip(mean, 0, np.pi / 2), np.exp(-2 * g1), np.exp(-4 * own_mse)
        return (
            (1 - np.cos(angle) * damping) / 2,
            np.sin(angle) * damping,
            (1 - spread) * (1 - np.cos(2 * angle) * spread) / 8,
        )
    return mean, np.ones(len(mean)), own_mse


def smoothed(psi: Array, scarcity: Array, level: Array | None) -> Array:
    """A generalised variance function (Wolter 2007): log psi as linear in log `scarcity`, and in log `level`.

    `scarcity` is about 1 / n, and 0 for a census. The fit is scaled so that psi over it averages 1.
    """
    is_open = scarcity > 0
    terms = [np.ones(len(psi)), np.log(np.where(is_open, scarcity, 1)), *([] if level is None else [np.log(level)])]
    x, is_known = np.column_stack(terms), is_open & (psi > 0)
    if is_known.sum() <= len(terms):
        raise FitError(f"{is_known.sum()} domains with a direct variance are too few to smooth it")
    fitted = np.exp(x @ orthonormal_basis(x[is_known]).coefficients(np.log(psi[is_known])))
    return np.where(is_open, fitted * np.mean(psi[is_known] / fitted[is_known]), 0.0)
