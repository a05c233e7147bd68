"""Fitted values plus resampled centred residuals, sampled again by the design (Tzavidis et al. 2010)."""

from collections.abc import Callable, Iterator

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import listing
from simstudy.fits.unit_model import DomainRegressions
from simstudy.mse.bootstrap import Bootstrap, World, fitted_model
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Columns, Method
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample


class ResidualBootstrap(Bootstrap):
    name = "residual_bootstrap"

    classes: Columns = ()
    """A unit draws among the residuals of its own class, centred there."""

    def needs(self, method: Method) -> list[Requirement]:
        needs = [Requirement.UNITS, Requirement.EACH_X, Requirement.KNOWN_DESIGN, Requirement.UNCLUSTERED_SAMPLE]
        return [*needs, Requirement.MODELLED_CLUSTERS] if method.basis == "model" else needs

    def note_weaknesses(self, sample: Sample) -> None:
        if self.classes and (is_thin := self._thin_classes(sample)).any():
            names = listing(np.array(sample.frame.groups(self.classes).labels)[is_thin])
            sample.warn("thin_class", f"classes with under two sampled units draw among all the residuals: {names}")

    def worlds(self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator) -> Iterator[World]:
        assert sample.sampler is not None
        model = fitted_model(sample, estimator, DomainRegressions)
        frame = sample.frame
        sampler = sample.weighted_alike(sample.sampler, frame)
        fitted = frame.linear_predictor(model.formula, model.betas)
        errors = self._errors(sample, model.residuals / model.variance.sd(sample), rng)
        sd = model.variance.sd(frame)
        while True:
            population = fitted + sd * errors()
            selection = sampler.draw(rng)
            yield World(sample.with_units(frame, selection, population[selection.rows]), population)

    def _errors(self, sample: Sample, residuals: Array, rng: np.random.Generator) -> Callable[[], Array]:
        """A function that draws an error for every unit of the frame."""
        if not self.classes:
            return lambda: rng.choice(residuals - residuals.mean(), sample.frame.size)
        own = sample.groups(self.classes)
        whole = sample.frame.groups(self.classes)
        centred = (residuals - own.spread(ratio(own.sum(residuals), own.sizes)))[own.order]
        is_thin = self._thin_classes(sample)
        first = whole.spread(np.where(is_thin, 0, own.bounds[:-1]))
        count = whole.spread(np.where(is_thin, sample.size, own.sizes))
        return lambda: centred[first + (rng.random(len(count)) * count).astype(np.intp)]

    def _thin_classes(self, sample: Sample) -> Array:
        sampled = sample.groups(self.classes).sizes
        return np.asarray((sampled < 2) & (sampled < sample.frame.groups(self.classes).sizes))
