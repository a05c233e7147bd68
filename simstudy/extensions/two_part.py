"""A model for whether a response is zero, times a model for its size."""

import numpy as np
from scipy.special import expit

from simstudy import Estimate, FitError, Formula, Sample, estimator, fit_glmm, fit_nested_error, predicted_totals


@estimator("two_part")
def two_part(sample: Sample, *, model: Formula, zero_model: Formula | None = None, census: bool = False) -> Estimate:
    """Logistic mixed model for y > 0, times the lognormal EB predictor of the positive values.

    After Chandra and Chambers (2016), with independent domain effects in the two parts.
    `zero_model` defaults to `model`.
    """
    frame, is_positive = sample.frame, sample.y > 0
    if sample.y.min() < 0:
        raise FitError(f"a two-part model needs y >= 0, but the smallest y is {sample.y.min():g}")
    if not is_positive.any():
        return Estimate(np.zeros(len(frame.domains)))
    size = fit_nested_error(
        sample.matrix(model)[is_positive], np.log(sample.y[is_positive]), sample.domains.take(is_positive)
    )
    sample.note_dropped(model, size.dropped)
    by_domain = size.domain_effect + (size.sigma2_e + size.effect_variance) / 2
    predictions = np.exp(frame.matrix(model) @ size.beta + by_domain[frame.domain])
    parameters = {"sigma2_u": size.sigma2_u, "sigma2_e": size.sigma2_e, **frame.named(model, size.beta)}
    if not is_positive.all():
        zero_model = zero_model or model
        chance = fit_glmm(sample.matrix(zero_model), is_positive.astype(float), sample.domains, "logistic")
        sample.note_dropped(zero_model, chance.dropped)
        predictions *= expit(frame.matrix(zero_model) @ chance.beta + chance.domain_effect[frame.domain])
        parameters |= {"logit_sigma2_u": chance.sigma2_u, **frame.named(zero_model, chance.beta, "logit_beta")}
    return Estimate(predicted_totals(sample, predictions, census), parameters)
