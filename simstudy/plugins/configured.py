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
from simstudy.plugins.answers import checked_array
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
    """The validated value of every option, including the defaults.

    Once the population has been read, an option that names a table holds the table's rows instead.
    """

    @property
    def sees_response(self) -> bool:
        """Whether the method is an oracle under these options, which means that it reads the population's response."""
        declared = self.method.sees_response
        return bool(declared(self.options) if callable(declared) else declared)

    def needs(self, indicators: Sequence[Indicator]) -> list[Requirement]:
        """Return what the method requires of the data and the design, with these options and for these indicators."""
        method = self.method
        is_linear = method.linear(self.options) if callable(method.linear) else method.linear
        predicts_units = method.basis == "model" and not method.area_level
        beyond_totals = any(indicator.name not in ("total", "mean") for indicator in indicators)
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
                raise ConfigError(
                    f"the method '{method.name}' lists '{need}' in `needs`, but there is no such requirement. "
                    f"{suggestion(need, known)}"
                )
        return [need for need, is_needed in implied.items() if is_needed] + [Requirement(need) for need in declared]

    def apply(self, sample: Sample, response: Array | None = None) -> Estimate:
        """Call the method on the sample, and return its result as an `Estimate` whose totals have been checked.

        `response` is the whole population's response. It is passed on only if the method is an oracle.
        """
        # A method may change a list among its options, and that must not affect the next replicate.
        options = deepcopy(self.options) if self._has_mutable_options else self.options
        view = sample.seen_by(self.name, response if self.sees_response else None)
        if self.method.source and sample.frame.breakdown:  # a plugin's cached results may be for other areas
            view = view.in_context(by_response=Cache(), by_units=Cache())
        if self.method.basis == "model" and not self.method.area_level:
            view = view.with_positive_weights()
        answer = self.method.function(view, **options)
        if answer is None:
            raise TypeError("the estimator returned None instead of domain totals or an Estimate")
        estimate = answer if isinstance(answer, Estimate) else Estimate(answer)
        # `predicted_totals` records its predictions. They are valid only if its totals were returned unchanged.
        recorded_totals, recorded_predictions = view.context.predicted.pop(self.name, (None, None))
        if estimate.totals is None:
            return estimate
        totals = checked_array(estimate.totals, sample.frame.domains.labels, "totals")
        uses_recorded = (
            estimate.predictions is None and recorded_totals is not None and np.array_equal(recorded_totals, totals)
        )
        predictions = recorded_predictions if uses_recorded else estimate.predictions
        return replace(estimate, totals=sample.publishable(totals), predictions=predictions)

    @cached_property
    def _has_mutable_options(self) -> bool:
        return not _is_immutable(tuple(self.options.values()))


def _is_immutable(value: object) -> bool:
    """Whether the value is a string, a number, None, or a tuple of such values, and so cannot be changed in place."""
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    return isinstance(value, str | int | float | None)


def with_estimators(sample: Sample, estimators: Sequence[ConfiguredMethod], response: Array | None) -> Sample:
    """Return the sample with these estimators attached, so that `estimate_of` can apply them by name.

    `response` is the whole population's response. Only the estimators that are declared as oracles receive it.
    """
    others = {
        estimator.name: partial(estimator.apply, response=response if estimator.sees_response else None)
        for estimator in estimators
    }
    return sample.in_context(others=others)
