"""Gamma errors in place of a transformation."""

import numpy as np

from simstudy import Estimate, Formula, Sample, estimator, fit_glmm, positive_shift, predicted_totals


@estimator("gamma_glmm")
def gamma_glmm(sample: Sample, *, model: Formula, shift: float | None = None, census: bool = False) -> Estimate:
    """Gamma mixed model of y + shift with a log link. A unit's prediction is exp(x'b + u) - shift, at the mode of u."""
    frame, shift = sample.frame, positive_shift(sample.y, shift)
    fit = fit_glmm(sample.matrix(model), sample.y + shift, sample.domains, "gamma")
    sample.note_dropped(model, fit.dropped)
    predictions = np.exp(frame.matrix(model) @ fit.beta + fit.domain_effect[frame.domain]) - shift
    parameters = {"shift": shift, "sigma2_u": fit.sigma2_u, "shape": fit.shape, **frame.named(model, fit.beta)}
    return Estimate(predicted_totals(sample, predictions, census), parameters)
