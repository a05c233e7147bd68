"""The robust ratio estimator, which is the recommended one."""

from simstudy.fits.ratio import corrected_predictions, fit_two_part_model
from simstudy.plugins.interface import Column, Estimate, Revision, estimator
from simstudy.sample.sample import Sample


@estimator(
    "robust_ratio",
    basis="model",
    recommended=True,
    revisions=[Revision("zeros, the tail and a leash", plugin_keywords=("robust_ratio",))],
)
def robust_ratio(sample: Sample, *, auxiliary: Column, size: Column | None = None) -> Estimate:
    """The recommended estimator: a robust regression on `auxiliary` and `size`, times the probability that y is not 0.

    `auxiliary` is an earlier value of the response, or 0 for a new unit. Both parts of the model have a shrunken effect
    for each domain. The design-weighted residuals then correct the bias of the robust fit, and keep each domain's
    estimate close to what its own sample shows (limited translation).
    """
    model = fit_two_part_model(sample, auxiliary, size)
    result = corrected_predictions(sample, model)
    terms = ["Intercept", auxiliary, f"sqrt({auxiliary})"]
    if size is not None and size != auxiliary:
        terms.append(size)
    coefficients = {f"beta[{term}]": value for term, value in zip(terms, model.amounts.beta.tolist(), strict=False)}
    parameters = {"sigma2_u": model.amounts.sigma2_u, **coefficients, "tail": result.bias_correction}
    return Estimate(result.totals, parameters, predictions=result.predictions)
