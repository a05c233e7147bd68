"""The empirical best predictor of Molina and Rao (2010), with transformations and survey weights."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

from annotated_types import Ge, Le

from simstudy.base import limits
from simstudy.estimators.option_types import (
    MODEL_BOOTSTRAPS,
    WITH_LAMBDA,
    Interval,
    Levels,
    Shift,
    TransformName,
    Weighting,
)
from simstudy.fits import nested_error
from simstudy.fits.predictive import expected_sums, one_level_model, simulated_shape_indicators
from simstudy.fits.two_levels import second_level_only_model, two_level_model
from simstudy.models.transformations.families import FAMILIES
from simstudy.plugins.interface import Estimate, Formula, OnlyWith, estimator
from simstudy.sample.sample import Sample


def _check_options(options: Mapping[str, Any], mse: str | None) -> str | None:
    is_weighted = options["weighting"] != "none" or options["weighted_lambda"]
    if options["second_level"] and is_weighted:
        return "`second_level` cannot be combined with `weighting` or `weighted_lambda`"
    if not options["domain_effect"] and not options["second_level"]:
        return "`domain_effect: false` needs a `second_level`, because the model must have a random effect"
    if not options["domain_effect"] and options["transform"] in FAMILIES:
        return "`domain_effect: false` needs a transformation without a parameter to fit, such as `log`"
    return None


def _is_linear(options: Mapping[str, Any]) -> bool:
    return bool(options["transform"] == "none")


@estimator(
    "ebp",
    indicators="any",
    mse=MODEL_BOOTSTRAPS,
    check=_check_options,
    linear=_is_linear,
    basis="model",
)
def ebp(
    sample: Sample,
    *,
    model: Formula,
    transform: TransformName = "none",
    shift: Shift | None = None,
    interval: Interval | None = None,
    weighting: Weighting = "none",
    weighted_lambda: Annotated[bool, WITH_LAMBDA] = False,
    second_level: Levels = (),
    census: bool = False,
    draws: Annotated[int, Ge(1), Le(limits.DRAWS), OnlyWith("indicators")] = 50,
    predictor: Literal["eb", "ell"] = "eb",
    domain_effect: bool = True,
) -> Estimate:
    """Empirical best predictor (EBP): the expectation of each indicator, given the sample.

    It assumes a nested error model for the transformed response. See Bocci and Smith, sections 2.2.1 and 2.3.1. Totals,
    means, head counts and poverty gaps are computed exactly. Other indicators are averaged over `draws` simulated
    populations. `predictor: ell` (Elbers, Lanjouw and Lanjouw 2003) predicts every unit as if its domain had no sample.
    """
    transform_arguments = (sample, model, transform, shift, interval, weighted_lambda, second_level)
    transformation, transform_parameters = nested_error.choose_transform(*transform_arguments)
    if not domain_effect:
        predictive, parameters = second_level_only_model(sample, model, transformation, second_level)
    elif second_level:
        predictive, parameters = two_level_model(sample, model, transformation, second_level)
    else:
        predictive, parameters = one_level_model(sample, model, transformation, weighting)
    fitted = predictive.model
    if predictor == "ell":
        predictive, census = predictive.unconditional(), True
    totals, sums = expected_sums(sample, predictive, census)
    indicators = sums | simulated_shape_indicators(sample, predictive, census, draws)
    profile = partial(nested_error.lambda_profile, *transform_arguments) if "lambda" in transform_parameters else None
    return Estimate(
        totals,
        transform_parameters | parameters,
        indicators,
        model=replace(fitted, profile=profile),
        predictions=predictive.expected,
    )
