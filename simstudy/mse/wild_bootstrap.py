"""The wild bootstrap (Rojas-Perilla et al. 2020), which takes the sizes of its errors from the model's residuals."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.fits.unit_model import UnitModel
from simstudy.mse.parametric_bootstrap import ErrorSampler, ParametricBootstrap
from simstudy.plugins.interface import Method
from simstudy.plugins.requirements import Requirement
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class WildBootstrap(ParametricBootstrap):
    """A parametric bootstrap whose unit-level errors are not normal, but the sample's residuals with random signs."""

    name = "wild_bootstrap"

    def needs(self, method: Method) -> list[Requirement]:
        return [*super().needs(method), Requirement.EACH_X]

    def error_sampler(self, sample: Sample, model: UnitModel, rng: np.random.Generator) -> ErrorSampler:
        """Return a function that draws each unit's error from the sampled unit whose fitted value is nearest its mean.

        The error is that unit's scaled residual with a random sign. Ties between fitted values are broken at random.
        """
        fitted = model.mean(sample)
        residuals = model.standardised_residuals(sample)
        order = np.argsort(fitted, kind="stable")
        magnitudes = np.abs((residuals - residuals.mean()) / residuals.std(ddof=1))[order]
        distinct_fitted, starts, ties = np.unique(fitted[order], return_index=True, return_counts=True)
        midpoints = (distinct_fitted[1:] + distinct_fitted[:-1]) / 2

        def draw(units: Frame | Sample, mean: Array) -> Array:
            nearest = np.searchsorted(midpoints, mean)
            chosen = starts[nearest] + (rng.random(len(mean)) * ties[nearest]).astype(np.intp)
            return np.asarray(np.copysign(magnitudes[chosen], rng.random(len(mean)) - 0.5) * model.unit_sd(units))

        return draw
