"""Making one estimator's totals add up to another's."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.design.sample import Sample
from simstudy.errors import FitError
from simstudy.plugins.interface import Estimate, EstimatorName, estimate_of
from simstudy.plugins.interface import estimator as register


@register("benchmark")
def benchmark(sample: Sample, *, estimator: EstimatorName, to: EstimatorName) -> Estimate:
    """Ratio benchmarking: `estimator`, scaled so that its sum over the domains is that of `to`. Krieg et al. (7)."""
    totals, goal = _totals(sample, estimator), _totals(sample, to)
    # A direct estimator may have no estimate for an unsampled domain, and its estimate of the overall total needs none.
    if np.nansum(totals) == 0:
        raise FitError(f"the totals of '{estimator}' sum to 0")
    factor = float(np.nansum(goal) / np.nansum(totals))
    return Estimate(factor * totals, {"factor": factor}, model=estimate_of(sample, estimator).model)


def _totals(sample: Sample, name: str) -> Array:
    totals = estimate_of(sample, name).totals
    if totals is None:
        raise FitError(f"'{name}' gave no domain totals")
    return totals
