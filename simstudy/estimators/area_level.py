"""The area-level model, and the direct estimates that it starts from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import NORMAL_95
from simstudy.errors import listing
from simstudy.indicators.definitions import SUMS, TOTAL, SumIndicator
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.mixed.area_level import Scale, fit_areas, from_scale, interval_on, smoothed, to_scale
from simstudy.plugins.interface import Estimate, Formula, Interval, Revision, estimator
from simstudy.sample.sample import Sample

_NO_VARIANCE = 1e-20
"""A direct variance below this share of its estimate's square is rounding error."""
_TINY_VARIANCE = 1e-6
"""A direct variance below this share of the median one is more likely a floor or a slip than a fact."""


class _Fitted(NamedTuple):
    sums: Array
    """Each domain's sum of the indicator's terms."""
    parameters: dict[str, float]
    mse: Callable[[], Array]
    """Gives the MSEs of the areas' sums."""


@estimator(
    "fay_herriot",
    indicators=SUMS,
    mse=["analytic"],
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
    """EBLUP of Fay and Herriot (1979) on the domains' direct means, with the domain means of `model` as covariates.

    REML, with the MSE g1 + g2 + 2 g3 of Datta and Lahiri (2000). Each indicator has its own fit. Unless `smooth` gives
    it one, a domain whose direct variance is 0 keeps its direct estimate, stays out of the fit and has no MSE.
    """
    frame = sample.frame
    asked = sample.targets.sums or [TOTAL]
    by_term = {item.term: item for item in asked}  # a total and a mean share their fit
    fits = {term: _fit(sample, item, model, transform, smooth) for term, item in by_term.items()}
    parameters: dict[str, float] = {}
    for term, fit in fits.items():
        prefix = f"{by_term[term].name}: " if parameters else ""
        parameters |= {prefix + name: value for name, value in fit.parameters.items()}
    masses, level = frame.area_masses, sample.targets.level
    means = {item.name: ratio(frame.area_sum(fits[item.term].sums), masses, np.nan) for item in asked}
    divisors = {item.name: masses if item.is_mean else np.ones(len(masses)) for item in asked}

    def mse() -> dict[str, Array]:
        return {item.name: ratio(fits[item.term].mse(), divisors[item.name] ** 2, np.nan) for item in asked}

    def interval() -> dict[str, Interval]:
        found = {}
        for item in asked:
            lower, upper = interval_on(
                transform, means[item.name], ratio(fits[item.term].mse(), masses**2, np.nan), level
            )
            found[item.name] = (lower, upper) if item.is_mean else (lower * masses, upper * masses)
        return found

    indicators = {item.name: ratio(frame.area_sum(fits[item.term].sums), divisors[item.name], np.nan) for item in asked}
    totals = fits["value"].sums if "value" in fits and frame.weights is None else None
    return Estimate(
        totals, parameters, indicators, mse, interval=None if transform == "none" else interval, level=level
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
    """The direct estimates that an area-level model starts from: those of `areas`, or each domain's weighted mean.

    A total is that mean times the domain's size (Hájek 1971). An unsampled domain has no estimate.
    """
    frame = sample.frame
    sizes = frame.domain_sizes if frame.weights is None else frame.domain_sum(frame.weights)
    values, variances = {}, {}
    for item in sample.targets.sums:
        found = sample.direct_by_domain(item)
        divisors = frame.area_masses if item.is_mean else np.ones(len(frame.areas))
        values[item.name] = ratio(frame.area_sum(sizes * found.means), divisors, np.nan)
        variances[item.name] = ratio(frame.area_sum(sizes**2.0 * found.variances), divisors**2, np.nan)
    totals = sizes * sample.direct_by_domain(TOTAL).means if frame.weights is None else None
    return Estimate(totals, indicators=values, mse=lambda: variances)


def _fit(sample: Sample, indicator: SumIndicator, model: str, scale: Scale, smooth: bool) -> _Fitted:
    frame = sample.frame
    labels = np.array(frame.domains.labels)
    sizes, x = _domain_means(sample, model)
    direct, variance, scarcity = sample.direct_by_domain(indicator)
    direct = np.where(sizes > 0, direct, np.nan)
    variance = np.where(variance > _NO_VARIANCE * direct**2, variance, 0.0)
    y, psi = to_scale(scale, direct, variance)
    if (is_lost := np.isnan(y) & ~np.isnan(direct) & (scarcity != 0)).any():
        names = listing(labels[is_lost])
        sample.warn("no_logarithm", f"direct estimates that are not positive give way to the synthetic ones: {names}")
    if smooth:
        psi = smoothed(psi, scarcity, _level(x, y) if scale == "none" else None)
    elif scale == "arcsine":
        # A share of 0 or 1 shows no variance, but its angle has one: by the sample size, or else by its interval.
        reach = np.arcsin(np.sqrt(np.minimum(NORMAL_95 * np.sqrt(variance), 1)))
        psi = np.where(psi > 0, psi, np.where(np.isnan(scarcity), (reach / NORMAL_95) ** 2, scarcity / 4))
    psi = np.where(np.isnan(y), np.nan, psi)

    fit = fit_areas(x, y, psi)
    sample.note_dropped(model, fit.dropped)
    _note_tiny_variances(sample, psi)
    means, slopes, own_mse = from_scale(scale, fit.means, fit.g1, fit.g1 + 2 * fit.g3)
    if indicator.term != "value":
        means = _as_rates(sample, indicator, means)
    stands = ~np.isnan(direct) & ~is_lost & ~(psi > 0)

    def mse() -> Array:
        own = np.where(stands, np.where(scarcity == 0, 0.0, np.nan), own_mse)  # a direct variance of 0 is no estimate
        g2_rows = (sizes * slopes * ~stands)[:, None] * fit.g2_rows
        return np.asarray(frame.area_sum(sizes**2.0 * own) + (frame.area_sum(g2_rows) ** 2).sum(axis=1))

    parameters = {"sigma2_u": fit.sigma2_u, **frame.named(model, fit.beta)}
    return _Fitted(sizes * np.where(stands, direct, means), parameters, mse)


def _domain_means(sample: Sample, model: str) -> tuple[Array, Array]:
    """Each domain's size, and its means of the model's columns. Population weights count in both."""
    frame = sample.frame
    sizes, sums = frame.domain_sizes, frame.model(model).domain_sums
    if (weights := frame.weights) is not None:
        sizes = frame.domain_sum(weights)
        sums = frame.cached(("weighted sums", model), lambda: frame.domain_sum(frame.matrix(model) * weights[:, None]))
    return sizes, ratio(sums, sizes[:, None])


def _note_tiny_variances(sample: Sample, psi: Array) -> None:
    typical = np.median(psi[psi > 0])
    if (is_tiny := (psi > 0) & (psi < _TINY_VARIANCE * typical)).any():
        names = listing(np.array(sample.frame.domains.labels)[is_tiny])
        sample.warn(
            "tiny_variance",
            f"the direct variance of {names} is about {psi[is_tiny].min() / typical:.0e} of the median one. The fit is "
            "pinned to it, and the other domains' MSEs may be far too small. Correct it, or set `smooth: true`",
        )


def _as_rates(sample: Sample, indicator: SumIndicator, means: Array) -> Array:
    """A straight line knows no bounds. A gap can pass 1 where incomes are negative."""
    bounded = np.clip(means, 0, 1 if indicator.term == "below" or sample.y.min() >= 0 else np.inf)
    if (is_cut := np.abs(bounded - means) > 0).any():
        names = listing(np.array(sample.frame.domains.labels)[is_cut])
        sample.warn("out_of_bounds", f"the {indicator.name} is cut to 0 or 1 in {names}; `transform: arcsine` suits it")
    return np.asarray(bounded)


def _level(x: Array, direct: Array) -> Array | None:
    """What a variance grows with: the least squares fit, kept within the range of the direct estimates."""
    known = ~np.isnan(direct)
    if not (direct > 0).any() or (direct < 0).any():
        return None
    fitted = x @ orthonormal_basis(x[known]).coefficients(direct[known])
    return np.asarray(np.maximum(fitted, direct[direct > 0].min()))
