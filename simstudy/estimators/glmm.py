"""Generalised linear mixed models: for whether a response is zero, and for gamma errors."""

from typing import Annotated

import numpy as np
from annotated_types import Ge
from scipy.special import expit

from simstudy.errors import FitError
from simstudy.fits.nested import note_unidentified
from simstudy.fits.prediction import predicted_totals
from simstudy.models.mixed.glmm import fit_glmm
from simstudy.models.mixed.nested_error import fit_nested_error
from simstudy.models.transformations.families import positive_shift
from simstudy.plugins.interface import Estimate, Formula, estimator
from simstudy.sample.sample import Sample


@estimator("two_part", basis="model")
def two_part(
    sample: Sample,
    *,
    model: Formula,
    zero_model: Formula | None = None,
    shift: Annotated[float, Ge(0)] = 0.0,
    census: bool = False,
) -> Estimate:
    """Logistic mixed model for y > 0, times the lognormal EB predictor of the positive y + `shift`.

    After Chandra and Chambers (2016), with independent domain effects in the two parts.
    `zero_model` defaults to `model`.
    """
    frame = sample.frame
    is_positive = sample.y > 0
    if sample.y.min() < 0:
        raise FitError(f"a two-part model needs y >= 0, but the smallest y is {sample.y.min():g}")
    if not is_positive.any():
        return Estimate(np.zeros(len(frame.domains)))
    size = fit_nested_error(
        sample.matrix(model)[is_positive], np.log(sample.y[is_positive] + shift), sample.domains.take(is_positive)
    )
    sample.note_dropped(model, size.dropped)
    note_unidentified(sample)
    by_domain = size.domain_effect + (size.sigma2_e + size.effect_variance) / 2
    predictions = np.exp(frame.matrix(model) @ size.beta + by_domain[frame.domain]) - shift
    parameters = {"sigma2_u": size.sigma2_u, "sigma2_e": size.sigma2_e, **frame.named(model, size.beta)}
    if not is_positive.all():
        zero_model = zero_model or model
        chance = fit_glmm(sample.matrix(zero_model), is_positive.astype(float), sample.domains, "logistic")
        sample.note_dropped(zero_model, chance.dropped)
        if chance.is_penalised:
            sample.warn("separation", "the model separates the few zeros from the rest, so its fit is penalised")
        predictions *= expit(frame.matrix(zero_model) @ chance.beta + chance.domain_effect[frame.domain])
        parameters |= {"logit_sigma2_u": chance.sigma2_u, **frame.named(zero_model, chance.beta, "logit_beta")}
    return Estimate(predicted_totals(sample, predictions, census), parameters)


@estimator("gamma_glmm", basis="model")
def gamma_glmm(sample: Sample, *, model: Formula, shift: float | None = None, census: bool = False) -> Estimate:
    """Gamma mixed model of y + shift with a log link. A unit's prediction is exp(x'b + u) - shift, at the mode of u."""
    frame = sample.frame
    shift = positive_shift(sample.y, shift)
    fit = fit_glmm(sample.matrix(model), sample.y + shift, sample.domains, "gamma")
    sample.note_dropped(model, fit.dropped)
    note_unidentified(sample)
    predictions = np.exp(frame.matrix(model) @ fit.beta + fit.domain_effect[frame.domain]) - shift
    parameters = {"shift": shift, "sigma2_u": fit.sigma2_u, "shape": fit.shape, **frame.named(model, fit.beta)}
    return Estimate(predicted_totals(sample, predictions, census), parameters)
