"""Design-based estimators."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.design.sample import Sample
from simstudy.design.variance import mean_variances, variance_by_group, variance_of_columns
from simstudy.errors import listing
from simstudy.fits.nested import weighted_basis
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.plugins.interface import Columns, Estimate, Formula, estimator
from simstudy.population.frame import Frame

_AREAS_AT_ONCE = 64


@estimator("ht", indicators="any", mse=["analytic"], design_variance="mse")
def horvitz_thompson(sample: Sample) -> Estimate:
    """Horvitz-Thompson: each indicator of the area's sample, under the design weights. Bocci and Smith (1)."""
    targets, areas, weights = sample.targets, sample.areas, sample.weights
    if sample.frame.weights is not None:
        weights = weights * sample.population_weights

    def variances() -> dict[str, Array]:
        result = {}
        for indicator in targets.sums:
            terms = indicator.terms(sample.y, targets.threshold)
            if indicator.is_mean:
                result[indicator.name] = mean_variances(sample, terms, weights, areas)[1]
            else:
                result[indicator.name] = np.nan_to_num(variance_by_group(sample, weights * terms, areas))
        return result

    indicators = targets.of(sample.y, weights, areas)
    if "total" in indicators:  # a sum over no units is 0: leaving those samples out would bias a study
        indicators["total"] = areas.sum(weights * sample.y)
    return Estimate(sample.domain_sum(sample.weights * sample.y), indicators=indicators, mse=variances)


@estimator("greg", mse=["analytic"], design_variance="mse")
def greg(sample: Sample, *, model: Formula, by: Columns = ()) -> Estimate:
    """Generalised regression: HT + (X - X_HT)'b, with a design-weighted b for all or for each cell of `by`.

    Bocci and Smith (2); Krieg et al. (1), and (B.1) for the variance.
    """
    cells = sample.cached_for_units(("greg", model, by), lambda: _regressions(sample, model, by))
    totals, betas = sample.domain_sum(sample.weights * sample.y), []
    for cell in cells:
        betas.append(cell.basis.coefficients(sample.y[cell.units]))
        totals[cell.domains] += cell.shortfall @ betas[-1]
    parameters = {} if by else sample.frame.named(model, betas[0])
    return Estimate(totals, parameters, mse=lambda: _greg_variance(sample, model, cells))


@dataclass(frozen=True)
class _Regression:
    """The regression that serves one cell."""

    units: Array | slice
    basis: Basis
    domains: Array
    shortfall: Array
    """X - X_HT of the cell, in each of those domains."""
    is_borrowed: bool = False


def _regressions(sample: Sample, model: str, by: tuple[str, ...]) -> list[_Regression]:
    frame, x, count = sample.frame, sample.matrix(model), len(sample.domains)
    weighted_x = (x.T * sample.weights).T
    if not by:
        shortfall = frame.model(model).domain_sums - sample.domain_sum(weighted_x)
        return [_Regression(slice(None), weighted_basis(sample, model), np.arange(count), shortfall)]
    pairs, totals, ranks = frame.cached(("greg", model, by), lambda: _register_cells(frame, model, by))
    cells = sample.groups(by)
    place = np.minimum(np.searchsorted(pairs, cells.codes * count + sample.domain), len(pairs) - 1)
    shortfalls = totals - Groups(place, ("",) * len(pairs)).sum(weighted_x)
    regressions, empty, deficient = [], [], []
    for cell, units in enumerate(cells.members()):
        own = slice(*np.searchsorted(pairs, [cell * count, (cell + 1) * count]))
        if len(units):
            basis = orthonormal_basis(x[units]).weighted(sample.weights[units])
            regressions.append(_Regression(units, basis, pairs[own] % count, shortfalls[own]))
            deficient += [cells.labels[cell]] * (basis.rank < ranks[cell])
        elif own.start < own.stop:
            pooled = weighted_basis(sample, model)
            regressions.append(_Regression(slice(None), pooled, pairs[own] % count, shortfalls[own], is_borrowed=True))
            empty.append(cells.labels[cell])
    if deficient:
        sample.warn("dropped_columns", f"the sample cannot identify every column in the cells {listing(deficient)}")
    if empty:
        sample.warn("empty_cell", f"the pooled regression stands in for the unsampled cells {listing(empty)}")
    return regressions


def _register_cells(frame: Frame, model: str, by: tuple[str, ...]) -> tuple[Array, Array, list[int]]:
    """The (cell, domain) pairs that exist, their totals of x, and the rank of x in each cell."""
    cells, x = frame.groups(by), frame.matrix(model)
    pairs, pair_of_unit = np.unique(cells.codes * len(frame.domains) + frame.domain, return_inverse=True)
    ranks = [orthonormal_basis(x[units]).rank for units in cells.members()]
    return pairs, Groups(pair_of_unit, ("",) * len(pairs)).sum(x), ranks


def _greg_variance(sample: Sample, model: str, cells: list[_Regression]) -> Array:
    """The design variance of sum g w e, where g are the area's calibration factors."""
    frame, residuals = sample.frame, np.empty(sample.size)
    area_of_domain = frame.area_of_domain
    assert area_of_domain is not None
    for cell in cells:
        if not cell.is_borrowed:
            residuals[cell.units] = cell.basis.residuals(sample.y[cell.units])
    variances = []
    for first in range(0, len(frame.areas), _AREAS_AT_ONCE):
        areas = np.arange(first, min(first + _AREAS_AT_ONCE, len(frame.areas)))
        terms = (sample.areas.codes[:, None] == areas) * (sample.weights * residuals)[:, None]
        for cell in cells:
            if (belongs := area_of_domain[cell.domains][:, None] == areas).any():
                basis = cell.basis
                own = basis.weights * basis.residuals(sample.y[cell.units])
                terms[cell.units] += own[:, None] * (
                    basis.vectors @ (cell.shortfall @ basis.to_coefficients).T @ belongs
                )
        variances.append(variance_of_columns(sample, terms))
    return np.concatenate(variances)
