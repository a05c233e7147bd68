"""How a replicate gets its units, where that is more than a new draw from one sampler."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.base.randomness import random_stream
from simstudy.design.samplers import NonResponse, ProportionalSampler, Sampler, Selection, TwoStageSampler
from simstudy.errors import UnservedError
from simstudy.population.frame import Frame
from simstudy.sample.context import Cache, Context
from simstudy.sample.sample import Sample

_EXACT = 0.01
"""Weights whose sum is within this share of the sampled domains' size stand for those alone."""


class Plan(Protocol):
    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        """`y` is every unit's response, and `columns` are those that were drawn for this replicate."""


@dataclass(frozen=True, eq=False)
class Drawn:
    """A draw from a design, whose sizes and chances of responding may be columns that are drawn anew."""

    sampler: Sampler
    is_fixed: bool = False
    sizes: str | None = None
    chances: str | None = None

    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        sampler = self.sampler
        context: Context[Sample]
        if self.sizes or self.chances:
            sampler = _following(sampler, self._checked(columns, replicate))
        if not self.is_fixed:
            selection, context = sampler.draw(random_stream(seed, replicate, "sample")), Context()
        elif _has_nonresponse(sampler):
            selection, context = _responding(sampler, seed, replicate), Context()
        else:
            shared = self._shared
            if seed not in shared:
                shared[seed] = sampler.draw(random_stream(seed, 1, "sample")), Cache()
            selection, context = shared[seed][0], Context(by_units=shared[seed][1])
        return Sample(frame, selection, y[selection.rows], sampler=sampler, context=context)

    @cached_property
    def _shared(self) -> dict[int, tuple[Selection, Cache]]:
        """Fixed units are drawn once, and what depends on them alone is worked out once."""
        return {}

    def _checked(self, columns: Mapping[str, Array], replicate: int) -> dict[str, Array]:
        found = {}
        for role, name, most in (("sizes", self.sizes, np.inf), ("chances", self.chances, 1)):
            if name:
                found[role] = values = columns[name]
                if not ((values > 0) & (values <= most) & np.isfinite(values)).all():
                    rule = "`design.pps` needs positive sizes" if most > 1 else "a chance of responding lies in (0, 1]"
                    raise UnservedError(
                        f"{rule}, but in replicate {replicate} they run from {np.min(values):.3g} to "
                        f"{np.max(values):.3g}"
                    )
        return found


def _following(sampler: Any, columns: Mapping[str, Array]) -> Sampler:
    """The same design, with these `sizes` and `chances`."""
    if isinstance(sampler, ProportionalSampler) and "sizes" in columns:
        counts = np.round(sampler.strata.sum(sampler.probabilities))
        return ProportionalSampler.by_size(sampler.strata, counts, columns["sizes"])
    if isinstance(sampler, TwoStageSampler) and "sizes" in columns:
        sizes = sampler.clusters.sum(columns["sizes"])
        return replace(sampler, first_stage=_following(sampler.first_stage, {"sizes": sizes}))
    if hasattr(sampler, "rows"):
        columns = {role: values[sampler.rows] for role, values in columns.items()}
    if isinstance(sampler, NonResponse) and "chances" in columns:
        sampler = replace(sampler, probabilities=columns["chances"])
    if hasattr(sampler, "selection"):
        sampler = replace(sampler, selection=_following(sampler.selection, columns))
    return cast(Sampler, sampler)


def _has_nonresponse(sampler: Any) -> bool:
    return isinstance(sampler, NonResponse) or (hasattr(sampler, "selection") and _has_nonresponse(sampler.selection))


@dataclass(frozen=True)
class _WithStream:
    """A design that draws from a stream of its own."""

    selection: Sampler
    rng: np.random.Generator

    def inclusion_probabilities(self) -> Array:
        return self.selection.inclusion_probabilities()

    def draw(self, rng: np.random.Generator) -> Selection:
        return self.selection.draw(self.rng)


def _responding(sampler: Sampler, seed: int, replicate: int) -> Selection:
    """The same units are selected every time, and who responds is drawn anew."""
    fixed = random_stream(seed, 1, "sample")

    def rewired(part: Any) -> Any:
        if isinstance(part, NonResponse):
            return _WithStream(
                replace(part, selection=_WithStream(part.selection, fixed)), random_stream(seed, replicate, "response")
            )
        return replace(part, selection=rewired(part.selection))

    return cast(Selection, rewired(sampler).draw(fixed))


@dataclass(frozen=True, eq=False)
class StoredSamples(ReadOnly):
    """Samples that were drawn elsewhere. A bootstrap that draws the design again takes one of them at random."""

    rows: Array
    weights: Array
    bounds: Array
    """Sample k, from 0, is at `bounds[k]:bounds[k + 1]`."""
    strata: Groups
    domains: Groups

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    def inclusion_probabilities(self) -> Array:
        return np.bincount(self.rows, minlength=len(self.domains.codes)) / self.count

    def draw(self, rng: np.random.Generator) -> Selection:
        return self.selection_of(int(rng.integers(self.count)))

    def selection_of(self, number: int) -> Selection:
        part = slice(self.bounds[number], self.bounds[number + 1])
        rows, weights = self.rows[part], self.weights[part]
        strata = self.strata.take(rows)
        is_unsampled = self.domains.take(rows).sizes == 0
        is_planned = is_unsampled.any() and abs(weights.sum() / self.domains.sizes[~is_unsampled].sum() - 1) < _EXACT
        return Selection(rows, weights, strata, strata.sum(weights), uncovered=is_unsampled if is_planned else None)

    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        selection = self.selection_of((replicate - 1) % self.count)
        return Sample(frame, selection, y[selection.rows], sampler=self)
