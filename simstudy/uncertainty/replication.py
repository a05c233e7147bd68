"""The variance from a survey's replicate weights: the estimator is worked out again under each set."""

from dataclasses import replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.design.sample import Sample
from simstudy.plugins.bound import published
from simstudy.plugins.interface import estimate_of


def replicate_variance(sample: Sample, name: str) -> Array:
    replicates = sample.selection.replicates
    assert replicates is not None
    values = []
    for weights in replicates.weights.T:
        again = sample.reweighted(replace(sample.selection, weights=weights))
        values.append(published(again, estimate_of(again, name)))
        again.release()
    return replicates.variance(np.array(values), published(sample, estimate_of(sample, name)))
