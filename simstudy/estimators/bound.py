"""An estimator of a study: a method with its options, applied to samples."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.arrays import Array, ratio, read_only
from simstudy.design.sample import Sample
from simstudy.errors import FitError, listing
from simstudy.estimators.interface import Estimate, Method


@dataclass(frozen=True)
class MsePlan:
    method: str
    draws: int
    replicates: int | None


@dataclass(frozen=True)
class BoundEstimator:
    name: str
    method: Method
    options: Mapping[str, Any]
    mse: MsePlan | None = None

    @property
    def sees_response(self) -> bool:
        return self.method.sees_response is not None and self.method.sees_response(self.options)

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
        return replace(estimate, totals=checked(estimate.totals, sample.frame.domains.labels, "totals"))


def with_estimators(sample: Sample, estimators: Sequence[BoundEstimator], response: Array | None) -> Sample:
    """A sample on which `estimate_of` finds these. The population's response goes to declared oracles alone."""
    others = {item.name: partial(item.apply, response=response if item.sees_response else None) for item in estimators}
    return replace(sample, others=others)


def checked(values: Any, labels: Sequence[str], what: str) -> Array:
    array = np.array(values, dtype=float)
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
            rows.append(totals if name == "total" else ratio(totals, frame.areas.sizes, np.nan))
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
        values.setdefault("mean", ratio(values["total"], areas.sizes.astype(float) ** 2, np.nan))
    return np.array([values.get(name, np.full(len(areas), np.nan)) for name in sample.targets.names])
