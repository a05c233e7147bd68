"""The residual bootstrap of Tzavidis et al. (2010), for the M-quantile estimators."""

from collections.abc import Callable, Iterator

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import listing
from simstudy.fits.unit_model import DomainRegressions
from simstudy.mse.bootstrap import Bootstrap, BootstrapPopulation, fitted_model
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Columns, Method
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample


class ResidualBootstrap(Bootstrap):
    """A bootstrap whose populations are fitted values plus resampled centred residuals, sampled again by the design."""

    name = "residual_bootstrap"

    classes: Columns = ()
    """Columns that define classes. If given, residuals are centred and resampled within each class."""

    def needs(self, method: Method) -> list[Requirement]:
        needs = [Requirement.UNITS, Requirement.EACH_X, Requirement.KNOWN_DESIGN, Requirement.UNCLUSTERED_SAMPLE]
        return [*needs, Requirement.MODELLED_CLUSTERS] if method.basis == "model" else needs

    def warn_about_sample(self, sample: Sample) -> None:
        if self.classes and (is_small := self._small_classes(sample)).any():
            names = listing(np.array(sample.frame.groups(self.classes).labels)[is_small])
            sample.warn(
                "thin_class",
                f"these classes have fewer than two sampled units, so they use the residuals of all classes: {names}",
            )

    def populations(
        self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[BootstrapPopulation]:
        assert sample.sampler is not None
        model = fitted_model(sample, estimator, DomainRegressions)
        frame = sample.frame
        sampler = sample.weighted_alike(sample.sampler, frame)
        fitted = model.mean(frame)
        draw_errors = self._error_sampler(sample, model.residuals / model.variance.sd(sample), rng)
        sd = model.variance.sd(frame)
        while True:
            population = fitted + sd * draw_errors()
            yield BootstrapPopulation(sample.drawn_again(sampler, population, rng), population)

    def _error_sampler(self, sample: Sample, residuals: Array, rng: np.random.Generator) -> Callable[[], Array]:
        """Return a function that resamples the centred residuals, to give an error for every unit of the frame."""
        if not self.classes:
            return lambda: rng.choice(residuals - residuals.mean(), sample.frame.size)
        sample_classes = sample.groups(self.classes)
        frame_classes = sample.frame.groups(self.classes)
        centred = (residuals - sample_classes.spread(ratio(sample_classes.sum(residuals), sample_classes.sizes)))[
            sample_classes.order
        ]
        is_small = self._small_classes(sample)
        first = frame_classes.spread(np.where(is_small, 0, sample_classes.bounds[:-1]))
        count = frame_classes.spread(np.where(is_small, sample.size, sample_classes.sizes))
        return lambda: centred[first + (rng.random(len(count)) * count).astype(np.intp)]

    def _small_classes(self, sample: Sample) -> Array:
        """Mark the classes that have fewer than two sampled units, unless they are fully sampled."""
        sampled = sample.groups(self.classes).sizes
        return np.asarray((sampled < 2) & (sampled < sample.frame.groups(self.classes).sizes))
