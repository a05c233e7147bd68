"""Outlier-robust estimators (Smith et al. 2021, sections 3.3 and 3.4)."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from simstudy.estimators.option_types import MODEL_BOOTSTRAPS, NONE_SPELLINGS, NumericColumns, VarianceShift
from simstudy.fits import nested_error
from simstudy.fits.error_variance import error_variance
from simstudy.fits.m_quantiles import domain_fits, domain_scales, huber_fit, residual_multipliers, robust_mixed_fit
from simstudy.fits.pseudo_linear import pseudo_linear_mse
from simstudy.fits.tuning import tuning_constants
from simstudy.fits.unit_model import DomainRegressions, UnitModel
from simstudy.models.transformations.transforms import IDENTITY
from simstudy.plugins.interface import Column, Estimate, Formula, OnlyWith, Positive, Spellings, estimator
from simstudy.sample.sample import Sample

_DEFAULT_B_PSI = 1.345
"""Huber's usual tuning constant, which gives 95% efficiency under normal errors."""
Adjustment: TypeAlias = Annotated[Literal["none", "chambers_dunstan", "welsh_ronchetti"], Spellings(NONE_SPELLINGS)]
Tunable: TypeAlias = Positive | Literal["auto"]
"""A tuning constant. `auto` chooses it from the sample, on pseudo-populations that use the columns of `match`."""


def _check_options(options: Mapping[str, Any], mse: str | None) -> str | None:
    if ("auto" in (options["b_psi"], options.get("b_phi"))) != bool(options["match"]):
        return (
            "a tuning constant of `auto` needs `match`, such as `match: [previous, staff]`, and `match` is used only "
            "with `auto`. Give both or neither"
        )
    if options.get("b_phi") == "auto" and options["adjustment"] != "welsh_ronchetti":
        return "`b_phi: auto` needs `adjustment: welsh_ronchetti`, because no other adjustment uses `b_phi`"
    return None


@estimator("robust_synthetic", mse=["analytic", "residual_bootstrap"], check=_check_options, linear=True, basis="model")
def robust_synthetic(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Tunable = _DEFAULT_B_PSI,
    match: NumericColumns = (),
    census: bool = False,
    variance_with: Column | None = None,
    variance_shift: VarianceShift | None = None,
) -> Estimate:
    """Robust synthetic estimator, which predicts units from one Huber M-regression, without domain effects.

    `b_psi` is Huber's tuning constant. See Smith et al., equation (10).
    """
    variance = error_variance(sample, variance_with, variance_shift)
    b_psi, _, chosen = tuning_constants(sample, model, b_psi, 0.0, "none", False, match, variance)
    regression, solution = huber_fit(sample, model, b_psi, False, variance)
    beta = regression.coefficients(solution)
    fitted = DomainRegressions.pooled(sample, model, beta, variance)
    parameters = {"scale": float(solution[-1]), **sample.frame.named(model, beta), **chosen, **variance.parameters}
    mse = partial(pseudo_linear_mse, sample, fitted, b_psi, False, np.zeros(sample.size), census)
    return Estimate(fitted.totals(sample, census), parameters, mse=mse, model=fitted, predictions=fitted.mean)


@estimator("reblup", mse=MODEL_BOOTSTRAPS, check=_check_options, linear=True, basis="model")
def reblup(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Tunable = _DEFAULT_B_PSI,
    adjustment: Adjustment = "none",
    b_phi: Annotated[Tunable, OnlyWith("adjustment", ("welsh_ronchetti",))] = 3.0,
    match: NumericColumns = (),
    census: bool = False,
) -> Estimate:
    """Robust EBLUP of Sinha and Rao (2009), which limits the influence of outlying units and domains.

    See Smith et al., equation (9). `adjustment: welsh_ronchetti` gives the bias-corrected version, their equation (15).
    """
    b_psi, b_phi, chosen = tuning_constants(sample, model, b_psi, b_phi, adjustment, False, match)
    fit = robust_mixed_fit(sample, model, b_psi)
    fitted = UnitModel.of(model, IDENTITY, fit)
    totals = fitted.linear_totals(sample, census)
    if adjustment != "none":
        residuals = sample.y - fitted.mean(sample)
        bounds = b_phi * domain_scales(sample, residuals)
        multipliers = residual_multipliers(sample, residuals, adjustment, bounds, weighted=False, census=census)
        totals += sample.domain_sum(multipliers * residuals)
    return Estimate(
        totals, nested_error.fit_parameters(sample, model, fit) | chosen, model=fitted, predictions=fitted.mean
    )


@estimator("mquantile", mse=["analytic", "residual_bootstrap"], check=_check_options, linear=True, basis="model")
def mquantile(
    sample: Sample,
    *,
    model: Formula,
    b_psi: Tunable = _DEFAULT_B_PSI,
    adjustment: Adjustment = "none",
    b_phi: Annotated[Tunable, OnlyWith("adjustment", ("welsh_ronchetti",))] = 3.0,
    match: NumericColumns = (),
    weighted: bool = False,
    weighted_order: bool = False,
    census: bool = False,
    variance_with: Column | None = None,
    variance_shift: VarianceShift | None = None,
) -> Estimate:
    """M-quantile predictor of Chambers and Tzavidis (2006), which uses a robust regression for each domain.

    Each domain's regression is fitted at the mean M-quantile order of its sampled units. See Smith et al., equations
    (11) and (12). `adjustment` adds a bias correction: Chambers-Dunstan is their (13) and (14), and Welsh-Ronchetti is
    their (15).
    """
    variance = error_variance(sample, variance_with, variance_shift)
    b_psi, b_phi, chosen = tuning_constants(sample, model, b_psi, b_phi, adjustment, weighted, match, variance)
    fitted, parameters, omega = domain_fits(sample, model, b_psi, weighted, weighted_order, variance)
    multipliers = residual_multipliers(sample, fitted.residuals, adjustment, b_phi * omega, weighted, census)
    totals = fitted.totals(sample, census) + sample.domain_sum(multipliers * fitted.residuals)
    mse = partial(pseudo_linear_mse, sample, fitted, b_psi, weighted, multipliers, census)
    return Estimate(totals, parameters | chosen | variance.parameters, mse=mse, model=fitted, predictions=fitted.mean)
