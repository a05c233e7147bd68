"""Stratified simple random sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import DesignConfig
from simstudy.design.samplers.base import DesignVariance, SelectionMethod
from simstudy.design.selection import Selection


@dataclass(frozen=True, eq=False)
class StratifiedSampler(SelectionMethod):
    """Simple random sampling without replacement in each stratum."""

    kind = "stratified"
    variance = DesignVariance.STRATIFIED
    key = "strata"

    sample_sizes: Array

    @classmethod
    def is_chosen(cls, config: DesignConfig) -> bool:
        return True

    @classmethod
    def from_allocation(
        cls, config: DesignConfig, strata: Groups, sample_sizes: Array, sizes_in: Callable[[str], Array]
    ) -> Self:
        return cls(strata, sample_sizes)

    def inclusion_probabilities(self) -> Array:
        return self.strata.spread(self.sample_sizes / np.maximum(self.strata.sizes, 1))

    def select(self, rng: np.random.Generator) -> Selection:
        rows = choose(self.strata, self.sample_sizes, rng)
        strata = self.strata.take(rows)
        sizes = self.strata.sizes
        return Selection(rows, sizes[strata.codes] / self.sample_sizes[strata.codes], strata, sizes)

    def may_miss_a_domain(self, domains: Groups) -> bool:
        return self.has_domain_without_stratum(domains)


def choose(groups: Groups, counts: Array, rng: np.random.Generator) -> Array:
    """Draw a simple random sample of `counts[g]` units without replacement from each group g.

    Returns the sorted positions of the units. All groups draw together with replacement, and draw again for each
    duplicate. No unit of a group is treated differently from another, so every sample is equally likely. A group that
    needs more than half of its units draws those to leave out, which keeps duplicates rare.
    """
    sizes = groups.sizes
    leaves_out = 2 * counts > sizes
    still_needed = np.where(leaves_out, sizes - counts, counts)
    picked = np.zeros(len(groups.codes), dtype=bool)
    while still_needed.any():
        group = np.repeat(np.arange(len(groups)), still_needed)
        places = np.sort(groups.bounds[group] + (rng.random(len(group)) * sizes[group]).astype(np.intp))
        is_new = ~picked[places]
        is_new[1:] &= places[1:] != places[:-1]
        picked[places] = True
        still_needed = np.bincount(group[~is_new], minlength=len(groups))
    return np.sort(groups.order[np.flatnonzero(picked != np.repeat(leaves_out, sizes))])
