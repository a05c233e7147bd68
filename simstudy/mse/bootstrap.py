"""The base of the bootstraps, which measure an estimator's errors in populations whose true values are known."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.randomness import random_stream
from simstudy.errors import FitError
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.breakdowns import estimates_by_cell, true_values
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import BlockRunner, BootstrapStage, MseEstimator, RatioSamples, Uncertainty, as_ratio
from simstudy.sample.context import Origin
from simstudy.sample.sample import Sample

Model = TypeVar("Model")
_MIN_BLOCKS = 10
"""The draws are divided into roughly this many blocks or more, so that several workers can share them."""
_MAX_BLOCK_SIZE = 10
_STAGES = 4
"""The bias and the variance are recorded after each quarter of the draws (Krieg et al., Figures 3 to 5)."""


class BootstrapPopulation(NamedTuple):
    """A bootstrap population's response, together with one sample drawn from that population."""

    sample: Sample
    response: Array
    """The response of every unit of `sample.frame`."""
    is_unassessed: Array | None = None
    """Marks any units whose errors the bootstrap cannot simulate. An area that contains one gets no MSE."""

    def truth(self) -> Array:
        """Return the population's true values, as indicators by areas (followed by the cells of any breakdowns)."""
        response = self.response if self.is_unassessed is None else np.where(self.is_unassessed, np.nan, self.response)
        return true_values(self.sample.frame, self.sample.targets, response)


class Draw(NamedTuple):
    """The result of one bootstrap draw: the estimates minus the true values, and the true values.

    Both arrays are indicators by areas.
    """

    errors: Array
    truth: Array

    def within(self, columns: slice) -> "Draw":
        """Return the draw's results for the areas in `columns`, such as those of one breakdown."""
        return Draw(self.errors[:, columns], self.truth[:, columns])


DrawOrFailure: TypeAlias = Draw | str
"""The result of a bootstrap draw, or the error message if the estimator failed in it."""


class Bootstrap(MseEstimator):
    """Base class of the bootstrap MSE estimators. The MSE is the mean squared error over the bootstrap populations.

    A subclass declares what it `needs`, and generates the `populations`.
    """

    resamples = True
    keeps_variables_together: ClassVar[bool] = False
    """Whether its populations preserve the dependence between two variables, which the MSE of their ratio needs."""

    @abstractmethod
    def populations(
        self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[BootstrapPopulation]:
        """Yield, without end, bootstrap populations that this sample could have come from, each with its sample."""

    def block_size(self) -> int:
        """Return the number of bootstrap draws in one block.

        Each block is one task with its own random stream, so the results do not depend on the number of workers.
        """
        return min(math.ceil(self.draws / _MIN_BLOCKS), _MAX_BLOCK_SIZE)

    def warn_about_sample(self, sample: Sample) -> None:
        """Record warnings about features of the sample that make this bootstrap less reliable.

        `populations` cannot record them, because it may run in another process.
        """

    def summarise(self, sample: Sample, estimates: Array, draws: Iterable[DrawOrFailure]) -> Uncertainty:
        """Compute the MSE from the bootstrap draws. A subclass may override this to give its own intervals."""
        stages = self.stages(sample, draws)
        return Uncertainty(stages[-1].mse, stages=stages)

    def incompatibility(
        self, estimator: ConfiguredMethod, indicators: Sequence[Indicator], has_replicates: bool
    ) -> str | None:
        if self.supports_any and estimator.sees_response:
            return (
                f"an oracle estimator reads the real population's response, so `{self.name}` cannot apply it to a "
                "bootstrap population"
            )
        return None

    def joint_populations(
        self, pair: RatioSamples, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[tuple[BootstrapPopulation, BootstrapPopulation]]:
        """Yield pairs of bootstrap populations for a ratio's two variables, with the same sampled units in both.

        This is used only if `keeps_variables_together` is true.
        """
        # Equal random streams make both variables' draws select the same units.
        tops = self.populations(pair.top, estimator, deepcopy(rng))
        bottoms = self.populations(pair.bottom, estimator, rng)
        return zip(tops, bottoms, strict=False)

    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: BlockRunner) -> Uncertainty:
        self.warn_about_sample(sample)
        blocks = spread(self.run_block, sample, estimator, self._blocks())
        return self._summarise_by_breakdown(sample, estimates, blocks)

    def assess_ratio(
        self, pair: RatioSamples, estimator: ConfiguredMethod, totals: Array, spread: BlockRunner
    ) -> Uncertainty | None:
        if not self.keeps_variables_together:
            return None
        sample = as_ratio(pair.top)
        blocks = spread(self.run_ratio_block, pair, estimator, self._blocks())
        return self._summarise_by_breakdown(sample, ratio(totals[:1], totals[1:], np.nan), blocks)

    def _blocks(self) -> list[range]:
        """Divide the draws, numbered from 0, into consecutive blocks."""
        size = self.block_size()
        return [range(first, min(first + size, self.draws)) for first in range(0, self.draws, size)]

    def _summarise_by_breakdown(
        self, sample: Sample, estimates: Array, blocks: Iterable[list[DrawOrFailure]]
    ) -> Uncertainty:
        """Summarise the same bootstrap draws for the areas and for each breakdown, and join the results."""
        draws: Iterable[DrawOrFailure] = (draw for block in blocks for draw in block)
        if not sample.frame.breakdowns:
            return self.summarise(sample, estimates, draws)
        draws = list(draws)
        parts = []
        for view, columns in sample.views():
            view_draws = [draw if isinstance(draw, str) else draw.within(columns) for draw in draws]
            parts.append(self.summarise(view, estimates[:, columns], view_draws))
        return Uncertainty.joined(parts)

    def run_block(self, sample: Sample, estimator: ConfiguredMethod, block: range) -> list[DrawOrFailure]:
        """Apply the estimator in one block of bootstrap draws, and return each draw's errors or its failure message."""
        sample = sample.in_context(events=[])
        populations = self.populations(sample, estimator, self._block_rng(sample, estimator, block))
        draws: list[DrawOrFailure] = []
        last_response = None
        for number, population in zip(block, populations, strict=False):
            if population.response is not last_response:
                last_response = population.response
                truth = population.truth()
            estimates = _estimates_in_draw(population, sample, estimator, number)
            draws.append(estimates if isinstance(estimates, str) else Draw(estimates - truth, truth))
        if len(draws) < len(block):
            raise ValueError(f"`populations` of `{self.name}` must yield a bootstrap population for every draw")
        return draws

    def run_ratio_block(self, pair: RatioSamples, estimator: ConfiguredMethod, block: range) -> list[DrawOrFailure]:
        """Estimate the ratio of two totals in one block of draws, and return each draw's errors or failure message."""
        pair = RatioSamples(*(sample.in_context(events=[]) for sample in pair))
        row = [pair.top.targets.names.index("total")]
        joint = self.joint_populations(pair, estimator, self._block_rng(pair.top, estimator, block))
        draws: list[DrawOrFailure] = []
        for number, populations in zip(block, joint, strict=False):
            top = _estimates_in_draw(populations[0], pair.top, estimator, number)
            bottom = _estimates_in_draw(populations[1], pair.bottom, estimator, number)
            if isinstance(top, str) or isinstance(bottom, str):
                draws.append(top if isinstance(top, str) else str(bottom))
                continue
            true_top, true_bottom = (population.truth()[row] for population in populations)
            truth = ratio(true_top, true_bottom, np.nan)
            draws.append(Draw(ratio(top[row], bottom[row], np.nan) - truth, truth))
        return draws

    @staticmethod
    def _block_rng(sample: Sample, estimator: ConfiguredMethod, block: range) -> np.random.Generator:
        return random_stream(*sample.context.seed, "bootstrap", estimator.name, block.start)

    def stages(self, sample: Sample, draws: Iterable[DrawOrFailure]) -> list[BootstrapStage]:
        """Return the bootstrap bias and variance after each quarter of the draws.

        The errors are summed as they arrive, so that memory does not grow with the number of draws. Failed draws are
        left out with a warning, and `FitError` is raised if more than half fail.
        """
        stage_ends = {math.ceil(self.draws * stage / _STAGES) for stage in range(1, _STAGES + 1)}
        counts, sums, squares = np.zeros((3, len(sample.targets.indicators), len(sample.frame.areas)))
        stages = []
        failures = []
        for done, draw in enumerate(draws, 1):
            if isinstance(draw, str):
                failures.append(draw)
            else:
                errors = np.nan_to_num(draw.errors)
                counts += ~np.isnan(draw.errors)
                sums += errors
                squares += errors**2
            if done in stage_ends:
                bias = ratio(sums, counts, np.nan)
                stages.append(BootstrapStage(done, bias, np.maximum(ratio(squares, counts, np.nan) - bias**2, 0)))
        if failures:
            message = f"{len(failures)} of {self.draws} bootstrap draws failed: {failures[-1]}"
            if 2 * len(failures) > self.draws:
                raise FitError(message)
            sample.warn("bootstrap_failures", message)
        return stages


def _estimates_in_draw(
    population: BootstrapPopulation, origin: Sample, estimator: ConfiguredMethod, number: int
) -> Array | str:
    """Apply the estimator to a bootstrap population's sample, and return its estimates, or its message if it fails.

    `origin` is the sample that is being bootstrapped, and `number` is the draw's number, which sets its seed.
    """
    seed = (*origin.context.seed, "draw", number)
    resample = population.sample.in_context(seed=seed, events=[], origin=Origin(origin, population.response))
    try:
        return estimates_by_cell(resample, estimator)
    except (FitError, np.linalg.LinAlgError) as error:
        return str(error)
    finally:
        resample.release()


def fitted_model(sample: Sample, estimator: ConfiguredMethod, kind: type[Model]) -> Model:
    """Return the estimator's fitted model, of the class `kind`, for a model-based bootstrap to simulate from."""
    if estimator.options.get("census") is False and sample.frame.has_units:
        sample.index  # noqa: B018 - raises unless the sampled units are linked to the register
    model = estimate_of(sample, estimator.name).model
    if not isinstance(model, kind):
        raise TypeError(
            "this bootstrap needs the fitted model in `Estimate.model`. Pass on the one from a built-in method that "
            "offers this bootstrap"
        )
    return model
