"""The units that a design has selected, with their weights and everything that a design-based variance needs."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio


@dataclass(frozen=True, eq=False)
class Draws(ReadOnly):
    """The draws of a sample with replacement, in which a unit that was drawn several times is one sampled unit."""

    units: Array
    """The position in the sample of the unit that each draw gave."""
    shares: Array
    """Each draw's share of its unit's weight."""
    first_stage: Groups
    """The draws grouped by the first-stage draw that they belong to."""
    strata: Groups
    """The stratum of each first-stage draw."""


@dataclass(frozen=True, eq=False)
class Stages(ReadOnly):
    """The clusters and selection probabilities of a sample that is not a stratified simple random sample.

    The design-based variance needs them. Every array has one value for each sampled unit.
    """

    clusters: Groups | None
    """The cluster of each sampled unit; None if the first stage selects the units themselves."""
    probabilities: Array
    """The first-stage inclusion probability of each unit or its cluster; 0 for sampling with replacement."""
    within: Array | None = None
    """The second-stage sampling fraction in each unit's cluster; None if there is no second stage."""
    is_poisson: bool = False
    """Whether the first stage selects each unit or cluster independently of the others."""
    draws: Draws | None = None
    second_stage: Groups | None = None
    """The sampled units grouped by what the second stage drew, such as households; None if it drew the units."""

    def take(self, rows: Array) -> "Stages":
        """Return the clusters and probabilities of the sampled units that `rows` selects."""
        clusters = None if self.clusters is None else self.clusters.take(rows)
        within = None if self.within is None else self.within[rows]
        second_stage = None if self.second_stage is None else self.second_stage.take(rows)
        return Stages(clusters, self.probabilities[rows], within, self.is_poisson, second_stage=second_stage)


@dataclass(frozen=True, eq=False)
class ReplicateWeights(ReadOnly):
    """A real survey's replicate weights, such as those of a jackknife, for estimating variances."""

    weights: Array
    """The weight of each unit in each replicate. The shape is (units, replicates)."""
    scales: Array
    """The factor by which each replicate's squared deviation is multiplied in the variance."""
    is_centred_on_estimate: bool
    """Whether deviations are taken from the full-sample estimate, rather than from the mean of the replicates."""

    def variance(self, values: Array, estimate: Array) -> Array:
        """Estimate the variance of `estimate` from its `values` in the replicates, which run along the first axis.

        A replicate whose value is NaN is left out, as in R's survey package.
        """
        is_known = ~np.isnan(values)
        centre = (
            estimate if self.is_centred_on_estimate else ratio(np.nansum(values, axis=0), is_known.sum(axis=0), np.nan)
        )
        return np.asarray(np.tensordot(self.scales, np.where(is_known, values - centre, 0) ** 2, axes=1))


@dataclass(frozen=True, eq=False)
class Selection(ReadOnly):
    """The units of one sample, in the frame's order, with their weights and the design that selected them."""

    rows: Array
    """The position of each sampled unit in the frame."""
    weights: Array
    strata: Groups
    """The stratum of each sampled unit."""
    stratum_sizes: Array
    """Each stratum's number of units in the population, N_h."""
    stages: Stages | None = None
    """The clusters and selection probabilities; None for stratified simple random sampling."""
    calibration: str | None = None
    """The model formula to whose population totals the weights were calibrated, if they were."""
    replicates: ReplicateWeights | None = None
    has_given_weights: bool = True
    """False if a real sample came without weights. `weights` is then for the report only, and not for estimators."""
    whole: "WholeSample | None" = None
    """The full sample, if these units are only the part of it that lies in a subpopulation."""
    uncovered: Array | None = None
    """A mask of the domains that the design leaves out, and that the weights therefore do not represent."""
    has_variance: bool = True
    """False if the sampler declares no variance formula. Every design-based variance is then NaN."""
    observed: Array | None = None
    """Each sampled unit's response as the survey measured it, if the design measures it with error."""
    has_fpc: bool = True
    """Whether the variance of a stratified simple random sample has the finite population correction."""
    is_rescaled: bool = False
    """Whether the weights were multiplied so that they sum to the population's size, which is then not random."""

    @property
    def draw_counts(self) -> Array | None:
        """How often each unit was drawn, if the design draws with replacement, and otherwise None."""
        draws = self.stages and self.stages.draws
        return np.bincount(draws.units, minlength=len(self.rows)) if draws else None

    def response_from(self, population: Array) -> Array:
        """Return the sampled units' response, given that of every unit of the frame."""
        return np.asarray(population[self.rows]) if self.observed is None else self.observed

    @property
    def is_simple(self) -> bool:
        """Whether this is a complete stratified simple random sample, without calibration or replicate weights."""
        complications = (self.stages, self.calibration, self.replicates, self.whole)
        return self.has_variance and not self.is_rescaled and all(feature is None for feature in complications)

    def first(self, count: int, x: Array | None = None) -> "Selection":
        """Return the first `count` units as a subpopulation, which keeps the full sample for variance estimation.

        `x` holds the calibration variables of all the units of the full sample, if the weights were calibrated.
        """
        if count == len(self.rows):
            return self
        return replace(self.take(np.arange(count)), whole=WholeSample(self, x))

    def take(self, positions: Array) -> "Selection":
        """Return the units at these positions, in that order, with the same strata and clusters."""
        return replace(
            self,
            rows=self.rows[positions],
            weights=self.weights[positions],
            strata=self.strata.take(positions),
            stages=self.stages and self.stages.take(positions),
            replicates=self.replicates and replace(self.replicates, weights=self.replicates.weights[positions]),
        )

    def rescaled(self, is_counted: Array, total: float) -> "Selection":
        """Return a copy whose weights, and each set of replicate weights, sum to `total` over the counted units.

        The sizes of the strata stay as they are.
        """
        replicates = self.replicates and replace(
            self.replicates,
            weights=self.replicates.weights * ratio(total, self.replicates.weights[is_counted].sum(axis=0)),
        )
        weights = self.weights * (total / self.weights[is_counted].sum())
        return replace(self, weights=weights, replicates=replicates, is_rescaled=True)

    def scaled(self, factor: float) -> "Selection":
        """Return a copy in which the weights, replicate weights and stratum sizes are multiplied by `factor`."""
        return replace(
            self,
            weights=factor * self.weights,
            stratum_sizes=factor * self.stratum_sizes,
            replicates=self.replicates and replace(self.replicates, weights=factor * self.replicates.weights),
            whole=self.whole and replace(self.whole, selection=self.whole.selection.scaled(factor)),
        )


@dataclass(frozen=True, eq=False)
class WholeSample(ReadOnly):
    """The full sample from which a subpopulation's units were taken.

    In a variance, the units outside the subpopulation count with y = 0, so that no cluster is lost.
    """

    selection: Selection
    """All the sampled units, with those of the subpopulation first."""
    x: Array | None
    """The calibration variables, of shape (units, variables); None if the weights were not calibrated."""
