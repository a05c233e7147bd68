"""The `Sample` that an estimator receives, and the direct estimates of its domain means."""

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
from simstudy.sample.columns import RESERVED_COLUMNS, sample_columns
from simstudy.sample.context import Cache, Event, Origin, VariableCache
from simstudy.sample.dropped_columns import explain_dropped
from simstudy.sample.units import SampledUnits

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sample(SampledUnits):
    """One sample, as an estimator receives it: the sampled units with their response, and the whole register.

    simstudy creates the sample, and passes it as the first argument of an estimator function. The units are sorted by
    domain, and every array is read-only. The methods that most estimators need are `column`, `matrix`, `groups`,
    `domain_sum`, `to_pandas`, `cached` and `warn`.

    A real survey may give less information: its units may not be linked to the register, or it may have only a direct
    estimate for each domain. The subclasses in `simstudy.survey_data` cover those cases.

    Attributes:
        y: The response of each sampled unit.
        weights: The design weight of each sampled unit.
        size: The number of sampled units.
        index: The position of each sampled unit in `frame`.
        domain: Each sampled unit's domain, as a number from 0.
        domains: The sampled units grouped by domain, as `Groups`.
        areas: The sampled units grouped by the areas for which estimates are published.
        strata: The sampled units grouped by stratum, or None if there is only one stratum.
        clusters: The sampled units grouped by cluster, or None if the design has no clusters.
        frame: The register, which has every unit of the population but no response.
        targets: The indicators to estimate, with the poverty line and the confidence level.
        rng: The random generator that the estimator must use for any random numbers.

    Example:
        Print what an estimator receives, and compute the Horvitz-Thompson totals from it.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("weighted_sum")
            ... def weighted_sum(sample: simstudy.Sample):
            ...     print(sample.y.tolist(), sample.domain.tolist(), sample.index.tolist())
            ...     return sample.domain_sum(sample.weights * sample.y)
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "weighted_sum"}],
            ... }
            >>> results = simstudy.estimate(config, jobs=1)
            [2.0, 4.0, 8.0, 10.0] [0, 0, 1, 1] [0, 1, 3, 4]
            >>> results.estimates["estimate"].tolist()
            [9.0, 27.0]
    """

    def to_pandas(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Return the sample as a DataFrame, with one row for each sampled unit.

        Args:
            columns: The columns to include. The default is all that an estimator may read, except any that have the
                name of a column that is added.

        Returns:
            The given columns, plus `domain`, `y`, `weight`, and `row`, which is the unit's position in the frame.
                `stratum` and `cluster` are added if the design has them. Codes become categories, with the frame's
                levels.

        Raises:
            ConfigError: If one of `columns` cannot be read, or clashes with a column that is added.
        """
        from simstudy.base.data_frames import data_frame

        if columns is None:
            in_sample = {*self.source.column_names, *self.measured} - {
                "domain",
                "stratum",
                "cluster",
                *RESERVED_COLUMNS,
            }
            columns = [name for name in (*self.frame.column_names, *self.measured) if name in in_sample]
        return data_frame(sample_columns(self, as_list(columns), first_row=0))

    # Methods that the subclasses for unlinked samples and area-level data override

    def known_rows(self) -> tuple[Array, Array]:
        """Return the positions of the frame's units whose response is known, and their responses.

        Both arrays are empty if the sample is not linked to the register.
        """
        return self.index, self.y

    def taken_from(self, population: Array, draw_own: Callable[[], Array]) -> Array:
        """Return the sampled units' part of values that were generated for the whole population.

        Args:
            population: One value for each unit of the frame.
            draw_own: A function that generates values for the sampled units. It is called only if the sample is not
                linked to the register.

        Returns:
            One value for each sampled unit.
        """
        return np.asarray(population[self.index])

    def unsampled_sum(self, values: Array, own_values: Callable[[], Array]) -> Array:
        """Sum values over the unsampled units of each domain.

        Args:
            values: One value for each unit of the frame.
            own_values: A function that returns the sampled units' values. It is called only if the sample is not linked
                to the register. Their sums are then subtracted, and no value may be negative.

        Returns:
            One sum for each domain.
        """
        values = np.array(values, dtype=float)
        values[self.index] = 0  # subtracting them instead could lose every digit to one huge value
        return self.frame.domain_sum(values)

    def publishable(self, totals: Array) -> Array:
        """Remove the totals of domains that must not be published, because only the sample has them.

        Args:
            totals: One estimated total for each domain.

        Returns:
            The totals, with NaN for any such domain.
        """
        return totals

    def direct_by_domain(self, indicator: SumIndicator) -> variance.Direct:
        """Return the direct estimates by domain that an area-level model takes as its data.

        Args:
            indicator: An indicator that has one term for each unit, from `targets.sums`.

        Returns:
            Each domain's design-weighted mean of the terms (`means`), its design variance (`variances`), and the
                inverse of its effective sample size (`scarcity`).
        """
        return variance.direct_estimates(self, indicator)

    def direct_by_area(self) -> tuple[Array, Array]:
        """Return the direct estimates with which a report compares the estimators, and their variances.

        Both arrays have the shape (indicators, areas). They are computed even for a real sample without weights, and no
        warnings are recorded.
        """
        stated = replace(self, selection=replace(self.selection, has_given_weights=True)).in_context(events=[])
        return variance.direct_indicators(stated)

    def published_sizes(self) -> tuple[Array, Array]:
        """Return each area's sample size and its population size, as they appear in the table of estimates."""
        return self.areas.sizes, self.frame.area_sizes

    # Randomness, warnings and memory

    @cached_property
    def rng(self) -> np.random.Generator:
        """The random generator that the estimator must use for any random numbers, so that its results can be repeated.

        It depends only on the study's seed, the replicate and the estimator's name.
        """
        return random_stream(*self.context.seed, "estimator", self.context.name)

    def note_dropped(self, model: str, columns: Sequence[int]) -> None:
        """Record a warning that a fit dropped columns of a model matrix. Nothing is recorded if there are none.

        Args:
            model: The value of an option of type `Formula`.
            columns: The positions of the dropped columns in the model matrix.
        """
        if columns:
            sample_matrix = self.matrix(model) if model in self.source.models else None
            self.warn("dropped_columns", explain_dropped(self.frame.model(model), sample_matrix, columns))

    def release(self) -> None:
        """Free the memory of the fits that are cached on this sample.

        The fits refer back to the sample, so they would otherwise stay until the garbage collector runs.
        """
        self.context.by_response.clear()

    # Samples derived from this one

    def in_context(self, **changes: Any) -> Self:
        """Return a copy of the sample in which some fields of its `context` are replaced.

        Args:
            **changes: The new values of the fields, such as `events=[]`.

        Returns:
            A sample that shares its data, and all other fields of the context, with this one.
        """
        view = object.__new__(type(self))
        view.__dict__.update(self.__dict__, context=self.context.changed(**changes))
        view.__dict__.pop("rng", None)
        return view

    def views(self) -> list[tuple[Self, slice]]:
        """Return this sample, followed by a view of it for each breakdown, in which the cells serve as the areas.

        Each comes in a pair with the slice of the columns that its areas occupy in an array of estimates.
        """
        views = []
        start = 0
        for frame in self.frame.views:
            view = self
            if frame is not self.frame:
                view = self.in_context()
                view.__dict__["frame"] = frame
            stop = start + len(frame.areas)
            views.append((view, slice(start, stop)))
            start = stop
        return views

    def of_variable(
        self, frame: Frame, y: Array, targets: Targets, own_names: frozenset[Hashable], **more: Any
    ) -> Self:
        """Return a sample of the same units for another variable, in a study of several variables.

        Args:
            frame: The register, as the other variable's estimators see it.
            y: The sampled units' values of the other variable.
            targets: The indicators to estimate for it.
            own_names: The names of the columns and models that differ between the variables.
            **more: New values for the further fields of a subclass.

        Returns:
            A sample with an empty log of events. It shares cached model matrices and similar results with this one, if
                they involve none of `own_names`.
        """
        context = self.context.changed(
            by_units=VariableCache(self.context.by_units, own_names), by_response=Cache(), events=[]
        )
        return replace(self, frame=frame, y=y, targets=targets, context=context, **more)

    def seen_by(self, name: str, oracle: Array | None = None) -> Self:
        """Return the sample as one estimator receives it, with that estimator's random stream.

        Args:
            name: The estimator's name.
            oracle: The whole population's response, if the estimator is an oracle.

        Returns:
            A sample that shares its data and its caches with this one.
        """
        return self.in_context(name=name, oracle=oracle)

    def with_response(self, y: Array) -> Self:
        """Return a sample of the same units with another response.

        Args:
            y: The new response of each sampled unit.

        Returns:
            A sample that keeps the results of `cached_for_units`, but not those of `cached`.
        """
        return replace(self, y=y, context=self.context.changed(by_response=Cache()))

    def with_units(self, frame: Frame, selection: Selection, y: Array) -> Sample:
        """Return a sample of other units, with the same indicators, design and estimators, as a bootstrap needs.

        Args:
            frame: The population from which the units were drawn.
            selection: The rows that were drawn, with their weights and strata.
            y: The response of each of those units.

        Returns:
            A sample with empty caches.
        """
        context = self.context.changed(by_units=Cache(), by_response=Cache())
        return Sample(frame, selection, y, self.targets, self.sampler, context)

    def drawn_again(self, sampler: Sampler, population: Array, rng: np.random.Generator) -> Sample:
        """Draw a new sample from a bootstrap's population, which has the units of this sample's frame.

        Args:
            sampler: The design by which to draw.
            population: The response of every unit of the frame.
            rng: The generator to draw from.

        Returns:
            A sample with empty caches.
        """
        # The population was made from observed values, so a design must not add its measurement error a second time.
        selection = sampler.with_response(population).draw(rng)
        return self.with_units(self.frame, selection, population[selection.rows])

    def reweighted(self, selection: Selection) -> Self:
        """Return a sample of the same units with other weights.

        Args:
            selection: The same rows as in `self.selection`, with the new weights.

        Returns:
            A sample with empty caches, and a separate log of events.
        """
        context = self.context.changed(by_units=Cache(), by_response=Cache(), events=[])
        return replace(self, selection=selection, context=context)

    def with_positive_weights(self) -> Self:
        """Return the sample with each negative weight replaced by 1, as a weighted model fit needs.

        Calibration can make a weight negative. Such a unit then represents only itself.
        """
        selection = self.selection
        if selection.calibration is None and selection.replicates is None:
            return self
        if selection.weights.min() >= 0:
            return self
        positive = replace(selection, weights=np.where(selection.weights < 0, 1.0, selection.weights))
        caches = self.cached("positive weights", lambda: self.reweighted(positive)).context
        return replace(self, selection=positive).in_context(by_units=caches.by_units, by_response=caches.by_response)

    def weighted_alike(self, sampler: Sampler, frame: Frame) -> Sampler:
        """Extend a sample design so that its weights are calibrated in the same way as this sample's.

        Args:
            sampler: A design that draws samples from `frame`.
            frame: The population whose totals the calibrated weights must reproduce.

        Returns:
            The design followed by calibration. It is `sampler` itself if this sample is not calibrated, or if `sampler`
                already calibrates.
        """
        formula = self.selection.calibration
        if formula is None or isinstance(sampler, Calibrated):
            return sampler
        return Calibrated(sampler, formula, frame.matrix(formula), frame.model(formula).domain_sums.sum(axis=0))

    # Shortcuts for plugins. simstudy itself uses the context, or the methods above.

    @property
    def seed(self) -> tuple[int | str, ...]:
        """The values that identify this sample's random streams, such as the study's seed and the replicate."""
        return self.context.seed

    @property
    def name(self) -> str:
        """The name of the estimator that is being applied to the sample."""
        return self.context.name

    @property
    def others(self) -> Mapping[str, Callable[[Self], Any]]:
        """The study's estimators by name, each as a function of the sample. `estimate_of` calls them with caching."""
        return self.context.others

    @property
    def oracle(self) -> Array | None:
        """The response of every unit of the frame, for a method that declares `sees_response`; otherwise None."""
        return self.context.oracle

    @property
    def origin(self) -> Origin[Sample] | None:
        """The original sample and the bootstrap population, if this is a bootstrap sample; otherwise None."""
        return self.context.origin

    @property
    def events(self) -> list[Event]:
        """The warnings and failures that have been recorded so far for this estimator on this sample."""
        return self.context.events

    @property
    def own_frame(self) -> Frame | None:
        """The sampled units' columns as a separate frame, if no id links them to the register; otherwise None."""
        return None if self.source is self.frame else self.source

    @property
    def has_weights(self) -> bool:
        """Whether the sample has design weights. Only a real sample can lack them."""
        return self.selection.has_given_weights

    @property
    def given(self) -> Any:
        """The `variances` and `sample_sizes` that came with the direct estimates under `areas`; otherwise None."""
        return None


def direct_means(sample: Sample) -> tuple[Array, Array]:
    """Return the direct estimate of each domain's mean, and its design variance.

    The estimate is the design-weighted mean of the response (the Hajek estimator). If the config has `areas`, the
    estimates and variances are the ones from that file.

    Args:
        sample: The sample that the estimator received.

    Returns:
        Two arrays, the means and their variances, in the order of `sample.domains.labels`. Both are NaN for an
            unsampled domain.

    Raises:
        ConfigError: If a real sample has no design weights.

    Example:
        Print the direct means of two regions, and their variances.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.estimator("hajek")
            ... def hajek(sample):
            ...     means, variances = simstudy.direct_means(sample)
            ...     print(means.round(2).tolist(), variances.round(2).tolist())
            ...     return means * sample.frame.domain_sizes
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "hajek"}],
            ... }
            >>> results = simstudy.estimate(config, jobs=1)
            [3.0, 9.0] [0.22, 0.22]
    """
    if not sample.has_units:
        return sample.direct_by_domain(TOTAL)[:2]
    return variance.mean_variances(sample, sample.y, sample.weights, sample.domains)
