"""An estimator of a study: a method with its options, applied to samples."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio, read_only
from simstudy.base.own_code import is_ours, with_its_code
from simstudy.config.fields import as_list
from simstudy.design.context import Cache
from simstudy.design.sample import Sample
from simstudy.errors import ConfigError, FitError, listing, suggestion
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.interface import Estimate, Method
from simstudy.plugins.mse import MseEstimator
from simstudy.plugins.requirements import Requirement
from simstudy.plugins.series import by_label
from simstudy.population.frame import Frame


@dataclass(frozen=True)
class BoundEstimator:
    name: str
    method: Method
    options: dict[str, Any]
    """Checked, and with each table that they name as its rows once the population has been read."""
    mse: MseEstimator | None = None
    own_mse_misfit: str | None = None
    """Why an MSE that it returns unasked does not fit the design, if it does not."""

    @property
    def sees_response(self) -> bool:
        declared = self.method.sees_response
        return bool(declared(self.options) if callable(declared) else declared)

    def needs(self, indicators: Sequence[Indicator]) -> list[Requirement]:
        """What the method needs of the data and the design, with these options and for these indicators."""
        method = self.method
        is_linear = method.linear(self.options) if callable(method.linear) else method.linear
        predicts_units = method.basis == "model" and not method.area_level
        beyond_totals = any(item.name not in ("total", "mean") for item in indicators)
        has_design_variance = method.design_variance == "estimate"
        implied = {
            Requirement.UNITS: not method.area_level,
            Requirement.EACH_X: not is_linear or (predicts_units and beyond_totals),
            Requirement.EQUAL_UNITS: not method.indicators,
            Requirement.WHOLE_RESPONSE: self.sees_response,
            Requirement.FULL_RESPONSE: has_design_variance,
            Requirement.SIMPLE_DESIGN: has_design_variance and method.basis != "design",
        }
        declared = as_list(method.needs(self.options) or ()) if callable(method.needs) else method.needs
        known = [need.value for need in Requirement]
        for need in declared:
            if need not in known:
                raise ConfigError(f"the method '{method.name}' cannot need '{need}'. {suggestion(need, known)}")
        return [need for need, holds in implied.items() if holds] + [Requirement(need) for need in declared]

    def has_mse_in(self, replicate: int) -> bool:
        return self.mse is not None and replicate <= (self.mse.replicates or replicate)

    def apply(self, sample: Sample, response: Array | None = None) -> Estimate:
        # A method that changes a list among its options must not reach the next replicate.
        options = deepcopy(self.options) if self._has_mutable_options else self.options
        seen = sample.seen_by(self.name, response if self.sees_response else None)
        if self.method.source and sample.frame.breakdown:  # what a plugin has cached may be by other areas
            seen = seen.in_context(by_response=Cache(), by_units=Cache())
        if self.method.basis == "model" and not self.method.area_level:
            seen = seen.with_positive_weights()
        answer = self.method.function(seen, **options)
        if answer is None:
            raise TypeError("the estimator returned None instead of domain totals or an Estimate")
        estimate = answer if isinstance(answer, Estimate) else Estimate(answer)
        made, predicted = seen.context.predicted.pop(self.name, (None, None))
        if estimate.totals is None:
            return estimate
        totals = checked(estimate.totals, sample.frame.domains.labels, "totals")
        is_noted = estimate.predictions is None and made is not None and np.array_equal(made, totals)
        predictions = predicted if is_noted else estimate.predictions
        return replace(estimate, totals=sample.publishable(totals), predictions=predictions)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = (self.name, self.method, self.options, self.mse, self.own_mse_misfit)
        return (BoundEstimator, fields) if is_ours(self.method.function) else with_its_code(BoundEstimator, fields)

    @cached_property
    def _has_mutable_options(self) -> bool:
        return not _is_frozen(tuple(self.options.values()))


def _is_frozen(value: object) -> bool:
    return all(map(_is_frozen, value)) if isinstance(value, tuple) else isinstance(value, str | int | float | None)


def with_estimators(sample: Sample, estimators: Sequence[BoundEstimator], response: Array | None) -> Sample:
    """A sample on which `estimate_of` finds these. The population's response goes to declared oracles alone."""
    others = {item.name: partial(item.apply, response=response if item.sees_response else None) for item in estimators}
    return sample.in_context(others=others)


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
        raise FitError(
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
