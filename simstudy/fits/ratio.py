"""The robust ratio model of a sample."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.design.sample import Sample
from simstudy.errors import FitError
from simstudy.models.robust.ratio import Constants, RatioFit, Units, fit_ratio_model, size_classes
from simstudy.population.frame import Frame

_MOST_NEGATIVE = 0.1
"""The share of the weighted absolute values that may be negative, in a model whose means never are."""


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


def ratio_fit(sample: Sample, auxiliary: str, size: str | None, constants: Constants | None = None) -> RatioFit:
    def fit() -> RatioFit:
        negative = -(sample.weights @ np.minimum(sample.y, 0))
        whole = sample.weights @ np.abs(sample.y)
        if negative > _MOST_NEGATIVE * whole:
            raise FitError(f"a ratio model is for amounts, but {negative / whole:.0%} of this response is negative")
        if not sample.size:
            raise FitError("the sample is empty")
        units = sample_units(sample, auxiliary, size)
        return fit_ratio_model(sample.y, units, sample.weights, sample.domains, constants)

    return sample.cached(("ratio fit", auxiliary, size, constants), fit)


def predicted_by_ratio(sample: Sample, fit: RatioFit, auxiliary: str, size: str | None) -> Array:
    """Each domain's sum of predictions over its unsampled units."""
    curve = fit.curve(frame_units(sample.frame, auxiliary, size))
    sums = sample.unsampled_sum(curve, lambda: fit.curve(sample_units(sample, auxiliary, size)))
    return np.asarray(sums * np.exp(fit.effects))
