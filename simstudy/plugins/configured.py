"""A method with its options, and how it is applied to a sample."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.fields import as_list
from simstudy.errors import ConfigError, suggestion
from simstudy.indicators.definitions import Indicator
from simstudy.plugins.answers import checked
from simstudy.plugins.interface import Estimate, Method
from simstudy.plugins.requirements import Requirement
from simstudy.sample.context import Cache
from simstudy.sample.sample import Sample


@dataclass(frozen=True)
class ConfiguredMethod:
    """A method with the name and the options that a config gives it."""

    name: str
    method: Method
    options: dict[str, Any]
    """Checked, and with each table that they name as its rows once the population has been read."""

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
            Requirement.DESIGN_VARIANCE: has_design_variance,
            Requirement.SIMPLE_DESIGN: has_design_variance and method.basis != "design",
        }
        declared = as_list(method.needs(self.options) or ()) if callable(method.needs) else method.needs
        known = [need.value for need in Requirement]
        for need in declared:
            if need not in known:
                raise ConfigError(f"the method '{method.name}' cannot need '{need}'. {suggestion(need, known)}")
        return [need for need, holds in implied.items() if holds] + [Requirement(need) for need in declared]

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

    @cached_property
    def _has_mutable_options(self) -> bool:
        return not _is_frozen(tuple(self.options.values()))


def _is_frozen(value: object) -> bool:
    return all(map(_is_frozen, value)) if isinstance(value, tuple) else isinstance(value, str | int | float | None)


def with_estimators(sample: Sample, estimators: Sequence[ConfiguredMethod], response: Array | None) -> Sample:
    """A sample on which `estimate_of` finds these. The population's response goes to declared oracles alone."""
    others = {item.name: partial(item.apply, response=response if item.sees_response else None) for item in estimators}
    return sample.in_context(others=others)
