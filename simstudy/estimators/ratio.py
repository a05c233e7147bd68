"""The recommended estimator."""

from simstudy.fits.ratio import corrected, two_parts
from simstudy.plugins.interface import Column, Estimate, Revision, estimator
from simstudy.sample.sample import Sample


@estimator(
    "robust_ratio",
    basis="model",
    recommended=True,
    revisions=[Revision("zeros, the tail and a leash", reaches=("robust_ratio",))],
)
def robust_ratio(sample: Sample, *, auxiliary: Column, size: Column | None = None) -> Estimate:
    """The recommended estimator: a robust curve in `auxiliary` and `size`, times the chance that a unit is not 0.

    `auxiliary` is an earlier value of the response, or 0 for a new unit. Both parts have a shrunken effect for each
    domain. The weighted residuals then bring back the tail, and keep each domain near its own sample.
    """
    model = two_parts(sample, auxiliary, size)
    found = corrected(sample, model)
    terms = ["Intercept", auxiliary, f"sqrt({auxiliary})", *([size] if size not in (None, auxiliary) else [])]
    coefficients = {f"beta[{term}]": value for term, value in zip(terms, model.amounts.beta.tolist(), strict=False)}
    parameters = {"sigma2_u": model.amounts.sigma2_u, **coefficients, "tail": found.tail}
    return Estimate(found.totals, parameters, predictions=found.predictions)
