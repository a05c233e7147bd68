"""Designs that deliberately leave some domains without a sample."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.design.samplers.base import DesignVariance, SamplerWrapper
from simstudy.design.selection import Selection


@dataclass(frozen=True, eq=False)
class PartOfFrame(SamplerWrapper):
    """A sampler that lets the inner sampler draw from the frame's `rows` only. Other rows are never sampled."""

    kind = "part_of_frame"
    variance = DesignVariance.INHERITED

    rows: Array
    size: int
    """The number of rows of the whole frame."""
    uncovered: Array
    """A mask of the domains in which no unit can be drawn."""

    def inclusion_probabilities(self) -> Array:
        probabilities = np.zeros(self.size)
        probabilities[self.rows] = self.inner.inclusion_probabilities()
        return probabilities

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        return replace(drawn, rows=self.rows[drawn.rows], uncovered=self.uncovered)

    def with_columns(self, sizes: Array | None, response_probabilities: Array | None) -> Self:
        return super().with_columns(
            None if sizes is None else sizes[self.rows],
            None if response_probabilities is None else response_probabilities[self.rows],
        )


@dataclass(frozen=True, eq=False)
class SomeDomains(SamplerWrapper):
    """A sampler that removes `count` domains, picked at random, from each sample of the inner sampler.

    The weights are not adjusted, so they represent the remaining domains only.
    """

    kind = "some_domains"
    variance = DesignVariance.INHERITED
    stores_sample_sizes = True

    domains: Groups
    count: int

    def inclusion_probabilities(self) -> Array:
        return np.asarray(self.inner.inclusion_probabilities() * (1 - self.count / len(self.domains)))

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        uncovered = rng.permutation(len(self.domains)) < self.count
        domains = self.domains.take(drawn.rows)
        is_lost = domains.spread(uncovered)
        kept = int(np.count_nonzero(~is_lost))
        order = np.argsort(is_lost, kind="stable")
        stages = drawn.stages and drawn.stages.take(order)
        ordered = Selection(
            drawn.rows[order], drawn.weights[order], drawn.strata.take(order), drawn.stratum_sizes, stages
        )
        part = replace(ordered.first(kept), uncovered=uncovered)
        # If whole strata are lost, the remaining strata are a design of their own. Otherwise they are a subpopulation.
        loses_whole_strata = drawn.strata.parents_in(domains) is not None and not (stages and stages.clusters)
        return replace(part, whole=None) if loses_whole_strata else part
