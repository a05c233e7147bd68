"""A new population in each replicate, from lines or from the user's function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from simstudy.base.arrays import Array, read_only
from simstudy.base.hashing import source_hash, with_imports
from simstudy.base.randomness import random_stream
from simstudy.base.user_code import with_its_code
from simstudy.errors import UnservedError
from simstudy.expressions.deferred import Deferred
from simstudy.expressions.expression import Expression
from simstudy.expressions.syntax import shortened
from simstudy.population.frame import Frame
from simstudy.readers.table import Table


class Maker(Protocol):
    @property
    def definition(self) -> object:
        """What stands for it in the population's hash."""

    def __call__(self, seed: int, replicate: int) -> dict[str, Array]: ...


@dataclass(frozen=True, eq=False)
class ByExpressions:
    """Draws the columns of `redraw` from their compiled expressions, in the order in which they are written."""

    compiled: dict[str, Deferred]
    texts: dict[str, str]
    size: int

    @staticmethod
    def compile(expressions: Mapping[str, Expression], table: Table) -> "ByExpressions":
        compiled: dict[str, Deferred] = {}
        for name, expression in expressions.items():
            compiled[name] = expression.for_replicates(table, redrawn=compiled)
        return ByExpressions(compiled, {name: item.text for name, item in expressions.items()}, len(table))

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
                raise UnservedError(f"redraw.{name}: cannot compute '{shortened(self.texts[name])}': {error}") from None
        return {name: np.broadcast_to(np.asarray(column, dtype=float), self.size) for name, column in values.items()}


@dataclass(frozen=True, eq=False)
class ByFunction:
    """The function returns the response, or a mapping of columns."""

    function: Callable[..., Any]
    options: dict[str, Any]
    frame: Frame
    response: str
    source: str = ""
    """A hash of the file that it is from."""

    @property
    def definition(self) -> object:
        return [with_imports(self.source or source_hash(self.function), self.function), sorted(self.options.items())]

    def __call__(self, seed: int, replicate: int) -> dict[str, Array]:
        try:
            made = self.function(self.frame, random_stream(seed, replicate, "population"), **self.options)
            made = made.sort_index() if hasattr(made, "sort_index") else made  # pandas' rows are those of `to_pandas`
            by_name = made if hasattr(made, "keys") and np.ndim(made) != 1 else {self.response: made}
            columns = {str(name): np.array(by_name[name], dtype=float) for name in by_name}
        except Exception as error:  # it is the user's code
            raise UnservedError(f"redraw.function failed: {type(error).__name__}: {error}") from error
        for name, values in columns.items():
            if values.shape != (self.frame.size,):
                raise UnservedError(f"redraw.function must give '{name}' for each of {self.frame.size:,} rows")
        return columns

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_function, (_Code((self.function, self.options)), self.frame, self.response, self.source)


@dataclass(frozen=True)
class _Code:
    """It travels apart from the frame, whose arrays the workers share."""

    content: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return with_its_code(tuple, (self.content,))


def _by_function(code: tuple[Any, ...], *others: Any) -> ByFunction:
    return ByFunction(*code, *others)


@dataclass(frozen=True, eq=False)
class Redrawn:
    make: Maker
    name: str
    """The column that the truth is worked out from."""
    seed: int
    count = None
    _last: list[tuple[int, Mapping[str, Array]]] = field(default_factory=lambda: [(0, {})], repr=False)
    """The latest replicate and its columns. The sources of a table's variables share it."""

    def columns(self, replicate: int) -> Mapping[str, Array]:
        number, columns = self._last[0]
        if number != replicate:
            columns = read_only(self.make(self.seed, replicate))
            self._last[0] = replicate, columns
        return columns

    def response(self, replicate: int) -> Array:
        if (values := self.columns(replicate).get(self.name)) is None:
            raise UnservedError(f"redraw gives no column '{self.name}'")
        if lacking := np.count_nonzero(~np.isfinite(values)):
            raise UnservedError(f"redraw.{self.name} is no finite number in {lacking:,} rows of replicate {replicate}")
        return values
