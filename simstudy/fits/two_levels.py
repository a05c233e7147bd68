"""A sample's model with a second random intercept, for cells inside the domains or for groups of them."""

from dataclasses import replace

import numpy as np

from simstudy.fits import nested
from simstudy.fits.predictive import Predictive, Shared
from simstudy.fits.unit_model import SecondLevel, UnitModel
from simstudy.models.mixed.nested_error import NestedErrorDesign
from simstudy.models.transformations.transforms import Transform
from simstudy.sample.sample import Sample


def two_level_model(
    sample: Sample, model: str, transform: Transform, columns: tuple[str, ...]
) -> tuple[Predictive, dict[str, float]]:
    """What is known of the unobserved units, with the fitted model; and the parameters to report."""
    return sample.cached(("two levels", model, transform, columns), lambda: _fit(sample, model, transform, columns))


def _fit(
    sample: Sample, model: str, transform: Transform, columns: tuple[str, ...]
) -> tuple[Predictive, dict[str, float]]:
    frame = sample.frame
    inner, outer = frame.levels(columns)
    fit = nested.two_level_design(sample, model, columns).fit(nested.transformed(sample, transform))
    if inner is frame.domains:
        effects, sigma2_u = fit.inner_effect, fit.sigma2_inner
        second = SecondLevel(columns, fit.outer_effect, fit.sigma2_outer)
    else:
        effects, sigma2_u = fit.outer_effect, fit.sigma2_outer
        second = SecondLevel(columns, fit.inner_effect, fit.sigma2_inner)
    fitted = UnitModel(model, transform, fit.beta, effects[:, None], np.array([[sigma2_u]]), np.sqrt([fit.sigma2_e]))
    fitted = replace(fitted, second=second)
    shared = Shared(inner, outer, fit.outer_variance, 1 - fit.shrinkage)
    predictive = Predictive(fitted, fit.sigma2_e, fit.sigma2_inner * (1 - fit.shrinkage), "none", shared)
    variances = {"sigma2_u": sigma2_u, "sigma2_second": second.variance, "sigma2_e": fit.sigma2_e}
    return predictive, variances | frame.named(model, fit.beta)


def second_level_alone(
    sample: Sample, model: str, transform: Transform, columns: tuple[str, ...]
) -> tuple[Predictive, dict[str, float]]:
    """The same without the domains' own effects."""
    frame = sample.frame
    design = sample.cached_for_units(
        ("nested design of cells", model, columns),
        lambda: NestedErrorDesign(nested.model_basis(sample, model), sample.groups(columns)),
    )
    fit = design.fit(nested.transformed(sample, transform))
    second = SecondLevel(columns, fit.domain_effect, fit.sigma2_u)
    no_effects = np.zeros((len(frame.domains), 1))
    fitted = UnitModel(model, transform, fit.beta, no_effects, np.zeros((1, 1)), np.sqrt([fit.sigma2_e]), second=second)
    inner, outer = frame.levels(columns)
    uncertain = fit.sigma2_u * (1 - fit.shrinkage)
    of_inner, of_outer = (
        (np.zeros(len(inner)), uncertain) if inner is frame.domains else (uncertain, np.zeros(len(outer)))
    )
    shared = Shared(inner, outer, of_outer, np.ones(len(inner)))
    predictive = Predictive(fitted, fit.sigma2_e, of_inner, "none", shared, ("no domain effect",))
    return predictive, {"sigma2_second": fit.sigma2_u, "sigma2_e": fit.sigma2_e} | frame.named(model, fit.beta)
