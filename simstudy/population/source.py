"""Where a replicate's population comes from. All of a study's populations share one frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from simstudy.base.arrays import Array, ReadOnly


class Source(Protocol):
    """It travels to the workers, so it holds arrays and no files."""

    @property
    def count(self) -> int | None:
        """How many populations there are, which the replicates take in turn; None if each has a new one."""

    def columns(self, replicate: int) -> Mapping[str, Array]:
        """The columns that are drawn anew in this replicate. The design may use them, and no estimator."""

    def response(self, replicate: int) -> Array:
        """Every unit's response in this replicate. It depends on the seed and the replicate's number alone."""


@dataclass(frozen=True, eq=False)
class FixedRegister(ReadOnly):
    """The same known population in every replicate."""

    y: Array
    count = 1

    def columns(self, replicate: int) -> Mapping[str, Array]:
        return {}

    def response(self, replicate: int) -> Array:
        return self.y
