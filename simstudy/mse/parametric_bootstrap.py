"""The parametric bootstrap, which simulates populations from the fitted mixed model with normal effects and errors.

See González-Manteiga et al. (2008), and Skarke et al., section 3.1. The draws for an area-level model are in
`area_bootstrap.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.fits.area_model import AreaModel
from simstudy.fits.unit_model import UnitModel
from simstudy.models.mixed.area_level import back_transformed_interval
from simstudy.models.transformations.transforms import Root
from simstudy.mse.area_bootstrap import area_populations
from simstudy.mse.bootstrap import Bootstrap, BootstrapPopulation, fitted_model
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method
from simstudy.plugins.mse import BlockRunner, Uncertainty
from simstudy.plugins.requirements import Requirement
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample
from simstudy.survey_data.unlinked_samples import AreaSample

ErrorSampler: TypeAlias = Callable[[Frame | Sample, Array], Array]
"""A function that draws an error for each unit of a frame or sample, given the units' means on the model's scale."""
_MIN_SHARE_OF_SMALLEST = 1e-3
"""A simulated y + shift is at least this share of the smallest sampled one, unless the transformation is a root.

At the bound of the Box-Cox transformation it would be 0, which has no logarithm.
"""


class ParametricBootstrap(Bootstrap):
    """A bootstrap that simulates responses from the estimator's fitted mixed model, for the same sampled units."""

    name = "parametric_bootstrap"

    def needs(self, method: Method) -> list[Requirement]:
        if _models_direct_estimates(method):
            return [Requirement.AREA_ESTIMATES]
        # An area-level wrapper, such as a benchmark, needs units only if the estimator that it wraps does.
        needs = [] if method.area_level and method.model_from else [Requirement.UNITS]
        return [*needs, Requirement.MODELLED_CLUSTERS] if method.basis == "model" else needs

    def gives_intervals_for(self, method: Method) -> bool:
        return _models_direct_estimates(method)

    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: BlockRunner) -> Uncertainty:
        uncertainty = super().assess(sample, estimator, estimates, spread)
        if self.gives_intervals_for(estimator.method):
            scale = fitted_model(sample, estimator, AreaModel).scale
            if scale != "none":  # under `areas` every estimate is a mean, as this function requires
                interval = np.array(back_transformed_interval(scale, estimates, uncertainty.mse, sample.targets.level))
                return Uncertainty(uncertainty.mse, interval, uncertainty.stages)
        return uncertainty

    def error_sampler(self, sample: Sample, model: UnitModel, rng: np.random.Generator) -> ErrorSampler:
        """Return a function that draws normal unit-level errors, with the model's standard deviations."""
        sds = {
            id(units): model.unit_sd(units) if model.cells else model.error_sd[0] for units in (sample, sample.frame)
        }

        def draw(units: Frame | Sample, mean: Array) -> Array:
            errors = rng.standard_normal(len(mean))
            errors *= sds[id(units)]
            return errors

        return draw

    def populations(
        self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[BootstrapPopulation]:
        if isinstance(sample, AreaSample):
            return area_populations(sample, fitted_model(sample, estimator, AreaModel), rng)
        return self._unit_populations(sample, estimator, rng)

    def _unit_populations(
        self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[BootstrapPopulation]:
        model = fitted_model(sample, estimator, UnitModel)
        draw_errors = self.error_sampler(sample, model, rng)
        variances, axes = np.linalg.eigh(model.effect_covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        transform = model.transform
        lowest = _MIN_SHARE_OF_SMALLEST * (sample.y.min() + transform.shift) - transform.shift
        fixed = sample.cached(("x'b", estimator.name), lambda: sample.frame.matrix(model.formula) @ model.beta)

        def responses(units: Frame | Sample, drawn_model: UnitModel) -> Array:
            """Simulate the units' responses on the original scale, from the drawn random effects and new errors."""
            mean = drawn_model.mean(units, fixed=fixed if units is sample.frame else None)
            mean += draw_errors(units, mean)
            y = transform.inverse(mean)
            return y if isinstance(transform, Root) else np.maximum(y, lowest, out=y)

        while True:
            drawn_model = replace(model, effects=rng.standard_normal(model.effects.shape) @ root.T)
            if second := model.second:
                effects = rng.standard_normal(len(second.effects)) * np.sqrt(second.variance)
                drawn_model = replace(drawn_model, second=replace(second, effects=effects))
            if sample.frame.has_units:
                population = responses(sample.frame, drawn_model)
                y = sample.taken_from(population, partial(responses, sample, drawn_model))
            else:
                y = responses(sample, drawn_model)
                population = _aggregated_response(sample, drawn_model, y, rng)
            yield BootstrapPopulation(sample.with_response(y), population)


def _models_direct_estimates(method: Method) -> bool:
    """Whether the method fits an area-level model to design-based direct estimates, as `fay_herriot` does."""
    return method.area_level and method.basis == "design"


def _aggregated_response(sample: Sample, drawn_model: UnitModel, y: Array, rng: np.random.Generator) -> Array:
    """Simulate the mean response in each row of aggregated auxiliary data, consistently with the sample's simulated y.

    A domain's total error is the sum of its sampled units' errors, plus one normal draw for all its other units.
    """
    frame = sample.frame
    total_variance = frame.domain_sum(drawn_model.unit_sd(frame) ** 2)
    unsampled_variance = total_variance - sample.domain_sum(drawn_model.unit_sd(sample) ** 2)
    unsampled_errors = np.sqrt(np.maximum(unsampled_variance, 0)) * rng.standard_normal(len(unsampled_variance))
    errors = sample.domain_sum(y - drawn_model.mean(sample)) + unsampled_errors
    return np.asarray(drawn_model.mean(frame) + frame.domains.spread(ratio(errors, frame.domain_sizes)))
