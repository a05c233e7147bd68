"""Designs that leave some domains without a sample on purpose."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.design.samplers import Sampler, Selection


@dataclass(frozen=True, eq=False)
class Within(ReadOnly):
    """A design over some of the frame's rows."""

    selection: Sampler
    rows: Array
    size: int
    uncovered: Array
    """Marks the domains in which no unit can be drawn."""

    def inclusion_probabilities(self) -> Array:
        probabilities = np.zeros(self.size)
        probabilities[self.rows] = self.selection.inclusion_probabilities()
        return probabilities

    def draw(self, rng: np.random.Generator) -> Selection:
        drawn = self.selection.draw(rng)
        return replace(drawn, rows=self.rows[drawn.rows], uncovered=self.uncovered)


@dataclass(frozen=True, eq=False)
class SomeDomains(ReadOnly):
    """Another design, less its units in so many domains, which each sample picks at random.

    The weights stay as they are, and so stand for the other domains alone.
    """

    selection: Sampler
    domains: Groups
    count: int

    def inclusion_probabilities(self) -> Array:
        return np.asarray(self.selection.inclusion_probabilities() * (1 - self.count / len(self.domains)))

    def draw(self, rng: np.random.Generator) -> Selection:
        drawn = self.selection.draw(rng)
        uncovered = rng.permutation(len(self.domains)) < self.count
        own = self.domains.take(drawn.rows)
        is_lost = own.spread(uncovered)
        kept = int(np.count_nonzero(~is_lost))
        order = np.argsort(is_lost, kind="stable")
        stages = drawn.stages and drawn.stages.take(order)
        ordered = Selection(
            drawn.rows[order], drawn.weights[order], drawn.strata.take(order), drawn.stratum_sizes, stages
        )
        part = replace(ordered.first(kept), uncovered=uncovered)
        # Where whole strata go, the others are a design of their own. Otherwise they are a subpopulation.
        is_plain = drawn.strata.parents_in(own) is not None and not (stages and stages.clusters)
        return replace(part, whole=None) if is_plain else part
