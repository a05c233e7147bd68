"""Outlier-robust estimators (Smith et al. 2021, sections 3.3 and 3.4)."""

from typing import Annotated, Literal, TypeAlias

import numpy as np

from simstudy.arrays import Array, ratio
from simstudy.design.sample import Sample
from simstudy.estimators import fits
from simstudy.estimators.interface import Estimate, Formula, Positive, Spellings, estimator
from simstudy.estimators.prediction import unsampled_sizes
from simstudy.estimators.unit_model import DomainRegressions, UnitModel
from simstudy.models.huber_equations import MAD_CONSTANT
from simstudy.models.m_quantile import MQuantileRegression
from simstudy.models.robust_mixed import fit_robust
from simstudy.models.transforms import IDENTITY

HUBER = 1.345
Adjustment: TypeAlias = Annotated[
    Literal["none", "chambers_dunstan", "welsh_ronchetti"], Spellings(fits.NONE_SPELLINGS)
]


def _centre(sample: Sample, model: str, b_psi: float, weighted: bool = False) -> tuple[MQuantileRegression, Array]:
    def fit() -> tuple[MQuantileRegression, Array]:
        weights = sample.weights if weighted else None
        regression = MQuantileRegression(fits.model_basis(sample, model), sample.y, b_psi, weights)
        centre = regression.centre()
        if regression.has_zero_scale(centre):
            sample.warn("zero_scale", "over half the sample lies on one plane, so the robust scale is 0")
        return regression, centre

    return sample.cached(("m-regression", model, b_psi, weighted), fit)


@estimator("robust_synthetic", mse=["residual_bootstrap"])
def robust_synthetic(sample: Sample, *, model: Formula, b_psi: Positive = HUBER, census: bool = False) -> Estimate:
    """Synthetic prediction from Huber's M-regression. Smith et al. (10)."""
    regression, centre = _centre(sample, model, b_psi)
    beta = regression.coefficients(centre)
    fitted = DomainRegressions.of(sample, model, np.tile(beta, (len(sample.domains), 1)))
    parameters = {"scale": float(centre[-1]), **sample.frame.named(model, beta)}
    return Estimate(fitted.totals(sample, census), parameters, model=fitted)


@estimator("reblup", mse=["parametric_bootstrap", "wild_bootstrap"])
def reblup(sample: Sample, *, model: Formula, b_psi: Positive = HUBER, census: bool = False) -> Estimate:
    """Robust EBLUP of Sinha and Rao (2009). Smith et al. (9)."""
    start = _centre(sample, model, b_psi)[1]
    fits.note_unidentified(sample)
    fit = fit_robust(fits.model_basis(sample, model), sample.y, sample.domains, b_psi, start[:-1], float(start[-1]))
    fitted = UnitModel.of(model, IDENTITY, fit)
    return Estimate(fitted.linear_totals(sample, census), fits.fit_parameters(sample, model, fit), model=fitted)


@estimator("mquantile", mse=["residual_bootstrap"])
def mquantile(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Positive = HUBER,
    adjustment: Adjustment = "none",
    b_phi: Positive = 3.0,
    weighted: bool = False,
    weighted_order: bool = False,
    census: bool = False,
) -> Estimate:
    """M-quantile predictor of Chambers and Tzavidis (2006): each domain is fitted at its units' mean order.

    Smith et al. (11) and (12); Chambers-Dunstan (13) and (14); Welsh-Ronchetti (15).
    """
    key = (model, b_psi, weighted, weighted_order)
    fitted, parameters = sample.cached(("m-quantile", *key), lambda: _domain_fits(sample, *key))
    domains, totals = sample.domains, fitted.totals(sample, census)
    if adjustment != "none":
        residuals = fitted.residuals
        if adjustment == "welsh_ronchetti":
            bound = b_phi * sample.cached(("omega", *key), lambda: _domain_scales(sample, residuals))
            residuals = np.clip(residuals, -bound, bound)
        if weighted:  # each residual stands for the predicted units that its weight covers
            totals += domains.sum((sample.weights - (not census)) * residuals)
        else:
            totals += ratio(unsampled_sizes(sample, census), domains.sizes) * domains.sum(residuals)
    return Estimate(totals, parameters, model=fitted)


def _domain_fits(
    sample: Sample, model: str, b_psi: float, weighted: bool, weighted_order: bool
) -> tuple[DomainRegressions, dict[str, float]]:
    regression, centre = _centre(sample, model, b_psi, weighted)
    grid = sample.cached(("m-quantile grid", model, b_psi, weighted), lambda: regression.grid(centre))
    weights = sample.weights if weighted_order else np.ones(sample.size)
    orders = ratio(sample.domain_sum(weights * grid.unit_orders), sample.domain_sum(weights), 0.5)
    fitted = DomainRegressions.of(sample, model, regression.coefficients(regression.at(orders, grid)))
    parameters = {"scale": float(centre[-1]), "lowest_order": float(orders.min()), "highest_order": float(orders.max())}
    return fitted, parameters


def _domain_scales(sample: Sample, residuals: Array) -> Array:
    """omega: median |residual| / 0.6745 in each unit's domain."""
    domains, sizes = sample.domains, np.abs(residuals)
    ranked = np.concatenate([np.sort(part) for part in np.split(sizes, domains.bounds[1:-1])])
    starts, counts = domains.spread(domains.bounds[:-1]), domains.spread(domains.sizes)
    return np.asarray((ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / (2 * MAD_CONSTANT))
