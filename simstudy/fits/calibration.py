"""The design-weighted regressions of the GREG estimator, and the linearised terms of its variance."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import listing
from simstudy.fits.error_variance import CONSTANT, ErrorVariance
from simstudy.fits.nested_error import model_basis, weighted_basis
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


@dataclass(frozen=True)
class CellRegression:
    """The design-weighted regression that GREG uses in one cell of `by`, or in the whole sample without `by`."""

    units: Array | slice
    """The positions in the sample of the units that the regression is fitted to."""
    basis: Basis
    """The model's columns for those units, orthonormal under the regression's weights."""
    domains: Array
    """The codes of the domains that have population units in the cell."""
    shortfall: Array
    """X - X_HT: the cell's known totals of x minus their Horvitz-Thompson estimates, as (domains, model columns)."""
    cell: int = 0
    """The cell's code in `frame.groups(by)`."""
    is_unsampled: bool = False
    """Whether the cell has no sampled unit, and therefore uses the regression of the whole sample."""


def cell_regressions(sample: Sample, model: str, by: tuple[str, ...], variance: ErrorVariance) -> list[CellRegression]:
    """Return GREG's regression for each cell of the columns `by`, or a single regression if `by` is empty."""
    return sample.cached_for_units(
        ("greg", model, by, variance), lambda: _build_regressions(sample, model, by, variance)
    )


def greg_predictions(
    sample: Sample,
    model: str,
    by: tuple[str, ...],
    regressions: list[CellRegression],
    betas: list[Array],
    units: Frame | Sample,
) -> Array:
    """Predict each unit of a frame or sample as x'b, with the coefficients of its cell.

    `betas` holds one vector of coefficients for each of the `regressions`.
    """
    if not by:
        return np.asarray(units.matrix(model) @ betas[0])
    by_cell = np.zeros((len(sample.frame.groups(by)), len(betas[0])))
    by_cell[[regression.cell for regression in regressions]] = betas
    return np.asarray(np.einsum("ij,ij->i", units.matrix(model), by_cell[units.groups(by).codes]))


def fitted_values(sample: Sample, regressions: list[CellRegression], weight_factors: Array) -> Array:
    """Return the sampled units' fitted values from GREG's regressions, with the weights times `weight_factors`."""
    fitted = np.empty(sample.size)
    for regression in regressions:
        if regression.is_unsampled:
            continue
        vectors = regression.basis.vectors
        weighted = vectors.T * (regression.basis.weights * weight_factors[regression.units])
        fitted[regression.units] = vectors @ np.linalg.solve(weighted @ vectors, weighted @ sample.y[regression.units])
    return fitted


def _build_regressions(
    sample: Sample, model: str, by: tuple[str, ...], variance: ErrorVariance
) -> list[CellRegression]:
    """Set up GREG's regression in each cell of `by`, and warn about cells with no sample or with dropped columns."""
    frame = sample.frame
    x = sample.matrix(model)
    n_domains = len(sample.domains)
    weighted_x = (x.T * sample.weights).T
    weights = sample.weights / variance.sd(sample) ** 2

    def pooled_basis() -> Basis:
        return weighted_basis(sample, model) if variance == CONSTANT else model_basis(sample, model).weighted(weights)

    if not by:
        shortfall = frame.model(model).domain_sums - sample.domain_sum(weighted_x)
        return [CellRegression(slice(None), pooled_basis(), np.arange(n_domains), shortfall)]
    pairs, totals, ranks = frame.cached(("greg", model, by), lambda: _cell_totals_and_ranks(frame, model, by))
    cells = sample.groups(by)
    pair_of_unit = np.minimum(np.searchsorted(pairs, cells.codes * n_domains + sample.domain), len(pairs) - 1)
    shortfalls = totals - Groups(pair_of_unit, ("",) * len(pairs)).sum(weighted_x)
    regressions, empty, deficient = [], [], []
    for cell, units in enumerate(cells.members()):
        cell_pairs = slice(*np.searchsorted(pairs, [cell * n_domains, (cell + 1) * n_domains]))
        domains, shortfall = pairs[cell_pairs] % n_domains, shortfalls[cell_pairs]
        if len(units):
            basis = orthonormal_basis(x[units]).weighted(weights[units])
            regressions.append(CellRegression(units, basis, domains, shortfall, cell))
            if basis.rank < ranks[cell]:
                deficient.append(cells.labels[cell])
        elif len(domains):
            regressions.append(CellRegression(slice(None), pooled_basis(), domains, shortfall, cell, is_unsampled=True))
            empty.append(cells.labels[cell])
    if deficient:
        sample.warn(
            "dropped_columns",
            f"some columns of the model were dropped in the cells {listing(deficient)}, because the sample there "
            "cannot identify their coefficients",
        )
    if empty:
        sample.warn(
            "empty_cell", f"the cells {listing(empty)} have no sampled units, so they use the whole sample's regression"
        )
    return regressions


def _cell_totals_and_ranks(frame: Frame, model: str, by: tuple[str, ...]) -> tuple[Array, Array, list[int]]:
    """Return the register's non-empty (cell, domain) pairs, each pair's totals of x, and the rank of x in each cell.

    A pair is coded as cell * number of domains + domain, and the pairs are sorted.
    """
    cells = frame.groups(by)
    x = frame.matrix(model)
    pairs, pair_of_unit = np.unique(cells.codes * len(frame.domains) + frame.domain, return_inverse=True)
    ranks = [orthonormal_basis(x[units]).rank for units in cells.members()]
    return pairs, frame.sum_by(Groups(pair_of_unit, ("",) * len(pairs)), x), ranks


def greg_linearised_terms(
    sample: Sample, model: str, by: tuple[str, ...], regressions: list[CellRegression], areas: Array
) -> Array:
    """Return the linearised terms of GREG's area totals, with a row for each sampled unit and a column for each area.

    A term is g w e: the area's calibration factor, times the design weight, times the residual. The design variance of
    a column's sum is the variance of that area's total. `areas` holds the codes of the areas to return.
    """
    residuals = np.empty(sample.size)
    for regression in regressions:
        if not regression.is_unsampled:
            residuals[regression.units] = regression.basis.residuals(sample.y[regression.units])
    terms = (sample.areas.codes[:, None] == areas) * (sample.weights * residuals)[:, None]
    for regression in regressions:
        if (shortfall := _shortfall_by_area(sample, model, by, regression, areas)).any():
            basis = regression.basis
            weighted_residuals = basis.weights * basis.residuals(sample.y[regression.units])
            calibration_terms = basis.vectors @ (shortfall @ basis.to_coefficients * basis.signs).T
            terms[regression.units] += weighted_residuals[:, None] * calibration_terms
    return np.asarray(terms)


def greg_by_sampled_cell(sample: Sample, regressions: list[CellRegression], values: Array) -> tuple[Array, Array]:
    """Return GREG's total of `values` in each area that only the sampled units show, and its linearised terms.

    The total is the area's sum under the calibrated weights g w. The terms have the shape (sampled units, areas).
    """
    in_cell = (sample.areas.codes[:, None] == np.arange(len(sample.areas))) * values[:, None]
    totals, terms = np.zeros(in_cell.shape[1]), np.zeros(in_cell.shape)
    for regression in regressions:
        basis, units = regression.basis, regression.units
        shortfall = regression.shortfall.sum(axis=0)
        weights = basis.weights * (basis.vectors @ (shortfall @ basis.to_coefficients * basis.signs))
        if not regression.is_unsampled:
            weights = weights + sample.weights[units]
        totals += weights @ in_cell[units]
        terms[units] += weights[:, None] * np.column_stack([basis.residuals(column) for column in in_cell[units].T])
    return totals, terms


def _shortfall_by_area(
    sample: Sample, model: str, by: tuple[str, ...], regression: CellRegression, areas: Array
) -> Array:
    """Return one cell's known totals of x minus their Horvitz-Thompson estimates, as (areas, model columns)."""
    frame = sample.frame
    if (area_of_domain := frame.area_of_domain) is not None:
        return np.asarray((area_of_domain[regression.domains] == areas[:, None]) @ regression.shortfall)

    def totals() -> Array:
        return frame.sum_by(frame.areas, frame.matrix(model) * (frame.groups(by).codes == regression.cell)[:, None])

    weights = sample.weights * (sample.groups(by).codes == regression.cell)
    known_totals = frame.cached(("greg totals", model, by, regression.cell, frame.breakdown), totals)
    return np.asarray((known_totals - sample.areas.sum(sample.matrix(model) * weights[:, None]))[areas])
