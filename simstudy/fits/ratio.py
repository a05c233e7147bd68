"""The robust ratio model of a sample."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.errors import FitError
from simstudy.models.robust.corrections import leash, tail_of, tilt, with_tail
from simstudy.models.robust.ratio import Constants, RatioFit, Units, fit_ratio_model, size_classes
from simstudy.models.robust.zeros import ZeroFit, chance_terms, fit_zeros
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample

_MOST_NEGATIVE = 0.1
"""The share of the weighted absolute values that may be negative, in a model whose means never are."""
OF_NON_ZEROS = Constants(effect_bound=2.0)
"""Without the zeros among them, the residuals need less room."""
_ALL = slice(None)


def frame_units(frame: Frame, auxiliary: str, size: str | None, register: Frame | None = None) -> Units:
    """A negative value counts as 0. The `register` says what is typical at each size; by default it is the frame."""

    def plain(source: Frame) -> tuple[Array, Array]:
        x = np.maximum(source.column(auxiliary), 0)
        return x, np.zeros(len(x)) if size in (None, auxiliary) else np.maximum(source.column(str(size)), 0)

    def build() -> Units:
        whole = register or frame
        classes = whole.cached(("size classes", auxiliary, size), lambda: size_classes(*plain(whole)))
        x, sizes = plain(frame)
        return Units(x, sizes, np.interp(sizes, *classes))

    return frame.cached(("ratio units", auxiliary, size), build)


def sample_units(sample: Sample, auxiliary: str, size: str | None) -> Units:
    return Units(
        *(values[sample.selection.rows] for values in frame_units(sample.source, auxiliary, size, sample.frame))
    )


def frame_terms(frame: Frame, auxiliary: str, size: str | None, register: Frame) -> Array:
    """The terms of the chance that a response is not 0, on the register's scales."""

    def build() -> Array:
        own, whole = (list(frame_units(source, auxiliary, size, register)[:2]) for source in (frame, register))
        return chance_terms(own, own if frame is register else whole)

    return frame.cached(("chance terms", auxiliary, size), build)


def ratio_fit(sample: Sample, auxiliary: str, size: str | None) -> RatioFit:
    """The model of the amounts, fitted to every sampled unit."""

    def fit() -> RatioFit:
        _require_amounts(sample)
        return fit_ratio_model(sample.y, sample_units(sample, auxiliary, size), sample.weights, sample.domains)

    return sample.cached(("ratio fit", auxiliary, size), fit)


def _require_amounts(sample: Sample) -> None:
    negative = -(sample.weights @ np.minimum(sample.y, 0))
    whole = sample.weights @ np.abs(sample.y)
    if negative > _MOST_NEGATIVE * whole:
        raise FitError(f"a ratio model is for amounts, but {negative / whole:.0%} of this response is negative")
    if not sample.size:
        raise FitError("the sample is empty")


@dataclass(frozen=True, eq=False)
class TwoParts:
    """A unit's mean is the chance that its response is not 0, times its amount if it is not."""

    register: Frame
    auxiliary: str
    size: str | None
    amounts: RatioFit
    zeros: ZeroFit | None
    """None if the sample has no 0."""

    def parts(self, frame: Frame, rows: Array | slice = _ALL) -> tuple[Array, Array | float]:
        """The amounts and the chances of these rows, of the register or of a sample's own frame."""
        units = Units(*(values[rows] for values in frame_units(frame, self.auxiliary, self.size, self.register)))
        domains = frame.domains if isinstance(rows, slice) else frame.domains.take(rows)
        amounts = self.amounts.mean(units, domains)
        if self.zeros is None:
            return amounts, 1.0
        terms = frame_terms(frame, self.auxiliary, self.size, self.register)
        return amounts, self.zeros.chances(terms[:, rows], domains)


def two_parts(sample: Sample, auxiliary: str, size: str | None, constants: Constants = OF_NON_ZEROS) -> TwoParts:
    def fit() -> TwoParts:
        _require_amounts(sample)
        is_zero = sample.y == 0
        rows = np.flatnonzero(~is_zero)
        units = Units(*(values[rows] for values in sample_units(sample, auxiliary, size)))
        amounts = fit_ratio_model(sample.y[rows], units, sample.weights[rows], sample.domains.take(rows), constants)
        zeros = None
        if is_zero.any():
            terms = frame_terms(sample.source, auxiliary, size, sample.frame)[:, sample.selection.rows]
            zeros = fit_zeros(is_zero, terms, sample.domains)
        return TwoParts(sample.frame, auxiliary, size, amounts, zeros)

    return sample.cached(("two parts", auxiliary, size, constants), fit)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The two parts, after the tail and the leash."""

    totals: Array
    tail: float
    """What the tail adds, as a share of the predicted total."""
    factors: Array
    """What the leash multiplies each domain's predictions by."""
    means: Array
    """Each unit's mean in the register, before the leash."""
    own_means: Array
    """The same for the sampled units."""

    def predictions(self, units: Frame | Sample) -> Array:
        """For the register, or for the sample."""
        means = self.means if isinstance(units, Frame) else self.own_means
        return np.asarray(means * units.domains.spread(self.factors))


def corrected(sample: Sample, model: TwoParts) -> Corrected:
    floor = model.amounts.floor
    amounts, chances = model.parts(sample.frame)
    own_amounts, own_chances = model.parts(sample.source, sample.selection.rows)
    tilts, own_tilts = tilt(amounts, floor), tilt(own_amounts, floor)
    means, own_means = amounts * chances, own_amounts * own_chances
    observed = sample.domain_sum(sample.y)

    plain = sample.unsampled_sum(means, lambda: own_means).sum()
    excesses = np.maximum(sample.weights - 1, 0) * (sample.y - own_amounts)
    tail = tail_of(excesses[sample.y != 0], plain, sample.frame.domain_sum(means).sum())
    rate = tail / sample.unsampled_sum(means * tilts, lambda: own_means * own_tilts).sum() if tail else 0.0
    means, own_means = with_tail(means, tilts, rate), with_tail(own_means, own_tilts, rate)

    predicted = sample.unsampled_sum(means, lambda: own_means)
    pulls = leash(sample.y - own_means, own_amounts + floor, sample.weights, sample.domains)
    factors = np.maximum(1 + ratio(pulls, predicted), 0)
    return Corrected(observed + factors * predicted, tail / plain if tail else 0.0, factors, means, own_means)
