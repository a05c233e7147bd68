"""The population bootstrap, which copies the sampled units into a pseudo-population and samples that by the design.

See Gross (1980), and Krieg et al., Appendix D.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups, take_columns
from simstudy.design.samplers.base import DesignVariance, Sampler, SamplerWrapper
from simstudy.design.samplers.calibrated import Calibrated
from simstudy.design.samplers.poisson import PoissonSampler
from simstudy.design.samplers.proportional import ProportionalSampler, systematic_counts
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.design.selection import Selection, Stages, WholeSample
from simstudy.errors import ConfigError
from simstudy.mse.bootstrap import Bootstrap, BootstrapPopulation
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample
from simstudy.sample.variance import full_selection, warn_of_single_unit_strata


class PopulationBootstrap(Bootstrap):
    """A bootstrap that copies each sampled unit or cluster as many times as its weight, and samples the copies."""

    name = "population_bootstrap"
    supports_any = True
    depends_on_weight_scale = True
    keeps_variables_together = True

    def needs(self, method: Method) -> list[Requirement]:
        return [
            Requirement.UNITS,
            Requirement.WEIGHTS,
            Requirement.FULL_RESPONSE,
            Requirement.KNOWN_DESIGN,
            Requirement.DESIGN_FOR_COPIES,
        ]

    def needs_degrees_of_freedom(self, method: Method) -> bool:
        return method.design_variance == "mse"

    def warn_about_sample(self, sample: Sample) -> None:
        warn_of_single_unit_strata(sample, "a total's variance is understated for")

    def populations(
        self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[BootstrapPopulation]:
        originals, sampler = copied_population(full_selection(sample), rng)
        if whole := sample.selection.whole:
            sampler = _subpopulation_sampler(whole, originals, sampler, sample.size)
            originals = originals[originals < sample.size]
        frame = sample.source.take(sample.selection.rows[originals])
        population = sample.y[originals]
        if own_design := sample.sampler and sample.sampler.for_copies(sample.selection.rows[originals]):
            sampler = own_design.with_response(population)
        template = replace(sample, sampler=sampler)
        weighted = sampler if whole else sample.weighted_alike(sampler, frame)
        while True:
            selection = weighted.draw(rng)
            if sample.selection.is_rescaled and len(selection.rows):
                selection = selection.scaled(frame.size / selection.weights.sum())
            resample = template.with_units(frame, selection, population[selection.rows])
            if sample.measured:
                resample = replace(resample, measured=take_columns(sample.measured, originals[selection.rows]))
            yield BootstrapPopulation(resample, population)


def _subpopulation_sampler(whole: WholeSample, originals: Array, sampler: Sampler, size: int) -> Sampler:
    """Return a sampler that draws from the copies of the whole sample, and keeps those in the subpopulation.

    The subpopulation's sample size then varies between draws, as it does under the real design. `originals` gives each
    copy's position in the whole sample, whose first `size` units are the subpopulation.
    """
    x = None if whole.x is None else whole.x[originals]
    if x is not None:
        sampler = Calibrated(sampler, str(whole.selection.calibration), x, x.sum(axis=0))
    return _SubpopulationSampler(sampler, int(np.count_nonzero(originals < size)), x)


@dataclass(frozen=True, eq=False)
class _SubpopulationSampler(SamplerWrapper):
    """A sampler that draws from a whole population, and keeps only the subpopulation: its first `count` rows."""

    kind = "subpopulation"
    variance = DesignVariance.INHERITED

    count: int
    x: Array | None
    """The calibration columns of every row of the whole population. None if the weights are not calibrated."""

    def inclusion_probabilities(self) -> Array:
        return self.inner.inclusion_probabilities()[: self.count]

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        inside = int(np.count_nonzero(drawn.rows < self.count))
        return drawn.first(inside, None if self.x is None else self.x[drawn.rows])


def copied_population(selection: Selection, rng: np.random.Generator) -> tuple[Array, Sampler]:
    """Copy each sampled unit as many times as its weight, to make a pseudo-population.

    Returns, for each copy, the position of its original in the sample; and a sampler that repeats the design on the
    copies. Fractional weights are rounded at random, in a way that keeps each stratum's population size.
    """
    weights, stages = selection.weights, selection.stages
    weights = np.where(weights == 0, 1.0, weights)  # a unit of weight 0 is a placeholder outside the subpopulation
    selection = replace(selection, weights=weights)
    if weights.min() < 1 - 1e-9:
        raise ConfigError(
            "`population_bootstrap` copies each unit as many times as its weight, so no weight may be below 1."
        )
    if stages and stages.clusters:
        return _copied_clusters(selection, stages.clusters, stages, rng)
    originals = np.repeat(np.arange(len(weights)), systematic_counts(weights, selection.strata, rng))
    return originals, _sampler_for_copies(selection.strata, weights, originals, bool(stages and stages.is_poisson))


def _sampler_for_copies(strata: Groups, weights: Array, originals: Array, is_poisson: bool) -> Sampler:
    """Return a sampler that draws from the copies as many units per stratum as the original sample has.

    It uses simple random sampling if the weights are equal within each stratum, and otherwise probabilities
    proportional to 1 / weight. `originals` gives each copy's position in the sample. Under Poisson sampling, each
    copy is selected independently with the probability of its original.
    """
    if is_poisson:
        return PoissonSampler(strata.take(originals), 1 / weights[originals])
    if np.allclose(weights, strata.spread(weights[strata.firsts]), rtol=1e-9):
        return StratifiedSampler(strata.take(originals), strata.sizes)
    return ProportionalSampler.by_size(strata.take(originals), strata.sizes, 1 / weights[originals])


def _copied_clusters(
    selection: Selection, clusters: Groups, stages: Stages, rng: np.random.Generator
) -> tuple[Array, Sampler]:
    """Copy a cluster sample into a pseudo-population, and return each copy's original unit and a sampler.

    Each cluster is copied as many times as its first-stage weight. Within each copy, a unit is copied as many times as
    its weight divided by the cluster's.
    """
    strata = selection.strata.take(clusters.firsts)
    weights = selection.weights
    cluster_weights = np.minimum.reduceat(weights[clusters.order], clusters.bounds[:-1])
    cluster_weights = np.minimum(cluster_weights, 1 / np.maximum(stages.probabilities[clusters.firsts], 1e-300))
    counts = systematic_counts(cluster_weights, strata, rng)
    first_stage = _sampler_for_copies(
        strata, cluster_weights, np.repeat(np.arange(len(clusters)), counts), stages.is_poisson
    )

    # One entry for each unit in each copy of its cluster, in the sample's order.
    copies = clusters.spread(counts)
    unit = np.repeat(np.arange(len(weights)), copies)
    first_copy = (np.cumsum(counts) - counts)[clusters.codes[unit]]
    first_entry = (np.cumsum(copies) - copies)[unit]
    copy = first_copy + np.arange(len(unit)) - first_entry
    within_weights = (weights / clusters.spread(cluster_weights))[unit]
    repeats = systematic_counts(within_weights, Groups(unit, ("",) * len(weights)), rng)
    entries = Groups(copy, ("",) * int(counts.sum()))
    sizes = selection.strata.take(unit).sum(repeats)
    entry_rows = np.cumsum(repeats) - repeats
    return np.repeat(unit, repeats), _CopiedClusterSampler(first_stage, entries, entry_rows, within_weights, sizes)


@dataclass(frozen=True, eq=False)
class _CopiedClusterSampler(SamplerWrapper):
    """A sampler that draws copies of clusters, and takes from each the units that were sampled in its original.

    The second stage is not drawn again, because the variation between the clusters already includes its variance. An
    entry is one sampled unit in one copy of its cluster.
    """

    kind = "copied_clusters"
    variance = DesignVariance.TWO_STAGE

    entries: Groups
    """The copy of a cluster that each entry belongs to."""
    rows: Array
    """Each entry's row in the pseudo-population."""
    inner_weights: Array
    """Each entry's weight within its cluster."""
    stratum_sizes: Array

    def inclusion_probabilities(self) -> Array:
        probabilities = np.zeros(round(self.stratum_sizes.sum()))
        probabilities[self.rows] = self.entries.spread(self.inner.inclusion_probabilities())
        return probabilities

    def select(self, rng: np.random.Generator) -> Selection:
        drawn = self.inner.draw(rng)
        chosen = np.flatnonzero(np.isin(self.entries.codes, drawn.rows))
        clusters = Groups(np.searchsorted(drawn.rows, self.entries.codes[chosen]), ("",) * len(drawn.rows))
        outer, inner = clusters.spread(drawn.weights), self.inner_weights[chosen]
        stages = Stages(clusters, 1 / outer, 1 / inner, bool(drawn.stages and drawn.stages.is_poisson))
        return Selection(
            self.rows[chosen], outer * inner, drawn.strata.take(clusters.codes), self.stratum_sizes, stages
        )
