"""Populations in which each unit borrows a neighbour's residual, sampled again by the design."""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.design.sample import Sample
from simstudy.fits.neighbours import design_of, lookalikes
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.interface import Method, Role
from simstudy.plugins.mse import Uncertainty
from simstudy.plugins.requirements import Requirement
from simstudy.uncertainty.bootstrap import Bootstrap, Drawn, World

_DRAWS_PER_POPULATION = 4
"""One population is one guess, so the bootstrap soon takes another."""
_LEAST_BLOCKS = 4
_MOST_POPULATIONS_IN_BLOCK = 13
"""A worker must first find the neighbours, so the blocks are longer than those of the other bootstraps."""
_DOUBT = 2.0
"""The domain effects vary by twice their estimated variance, which itself is estimated, and by a robust fit."""
_MOST_DEGREES = 20
"""However many populations are drawn, they all rest on the tail of one sample."""


class NeighbourBootstrap(Bootstrap):
    name = "neighbour_bootstrap"
    serves_any = True

    match: Annotated[tuple[str, ...], Role("numeric columns"), Field(min_length=1, examples=["[previous, staff]"])]
    """The columns in which a donor is like its unit. The response follows the first."""

    def needs(self, method: Method) -> list[Requirement]:
        return [
            Requirement.UNITS,
            Requirement.EACH_X,
            Requirement.WEIGHTS,
            Requirement.KNOWN_DESIGN,
            Requirement.UNCLUSTERED_SAMPLE,
            Requirement.INDEPENDENT_UNITS,
        ]

    def block_size(self) -> int:
        populations = math.ceil(self.draws / (_LEAST_BLOCKS * _DRAWS_PER_POPULATION))
        return _DRAWS_PER_POPULATION * min(populations, _MOST_POPULATIONS_IN_BLOCK)

    def note_weaknesses(self, sample: Sample) -> None:
        if sample.selection.whole:
            sample.warn(
                "subpopulation",
                "the neighbour bootstrap draws as many units as are left in each stratum, so it understates the error "
                "of an estimator that does not know the population's size, such as HT",
            )

    def worlds(self, sample: Sample, estimator: BoundEstimator, rng: np.random.Generator) -> Iterator[World]:
        built = lookalikes(sample, self.match)
        sampler = sample.weighted_alike(design_of(sample, built), sample.frame)
        while True:
            population = built.population(rng, _DOUBT)
            for _ in range(_DRAWS_PER_POPULATION):
                selection = sampler.draw(rng)
                yield World(sample.with_units(sample.frame, selection, population[selection.rows]), population)

    def summarise(self, sample: Sample, estimates: Array, draws: Iterable[Drawn]) -> Uncertainty:
        draws = list(draws)
        stages = self.stages(sample, draws)
        failed = np.full((2, *estimates.shape), np.nan)
        errors, truths = np.array([failed if isinstance(draw, str) else draw for draw in draws]).swapaxes(0, 1)
        mse, interval = over_populations(estimates, errors, truths, _DRAWS_PER_POPULATION)
        if "total" in sample.targets.names and sample.y.min() >= 0 and sample.frame.weights is None:
            row = sample.targets.names.index("total")  # a total is at least what was observed of it
            interval[0, row] = np.maximum(interval[0, row], np.minimum(sample.areas.sum(sample.y), estimates[row]))
        return Uncertainty(mse, interval, stages)


def over_populations(estimates: Array, errors: Array, truths: Array, per_population: int) -> tuple[Array, Array]:
    """The MSE, and the interval's two ends, from draws (the first axis) that share a population in short runs.

    The real population is one of many that could be, and a rare one has a huge unit that no sample saw. Pooling the
    squared errors would let those few speak for all, so the root MSE is each population's own, averaged. The interval
    does pool them, on the log scale where the figure is positive: such a unit can raise a total, and none lowers it.
    """
    with np.errstate(all="ignore"):
        is_relative = ~(truths <= 0).any(axis=0)
        level = np.where(is_relative, np.median(truths, axis=0), 1.0)
        squares = (errors / np.where(is_relative, truths, 1.0)) ** 2
        runs = np.split(squares, range(per_population, len(squares), per_population))
        mse = (level * _mean(np.sqrt([_mean(run) for run in runs]))) ** 2

        reach = stdtrit(min(max(len(runs) - 1, 1), _MOST_DEGREES), 0.975)
        factor = np.exp(reach * np.sqrt(_mean(np.log1p(errors / truths) ** 2)))
        half_width = reach * level * np.sqrt(_mean(squares))
        is_logged = is_relative & (estimates > 0) & ~(errors + truths <= 0).any(axis=0)
        logged = [estimates / factor, estimates * factor]
        plain = [estimates - half_width, estimates + half_width]
    return mse, np.where(is_logged, logged, plain)


def _mean(values: Array) -> Array:
    known = ~np.isnan(values)
    return ratio(np.where(known, values, 0).sum(axis=0), known.sum(axis=0), np.nan)
