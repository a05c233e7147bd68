"""The data of one sample, which is all that a design variance needs. `Sample` extends it for estimators."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import ClassVar, Self, TypeVar

from simstudy.base.arrays import Array, Groups, ReadOnly, read_only
from simstudy.design.samplers.base import Sampler
from simstudy.design.selection import Selection
from simstudy.errors import ConfigError, UnsupportedError, listing
from simstudy.indicators.targets import Targets
from simstudy.population.frame import Frame
from simstudy.sample.context import Context, Event

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SampledUnits(ReadOnly):
    """The sampled units of a register, with their responses, weights and design, and a cache for derived results."""

    frame: Frame
    """The register, without the response."""
    selection: Selection
    """The sampled rows, with their weights, strata and the other details of how they were selected."""
    y: Array
    """The response of each sampled unit."""
    targets: Targets = field(default_factory=Targets)
    """The indicators to estimate, with the poverty line and the confidence level."""
    sampler: Sampler | None = None
    """The sample design, from which a bootstrap can draw further samples; None if there is none."""
    context: Context[Self] = field(default_factory=Context, repr=False)
    """The state that the run attaches to the sample: seed, estimators, events and caches."""
    measured: Mapping[str, Array | Groups] = field(default_factory=dict, repr=False)
    """The sampled units' values of the columns of `population.sample_only`, by name."""
    own_cells: Mapping[str, Groups] = field(default_factory=dict, repr=False)
    """The sampled units' cells in each breakdown that the register does not have, by the breakdown's name."""

    has_units: ClassVar[bool] = True
    """Whether each row is an observed unit. It is False under `areas`, where a row is a domain's direct estimate."""

    @property
    def size(self) -> int:
        """The number of sampled units."""
        return len(self.y)

    @property
    def weights(self) -> Array:
        """The design weight of each sampled unit.

        Raises:
            ConfigError: If a real sample has no `sample.weights`.
        """
        if not self.selection.has_given_weights:
            raise ConfigError("the estimator needs the design weights. Name their column in `sample.weights`.")
        return self.selection.weights

    @property
    def population_weights(self) -> Array:
        """Each sampled unit's weight in the indicators (`population.weights`). These are not design weights.

        Raises:
            ConfigError: If the sample has no such column.
        """
        if self.source.weights is None:
            raise ConfigError("the estimator needs the column of `population.weights` in the sample's file too.")
        return read_only(self.source.weights[self.selection.rows])

    @property
    def source(self) -> Frame:
        """The frame that holds the sampled units' columns, and that `selection.rows` refers to.

        It is `frame`, unless no id links a real sample to the register.
        """
        return self.frame

    @property
    def index(self) -> Array:
        """The position of each sampled unit in the frame, counted from 0.

        Raises:
            ConfigError: If no `population.id` links a real sample to the register.
        """
        return self.selection.rows

    @property
    def domains(self) -> Groups:
        """The sampled units grouped by domain. All the frame's domains are included, so some groups may be empty."""
        return self.cached_for_units("domains", lambda: self.source.domains.take(self.selection.rows))

    @property
    def areas(self) -> Groups:
        """The sampled units grouped by the areas for which estimates are published, as in `frame.areas`."""
        if self.frame.areas is self.frame.domains:
            return self.domains
        breakdown = self.frame.breakdown
        if breakdown and breakdown in self.own_cells:
            return self.own_cells[breakdown]
        cells = self.source.areas if breakdown is None else self.source.breakdowns[breakdown]
        return self.cached_for_units(("areas", breakdown), lambda: cells.take(self.selection.rows))

    @property
    def domain(self) -> Array:
        """Each sampled unit's domain, as a number from 0 in the order of `domains.labels`."""
        return self.domains.codes

    @property
    def strata(self) -> Groups | None:
        """The sampled units grouped by stratum, or None if the design has only one stratum."""
        return self.selection.strata if len(self.selection.strata) > 1 else None

    @property
    def clusters(self) -> Groups | None:
        """The sampled units grouped by cluster, or None if the design draws no clusters."""
        return self.selection.stages.clusters if self.selection.stages else None

    def column(self, name: str) -> Array:
        """Return the sampled units' values of a column.

        Args:
            name: The column's name, usually from an option of type `Column`.

        Returns:
            One value for each sampled unit: floats if the column is numeric, and strings if it holds codes.

        Raises:
            ConfigError: If there is no such column that estimators may read.
        """
        if name in self.frame.sample_only:
            values = self._measured(name)
            return read_only(values.unit_labels() if isinstance(values, Groups) else values)
        return read_only(self.source.column(name)[self.selection.rows])

    def _measured(self, name: str) -> Array | Groups:
        if name not in self.measured:
            raise UnsupportedError(
                f"it reads '{name}' of `population.sample_only`, which a bootstrap cannot know for units outside the "
                "sample. `population_bootstrap` uses only copies of the sampled units"
            )
        return self.measured[name]

    def _measured_groups(self, name: str) -> Groups:
        values = self._measured(name)
        return values if isinstance(values, Groups) else Groups.of_numbers(values)

    def matrix(self, model: str) -> Array:
        """Return the sampled units' rows of a model matrix, which has the same columns as the population's.

        Args:
            model: The value of an option of type `Formula`.

        Returns:
            An array of shape (sampled units, coefficients).

        Raises:
            ConfigError: If the model was not built before the run.
        """
        matrix = self.source.matrix(model)
        return self.cached_for_units(("matrix", model), lambda: matrix.T.take(self.selection.rows, axis=1).T)

    def groups(self, columns: Sequence[str]) -> Groups:
        """Group the sampled units by the combinations of values in some columns.

        Args:
            columns: The names of the columns, usually from an option of type `Columns`.

        Returns:
            The groups, with the same labels and numbers as in `frame.groups(columns)`. Some may be empty.

        Raises:
            ConfigError: If a column cannot be read, or the sample has a combination that the population lacks.
        """

        def compute() -> Groups:
            if not self.frame.sample_only.keys().isdisjoint(columns):
                singles = [
                    self._measured_groups(name) if name in self.frame.sample_only else self.groups([name])
                    for name in columns
                ]
                return reduce(Groups.cross, singles)
            cells = self.source.groups(columns).take(self.selection.rows)
            labels = self.frame.groups(columns).labels
            if unknown := sorted(set(cells.labels) - set(labels)):
                raise ConfigError(
                    f"the sample has cells of {list(columns)} that the population lacks: {listing(unknown)}."
                )
            return cells.renumbered(labels)

        return self.cached_for_units(("groups", tuple(columns)), compute)

    def domain_sum(self, values: Array) -> Array:
        """Sum values over the sampled units of each domain, without weights.

        Args:
            values: An array of shape (sampled units,) or (sampled units, ...).

        Returns:
            The sums, of shape (domains,) or (domains, ...). An unsampled domain has the sum 0.
        """
        return self.domains.sum(values)

    def warn(self, kind: str, message: str) -> None:
        """Record a warning for this estimator on this sample. It appears among the `events` of the results.

        Args:
            kind: A short identifier by which warnings are counted, such as "negative_prediction".
            message: What happened, in words.
        """
        self.context.events.append(Event(kind, message))

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute a result once for this sample, and share it among all the estimators.

        Every estimator that asks for the result also gets the warnings that `compute` recorded with `warn`, and any
        FitError that it raised.

        Args:
            key: A value that identifies the result. It must include every option on which the result depends.
            compute: A function without arguments that computes the result.

        Returns:
            The result of `compute()`. An array is made read-only.
        """
        return self.context.by_response.get(key, compute, self.context.events)

    def cached_for_units(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once a result that depends on the sampled units but not on their response, and share it.

        Unlike a result of `cached`, it is kept when `with_response` gives the same units other values.

        Args:
            key: A value that identifies the result. It must include every option on which the result depends.
            compute: A function without arguments that computes the result.

        Returns:
            The result of `compute()`. An array is made read-only.
        """
        return self.context.by_units.get(key, compute, self.context.events)
