"""The sources that supply each replicate's population. All the populations of a study share one frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from simstudy.base.arrays import Array, ReadOnly


class Source(Protocol):
    """Supplies each replicate's population.

    It is sent to the workers, so it must hold arrays rather than open files.
    """

    @property
    def count(self) -> int | None:
        """The number of populations, which the replicates use in turn; None if every replicate draws a new one."""

    def columns(self, replicate: int) -> Mapping[str, Array]:
        """Return the columns that are redrawn in this replicate. The design may use them, but estimators may not."""

    def response(self, replicate: int) -> Array:
        """Return every unit's response in this replicate. It depends only on the seed and the replicate's number."""


@dataclass(frozen=True, eq=False)
class FixedRegister(ReadOnly):
    """A source that supplies one fixed population, with the known response `y`, in every replicate."""

    y: Array
    count = 1

    def columns(self, replicate: int) -> Mapping[str, Array]:
        return {}

    def response(self, replicate: int) -> Array:
        return self.y
