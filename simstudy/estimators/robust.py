"""Outlier-robust estimators (Smith et al. 2021, sections 3.3 and 3.4)."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from simstudy.estimators.option_types import MODEL_BOOTSTRAPS, NONE_SPELLINGS, NumericColumns, VarianceShift
from simstudy.fits import nested
from simstudy.fits.error_variance import error_variance
from simstudy.fits.m_quantiles import adjustment_terms, centre_fit, domain_fits, domain_scales, robust_mixed_fit
from simstudy.fits.pseudo_linear import pseudo_linear_mse
from simstudy.fits.tuning import constants
from simstudy.fits.unit_model import DomainRegressions, UnitModel
from simstudy.models.transformations.transforms import IDENTITY
from simstudy.plugins.interface import Column, Estimate, Formula, OnlyWith, Positive, Spellings, estimator
from simstudy.sample.sample import Sample

HUBER = 1.345
Adjustment: TypeAlias = Annotated[Literal["none", "chambers_dunstan", "welsh_ronchetti"], Spellings(NONE_SPELLINGS)]
Tunable: TypeAlias = Positive | Literal["auto"]
"""`auto` is chosen from the sample, on populations built by the columns of `match`."""


def _check(options: Mapping[str, Any], mse: str | None) -> str | None:
    if ("auto" in (options["b_psi"], options.get("b_phi"))) != bool(options["match"]):
        return "`auto` needs `match`, as in [previous, staff], and `match` is for `auto` alone"
    if options.get("b_phi") == "auto" and options["adjustment"] != "welsh_ronchetti":
        return "`b_phi: auto` is for `adjustment: welsh_ronchetti`"
    return None


@estimator("robust_synthetic", mse=["analytic", "residual_bootstrap"], check=_check, linear=True, basis="model")
def robust_synthetic(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Tunable = HUBER,
    match: NumericColumns = (),
    census: bool = False,
    variance_with: Column | None = None,
    variance_shift: VarianceShift | None = None,
) -> Estimate:
    """Synthetic prediction from Huber's M-regression. Smith et al. (10)."""
    variance = error_variance(sample, variance_with, variance_shift)
    b_psi, _, chosen = constants(sample, model, b_psi, 0.0, "none", False, match, variance)
    regression, centre = centre_fit(sample, model, b_psi, False, variance)
    beta = regression.coefficients(centre)
    fitted = DomainRegressions.pooled(sample, model, beta, variance)
    parameters = {"scale": float(centre[-1]), **sample.frame.named(model, beta), **chosen, **variance.parameters}
    mse = partial(pseudo_linear_mse, sample, fitted, b_psi, False, np.zeros(sample.size), census)
    return Estimate(fitted.totals(sample, census), parameters, mse=mse, model=fitted, predictions=fitted.mean)


@estimator("reblup", mse=MODEL_BOOTSTRAPS, check=_check, linear=True, basis="model")
def reblup(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Tunable = HUBER,
    adjustment: Adjustment = "none",
    b_phi: Annotated[Tunable, OnlyWith("adjustment", ("welsh_ronchetti",))] = 3.0,
    match: NumericColumns = (),
    census: bool = False,
) -> Estimate:
    """Robust EBLUP of Sinha and Rao (2009). Smith et al. (9); with their (15), the bias-corrected one."""
    b_psi, b_phi, chosen = constants(sample, model, b_psi, b_phi, adjustment, False, match)
    fit = robust_mixed_fit(sample, model, b_psi)
    fitted = UnitModel.of(model, IDENTITY, fit)
    totals = fitted.linear_totals(sample, census)
    if adjustment != "none":
        residuals = sample.y - fitted.mean(sample)
        added = adjustment_terms(sample, residuals, adjustment, b_phi * domain_scales(sample, residuals), False, census)
        totals += sample.domain_sum(added * residuals)
    return Estimate(totals, nested.fit_parameters(sample, model, fit) | chosen, model=fitted, predictions=fitted.mean)


@estimator("mquantile", mse=["analytic", "residual_bootstrap"], check=_check, linear=True, basis="model")
def mquantile(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Tunable = HUBER,
    adjustment: Adjustment = "none",
    b_phi: Annotated[Tunable, OnlyWith("adjustment", ("welsh_ronchetti",))] = 3.0,
    match: NumericColumns = (),
    weighted: bool = False,
    weighted_order: bool = False,
    census: bool = False,
    variance_with: Column | None = None,
    variance_shift: VarianceShift | None = None,
) -> Estimate:
    """M-quantile predictor of Chambers and Tzavidis (2006): each domain is fitted at its units' mean order.

    Smith et al. (11) and (12); Chambers-Dunstan (13) and (14); Welsh-Ronchetti (15).
    """
    variance = error_variance(sample, variance_with, variance_shift)
    b_psi, b_phi, chosen = constants(sample, model, b_psi, b_phi, adjustment, weighted, match, variance)
    fitted, parameters, omega = domain_fits(sample, model, b_psi, weighted, weighted_order, variance)
    added = adjustment_terms(sample, fitted.residuals, adjustment, b_phi * omega, weighted, census)
    totals = fitted.totals(sample, census) + sample.domain_sum(added * fitted.residuals)
    mse = partial(pseudo_linear_mse, sample, fitted, b_psi, weighted, added, census)
    return Estimate(totals, parameters | chosen | variance.parameters, mse=mse, model=fitted, predictions=fitted.mean)
