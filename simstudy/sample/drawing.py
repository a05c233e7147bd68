"""Sample plans, which give each replicate of a study its sample: newly drawn, fixed, or stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.randomness import random_stream
from simstudy.design.samplers.base import Sampler
from simstudy.design.samplers.stored import StoredSamples
from simstudy.design.selection import Selection
from simstudy.errors import UnsupportedError
from simstudy.population.frame import Frame
from simstudy.sample.context import Cache, Context
from simstudy.sample.sample import Sample


class SamplePlan(Protocol):
    """Supplies the sample of each replicate."""

    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        """Return a replicate's sample. `y` is every unit's response, and `columns` are those that `redraw` made."""

    def fingerprint(self) -> object:
        """Return what the plan adds to the sampler's fingerprint, or None if it adds nothing."""


@dataclass(frozen=True, eq=False)
class DrawnSamples:
    """A sample plan in which each replicate draws its sample from the design."""

    sampler: Sampler
    is_fixed: bool = False
    """Whether every replicate selects the same units. Nonresponse is still drawn anew."""
    size_column: str | None = None
    """The redrawn column that holds the measures of size, if they differ between replicates."""
    response_column: str | None = None
    """The redrawn column that holds the response probabilities, if they differ between replicates."""
    reads_response: bool = False
    """Whether the design depends on a response that differs between replicates, and is not a redrawn column."""

    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        sampler = self.sampler.with_values(columns) if columns else self.sampler
        if self.size_column or self.response_column:
            sampler = sampler.with_columns(
                _checked_column(columns, self.size_column, np.inf, "`design.pps` needs positive sizes", replicate),
                _checked_column(
                    columns, self.response_column, 1, "a response probability must lie in (0, 1]", replicate
                ),
            )
        if self.reads_response:
            sampler = sampler.with_response(y)
        cache = Cache()
        if not self.is_fixed:
            try:
                selection = sampler.draw(random_stream(seed, replicate, "sample"))
            except UnsupportedError as error:
                raise UnsupportedError(f"in replicate {replicate}, {error}.") from None
        elif responding := sampler.with_response_stream(random_stream(seed, replicate, "response")):
            selection = responding.draw(random_stream(seed, 1, "sample"))
        else:
            if seed not in self._fixed_samples:
                self._fixed_samples[seed] = sampler.draw(random_stream(seed, 1, "sample")), cache
            selection, cache = self._fixed_samples[seed]
        context: Context[Sample] = Context(by_units=Cache() if frame.redrawn else cache)
        return Sample(frame, selection, selection.response_from(y), sampler=sampler, context=context)

    def fingerprint(self) -> object:
        options = [self.is_fixed, self.size_column, self.response_column]
        return options if any(options) else None

    @cached_property
    def _fixed_samples(self) -> dict[int, tuple[Selection, Cache]]:
        """The fixed units for each seed, with a cache of the results that depend on those units alone."""
        return {}


def _checked_column(
    columns: Mapping[str, Array], name: str | None, limit: float, rule: str, replicate: int
) -> Array | None:
    """Return the named redrawn column, or None if `name` is None.

    Its values must be finite, positive and at most `limit`. If they are not, the error message starts with `rule`.
    """
    if name is None:
        return None
    values = columns[name]
    if not ((values > 0) & (values <= limit) & np.isfinite(values)).all():
        raise UnsupportedError(
            f"{rule}, but in replicate {replicate} the values run from {np.min(values):.3g} to {np.max(values):.3g}"
        )
    return values


@dataclass(frozen=True, eq=False)
class SamplesInTurn:
    """A sample plan in which the replicates take the stored samples in order, and start again after the last one."""

    stored: StoredSamples

    def sample(self, frame: Frame, y: Array, columns: Mapping[str, Array], seed: int, replicate: int) -> Sample:
        selection = self.stored.selection_of((replicate - 1) % self.stored.count)
        return Sample(frame, selection, y[selection.rows], sampler=self.stored)

    def fingerprint(self) -> object:
        return self.stored.fingerprint()
