"""Models with a second random intercept, either for cells inside the domains or for groups of domains."""

import numpy as np

from simstudy.fits import nested_error
from simstudy.fits.predictive import OuterLevel, PredictiveDistribution
from simstudy.fits.unit_model import SecondLevel, UnitModel
from simstudy.models.mixed.nested_error import NestedErrorDesign
from simstudy.models.transformations.transforms import Transform
from simstudy.sample.sample import Sample


def two_level_model(
    sample: Sample, model: str, transform: Transform, columns: tuple[str, ...]
) -> tuple[PredictiveDistribution, dict[str, float]]:
    """Fit a model with nested random intercepts for the domains and for the cells of `columns`.

    Returns the predictive distribution of the unobserved units, which holds the fitted model, and the parameters to
    report.
    """
    return sample.cached(
        ("two levels", model, transform, columns), lambda: _fit_two_levels(sample, model, transform, columns)
    )


def _fit_two_levels(
    sample: Sample, model: str, transform: Transform, columns: tuple[str, ...]
) -> tuple[PredictiveDistribution, dict[str, float]]:
    frame = sample.frame
    inner, outer = frame.levels(columns)
    fit = nested_error.two_level_design(sample, model, columns).fit(
        nested_error.transformed_response(sample, transform)
    )
    if inner is frame.domains:
        effects, sigma2_u = fit.inner_effect, fit.sigma2_inner
        second = SecondLevel(columns, fit.outer_effect, fit.sigma2_outer)
    else:
        effects, sigma2_u = fit.outer_effect, fit.sigma2_outer
        second = SecondLevel(columns, fit.inner_effect, fit.sigma2_inner)
    covariance, error_sd = np.array([[sigma2_u]]), np.sqrt([fit.sigma2_e])
    fitted = UnitModel(model, transform, fit.beta, effects[:, None], covariance, error_sd, second=second)
    outer_level = OuterLevel(inner, outer, fit.outer_variance, 1 - fit.shrinkage)
    predictive = PredictiveDistribution(
        fitted, fit.sigma2_e, fit.sigma2_inner * (1 - fit.shrinkage), "none", outer_level
    )
    variances = {"sigma2_u": sigma2_u, "sigma2_second": second.variance, "sigma2_e": fit.sigma2_e}
    return predictive, variances | frame.named(model, fit.beta)


def second_level_only_model(
    sample: Sample, model: str, transform: Transform, columns: tuple[str, ...]
) -> tuple[PredictiveDistribution, dict[str, float]]:
    """Fit a model with a random intercept for the cells of `columns`, and none for the domains.

    Returns the predictive distribution of the unobserved units, which holds the fitted model, and the parameters to
    report.
    """
    frame = sample.frame
    design = sample.cached_for_units(
        ("nested design of cells", model, columns),
        lambda: NestedErrorDesign(nested_error.model_basis(sample, model), sample.groups(columns)),
    )
    fit = design.fit(nested_error.transformed_response(sample, transform))
    second = SecondLevel(columns, fit.domain_effect, fit.sigma2_u)
    no_effects = np.zeros((len(frame.domains), 1))
    fitted = UnitModel(model, transform, fit.beta, no_effects, np.zeros((1, 1)), np.sqrt([fit.sigma2_e]), second=second)
    inner, outer = frame.levels(columns)
    effect_variance = fit.sigma2_u * (1 - fit.shrinkage)
    if inner is frame.domains:
        inner_variance, outer_variance = np.zeros(len(inner)), effect_variance
    else:
        inner_variance, outer_variance = effect_variance, np.zeros(len(outer))
    outer_level = OuterLevel(inner, outer, outer_variance, np.ones(len(inner)))
    predictive = PredictiveDistribution(
        fitted, fit.sigma2_e, inner_variance, "none", outer_level, ("no domain effect",)
    )
    return predictive, {"sigma2_second": fit.sigma2_u, "sigma2_e": fit.sigma2_e} | frame.named(model, fit.beta)
