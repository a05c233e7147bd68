"""Poisson sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import DesignVariance, RequiredColumn
from simstudy.design.samplers.proportional import ProportionalSampler
from simstudy.design.selection import Selection, Stages


@dataclass(frozen=True, eq=False)
class PoissonSampler(ProportionalSampler):
    """Selects each unit independently. The probabilities are equal in a stratum, or proportional to `design.pps`."""

    kind = "poisson"
    variance = DesignVariance.POISSON
    key = "selection"
    has_random_size = True

    @classmethod
    def is_chosen(cls, config: DesignConfig) -> bool:
        return config.selection == "poisson"

    @classmethod
    def required_columns(cls, config: DesignConfig) -> list[RequiredColumn]:
        return super().required_columns(config) if config.pps else []

    @classmethod
    def from_allocation(
        cls, config: DesignConfig, strata: Groups, sample_sizes: Array, sizes_in: Callable[[str], Array]
    ) -> Self:
        return cls.by_size(strata, sample_sizes, sizes_in(config.pps) if config.pps else np.ones(len(strata.codes)))

    def select(self, rng: np.random.Generator) -> Selection:
        rows = np.flatnonzero(rng.random(len(self.probabilities)) < self.probabilities)
        stages = Stages(None, self.probabilities[rows], is_poisson=True)
        return Selection(rows, 1 / stages.probabilities, self.strata.take(rows), self.strata.sizes, stages)

    def may_miss_a_domain(self, domains: Groups) -> bool:
        return True
