"""What a run lends to a sample: a seed, caches, a log of events, and the study's other estimators."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar, cast

from simstudy.base.arrays import Array, read_only
from simstudy.errors import FitError

T = TypeVar("T")
SampleType = TypeVar("SampleType")


class Event(NamedTuple):
    """Something that happened to one estimator on one sample."""

    kind: str
    message: str
    level: str = "warning"
    traceback: str = ""


class Origin(NamedTuple, Generic[SampleType]):
    """What a bootstrap draw was made from."""

    sample: SampleType
    population: Array
    """The response of the population that it was drawn from."""


class Cache:
    """Results that estimators share. Whoever asks again also gets the events, and the FitError."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, FitError | None, list[Event]]] = {}

    def get(self, key: Hashable, compute: Callable[[], T], events: list[Event]) -> T:
        if key in self._entries:
            value, error, raised = self._entries[key]
            events.extend(raised)
        else:
            value = error = None
            before = len(events)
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
        return Cache, ()  # fits are cheaper to redo than to send to a worker


class PartlyShared(Cache):
    """A variable's cache. It shares the kinds of entry whose keys name every column and model that they rest on."""

    _KINDS = frozenset(
        {
            "domains",
            "areas",
            "matrix",
            "groups",
            "basis",
            "weighted basis",
            "scaled basis",
            "nested design",
            "two-level design",
            "unsampled sums",
            "greg",
        }
    )

    def __init__(self, shared: Cache, own_names: frozenset[Hashable]) -> None:
        super().__init__()
        self._shared = shared
        self._own_names = own_names

    def get(self, key: Hashable, compute: Callable[[], T], events: list[Event]) -> T:
        words = _words(key)
        if words and words[0] in self._KINDS and self._own_names.isdisjoint(words):
            return self._shared.get(key, compute, events)
        return super().get(key, compute, events)


def _words(key: Hashable) -> list[Hashable]:
    return [word for part in key for word in _words(part)] if isinstance(key, tuple) else [key]


@dataclass(frozen=True, eq=False)
class Context(Generic[SampleType]):
    """The run's side of a sample. Nothing in it is data."""

    seed: tuple[int | str, ...] = ()
    others: Mapping[str, Callable[[SampleType], Any]] = field(default_factory=dict)
    """The study's estimators by name."""
    name: str = ""
    """The estimator that is looking at the sample."""
    oracle: Array | None = None
    """The whole population's response. It is only ever set for an estimator that declares its need."""
    origin: Origin[SampleType] | None = None
    events: list[Event] = field(default_factory=list)
    predicted: dict[str, tuple[Array, Array]] = field(default_factory=dict, repr=False)
    """The totals that an estimator has just made from predictions for units, and those predictions."""
    by_units: Cache = field(default_factory=Cache)
    """For what depends on the sampled units alone."""
    by_response: Cache = field(default_factory=Cache)

    def changed(self, **changes: Any) -> Context[Any]:
        """As `dataclasses.replace`, at a fraction of its cost: every estimator of every replicate comes here."""
        copy = object.__new__(Context)
        copy.__dict__.update(self.__dict__, **changes)
        return copy
