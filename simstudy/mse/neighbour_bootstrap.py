"""Populations in which each unit borrows a neighbour's residual, sampled again by the design."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.fits.pseudo_populations import design_of, joint_lookalikes, lookalikes
from simstudy.fits.ratio import corrected, two_parts
from simstudy.mse.bootstrap import Bootstrap, Drawn, World
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method, Revision, Role
from simstudy.plugins.mse import Pair, Uncertainty
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample
from simstudy.sample.variance import multiples_of

_CYCLE = 8
"""Each draw has a population of its own, but that the first two of so many share one."""
_LEAST_BLOCKS = 4
_MOST_CYCLES_IN_BLOCK = 7
"""A worker must first find the neighbours, so the blocks are longer than those of the other bootstraps."""
_DOUBT = 2.0
"""The domain effects vary by twice their estimated variance, which itself is estimated, and by a robust fit."""
_MOST_DEGREES = 20
"""However many populations are drawn, they all rest on the tail of one sample."""
_CAPPED_FROM = 0.8
"""Errors beyond this quantile of their sizes count as that quantile, so that a few wild draws do not set the CV."""
_CAPPED_MEAN = 0.8811
"""What that cap leaves of the mean absolute value of a normal."""
_NORMAL_SD = math.sqrt(math.pi / 2)
"""A normal's standard deviation over its mean absolute value."""
_HEEDED = 1.25
"""The interval reaches further by so many times what the weighted residuals say that the model has missed."""


class NeighbourBootstrap(Bootstrap):
    name = "neighbour_bootstrap"
    serves_any = True
    gives_intervals = True
    keeps_variables_together = True
    revisions = (Revision("zeros by a model, and a population for each draw"),)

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
        return _CYCLE * min(math.ceil(self.draws / (_LEAST_BLOCKS * _CYCLE)), _MOST_CYCLES_IN_BLOCK)

    def note_weaknesses(self, sample: Sample) -> None:
        if sample.selection.whole:
            sample.warn(
                "subpopulation",
                "the neighbour bootstrap draws as many units as are left in each stratum, so it understates the error "
                "of an estimator that does not know the population's size, such as HT",
            )

    def worlds(self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator) -> Iterator[World]:
        built = lookalikes(sample, self.match, in_two_parts=True)
        sampler = sample.weighted_alike(design_of(sample, self.match), sample.frame)
        for number in itertools.count():
            if number % _CYCLE != 1:
                population = built.population(rng, _DOUBT)
            selection = sampler.draw(rng)
            yield World(sample.with_units(sample.frame, selection, population[selection.rows]), population)

    def joint_worlds(
        self, pair: Pair, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[tuple[World, World]]:
        built = joint_lookalikes(pair.top, pair.bottom, self.match)
        sampler = pair.top.weighted_alike(design_of(pair.top, self.match), pair.top.frame)
        for number in itertools.count():
            if number % _CYCLE != 1:
                populations = built.populations(rng, _DOUBT)
            selection = sampler.draw(rng)
            top, bottom = (
                World(sample.with_units(sample.frame, selection, population[selection.rows]), population)
                for sample, population in zip(pair, populations, strict=True)
            )
            yield top, bottom

    def summarise(self, sample: Sample, estimates: Array, draws: Iterable[Drawn]) -> Uncertainty:
        draws = list(draws)
        stages = self.stages(sample, draws)
        failed = np.full((2, *estimates.shape), np.nan)
        errors, truths = np.array([failed if isinstance(draw, str) else draw for draw in draws]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            mse = _root_mse(errors, truths) ** 2
            lower, upper = _interval(estimates, errors, truths, sample.targets.level)
        missed = _HEEDED * self._missed(sample)
        lower = estimates - np.hypot(estimates - lower, np.minimum(missed, 0))
        upper = estimates + np.hypot(upper - estimates, np.maximum(missed, 0))
        if sample.y.min() >= 0:
            lower = np.maximum(lower, np.minimum(_observed(sample), estimates))
        return Uncertainty(mse, np.array([lower, upper]), stages)

    def _missed(self, sample: Sample) -> Array:
        """The weighted residuals of the model that the populations follow. No population shows what they say."""
        sample = sample.with_positive_weights()

        def excesses() -> Array:
            fit = corrected(sample, two_parts(sample, self.match[0], self.match[1] if len(self.match) > 1 else None))
            return np.asarray(np.maximum(sample.weights - 1, 0) * (sample.y - fit.predictions(sample)))

        return _as_totals(sample, sample.cached(("excesses", self.match), excesses), 0.0)


def _observed(sample: Sample) -> Array:
    """A total is at least what was observed of it."""
    return _as_totals(sample, sample.y, -np.inf)


def _as_totals(sample: Sample, terms: Array, otherwise: float) -> Array:
    """Indicators by areas: the sampled units' sum of these terms, as a part of the total and of the mean."""
    frame = sample.frame
    totals = sample.areas.sum(terms * multiples_of(sample))
    rows = {"total": totals, "mean": ratio(totals, frame.area_masses)}
    return np.array([rows.get(name, np.full(len(totals), otherwise)) for name in sample.targets.names])


def _relative(errors: Array, truths: Array) -> tuple[Array, Array]:
    """The errors over the truth where that is always positive, and what brings them back to the figure's scale."""
    is_relative = ~(truths <= 0).any(axis=0)
    return errors / np.where(is_relative, truths, 1.0), np.where(is_relative, _quantile(truths, 0.5), 1.0)


def _root_mse(errors: Array, truths: Array) -> Array:
    """The typical population's root MSE, from draws along the first axis.

    The real population is one of many that could be, and a rare one has a huge unit that no sample saw. Pooling the
    squared errors would let those few speak for all. An error that is the population's own stays the same in every
    sample, so its root MSE is its absolute value; one that is the sample's is about normal. The draws that share a
    population show which kind prevails.
    """
    relative, level = _relative(errors, truths)
    sizes = np.abs(relative)
    typical = _mean(np.minimum(sizes, _quantile(sizes, _CAPPED_FROM))) / _CAPPED_MEAN
    second = relative[1::_CYCLE]
    first = relative[::_CYCLE][: len(second)]
    by_sampling = 2 * _mean(np.abs(first - second)) ** 2 / _mean(np.abs(first) + np.abs(second)) ** 2
    share = np.nan_to_num(np.minimum(_quantile(by_sampling.T, 0.5), 1))[:, None]
    return np.asarray(level * np.where(typical > 0, typical, _mean(sizes)) * (1 + (_NORMAL_SD - 1) * share**2))


def _interval(estimates: Array, errors: Array, truths: Array, confidence: float) -> Array:
    """It pools the squares, on the log scale where it can: an unseen unit can raise a total, and none lowers it."""
    relative, level = _relative(errors, truths)
    reach = stdtrit(min(max(len(errors) - 1, 1), _MOST_DEGREES), (1 + confidence) / 2)
    factor = np.exp(reach * np.sqrt(_mean(np.log1p(relative) ** 2)))
    half_width = reach * level * np.sqrt(_mean(relative**2))
    is_logged = ~(truths <= 0).any(axis=0) & (estimates > 0) & ~(errors + truths <= 0).any(axis=0)
    return np.where(
        is_logged, [estimates / factor, estimates * factor], [estimates - half_width, estimates + half_width]
    )


def _mean(values: Array) -> Array:
    known = ~np.isnan(values)
    return ratio(np.where(known, values, 0).sum(axis=0), known.sum(axis=0), np.nan)


def _quantile(values: Array, share: float) -> Array:
    """Along the first axis, of the values that are not NaN; the lower one where it falls between two."""
    places = (share * np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)).astype(np.intp)
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), places[None], axis=0)[0])
