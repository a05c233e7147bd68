"""What the bootstraps share: an estimator's errors over worlds whose truth is known."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.randomness import random_stream
from simstudy.errors import FitError
from simstudy.indicators.definitions import RATIO, Indicator
from simstudy.plugins.breakdowns import figures, truths
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import MseEstimator, Pair, Spread, Stage, Uncertainty
from simstudy.sample.context import Origin
from simstudy.sample.sample import Sample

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

    def truth(self) -> Array:
        return truths(self.sample.frame, self.sample.targets, self.population)


class Draw(NamedTuple):
    """How an estimator did in one world. Arrays are indicators by areas."""

    errors: Array
    truth: Array


Drawn: TypeAlias = Draw | str
"""A draw, or the reason why the estimator failed in it."""


class Bootstrap(MseEstimator):
    """A subclass says what it needs and makes the worlds. The MSE is the mean of the squared errors in them."""

    resamples = True
    keeps_variables_together: ClassVar[bool] = False
    """Whether its worlds show how the errors of two variables go together."""

    @abstractmethod
    def worlds(self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator) -> Iterator[World]:
        """An endless supply of worlds that this sample could have come from."""

    def block_size(self) -> int:
        """A block of draws has its own random stream and is one task, so the workers change no number."""
        return min(math.ceil(self.draws / _LEAST_BLOCKS), _LARGEST_BLOCK)

    def note_weaknesses(self, sample: Sample) -> None:
        """Record events about the sample. The worlds cannot, since they may be made in other processes."""

    def summarise(self, sample: Sample, estimates: Array, draws: Iterable[Drawn]) -> Uncertainty:
        stages = self.stages(sample, draws)
        return Uncertainty(stages[-1].mse, stages=stages)

    def objection(
        self, estimator: ConfiguredMethod, indicators: Sequence[Indicator], has_replicates: bool
    ) -> str | None:
        if self.serves_any and estimator.sees_response:
            return "an oracle sees the real population, so it cannot use a copied one"
        return None

    def joint_worlds(
        self, pair: Pair, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[tuple[World, World]]:
        """Worlds of two variables with the same units. Only a bootstrap that keeps variables together needs them."""
        return zip(
            self.worlds(pair.top, estimator, deepcopy(rng)), self.worlds(pair.bottom, estimator, rng), strict=False
        )

    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: Spread) -> Uncertainty:
        self.note_weaknesses(sample)
        return self._by_breakdown(sample, estimates, spread(self.run_block, sample, estimator, self._blocks()))

    def assess_ratio(
        self, pair: Pair, estimator: ConfiguredMethod, totals: Array, spread: Spread
    ) -> Uncertainty | None:
        if not self.keeps_variables_together:
            return None
        sample = replace(pair.top, targets=replace(pair.top.targets, indicators=(RATIO,)))
        blocks = spread(self.run_ratio_block, pair, estimator, self._blocks())
        return self._by_breakdown(sample, ratio(totals[:1], totals[1:], np.nan), blocks)

    def _blocks(self) -> list[range]:
        size = self.block_size()
        return [range(first, min(first + size, self.draws)) for first in range(0, self.draws, size)]

    def _by_breakdown(self, sample: Sample, estimates: Array, blocks: Iterable[list[Drawn]]) -> Uncertainty:
        """Every margin is judged by the same draws."""
        draws: Iterable[Drawn] = (draw for block in blocks for draw in block)
        if not sample.frame.breakdowns:
            return self.summarise(sample, estimates, draws)
        draws = list(draws)
        parts = []
        for view, own in sample.views():
            cut = [item if isinstance(item, str) else Draw(item.errors[:, own], item.truth[:, own]) for item in draws]
            parts.append(self.summarise(view, estimates[:, own], cut))
        return Uncertainty.joined(parts)

    def run_block(self, sample: Sample, estimator: ConfiguredMethod, block: range) -> list[Drawn]:
        sample = sample.in_context(events=[])
        worlds = self.worlds(sample, estimator, self._stream(sample, estimator, block))
        draws: list[Drawn] = []
        last_population = None
        for number, world in zip(block, worlds, strict=False):
            if world.population is not last_population:
                last_population = world.population
                truth = world.truth()
            found = _figures_in(world, sample, estimator, number)
            draws.append(found if isinstance(found, str) else Draw(found - truth, truth))
        if len(draws) < len(block):
            raise ValueError(f"the worlds of `{self.name}` came to an end before its draws did")
        return draws

    def run_ratio_block(self, pair: Pair, estimator: ConfiguredMethod, block: range) -> list[Drawn]:
        pair = Pair(*(sample.in_context(events=[]) for sample in pair))
        row = [pair.top.targets.names.index("total")]
        joint = self.joint_worlds(pair, estimator, self._stream(pair.top, estimator, block))
        draws: list[Drawn] = []
        for number, worlds in zip(block, joint, strict=False):
            top, bottom = (_figures_in(*items, estimator, number) for items in zip(worlds, pair, strict=True))
            if isinstance(top, str) or isinstance(bottom, str):
                draws.append(top if isinstance(top, str) else str(bottom))
                continue
            true_top, true_bottom = (world.truth()[row] for world in worlds)
            truth = ratio(true_top, true_bottom, np.nan)
            draws.append(Draw(ratio(top[row], bottom[row], np.nan) - truth, truth))
        return draws

    @staticmethod
    def _stream(sample: Sample, estimator: ConfiguredMethod, block: range) -> np.random.Generator:
        return random_stream(*sample.context.seed, "bootstrap", estimator.name, block.start)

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


def _figures_in(world: World, origin: Sample, estimator: ConfiguredMethod, number: int) -> Array | str:
    """The estimator's figures, or the reason why it has none."""
    seed = (*origin.context.seed, "draw", number)
    resample = world.sample.in_context(seed=seed, events=[], origin=Origin(origin, world.population))
    try:
        return figures(resample, estimator)
    except (FitError, np.linalg.LinAlgError) as error:
        return str(error)
    finally:
        resample.release()


def fitted_model(sample: Sample, estimator: ConfiguredMethod, kind: type[Model]) -> Model:
    """The model that a model-based bootstrap makes its populations from."""
    if estimator.options.get("census") is False and sample.frame.has_units:
        sample.index  # noqa: B018 - raises unless the units that count as observed are a known part of the population
    model = estimate_of(sample, estimator.name).model
    if not isinstance(model, kind):
        raise TypeError(
            "this bootstrap needs `Estimate.model`, as a built-in method that offers the bootstrap returns it"
        )
    return model
