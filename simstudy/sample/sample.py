"""One sample, as an estimator reads it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.randomness import random_stream
from simstudy.config.fields import as_list
from simstudy.design.samplers.base import Sampler
from simstudy.design.samplers.calibrated import Calibrated
from simstudy.design.selection import Selection
from simstudy.indicators.definitions import TOTAL, SumIndicator
from simstudy.indicators.targets import Targets
from simstudy.population.frame import Frame
from simstudy.sample import variance
from simstudy.sample.columns import OWN_NAMES, sample_columns
from simstudy.sample.context import Cache, Event, Origin, PartlyShared
from simstudy.sample.dropped_columns import explain_dropped
from simstudy.sample.units import SampledUnits

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sample(SampledUnits):
    """Some units of the register, with their response. They are sorted by domain, and every array is read-only.

    A real survey may be less than that. Its kinds of sample, in `simstudy.survey_data`, override what they cannot do.
    """

    def to_pandas(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each sampled unit, with these columns, `domain`, `y`, `weight`, and its `row` in the frame.

        Where the design has them, it also has `stratum` and `cluster`. Codes are categories, with the frame's levels.

        Args:
            columns: By default all that an estimator can read, but for those with one of these names.
        """
        from simstudy.base.data_frames import data_frame

        if columns is None:
            both = set(self.source.column_names) - {"domain", "stratum", "cluster", *OWN_NAMES}
            columns = [name for name in self.frame.column_names if name in both]
        return data_frame(sample_columns(self, as_list(columns), first_row=0))

    # What the kinds of sample answer in their own ways

    def known_rows(self) -> tuple[Array, Array]:
        """The rows of the frame whose response is known, and that response."""
        return self.index, self.y

    def taken_from(self, population: Array, draw_own: Callable[[], Array]) -> Array:
        """This sample's part of a population's values. `draw_own` serves a sample that is no known part of it."""
        return np.asarray(population[self.index])

    def unsampled_sum(self, values: Array, own_values: Callable[[], Array]) -> Array:
        """Domain sums of the frame's values over the unsampled units. `own_values` gives those of the sampled ones."""
        values = np.array(values, dtype=float)
        values[self.index] = 0  # subtracting them instead could lose every digit to one huge value
        return self.frame.domain_sum(values)

    def publishable(self, totals: Array) -> Array:
        """The totals, with NaN for any domain that is not to be published."""
        return totals

    def direct_by_domain(self, indicator: SumIndicator) -> variance.Direct:
        """What an area-level model starts from."""
        return variance.direct_estimates(self, indicator)

    def direct_by_area(self) -> tuple[Array, Array]:
        """The direct estimates that a report compares with, and their variances: indicators by areas."""
        stated = replace(self, selection=replace(self.selection, is_stated=True)).in_context(events=[])
        return variance.direct_indicators(stated)

    def published_sizes(self) -> tuple[Array, Array]:
        """Each area's number of sampled units, and of units."""
        return self.areas.sizes, self.frame.area_sizes

    # The run

    @cached_property
    def rng(self) -> np.random.Generator:
        """The generator to draw from. It depends on the seed, the replicate and the estimator's name alone."""
        return random_stream(*self.context.seed, "estimator", self.context.name)

    def note_dropped(self, model: str, columns: Sequence[int]) -> None:
        """Record which columns of a model matrix a fit left out, if any."""
        if columns:
            own_rows = self.matrix(model) if model in self.source.models else None
            self.warn("dropped_columns", explain_dropped(self.frame.model(model), own_rows, columns))

    def release(self) -> None:
        """Free the fits now. They refer back to the sample, so otherwise they wait for the garbage collector."""
        self.context.by_response.clear()

    # Other samples from this one

    def in_context(self, **changes: Any) -> Self:
        """The same data, with these fields of the context changed."""
        view = object.__new__(type(self))
        view.__dict__.update(self.__dict__, context=self.context.changed(**changes))
        view.__dict__.pop("rng", None)
        return view

    def views(self) -> list[tuple[Self, slice]]:
        """This sample, and the same by each breakdown; each with its columns among a table's figures."""
        found = []
        start = 0
        for frame in self.frame.views:
            view = self
            if frame is not self.frame:
                view = self.in_context()
                view.__dict__["frame"] = frame
            found.append((view, slice(start, start := start + len(frame.areas))))
        return found

    def of_variable(
        self, frame: Frame, y: Array, targets: Targets, own_names: frozenset[Hashable], **more: Any
    ) -> Self:
        """The same units for another variable. Work that uses none of its `own_names` is shared."""
        context = self.context.changed(
            by_units=PartlyShared(self.context.by_units, own_names), by_response=Cache(), events=[]
        )
        return replace(self, frame=frame, y=y, targets=targets, context=context, **more)

    def seen_by(self, name: str, oracle: Array | None = None) -> Self:
        """The same sample and caches, with this estimator's own random stream."""
        return self.in_context(name=name, oracle=oracle)

    def with_response(self, y: Array) -> Self:
        """The same units with other values."""
        return replace(self, y=y, context=self.context.changed(by_response=Cache()))

    def with_units(self, frame: Frame, selection: Selection, y: Array) -> Sample:
        """A sample of other units, for the same estimators."""
        context = self.context.changed(by_units=Cache(), by_response=Cache())
        return Sample(frame, selection, y, self.targets, self.sampler, context)

    def reweighted(self, selection: Selection) -> Self:
        """The same units under other weights, with events of their own."""
        context = self.context.changed(by_units=Cache(), by_response=Cache(), events=[])
        return replace(self, selection=selection, context=context)

    def with_positive_weights(self) -> Self:
        """For weighted fits. A unit whose calibrated weight is negative stands for itself alone."""
        selection = self.selection
        if selection.calibration is None and selection.replicates is None:
            return self
        if selection.weights.min() >= 0:
            return self
        positive = replace(selection, weights=np.where(selection.weights < 0, 1.0, selection.weights))
        caches = self.cached("positive weights", lambda: self.reweighted(positive)).context
        return replace(self, selection=positive).in_context(by_units=caches.by_units, by_response=caches.by_response)

    def weighted_alike(self, sampler: Sampler, frame: Frame) -> Sampler:
        """A design for that frame, followed by the calibration that this sample has had."""
        formula = self.selection.calibration
        if formula is None or isinstance(sampler, Calibrated):
            return sampler
        return Calibrated(sampler, formula, frame.matrix(formula), frame.model(formula).domain_sums.sum(axis=0))

    # Names that plugins may read. The package itself asks the context, or the methods above.

    @property
    def seed(self) -> tuple[int | str, ...]:
        return self.context.seed

    @property
    def name(self) -> str:
        return self.context.name

    @property
    def others(self) -> Mapping[str, Callable[[Self], Any]]:
        return self.context.others

    @property
    def oracle(self) -> Array | None:
        return self.context.oracle

    @property
    def origin(self) -> Origin[Sample] | None:
        return self.context.origin

    @property
    def events(self) -> list[Event]:
        return self.context.events

    @property
    def own_frame(self) -> Frame | None:
        return None if self.source is self.frame else self.source

    @property
    def has_weights(self) -> bool:
        return self.selection.is_stated

    @property
    def given(self) -> Any:
        return None


def direct_means(sample: Sample) -> tuple[Array, Array]:
    """Each domain's design-weighted mean of the response and its design variance; NaN for an unsampled domain."""
    if not sample.has_units:
        return sample.direct_by_domain(TOTAL)[:2]
    return variance.mean_variances(sample, sample.y, sample.weights, sample.domains)
