"""A model matrix, with the names of its columns and their sums by domain."""

from dataclasses import dataclass

from simstudy.base.arrays import Array, ReadOnly


@dataclass(frozen=True)
class FactorColumns:
    """The columns of a model matrix that hold the main effect of one factor."""

    name: str
    """The name of the data column that the factor comes from."""
    places: dict[str, int | None]
    """The position of each level's column in the model matrix, or None for the reference level."""


@dataclass(frozen=True, eq=False)
class ModelMatrix(ReadOnly):
    """The model matrix of one formula for a set of units, with its column names and its sums by domain."""

    values: Array
    """The matrix, with shape (units, columns). It is stored column by column."""
    names: tuple[str, ...]
    domain_sums: Array
    """The sum of each column in each domain, with shape (domains, columns)."""
    factors: tuple[FactorColumns, ...] = ()
    """The columns of each factor that has a main effect in the model."""
