"""Estimators from generalised linear mixed models: a two-part model for responses with zeros, and a gamma model."""

from typing import Annotated

import numpy as np
from annotated_types import Ge
from scipy.special import expit

from simstudy.errors import FitError
from simstudy.fits.nested_error import warn_if_unidentified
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
    """Two-part predictor for a response with many zeros: the probability that y > 0, times the expected positive y.

    The probability comes from a logistic mixed model on `zero_model`, which defaults to `model`. The positive values
    get the lognormal empirical best predictor of y + `shift`. This follows Chandra and Chambers (2016), with
    independent domain effects in the two parts.
    """
    frame = sample.frame
    is_positive = sample.y > 0
    if sample.y.min() < 0:
        raise FitError(f"a two-part model needs y >= 0, but the smallest y is {sample.y.min():g}")
    if not is_positive.any():
        return Estimate(np.zeros(len(frame.domains)))
    positive_fit = fit_nested_error(
        sample.matrix(model)[is_positive], np.log(sample.y[is_positive] + shift), sample.domains.take(is_positive)
    )
    sample.note_dropped(model, positive_fit.dropped)
    warn_if_unidentified(sample)
    log_factors = positive_fit.domain_effect + (positive_fit.sigma2_e + positive_fit.effect_variance) / 2
    predictions = np.exp(frame.matrix(model) @ positive_fit.beta + log_factors[frame.domain]) - shift
    parameters = {
        "sigma2_u": positive_fit.sigma2_u,
        "sigma2_e": positive_fit.sigma2_e,
        **frame.named(model, positive_fit.beta),
    }
    if not is_positive.all():
        zero_model = zero_model or model
        logistic_fit = fit_glmm(sample.matrix(zero_model), is_positive.astype(float), sample.domains, "logistic")
        sample.note_dropped(zero_model, logistic_fit.dropped)
        if logistic_fit.is_penalised:
            sample.warn(
                "separation",
                "the predictors separate the zero responses from the positive ones, so the logistic model was fitted "
                "with a penalty",
            )
        predictions *= expit(frame.matrix(zero_model) @ logistic_fit.beta + logistic_fit.domain_effect[frame.domain])
        parameters |= {
            "logit_sigma2_u": logistic_fit.sigma2_u,
            **frame.named(zero_model, logistic_fit.beta, "logit_beta"),
        }
    return Estimate(predicted_totals(sample, predictions, census), parameters)


@estimator("gamma_glmm", basis="model")
def gamma_glmm(sample: Sample, *, model: Formula, shift: float | None = None, census: bool = False) -> Estimate:
    """Predictor from a gamma mixed model of y + `shift`, with a log link.

    A unit's prediction is exp(x'b + u) - shift, where u is the conditional mode of its domain's effect.
    """
    frame = sample.frame
    shift = positive_shift(sample.y, shift)
    fit = fit_glmm(sample.matrix(model), sample.y + shift, sample.domains, "gamma")
    sample.note_dropped(model, fit.dropped)
    warn_if_unidentified(sample)
    predictions = np.exp(frame.matrix(model) @ fit.beta + fit.domain_effect[frame.domain]) - shift
    parameters = {"shift": shift, "sigma2_u": fit.sigma2_u, "shape": fit.shape, **frame.named(model, fit.beta)}
    return Estimate(predicted_totals(sample, predictions, census), parameters)
