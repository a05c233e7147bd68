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
from simstudy.fits import nested
from simstudy.fits.predictive import expected_sums, one_level_model, simulated_shapes
from simstudy.fits.two_levels import second_level_alone, two_level_model
from simstudy.models.transformations.families import FAMILIES
from simstudy.plugins.interface import Estimate, Formula, OnlyWith, estimator
from simstudy.sample.sample import Sample


def _check(options: Mapping[str, Any], mse: str | None) -> str | None:
    is_weighted = options["weighting"] != "none" or options["weighted_lambda"]
    if options["second_level"] and is_weighted:
        return "`second_level` cannot be combined with weights"
    if not options["domain_effect"] and not options["second_level"]:
        return "`domain_effect: false` needs a `second_level` to take its place"
    if not options["domain_effect"] and options["transform"] in FAMILIES:
        return "`domain_effect: false` needs a transformation without a parameter to fit, such as `log`"
    return None


def _is_linear(options: Mapping[str, Any]) -> bool:
    return bool(options["transform"] == "none")


@estimator(
    "ebp",
    indicators="any",
    mse=MODEL_BOOTSTRAPS,
    check=_check,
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
    """Empirical best predictor: each indicator's expectation, given the sample, under a nested error model of T(y).

    Bocci and Smith, sections 2.2.1 and 2.3.1. Sums are exact; only other indicators use `draws` pseudo-populations.
    `predictor: ell` (Elbers, Lanjouw and Lanjouw 2003) predicts every unit as if its domain had no sample.
    """
    search = (sample, model, transform, shift, interval, weighted_lambda, second_level)
    chosen, of_transform = nested.choose_transform(*search)
    if not domain_effect:
        predictive, parameters = second_level_alone(sample, model, chosen, second_level)
    elif second_level:
        predictive, parameters = two_level_model(sample, model, chosen, second_level)
    else:
        predictive, parameters = one_level_model(sample, model, chosen, weighting)
    fitted = predictive.model
    if predictor == "ell":
        predictive, census = predictive.unconditional(), True
    totals, sums = expected_sums(sample, predictive, census)
    indicators = sums | simulated_shapes(sample, predictive, census, draws)
    profile = partial(nested.lambda_profile, *search) if "lambda" in of_transform else None
    return Estimate(
        totals,
        of_transform | parameters,
        indicators,
        model=replace(fitted, profile=profile),
        predictions=predictive.expected,
    )
