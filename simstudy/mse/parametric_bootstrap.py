"""Populations from the fitted mixed model, with normal effects and errors.

González-Manteiga et al. (2008); Skarke et al., section 3.1.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.fits.unit_model import UnitModel
from simstudy.models.transformations.transforms import Root
from simstudy.mse.bootstrap import Bootstrap, World, fitted_model
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method
from simstudy.plugins.requirements import Requirement
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

Errors: TypeAlias = Callable[[Frame | Sample, Array], Array]
"""Draws an error for each of these units, given their means."""
_LOWEST = 1e-3
"""No value falls below this share of the least sampled one: at Box-Cox's bound it would have no logarithm."""


class ParametricBootstrap(Bootstrap):
    name = "parametric_bootstrap"

    def needs(self, method: Method) -> list[Requirement]:
        return [Requirement.UNITS, *([Requirement.MODELLED_CLUSTERS] if method.basis == "model" else [])]

    def errors(self, sample: Sample, model: UnitModel, rng: np.random.Generator) -> Errors:
        sds = {
            id(units): model.unit_sd(units) if model.cells else model.error_sd[0] for units in (sample, sample.frame)
        }

        def draw(units: Frame | Sample, mean: Array) -> Array:
            errors = rng.standard_normal(len(mean))
            errors *= sds[id(units)]
            return errors

        return draw

    def worlds(self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator) -> Iterator[World]:
        model = fitted_model(sample, estimator, UnitModel)
        errors = self.errors(sample, model, rng)
        variances, axes = np.linalg.eigh(model.effect_covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        transform = model.transform
        lowest = _LOWEST * (sample.y.min() + transform.shift) - transform.shift
        fixed = sample.cached(("x'b", estimator.name), lambda: sample.frame.matrix(model.formula) @ model.beta)

        def responses(units: Frame | Sample, world: UnitModel) -> Array:
            mean = world.mean(units, fixed=fixed if units is sample.frame else None)
            mean += errors(units, mean)
            y = transform.inverse(mean)
            return y if isinstance(transform, Root) else np.maximum(y, lowest, out=y)

        while True:
            world = replace(model, effects=rng.standard_normal(model.effects.shape) @ root.T)
            if second := model.second:
                effects = rng.standard_normal(len(second.effects)) * np.sqrt(second.variance)
                world = replace(world, second=replace(second, effects=effects))
            if sample.frame.has_units:
                population = responses(sample.frame, world)
                y = sample.taken_from(population, partial(responses, sample, world))
            else:
                y = responses(sample, world)
                population = _row_means(sample, world, y, rng)
            yield World(sample.with_response(y), population)


def _row_means(sample: Sample, world: UnitModel, y: Array, rng: np.random.Generator) -> Array:
    """For a register of means: each domain's errors are those of its sampled units, and one normal for the rest."""
    frame = sample.frame
    rest = frame.domain_sum(world.unit_sd(frame) ** 2) - sample.domain_sum(world.unit_sd(sample) ** 2)
    errors = sample.domain_sum(y - world.mean(sample)) + np.sqrt(np.maximum(rest, 0)) * rng.standard_normal(len(rest))
    return np.asarray(world.mean(frame) + frame.domains.spread(ratio(errors, frame.domain_sizes)))
