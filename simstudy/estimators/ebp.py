"""The empirical best predictor of Molina and Rao (2010), with transformations and survey weights."""

from functools import partial
from typing import Annotated

from annotated_types import Ge, Le

from simstudy.base import limits
from simstudy.design.sample import Sample
from simstudy.estimators.option_types import Interval, TransformName, Weighting
from simstudy.fits import nested
from simstudy.fits.predictive import Predictive, expected_sums, simulated_shapes
from simstudy.fits.unit_model import UnitModel
from simstudy.plugins.interface import Estimate, Formula, estimator


@estimator("ebp", indicators="any", mse=["parametric_bootstrap", "wild_bootstrap"])
def ebp(
    sample: Sample,
    *,
    model: Formula,
    transform: TransformName = "none",
    shift: float | None = None,
    interval: Interval | None = None,
    weighting: Weighting = "none",
    weighted_lambda: bool = False,
    census: bool = False,
    draws: Annotated[int, Ge(1), Le(limits.DRAWS)] = 50,
) -> Estimate:
    """Empirical best predictor: each indicator's expectation, given the sample, under a nested error model of T(y).

    Bocci and Smith, sections 2.2.1 and 2.3.1. Sums are exact; only other indicators use `draws` pseudo-populations.
    """
    chosen, parameters = nested.choose_transform(sample, model, transform, shift, interval, weighted_lambda)
    fit = nested.nested_error_fit(sample, model, chosen, weighting)
    shrinkage = nested.predictive_shrinkage(sample, model, fit, weighting)  # gamma
    profile = partial(nested.lambda_profile, sample, model, transform, shift, interval, weighted_lambda)
    fitted = UnitModel.of(model, chosen, fit, profile if "lambda" in parameters else None)

    predictive = Predictive(fitted, fit.sigma2_e, fit.sigma2_u * (1 - shrinkage), weighting)
    totals, sums = expected_sums(sample, predictive, census)
    indicators = sums | simulated_shapes(sample, predictive, census, draws)
    return Estimate(totals, parameters | nested.fit_parameters(sample, model, fit), indicators, model=fitted)
