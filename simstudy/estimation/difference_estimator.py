"""The difference estimator, which gives the unbiased estimates that other estimators are tested against.

It adds the design-weighted residuals of the sampled units to the sum of a model's predictions. It is unbiased whatever
the model, and it varies far less than the direct estimate.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.design.selection import Selection, Stages
from simstudy.errors import ConfigError, FitError
from simstudy.estimation.comparison import Comparison
from simstudy.fits.ratio import corrected_predictions, fit_two_part_model
from simstudy.indicators.definitions import SumIndicator
from simstudy.plugins.answers import predictions_of
from simstudy.plugins.interface import Estimate
from simstudy.sample.sample import Sample
from simstudy.sample.variance import degrees_of_freedom, variance_by_group, variance_of_columns
from simstudy.simulation.outcome import Outcome

_WINSORISING_QUANTILE = 0.995
"""In the pooled variance, squared residuals are capped at this quantile."""
_MIN_CORRELATION = 0.3
"""The smallest rank correlation with the response at which a column is used for fallback predictions."""


class _Predictions(NamedTuple):
    """Predicted responses for every unit of the population (`frame`) and for every sampled unit (`sample`)."""

    frame: Array
    sample: Array
    are_from_estimator: bool
    """Whether the predictions come from the estimator being tested, rather than from the fallback model."""


def comparisons(
    sample: Sample, estimate: Estimate, outcome: Outcome, predictors: Collection[str]
) -> Iterator[Comparison]:
    """Yield a comparison of an estimator's estimates with unbiased estimates, for each indicator that is a sum.

    With unit-level data the unbiased estimates come from the difference estimator. With area-level data they are the
    given direct estimates. `predictors` are the columns that the estimator's options name. They are preferred for the
    fallback predictions, which are needed if the estimator does not predict individual units.
    """
    mse = np.full(outcome.estimates.shape, np.nan) if outcome.mse is None else outcome.mse
    if not sample.has_units:
        direct, variances = (values[0] for values in sample.direct_by_area())
        references = np.where(variances > 0, direct, np.nan)
        sizes = sample.frame.area_masses
        yield Comparison(sample.targets.names[0], outcome.estimates[0], mse[0], references, variances, sizes)
        return
    sample = _with_population_scale_weights(sample)
    predictions = None
    if any(indicator_sum.term == "value" for indicator_sum in sample.targets.sums):
        predictions = _estimator_predictions(sample, estimate) or _fallback_predictions(sample, predictors)
    for indicator, estimates, indicator_mse in zip(sample.targets.indicators, outcome.estimates, mse, strict=True):
        if isinstance(indicator, SumIndicator):
            yield _compare_indicator(
                sample, indicator, estimates, indicator_mse, predictions if indicator.term == "value" else None
            )


def _with_population_scale_weights(sample: Sample) -> Sample:
    """Return the sample with design weights that sum to roughly the population size.

    Weights on another scale, such as those with a mean of 1, are rescaled to the population size. Weights within a
    factor of 2 of it are kept.
    """
    selection, sizes = replace(sample.selection, has_given_weights=True), sample.frame.area_sizes
    size_of_sampled_areas = sizes[sample.areas.sizes > 0].sum()
    if size_of_sampled_areas / 2 <= selection.weights.sum() <= 2 * sizes.sum():
        return sample.reweighted(selection)
    return sample.reweighted(_rescaled(selection, sizes.sum() / selection.weights.sum()))


def _rescaled(selection: Selection, factor: float) -> Selection:
    """Multiply the weights by `factor`, and derive the sampling fractions from the new weights alone."""
    weights, stages, replicates = factor * selection.weights, selection.stages, selection.replicates
    return replace(
        selection,
        weights=weights,
        stratum_sizes=selection.strata.sum(weights),
        stages=stages and Stages(stages.clusters, np.zeros(len(weights))),
        replicates=replicates and replace(replicates, weights=factor * replicates.weights),
        whole=selection.whole and replace(selection.whole, selection=_rescaled(selection.whole.selection, factor)),
    )


def _estimator_predictions(sample: Sample, estimate: Estimate) -> _Predictions | None:
    """Return the estimator's predictions for individual units, or None if it gives no usable ones."""
    with suppress(ConfigError):  # without an id, sampled units cannot be found in an array for the register
        for_sample = predictions_of(estimate, sample)
        for_frame = predictions_of(estimate, sample.frame)
        if for_sample is not None and for_frame is not None and np.isfinite(for_sample).all():
            return _Predictions(for_frame, for_sample, are_from_estimator=True)
    return None


def _fallback_predictions(sample: Sample, predictors: Collection[str]) -> _Predictions | None:
    """Predict each unit with `robust_ratio`, using the column that has the highest rank correlation with the response.

    The column is chosen among `predictors` if any of them is usable, and otherwise among all numeric columns. The
    result is None if no column is correlated enough, or if the fit fails.
    """
    frame = sample.frame
    usable = (frame.numbers.keys() & sample.source.numbers.keys()) - frame.components
    names = sorted(usable & set(predictors) or usable)
    if not names or not frame.has_units:
        return None
    correlations = np.nan_to_num([_rank_correlation(sample.column(name), sample.y) for name in names])
    if correlations.max() < _MIN_CORRELATION:
        return None
    with suppress(FitError, np.linalg.LinAlgError):
        positive = sample.with_positive_weights()
        fit = corrected_predictions(positive, fit_two_part_model(positive, names[correlations.argmax()], None))
        return _Predictions(fit.predictions(frame), fit.predictions(sample), are_from_estimator=False)
    return None


def _rank_correlation(x: Array, y: Array) -> float:
    ranks = [np.searchsorted(np.sort(values), values) for values in (x, y)]
    return float(np.asarray(np.corrcoef(ranks))[0, 1])


def _compare_indicator(
    sample: Sample, indicator: SumIndicator, estimates: Array, mse: Array, predictions: _Predictions | None
) -> Comparison:
    """Compute the difference estimator of one indicator in each area, and return its comparison with `estimates`.

    If `predictions` is None, each unit is predicted by its area's estimated mean. Each area's variance is the larger of
    its design-based variance and its pooled variance.
    """
    frame, areas = sample.frame, sample.areas
    terms = sample.targets.terms(indicator, sample.y, sample)
    population_weights = np.ones(sample.size) if sample.source.weights is None else sample.population_weights
    area_weights = frame.area_masses if indicator.is_mean else np.ones(len(areas))
    if predictions is None:
        predicted_totals = estimates * area_weights
        fitted = areas.spread(ratio(predicted_totals, frame.area_masses))
    else:
        counts = 1.0 if frame.indicator_weights is None else frame.indicator_weights
        predicted_totals = frame.areas.sum(counts * predictions.frame)
        fitted = predictions.sample
    is_compared = (areas.sizes > 0) & (frame.area_masses > 0) & np.isfinite(estimates + predicted_totals)
    fitted = np.where(areas.spread(is_compared), fitted, terms)
    weighted_residuals = sample.weights * population_weights * (terms - fitted)

    pooled = _pooled_variances(sample, terms, fitted, population_weights) * is_compared
    variances = np.nan_to_num(variance_by_group(sample, weighted_residuals, areas))
    # The pooled variances assume independent units, so they are multiplied by the design effect of any clustering.
    independent_variance = (sample.weights - 1) / sample.weights @ weighted_residuals**2
    pooled *= max(variances.sum() / independent_variance, 1) if independent_variance > 0 else 1
    return Comparison(
        indicator.name,
        estimates,
        mse,
        np.where(is_compared, ratio(predicted_totals + areas.sum(weighted_residuals), area_weights), np.nan),
        ratio(np.maximum(variances, pooled), area_weights**2),
        area_weights,
        max(float(variance_of_columns(sample, weighted_residuals[:, None])[0]), pooled.sum()),
        uses_own_predictions=predictions is not None and predictions.are_from_estimator,
        degrees_of_freedom=degrees_of_freedom(sample, areas)
        if sample.clusters or sample.selection.replicates
        else np.inf,
    )


def _pooled_variances(sample: Sample, terms: Array, fitted: Array, population_weights: Array) -> Array:
    """Return each area's variance of the difference estimator, from a residual variance pooled over the whole sample.

    An area's few residuals can happen to be close together, which makes its design-based variance too small. Here each
    unit's residual is given the typical relative size in the whole sample, in proportion to its prediction. `terms` are
    the sampled units' contributions to the indicator, and `fitted` are their predictions.
    """
    floor = np.median(np.abs(terms[terms != 0])) / 2 if terms.any() else 1.0
    scales = np.abs(fitted) + floor
    squares = ((terms - fitted) / scales) ** 2
    mean_square = np.minimum(squares, np.quantile(squares, _WINSORISING_QUANTILE)).mean()
    variance_factors = np.maximum(sample.weights * (sample.weights - 1), 0)
    return np.asarray(mean_square * sample.areas.sum(variance_factors * (population_weights * scales) ** 2))
