"""The nested error model, fitted by the robust maximum likelihood (ML) equations of Sinha and Rao (2009).

    y = X beta + u_d + e,    Var(u_d) = sigma2_u,    Var(e) = sigma2_e

The residuals r = y - X beta are standardised by the scale s = sqrt(sigma2_u + sigma2_e). Huber's function psi clips its
argument to [-b, b].
"""

import math

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.base.compiled import kernel
from simstudy.errors import FitError
from simstudy.models.least_squares import Basis
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.models.robust.huber_equations import huber_weights

_MAX_ITERATIONS = 2_000
"""The limit on iterations, after which the fit has failed. It is high because they converge only linearly."""
_TOLERANCE = 1e-9
"""The fit has converged when the scale and the fitted values move by no more than this fraction of the scale."""
_ZERO_SCALE = 1e-9
"""A scale below this fraction of the mean |y| is 0 apart from rounding error."""
_MIN_START_SCALE = 1e-3
"""The scale starts from at least this fraction of the mean |residual|, since a scale of 0 could never grow."""
_MAX_RATIO = 1e10
"""A ratio sigma2_u / sigma2_e above this counts as infinite: no variance is left within the domains."""
_RATIO_TOLERANCE = 1e-15
"""The accuracy of the variance ratio. It is nearly full precision, so that its error cannot prevent convergence."""
_BISECTIONS = 55
"""The number of bisections for each domain effect, which uses up the 53 bits of a float."""


def huber_second_moment(b: float) -> float:
    """Return the consistency constant K = E psi(Z)^2, for a standard normal Z and Huber's psi with the bound `b`."""
    tail_probability = float(ndtr(-b))
    density = math.exp(-b * b / 2) / math.sqrt(2 * math.pi)
    return 1 - 2 * tail_probability - 2 * b * density + 2 * b * b * tail_probability


def fit_robust_nested_error(
    basis: Basis, y: Array, domains: Groups, b_psi: float, start: Array, scale: float
) -> NestedErrorFit:
    """Fit the nested error model by the robust ML equations of Sinha and Rao (2009), with Huber's constant `b_psi`.

    `start` holds the starting coordinates in the basis, and `scale` is a starting value of
    s = sqrt(sigma2_u + sigma2_e).

    With the clipped residuals p = s psi(r / s), the equations are those of ordinary ML for the residuals p / sqrt(K),
    where K = E psi(Z)^2. So each iteration clips the residuals, solves for the variances, and takes a reweighted step
    for the coefficients.
    """
    rows = basis.vectors.T
    x_sums = domains.sum(basis.vectors)
    sizes = domains.sizes
    is_ratio_identified = sizes.max() > 1
    second_moment = huber_second_moment(b_psi)
    floor = _ZERO_SCALE * float(np.abs(y).mean())

    coordinates = start
    scale = max(scale, _MIN_START_SCALE * float(np.abs(y - start @ rows).mean()))
    variance_ratio = 0.0
    has_converged = False
    for _ in range(_MAX_ITERATIONS):
        if has_converged or scale <= floor:
            sigma2_e = scale**2 / (1 + variance_ratio) if has_converged else 0.0
            sigma2_u = variance_ratio * sigma2_e
            shrinkage = variance_ratio * sizes / (1 + variance_ratio * sizes)
            effects = _robust_effects(y - coordinates @ rows, domains, math.sqrt(sigma2_u), math.sqrt(sigma2_e), b_psi)
            return NestedErrorFit(basis.to_coefficients @ coordinates, effects, shrinkage, sigma2_u, sigma2_e)
        residuals = y - coordinates @ rows
        weights = huber_weights(residuals, b_psi * scale)
        clipped = weights * residuals
        sums = domains.sum(clipped)
        sum_of_squares = float(clipped @ clipped)
        variance_ratio = _variance_ratio(sum_of_squares, sums, sizes) if is_ratio_identified else 0.0
        if variance_ratio == math.inf:
            raise FitError("the robust mixed model leaves no error variance within the domains, so it cannot be fitted")
        gamma_over_n = variance_ratio / (1 + variance_ratio * sizes)
        previous_scale = scale
        unexplained = max(sum_of_squares - gamma_over_n @ sums**2, 0)
        scale = math.sqrt((1 + variance_ratio) * unexplained / (second_moment * len(y)))
        weighted = rows * weights
        shrunk_x_sums = x_sums.T * gamma_over_n
        information = weighted @ rows.T - shrunk_x_sums @ domains.sum(weighted.T)
        step = np.linalg.solve(information, rows @ clipped - shrunk_x_sums @ sums)
        coordinates = coordinates + step
        has_converged = max(abs(scale - previous_scale), np.abs(step).max() / math.sqrt(len(y))) <= _TOLERANCE * scale
    raise FitError(f"the robust mixed model did not converge in {_MAX_ITERATIONS:,} iterations")


@kernel
def _variance_ratio(sum_of_squares: float, sums: Array, sizes: Array) -> float:
    """Return the ML estimate of sigma2_u / sigma2_e, by bisection. It may be 0 or infinite.

    The arguments are the residuals' sum of squares, their sum in each domain, and each domain's sample size.
    """
    if _ratio_score(0.0, sum_of_squares, sums, sizes) <= 0:
        return 0.0
    low, high = 0.0, 1.0
    while _ratio_score(high, sum_of_squares, sums, sizes) > 0:
        low, high = high, high * 10
        if high > _MAX_RATIO:
            return math.inf
    while high - low > _RATIO_TOLERANCE * (1 + high):
        middle = (low + high) / 2
        if _ratio_score(middle, sum_of_squares, sums, sizes) > 0:
            low = middle
        else:
            high = middle
    return (low + high) / 2


@kernel
def _ratio_score(variance_ratio: float, sum_of_squares: float, sums: Array, sizes: Array) -> float:
    """Return a positive multiple of the profile log-likelihood's derivative in the ratio sigma2_u / sigma2_e."""
    units = between = explained = trace = 0.0
    for d in range(len(sums)):
        damping = 1 / (1 + variance_ratio * sizes[d])
        units += sizes[d]
        between += (sums[d] * damping) ** 2
        explained += sums[d] ** 2 * damping
        trace += sizes[d] * damping
    return units * between - trace * (sum_of_squares - variance_ratio * explained)


def _robust_effects(residuals: Array, domains: Groups, sd_u: float, sd_e: float, b: float) -> Array:
    """Return the robust prediction of each domain's effect u, from the residuals r = y - X beta.

    Each u solves sum psi((r - u) / sd_e) / sd_e = psi(u / sd_u) / sd_u, where Huber's psi clips at `b`. The left side
    minus the right falls with u, so bisection finds it. An unsampled domain gets 0.
    """
    if sd_u == 0:
        return np.zeros(len(domains))
    low = np.full(len(domains), min(residuals.min(), 0.0))
    high = np.full(len(domains), max(residuals.max(), 0.0))
    for _ in range(_BISECTIONS):
        effects = (low + high) / 2
        left_side = domains.sum(np.clip((residuals - domains.spread(effects)) / sd_e, -b, b)) / sd_e
        is_low = left_side > np.clip(effects / sd_u, -b, b) / sd_u
        low, high = np.where(is_low, effects, low), np.where(is_low, high, effects)
    return np.where(domains.sizes > 0, effects, 0.0)
