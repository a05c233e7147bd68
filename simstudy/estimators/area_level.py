"""The area-level model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.design.sample import Sample
from simstudy.errors import listing
from simstudy.indicators.definitions import SUMS, TOTAL, SumIndicator
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.mixed.area_level import Scale, fit_areas, from_scale, smoothed, to_scale
from simstudy.plugins.interface import Estimate, Formula, Revision, estimator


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
    revisions=[Revision("no MSE without a direct variance", only_if="analytic")],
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
    rates = [item for item in asked if item.term != "value"]
    sizes = frame.area_sizes.astype(float)

    def mse() -> Array | dict[str, Array]:
        if not rates:
            return fits["value"].mse()
        of_totals = {"total": fits["value"].mse()} if "value" in fits else {}
        return of_totals | {item.name: ratio(fits[item.term].mse(), sizes**2, np.nan) for item in rates}

    indicators = {item.name: ratio(frame.area_sum(fits[item.term].sums), sizes, np.nan) for item in rates}
    return Estimate(fits["value"].sums if "value" in fits else None, parameters, indicators, mse)


def _fit(sample: Sample, indicator: SumIndicator, model: str, scale: Scale, smooth: bool) -> _Fitted:
    frame = sample.frame
    sizes = frame.domain_sizes
    x = frame.model(model).domain_sums / np.maximum(sizes, 1)[:, None]
    direct, variance, scarcity = sample.direct_by_domain(indicator)
    direct = np.where(sizes > 0, direct, np.nan)
    y, psi = to_scale(scale, direct, np.where(variance > 1e-20 * direct**2, variance, 0.0))
    if (is_lost := np.isnan(y) & ~np.isnan(direct) & (scarcity != 0)).any():
        names = listing(np.array(frame.domains.labels)[is_lost])
        sample.warn("no_logarithm", f"direct estimates that are not positive give way to the synthetic ones: {names}")
    if smooth:
        psi = smoothed(psi, scarcity, _level(x, y) if scale == "none" else None)
    elif scale == "arcsine":  # a share of 0 or 1 shows no variance, but its angle has one
        psi = np.where(psi > 0, psi, scarcity / 4)
    psi = np.where(np.isnan(y), np.nan, psi)

    fit = fit_areas(x, y, psi)
    sample.note_dropped(model, fit.dropped)
    means, slopes, own_mse = from_scale(scale, fit.means, fit.g1, fit.g1 + 2 * fit.g3)
    stands = ~np.isnan(direct) & ~is_lost & ~(psi > 0)

    def mse() -> Array:
        own = np.where(stands, np.where(scarcity == 0, 0.0, np.nan), own_mse)  # a direct variance of 0 is no estimate
        g2_rows = (sizes * slopes * ~stands)[:, None] * fit.g2_rows
        return np.asarray(frame.area_sum(sizes**2.0 * own) + (frame.area_sum(g2_rows) ** 2).sum(axis=1))

    parameters = {"sigma2_u": fit.sigma2_u, **frame.named(model, fit.beta)}
    return _Fitted(sizes * np.where(stands, direct, means), parameters, mse)


def _level(x: Array, direct: Array) -> Array | None:
    """What a variance grows with: the least squares fit, kept within the range of the direct estimates."""
    known = ~np.isnan(direct)
    if not (direct > 0).any() or (direct < 0).any():
        return None
    fitted = x @ orthonormal_basis(x[known]).coefficients(direct[known])
    return np.asarray(np.maximum(fitted, direct[direct > 0].min()))
