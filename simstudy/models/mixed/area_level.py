"""The area-level model of Fay and Herriot (1979), fitted by REML.

    direct_d = x_d' beta + u_d + e_d,    Var(u_d) = sigma2_u,    Var(e_d) = psi_d

The sampling variances psi_d of the direct estimates are taken as known.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.optimize import minimize_scalar

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import normal_critical_value
from simstudy.errors import FitError
from simstudy.models.least_squares import orthonormal_basis

Scale: TypeAlias = Literal["none", "log", "arcsine"]
"""The scale on which the direct estimates are modelled. "arcsine" is arcsin(sqrt(p)), for proportions."""
_GRID_POINTS = 40
"""The number of values of sigma2_u that are scanned first, because the REML criterion can have several minima."""
_GRID_START_DIVISOR = 100
"""The scan starts at the smallest sampling variance divided by this, where sigma2_u hardly differs from 0."""
_GRID_END_FACTOR = 10
"""The scan ends at this multiple of the largest sampling variance, or of the residual sum of squares if that is more.

The estimate of sigma2_u cannot lie beyond that.
"""
_TOLERANCE = 1e-9
"""The accuracy of sigma2_u, as a fraction of its bracket's upper end, so that it does not depend on the units."""
_PROPORTION_TOLERANCE = 1e-12
"""A proportion may lie this far outside 0 to 1, to allow for rounding error."""


@dataclass(frozen=True)
class AreaFit:
    """A fitted Fay-Herriot model, with each domain's prediction and the terms of its MSE.

    The MSE is g1 + g2 + 2 g3 (Datta and Lahiri 2000). Everything is on the scale on which the model was fitted.
    """

    beta: Array
    sigma2_u: float
    means: Array
    """Each domain's EBLUP, gamma_d direct_d + (1 - gamma_d) x_d' beta, where gamma_d is the shrinkage factor."""
    g1: Array
    """The part of each domain's MSE that comes from predicting its effect: sigma2_u (1 - gamma_d)."""
    g2_rows: Array
    """A row for each domain, whose squared length is g2: the part of the MSE that comes from estimating beta.

    For a sum of domains, add their rows before taking the squared length.
    """
    g3: Array
    """The part of each domain's MSE that comes from estimating sigma2_u."""
    dropped: tuple[int, ...]
    """The positions of the columns that the fitted domains cannot identify. Their coefficients are 0."""


def fit_fay_herriot(x: Array, direct: Array, psi: Array) -> AreaFit:
    """Fit the Fay-Herriot model by REML, to the direct estimates `direct` with the sampling variances `psi`.

    `x` has shape (domains, columns). Only the domains with psi > 0 enter the fit. The others get the synthetic
    prediction x' beta.
    """
    is_fitted = psi > 0
    basis = orthonormal_basis(x[is_fitted])
    y, psi = direct[is_fitted], psi[is_fitted]
    if len(y) <= basis.rank:
        raise FitError(
            f"only {len(y)} domains have a direct estimate with a positive variance, which is too few for the "
            f"{x.shape[1]} coefficients of the area-level model. Use a model with fewer terms"
        )

    def criterion(sigma2_u: float) -> float:
        """Return -2 times the REML log-likelihood, up to a constant."""
        weights = 1 / (sigma2_u + psi)
        residuals = basis.weighted(weights).residuals(y)
        information = (basis.vectors.T * weights) @ basis.vectors
        return float(weights @ residuals**2 - np.log(weights).sum() + np.linalg.slogdet(information)[1])

    sum_of_squares = basis.residuals(y) @ basis.residuals(y)
    lowest, highest = psi.min() / _GRID_START_DIVISOR, _GRID_END_FACTOR * max(psi.max(), sum_of_squares)
    grid = np.append(0, np.geomspace(lowest, highest, _GRID_POINTS))
    best = int(np.argmin([criterion(value) for value in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(criterion, bounds=bracket, options={"xatol": _TOLERANCE * bracket[1]}).x
    sigma2_u = min(bracket[0], refined, key=criterion)  # the search never tries an end, and the optimum may be 0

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
    """Transform the direct estimates to the model's scale, and return them with their variances by the delta method.

    On the log scale, both are NaN for an estimate that is not positive.
    """
    if scale == "log":
        positive = np.where(direct > 0, direct, np.nan)
        return np.log(positive), variance / positive**2
    if scale == "arcsine":
        if (direct < -_PROPORTION_TOLERANCE).any() or (direct > 1 + _PROPORTION_TOLERANCE).any():
            raise FitError(
                "the arcsine scale is for proportions, but some direct estimates lie outside 0 to 1. "
                "Choose another `transform`"
            )
        share = np.clip(direct, 0, 1)
        return np.arcsin(np.sqrt(share)), ratio(variance, 4 * share * (1 - share))
    return direct, variance


def from_scale(scale: Scale, mean: Array, g1: Array, model_mse: Array) -> tuple[Array, Array, Array]:
    """Transform predictions from the model's scale back to the original scale.

    Return three arrays by domain: the expectation of the back-transformed value under N(mean, g1), its derivative with
    respect to `mean`, and `model_mse` converted to the original scale. `model_mse` is the MSE on the model's scale
    without g2, which the caller converts with the derivative.

    The formulas are after Slud and Maiti (2006) for the log, and after Sugasawa and Kubokawa (2017) for the arcsine.
    """
    if scale == "log":
        value = np.exp(mean + g1 / 2)
        return value, value, value**2 * np.expm1(model_mse)
    if scale == "arcsine":
        angle = 2 * np.clip(mean, 0, np.pi / 2)
        damping = np.exp(-2 * g1)
        mse_damping = np.exp(-4 * model_mse)
        value = (1 - np.cos(angle) * damping) / 2
        slope = np.sin(angle) * damping
        mse = (1 - mse_damping) * (1 - np.cos(2 * angle) * mse_damping) / 8
        return value, slope, mse
    return mean, np.ones(len(mean)), model_mse


def back_transformed_interval(scale: Scale, means: Array, mse: Array, level: float) -> tuple[Array, Array]:
    """Return the lower and upper ends of confidence intervals that are symmetric on the log or the arcsine scale.

    `means`, `mse` and the ends are all on the original scale. `level` is a proportion, such as 0.95.
    """
    centre, variance = to_scale(scale, means, mse)
    ends = centre + np.multiply.outer([-1, 1], normal_critical_value(level) * np.sqrt(variance))
    lower, upper = np.exp(ends) if scale == "log" else np.sin(np.clip(ends, 0, np.pi / 2)) ** 2
    return lower, upper


def smooth_variances(psi: Array, inverse_sizes: Array, expected_means: Array | None) -> Array:
    """Smooth the sampling variances `psi` with a generalised variance function (Wolter 2007).

    log psi is regressed on the log of `inverse_sizes`, and on the log of `expected_means` if these are given.
    `inverse_sizes` is about 1 / n for each domain. It is 0 for a fully sampled domain, whose variance stays 0. The
    fitted variances are scaled so that psi / fitted averages 1.
    """
    has_sampling_error = inverse_sizes > 0
    terms = [np.ones(len(psi)), np.log(np.where(has_sampling_error, inverse_sizes, 1))]
    if expected_means is not None:
        terms.append(np.log(expected_means))
    x = np.column_stack(terms)
    is_known = has_sampling_error & (psi > 0)
    if is_known.sum() <= len(terms):
        raise FitError(
            f"only {is_known.sum()} domains have a direct estimate with a positive variance and a known sample size, "
            "which is too few to smooth the variances. Set `smooth: false`"
        )
    fitted = np.exp(x @ orthonormal_basis(x[is_known]).coefficients(np.log(psi[is_known])))
    return np.where(has_sampling_error, fitted * np.mean(psi[is_known] / fitted[is_known]), 0.0)
