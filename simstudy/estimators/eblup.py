"""Empirical best linear unbiased predictors (EBLUPs) under unit-level mixed models."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from simstudy.base.arrays import Array
from simstudy.estimators.option_types import MODEL_BOOTSTRAPS, Interval, Levels, Shift, TransformName
from simstudy.fits import nested_error
from simstudy.fits.mixed import MixedModelSpec, mixed_model, random_slopes_fit
from simstudy.fits.prediction import predicted_totals, unsampled_sums
from simstudy.fits.two_levels import two_level_model
from simstudy.fits.unit_model import UnitModel
from simstudy.models.transformations.smearing import smearing_estimates
from simstudy.models.transformations.transforms import IDENTITY
from simstudy.plugins.interface import Columns, Estimate, Formula, OnlyWith, estimator
from simstudy.sample.sample import Sample

ScaleFrom: TypeAlias = Annotated[Literal["sample", "population"], OnlyWith("scale_by")]


def _uses_population_scales(options: Mapping[str, Any]) -> bool:
    return bool(options["scale_by"]) and options["scale_from"] == "population"


def _check_options(options: Mapping[str, Any], mse: str | None) -> str | None:
    if options["second_level"] and (options["random"] or options["variance_by"] or options["scale_by"]):
        return "`second_level` cannot be combined with `random`, `variance_by` or `scale_by`"
    if options["second_level"] and mse == "analytic":
        return "a model with `second_level` has no analytic MSE"
    return None


@estimator(
    "eblup",
    mse=["analytic", *MODEL_BOOTSTRAPS],
    sees_response=_uses_population_scales,
    check=_check_options,
    linear=True,
    basis="model",
)
def eblup(
    sample: Sample,
    *,
    model: Formula,
    random: Formula | None = None,
    variance_by: Columns = (),
    scale_by: Columns = (),
    scale_from: ScaleFrom = "sample",
    second_level: Levels = (),
    census: bool = False,
) -> Estimate:
    """Empirical best linear unbiased predictor (EBLUP) under a unit-level linear mixed model.

    By default the model has a random intercept for each domain. See Bocci and Smith, equation (4); Krieg et al.,
    equation (3), and (B.2) for the MSE.
    """
    if second_level:
        predictive, parameters = two_level_model(sample, model, IDENTITY, second_level)
        return Estimate(
            predictive.model.linear_totals(sample, census),
            parameters,
            model=predictive.model,
            predictions=predictive.model.mean,
        )
    spec = MixedModelSpec(model, IDENTITY, random, variance_by, scale_by, scale_from)
    fitted, parameters = mixed_model(sample, spec)

    def mse() -> Array:
        design, fit = random_slopes_fit(sample, spec)
        x_sums, z_sums = unsampled_sums(sample, model, census), fitted.unsampled_loads(sample, census)
        from_effects, from_beta = design.prediction_error(fit, x_sums, z_sums)
        unit_error_variance = sample.frame.domain_sum(fitted.unit_sd(sample.frame) ** 2)
        if not census:
            unit_error_variance = np.maximum(unit_error_variance - sample.domain_sum(fitted.unit_sd(sample) ** 2), 0)
        area_sum = sample.frame.area_sum
        return np.asarray(area_sum(from_effects + unit_error_variance) + (area_sum(from_beta) ** 2).sum(axis=1))

    return Estimate(fitted.linear_totals(sample, census), parameters, mse=mse, model=fitted, predictions=fitted.mean)


@estimator("pseudo_eblup", mse=MODEL_BOOTSTRAPS, linear=True, basis="model")
def pseudo_eblup(sample: Sample, *, model: Formula) -> Estimate:
    """Survey-weighted EBLUP of You and Rao (2002), also called the pseudo-EBLUP.

    A domain's total is N [gamma ybar_w + (Xbar - gamma xbar_w)' b_w], where gamma is the shrinkage factor and _w marks
    design-weighted estimates. See Smith et al., equation (7).
    """
    fit = nested_error.nested_error_fit(sample, model, weighting="moments")
    fitted = UnitModel.of(model, IDENTITY, fit)
    return Estimate(
        fitted.linear_totals(sample, census=True),
        nested_error.fit_parameters(sample, model, fit),
        model=fitted,
        predictions=fitted.mean,
    )


@estimator(
    "transformed_eblup",
    mse=MODEL_BOOTSTRAPS,
    sees_response=_uses_population_scales,
    basis="model",
)
def transformed_eblup(
    sample: Sample,
    *,
    model: Formula,
    transform: TransformName = "none",
    shift: Shift | None = None,
    interval: Interval | None = None,
    errors: Literal["normal", "smearing"] = "normal",
    random: Formula | None = None,
    variance_by: Columns = (),
    scale_by: Columns = (),
    scale_from: ScaleFrom = "sample",
    census: bool = False,
) -> Estimate:
    """EBLUP of the transformed response, back-transformed by taking the expectation over the unit-level error only.

    See Krieg et al., equations (4) to (6). With `errors: smearing`, the expectation is over the standardised residuals
    instead of a normal distribution (Duan 1983).
    """
    frame = sample.frame
    transformation, transform_parameters = nested_error.choose_transform(sample, model, transform, shift, interval)
    fitted, parameters = mixed_model(
        sample, MixedModelSpec(model, transformation, random, variance_by, scale_by, scale_from)
    )
    distribution = (fitted.mean(frame), fitted.error_sd, fitted.error_groups(frame))
    if errors == "smearing":
        predictions = smearing_estimates(transformation, *distribution, fitted.standardised_residuals(sample))
    else:
        predictions = transformation.expected(*distribution)
    return Estimate(predicted_totals(sample, predictions, census), transform_parameters | parameters, model=fitted)
