"""Robust fits to a sample: Huber's regression, an M-quantile regression per domain, and the robust mixed model."""

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array, ratio
from simstudy.fits import nested_error
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.prediction import unsampled_sizes
from simstudy.fits.unit_model import DomainRegressions
from simstudy.models.mixed.nested_error import NestedErrorFit
from simstudy.models.robust.m_quantile import MQuantileRegression
from simstudy.models.robust.mixed import fit_robust_nested_error
from simstudy.sample.sample import Sample


def huber_fit(
    sample: Sample, model: str, b_psi: float, weighted: bool = False, variance: ErrorVariance = CONSTANT
) -> tuple[MQuantileRegression, Array]:
    """Fit Huber's regression, which is the M-quantile regression of order 0.5.

    Returns the `MQuantileRegression`, which can fit other orders too, and the solution at 0.5. A solution holds the
    coordinates in the model's basis, followed by the scale. `b_psi` is Huber's tuning constant.
    """

    def fit() -> tuple[MQuantileRegression, Array]:
        weights = sample.weights if weighted else None
        regression = MQuantileRegression(variance.basis(sample, model), sample.y / variance.sd(sample), b_psi, weights)
        solution = regression.centre()
        if regression.has_zero_scale(solution):
            sample.warn("zero_scale", "the model fits over half of the sampled units exactly, so the robust scale is 0")
        return regression, solution

    return sample.cached(("m-regression", model, b_psi, weighted, variance), fit)


def robust_mixed_fit(sample: Sample, model: str, b_psi: float) -> NestedErrorFit:
    """Fit the robust nested error model of Sinha and Rao (2009), starting from Huber's regression."""

    def fit() -> NestedErrorFit:
        _, start = huber_fit(sample, model, b_psi)
        basis = nested_error.model_basis(sample, model)
        nested_error.warn_if_unidentified(sample)
        return fit_robust_nested_error(basis, sample.y, sample.domains, b_psi, start[:-1], float(start[-1]))

    return sample.cached(("robust mixed", model, b_psi), fit)


def domain_fits(
    sample: Sample, model: str, b_psi: float, weighted: bool, weighted_order: bool, variance: ErrorVariance
) -> tuple[DomainRegressions, dict[str, float], Array]:
    """Fit an M-quantile regression for each domain, at the mean of its sampled units' M-quantile orders.

    Returns the regressions, the parameters to report, and for each sampled unit the robust scale (omega) of its
    domain's residuals. An unsampled domain gets the order 0.5. `weighted` puts the design weights into the regressions,
    and `weighted_order` puts them into the mean of the orders.
    """
    key = (model, b_psi, weighted, weighted_order, variance)
    return sample.cached(("m-quantile", *key), lambda: _domain_fits(sample, *key))


def _domain_fits(
    sample: Sample, model: str, b_psi: float, weighted: bool, weighted_order: bool, variance: ErrorVariance
) -> tuple[DomainRegressions, dict[str, float], Array]:
    regression, huber_solution = huber_fit(sample, model, b_psi, weighted, variance)
    grid = sample.cached(("m-quantile grid", model, b_psi, weighted, variance), lambda: regression.grid(huber_solution))
    weights = sample.weights if weighted_order else np.ones(sample.size)
    orders = ratio(sample.domain_sum(weights * grid.unit_orders), sample.domain_sum(weights), 0.5)
    fitted = DomainRegressions.of(sample, model, regression.coefficients(regression.at(orders, grid)), orders, variance)
    parameters = {
        "scale": float(huber_solution[-1]),
        "lowest_order": float(orders.min()),
        "highest_order": float(orders.max()),
    }
    return fitted, parameters, domain_scales(sample, fitted.residuals, variance)


def domain_scales(sample: Sample, residuals: Array, variance: ErrorVariance = CONSTANT) -> Array:
    """Return, for each sampled unit, the robust scale (omega) of the residuals in its domain.

    The scale is the domain's median |residual| divided by `MAD_CONSTANT`. If the error variance is not constant, the
    residuals are standardised first, and the scale is multiplied by each unit's standard deviation.
    """
    domains = sample.domains
    sd = variance.sd(sample)
    by_domain = np.split(np.abs(residuals) / sd, domains.bounds[1:-1])
    sorted_in_domains = np.concatenate([np.sort(part) for part in by_domain])
    starts = domains.spread(domains.bounds[:-1])
    counts = domains.spread(domains.sizes)
    lower_middle = sorted_in_domains[starts + (counts - 1) // 2]
    upper_middle = sorted_in_domains[starts + counts // 2]
    return np.asarray(sd * (lower_middle + upper_middle) / (2 * MAD_CONSTANT))


def residual_multipliers(
    sample: Sample, residuals: Array, adjustment: str, bounds: Array, weighted: bool, census: bool
) -> Array:
    """Return how many times a bias adjustment adds each sampled unit's residual to its domain's total.

    `chambers_dunstan` is Smith et al. (13), or (14) if `weighted`. `welsh_ronchetti` is (15): the multiplier is reduced
    so that each residual counts as if it were clipped at plus or minus its value in `bounds`.
    """
    if adjustment == "none":
        return np.zeros(sample.size)
    if weighted:  # each residual represents the predicted units that its weight covers
        multipliers = sample.weights - (0 if census else 1)
    else:
        multipliers = sample.domains.spread(ratio(unsampled_sizes(sample, census), sample.domains.sizes))
    if adjustment == "welsh_ronchetti":
        multipliers = multipliers * ratio(np.clip(residuals, -bounds, bounds), residuals, 1.0)
    return np.asarray(multipliers)
