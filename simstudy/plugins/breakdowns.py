"""Estimates for the cells of each breakdown, which is a further grouping of the units besides the areas.

The totals of all breakdowns agree with each other, because they are all derived from one estimate.
"""

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import UnsupportedError
from simstudy.indicators.targets import Targets
from simstudy.plugins.answers import checked_array, indicator_estimates, predictions_of
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Estimate, estimate_of
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample
from simstudy.sample.variance import population_multipliers

_ROUNDING_TOLERANCE = 1e-12
"""A difference below this fraction of a total counts as rounding error."""


def estimates_by_cell(sample: Sample, estimator: ConfiguredMethod) -> Array:
    """Apply the estimator to the sample, and return its estimates for the areas and for every breakdown.

    The rows are the indicators. The columns are the areas, followed by the cells of each breakdown.
    """
    estimate = estimate_of(sample, estimator.name)
    by_area = indicator_estimates(sample, estimate)
    if not sample.frame.breakdowns:
        return by_area
    by_breakdown = [_breakdown_estimates(sample, view, estimator, estimate) for view, _ in sample.views()[1:]]
    return np.hstack([by_area, *by_breakdown])


def true_values(frame: Frame, targets: Targets, population: Array) -> Array:
    """Return the true values of the indicators in a population whose response is known for every unit.

    `population` holds that response. The rows of the result are the indicators, and the columns are the areas, followed
    by the cells of each breakdown.
    """
    values = [targets.of(population, frame.indicator_weights, view.areas, frame) for view in frame.views]
    return np.hstack([np.array(list(by_indicator.values())) for by_indicator in values])


def _breakdown_estimates(sample: Sample, view: Sample, estimator: ConfiguredMethod, estimate: Estimate) -> Array:
    """Return the estimates for the cells of one breakdown, as an array of shape (indicators, cells).

    `view` is the sample with those cells as its areas. Totals and means are derived from `estimate`, which is for the
    original areas. For any other indicator, the estimator is applied again to `view`.
    """
    names, method = sample.targets.names, estimator.method
    if not view.frame.knows_areas:
        return indicator_estimates(view, estimate_of(view, estimator.name))
    rows = {}
    if {"total", "mean"}.intersection(names):
        rows["total"] = _cell_totals(sample, view, estimator, estimate)
        masses = view.frame.area_masses
        if is_direct(estimator) and "mean" in estimate.indicators:  # its mean divides by the estimated size of the cell
            masses = view.areas.sum(sample.weights * population_multipliers(sample))
        rows["mean"] = ratio(rows["total"], masses, np.nan)
    if set(names) - rows.keys():
        if method.works_by_domain and view.frame.area_of_domain is None:
            raise _unsupported_breakdown_error(view)
        rows = dict(zip(names, indicator_estimates(view, estimate_of(view, estimator.name)), strict=True)) | rows
    return np.array([rows[name] for name in names])


def is_direct(estimator: ConfiguredMethod) -> bool:
    """Whether the estimator is a direct one, such as HT or GREG: design-based, and computed from unit-level data."""
    return estimator.method.basis == "design" and not estimator.method.area_level


def _unsupported_breakdown_error(view: Sample) -> UnsupportedError:
    """Return the error for an estimator that cannot split its domain estimates among the cells of a breakdown."""
    return UnsupportedError(
        f"it gives estimates for whole domains alone, but the cells of the breakdown '{view.frame.breakdown}' cut "
        "across the domains. Use a direct estimator or one that predicts each unit, or remove the breakdown"
    )


def _cell_totals(sample: Sample, view: Sample, estimator: ConfiguredMethod, estimate: Estimate) -> Array:
    """Return the estimated total of each cell of a breakdown, consistent with the estimated totals of the areas.

    `view` is the sample with the cells as its areas. If every area lies within one cell, the areas' totals are added
    up. Otherwise they are split among the units, and the units' contributions are added up by cell.
    """
    frame, cells = sample.frame, view.frame.areas
    totals = np.where(frame.areas.sizes > 0, _area_totals(sample, estimate), 0.0)
    cell_of_area = frame.cached(("cell of area", view.frame.breakdown), lambda: frame.areas.parents_in(cells))
    if cell_of_area is not None:
        return Groups(cell_of_area, cells.labels).sum(totals)
    if estimate.predictions is None and not is_direct(estimator):
        raise _unsupported_breakdown_error(view)
    key = ("parts of the totals", estimator.name)
    frame_parts, sample_parts = sample.cached(
        key, lambda: _unit_contributions(sample, estimate, totals, is_direct(estimator))
    )
    cell_totals = np.asarray(view.areas.sum(sample_parts) + (0 if frame_parts is None else cells.sum(frame_parts)))
    corrections = cell_corrections(sample, view, estimate)
    return cell_totals if corrections is None else cell_totals + corrections[0]


def cell_corrections(sample: Sample, view: Sample, estimate: Estimate) -> tuple[Array, Array] | None:
    """Return what the estimator's correction of the margins adds to each cell's total, and to its variance.

    `view` is the sample with the cells of one breakdown as its areas. The result is None if the estimator corrects
    nothing, or if the cells consist of whole domains.
    """
    if estimate.adjustments is None or estimate.totals is None or view.frame.area_of_domain is not None:
        return None
    if (correction := estimate.adjustments.margins()) is None:
        return None
    cells = view.frame.areas
    unsampled_totals = estimate.totals - sample.domain_sum(sample.y)
    return correction.cell_changes(cells, sample.frame.domains, unsampled_totals), correction.cell_variances(cells)


def _area_totals(sample: Sample, estimate: Estimate) -> Array:
    """Return each area's estimated total, from the estimate's area totals, domain totals or area means."""
    frame = sample.frame
    if "total" in estimate.indicators:
        return checked_array(estimate.indicators["total"], frame.areas.labels, "values of total")
    if estimate.totals is not None and frame.totals_suffice:
        return frame.area_sum(estimate.totals)
    return np.asarray(
        checked_array(estimate.indicators["mean"], frame.areas.labels, "values of mean") * frame.area_masses
    )


def _unit_contributions(
    sample: Sample, estimate: Estimate, totals: Array, is_weighted: bool
) -> tuple[Array | None, Array]:
    """Split each area's estimated total among its units, so that the parts can be added up by other groups.

    Each unit of the frame contributes its prediction. Each sampled unit also contributes its residual: once for a
    model-based estimator, and times its design weight for a direct one (`is_weighted`).

    Some of the total may remain. In a model-based estimator, that comes from a bias correction or from benchmarking,
    and is distributed over the unsampled units in proportion to their absolute predictions. In a direct estimator, it
    comes from the treatment of outliers, and is assigned to those outliers.

    Returns:
        The contributions of the frame's units (None if they have none), and those of the sampled units.
    """
    frame = sample.frame
    frame_parts = predictions_of(estimate, frame)
    if frame_parts is not None and frame.indicator_weights is not None:
        frame_parts = frame_parts * frame.indicator_weights
    predicted = 0.0 if frame_parts is None else frame.areas.sum(frame_parts)
    if not is_weighted and _is_negligible(totals - predicted, totals):
        # The estimator predicts the sampled units too, so their residuals play no part.
        return frame_parts, np.zeros(sample.size)
    sample_predictions = predictions_of(estimate, sample)
    residuals = population_multipliers(sample) * (
        sample.y if sample_predictions is None else sample.y - sample_predictions
    )
    sample_parts = sample.weights * residuals if is_weighted else residuals
    remainder = totals - predicted - sample.areas.sum(sample_parts)
    if _is_negligible(remainder, totals):
        return frame_parts, sample_parts
    if is_weighted:
        # The remainder goes to the outliers: the units whose weighted residuals are large and of the opposite sign.
        strata = sample.selection.strata
        excess = (sample.weights - 1) * (residuals - strata.spread(ratio(strata.sum(residuals), strata.sizes)))
        shares = np.maximum(-sample.areas.spread(np.sign(remainder)) * excess, 0) ** 2
        sample_parts = sample_parts + _distribute(remainder, shares, sample.areas)
        remainder = np.where(sample.areas.sizes == 0, remainder, 0.0)
        if not remainder.any():
            return frame_parts, sample_parts
    frame_parts = np.zeros(frame.size) if frame_parts is None else frame_parts
    shares = np.abs(frame_parts)
    shares[sample.known_rows()[0]] = 0
    return frame_parts + _distribute(remainder, shares, frame.areas), sample_parts


def _is_negligible(differences: Array, totals: Array) -> bool:
    """Whether all the differences are only rounding error, compared with the totals."""
    return bool((np.abs(differences) <= _ROUNDING_TOLERANCE * np.abs(totals)).all())


def _distribute(amounts: Array, shares: Array, groups: Groups) -> Array:
    """Divide each group's amount among its units, in proportion to their shares, or equally if all those are 0."""
    shares = shares + groups.spread(groups.sum(shares) == 0)
    return np.asarray(shares * groups.spread(ratio(amounts, groups.sum(shares))))
