"""The MSE by the method's own formula, or from a survey's replicate weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.design.sample import Sample
from simstudy.design.samplers import ReplicateWeights
from simstudy.errors import listing
from simstudy.indicators.definitions import Indicator, ShapeIndicator
from simstudy.plugins.bound import BoundEstimator, own_mse, published
from simstudy.plugins.interface import Method, estimate_of
from simstudy.plugins.mse import MseEstimator, Spread, Uncertainty
from simstudy.plugins.requirements import Requirement


class Analytic(MseEstimator):
    name = "analytic"

    @classmethod
    def serves(cls, method: Method) -> bool:
        """A method that does not declare its basis may return an MSE without saying so."""
        return cls.name in method.mse or method.basis is None

    def needs(self, method: Method) -> list[Requirement]:
        if method.design_variance and method.basis == "design":
            return [Requirement.FULL_RESPONSE]
        if method.design_variance:
            return [Requirement.FULL_RESPONSE, Requirement.SIMPLE_DESIGN]
        return [Requirement.MODELLED_CLUSTERS] if method.basis == "model" else []

    def objection(self, estimator: BoundEstimator, indicators: Sequence[Indicator]) -> str | None:
        shapes = [indicator.name for indicator in indicators if isinstance(indicator, ShapeIndicator)]
        if shapes and estimator.method.basis == "design":
            return f"{listing(shapes)} has no analytic MSE. Use `population_bootstrap`"
        return None

    def is_design_variance(self, method: Method) -> bool:
        return method.design_variance == "mse"

    def assess(self, sample: Sample, estimator: BoundEstimator, estimates: Array, spread: Spread) -> Uncertainty:
        replicates = sample.selection.replicates
        if replicates and self.is_design_variance(estimator.method):
            return Uncertainty(_replicate_variance(sample, estimator.name, estimates, replicates))
        return Uncertainty(own_mse(sample, estimate_of(sample, estimator.name)))


def _replicate_variance(sample: Sample, name: str, estimates: Array, replicates: ReplicateWeights) -> Array:
    """The estimator is worked out again under each set of weights."""
    values = []
    for weights in replicates.weights.T:
        again = sample.reweighted(replace(sample.selection, weights=weights))
        values.append(published(again, estimate_of(again, name)))
        again.release()
    return replicates.variance(np.array(values), estimates)
