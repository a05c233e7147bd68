"""The neighbour bootstrap, which draws new samples by the design from pseudo-populations generated with donors.

In a pseudo-population, each unsampled unit takes the residual of a similar sampled unit. docs/robust_ratio.md has the
formulas.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import normal_critical_value
from simstudy.fits.pseudo_populations import fit_donor_model, joint_donor_model, resampling_design
from simstudy.fits.ratio import corrected_predictions, fit_two_part_model
from simstudy.mse.bootstrap import Bootstrap, BootstrapPopulation, DrawOrFailure
from simstudy.plugins.breakdowns import cell_corrections
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Method, Revision, Role, estimate_of
from simstudy.plugins.mse import BlockRunner, RatioSamples, Uncertainty
from simstudy.plugins.requirements import Requirement
from simstudy.sample.sample import Sample
from simstudy.sample.variance import population_multipliers

_CYCLE_LENGTH = 8
"""In each cycle of this many draws, the first two share a population. Each of the rest has its own."""
_MIN_BLOCKS = 4
_MAX_CYCLES_IN_BLOCK = 7
"""The limit on a block's length. It is longer than in other bootstraps, as each worker must first find the donors."""
_EFFECT_VARIANCE_INFLATION = 2.0
"""The domain effects are drawn with this multiple of their variance, which is only an estimate from a robust fit."""
_MAX_DEGREES_OF_FREEDOM = 20
"""The limit on the interval's degrees of freedom. All the populations depend on the extreme values of one sample."""
_CAP_QUANTILE = 0.8
"""Absolute errors are capped at this quantile, so that a few extreme draws do not determine the CV."""
_CAPPED_MEAN = 0.8811
"""The share of a normal variable's mean absolute value that remains after capping at `_CAP_QUANTILE`."""
_SD_PER_MEAN_ABSOLUTE = math.sqrt(math.pi / 2)
"""The ratio of a centred normal variable's standard deviation to its mean absolute value."""
_MISFIT_MULTIPLE = 1.25
"""The multiple of the model's misfit, as the weighted residuals estimate it, that is used to widen the interval."""


class NeighbourBootstrap(Bootstrap):
    """A bootstrap for any estimator, in whose populations each unit takes the residual of a similar sampled unit."""

    name = "neighbour_bootstrap"
    supports_any = True
    gives_intervals = True
    keeps_variables_together = True
    revisions = (
        Revision("zeros by a model, and a population for each draw"),
        Revision("two variables' zeros are as dependent as in the sample", only_if=("ratio with zeros",)),
    )

    match: Annotated[tuple[str, ...], Role("numeric columns"), Field(min_length=1, examples=["[previous, staff]"])]
    """The columns on which units are matched to donors. The first is the auxiliary that predicts the response."""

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
        return _CYCLE_LENGTH * min(math.ceil(self.draws / (_MIN_BLOCKS * _CYCLE_LENGTH)), _MAX_CYCLES_IN_BLOCK)

    def warn_about_sample(self, sample: Sample) -> None:
        if sample.selection.whole:
            sample.warn(
                "subpopulation",
                "the neighbour bootstrap treats the subpopulation's sample size in each stratum as fixed, so it "
                "understates the error of an estimator that does not use the population's size, such as HT",
            )

    def populations(
        self, sample: Sample, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[BootstrapPopulation]:
        donor_model = fit_donor_model(sample, self.match, in_two_parts=True)
        sampler = sample.weighted_alike(resampling_design(sample, self.match), sample.frame)
        for number in itertools.count():
            if number % _CYCLE_LENGTH != 1:
                population = donor_model.population(rng, _EFFECT_VARIANCE_INFLATION)
            yield BootstrapPopulation(sample.drawn_again(sampler, population, rng), population)

    def joint_populations(
        self, pair: RatioSamples, estimator: ConfiguredMethod, rng: np.random.Generator
    ) -> Iterator[tuple[BootstrapPopulation, BootstrapPopulation]]:
        donor_model = joint_donor_model(pair.top, pair.bottom, self.match)
        sampler = pair.top.weighted_alike(resampling_design(pair.top, self.match), pair.top.frame)
        for number in itertools.count():
            if number % _CYCLE_LENGTH != 1:
                populations = donor_model.populations(rng, _EFFECT_VARIANCE_INFLATION)
            selection = sampler.draw(rng)
            top, bottom = (
                BootstrapPopulation(sample.with_units(sample.frame, selection, population[selection.rows]), population)
                for sample, population in zip(pair, populations, strict=True)
            )
            yield top, bottom

    def assess(self, sample: Sample, estimator: ConfiguredMethod, estimates: Array, spread: BlockRunner) -> Uncertainty:
        self.warn_about_sample(sample)
        draws = [draw for block in spread(self.run_block, sample, estimator, self._blocks()) for draw in block]
        estimate = estimate_of(sample, estimator.name)
        parts = []
        for view, columns in sample.views():
            view_draws = [draw if isinstance(draw, str) else draw.within(columns) for draw in draws]
            corrections = cell_corrections(sample, view, estimate)
            parts.append(self.summarise(view, estimates[:, columns], view_draws, corrections))
        return Uncertainty.joined(parts)

    def summarise(
        self,
        sample: Sample,
        estimates: Array,
        draws: Iterable[DrawOrFailure],
        corrections: tuple[Array, Array] | None = None,
    ) -> Uncertainty:
        """Compute a robust MSE and an interval from the bootstrap draws.

        The interval is widened on the side to which the model's weighted residuals point. If no sampled response is
        negative, the interval of a total or mean does not go below what has been observed.

        `corrections` holds what the estimator's correction of the margins added to each area's total and to its
        variance. The populations have no effects for such categories, so the draws do not show that variance.
        """
        draws = list(draws)
        stages = self.stages(sample, draws)
        failed = np.full((2, *estimates.shape), np.nan)
        errors, truths = np.array([failed if isinstance(draw, str) else draw for draw in draws]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            mse = _root_mse(errors, truths) ** 2
            lower, upper = _interval(estimates, errors, truths, sample.targets.level)
        misfit = self._model_misfit(sample)
        if corrections is not None:
            misfit = misfit - _totals_as_indicators(sample, corrections[0], 0.0)
            added_errors = _totals_as_indicators(sample, np.sqrt(corrections[1]), 0.0)
            mse = mse + added_errors**2
            added_width = normal_critical_value(sample.targets.level) * added_errors
            lower = estimates - np.hypot(estimates - lower, added_width)
            upper = estimates + np.hypot(upper - estimates, added_width)
        misfit = _MISFIT_MULTIPLE * misfit
        lower = estimates - np.hypot(estimates - lower, np.minimum(misfit, 0))
        upper = estimates + np.hypot(upper - estimates, np.maximum(misfit, 0))
        if sample.y.min() >= 0:
            lower = np.maximum(lower, np.minimum(_observed_lower_bounds(sample), estimates))
        return Uncertainty(mse, np.array([lower, upper]), stages)

    def _model_misfit(self, sample: Sample) -> Array:
        """Estimate how much the populations' model underestimates each total and mean, as indicators by areas.

        The estimate is the area's sum of (w - 1)(y - prediction), and 0 for other indicators. The bootstrap populations
        follow the model, so they cannot show this error.
        """
        sample = sample.with_positive_weights()

        def weighted_residuals() -> Array:
            size = self.match[1] if len(self.match) > 1 else None
            fit = corrected_predictions(sample, fit_two_part_model(sample, self.match[0], size))
            return np.asarray(np.maximum(sample.weights - 1, 0) * (sample.y - fit.predictions(sample)))

        return _sums_as_indicators(sample, sample.cached(("excesses", self.match), weighted_residuals), 0.0)


def _observed_lower_bounds(sample: Sample) -> Array:
    """Return lower bounds from the observed values, as indicators by areas, for a response that is never negative.

    A total is at least its sampled units' sum, and that also bounds the mean. Other indicators get minus infinity.
    """
    return _sums_as_indicators(sample, sample.y, -np.inf)


def _sums_as_indicators(sample: Sample, terms: Array, otherwise: float) -> Array:
    """Sum the sampled units' `terms` by area, and return the sums as an array of indicators by areas.

    The row of the total holds the sums, and the row of the mean holds the sums divided by the areas' population sizes.
    The rows of other indicators hold `otherwise`.
    """
    return _totals_as_indicators(sample, sample.areas.sum(terms * population_multipliers(sample)), otherwise)


def _totals_as_indicators(sample: Sample, totals: Array, otherwise: float) -> Array:
    """Return the areas' totals and the means that follow from them, with `otherwise` for any other indicator."""
    rows = {"total": totals, "mean": ratio(totals, sample.frame.area_masses)}
    return np.array([rows.get(name, np.full(len(totals), otherwise)) for name in sample.targets.names])


def _relative_errors(errors: Array, truths: Array) -> tuple[Array, Array]:
    """Return the errors divided by the true values, and the median true values, which restore the original scale.

    The first axis of both arguments is the draws. An indicator and area whose true value is not always positive keeps
    its errors as they are, with a scale of 1.
    """
    is_relative = ~(truths <= 0).any(axis=0)
    return errors / np.where(is_relative, truths, 1.0), np.where(is_relative, _nan_quantile(truths, 0.5), 1.0)


def _root_mse(errors: Array, truths: Array) -> Array:
    """Return the root MSE in a typical population, as indicators by areas. The arguments' first axis is the draws.

    The real population is one of many possible ones, and a rare one has a huge unit that no sample saw. Those few would
    dominate a mean of squared errors, so this starts from a capped mean of the absolute errors.

    An error that is due to the population is the same in every sample, so its root MSE is its absolute value. An error
    that is due to sampling is roughly normal, so its root MSE is larger. The draws that share a population show which
    kind prevails.
    """
    relative, scale = _relative_errors(errors, truths)
    absolute = np.abs(relative)
    capped_mean = _nan_mean(np.minimum(absolute, _nan_quantile(absolute, _CAP_QUANTILE))) / _CAPPED_MEAN
    # Compare the pairs of draws that share a population: the more they differ, the more error is due to sampling.
    second = relative[1::_CYCLE_LENGTH]
    first = relative[::_CYCLE_LENGTH][: len(second)]
    sampling_shares = 2 * _nan_mean(np.abs(first - second)) ** 2 / _nan_mean(np.abs(first) + np.abs(second)) ** 2
    sampling_share = np.nan_to_num(np.minimum(_nan_quantile(sampling_shares.T, 0.5), 1))[:, None]
    mean_absolute = np.where(capped_mean > 0, capped_mean, _nan_mean(absolute))
    to_root_mse = 1 + (_SD_PER_MEAN_ABSOLUTE - 1) * sampling_share**2
    return np.asarray(scale * mean_absolute * to_root_mse)


def _interval(estimates: Array, errors: Array, truths: Array, confidence: float) -> Array:
    """Return the lower and upper ends of Student's t intervals, from the mean squared errors over all bootstrap draws.

    The result has the shape (2, indicators, areas). Where all values are positive, the interval is symmetric on the log
    scale, because an unseen large unit can raise a total but cannot lower it.
    """
    relative, scale = _relative_errors(errors, truths)
    t_quantile = stdtrit(min(max(len(errors) - 1, 1), _MAX_DEGREES_OF_FREEDOM), (1 + confidence) / 2)
    factor = np.exp(t_quantile * np.sqrt(_nan_mean(np.log1p(relative) ** 2)))
    half_width = t_quantile * scale * np.sqrt(_nan_mean(relative**2))
    uses_log_scale = ~(truths <= 0).any(axis=0) & (estimates > 0) & ~(errors + truths <= 0).any(axis=0)
    return np.where(
        uses_log_scale, [estimates / factor, estimates * factor], [estimates - half_width, estimates + half_width]
    )


def _nan_mean(values: Array) -> Array:
    """Return the mean along the first axis, ignoring NaN. It is NaN, without a warning, where all values are NaN."""
    known = ~np.isnan(values)
    return ratio(np.where(known, values, 0).sum(axis=0), known.sum(axis=0), np.nan)


def _nan_quantile(values: Array, share: float) -> Array:
    """Return a quantile along the first axis, ignoring NaN. Between two values, it takes the lower one."""
    positions = (share * np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)).astype(np.intp)
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), positions[None], axis=0)[0])
