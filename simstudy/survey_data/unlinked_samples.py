"""Real samples whose units cannot be identified in the register: unlinked unit-level data, and area-level data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simstudy.base.arrays import Array, read_only
from simstudy.errors import ConfigError
from simstudy.indicators.definitions import SumIndicator
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample
from simstudy.sample.variance import Direct


@dataclass(frozen=True, eq=False, kw_only=True)
class UnlinkedSample(Sample):
    """A sample that no id links to the register, and that therefore carries its own auxiliary columns."""

    columns: Frame
    """The columns and model matrices of the sampled units, as read from the sample's file."""

    @property
    def source(self) -> Frame:
        return self.columns

    @property
    def index(self) -> Array:
        raise ConfigError(
            "it must know which units of the population were sampled. "
            "Link the two files with `population.id`, or set `census: true` to predict every unit, if the method has "
            "that option."
        )

    def known_rows(self) -> tuple[Array, Array]:
        return np.zeros(0, dtype=np.intp), np.zeros(0)

    def taken_from(self, population: Array, draw_own: Callable[[], Array]) -> Array:
        return draw_own()

    def unsampled_sum(self, values: Array, own_values: Callable[[], Array]) -> Array:
        """Return each domain's sum over its unsampled units, as the population's sum minus the sample's.

        `values` covers all rows of the frame, and `own_values()` the sampled units. The values must never be negative,
        because a negative difference is set to 0.
        """
        sums = self.frame.domain_sum(values) - self.domain_sum(own_values())
        return np.asarray(np.maximum(sums, 0) * (self.frame.domain_sizes > self.domains.sizes))

    def publishable(self, totals: Array) -> Array:
        """Return the totals with NaN for domains that only the sample has. They inform the fit, but are unpublished."""
        return read_only(np.where(self.frame.domains.sizes > 0, totals, np.nan))


class GivenErrors(NamedTuple):
    """The sampling variances and sample sizes supplied with direct estimates, by domain, with NaN where unknown."""

    variances: Array
    sample_sizes: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaSample(Sample):
    """Area-level data as a sample: one row for each domain with a direct estimate and its sampling variance."""

    errors: GivenErrors

    has_units: ClassVar[bool] = False

    @property
    def given(self) -> GivenErrors:
        return self.errors

    def direct_by_domain(self, indicator: SumIndicator) -> Direct:
        means = np.where(self.domains.sizes > 0, self.domain_sum(self.y), np.nan)
        return Direct(means, self.errors.variances, 1 / self.errors.sample_sizes)

    def direct_by_area(self) -> tuple[Array, Array]:
        direct = self.direct_by_domain(self.targets.sums[0])
        return direct.means[None], direct.variances[None]

    def published_sizes(self) -> tuple[Array, Array]:
        sizes = np.full(len(self.areas), np.nan) if self.frame.has_units else self.frame.area_sizes
        counts = self.errors.sample_sizes
        return (counts if self.frame.breakdown is None else self.frame.area_sum(counts)), sizes
