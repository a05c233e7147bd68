"""The pseudo-linear MSE of M-quantile totals (Chambers, Chandra and Tzavidis 2011).

It treats each total as a weighted sum of the sampled responses, with fixed weights.
"""

from collections.abc import Iterator

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array, ratio
from simstudy.fits.prediction import unsampled_sizes, unsampled_sums
from simstudy.fits.unit_model import DomainRegressions
from simstudy.models.robust.huber_equations import scale_floor
from simstudy.sample.sample import Sample


def linear_weights(
    sample: Sample, fitted: DomainRegressions, b_psi: float, weighted: bool, residual_counts: Array, census: bool
) -> Iterator[Array]:
    """Yield, for each domain, the weights a of the sampled units for which a'y is the domain's M-quantile total.

    The robust weights of the final fit are treated as fixed. `residual_counts` says how many times a bias adjustment
    adds each unit's residual to its domain's total.
    """
    x = sample.matrix(fitted.formula)
    basis = fitted.variance.basis(sample, fitted.formula)
    sd = fitted.variance.sd(sample)
    x_sums = unsampled_sums(sample, fitted.formula, census) - sample.domain_sum((x.T * residual_counts).T)
    direct_weights = residual_counts + (0 if census else 1)
    floor = scale_floor(sample.y / sd)
    for domain, (beta, order) in enumerate(zip(fitted.betas, fitted.orders, strict=True)):
        residuals = (sample.y - x @ beta) / sd
        scale = max(float(np.median(np.abs(residuals))) / MAD_CONSTANT, floor)
        bound = b_psi * scale
        robust_weights = np.where(residuals > 0, order, 1 - order) * bound / np.maximum(np.abs(residuals), bound)
        weighted_rows = basis.vectors.T * (robust_weights * sample.weights if weighted else robust_weights)
        through_beta = (
            np.linalg.solve(weighted_rows @ basis.vectors, x_sums[domain] @ basis.to_coefficients) @ weighted_rows
        )
        yield (sample.domain == domain) * direct_weights + through_beta / sd


def pseudo_linear_mse(
    sample: Sample, fitted: DomainRegressions, b_psi: float, weighted: bool, residual_counts: Array, census: bool
) -> Array:
    """Return the pseudo-linear MSE of each area's M-quantile total.

    It is the variance of the weighted sum of the sample, plus the variance of the unsampled units, plus the squared
    bias. `residual_counts` says how many times a bias adjustment adds each unit's residual to its domain's total.
    """
    frame = sample.frame
    squared_residuals = fitted.residuals**2
    fitted_values = sample.y - fitted.residuals
    assert frame.area_of_domain is not None
    fitted_totals = frame.area_sum((frame.model(fitted.formula).domain_sums * fitted.betas).sum(axis=1))
    mse = frame.area_sum(_unsampled_variance(sample, squared_residuals))
    pending: dict[int, Array] = {}  # to save memory, an area's weights are kept only until its last domain is added
    weights = linear_weights(sample, fitted, b_psi, weighted, residual_counts, census)
    last_domain = {area: domain for domain, area in enumerate(frame.area_of_domain.tolist())}
    for domain, (area, a) in enumerate(zip(frame.area_of_domain.tolist(), weights, strict=True)):
        pending[area] = pending.get(area, 0) + a
        if domain == last_domain[area]:
            a = pending.pop(area)
            variance = (a - (sample.areas.codes == area)) ** 2 @ squared_residuals
            bias = a @ fitted_values - fitted_totals[area]
            mse[area] += variance + bias**2
    return mse


def _unsampled_variance(sample: Sample, squared_residuals: Array) -> Array:
    """Return the variance of the total of each domain's unsampled units.

    It is estimated stratum by stratum, so that a large firm's residual does not represent small firms. It is NaN for a
    domain that has unsampled units and fewer than two sampled ones.
    """
    cells = sample.domains.cross(sample.selection.strata)
    domains = sample.domains.take(cells.firsts)
    n_unsampled = unsampled_sizes(sample)
    unsampled = np.maximum(cells.sum(sample.weights) - cells.sizes, 0)
    unsampled_shares = ratio(unsampled, domains.spread(domains.sum(unsampled)), 0.0)
    sampled_shares = cells.sizes / domains.spread(sample.domains.sizes)
    shares = np.where(domains.spread(domains.sum(unsampled_shares)) > 0, unsampled_shares, sampled_shares)
    variances = n_unsampled * domains.sum(shares * cells.sum(squared_residuals) / np.maximum(cells.sizes - 1, 1))
    return np.where((sample.domains.sizes < 2) & (n_unsampled > 0), np.nan, variances)
