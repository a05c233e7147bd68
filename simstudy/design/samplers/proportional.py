"""Sampling with probability proportional to size (PPS)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import DesignVariance, RequiredColumn, SelectionMethod
from simstudy.design.selection import Selection, Stages


@dataclass(frozen=True, eq=False)
class ProportionalSampler(SelectionMethod):
    """Probability proportional to size in each stratum, by systematic sampling from a random order."""

    kind = "pps"
    variance = DesignVariance.UNEQUAL_PROBABILITIES
    key = "pps"

    probabilities: Array

    @classmethod
    def required_columns(cls, config: DesignConfig) -> list[RequiredColumn]:
        return [RequiredColumn(str(config.pps), "pps", is_numeric=True)]

    @classmethod
    def from_allocation(
        cls, config: DesignConfig, strata: Groups, sample_sizes: Array, sizes_in: Callable[[str], Array]
    ) -> Self:
        return cls.by_size(strata, sample_sizes, sizes_in(str(config.pps)))

    @classmethod
    def by_size(cls, strata: Groups, sample_sizes: Array, sizes: Array) -> Self:
        """Build the sampler from each stratum's sample size and each unit's measure of size."""
        return cls(strata, proportional_probabilities(strata, sample_sizes, sizes))

    def inclusion_probabilities(self) -> Array:
        return self.probabilities

    def select(self, rng: np.random.Generator) -> Selection:
        rows = np.flatnonzero(systematic_counts(self.probabilities, self.strata, rng))
        chosen = self.probabilities[rows]
        return Selection(rows, 1 / chosen, self.strata.take(rows), self.strata.sizes, Stages(None, chosen))

    def may_miss_a_domain(self, domains: Groups) -> bool:
        return self.has_domain_without_stratum(domains)

    def with_columns(self, sizes: Array | None, response_probabilities: Array | None) -> Self:
        if sizes is None:
            return self
        return self.by_size(self.strata, np.round(self.strata.sum(self.probabilities)), sizes)


def proportional_probabilities(strata: Groups, sample_sizes: Array, sizes: Array) -> Array:
    """Return inclusion probabilities that are proportional to size and sum to each stratum's sample size.

    A unit whose probability would exceed 1 is selected with certainty, and the other units share the remainder.
    """
    is_certain = np.zeros(len(sizes), dtype=bool)
    while True:
        rates = ratio(sample_sizes - strata.sum(is_certain), strata.sum(sizes * ~is_certain))
        probabilities = np.where(is_certain, 1.0, sizes * strata.spread(rates))
        if not (is_newly_certain := ~is_certain & (probabilities > 1 - 1e-12)).any():
            return probabilities
        is_certain |= is_newly_certain


def systematic_counts(expected: Array, groups: Groups, rng: np.random.Generator) -> Array:
    """Round each expected count up or down at random, by systematic sampling from a random order in each group.

    Each count keeps its expectation. If the groups' sums are whole numbers, they are kept exactly.
    """
    counts = np.floor(expected + 1e-9)
    order = np.argsort(groups.codes + rng.random(len(expected)))
    points_passed = np.floor(np.cumsum(np.maximum(expected - counts, 0)[order]) + rng.random())
    counts[order] += np.diff(points_passed, prepend=0)
    return np.asarray(counts.astype(np.intp))
