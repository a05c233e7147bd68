"""A sample's robust fits: Huber's regression, each domain's M-quantile, and the robust mixed model."""

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array, ratio
from simstudy.fits import nested
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.prediction import unsampled_sizes
from simstudy.fits.unit_model import DomainRegressions
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.models.robust.m_quantile import MQuantileRegression
from simstudy.models.robust.mixed import fit_robust
from simstudy.sample.sample import Sample


def centre_fit(
    sample: Sample, model: str, b_psi: float, weighted: bool = False, variance: ErrorVariance = CONSTANT
) -> tuple[MQuantileRegression, Array]:
    """The sample's M-quantile regression, and its solution at order 0.5, which is Huber's fit."""

    def fit() -> tuple[MQuantileRegression, Array]:
        weights = sample.weights if weighted else None
        regression = MQuantileRegression(variance.basis(sample, model), sample.y / variance.sd(sample), b_psi, weights)
        centre = regression.centre()
        if regression.has_zero_scale(centre):
            sample.warn("zero_scale", "over half the sample lies on one plane, so the robust scale is 0")
        return regression, centre

    return sample.cached(("m-regression", model, b_psi, weighted, variance), fit)


def robust_mixed_fit(sample: Sample, model: str, b_psi: float) -> NestedErrorFit:
    def fit() -> NestedErrorFit:
        _, start = centre_fit(sample, model, b_psi)
        basis = nested.model_basis(sample, model)
        nested.note_unidentified(sample)
        return fit_robust(basis, sample.y, sample.domains, b_psi, start[:-1], float(start[-1]))

    return sample.cached(("robust mixed", model, b_psi), fit)


def domain_fits(
    sample: Sample, model: str, b_psi: float, weighted: bool, weighted_order: bool, variance: ErrorVariance
) -> tuple[DomainRegressions, dict[str, float], Array]:
    """Return each domain's M-quantile fit, the parameters to report, and each unit's omega."""
    key = (model, b_psi, weighted, weighted_order, variance)
    return sample.cached(("m-quantile", *key), lambda: _domain_fits(sample, *key))


def _domain_fits(
    sample: Sample, model: str, b_psi: float, weighted: bool, weighted_order: bool, variance: ErrorVariance
) -> tuple[DomainRegressions, dict[str, float], Array]:
    regression, centre = centre_fit(sample, model, b_psi, weighted, variance)
    grid = sample.cached(("m-quantile grid", model, b_psi, weighted, variance), lambda: regression.grid(centre))
    weights = sample.weights if weighted_order else np.ones(sample.size)
    orders = ratio(sample.domain_sum(weights * grid.unit_orders), sample.domain_sum(weights), 0.5)
    fitted = DomainRegressions.of(sample, model, regression.coefficients(regression.at(orders, grid)), orders, variance)
    parameters = {"scale": float(centre[-1]), "lowest_order": float(orders.min()), "highest_order": float(orders.max())}
    return fitted, parameters, domain_scales(sample, fitted.residuals, variance)


def domain_scales(sample: Sample, residuals: Array, variance: ErrorVariance = CONSTANT) -> Array:
    """Return omega for each unit: its domain's median |residual|, divided by `MAD_CONSTANT`."""
    domains = sample.domains
    sd = variance.sd(sample)
    by_domain = np.split(np.abs(residuals) / sd, domains.bounds[1:-1])
    ranked = np.concatenate([np.sort(part) for part in by_domain])
    starts = domains.spread(domains.bounds[:-1])
    counts = domains.spread(domains.sizes)
    lower_middle = ranked[starts + (counts - 1) // 2]
    upper_middle = ranked[starts + counts // 2]
    return np.asarray(sd * (lower_middle + upper_middle) / (2 * MAD_CONSTANT))


def adjustment_terms(
    sample: Sample, residuals: Array, adjustment: str, bounds: Array, weighted: bool, census: bool
) -> Array:
    """How often each residual is added to its domain's total: Smith et al. (13), (14), or (15) within `bounds`."""
    if adjustment == "none":
        return np.zeros(sample.size)
    if weighted:  # each residual stands for the predicted units that its weight covers
        added = sample.weights - (0 if census else 1)
    else:
        added = sample.domains.spread(ratio(unsampled_sizes(sample, census), sample.domains.sizes))
    if adjustment == "welsh_ronchetti":
        added = added * ratio(np.clip(residuals, -bounds, bounds), residuals, 1.0)
    return np.asarray(added)
