"""A population of copies of the sampled units (Gross 1980; Krieg et al., Appendix D), and the design on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.design.samplers.base import DesignVariance, Sampler, SamplerWrapper
from simstudy.design.samplers.calibrated import Calibrated
from simstudy.design.samplers.proportional import ProportionalSampler, systematic_counts
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.design.selection import Selection, Stages, WholeSample
from simstudy.errors import ConfigError
from simstudy.mse.bootstrap import Bootstrap, World
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample
from simstudy.sample.variance import note_lone_units, whole_of


class PopulationBootstrap(Bootstrap):
    """Each sampled unit or cluster is copied as often as its weight says, and the copies are sampled again."""

    name = "population_bootstrap"
    serves_any = True
    counts_on_weights = True
    keeps_variables_together = True

    def needs(self, method: Method) -> list[Requirement]:
        # It rebuilds the design from the sample, which is right only for a design with a known variance formula.
        return [
            Requirement.UNITS,
            Requirement.WEIGHTS,
            Requirement.FULL_RESPONSE,
            Requirement.KNOWN_DESIGN,
            Requirement.DESIGN_VARIANCE,
        ]

    def rests_on_design(self, method: Method) -> bool:
        return method.design_variance == "mse"

    def note_weaknesses(self, sample: Sample) -> None:
        note_lone_units(sample, "a total's variance is understated for")

    def worlds(self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator) -> Iterator[World]:
        originals, sampler = copied_population(whole_of(sample), rng)
        if whole := sample.selection.whole:
            sampler = _subpopulation(whole, originals, sampler, sample.size)
            originals = originals[originals < sample.size]
        frame = sample.source.take(sample.selection.rows[originals])
        population = sample.y[originals]
        template = replace(sample, sampler=sampler)
        weighted = sampler if whole else sample.weighted_alike(sampler, frame)
        while True:
            selection = weighted.draw(rng)
            yield World(template.with_units(frame, selection, population[selection.rows]), population)


def _subpopulation(whole: WholeSample, originals: Array, sampler: Sampler, size: int) -> Sampler:
    """The whole sample is copied and drawn again, so that the subpopulation's share of it varies as it should."""
    x = None if whole.x is None else whole.x[originals]
    if x is not None:
        sampler = Calibrated(sampler, str(whole.selection.calibration), x, x.sum(axis=0))
    return _FirstRows(sampler, int(np.count_nonzero(originals < size)), x)


@dataclass(frozen=True, eq=False)
class _FirstRows(SamplerWrapper):
    """A design over more rows than the frame has. Those beyond it are outside the subpopulation."""

    kind = "subpopulation"
    variance = DesignVariance.INHERITED

    count: int
    x: Array | None

    def inclusion_probabilities(self) -> Array:
        return self.inner.inclusion_probabilities()[: self.count]

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        inside = int(np.count_nonzero(drawn.rows < self.count))
        return drawn.first(inside, None if self.x is None else self.x[drawn.rows])


def copied_population(selection: Selection, rng: np.random.Generator) -> tuple[Array, Sampler]:
    """Each copy's position in the sample. Fractions of a copy are settled at random, keeping each stratum's size."""
    weights, stages = selection.weights, selection.stages
    weights = np.where(weights == 0, 1.0, weights)  # such a unit is outside the subpopulation, and only holds a place
    selection = replace(selection, weights=weights)
    if weights.min() < 1 - 1e-9:
        raise ConfigError("`population_bootstrap` copies each unit by its weight, so no weight may be below 1.")
    if stages and stages.clusters:
        return _copied_clusters(selection, stages.clusters, stages.chances, rng)
    originals = np.repeat(np.arange(len(weights)), systematic_counts(weights, selection.strata, rng))
    return originals, _same_design(selection.strata, weights, originals)


def _same_design(strata: Groups, weights: Array, originals: Array) -> Sampler:
    if np.allclose(weights, strata.spread(weights[strata.firsts]), rtol=1e-9):
        return StratifiedSampler(strata.take(originals), strata.sizes)
    return ProportionalSampler.by_size(strata.take(originals), strata.sizes, 1 / weights[originals])


def _copied_clusters(
    selection: Selection, clusters: Groups, chances: Array, rng: np.random.Generator
) -> tuple[Array, Sampler]:
    """A cluster is copied by its own weight, and in each copy a unit by what is left of its weight."""
    strata = selection.strata.take(clusters.firsts)
    weights = selection.weights
    own_weights = np.minimum.reduceat(weights[clusters.order], clusters.bounds[:-1])
    own_weights = np.minimum(own_weights, 1 / np.maximum(chances[clusters.firsts], 1e-300))
    counts = systematic_counts(own_weights, strata, rng)
    first_stage = _same_design(strata, own_weights, np.repeat(np.arange(len(clusters)), counts))

    # One entry for each unit in each copy of its cluster, in the sample's order.
    copies = clusters.spread(counts)
    unit = np.repeat(np.arange(len(weights)), copies)
    first_copy = (np.cumsum(counts) - counts)[clusters.codes[unit]]
    first_entry = (np.cumsum(copies) - copies)[unit]
    copy = first_copy + np.arange(len(unit)) - first_entry
    inner = (weights / clusters.spread(own_weights))[unit]
    repeats = systematic_counts(inner, Groups(unit, ("",) * len(weights)), rng)
    entries = Groups(copy, ("",) * int(counts.sum()))
    sizes = selection.strata.take(unit).sum(repeats)
    return np.repeat(unit, repeats), _WholeClusters(first_stage, entries, np.cumsum(repeats) - repeats, inner, sizes)


@dataclass(frozen=True, eq=False)
class _WholeClusters(SamplerWrapper):
    """Copies of clusters are drawn, and each gives its original's units. Their spread includes the second stage's."""

    kind = "copied_clusters"
    variance = DesignVariance.TWO_STAGE

    entries: Groups
    rows: Array
    inner_weights: Array
    stratum_sizes: Array

    def inclusion_probabilities(self) -> Array:
        chances = np.zeros(round(self.stratum_sizes.sum()))
        chances[self.rows] = self.entries.spread(self.inner.inclusion_probabilities())
        return chances

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        chosen = np.flatnonzero(np.isin(self.entries.codes, drawn.rows))
        clusters = Groups(np.searchsorted(drawn.rows, self.entries.codes[chosen]), ("",) * len(drawn.rows))
        outer, inner = clusters.spread(drawn.weights), self.inner_weights[chosen]
        stages = Stages(clusters, 1 / outer, 1 / inner)
        return Selection(
            self.rows[chosen], outer * inner, drawn.strata.take(clusters.codes), self.stratum_sizes, stages
        )
