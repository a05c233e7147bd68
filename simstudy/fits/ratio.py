"""The model of `robust_ratio`, fitted to a sample, and its corrected predictions. docs/robust_ratio.md defines it."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError
from simstudy.models.robust.corrections import (
    apply_bias_correction,
    bias_correction,
    correction_weights,
    limited_translation,
)
from simstudy.models.robust.ratio import Auxiliaries, RatioFit, TuningConstants, fit_ratio_model, size_classes
from simstudy.models.robust.zeros import ZeroFit, fit_zeros, non_zero_terms
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

_MAX_NEGATIVE_SHARE = 0.1
"""The largest share of the weighted sum of |y| that may come from negative values. The model never predicts one."""
_NON_ZERO_CONSTANTS = TuningConstants(effect_bound=2.0)
"""The tuning constants for a fit to the non-zero responses. Without the zeros, a tighter Huber bound is enough."""
_ALL_ROWS = slice(None)


def frame_units(frame: Frame, auxiliary: str, size: str | None, register: Frame | None = None) -> Auxiliaries:
    """Return the ratio model's predictors for a frame's units: auxiliary, size, and typical auxiliary at that size.

    Negative values count as 0. The typical values come from `register`, which is the frame itself by default.
    """

    def non_negative_columns(source: Frame) -> tuple[Array, Array]:
        x = np.maximum(source.column(auxiliary), 0)
        if size is None or size == auxiliary:
            return x, np.zeros(len(x))
        return x, np.maximum(source.column(size), 0)

    def build() -> Auxiliaries:
        reference = register or frame
        classes = reference.cached(
            ("size classes", auxiliary, size), lambda: size_classes(*non_negative_columns(reference))
        )
        x, sizes = non_negative_columns(frame)
        return Auxiliaries(x, sizes, np.interp(sizes, *classes))

    return frame.cached(("ratio units", auxiliary, size), build)


def sample_units(sample: Sample, auxiliary: str, size: str | None) -> Auxiliaries:
    """Return the ratio model's predictors for the sampled units: auxiliary, size, and the size's typical auxiliary."""
    return _take(frame_units(sample.source, auxiliary, size, sample.frame), sample.selection.rows)


def _take(units: Auxiliaries, rows: Array | slice) -> Auxiliaries:
    return Auxiliaries(*(values[rows] for values in units))


def zero_model_terms(frame: Frame, auxiliary: str, size: str | None, register: Frame) -> Array:
    """Return the predictors of the logistic model for a non-zero response, as (terms, units of `frame`).

    They are standardised with the means and standard deviations of `register`.
    """

    def build() -> Array:
        columns = list(frame_units(frame, auxiliary, size, register)[:2])
        register_columns = list(frame_units(register, auxiliary, size, register)[:2])
        return non_zero_terms(columns, columns if frame is register else register_columns)

    return frame.cached(("chance terms", auxiliary, size), build)


def ratio_fit(sample: Sample, auxiliary: str, size: str | None) -> RatioFit:
    """Fit the robust ratio model to all sampled units, including those whose response is 0."""

    def fit() -> RatioFit:
        _require_amounts(sample)
        return fit_ratio_model(sample.y, sample_units(sample, auxiliary, size), sample.weights, sample.domains)

    return sample.cached(("ratio fit", auxiliary, size), fit)


def _require_amounts(sample: Sample) -> None:
    """Raise `FitError` if the sample is empty, or if too much of its response is negative for a ratio model."""
    negative = -(sample.weights @ np.minimum(sample.y, 0))
    absolute = sample.weights @ np.abs(sample.y)
    if negative > _MAX_NEGATIVE_SHARE * absolute:
        raise FitError(
            f"the robust ratio model needs a response that is rarely negative, but {negative / absolute:.0%} of this "
            "response is negative, as a share of its weighted absolute values"
        )
    if not sample.size:
        raise FitError("the sample is empty")


@dataclass(frozen=True, eq=False)
class TwoPartModel:
    """A fitted model in which a unit's mean is P(y is not 0) times its amount, the expected y if it is not 0."""

    register: Frame
    auxiliary: str
    size: str | None
    amounts: RatioFit
    """The robust ratio model of the non-zero responses."""
    zeros: ZeroFit | None
    """The model for the probability of a non-zero response. None if no sampled response is 0."""

    def amounts_and_probabilities(self, frame: Frame, rows: Array | slice = _ALL_ROWS) -> tuple[Array, Array | float]:
        """Return each unit's predicted response given that it is not 0, and the probability that it is not 0.

        The units are `rows` of `frame`, which is the register or, for a sample that no id links to the register, a
        frame of the sampled units alone. The probability is 1.0 if zeros are not modelled.
        """
        units = _take(frame_units(frame, self.auxiliary, self.size, self.register), rows)
        domains = frame.domains if isinstance(rows, slice) else frame.domains.take(rows)
        amounts = self.amounts.mean(units, domains)
        if self.zeros is None:
            return amounts, 1.0
        terms = zero_model_terms(frame, self.auxiliary, self.size, self.register)
        return amounts, self.zeros.probabilities(terms[:, rows], domains)


def fit_two_part_model(
    sample: Sample, auxiliary: str, size: str | None, constants: TuningConstants = _NON_ZERO_CONSTANTS
) -> TwoPartModel:
    """Fit the two-part model: a robust ratio model of the non-zero responses, and a logistic model for the zeros."""

    def fit() -> TwoPartModel:
        # Refusing a bootstrap sample for its negative values would leave an accepted estimate without an MSE.
        if sample.context.origin is None or not sample.size:
            _require_amounts(sample)
        is_zero = sample.y == 0
        rows = np.flatnonzero(~is_zero)
        units = _take(sample_units(sample, auxiliary, size), rows)
        amounts = fit_ratio_model(sample.y[rows], units, sample.weights[rows], sample.domains.take(rows), constants)
        zeros = None
        if is_zero.any():
            terms = zero_model_terms(sample.source, auxiliary, size, sample.frame)[:, sample.selection.rows]
            zeros = fit_zeros(is_zero, terms, sample.domains)
        return TwoPartModel(sample.frame, auxiliary, size, amounts, zeros)

    return sample.cached(("two parts", auxiliary, size, constants), fit)


@dataclass(frozen=True, eq=False)
class CorrectedPredictions:
    """The predictions of `robust_ratio`: its two-part model after the bias correction and limited translation."""

    totals: Array
    """Each domain's estimated total."""
    bias_correction: float
    """What the bias correction adds, as a share of the uncorrected predicted total of the unsampled units."""
    factors: Array
    """For each domain, the factor by which limited translation multiplies its predictions."""
    means: Array
    """The prediction for each unit of the register, after the bias correction and before limited translation."""
    sample_means: Array
    """The prediction for each sampled unit, after the bias correction and before limited translation."""
    sample_spreads: Array
    """For each sampled unit, the value to which the standard deviation of its error is taken to be proportional."""

    def predictions(self, units: Frame | Sample) -> Array:
        """Return the final prediction for each unit of the register, or of the sample."""
        means = self.means if isinstance(units, Frame) else self.sample_means
        return np.asarray(means * units.domains.spread(self.factors))


def corrected_predictions(sample: Sample, model: TwoPartModel) -> CorrectedPredictions:
    """Correct a two-part model's predictions with the design-weighted residuals, and return them with the totals.

    First, a bias correction adds the part of the grand total that a robust fit misses. Then limited translation (Efron
    and Morris 1972) keeps each domain's total close to its difference estimator.
    """
    floor = model.amounts.floor
    amounts, probabilities = model.amounts_and_probabilities(sample.frame)
    sample_amounts, sample_probabilities = model.amounts_and_probabilities(sample.source, sample.selection.rows)
    tilts, sample_tilts = correction_weights(amounts, floor), correction_weights(sample_amounts, floor)
    means, sample_means = amounts * probabilities, sample_amounts * sample_probabilities
    observed = sample.domain_sum(sample.y)

    # The bias correction: the large units get the largest share of what the robust fit misses in the grand total.
    uncorrected_total = sample.unsampled_sum(means, lambda: sample_means).sum()
    weighted_residuals = np.maximum(sample.weights - 1, 0) * (sample.y - sample_amounts)
    correction = bias_correction(
        weighted_residuals[sample.y != 0], uncorrected_total, sample.frame.domain_sum(means).sum()
    )
    rate = relative_correction = 0.0
    if correction:
        rate = correction / sample.unsampled_sum(means * tilts, lambda: sample_means * sample_tilts).sum()
        relative_correction = correction / uncorrected_total
    means, sample_means = (
        apply_bias_correction(means, tilts, rate),
        apply_bias_correction(sample_means, sample_tilts, rate),
    )

    # Limited translation: scale each domain's predictions until it is close enough to its difference estimator.
    predicted = sample.unsampled_sum(means, lambda: sample_means)
    spreads = sample_amounts + floor
    translations = limited_translation(sample.y - sample_means, spreads, sample.weights, sample.domains)
    factors = np.maximum(1 + ratio(translations, predicted), 0)
    return CorrectedPredictions(
        observed + factors * predicted, relative_correction, factors, means, sample_means, spreads
    )
