"""Samples that were drawn by another program and read from a file."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.design.samplers.base import DesignVariance, Sampler
from simstudy.design.samplers.listed import listed_selection
from simstudy.design.selection import Selection

_WEIGHT_TOLERANCE = 0.01
"""If the weights sum to the size of the sampled domains within this fraction, they represent those domains only."""


@dataclass(frozen=True, eq=False)
class StoredSamples(Sampler):
    """A sampler over a fixed list of samples. A bootstrap that repeats the design takes one of them at random."""

    kind = "stored"
    variance = DesignVariance.STRATIFIED
    stores_sample_sizes = True

    rows: Array
    weights: Array
    bounds: Array
    """Sample k, counting from 0, is `bounds[k]:bounds[k + 1]` of `rows` and `weights`."""
    strata: Groups
    domains: Groups

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def _is_first_draw(self) -> Array:
        """Marks the first draw of each unit in each sample. A sample's rows are sorted, so the repeats follow it."""
        is_first = np.diff(self.rows, prepend=-1) != 0
        is_first[self.bounds[:-1]] = True
        return np.asarray(is_first)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether some sample has a unit twice. All the samples then count as drawn with replacement."""
        return not self._is_first_draw.all()

    def inclusion_probabilities(self) -> Array:
        return np.bincount(self.rows[self._is_first_draw], minlength=len(self.domains.codes)) / self.count

    def select(self, rng: np.random.Generator) -> Selection:
        return self.selection_of(int(rng.integers(self.count)))

    def selection_of(self, number: int) -> Selection:
        """Return the sample with this number, counting from 0."""
        part = slice(self.bounds[number], self.bounds[number + 1])
        rows, weights = self.rows[part], self.weights[part]
        strata = self.strata.take(rows)
        is_unsampled = self.domains.take(rows).sizes == 0
        covered = self.domains.sizes[~is_unsampled].sum()
        is_planned = is_unsampled.any() and abs(weights.sum() / covered - 1) < _WEIGHT_TOLERANCE
        selection = Selection(rows, weights, strata, strata.sum(weights))
        if self.has_repeats:
            selection = listed_selection(rows, weights, strata, None, DesignVariance.WITH_REPLACEMENT)
        return replace(selection, uncovered=is_unsampled) if is_planned else selection
