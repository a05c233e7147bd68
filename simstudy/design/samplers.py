"""Ways to select units."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio
from simstudy.models.least_squares import orthonormal_basis

_LEAST_FACTOR = 0.01
"""Offices bound their calibrated weights above 0, and weighted fits need that."""


@dataclass(frozen=True, eq=False)
class Stages(ReadOnly):
    """What a variance needs of a design that is not simple random within strata. Arrays are by unit."""

    clusters: Groups | None
    """None if the first stage draws the units themselves."""
    chances: Array
    """The chance that the first stage draws it; 0 if that counts as with replacement."""
    within: Array | None = None
    """The share of its cluster that is sampled."""

    def take(self, rows: Array) -> "Stages":
        clusters = None if self.clusters is None else self.clusters.take(rows)
        return Stages(clusters, self.chances[rows], None if self.within is None else self.within[rows])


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

    @property
    def is_simple(self) -> bool:
        """Whether it is stratified simple random, with plain weights."""
        return self.stages is None and self.calibration is None and self.replicates is None and self.whole is None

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


class Sampler(Protocol):
    def draw(self, rng: np.random.Generator) -> Selection: ...

    def inclusion_probabilities(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class StratifiedSampler(ReadOnly):
    """Simple random sampling without replacement in each stratum."""

    strata: Groups
    sample_sizes: Array

    def inclusion_probabilities(self) -> Array:
        return self.strata.spread(self.sample_sizes / np.maximum(self.strata.sizes, 1))

    def draw(self, rng: np.random.Generator) -> Selection:
        rows = choose(self.strata, self.sample_sizes, rng)
        strata = self.strata.take(rows)
        sizes = self.strata.sizes
        return Selection(rows, sizes[strata.codes] / self.sample_sizes[strata.codes], strata, sizes)


def choose(groups: Groups, counts: Array, rng: np.random.Generator) -> Array:
    """So many distinct units of each group, every choice equally likely. Returns sorted positions.

    All groups draw together, and draw again for each repeat. No unit of a group is treated differently from another,
    so the choice is uniform. A group that wants over half its units picks those to leave out, to keep repeats rare.
    """
    sizes = groups.sizes
    leaves_out = 2 * counts > sizes
    lacking = np.where(leaves_out, sizes - counts, counts)
    picked = np.zeros(len(groups.codes), dtype=bool)
    while lacking.any():
        group = np.repeat(np.arange(len(groups)), lacking)
        places = np.sort(groups.bounds[group] + (rng.random(len(group)) * sizes[group]).astype(np.intp))
        is_new = ~picked[places]
        is_new[1:] &= places[1:] != places[:-1]
        picked[places] = True
        lacking = np.bincount(group[~is_new], minlength=len(groups))
    return np.sort(groups.order[np.flatnonzero(picked != np.repeat(leaves_out, sizes))])


@dataclass(frozen=True, eq=False)
class ProportionalSampler(ReadOnly):
    """Probability proportional to size in each stratum: systematic sampling from a random order."""

    strata: Groups
    probabilities: Array

    @staticmethod
    def by_size(strata: Groups, sample_sizes: Array, sizes: Array) -> "ProportionalSampler":
        """Units whose probability would pass 1 are taken for certain, and the rest share what is left."""
        is_certain = np.zeros(len(sizes), dtype=bool)
        while True:
            rates = ratio(sample_sizes - strata.sum(is_certain), strata.sum(sizes * ~is_certain))
            probabilities = np.where(is_certain, 1.0, sizes * strata.spread(rates))
            if not (newly := ~is_certain & (probabilities > 1 - 1e-12)).any():
                return ProportionalSampler(strata, probabilities)
            is_certain |= newly

    def inclusion_probabilities(self) -> Array:
        return self.probabilities

    def draw(self, rng: np.random.Generator) -> Selection:
        rows = np.flatnonzero(systematic_counts(self.probabilities, self.strata, rng))
        chances = self.probabilities[rows]
        return Selection(rows, 1 / chances, self.strata.take(rows), self.strata.sizes, Stages(None, chances))


def systematic_counts(expected: Array, groups: Groups, rng: np.random.Generator) -> Array:
    """Round each value up or down at random, keeping its expectation and, if that is whole, each group's sum."""
    whole = np.floor(expected + 1e-9)
    order = np.argsort(groups.codes + rng.random(len(expected)))
    passed = np.floor(np.cumsum(np.maximum(expected - whole, 0)[order]) + rng.random())
    whole[order] += np.diff(passed, prepend=0)
    return np.asarray(whole.astype(np.intp))


@dataclass(frozen=True, eq=False)
class TwoStageSampler(ReadOnly):
    """Clusters by the first stage's design, then a simple random sample of units in each."""

    first_stage: Sampler
    strata: Groups
    clusters: Groups
    within: Array
    """How many units each cluster gives if it is selected."""

    def inclusion_probabilities(self) -> Array:
        return self.clusters.spread(self._unit_probability_by_cluster())

    def _unit_probability_by_cluster(self) -> Array:
        return np.asarray(self.first_stage.inclusion_probabilities() * self.within / self.clusters.sizes)

    def draw(self, rng: np.random.Generator) -> Selection:
        selected = self.first_stage.draw(rng).rows
        counts = np.zeros_like(self.within)
        counts[selected] = self.within[selected]
        rows = choose(self.clusters, counts, rng)
        own = self.clusters.codes[rows]
        clusters = Groups(np.searchsorted(selected, own), ("",) * len(selected))
        stages = Stages(
            clusters, self.first_stage.inclusion_probabilities()[own], (self.within / self.clusters.sizes)[own]
        )
        weights = 1 / self._unit_probability_by_cluster()[own]
        return Selection(rows, weights, self.strata.take(rows), self.strata.sizes, stages)


@dataclass(frozen=True, eq=False)
class NonResponse(ReadOnly):
    """Each selected unit responds on its own, with its stated probability."""

    selection: Sampler
    probabilities: Array
    reweight: Literal["classes", "probability", "none"]
    classes: Groups

    def inclusion_probabilities(self) -> Array:
        return np.asarray(self.selection.inclusion_probabilities() * self.probabilities)

    def draw(self, rng: np.random.Generator) -> Selection:
        selected = self.selection.draw(rng)
        weights = selected.weights
        chances = self.probabilities[selected.rows]
        responds = rng.random(len(chances)) < chances
        if self.reweight == "classes":  # a class without respondents is lost, as it would be in the field
            classes = self.classes.take(selected.rows)
            weights = weights * classes.spread(ratio(classes.sum(weights), classes.sum(weights * responds)))
        elif self.reweight == "probability":
            weights = weights / chances
        return Selection(
            selected.rows[responds], weights[responds], selected.strata.take(responds), selected.stratum_sizes
        )


@dataclass(frozen=True, eq=False)
class Calibrated(ReadOnly):
    """Another design, whose weights are then made to meet the totals of a model matrix by the linear method."""

    selection: Sampler
    formula: str
    x: Array
    totals: Array

    def inclusion_probabilities(self) -> Array:
        return self.selection.inclusion_probabilities()

    def draw(self, rng: np.random.Generator) -> Selection:
        drawn = self.selection.draw(rng)
        x = self.x[drawn.rows]
        basis = orthonormal_basis(x).weighted(drawn.weights)
        factors = 1 + basis.vectors @ ((self.totals - drawn.weights @ x) @ basis.to_coefficients)
        return replace(drawn, weights=drawn.weights * np.maximum(factors, _LEAST_FACTOR), calibration=self.formula)
