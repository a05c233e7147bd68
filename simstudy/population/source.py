"""Where a replicate's population comes from. All of a study's populations share one frame."""

from dataclasses import dataclass
from typing import Protocol

from simstudy.base.arrays import Array, ReadOnly


class Source(Protocol):
    """It travels to the workers, so it holds arrays and no files."""

    @property
    def count(self) -> int:
        """How many populations there are. The replicates take them in turn."""

    def response(self, replicate: int) -> Array:
        """Every unit's response in this replicate. It depends on the seed and the replicate's number alone."""


@dataclass(frozen=True, eq=False)
class FixedRegister(ReadOnly):
    """The same known population in every replicate."""

    y: Array
    count = 1

    def response(self, replicate: int) -> Array:
        return self.y
