"""An estimator of a study: a method with its options, applied to samples."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.base.arrays import Array, ratio, read_only
from simstudy.design.sample import Sample
from simstudy.errors import FitError, listing
from simstudy.plugins.interface import Estimate, Method

FOR_ANY_ESTIMATOR = ("population_bootstrap", "neighbour_bootstrap")


@dataclass(frozen=True)
class MsePlan:
    method: str
    draws: int
    replicates: int | None
    match: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()

    def described(self) -> dict[str, Any]:
        """Options that are not set are left out, so that a new one leaves stored fingerprints as they are."""
        return {key: value for key, value in asdict(self).items() if value != ()}


@dataclass(frozen=True)
class BoundEstimator:
    name: str
    method: Method
    options: Mapping[str, Any]
    mse: MsePlan | None = None

    @property
    def sees_response(self) -> bool:
        return self.method.sees_response is not None and self.method.sees_response(self.options)

    @property
    def is_linear(self) -> bool:
        return self.method.linear(self.options) if callable(self.method.linear) else self.method.linear

    def has_mse_in(self, replicate: int) -> bool:
        return self.mse is not None and replicate <= (self.mse.replicates or replicate)

    def apply(self, sample: Sample, response: Array | None = None) -> Estimate:
        # A plugin that changes a list among its options must not reach the next replicate.
        options = self.options if self.method.is_built_in else deepcopy(self.options)
        answer = self.method.function(sample.seen_by(self.name, response if self.sees_response else None), **options)
        if answer is None:
            raise TypeError("the estimator returned None instead of domain totals or an Estimate")
        estimate = answer if isinstance(answer, Estimate) else Estimate(answer)
        if estimate.totals is None:
            return estimate
        totals = checked(estimate.totals, sample.frame.domains.labels, "totals")
        if sample.own_frame:  # it may have domains that only inform the fit
            totals = read_only(np.where(sample.frame.domains.sizes > 0, totals, np.nan))
        return replace(estimate, totals=totals)


def with_estimators(sample: Sample, estimators: Sequence[BoundEstimator], response: Array | None) -> Sample:
    """A sample on which `estimate_of` finds these. The population's response goes to declared oracles alone."""
    others = {item.name: partial(item.apply, response=response if item.sees_response else None) for item in estimators}
    return replace(sample, others=others)


def _by_label(series: Any, labels: Sequence[str]) -> Array:
    """A pandas Series, indexed by the domains' labels or by their numbers from 0. A domain that it lacks is NaN."""
    keys, position = list(series.index), {label: place for place, label in enumerate(labels)}
    keys = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in keys]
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
    frame, rows = sample.frame, []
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
