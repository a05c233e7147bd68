"""A model matrix, with the names of its columns and their sums by domain."""

from dataclasses import dataclass

from simstudy.base.arrays import Array, ReadOnly


@dataclass(frozen=True)
class FactorColumns:
    name: str
    places: dict[str, int | None]
    """Each level's column in the model matrix; None for the reference level."""


@dataclass(frozen=True, eq=False)
class ModelMatrix(ReadOnly):
    values: Array
    """Units by columns, stored column by column."""
    names: tuple[str, ...]
    domain_sums: Array
    factors: tuple[FactorColumns, ...] = ()
