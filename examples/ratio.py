"""A one-file plugin. ratio.yaml lists it under `plugins`."""

import numpy as np

from simstudy import Sample, estimator


@estimator("ratio")
def ratio(sample: Sample, *, auxiliary: str) -> np.ndarray:
    """Pooled ratio estimator of each domain's total."""
    slope = (sample.weights @ sample.y) / (sample.weights @ sample.column(auxiliary))
    return slope * sample.frame.domain_sum(sample.frame.column(auxiliary))
