"""The model of Fay and Herriot (1979): direct = x'b + u + e, with the variances psi of e known."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.optimize import minimize_scalar

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import normal_reach
from simstudy.errors import FitError
from simstudy.models.least_squares import orthonormal_basis

Scale: TypeAlias = Literal["none", "log", "arcsine"]
_GRID_POINTS = 40
"""The criterion is first scanned at so many values of s2u, because it can have more than one minimum."""
_GRID_BELOW = 100
"""The scan starts this many times below the smallest psi, where s2u hardly differs from 0."""
_GRID_ABOVE = 10
"""The scan ends this many times above the largest psi or the residuals' sum of squares, which s2u cannot pass."""
_TOLERANCE = 1e-9
"""s2u is refined to this share of its bracket's upper end, so that its accuracy does not depend on the units."""
_SHARE_SLACK = 1e-12
"""A proportion may lie this far outside 0 to 1 by rounding error."""


@dataclass(frozen=True)
class AreaFit:
    """A fit whose arrays are by domain. The MSE is g1 + g2 + 2 g3 (Datta and Lahiri 2000)."""

    beta: Array
    sigma2_u: float
    means: Array
    g1: Array
    g2_rows: Array
    """g2 is a row's squared length, and the rows of several domains add up."""
    g3: Array
    dropped: tuple[int, ...]


def fit_areas(x: Array, direct: Array, psi: Array) -> AreaFit:
    """Fit by REML, on the domains whose psi is above 0. The others get x'b."""
    is_fitted = psi > 0
    basis = orthonormal_basis(x[is_fitted])
    y, psi = direct[is_fitted], psi[is_fitted]
    if len(y) <= basis.rank:
        raise FitError(f"{len(y)} domains with a direct variance are too few for {x.shape[1]} coefficients")

    def criterion(sigma2_u: float) -> float:
        weights = 1 / (sigma2_u + psi)
        residuals = basis.weighted(weights).residuals(y)
        information = (basis.vectors.T * weights) @ basis.vectors
        return float(weights @ residuals**2 - np.log(weights).sum() + np.linalg.slogdet(information)[1])

    squares = basis.residuals(y) @ basis.residuals(y)
    lowest, highest = psi.min() / _GRID_BELOW, _GRID_ABOVE * max(psi.max(), squares)
    grid = np.append(0, np.geomspace(lowest, highest, _GRID_POINTS))
    best = int(np.argmin([criterion(value) for value in grid]))
    ends = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(criterion, bounds=ends, options={"xatol": _TOLERANCE * ends[1]}).x
    sigma2_u = min(ends[0], refined, key=criterion)  # the search never tries an end, and the optimum may be 0

    weights = 1 / (sigma2_u + psi)
    gls = basis.weighted(weights)
    beta = gls.coefficients(y)
    shrinkage = np.zeros(len(x))
    shrinkage[is_fitted] = sigma2_u * weights
    g3 = np.zeros(len(x))
    g3[is_fitted] = psi**2 * weights**3 * 2 / (weights @ weights)
    means = shrinkage * np.where(is_fitted, direct, 0) + (1 - shrinkage) * (x @ beta)
    g2_rows = (1 - shrinkage)[:, None] * x @ gls.to_coefficients
    return AreaFit(beta, float(sigma2_u), means, sigma2_u * (1 - shrinkage), g2_rows, g3, basis.dropped)


def to_scale(scale: Scale, direct: Array, variance: Array) -> tuple[Array, Array]:
    """The direct estimates and their variances by the delta method; NaN where the scale has no place for one."""
    if scale == "log":
        positive = np.where(direct > 0, direct, np.nan)
        return np.log(positive), variance / positive**2
    if scale == "arcsine":
        if (direct < -_SHARE_SLACK).any() or (direct > 1 + _SHARE_SLACK).any():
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
        angle = 2 * np.clip(mean, 0, np.pi / 2)
        damping = np.exp(-2 * g1)
        spread = np.exp(-4 * own_mse)
        value = (1 - np.cos(angle) * damping) / 2
        slope = np.sin(angle) * damping
        mse = (1 - spread) * (1 - np.cos(2 * angle) * spread) / 8
        return value, slope, mse
    return mean, np.ones(len(mean)), own_mse


def interval_on(scale: Scale, means: Array, mse: Array, level: float) -> tuple[Array, Array]:
    """The interval that is symmetric on the log or the arcsine scale, brought back."""
    centre, variance = to_scale(scale, means, mse)
    ends = centre + np.multiply.outer([-1, 1], normal_reach(level) * np.sqrt(variance))
    lower, upper = np.exp(ends) if scale == "log" else np.sin(np.clip(ends, 0, np.pi / 2)) ** 2
    return lower, upper


def smoothed(psi: Array, scarcity: Array, level: Array | None) -> Array:
    """A generalised variance function (Wolter 2007): log psi as linear in log `scarcity`, and in log `level`.

    `scarcity` is about 1 / n, and 0 for a census. The fit is scaled so that psi over it averages 1.
    """
    is_open = scarcity > 0
    terms = [np.ones(len(psi)), np.log(np.where(is_open, scarcity, 1))]
    if level is not None:
        terms.append(np.log(level))
    x = np.column_stack(terms)
    is_known = is_open & (psi > 0)
    if is_known.sum() <= len(terms):
        raise FitError(f"{is_known.sum()} domains with a direct variance are too few to smooth it")
    fitted = np.exp(x @ orthonormal_basis(x[is_known]).coefficients(np.log(psi[is_known])))
    return np.where(is_open, fitted * np.mean(psi[is_known] / fitted[is_known]), 0.0)
