"""An installable plugin that wraps two other estimators of the study."""

import numpy as np

from simstudy import Estimate, EstimatorName, Positive, Sample, estimate_of, estimator


@estimator("trimmed")
def trimmed(sample: Sample, *, estimator: EstimatorName, near: EstimatorName, within: Positive = 0.2) -> Estimate:
    """One estimator's totals, kept within a share of another's."""
    totals, anchor = estimate_of(sample, estimator).totals, estimate_of(sample, near).totals
    limit = within * np.abs(anchor)
    kept = np.where(np.isnan(anchor), totals, np.clip(totals, anchor - limit, anchor + limit))
    return Estimate(kept, {"trimmed_domains": np.count_nonzero(kept != totals)})
