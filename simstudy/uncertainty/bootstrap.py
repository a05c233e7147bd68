"""What the bootstraps share: an estimator's errors over worlds whose truth is known."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.randomness import random_stream
from simstudy.design.context import Origin
from simstudy.design.sample import Sample
from simstudy.errors import FitError
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.bound import BoundEstimator, published
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import MseEstimator, Spread, Stage, Uncertainty

Model = TypeVar("Model")
_LEAST_BLOCKS = 10
"""Draws are cut into about so many blocks or more, so that several workers have something to do."""
_LARGEST_BLOCK = 10
_STAGES = 4
"""The bias and the variance are kept after each quarter of the draws (Krieg et al., Figures 3 to 5)."""


class World(NamedTuple):
    """A sample, and the response of the population that it is from."""

    sample: Sample
    population: Array


class Draw(NamedTuple):
    """How an estimator did in one world. Arrays are indicators by areas."""

    errors: Array
    truth: Array


Drawn: TypeAlias = Draw | str
"""A draw, or the reason why the estimator failed in it."""


class Bootstrap(MseEstimator):
    """A subclass says what it needs and makes the worlds. The MSE is the mean of the squared errors in them."""

    resamples = True

    @abstractmethod
    def worlds(self, sample: Sample, estimator: BoundEstimator, rng: np.random.Generator) -> Iterator[World]:
        """An endless supply of worlds that this sample could have come from."""

    def block_size(self) -> int:
        """A block of draws has its own random stream and is one task, so the workers change no number."""
        return min(math.ceil(self.draws / _LEAST_BLOCKS), _LARGEST_BLOCK)

    def note_weaknesses(self, sample: Sample) -> None:
        """Record events about the sample. The worlds cannot, since they may be made in other processes."""

    def summarise(self, sample: Sample, estimates: Array, draws: Iterable[Drawn]) -> Uncertainty:
        stages = self.stages(sample, draws)
        return Uncertainty(stages[-1].mse, stages=stages)

    def objection(self, estimator: BoundEstimator, indicators: Sequence[Indicator], has_replicates: bool) -> str | None:
        if self.serves_any and estimator.sees_response:
            return "an oracle sees the real population, so it cannot use a copied one"
        return None

    def assess(self, sample: Sample, estimator: BoundEstimator, estimates: Array, spread: Spread) -> Uncertainty:
        self.note_weaknesses(sample)
        size = self.block_size()
        blocks = [range(first, min(first + size, self.draws)) for first in range(0, self.draws, size)]
        draws = (draw for block in spread(self.run_block, sample, estimator, blocks) for draw in block)
        return self.summarise(sample, estimates, draws)

    def run_block(self, sample: Sample, estimator: BoundEstimator, block: range) -> list[Drawn]:
        sample = sample.in_context(events=[])
        seed = sample.context.seed
        worlds = self.worlds(sample, estimator, random_stream(*seed, "bootstrap", estimator.name, block.start))
        draws: list[Drawn] = []
        last_population = None
        for number, (resample, population) in zip(block, worlds, strict=False):
            resample = resample.in_context(seed=(*seed, "draw", number), events=[], origin=Origin(sample, population))
            if population is not last_population:
                last_population = population
                truth = _truth(resample, population)
            try:
                draws.append(Draw(published(resample, estimate_of(resample, estimator.name)) - truth, truth))
            except (FitError, np.linalg.LinAlgError) as error:
                draws.append(str(error))
            resample.release()
        if len(draws) < len(block):
            raise ValueError(f"the worlds of `{self.name}` came to an end before its draws did")
        return draws

    def stages(self, sample: Sample, draws: Iterable[Drawn]) -> list[Stage]:
        """The errors are summed as they come, so that memory does not grow with the draws."""
        stops = {math.ceil(self.draws * stage / _STAGES) for stage in range(1, _STAGES + 1)}
        counts, sums, squares = np.zeros((3, len(sample.targets.indicators), len(sample.frame.areas)))
        stages = []
        causes = []
        for done, draw in enumerate(draws, 1):
            if isinstance(draw, str):
                causes.append(draw)
            else:
                known = np.nan_to_num(draw.errors)
                counts += ~np.isnan(draw.errors)
                sums += known
                squares += known**2
            if done in stops:
                bias = ratio(sums, counts, np.nan)
                stages.append(Stage(done, bias, np.maximum(ratio(squares, counts, np.nan) - bias**2, 0)))
        if causes:
            message = f"{len(causes)} of {self.draws} bootstrap draws failed: {causes[-1]}"
            if 2 * len(causes) > self.draws:
                raise FitError(message)
            sample.warn("bootstrap_failures", message)
        return stages


def _truth(sample: Sample, population: Array) -> Array:
    frame = sample.frame
    return np.array(list(sample.targets.of(population, frame.indicator_weights, frame.areas, frame).values()))


def fitted_model(sample: Sample, estimator: BoundEstimator, kind: type[Model]) -> Model:
    """The model that a model-based bootstrap makes its populations from."""
    if estimator.options.get("census") is False and sample.frame.has_units:
        sample.index  # noqa: B018 - raises unless the units that count as observed are a known part of the population
    model = estimate_of(sample, estimator.name).model
    if not isinstance(model, kind):
        raise TypeError(
            "this bootstrap needs `Estimate.model`, as a built-in method that offers the bootstrap returns it"
        )
    return model
