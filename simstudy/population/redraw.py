"""Drawing a new population in each replicate, from the expressions of `redraw` or another generator."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from simstudy.base.arrays import Array, read_only
from simstudy.base.randomness import random_stream
from simstudy.errors import UnsupportedError
from simstudy.expressions.deferred import Deferred
from simstudy.expressions.expression import Expression
from simstudy.expressions.syntax import shortened
from simstudy.readers.table import Table


class ColumnGenerator(Protocol):
    """A generator of the redrawn columns. Called with a seed and a replicate number, it returns them by name."""

    @property
    def definition(self) -> object:
        """A description of how the columns are drawn, which goes into the population's fingerprint."""

    def __call__(self, seed: int, replicate: int) -> dict[str, Array]: ...


@dataclass(frozen=True, eq=False)
class ByExpressions:
    """Draws the columns of `redraw` from their compiled expressions, in the order in which they are written."""

    compiled: dict[str, Deferred]
    texts: dict[str, str]
    size: int
    """The number of rows in the population."""

    @staticmethod
    def compile(expressions: Mapping[str, Expression], table: Table) -> "ByExpressions":
        """Compile the expressions against the table's fixed columns. Each may also use the columns drawn before it."""
        compiled: dict[str, Deferred] = {}
        for name, expression in expressions.items():
            compiled[name] = expression.for_replicates(table, redrawn=compiled)
        texts = {name: expression.text for name, expression in expressions.items()}
        return ByExpressions(compiled, texts, len(table))

    @property
    def definition(self) -> object:
        return [(name, "".join(text.split())) for name, text in self.texts.items()]

    @property
    def is_random(self) -> bool:
        return any(column.is_random for column in self.compiled.values())

    def __call__(self, seed: int, replicate: int) -> dict[str, Array]:
        values: dict[str, Any] = {}
        for name, column in self.compiled.items():
            # Each column has its own stream, so that editing one expression does not change the others' draws.
            rng = random_stream(seed, replicate, "population", name) if column.is_random else None
            try:
                with np.errstate(all="ignore"):
                    values[name] = column.run(values, rng)
            except (TypeError, ValueError, OverflowError) as error:
                raise UnsupportedError(
                    f"redraw.{name}: cannot compute '{shortened(self.texts[name])}': {error}"
                ) from None
        return {name: np.broadcast_to(np.asarray(column, dtype=float), self.size) for name, column in values.items()}


@dataclass(frozen=True, eq=False)
class RedrawnSource:
    """A source of populations that draws a new population for each replicate."""

    make: ColumnGenerator
    name: str
    """The name of the drawn column from which the true values are computed. It is usually the response."""
    seed: int
    fixed_truth: Array | None = None
    """The values of the column `name`, if the population's file has it and it is not drawn."""
    count = None
    _last: list[tuple[int, Mapping[str, Array]]] = field(default_factory=lambda: [(0, {})], repr=False)
    """A cache of the latest replicate's number and columns. In a study of several variables, their sources share it."""

    def columns(self, replicate: int) -> Mapping[str, Array]:
        cached_replicate, columns = self._last[0]
        if cached_replicate != replicate:
            columns = read_only(self.make(self.seed, replicate))
            self._last[0] = replicate, columns
        return columns

    def response(self, replicate: int) -> Array:
        if (values := self.columns(replicate).get(self.name, self.fixed_truth)) is None:
            raise UnsupportedError(f"redraw gives no column '{self.name}'")
        if faulty_count := np.count_nonzero(~np.isfinite(values)):
            raise UnsupportedError(
                f"redraw.{self.name} is no finite number in {faulty_count:,} rows of replicate {replicate}"
            )
        return values
