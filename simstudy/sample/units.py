"""The data of one sample. Design variances are computed from it, and `Sample` builds on both."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

from simstudy.base.arrays import Array, Groups, ReadOnly, read_only
from simstudy.design.samplers.base import Sampler
from simstudy.design.selection import Selection
from simstudy.errors import ConfigError, listing
from simstudy.indicators.targets import Targets
from simstudy.population.frame import Frame
from simstudy.sample.context import Context, Event

if TYPE_CHECKING:
    pass

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SampledUnits(ReadOnly):
    """The sampled units of a register, with their responses, weights and design, and a cache for derived results."""

    frame: Frame
    """The register, without the response."""
    selection: Selection
    y: Array
    targets: Targets = field(default_factory=Targets)
    sampler: Sampler | None = None
    """The design, for drawing again."""
    context: Context[Self] = field(default_factory=Context, repr=False)

    has_units: ClassVar[bool] = True
    """Whether the rows are observed units, and not estimates."""

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> Array:
        """The design weights."""
        if not self.selection.is_stated:
            raise ConfigError("it needs the design weights. Name their column in `sample.weights`.")
        return self.selection.weights

    @property
    def population_weights(self) -> Array:
        """The sampled units' values of `population.weights`."""
        if self.source.weights is None:
            raise ConfigError("it needs the column of `population.weights` in the sample too.")
        return read_only(self.source.weights[self.selection.rows])

    @property
    def source(self) -> Frame:
        """The frame that `selection.rows` point into."""
        return self.frame

    @property
    def index(self) -> Array:
        """The sampled units' positions in the frame."""
        return self.selection.rows

    @property
    def domains(self) -> Groups:
        return self.cached_for_units("domains", lambda: self.source.domains.take(self.selection.rows))

    @property
    def areas(self) -> Groups:
        if self.frame.areas is self.frame.domains:
            return self.domains
        breakdown = self.frame.breakdown
        cells = self.source.areas if breakdown is None else self.source.breakdowns[breakdown]
        return self.cached_for_units(("areas", breakdown), lambda: cells.take(self.selection.rows))

    @property
    def domain(self) -> Array:
        """Each unit's domain, numbered as in the frame."""
        return self.domains.codes

    @property
    def strata(self) -> Groups | None:
        """The design's strata, if it has several."""
        return self.selection.strata if len(self.selection.strata) > 1 else None

    @property
    def clusters(self) -> Groups | None:
        """The design's sampled clusters, if it draws any."""
        return self.selection.stages.clusters if self.selection.stages else None

    def column(self, name: str) -> Array:
        return read_only(self.source.column(name)[self.selection.rows])

    def matrix(self, model: str) -> Array:
        """The sampled rows of the population's model matrix."""
        matrix = self.source.matrix(model)
        return self.cached_for_units(("matrix", model), lambda: matrix.T.take(self.selection.rows, axis=1).T)

    def groups(self, columns: Sequence[str]) -> Groups:
        """The units' cells, numbered as `frame.groups` numbers them."""

        def find() -> Groups:
            cells = self.source.groups(columns).take(self.selection.rows)
            labels = self.frame.groups(columns).labels
            if unknown := sorted(set(cells.labels) - set(labels)):
                raise ConfigError(
                    f"the sample has cells of {list(columns)} that the population lacks: {listing(unknown)}."
                )
            return cells.renumbered(labels)

        return self.cached_for_units(("groups", tuple(columns)), find)

    def domain_sum(self, values: Array) -> Array:
        return self.domains.sum(values)

    def warn(self, kind: str, message: str) -> None:
        """Record an event for this estimator and replicate."""
        self.context.events.append(Event(kind, message))

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once for this sample, for all estimators. Each of them also gets the events and the FitError."""
        return self.context.by_response.get(key, compute, self.context.events)

    def cached_for_units(self, key: Hashable, compute: Callable[[], T]) -> T:
        """As `cached`, for what does not depend on the response, and so survives `with_response`."""
        return self.context.by_units.get(key, compute, self.context.events)
