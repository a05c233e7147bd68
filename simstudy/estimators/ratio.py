"""The recommended estimator."""

from simstudy.design.sample import Sample
from simstudy.fits.ratio import predicted_by_ratio, ratio_fit
from simstudy.plugins.interface import Column, Estimate, estimator


@estimator("robust_ratio", basis="model", recommended=True)
def robust_ratio(sample: Sample, *, auxiliary: Column, size: Column | None = None) -> Estimate:
    """The recommended estimator: a robust curve in `auxiliary` and `size`, times a shrunken factor for each domain.

    `auxiliary` is an earlier value of the response, or 0 for a new unit. Sampled units count as observed.
    """
    fit = ratio_fit(sample, auxiliary, size)
    totals = sample.domain_sum(sample.y) + predicted_by_ratio(sample, fit, auxiliary, size)
    terms = ["Intercept", auxiliary, f"sqrt({auxiliary})", *([size] if size not in (None, auxiliary) else [])]
    coefficients = {f"beta[{term}]": value for term, value in zip(terms, fit.beta.tolist(), strict=False)}
    return Estimate(totals, {"sigma2_u": fit.sigma2_u, **coefficients})
