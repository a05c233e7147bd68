"""The units that a design selected, with their weights and all that a design-based variance needs."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio


@dataclass(frozen=True, eq=False)
class Stages(ReadOnly):
    """What a variance needs of a design that is not simple random within strata. Arrays are by unit."""

    clusters: Groups | None
    """None if the first stage draws the units themselves."""
    probabilities: Array
    """The chance that the first stage draws it; 0 if that counts as with replacement."""
    within: Array | None = None
    """The share of its cluster that is sampled."""

    def take(self, rows: Array) -> "Stages":
        clusters = None if self.clusters is None else self.clusters.take(rows)
        return Stages(clusters, self.probabilities[rows], None if self.within is None else self.within[rows])


@dataclass(frozen=True, eq=False)
class ReplicateWeights(ReadOnly):
    weights: Array
    """The weights of the units (rows) in each replicate (columns)."""
    scales: Array
    is_about_estimate: bool

    def variance(self, values: Array, estimate: Array) -> Array:
        """The variance of the values (the first axis). A replicate without one is left out, as in R's survey."""
        known = ~np.isnan(values)
        centre = estimate if self.is_about_estimate else ratio(np.nansum(values, axis=0), known.sum(axis=0), np.nan)
        return np.asarray(np.tensordot(self.scales, np.where(known, values - centre, 0) ** 2, axes=1))


@dataclass(frozen=True, eq=False)
class Selection(ReadOnly):
    """Which units are in a sample, in the frame's order, and how they got there."""

    rows: Array
    weights: Array
    strata: Groups
    stratum_sizes: Array
    """Each stratum's number of units in the population, N_h."""
    stages: Stages | None = None
    calibration: str | None = None
    """The formula whose totals the weights were made to meet."""
    replicates: ReplicateWeights | None = None
    is_stated: bool = True
    """False if a real sample came without weights. Those here then serve the report, and no estimator gets them."""
    whole: "WholeSample | None" = None
    """Set if these units are a subpopulation of a real sample."""
    uncovered: Array | None = None
    """Marks the domains that the design leaves out, so that the weights do not stand for them."""
    has_variance: bool = True
    """False if the sampler declares no variance formula. Every design-based variance is then NaN."""

    @property
    def is_simple(self) -> bool:
        """Whether it is stratified simple random, with plain weights."""
        complications = (self.stages, self.calibration, self.replicates, self.whole)
        return self.has_variance and all(item is None for item in complications)

    def first(self, count: int, x: Array | None = None) -> "Selection":
        """The first so many units as a subpopulation. `x` has every unit's columns of the calibration."""
        if count == len(self.rows):
            return self
        part = np.arange(count)
        stages = self.stages and self.stages.take(part)
        replicates = self.replicates and replace(self.replicates, weights=self.replicates.weights[part])
        return replace(
            self,
            rows=self.rows[part],
            weights=self.weights[part],
            strata=self.strata.take(part),
            stages=stages,
            replicates=replicates,
            whole=WholeSample(self, x),
        )

    def scaled(self, factor: float) -> "Selection":
        """With all its weights multiplied."""
        return replace(
            self,
            weights=factor * self.weights,
            stratum_sizes=factor * self.stratum_sizes,
            replicates=self.replicates and replace(self.replicates, weights=factor * self.replicates.weights),
            whole=self.whole and replace(self.whole, selection=self.whole.selection.scaled(factor)),
        )


@dataclass(frozen=True, eq=False)
class WholeSample(ReadOnly):
    """The sample that a subpopulation is part of. The other units count with y = 0, so that no cluster is lost."""

    selection: Selection
    """Those of the subpopulation come first."""
    x: Array | None
    """The columns that the weights were calibrated on, if they were."""
