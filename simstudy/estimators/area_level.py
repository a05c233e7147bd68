"""The Fay-Herriot area-level model, and the direct estimates that it starts from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import NORMAL_95
from simstudy.errors import listing
from simstudy.fits.area_model import AreaModel
from simstudy.indicators.definitions import SUMS, TOTAL, SumIndicator
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.mixed.area_level import (
    Scale,
    back_transformed_interval,
    fit_fay_herriot,
    from_scale,
    smooth_variances,
    to_scale,
)
from simstudy.plugins.interface import Estimate, Formula, Interval, Revision, estimator
from simstudy.sample.sample import Sample

_ZERO_VARIANCE_SHARE = 1e-20
"""A direct variance below this share of the squared estimate is rounding error, and counts as 0."""
_TINY_VARIANCE_SHARE = 1e-6
"""A direct variance below this share of the median variance gets a warning.

It is probably a lower limit or a mistake.
"""


class _IndicatorFit(NamedTuple):
    """The Fay-Herriot results for one indicator."""

    sums: Array
    """Each domain's estimated sum of the indicator's unit-level terms: its estimated mean times its size."""
    parameters: dict[str, float]
    mse: Callable[[], Array]
    """A function that returns the MSE of each area's sum."""
    model: AreaModel


@estimator(
    "fay_herriot",
    indicators=SUMS,
    mse=["analytic", "parametric_bootstrap"],
    design_variance="estimate",
    linear=True,
    basis="design",
    area_level=True,
    needs=lambda options: ["sample_sizes"] if options["smooth"] else [],
    revisions=[
        Revision("no MSE without a direct variance", only_if=("analytic",)),
        Revision("rates stay inside 0 to 1", only_if=("rates",)),
        Revision("intervals on its scale", ("analytic",), lambda options: options["transform"] != "none"),
    ],
)
def fay_herriot(sample: Sample, *, model: Formula, transform: Scale = "none", smooth: bool = False) -> Estimate:
    """Area-level EBLUP of Fay and Herriot (1979), which shrinks each domain's direct mean towards a regression.

    The covariates are the domain means of the columns of `model`. Each indicator is fitted separately by REML, and the
    MSE is g1 + g2 + 2 g3 of Datta and Lahiri (2000). A domain whose direct variance is 0 keeps its direct estimate, is
    left out of the fit and has no MSE, unless `smooth` gives it a smoothed variance. With `areas`, the MSE can also
    come from the parametric bootstrap of González-Manteiga et al. (2008).
    """
    frame = sample.frame
    requested = sample.targets.sums or [TOTAL]
    by_term = {indicator.term: indicator for indicator in requested}  # a total and a mean share their fit
    fits = {term: _fit_indicator(sample, indicator, model, transform, smooth) for term, indicator in by_term.items()}
    parameters: dict[str, float] = {}
    for term, fit in fits.items():
        prefix = f"{by_term[term].name}: " if parameters else ""
        parameters |= {prefix + name: value for name, value in fit.parameters.items()}
    area_sizes, level = frame.area_masses, sample.targets.level
    means = {
        indicator.name: ratio(frame.area_sum(fits[indicator.term].sums), area_sizes, np.nan) for indicator in requested
    }
    divisors = {
        indicator.name: area_sizes if indicator.is_mean else np.ones(len(area_sizes)) for indicator in requested
    }

    def mse() -> dict[str, Array]:
        return {
            indicator.name: ratio(fits[indicator.term].mse(), divisors[indicator.name] ** 2, np.nan)
            for indicator in requested
        }

    def interval() -> dict[str, Interval]:
        intervals = {}
        for indicator in requested:
            mse_of_mean = ratio(fits[indicator.term].mse(), area_sizes**2, np.nan)
            lower, upper = back_transformed_interval(transform, means[indicator.name], mse_of_mean, level)
            intervals[indicator.name] = (
                (lower, upper) if indicator.is_mean else (lower * area_sizes, upper * area_sizes)
            )
        return intervals

    indicators = {
        indicator.name: ratio(frame.area_sum(fits[indicator.term].sums), divisors[indicator.name], np.nan)
        for indicator in requested
    }
    totals = fits["value"].sums if "value" in fits and frame.weights is None else None
    return Estimate(
        totals,
        parameters,
        indicators,
        mse,
        model=fits["value"].model if "value" in fits else None,
        interval=None if transform == "none" else interval,
        level=level,
    )


@estimator(
    "direct",
    indicators=SUMS,
    mse=["analytic"],
    design_variance="estimate",
    linear=True,
    basis="design",
    area_level=True,
)
def direct(sample: Sample) -> Estimate:
    """Direct estimates, from which an area-level model starts: each domain's design-weighted mean.

    If the config has `areas`, they are the estimates in that file. A total is the mean times the domain's size (Hájek
    1971). An unsampled domain has no estimate.
    """
    frame = sample.frame
    sizes = frame.domain_sizes if frame.weights is None else frame.domain_sum(frame.weights)
    values, variances = {}, {}
    for indicator in sample.targets.sums:
        by_domain = sample.direct_by_domain(indicator)
        divisors = frame.area_masses if indicator.is_mean else np.ones(len(frame.areas))
        values[indicator.name] = ratio(frame.area_sum(sizes * by_domain.means), divisors, np.nan)
        variances[indicator.name] = ratio(frame.area_sum(sizes**2.0 * by_domain.variances), divisors**2, np.nan)
    totals = sizes * sample.direct_by_domain(TOTAL).means if frame.weights is None else None
    return Estimate(totals, indicators=values, mse=lambda: variances)


def _fit_indicator(sample: Sample, indicator: SumIndicator, model: str, scale: Scale, smooth: bool) -> _IndicatorFit:
    """Fit the Fay-Herriot model to one indicator's direct estimates, on the given scale."""
    frame = sample.frame
    labels = np.array(frame.domains.labels)
    sizes, x = _domain_means(sample, model)
    # inverse_sizes is about 1 / n, with the finite population correction: 0 for a census, and NaN if unknown.
    direct, variance, inverse_sizes = sample.direct_by_domain(indicator)
    direct = np.where(sizes > 0, direct, np.nan)
    variance = np.where(variance > _ZERO_VARIANCE_SHARE * direct**2, variance, 0.0)
    y, psi = to_scale(scale, direct, variance)
    if (has_no_log := np.isnan(y) & ~np.isnan(direct) & (inverse_sizes != 0)).any():
        names = listing(labels[has_no_log])
        sample.warn(
            "no_logarithm",
            "these domains get the synthetic estimate, because their direct estimate is not positive and has no "
            f"logarithm: {names}",
        )
    if smooth:
        psi = smooth_variances(psi, inverse_sizes, _predicted_levels(x, y) if scale == "none" else None)
    elif scale == "arcsine":
        # The delta method gives a proportion of 0 or 1 no variance on this scale. Use 1 / (4 n) instead or, if n is
        # unknown, the variance that the transformed half-width of the 95% interval implies.
        half_width = np.arcsin(np.sqrt(np.minimum(NORMAL_95 * np.sqrt(variance), 1)))
        fallback = np.where(np.isnan(inverse_sizes), (half_width / NORMAL_95) ** 2, inverse_sizes / 4)
        psi = np.where(psi > 0, psi, fallback)
    psi = np.where(np.isnan(y), np.nan, psi)

    fit = fit_fay_herriot(x, y, psi)
    sample.note_dropped(model, fit.dropped)
    _warn_about_tiny_variances(sample, psi)
    means, slopes, model_mse = from_scale(scale, fit.means, fit.g1, fit.g1 + 2 * fit.g3)
    if indicator.term != "value":
        means = _clip_rates(sample, indicator, means)
    keeps_direct = ~np.isnan(direct) & ~has_no_log & ~(psi > 0)

    def mse() -> Array:
        # A direct variance of 0 is true only for a census. Elsewhere it means that the variance is unknown.
        domain_mse = np.where(keeps_direct, np.where(inverse_sizes == 0, 0.0, np.nan), model_mse)
        g2_rows = (sizes * slopes * ~keeps_direct)[:, None] * fit.g2_rows
        return np.asarray(frame.area_sum(sizes**2.0 * domain_mse) + (frame.area_sum(g2_rows) ** 2).sum(axis=1))

    parameters = {"sigma2_u": fit.sigma2_u, **frame.named(model, fit.beta)}
    fitted_model = AreaModel(scale, x @ fit.beta, fit.sigma2_u, np.where(keeps_direct, 0.0, psi))
    return _IndicatorFit(sizes * np.where(keeps_direct, direct, means), parameters, mse, fitted_model)


def _domain_means(sample: Sample, model: str) -> tuple[Array, Array]:
    """Return each domain's size, and its means of the model's columns. Both use the population weights, if any."""
    frame = sample.frame
    sizes, sums = frame.domain_sizes, frame.model(model).domain_sums
    if (weights := frame.weights) is not None:
        sizes = frame.domain_sum(weights)
        sums = frame.cached(("weighted sums", model), lambda: frame.domain_sum(frame.matrix(model) * weights[:, None]))
    return sizes, ratio(sums, sizes[:, None])


def _warn_about_tiny_variances(sample: Sample, psi: Array) -> None:
    """Warn about any direct variance in `psi` that is so far below the median that it dominates the fit."""
    median = np.median(psi[psi > 0])
    if (is_tiny := (psi > 0) & (psi < _TINY_VARIANCE_SHARE * median)).any():
        names = listing(np.array(sample.frame.domains.labels)[is_tiny])
        sample.warn(
            "tiny_variance",
            f"the direct variance of {names} is about {psi[is_tiny].min() / median:.0e} times the median variance. The "
            "regression is forced through that estimate, and the other domains' MSEs may be far too small. Correct the "
            "variance, or set `smooth: true`",
        )


def _clip_rates(sample: Sample, indicator: SumIndicator, means: Array) -> Array:
    """Clip the predicted rates of a poverty indicator to the range 0 to 1, and warn if any of them changes.

    A linear model can predict values outside that range. A poverty gap has no upper limit if some responses are
    negative.
    """
    bounded = np.clip(means, 0, 1 if indicator.term == "below" or sample.y.min() >= 0 else np.inf)
    if (is_clipped := np.abs(bounded - means) > 0).any():
        names = listing(np.array(sample.frame.domains.labels)[is_clipped])
        sample.warn(
            "out_of_bounds",
            f"the predicted {indicator.name} was outside 0 to 1 in {names}, and was set to the nearer limit. "
            "`transform: arcsine` avoids this",
        )
    return np.asarray(bounded)


def _predicted_levels(x: Array, direct: Array) -> Array | None:
    """Return each domain's least squares prediction, as a covariate for smoothing the direct variances.

    The predictions are raised to at least the smallest positive direct estimate, so that they have a logarithm. Returns
    None if some direct estimate is negative, or if none is positive.
    """
    known = ~np.isnan(direct)
    if not (direct > 0).any() or (direct < 0).any():
        return None
    fitted = x @ orthonormal_basis(x[known]).coefficients(direct[known])
    return np.asarray(np.maximum(fitted, direct[direct > 0].min()))
