"""Drawing each replicate's population with a user's function."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.randomness import random_stream
from simstudy.errors import UnsupportedError
from simstudy.population.frame import Frame
from simstudy.user_functions.base import ONLY_COLUMN, FunctionError, UserFunction

OFFERED = ("replicate",)
"""The further arguments that a `redraw` function gets if it has a parameter of that name."""


@dataclass(frozen=True, eq=False)
class ByFunction:
    """Draws the columns of `redraw` with the user's function, which returns the response or a table of columns."""

    function: UserFunction
    frame: Frame
    columns: tuple[str, ...]
    """The columns that a function in R gets."""
    response: str
    """The name of the response column, for a function that returns the response alone."""

    @property
    def definition(self) -> object:
        return self.function.definition

    def __call__(self, seed: int, replicate: int) -> dict[str, Array]:
        rng = random_stream(seed, replicate, "population")
        try:
            result = self.function.on_population(self.frame, self.columns, rng, {"replicate": replicate})
        except FunctionError as error:
            raise UnsupportedError(f"redraw.function failed: {error}") from error
        positions = self.function.positions(self.frame)
        drawn = {}
        for given_name, values in result.items():
            name = self.response if given_name == ONLY_COLUMN else given_name
            # R code often returns the population's data frame with the drawn columns added.
            if self.function.script and name in (*self.columns, "domain", "count", "weight"):
                self._require_unchanged(name, values, positions)
                continue
            try:
                column = np.array(values, dtype=float)
            except (TypeError, ValueError):
                raise UnsupportedError(f"redraw.function must give numbers in '{name}'") from None
            if column.shape != (self.frame.size,):
                raise UnsupportedError(f"redraw.function must give '{name}' for each of {self.frame.size:,} rows")
            drawn[name] = column if positions is None else column[np.argsort(positions)]
        return drawn

    def _require_unchanged(self, name: str, values: object, positions: Array | None) -> None:
        """Raise an error if a fixed column comes back changed, which includes rows that come back in another order."""
        frame = self.frame
        fixed = {"count": frame.counts, "weight": frame.weights, "domain": frame.domains.unit_labels()}.get(name)
        if name in self.columns and name != "domain":
            is_number = name in frame.numbers and isinstance(values, np.ndarray)
            fixed = frame.numbers[name] if is_number else frame.groups([name]).unit_labels()
        if fixed is not None:
            fixed = fixed if positions is None else fixed[positions]
            is_numeric = isinstance(values, np.ndarray) and fixed.dtype != object
            if np.array_equal(np.asarray(values, dtype=None if is_numeric else object), fixed, equal_nan=is_numeric):
                return
        raise UnsupportedError(
            f"redraw.function returns the fixed column '{name}' with other values, or in another order. It must keep "
            "the order of the population's rows, and give each column that it draws a new name"
        )
