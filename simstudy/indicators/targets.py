"""The indicators that a study asks for, worked out by area."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.base.intervals import USUAL_LEVEL
from simstudy.errors import ConfigError
from simstudy.indicators.definitions import BUILT_IN, Indicator, ShapeIndicator, SumIndicator, quantile


class Units(Protocol):
    """A frame or a sample."""

    def column(self, name: str) -> Array: ...


@dataclass(frozen=True)
class Targets:
    indicators: tuple[Indicator, ...] = (BUILT_IN["total"],)
    threshold: float = 0.0
    threshold_column: str | None = None
    """Where each unit has its own poverty line. `threshold` is then NaN."""
    level: float = USUAL_LEVEL
    """That of the intervals, as a share."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(indicator.name for indicator in self.indicators)

    @property
    def sums(self) -> list[SumIndicator]:
        return [indicator for indicator in self.indicators if isinstance(indicator, SumIndicator)]

    @property
    def shapes(self) -> list[ShapeIndicator]:
        return [indicator for indicator in self.indicators if isinstance(indicator, ShapeIndicator)]

    @property
    def follow_from_totals(self) -> bool:
        return all(indicator.term == "value" for indicator in self.sums)

    def lines(self, units: Units | None) -> float | Array:
        if self.threshold_column is None:
            return self.threshold
        if units is None:
            raise ConfigError("`threshold` is a column, so `targets.of` also needs the sample or frame that y is of.")
        return units.column(self.threshold_column)

    def terms(self, indicator: SumIndicator, y: Array, units: Units | None) -> Array:
        return y if indicator.term == "value" else indicator.terms(y, self.lines(units))

    def of(self, y: Array, weights: Array | None, areas: Groups, units: Units | None = None) -> dict[str, Array]:
        """Each indicator of these values, by area; NaN for an area without any."""
        values = {item.name: area_sum(item, self.terms(item, y, units), weights, areas) for item in self.sums}
        if self.shapes:
            shapes = np.full((len(self.shapes), len(areas)), np.nan)
            for area, rows in enumerate(areas.members()):
                if len(rows):
                    shapes[:, area] = self.shapes_of(y[None, rows], None if weights is None else weights[rows])[:, 0]
            values |= {item.name: row for item, row in zip(self.shapes, shapes, strict=True)}
        return {name: values[name] for name in self.names}

    def shapes_of(self, rows: Array, weights: Array | None) -> Array:
        """Shape indicators (first axis) of each row of one area's values. The rows may be reordered in place."""
        if weights is None or (weights == 1).all():
            rows.sort(axis=1)
            weights = None
        else:
            order = rows.argsort(axis=1)
            rows, weights = np.take_along_axis(rows, order, axis=1), weights[order]
        return np.array([indicator.compute(rows, weights, self.threshold) for indicator in self.shapes])


def area_sum(indicator: SumIndicator, terms: Array, weights: Array | None, areas: Groups) -> Array:
    sums = areas.sum(terms if weights is None else weights * terms)
    if indicator.is_mean:
        return ratio(sums, areas.sizes if weights is None else areas.sum(weights), np.nan)
    return np.where(areas.sizes > 0, sums, np.nan)


def default_threshold(y: Array, weights: Array | None = None) -> float:
    """60% of the median."""
    order = np.argsort(y)[None]
    return 0.6 * float(quantile(y[order], None if weights is None else weights[order], 0.0, share=0.5)[0])
