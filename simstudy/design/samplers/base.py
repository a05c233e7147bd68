"""What every sampler declares: its identity, its variance formula, and the columns that it needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Self, final

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.base.hashing import digest
from simstudy.config.schema import DesignConfig
from simstudy.design.selection import Selection, Stages

_HASHED_WITHOUT_KIND = {"stratified", "pps", "two_stage", "nonresponse", "part_of_frame", "some_domains", "stored"}
"""Released versions stored these samplers' fingerprints without the kind, and their results must still resume."""


class DesignVariance(Enum):
    """The formula that gives the variance of an estimated total under a design."""

    STRATIFIED = auto()
    """Simple random sampling without replacement in each stratum."""
    UNEQUAL_PROBABILITIES = auto()
    """A sample of fixed size with unequal probabilities, by Brewer's approximation."""
    TWO_STAGE = auto()
    """Clusters and then units, as described by the `Stages` of the selection."""
    POISSON = auto()
    """Independent selection of each unit."""
    WITH_REPLACEMENT = auto()
    """First-stage units that are drawn with replacement in each stratum."""
    INHERITED = auto()
    """The formula of the sampler that this one wraps."""


class RequiredColumn(NamedTuple):
    """A column of the population that a sampler reads."""

    name: str
    key: str
    """The key under `design` that names the column."""
    is_numeric: bool


@dataclass(frozen=True, eq=False)
class Sampler(ReadOnly, ABC):
    """A sample design. A subclass is a frozen dataclass whose fields determine the samples that it draws.

    `kind` and `variance` are never inherited, because a subclass that selects differently is another design.
    """

    kind: ClassVar[str]
    """A name that no other sampler has. It is part of the fingerprint of stored results."""
    variance: ClassVar[DesignVariance | None] = None
    """The design's variance formula. If it is None, estimators and MSE estimators that need one are refused."""
    key: ClassVar[str] = ""
    """The key under `design` that chooses this sampler, and that error messages name."""
    has_nonresponse: ClassVar[bool] = False
    stores_sample_sizes: ClassVar[bool] = False
    """Whether each sample's sizes must be stored, because the unsampled domains differ between replicates."""

    has_random_size: ClassVar[bool] = False
    """Whether the sample's size is random. Each sample's sizes and sums of weights are then stored and reported."""

    _kinds: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, is_abstract: bool = False) -> None:
        cls.variance = cls.__dict__.get("variance")
        if is_abstract:
            return
        if "kind" not in cls.__dict__:
            raise TypeError(f"the sampler {cls.__name__} must declare its `kind`")
        if (owner := Sampler._kinds.setdefault(cls.kind, cls.__name__)) != cls.__name__:
            raise TypeError(f"the samplers {owner} and {cls.__name__} both declare the kind '{cls.kind}'")

    @classmethod
    def is_chosen(cls, config: DesignConfig) -> bool:
        """Whether the config asks for this sampler."""
        return bool(getattr(config, cls.key))

    @classmethod
    def variance_for(cls, config: DesignConfig) -> DesignVariance | None:
        """Return the variance formula that this sampler has under the config."""
        return cls.variance

    @classmethod
    def required_columns(cls, config: DesignConfig) -> list[RequiredColumn]:
        """List the columns that must be read from the population for this sampler."""
        return []

    @abstractmethod
    def inclusion_probabilities(self) -> Array:
        """Return each unit's probability of being in the sample."""

    @abstractmethod
    def select(self, rng: np.random.Generator) -> Selection:
        """Select the units of one sample. Callers use `draw`, which adds what the sampler declares."""

    @final
    def draw(self, rng: np.random.Generator) -> Selection:
        """Draw one sample, marked with the variance formula that this sampler declares."""
        selection = self.select(rng)
        if not self.has_variance:
            return replace(selection, has_variance=False)
        if self.variance is DesignVariance.UNEQUAL_PROBABILITIES and selection.stages is None:
            return replace(selection, stages=Stages(None, 1 / selection.weights))
        return selection

    @property
    def has_variance(self) -> bool:
        """Whether this sampler, and every sampler inside it, declares a variance formula."""
        return self.variance is not None

    @property
    def parts(self) -> list[Sampler]:
        """This sampler, followed by those inside it."""
        return [self]

    def fingerprint(self) -> str:
        """Hash the sampler's kind and its fields. Stored results are reused only under the same hash."""
        values = [getattr(self, field.name) for field in fields(self) if field.compare]
        parts = [value.fingerprint() if isinstance(value, Sampler) else value for value in values]
        return digest(*parts) if self.kind in _HASHED_WITHOUT_KIND else digest(self.kind, *parts)

    def may_miss_a_domain(self, domains: Groups) -> bool:
        """Whether a sample might have no unit in some domain. True is always a safe answer."""
        return True

    def with_columns(self, sizes: Array | None, response_probabilities: Array | None) -> Self:
        """Return the same design with the sizes and response probabilities that one replicate has drawn."""
        return self

    def with_values(self, values: Mapping[str, Array]) -> Self:
        """Return the same design for a population in which some columns have these values, if it reads them itself."""
        return self

    def with_response(self, response: Array) -> Self:
        """Return the same design for a bootstrap's population, if the design reads the response."""
        return self

    def for_copies(self, rows: Array) -> Self | None:
        """Return the same design for a population of copies of these rows, or None if the weights imply that design."""
        return None

    def with_response_stream(self, rng: np.random.Generator) -> Self | None:
        """Return the same design with nonresponse drawn from `rng`, or None if every selected unit responds."""
        return None


@dataclass(frozen=True, eq=False)
class SelectionMethod(Sampler, is_abstract=True):
    """A way to select units, or clusters, within strata whose sample sizes have been allocated."""

    strata: Groups

    @classmethod
    @abstractmethod
    def from_allocation(
        cls, config: DesignConfig, strata: Groups, sample_sizes: Array, sizes_in: Callable[[str], Array]
    ) -> Self:
        """Build the sampler. `sizes_in(column)` gives a positive measure of size for each unit or cluster."""

    def has_domain_without_stratum(self, domains: Groups) -> bool:
        """Whether some domain contains no complete stratum, so that a sample might miss that domain."""
        domain_of_stratum = domains.codes[self.strata.firsts]
        is_inside = self.strata.sum(domains.codes != self.strata.spread(domain_of_stratum)) == 0
        return len(np.unique(domain_of_stratum[is_inside])) < len(domains)


@dataclass(frozen=True, eq=False)
class SamplerWrapper(Sampler, is_abstract=True):
    """A sampler that changes the samples of another, for example by nonresponse or by calibration."""

    inner: Sampler

    @property
    def parts(self) -> list[Sampler]:
        return [self, *self.inner.parts]

    @property
    def has_variance(self) -> bool:
        return self.variance is not None and self.inner.has_variance

    def with_columns(self, sizes: Array | None, response_probabilities: Array | None) -> Self:
        return replace(self, inner=self.inner.with_columns(sizes, response_probabilities))

    def with_values(self, values: Mapping[str, Array]) -> Self:
        inner = self.inner.with_values(values)
        return self if inner is self.inner else replace(self, inner=inner)

    def with_response(self, response: Array) -> Self:
        inner = self.inner.with_response(response)
        return self if inner is self.inner else replace(self, inner=inner)

    def with_response_stream(self, rng: np.random.Generator) -> Self | None:
        inner = self.inner.with_response_stream(rng)
        return None if inner is None else replace(self, inner=inner)
