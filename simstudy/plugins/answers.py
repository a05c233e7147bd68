"""Checking what an estimator returns, and arranging it as arrays of indicators by areas."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio, read_only
from simstudy.errors import FitError, listing
from simstudy.plugins.interface import Estimate
from simstudy.plugins.pandas_series import values_by_domain
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class InfiniteEstimateError(FitError):
    """An estimator returned infinity. Unlike other failures of a fit, its traceback is stored with the event."""


def predictions_of(estimate: Estimate, units: Frame | Sample) -> Array | None:
    """Return the estimator's prediction for each unit of a frame or a sample, or None if it predicts no units."""
    if (given := estimate.predictions) is None:
        return None
    if callable(given):
        values = np.asarray(given(units), dtype=float)
    else:
        values = np.asarray(given, dtype=float)
        frame = units if isinstance(units, Frame) else units.frame
        if values.shape == (frame.size,) and isinstance(units, Sample):
            values = values[units.index]
    if values.shape != (units.size,):
        raise ValueError(f"the estimator's predictions have shape {values.shape}; expected one for each unit")
    return values


def checked_array(values: Any, labels: Sequence[str], description: str) -> Array:
    """Convert an estimator's values to a read-only array of floats, with one value for each label.

    A pandas Series is matched to the labels by its index. A wrong shape or an infinite value raises an error, whose
    message calls the values by `description`, such as "totals".
    """
    is_series = hasattr(values, "reindex") and hasattr(values, "index") and values.ndim == 1
    array = values_by_domain(values, labels) if is_series else np.array(values, dtype=float)
    if array.shape != (len(labels),):
        raise ValueError(
            f"the estimator's {description} have shape {array.shape}; expected one for each of {len(labels)} domains"
        )
    if np.isinf(array).any():
        raise InfiniteEstimateError(
            f"the estimator's {description} are infinite in the domains {listing(np.array(labels)[np.isinf(array)])}"
        )
    return read_only(array)


def indicator_estimates(sample: Sample, estimate: Estimate) -> Array:
    """Return an estimate's values of the study's indicators, as an array of shape (indicators, areas).

    Totals and means that the estimator did not return directly are derived: means from the areas' totals, or both from
    the domains' totals.
    """
    frame = sample.frame
    rows = []
    for name in sample.targets.names:
        if name in estimate.indicators:
            rows.append(checked_array(estimate.indicators[name], frame.areas.labels, f"values of {name}"))
        elif name == "mean" and "total" in estimate.indicators:
            totals = checked_array(estimate.indicators["total"], frame.areas.labels, "values of total")
            rows.append(ratio(totals, frame.area_masses, np.nan))
        elif name in ("total", "mean") and estimate.totals is not None and frame.totals_suffice:
            totals = frame.area_sum(estimate.totals)
            rows.append(totals if name == "total" else ratio(totals, frame.area_sizes, np.nan))
        else:
            raise ValueError(f"the estimator returned no values for the indicator '{name}'")
    return np.array(rows)


def own_mse(sample: Sample, estimate: Estimate) -> Array:
    """Return the MSEs that the estimator itself supplies, as an array of shape (indicators, areas).

    An indicator without an MSE gets NaN. A ValueError is raised if the estimate has neither an MSE nor an interval.
    """
    given = estimate.mse() if callable(estimate.mse) else estimate.mse
    if given is None and estimate.interval is None:
        raise ValueError("the estimator returned no MSE, which `mse: analytic` needs. Use a bootstrap as `mse`")
    given = {} if given is None else given
    return _as_indicators_by_areas(sample, given if isinstance(given, Mapping) else {"total": given}, "MSEs", power=2)


def own_interval(sample: Sample, estimate: Estimate) -> Array | None:
    """Return the confidence intervals that the estimator itself supplies, with shape (2, indicators, areas).

    The lower ends come first. The result is None if there are no intervals, or if their confidence level is not the
    study's.
    """
    given = estimate.interval() if callable(estimate.interval) else estimate.interval
    if given is None:
        return None
    if not math.isclose(estimate.level, sample.targets.level):
        sample.warn(
            "other_level",
            f"the estimator's own intervals are not used, because their confidence level is {100 * estimate.level:g}% "
            f"and `report.level` is {100 * sample.targets.level:g}%",
        )
        return None
    by_name = given if isinstance(given, Mapping) else {"total": given}
    if any(len(ends) != 2 for ends in by_name.values()):
        raise ValueError("the estimator's interval must be a pair of the lower ends and the upper ends")
    lower, upper = (
        _as_indicators_by_areas(
            sample, {name: ends[side] for name, ends in by_name.items()}, "interval's ends", power=1
        )
        for side in (0, 1)
    )
    if (lower > upper).any():
        raise ValueError("the estimator's interval has a lower end above its upper end")
    return np.array([lower, upper])


def _as_indicators_by_areas(sample: Sample, by_name: Mapping[str, Any], description: str, power: int) -> Array:
    """Stack values that are given by indicator name into an array (indicators, areas), with NaN for missing ones.

    If the mean has no values, it gets the total's, divided by the area's size raised to `power`. The power is 2 for an
    MSE, and 1 for the end of an interval.
    """
    areas = sample.frame.areas
    values = {name: checked_array(given, areas.labels, f"{description} of {name}") for name, given in by_name.items()}
    if "total" in values:
        values.setdefault("mean", ratio(values["total"], sample.frame.area_masses**power, np.nan))
    return np.array([values.get(name, np.full(len(areas), np.nan)) for name in sample.targets.names])
