"""Outlier-robust estimators (Smith et al. 2021, sections 3.3 and 3.4)."""

from functools import partial
from typing import Annotated, Literal, TypeAlias

import numpy as np

from simstudy.base.arrays import ratio
from simstudy.design.sample import Sample
from simstudy.estimators.option_types import NONE_SPELLINGS
from simstudy.fits import nested
from simstudy.fits.m_quantiles import centre_fit, domain_fits, domain_scales
from simstudy.fits.prediction import unsampled_sizes
from simstudy.fits.pseudo_linear import pseudo_linear_mse
from simstudy.fits.unit_model import DomainRegressions, UnitModel
from simstudy.models.robust_mixed import fit_robust
from simstudy.models.transforms import IDENTITY
from simstudy.plugins.interface import Estimate, Formula, Positive, Spellings, estimator

HUBER = 1.345
Adjustment: TypeAlias = Annotated[Literal["none", "chambers_dunstan", "welsh_ronchetti"], Spellings(NONE_SPELLINGS)]


@estimator("robust_synthetic", mse=["analytic", "residual_bootstrap"])
def robust_synthetic(sample: Sample, *, model: Formula, b_psi: Positive = HUBER, census: bool = False) -> Estimate:
    """Synthetic prediction from Huber's M-regression. Smith et al. (10)."""
    regression, centre = centre_fit(sample, model, b_psi)
    beta = regression.coefficients(centre)
    fitted = DomainRegressions.of(sample, model, np.tile(beta, (count := len(sample.domains), 1)), np.full(count, 0.5))
    parameters = {"scale": float(centre[-1]), **sample.frame.named(model, beta)}
    mse = partial(pseudo_linear_mse, sample, fitted, b_psi, False, np.zeros(sample.size), census)
    return Estimate(fitted.totals(sample, census), parameters, mse=mse, model=fitted)


@estimator("reblup", mse=["parametric_bootstrap", "wild_bootstrap"])
def reblup(sample: Sample, *, model: Formula, b_psi: Positive = HUBER, census: bool = False) -> Estimate:
    """Robust EBLUP of Sinha and Rao (2009). Smith et al. (9)."""
    start = centre_fit(sample, model, b_psi)[1]
    nested.note_unidentified(sample)
    fit = fit_robust(nested.model_basis(sample, model), sample.y, sample.domains, b_psi, start[:-1], float(start[-1]))
    fitted = UnitModel.of(model, IDENTITY, fit)
    return Estimate(fitted.linear_totals(sample, census), nested.fit_parameters(sample, model, fit), model=fitted)


@estimator("mquantile", mse=["analytic", "residual_bootstrap"])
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
    fitted, parameters = sample.cached(("m-quantile", *key), lambda: domain_fits(sample, *key))
    domains, totals = sample.domains, fitted.totals(sample, census)
    added = np.zeros(sample.size)  # how many times each residual counts
    if adjustment != "none":
        residuals = fitted.residuals
        if adjustment == "welsh_ronchetti":
            bound = b_phi * sample.cached(("omega", *key), lambda: domain_scales(sample, residuals))
            residuals = np.clip(residuals, -bound, bound)
        if weighted:  # each residual stands for the predicted units that its weight covers
            added = sample.weights - (not census)
        else:
            added = domains.spread(ratio(unsampled_sizes(sample, census), domains.sizes))
        totals += domains.sum(added * residuals)
        added = added * ratio(residuals, fitted.residuals, 1.0)
    mse = partial(pseudo_linear_mse, sample, fitted, b_psi, weighted, added, census)
    return Estimate(totals, parameters, mse=mse, model=fitted)
