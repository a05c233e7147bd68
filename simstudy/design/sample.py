"""One sample, as an estimator gets it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, read_only
from simstudy.design.samplers import Calibrated, Sampler, Selection
from simstudy.errors import ConfigError, FitError, listing
from simstudy.indicators.targets import Targets
from simstudy.population.frame import Frame

T = TypeVar("T")


class Event(NamedTuple):
    kind: str
    message: str
    level: str = "warning"
    traceback: str = ""


class GivenErrors(NamedTuple):
    """Of direct estimates that come from a file. Arrays are by domain, with NaN for what is unknown."""

    variances: Array
    sample_sizes: Array


class Origin(NamedTuple):
    """Of a bootstrap draw."""

    sample: Sample
    population: Array
    """The response that it was drawn from."""


def random_stream(*key: int | str) -> np.random.Generator:
    """A generator that depends on the key alone."""
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:16], "big"))


@dataclass(frozen=True, eq=False)
class Sample(ReadOnly):
    """Units are sorted by domain. Every array is read-only."""

    frame: Frame
    """The register, without the response."""
    selection: Selection
    y: Array
    targets: Targets = field(default_factory=Targets)
    own_frame: Frame | None = None
    """The sample's own columns, when no id links it to the register."""
    sampler: Sampler | None = None
    """The design, for drawing again."""
    seed: tuple[int | str, ...] = ()
    name: str = ""
    """The estimator that is looking at it."""
    others: Mapping[str, Callable[[Sample], Any]] = field(default_factory=dict, repr=False)
    """The study's estimators by name."""
    oracle: Array | None = field(default=None, repr=False)
    """The whole population's response; only ever set for an estimator that declares its need."""
    has_weights: bool = True
    given: GivenErrors | None = None
    """If the rows are no units, but the domains' direct estimates."""
    origin: Origin | None = field(default=None, repr=False)
    events: list[Event] = field(default_factory=list, repr=False)
    _by_units: _Cache = field(default_factory=lambda: _Cache(), repr=False)
    _by_response: _Cache = field(default_factory=lambda: _Cache(), repr=False)

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> Array:
        """Design weights."""
        if not self.has_weights:
            raise ConfigError("it needs the design weights. Name their column in `sample.weights`.")
        return self.selection.weights

    @property
    def population_weights(self) -> Array:
        if self.source.weights is None:
            raise ConfigError("it needs the column of `population.weights` in the sample too.")
        return read_only(self.source.weights[self.selection.rows])

    @property
    def source(self) -> Frame:
        """The frame that `selection.rows` point into."""
        return self.own_frame or self.frame

    @property
    def index(self) -> Array:
        """The sampled units' positions in the frame."""
        if self.own_frame:
            raise ConfigError(
                "it must know which units of the population were sampled. "
                "Link the two files with `population.id`, or set `census: true` to predict every unit."
            )
        return self.selection.rows

    @property
    def domains(self) -> Groups:
        return self.cached_for_units("domains", lambda: self.source.domains.take(self.selection.rows))

    @property
    def areas(self) -> Groups:
        if self.frame.areas is self.frame.domains:
            return self.domains
        return self.cached_for_units("areas", lambda: self.source.areas.take(self.selection.rows))

    @property
    def domain(self) -> Array:
        """Each unit's domain, numbered as in the frame."""
        return self.domains.codes

    @cached_property
    def rng(self) -> np.random.Generator:
        """Depends on the seed, the replicate and the estimator's name alone."""
        return random_stream(*self.seed, "estimator", self.name)

    def column(self, name: str) -> Array:
        return read_only(self.source.column(name)[self.selection.rows])

    def matrix(self, model: str) -> Array:
        """The sampled rows of the population's model matrix."""
        matrix = self.source.matrix(model)
        return self.cached_for_units(("matrix", model), lambda: matrix.T.take(self.selection.rows, axis=1).T)

    def groups(self, columns: Sequence[str]) -> Groups:
        """The units' cells, numbered as `frame.groups` numbers them."""

        def find() -> Groups:
            cells, labels = self.source.groups(columns).take(self.selection.rows), self.frame.groups(columns).labels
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
        self.events.append(Event(kind, message))

    def note_dropped(self, model: str, columns: Sequence[int]) -> None:
        """Record which columns of a model matrix a fit left out, if any."""
        if not columns:
            return
        if model not in self.source.models:  # an area-level model, whose columns the sample lacks
            names = listing(self.frame.model(model).names[place] for place in columns)
            self.warn("dropped_columns", f"the sample cannot identify {names}")
            return
        described, x = self.frame.model(model), self.matrix(model)
        sentences, unexplained = [], set(columns)
        for factor in described.factors:
            own = [place for place in factor.places.values() if place is not None]
            is_sampled = {
                level: x[:, place].any() if place is not None else not x[:, own].any(axis=1).all()
                for level, place in factor.places.items()
            }
            # The level whose coefficient is 0 stands in: the reference, or the one dropped in its place.
            stand_ins = [level for level, place in factor.places.items() if place is None or place in columns]
            stand_in = next((level for level in stand_ins if is_sampled[level]), None)
            if stand_in and (lacking := [level for level in factor.places if not is_sampled[level]]):
                names = listing(described.names[i] for i in map(factor.places.get, lacking) if i is not None)
                sentences.append(
                    f"the sample has no unit with {factor.name} = {listing(lacking)}, so such units are predicted as "
                    f"{factor.name} = {stand_in}" + f" and it cannot identify {names}" * bool(names)
                )
                unexplained -= {factor.places[level] for level in (*lacking, stand_in)}
        if unexplained:
            sentences.append(f"the sample cannot identify {listing(described.names[i] for i in sorted(unexplained))}")
        self.warn("dropped_columns", "; ".join(sentences))

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once for this sample, for all estimators. Each of them also gets the events and the FitError."""
        return self._by_response.get(key, compute, self.events)

    def cached_for_units(self, key: Hashable, compute: Callable[[], T]) -> T:
        """As `cached`, for what does not depend on the response, and so survives `with_response`."""
        return self._by_units.get(key, compute, self.events)

    def release(self) -> None:
        """Free the fits now. They refer back to the sample, so otherwise they wait for the garbage collector."""
        self._by_response.clear()

    def with_response(self, y: Array) -> Sample:
        """The same units with other values."""
        return replace(self, y=y, _by_response=_Cache())

    def with_units(self, frame: Frame, selection: Selection, y: Array) -> Sample:
        """A sample of other units, for the same estimators."""
        fresh: dict[str, Any] = {"own_frame": None, "_by_units": _Cache(), "_by_response": _Cache()}
        return replace(self, frame=frame, selection=selection, y=y, **fresh)

    def reweighted(self, selection: Selection) -> Sample:
        """The same units under other weights, with events of their own."""
        return replace(self.with_units(self.frame, selection, self.y), own_frame=self.own_frame, events=[])

    def weighted_alike(self, sampler: Sampler, frame: Frame) -> Sampler:
        """A design for that frame, followed by the calibration that this sample has had."""
        if (formula := self.selection.calibration) is None or isinstance(sampler, Calibrated):
            return sampler
        return Calibrated(sampler, formula, frame.matrix(formula), frame.model(formula).domain_sums.sum(axis=0))

    def seen_by(self, name: str, oracle: Array | None = None) -> Sample:
        """The same sample and caches, with this estimator's own random stream."""
        view = object.__new__(Sample)
        view.__dict__.update(self.__dict__, name=name, oracle=oracle)
        view.__dict__.pop("rng", None)
        return view


class _Cache:
    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, FitError | None, list[Event]]] = {}

    def get(self, key: Hashable, compute: Callable[[], T], events: list[Event]) -> T:
        if key in self._entries:
            value, error, raised = self._entries[key]
            events.extend(raised)
        else:
            value, error, before = None, None, len(events)
            try:
                value = read_only(compute())
            except FitError as failure:
                error = failure
            self._entries[key] = value, error, events[before:]
        if error:
            raise error
        return cast(T, value)

    def clear(self) -> None:
        self._entries.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cache, ()  # fits are cheaper to redo than to send to a worker
