"""Populations from the fitted mixed model, with errors as large as its residuals (Rojas-Perilla et al. 2020)."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.fits.unit_model import UnitModel
from simstudy.mse.parametric_bootstrap import Errors, ParametricBootstrap
from simstudy.plugins.interface import Method
from simstudy.plugins.requirements import Requirement
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class WildBootstrap(ParametricBootstrap):
    name = "wild_bootstrap"

    def needs(self, method: Method) -> list[Requirement]:
        return [*super().needs(method), Requirement.EACH_X]

    def errors(self, sample: Sample, model: UnitModel, rng: np.random.Generator) -> Errors:
        """Each unit takes the size of the scaled residual whose fitted value is nearest, with a random sign.

        Among equal fitted values the choice is random.
        """
        fitted = model.mean(sample)
        residuals = model.standardised_residuals(sample)
        order = np.argsort(fitted, kind="stable")
        sizes = np.abs((residuals - residuals.mean()) / residuals.std(ddof=1))[order]
        levels, starts, ties = np.unique(fitted[order], return_index=True, return_counts=True)
        borders = (levels[1:] + levels[:-1]) / 2

        def draw(units: Frame | Sample, mean: Array) -> Array:
            nearest = np.searchsorted(borders, mean)
            chosen = starts[nearest] + (rng.random(len(mean)) * ties[nearest]).astype(np.intp)
            return np.asarray(np.copysign(sizes[chosen], rng.random(len(mean)) - 0.5) * model.unit_sd(units))

        return draw
