"""The state that a run attaches to a sample: a seed, caches, a log of events, and the study's estimators."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar, cast

from simstudy.base.arrays import Array, read_only
from simstudy.errors import FitError

T = TypeVar("T")
SampleType = TypeVar("SampleType")


class Event(NamedTuple):
    """A warning or a failure, recorded for one estimator on one sample."""

    kind: str
    """A short identifier by which the report counts events, such as "dropped_columns"."""
    message: str
    level: str = "warning"
    """Either "warning" or "failure"."""
    traceback: str = ""


class Origin(NamedTuple, Generic[SampleType]):
    """The source of a bootstrap sample: the original sample, and the bootstrap population."""

    sample: SampleType
    """The sample that is being bootstrapped."""
    population: Array
    """The response of every unit in the bootstrap population from which the bootstrap sample was drawn."""


class Cache:
    """A store of the intermediate results that estimators share on one sample, such as model fits.

    It also keeps each computation's events and its FitError, so that every estimator that uses the result gets them.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, FitError | None, list[Event]]] = {}

    def get(self, key: Hashable, compute: Callable[[], T], events: list[Event]) -> T:
        """Return the result stored under `key`, and call `compute` for it the first time.

        `events` is the log to which `compute` writes. On later calls, the events of the first call are appended to it,
        and a FitError of the first call is raised again.
        """
        if key in self._entries:
            value, error, recorded = self._entries[key]
            events.extend(recorded)
        else:
            value = error = None
            first_new_event = len(events)
            try:
                value = read_only(compute())
            except FitError as failure:
                error = failure
            self._entries[key] = value, error, events[first_new_event:]
        if error:
            raise error
        return cast(T, value)

    def clear(self) -> None:
        self._entries.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()  # fits are cheaper to redo than to send to a worker


class VariableCache(Cache):
    """The cache of one variable in a study of several, which shares some entries with the other variables.

    An entry goes to the `shared` cache if two conditions hold. Its kind must be one whose key names every column and
    model that it depends on. And its key must contain none of the `specific_names`, which are the columns and models
    that differ between the variables.
    """

    _SHAREABLE_KINDS = frozenset(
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
    """The first elements of the keys that name every column and model on which their result depends."""

    def __init__(self, shared: Cache, specific_names: frozenset[Hashable]) -> None:
        super().__init__()
        self._shared = shared
        self._specific_names = specific_names

    def get(self, key: Hashable, compute: Callable[[], T], events: list[Event]) -> T:
        parts = _flatten_key(key)
        if parts and parts[0] in self._SHAREABLE_KINDS and self._specific_names.isdisjoint(parts):
            return self._shared.get(key, compute, events)
        return super().get(key, compute, events)


def _flatten_key(key: Hashable) -> list[Hashable]:
    """Return the elements of a cache key as a flat list. The key may be a single value, or nested tuples."""
    return [leaf for part in key for leaf in _flatten_key(part)] if isinstance(key, tuple) else [key]


@dataclass(frozen=True, eq=False)
class Context(Generic[SampleType]):
    """The state that a run attaches to a sample besides its data: seed, estimators, events and caches."""

    seed: tuple[int | str, ...] = ()
    """The values that identify this sample's random streams, such as the study's seed and the replicate's number."""
    others: Mapping[str, Callable[[SampleType], Any]] = field(default_factory=dict)
    """The study's estimators by name, each as a function of the sample."""
    name: str = ""
    """The name of the estimator that is being applied to the sample."""
    oracle: Array | None = None
    """The whole population's response. It is set only for an estimator that declares `sees_response`."""
    origin: Origin[SampleType] | None = None
    """The source of a bootstrap sample, or None for any other sample."""
    events: list[Event] = field(default_factory=list)
    """The warnings and failures that have been recorded so far."""
    predicted: dict[str, tuple[Array, Array]] = field(default_factory=dict, repr=False)
    """The domain totals and unit predictions of each estimator's last call of `predicted_totals`, by its name."""
    by_units: Cache = field(default_factory=Cache)
    """The cache of results that depend on the sampled units, but not on their response."""
    by_response: Cache = field(default_factory=Cache)
    """The cache of results that also depend on the response."""

    def changed(self, **changes: Any) -> Context[Any]:
        """Return a copy of the context with the given fields replaced.

        It is much faster than `dataclasses.replace`, which matters because it runs for every estimator in every
        replicate.
        """
        copy = object.__new__(Context)
        copy.__dict__.update(self.__dict__, **changes)
        return copy
