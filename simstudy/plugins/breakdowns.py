"""An estimator's figures in every breakdown of a table. Its totals add up, because they all come from one estimate."""

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import UnsupportedError
from simstudy.indicators.targets import Targets
from simstudy.plugins.answers import checked, predictions_of, published
from simstudy.plugins.configured import ConfiguredMethod
from simstudy.plugins.interface import Estimate, estimate_of
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample
from simstudy.sample.variance import population_multipliers

_ROUNDING = 1e-12


def estimates_by_cell(sample: Sample, estimator: ConfiguredMethod) -> Array:
    """Indicators (rows) by the areas, and then by the cells of each breakdown."""
    estimate = estimate_of(sample, estimator.name)
    by_area = published(sample, estimate)
    if not sample.frame.breakdowns:
        return by_area
    return np.hstack([by_area, *(_in_cells(sample, view, estimator, estimate) for view, _ in sample.views()[1:])])


def true_values(frame: Frame, targets: Targets, population: Array) -> Array:
    """The same of a known population."""
    values = [targets.of(population, frame.indicator_weights, view.areas, frame) for view in frame.views]
    return np.hstack([np.array(list(item.values())) for item in values])


def _in_cells(sample: Sample, view: Sample, estimator: ConfiguredMethod, estimate: Estimate) -> Array:
    names, method = sample.targets.names, estimator.method
    rows = {}
    if {"total", "mean"}.intersection(names):
        rows["total"] = _cell_totals(sample, view, estimator, estimate)
        masses = view.frame.area_masses
        if is_direct(estimator) and "mean" in estimate.indicators:  # it divides by its own estimate of the size
            masses = view.areas.sum(sample.weights * population_multipliers(sample))
        rows["mean"] = ratio(rows["total"], masses, np.nan)
    if set(names) - rows.keys():
        if method.works_by_domain and view.frame.area_of_domain is None:
            raise _unserved(view)
        rows = dict(zip(names, published(view, estimate_of(view, estimator.name)), strict=True)) | rows
    return np.array([rows[name] for name in names])


def is_direct(estimator: ConfiguredMethod) -> bool:
    return estimator.method.basis == "design" and not estimator.method.area_level


def _unserved(view: Sample) -> UnsupportedError:
    return UnsupportedError(
        f"it gives figures for whole domains alone, and the cells of the breakdown '{view.frame.breakdown}' cut "
        "through them. Only a direct estimator, or one that predicts units, can give such cells"
    )


def _cell_totals(sample: Sample, view: Sample, estimator: ConfiguredMethod, estimate: Estimate) -> Array:
    frame, cells = sample.frame, view.frame.areas
    totals = np.where(frame.areas.sizes > 0, _area_totals(sample, estimate), 0.0)
    parents = frame.cached(("cell of area", view.frame.breakdown), lambda: frame.areas.parents_in(cells))
    if parents is not None:
        return Groups(parents, cells.labels).sum(totals)
    if estimate.predictions is None and not is_direct(estimator):
        raise _unserved(view)
    key = ("parts of the totals", estimator.name)
    of_frame, of_sample = sample.cached(key, lambda: _parts(sample, estimate, totals, is_direct(estimator)))
    return np.asarray(view.areas.sum(of_sample) + (0 if of_frame is None else cells.sum(of_frame)))


def _area_totals(sample: Sample, estimate: Estimate) -> Array:
    frame = sample.frame
    if "total" in estimate.indicators:
        return checked(estimate.indicators["total"], frame.areas.labels, "values of total")
    if estimate.totals is not None and frame.totals_suffice:
        return frame.area_sum(estimate.totals)
    return np.asarray(checked(estimate.indicators["mean"], frame.areas.labels, "values of mean") * frame.area_masses)


def _parts(sample: Sample, estimate: Estimate, totals: Array, is_weighted: bool) -> tuple[Array | None, Array]:
    """What each unit of the frame, and each sampled unit, adds to its area's total.

    That is its prediction, and a sampled unit's residual: once in a model, and by its weight in a direct estimator.
    What is left of the total comes from a correction of bias or a benchmark, and is spread over the predictions; in a
    direct estimator it comes from treating outliers, and goes to them.
    """
    frame = sample.frame
    of_frame = predictions_of(estimate, frame)
    if of_frame is not None and frame.indicator_weights is not None:
        of_frame = of_frame * frame.indicator_weights
    predicted = 0.0 if of_frame is None else frame.areas.sum(of_frame)
    if not is_weighted and _is_negligible(totals - predicted, totals):  # it predicts the sampled units too
        return of_frame, np.zeros(sample.size)
    own = predictions_of(estimate, sample)
    residuals = population_multipliers(sample) * (sample.y if own is None else sample.y - own)
    of_sample = sample.weights * residuals if is_weighted else residuals
    rest = totals - predicted - sample.areas.sum(of_sample)
    if _is_negligible(rest, totals):
        return of_frame, of_sample
    if is_weighted:
        strata = sample.selection.strata
        excess = (sample.weights - 1) * (residuals - strata.spread(ratio(strata.sum(residuals), strata.sizes)))
        shares = np.maximum(-sample.areas.spread(np.sign(rest)) * excess, 0) ** 2
        of_sample = of_sample + _spread(rest, shares, sample.areas)
        rest = np.where(sample.areas.sizes == 0, rest, 0.0)
        if not rest.any():
            return of_frame, of_sample
    of_frame = np.zeros(frame.size) if of_frame is None else of_frame
    shares = np.abs(of_frame)
    shares[sample.known_rows()[0]] = 0
    return of_frame + _spread(rest, shares, frame.areas), of_sample


def _is_negligible(gaps: Array, totals: Array) -> bool:
    return bool((np.abs(gaps) <= _ROUNDING * np.abs(totals)).all())


def _spread(amounts: Array, shares: Array, groups: Groups) -> Array:
    """Each group's amount over its units; equally where all their shares are 0."""
    shares = shares + groups.spread(groups.sum(shares) == 0)
    return np.asarray(shares * groups.spread(ratio(amounts, groups.sum(shares))))
