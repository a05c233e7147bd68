"""The indicators that a study asks for, and their computation for each area."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.base.intervals import DEFAULT_LEVEL
from simstudy.errors import ConfigError
from simstudy.indicators.definitions import BUILT_IN, Indicator, ShapeIndicator, SumIndicator, quantile


class Units(Protocol):
    """A set of units whose columns can be read by name: a frame or a sample."""

    def column(self, name: str) -> Array: ...


@dataclass(frozen=True)
class Targets:
    """The indicators that a study estimates, with the poverty line and the confidence level that apply to them."""

    indicators: tuple[Indicator, ...] = (BUILT_IN["total"],)
    threshold: float = 0.0
    """The poverty line that all units share. It is NaN if `threshold_column` is set."""
    threshold_column: str | None = None
    """The column that holds each unit's poverty line, or None if all units share `threshold`."""
    level: float = DEFAULT_LEVEL
    """The confidence level of the intervals, as a proportion such as 0.95."""
    has_student_intervals: bool = False
    """Whether an interval from a design variance uses Student's t, with the design's degrees of freedom."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(indicator.name for indicator in self.indicators)

    @property
    def sums(self) -> list[SumIndicator]:
        """The indicators that are sums or means of one term for each unit, such as the total and the head count."""
        return [indicator for indicator in self.indicators if isinstance(indicator, SumIndicator)]

    @property
    def shapes(self) -> list[ShapeIndicator]:
        """The indicators that depend on an area's whole distribution, such as quantiles and the Gini coefficient."""
        return [indicator for indicator in self.indicators if isinstance(indicator, ShapeIndicator)]

    @property
    def follow_from_totals(self) -> bool:
        """Whether every indicator in `sums` is a total or a mean of the response, and so follows from its totals.

        The indicators in `shapes` are not considered.
        """
        return all(indicator.term == "value" for indicator in self.sums)

    def lines(self, units: Units | None) -> float | Array:
        """Return the poverty line: one number, or an array for `units` if each unit has its own line."""
        if self.threshold_column is None:
            return self.threshold
        if units is None:
            raise ConfigError(
                "`threshold` is a column, so each unit has its own poverty line. Pass the sample or the frame that y "
                "belongs to as the last argument: `targets.of(y, weights, areas, units)`."
            )
        return units.column(self.threshold_column)

    def terms(self, indicator: SumIndicator, y: Array, units: Units | None) -> Array:
        """Return each unit's term of a sum indicator. `units` is needed only if the poverty line is a column."""
        return y if indicator.term == "value" else indicator.terms(y, self.lines(units))

    def of(self, y: Array, weights: Array | None, areas: Groups, units: Units | None = None) -> dict[str, Array]:
        """Compute every indicator for each area from the values `y`, and return the arrays by indicator name.

        `weights` is None for equal weights. An area without units gets NaN. `units` is the sample or the frame that `y`
        belongs to, and is needed only if the poverty line is a column.
        """
        values = {
            indicator.name: area_sum(indicator, self.terms(indicator, y, units), weights, areas)
            for indicator in self.sums
        }
        if self.shapes:
            shapes = np.full((len(self.shapes), len(areas)), np.nan)
            for area, rows in enumerate(areas.members()):
                if len(rows):
                    shapes[:, area] = self.shapes_of(y[None, rows], None if weights is None else weights[rows])[:, 0]
            values |= {indicator.name: row for indicator, row in zip(self.shapes, shapes, strict=True)}
        return {name: values[name] for name in self.names}

    def shapes_of(self, rows: Array, weights: Array | None) -> Array:
        """Compute the indicators in `shapes` for several versions of one area's values, such as pseudo-populations.

        `rows` has shape (versions, units), and may be sorted in place. `weights` has a value for each unit, or is None.
        The result has shape (indicators, versions).
        """
        if weights is None or (weights == 1).all():
            rows.sort(axis=1)
            weights = None
        else:
            order = rows.argsort(axis=1)
            rows, weights = np.take_along_axis(rows, order, axis=1), weights[order]
        return np.array([indicator.compute(rows, weights, self.threshold) for indicator in self.shapes])


def area_sum(indicator: SumIndicator, terms: Array, weights: Array | None, areas: Groups) -> Array:
    """Return each area's weighted sum of `terms`, or their mean if the indicator is a mean; NaN for an empty area."""
    sums = areas.sum(terms if weights is None else weights * terms)
    if indicator.is_mean:
        return ratio(sums, areas.sizes if weights is None else areas.sum(weights), np.nan)
    return np.where(areas.sizes > 0, sums, np.nan)


def default_threshold(y: Array, weights: Array | None = None) -> float:
    """Return the default poverty line, which is 60% of the (weighted) median of `y`."""
    order = np.argsort(y)[None]
    return 0.6 * float(quantile(y[order], None if weights is None else weights[order], 0.0, share=0.5)[0])
