"""Calibration of each sample's weights to the totals of the population."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.design.samplers.base import DesignVariance, SamplerWrapper
from simstudy.design.selection import Selection
from simstudy.models.least_squares import orthonormal_basis

_MIN_FACTOR = 0.01
"""The smallest factor by which calibration may multiply a weight.

Statistical offices keep calibrated weights above 0, and weighted fits need positive weights.
"""


@dataclass(frozen=True, eq=False)
class Calibrated(SamplerWrapper):
    """A sampler that calibrates another sampler's weights to population totals, by the linear method."""

    kind = "calibrated"
    variance = DesignVariance.INHERITED

    formula: str
    x: Array
    """The model matrix of `formula` for the whole population, of shape (units, variables)."""
    totals: Array
    """The population total of each column of `x`."""

    def inclusion_probabilities(self) -> Array:
        return self.inner.inclusion_probabilities()

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        x = self.x[drawn.rows]
        basis = orthonormal_basis(x).weighted(drawn.weights)
        factors = 1 + basis.vectors @ ((self.totals - drawn.weights @ x) @ basis.to_coefficients)
        return replace(drawn, weights=drawn.weights * np.maximum(factors, _MIN_FACTOR), calibration=self.formula)
