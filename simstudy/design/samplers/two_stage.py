"""Two-stage sampling: clusters first, then units within the selected clusters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import DesignVariance, RequiredColumn, SamplerWrapper
from simstudy.design.samplers.stratified import choose
from simstudy.design.selection import Selection, Stages


@dataclass(frozen=True, eq=False)
class TwoStageSampler(SamplerWrapper):
    """A two-stage sampler: the inner sampler selects clusters, and a simple random sample is drawn in each."""

    kind = "two_stage"
    variance = DesignVariance.TWO_STAGE
    key = "clusters"

    strata: Groups
    clusters: Groups
    within: Array
    """The number of units that are sampled in each cluster if it is selected."""

    @classmethod
    def required_columns(cls, config: DesignConfig) -> list[RequiredColumn]:
        assert config.clusters
        return [RequiredColumn(config.clusters.column, "clusters.column", is_numeric=False)]

    def inclusion_probabilities(self) -> Array:
        return self.clusters.spread(self._unit_probability_by_cluster())

    def _unit_probability_by_cluster(self) -> Array:
        return np.asarray(self.inner.inclusion_probabilities() * self.within / self.clusters.sizes)

    def select(self, rng: np.random.Generator) -> Selection:
        first_stage = self.inner.draw(rng)
        selected = first_stage.rows
        counts = np.zeros_like(self.within)
        counts[selected] = self.within[selected]
        rows = choose(self.clusters, counts, rng)
        cluster_of_unit = self.clusters.codes[rows]
        stages = Stages(
            Groups(np.searchsorted(selected, cluster_of_unit), ("",) * len(selected)),
            self.inner.inclusion_probabilities()[cluster_of_unit],
            (self.within / self.clusters.sizes)[cluster_of_unit],
            bool(first_stage.stages and first_stage.stages.is_poisson),
        )
        weights = 1 / self._unit_probability_by_cluster()[cluster_of_unit]
        return Selection(rows, weights, self.strata.take(rows), self.strata.sizes, stages)

    def with_columns(self, sizes: Array | None, response_probabilities: Array | None) -> Self:
        return self if sizes is None else super().with_columns(self.clusters.sum(sizes), None)
