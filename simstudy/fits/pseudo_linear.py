"""M-quantile totals as weighted sums of the sample, and the MSE that follows (Chambers, Chandra and Tzavidis 2011)."""

from collections.abc import Iterator

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array, ratio
from simstudy.fits.prediction import unsampled_sizes, unsampled_sums
from simstudy.fits.unit_model import DomainRegressions
from simstudy.models.robust.huber_equations import scale_floor
from simstudy.sample.sample import Sample


def linear_weights(
    sample: Sample, fitted: DomainRegressions, b_psi: float, weighted: bool, added: Array, census: bool
) -> Iterator[Array]:
    """For each domain, the a with a'y equal to its total, when the final robust weights are frozen.

    `added` is how many times each unit's residual is added to its domain's total by a bias adjustment.
    """
    x = sample.matrix(fitted.formula)
    basis = fitted.variance.basis(sample, fitted.formula)
    sd = fitted.variance.sd(sample)
    predicted = unsampled_sums(sample, fitted.formula, census) - sample.domain_sum((x.T * added).T)
    own_counts = added + (0 if census else 1)
    floor = scale_floor(sample.y / sd)
    for domain, (beta, order) in enumerate(zip(fitted.betas, fitted.orders, strict=True)):
        residuals = (sample.y - x @ beta) / sd
        scale = max(float(np.median(np.abs(residuals))) / MAD_CONSTANT, floor)
        bound = b_psi * scale
        robust = np.where(residuals > 0, order, 1 - order) * bound / np.maximum(np.abs(residuals), bound)
        rows = basis.vectors.T * (robust * sample.weights if weighted else robust)
        through_beta = np.linalg.solve(rows @ basis.vectors, predicted[domain] @ basis.to_coefficients) @ rows
        yield (sample.domain == domain) * own_counts + through_beta / sd


def pseudo_linear_mse(
    sample: Sample, fitted: DomainRegressions, b_psi: float, weighted: bool, added: Array, census: bool
) -> Array:
    """Return each area's MSE: the variance of the weighted sum and of the unsampled units, plus the squared bias."""
    frame = sample.frame
    squares = fitted.residuals**2
    means = sample.y - fitted.residuals
    assert frame.area_of_domain is not None
    mean_totals = frame.area_sum((frame.model(fitted.formula).domain_sums * fitted.betas).sum(axis=1))
    mse = frame.area_sum(_unsampled_variance(sample, squares))
    pending: dict[int, Array] = {}  # an area's weights are held only until its last domain is in
    weights = linear_weights(sample, fitted, b_psi, weighted, added, census)
    last_domain = {area: domain for domain, area in enumerate(frame.area_of_domain.tolist())}
    for domain, (area, a) in enumerate(zip(frame.area_of_domain.tolist(), weights, strict=True)):
        pending[area] = pending.get(area, 0) + a
        if domain == last_domain[area]:
            a = pending.pop(area)
            variance = (a - (sample.areas.codes == area)) ** 2 @ squares
            bias = a @ means - mean_totals[area]
            mse[area] += variance + bias**2
    return mse


def _unsampled_variance(sample: Sample, squares: Array) -> Array:
    """Return the variance of each domain's unsampled total, which is NaN unless two of its units are sampled.

    It goes stratum by stratum, so that a large firm's residual does not stand for the small ones.
    """
    cells = sample.domains.cross(sample.selection.strata)
    domains = sample.domains.take(cells.firsts)
    rest = unsampled_sizes(sample)
    unsampled = np.maximum(cells.sum(sample.weights) - cells.sizes, 0)
    unsampled_shares = ratio(unsampled, domains.spread(domains.sum(unsampled)), 0.0)
    sampled_shares = cells.sizes / domains.spread(sample.domains.sizes)
    shares = np.where(domains.spread(domains.sum(unsampled_shares)) > 0, unsampled_shares, sampled_shares)
    variances = rest * domains.sum(shares * cells.sum(squares) / np.maximum(cells.sizes - 1, 1))
    return np.where((sample.domains.sizes < 2) & (rest > 0), np.nan, variances)
