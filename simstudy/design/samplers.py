"""Ways to select units."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio


@dataclass(frozen=True, eq=False)
class Selection(ReadOnly):
    """Which units are in a sample, in the frame's order, and how they got there."""

    rows: Array
    weights: Array
    strata: Groups
    stratum_sizes: Array
    """N_h."""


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
        strata, sizes = self.strata.take(rows), self.strata.sizes
        return Selection(rows, sizes[strata.codes] / self.sample_sizes[strata.codes], strata, sizes)


def choose(groups: Groups, counts: Array, rng: np.random.Generator) -> Array:
    """So many distinct units of each group, every choice equally likely. Returns sorted positions.

    All groups draw together, and draw again for each repeat. No unit of a group is treated differently from another,
    so the choice is uniform. A group that wants over half its units picks those to leave out, to keep repeats rare.
    """
    sizes, leaves_out = groups.sizes, 2 * counts > groups.sizes
    lacking = np.where(leaves_out, sizes - counts, counts)
    picked = np.zeros(len(groups.codes), dtype=bool)
    while lacking.any():
        group = np.repeat(np.arange(len(groups)), lacking)
        places = np.sort(groups.bounds[group] + (rng.random(len(group)) * sizes[group]).astype(np.intp))
        is_new = ~picked[places]
        is_new[1:] &= places[1:] != places[:-1]
        picked[places] = True
        lacking = np.bincount(group[~is_new], minlength=len(groups))
    return np.sort(groups.order[picked != np.repeat(leaves_out, sizes)])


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
        return Selection(rows, 1 / self.probabilities[rows], self.strata.take(rows), self.strata.sizes)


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
        counts, selected = np.zeros_like(self.within), self.first_stage.draw(rng).rows
        counts[selected] = self.within[selected]
        rows = choose(self.clusters, counts, rng)
        weights = 1 / self._unit_probability_by_cluster()[self.clusters.codes[rows]]
        return Selection(rows, weights, self.strata.take(rows), self.strata.sizes)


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
        weights, chances = selected.weights, self.probabilities[selected.rows]
        responds = rng.random(len(chances)) < chances
        if self.reweight == "classes":  # a class without respondents is lost, as it would be in the field
            classes = self.classes.take(selected.rows)
            weights = weights * classes.spread(ratio(classes.sum(weights), classes.sum(weights * responds)))
        elif self.reweight == "probability":
            weights = weights / chances
        return Selection(
            selected.rows[responds], weights[responds], selected.strata.take(responds), selected.stratum_sizes
        )
