"""The design-weighted regressions behind GREG, and its variance."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import listing
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.nested import model_basis, weighted_basis
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


@dataclass(frozen=True)
class Regression:
    """The regression that serves one cell."""

    units: Array | slice
    basis: Basis
    domains: Array
    shortfall: Array
    """X - X_HT of the cell, in each of those domains."""
    cell: int = 0
    """Its number among the register's cells."""
    is_borrowed: bool = False


def regressions(sample: Sample, model: str, by: tuple[str, ...], variance: ErrorVariance) -> list[Regression]:
    return sample.cached_for_units(("greg", model, by, variance), lambda: _regressions(sample, model, by, variance))


def greg_predictions(
    sample: Sample, model: str, by: tuple[str, ...], cells: list[Regression], betas: list[Array], units: Frame | Sample
) -> Array:
    """Each unit's value on its cell's regression."""
    if not by:
        return np.asarray(units.matrix(model) @ betas[0])
    by_cell = np.zeros((len(sample.frame.groups(by)), len(betas[0])))
    by_cell[[regression.cell for regression in cells]] = betas
    return np.asarray(np.einsum("ij,ij->i", units.matrix(model), by_cell[units.groups(by).codes]))


def fitted_values(sample: Sample, cells: list[Regression], trust: Array) -> Array:
    """The regressions' fitted values, when each unit's design weight is multiplied by `trust`."""
    fitted = np.empty(sample.size)
    for cell in (cell for cell in cells if not cell.is_borrowed):
        vectors = cell.basis.vectors
        weighted = vectors.T * (cell.basis.weights * trust[cell.units])
        fitted[cell.units] = vectors @ np.linalg.solve(weighted @ vectors, weighted @ sample.y[cell.units])
    return fitted


def _regressions(sample: Sample, model: str, by: tuple[str, ...], variance: ErrorVariance) -> list[Regression]:
    frame = sample.frame
    x = sample.matrix(model)
    count = len(sample.domains)
    weighted_x = (x.T * sample.weights).T
    weights = sample.weights / variance.sd(sample) ** 2

    def pooled() -> Basis:
        return weighted_basis(sample, model) if variance == CONSTANT else model_basis(sample, model).weighted(weights)

    if not by:
        shortfall = frame.model(model).domain_sums - sample.domain_sum(weighted_x)
        return [Regression(slice(None), pooled(), np.arange(count), shortfall)]
    pairs, totals, ranks = frame.cached(("greg", model, by), lambda: _register_cells(frame, model, by))
    cells = sample.groups(by)
    place = np.minimum(np.searchsorted(pairs, cells.codes * count + sample.domain), len(pairs) - 1)
    shortfalls = totals - Groups(place, ("",) * len(pairs)).sum(weighted_x)
    found, empty, deficient = [], [], []
    for cell, units in enumerate(cells.members()):
        own = slice(*np.searchsorted(pairs, [cell * count, (cell + 1) * count]))
        if len(units):
            basis = orthonormal_basis(x[units]).weighted(weights[units])
            found.append(Regression(units, basis, pairs[own] % count, shortfalls[own], cell))
            if basis.rank < ranks[cell]:
                deficient.append(cells.labels[cell])
        elif own.start < own.stop:
            found.append(Regression(slice(None), pooled(), pairs[own] % count, shortfalls[own], cell, is_borrowed=True))
            empty.append(cells.labels[cell])
    if deficient:
        sample.warn("dropped_columns", f"the sample cannot identify every column in the cells {listing(deficient)}")
    if empty:
        sample.warn("empty_cell", f"the pooled regression stands in for the unsampled cells {listing(empty)}")
    return found


def _register_cells(frame: Frame, model: str, by: tuple[str, ...]) -> tuple[Array, Array, list[int]]:
    """The (cell, domain) pairs that exist, their totals of x, and the rank of x in each cell."""
    cells = frame.groups(by)
    x = frame.matrix(model)
    pairs, pair_of_unit = np.unique(cells.codes * len(frame.domains) + frame.domain, return_inverse=True)
    ranks = [orthonormal_basis(x[units]).rank for units in cells.members()]
    return pairs, frame.sum_by(Groups(pair_of_unit, ("",) * len(pairs)), x), ranks


def greg_terms(sample: Sample, model: str, by: tuple[str, ...], cells: list[Regression], areas: Array) -> Array:
    """g w e for each unit (rows) in these areas (columns), where g are the area's calibration factors."""
    residuals = np.empty(sample.size)
    for cell in cells:
        if not cell.is_borrowed:
            residuals[cell.units] = cell.basis.residuals(sample.y[cell.units])
    terms = (sample.areas.codes[:, None] == areas) * (sample.weights * residuals)[:, None]
    for cell in cells:
        if (shortfall := _shortfall_by_area(sample, model, by, cell, areas)).any():
            basis = cell.basis
            own = basis.weights * basis.residuals(sample.y[cell.units])
            terms[cell.units] += own[:, None] * (basis.vectors @ (shortfall @ basis.to_coefficients * basis.signs).T)
    return np.asarray(terms)


def _shortfall_by_area(sample: Sample, model: str, by: tuple[str, ...], cell: Regression, areas: Array) -> Array:
    frame = sample.frame
    if (area_of_domain := frame.area_of_domain) is not None:
        return np.asarray((area_of_domain[cell.domains] == areas[:, None]) @ cell.shortfall)

    def totals() -> Array:
        return frame.sum_by(frame.areas, frame.matrix(model) * (frame.groups(by).codes == cell.cell)[:, None])

    weights = sample.weights * (sample.groups(by).codes == cell.cell)
    known = frame.cached(("greg totals", model, by, cell.cell, frame.breakdown), totals)
    return np.asarray((known - sample.areas.sum(sample.matrix(model) * weights[:, None]))[areas])
