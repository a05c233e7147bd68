"""Checking what an estimator returns, and arranging it as arrays of indicators by areas."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio, read_only
from simstudy.errors import FitError, listing
from simstudy.plugins.interface import Estimate
from simstudy.plugins.pandas_series import by_label
from simstudy.population.frame import Frame
from simstudy.sample.sample import Sample


class InfiniteEstimateError(FitError):
    """An estimator returned infinity. Unlike other failures of a fit, its traceback is stored with the event."""


def predictions_of(estimate: Estimate, units: Frame | Sample) -> Array | None:
    """The estimator's prediction for each unit of the register or of the sample, if it has any."""
    if (given := estimate.predictions) is None:
        return None
    if callable(given):
        values = np.asarray(given(units), dtype=float)
    else:
        values = np.asarray(given, dtype=float)
        whole = units if isinstance(units, Frame) else units.frame
        if values.shape == (whole.size,) and isinstance(units, Sample):
            values = values[units.index]
    if values.shape != (units.size,):
        raise ValueError(f"the estimator's predictions have shape {values.shape}; expected one for each unit")
    return values


def checked(values: Any, labels: Sequence[str], what: str) -> Array:
    is_series = hasattr(values, "reindex") and hasattr(values, "index") and values.ndim == 1
    array = by_label(values, labels) if is_series else np.array(values, dtype=float)
    if array.shape != (len(labels),):
        raise ValueError(
            f"the estimator's {what} have shape {array.shape}; expected one for each of {len(labels)} domains"
        )
    if np.isinf(array).any():
        raise InfiniteEstimateError(
            f"the estimator's {what} are infinite in the domains {listing(np.array(labels)[np.isinf(array)])}"
        )
    return read_only(array)


def published(sample: Sample, estimate: Estimate) -> Array:
    """The study's indicators (rows) by area (columns)."""
    frame = sample.frame
    rows = []
    for name in sample.targets.names:
        if name in estimate.indicators:
            rows.append(checked(estimate.indicators[name], frame.areas.labels, f"values of {name}"))
        elif name == "mean" and "total" in estimate.indicators:
            totals = checked(estimate.indicators["total"], frame.areas.labels, "values of total")
            rows.append(ratio(totals, frame.area_masses, np.nan))
        elif name in ("total", "mean") and estimate.totals is not None and frame.totals_suffice:
            totals = frame.area_sum(estimate.totals)
            rows.append(totals if name == "total" else ratio(totals, frame.area_sizes, np.nan))
        else:
            raise ValueError(f"the estimator gave no '{name}'")
    return np.array(rows)


def own_mse(sample: Sample, estimate: Estimate) -> Array:
    """The MSE that the estimator itself gives, laid out as `published`."""
    given = estimate.mse() if callable(estimate.mse) else estimate.mse
    if given is None and estimate.interval is None:
        raise ValueError("the estimator gave no MSE of its own")
    given = {} if given is None else given
    return _laid_out(sample, given if isinstance(given, Mapping) else {"total": given}, "MSEs", power=2)


def own_interval(sample: Sample, estimate: Estimate) -> Array | None:
    """The lower and the upper ends that the estimator itself gives, each laid out as `published`."""
    given = estimate.interval() if callable(estimate.interval) else estimate.interval
    if given is None:
        return None
    if not math.isclose(estimate.level, sample.targets.level):
        sample.warn("other_level", f"its own intervals are of {100 * estimate.level:g}%, and are not used")
        return None
    by_name = given if isinstance(given, Mapping) else {"total": given}
    if any(len(ends) != 2 for ends in by_name.values()):
        raise ValueError("the estimator's interval must be a pair of the lower ends and the upper ends")
    lower, upper = (
        _laid_out(sample, {name: ends[side] for name, ends in by_name.items()}, "interval's ends", power=1)
        for side in (0, 1)
    )
    if (lower > upper).any():
        raise ValueError("the estimator's interval has a lower end above its upper end")
    return np.array([lower, upper])


def _laid_out(sample: Sample, by_name: Mapping[str, Any], what: str, power: int) -> Array:
    """Indicators by areas. The mean's figures follow from the total's, over this power of the area's size."""
    areas = sample.frame.areas
    values = {name: checked(figures, areas.labels, f"{what} of {name}") for name, figures in by_name.items()}
    if "total" in values:
        values.setdefault("mean", ratio(values["total"], sample.frame.area_masses**power, np.nan))
    return np.array([values.get(name, np.full(len(areas), np.nan)) for name in sample.targets.names])
