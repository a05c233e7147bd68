"""What the sample itself says of an estimator's figures: its predictions, plus their design-weighted residuals.

That difference estimator is unbiased whatever the model, and far steadier than the direct estimate.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.design.selection import Stages
from simstudy.errors import ConfigError, FitError
from simstudy.estimation.comparison import Comparison
from simstudy.fits.ratio import corrected_predictions, fit_two_part_model
from simstudy.indicators.definitions import SumIndicator
from simstudy.plugins.answers import predictions_of
from simstudy.plugins.interface import Estimate
from simstudy.sample.sample import Sample
from simstudy.sample.variance import degrees_of_freedom, variance_by_group, variance_of_columns
from simstudy.simulation.outcome import Outcome

_WILD_FROM = 0.995
"""In the pooled variance, squared residuals beyond this quantile count as that quantile."""
_LEAST_CORRELATION = 0.3
"""A column whose ranks follow the response's less closely does not predict it."""


class _Predictions(NamedTuple):
    frame: Array
    sample: Array
    are_own: bool
    """Whether they are the estimator's."""


def comparisons(
    sample: Sample, estimate: Estimate, outcome: Outcome, predictors: Collection[str]
) -> Iterator[Comparison]:
    """One for each indicator that is a sum. `predictors` are the columns that the estimator's options name."""
    mse = np.full(outcome.estimates.shape, np.nan) if outcome.mse is None else outcome.mse
    if not sample.has_units:
        direct, variances = (values[0] for values in sample.direct_by_area())
        known = np.where(variances > 0, direct, np.nan)
        sizes = sample.frame.area_masses
        yield Comparison(sample.targets.names[0], outcome.estimates[0], mse[0], known, variances, sizes)
        return
    sample = _with_raising_weights(sample)
    predictions = None
    if any(item.term == "value" for item in sample.targets.sums):
        predictions = _own(sample, estimate) or _borrowed(sample, predictors)
    for indicator, estimates, errors in zip(sample.targets.indicators, outcome.estimates, mse, strict=True):
        if isinstance(indicator, SumIndicator):
            yield _compare(sample, indicator, estimates, errors, predictions if indicator.term == "value" else None)


def _with_raising_weights(sample: Sample) -> Sample:
    """Weights on another scale, such as a mean of 1, are brought to the population's size."""
    selection, sizes = replace(sample.selection, is_stated=True), sample.frame.area_sizes
    if sizes[sample.areas.sizes > 0].sum() / 2 <= selection.weights.sum() <= 2 * sizes.sum():
        return sample.reweighted(selection)
    factor = sizes.sum() / selection.weights.sum()
    weights, stages, replicates = factor * selection.weights, selection.stages, selection.replicates
    raised = replace(
        selection,
        weights=weights,
        stratum_sizes=selection.strata.sum(weights),
        stages=stages and Stages(stages.clusters, np.zeros(sample.size)),
        replicates=replicates and replace(replicates, weights=factor * replicates.weights),
    )
    return sample.reweighted(raised)


def _own(sample: Sample, estimate: Estimate) -> _Predictions | None:
    with suppress(ConfigError):  # a sample that no id links to the register has no place in an array for it
        own = predictions_of(estimate, sample)
        whole = predictions_of(estimate, sample.frame)
        if own is not None and whole is not None and np.isfinite(own).all():
            return _Predictions(whole, own, are_own=True)
    return None


def _borrowed(sample: Sample, predictors: Collection[str]) -> _Predictions | None:
    """Those of `robust_ratio`, on the column that follows the response most closely."""
    frame = sample.frame
    usable = (frame.numbers.keys() & sample.source.numbers.keys()) - frame.components
    names = sorted(usable & set(predictors) or usable)
    if not names or not frame.has_units:
        return None
    correlations = np.nan_to_num([_rank_correlation(sample.column(name), sample.y) for name in names])
    if correlations.max() < _LEAST_CORRELATION:
        return None
    with suppress(FitError, np.linalg.LinAlgError):
        positive = sample.with_positive_weights()
        fit = corrected_predictions(positive, fit_two_part_model(positive, names[correlations.argmax()], None))
        return _Predictions(fit.predictions(frame), fit.predictions(sample), are_own=False)
    return None


def _rank_correlation(x: Array, y: Array) -> float:
    ranks = [np.searchsorted(np.sort(values), values) for values in (x, y)]
    return float(np.asarray(np.corrcoef(ranks))[0, 1])


def _compare(
    sample: Sample, indicator: SumIndicator, estimates: Array, mse: Array, predictions: _Predictions | None
) -> Comparison:
    """Without predictions for units, each unit is predicted by its area's estimated mean."""
    frame, areas = sample.frame, sample.areas
    terms = sample.targets.terms(indicator, sample.y, sample)
    masses = np.ones(sample.size) if sample.source.weights is None else sample.population_weights
    sizes = frame.area_masses if indicator.is_mean else np.ones(len(areas))
    if predictions is None:
        predicted = estimates * sizes
        fitted = areas.spread(ratio(predicted, frame.area_masses))
    else:
        counts = 1.0 if frame.indicator_weights is None else frame.indicator_weights
        predicted = frame.areas.sum(counts * predictions.frame)
        fitted = predictions.sample
    is_compared = (areas.sizes > 0) & (frame.area_masses > 0) & np.isfinite(estimates + predicted)
    fitted = np.where(areas.spread(is_compared), fitted, terms)
    weighted = sample.weights * masses * (terms - fitted)

    pooled = _pooled_variances(sample, terms, fitted, masses) * is_compared
    variances = np.nan_to_num(variance_by_group(sample, weighted, areas))
    # Clusters make the design's variances larger than those of independent units, and so the pooled ones too.
    independent = (sample.weights - 1) / sample.weights @ weighted**2
    pooled *= max(variances.sum() / independent, 1) if independent > 0 else 1
    return Comparison(
        indicator.name,
        estimates,
        mse,
        np.where(is_compared, ratio(predicted + areas.sum(weighted), sizes), np.nan),
        ratio(np.maximum(variances, pooled), sizes**2),
        sizes,
        max(float(variance_of_columns(sample, weighted[:, None])[0]), pooled.sum()),
        is_own=predictions is not None and predictions.are_own,
        degrees=degrees_of_freedom(sample, areas) if sample.clusters or sample.selection.replicates else np.inf,
    )


def _pooled_variances(sample: Sample, terms: Array, fitted: Array, masses: Array) -> Array:
    """A few residuals can agree by chance. Here each has the whole sample's size, in proportion to its prediction."""
    floor = np.median(np.abs(terms[terms != 0])) / 2 if terms.any() else 1.0
    spreads = np.abs(fitted) + floor
    squares = ((terms - fitted) / spreads) ** 2
    typical = np.minimum(squares, np.quantile(squares, _WILD_FROM)).mean()
    reach = np.maximum(sample.weights * (sample.weights - 1), 0)
    return np.asarray(typical * sample.areas.sum(reach * (masses * spreads) ** 2))
