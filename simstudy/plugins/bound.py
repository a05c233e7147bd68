"""An estimator of a study: a method with its options, applied to samples."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio, read_only
from simstudy.design.sample import Sample
from simstudy.errors import ConfigError, FitError, listing, suggestion
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.interface import Estimate, Method
from simstudy.plugins.mse import MseEstimator
from simstudy.plugins.requirements import Requirement


@dataclass(frozen=True)
class BoundEstimator:
    name: str
    method: Method
    options: Mapping[str, Any]
    mse: MseEstimator | None = None

    @property
    def sees_response(self) -> bool:
        return self.method.sees_response is not None and self.method.sees_response(self.options)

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
            Requirement.EQUAL_UNITS: method.works_by_domain or not method.indicators,
            Requirement.WHOLE_RESPONSE: self.sees_response,
            Requirement.FULL_RESPONSE: has_design_variance,
            Requirement.SIMPLE_DESIGN: has_design_variance and method.basis != "design",
        }
        declared = method.needs(self.options) if callable(method.needs) else method.needs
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
        answer = self.method.function(sample.seen_by(self.name, response if self.sees_response else None), **options)
        if answer is None:
            raise TypeError("the estimator returned None instead of domain totals or an Estimate")
        estimate = answer if isinstance(answer, Estimate) else Estimate(answer)
        if estimate.totals is None:
            return estimate
        totals = checked(estimate.totals, sample.frame.domains.labels, "totals")
        return replace(estimate, totals=sample.publishable(totals))

    @cached_property
    def _has_mutable_options(self) -> bool:
        return not _is_frozen(tuple(self.options.values()))


def _is_frozen(value: object) -> bool:
    return all(map(_is_frozen, value)) if isinstance(value, tuple) else isinstance(value, str | int | float | None)


def with_estimators(sample: Sample, estimators: Sequence[BoundEstimator], response: Array | None) -> Sample:
    """A sample on which `estimate_of` finds these. The population's response goes to declared oracles alone."""
    others = {item.name: partial(item.apply, response=response if item.sees_response else None) for item in estimators}
    return sample.in_context(others=others)


def _by_label(series: Any, labels: Sequence[str]) -> Array:
    """A pandas Series, indexed by the domains' labels or by their numbers from 0. A domain that it lacks is NaN."""
    position = {label: place for place, label in enumerate(labels)}
    keys = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in series.index]
    keys = [int(key) if isinstance(key, float) and key.is_integer() else key for key in keys]
    readings = []
    if all(str(key) in position for key in keys):
        readings.append([position[str(key)] for key in keys])
    if all(isinstance(key, int | np.integer) and 0 <= key < len(labels) for key in keys):
        readings.append(keys)
    if not readings or readings[0] != readings[-1] or len(set(keys)) < len(keys):
        raise ValueError(
            f"the estimator's Series has the index {listing(keys)}, which does not tell the domains {listing(labels)} "
            "apart. Index it by their labels as text, or return an array"
        )
    array = np.full(len(labels), np.nan)
    array[readings[0]] = series.to_numpy(dtype=float, na_value=np.nan)
    return array


def checked(values: Any, labels: Sequence[str], what: str) -> Array:
    is_series = hasattr(values, "reindex") and hasattr(values, "index") and values.ndim == 1
    array = _by_label(values, labels) if is_series else np.array(values, dtype=float)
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
        elif name in ("total", "mean") and estimate.totals is not None and frame.totals_suffice:
            totals = frame.area_sum(estimate.totals)
            rows.append(totals if name == "total" else ratio(totals, frame.area_sizes, np.nan))
        else:
            raise ValueError(f"the estimator gave no '{name}'")
    return np.array(rows)


def own_mse(sample: Sample, estimate: Estimate) -> Array:
    """The MSE that the estimator itself gives, laid out as `published`."""
    given = estimate.mse() if callable(estimate.mse) else estimate.mse
    if given is None:
        raise ValueError("the estimator gave no MSE of its own")
    areas = sample.frame.areas
    by_name = given if isinstance(given, Mapping) else {"total": given}
    values = {name: checked(mse, areas.labels, f"MSEs of {name}") for name, mse in by_name.items()}
    if "total" in values:
        values.setdefault("mean", ratio(values["total"], sample.frame.area_sizes.astype(float) ** 2, np.nan))
    return np.array([values.get(name, np.full(len(areas), np.nan)) for name in sample.targets.names])
