"""An expression from a config or a recipe: the columns that it uses, and its values on a table."""

import ast
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.errors import ConfigError, DataError, listing, suggestion
from simstudy.expressions import arithmetic, syntax, text_functions
from simstudy.expressions.compiler import Compiler
from simstudy.expressions.deferred import Deferred, deferred
from simstudy.expressions.distributions import DISTRIBUTIONS, OF_GROUPS, signature_of
from simstudy.expressions.functions import FUNCTIONS, Functions
from simstudy.readers.codes import near_duplicate_of
from simstudy.readers.column_types import Column
from simstudy.readers.numbers import number_as_code
from simstudy.readers.raw_table import cell_text
from simstudy.readers.table import Table

_WITH_DRAWS: Functions = {**FUNCTIONS, **OF_GROUPS, **{name: signature_of(name) for name in DISTRIBUTIONS}}
_R_NAMES = {
    "c": "a list as [1, 2]",
    "plogis": "1 / (1 + exp(-x))",
    "ifelse": "where(condition, a, b)",
    "pmin": "minimum(a, b)",
    "pmax": "maximum(a, b)",
    "substr": "left(code, letters)",
    "ceiling": "ceil(x)",
    "toupper": "upper(code)",
    "tolower": "lower(code)",
    "paste0": 'paste(a, b, sep="")',
    "min": "minimum(a, b) for each row's least value",
    "max": "maximum(a, b) for each row's largest value",
}
"""What to write in place of an R function that expressions do not have."""


class Expression:
    """A parsed and checked expression.

    Args:
        text: The expression as the user wrote it.
        where: The file and key that error messages name.
        can_draw: Whether it may call random draws and functions of groups, as recipes and `redraw` may.
    """

    def __init__(self, text: str, where: str, can_draw: bool = False) -> None:
        self.text = text
        self._where = where
        try:
            self._parsed = syntax.parse(text)
        except ValueError as error:
            raise self.error(str(error)) from None
        self.root = self._parsed.root
        with self._explaining_errors():
            calls = [node for node in ast.walk(self.root) if isinstance(node, ast.Call)]
            for call in calls:
                self._check_call(call, _WITH_DRAWS if can_draw else FUNCTIONS)
            function_names = {node for call in calls for node in ast.walk(call.func)}
            nodes = [node for node in ast.walk(self.root) if node not in function_names]
            for dotted in (syntax.shortened(ast.unparse(node)) for node in nodes if isinstance(node, ast.Attribute)):
                raise self.error(f"'{dotted}' is not allowed in an expression. If it is a column, write `{dotted}`.")
        names = [node for node in nodes if isinstance(node, ast.Name) and node.id not in syntax.CONSTANTS]
        self._lookups = [lookup for lookup in map(syntax.column_and_constants, nodes) if lookup]
        as_codes: set[ast.expr] = {argument for call in calls for argument in syntax.code_arguments(call)}
        as_codes |= {name for name, values in self._lookups if any(isinstance(value, str) for value in values)}
        self.functions = {syntax.function_of(call) for call in calls}
        self.columns = {self.column_of(node) for node in names}
        self.quantities = {self.column_of(node) for node in names if node not in as_codes}
        """The columns that the expression may use as numbers, rather than only as codes."""

    @property
    def copied(self) -> str | None:
        """The name of a column, if the whole expression is just that name; otherwise None."""
        return min(self.columns) if isinstance(self.root, ast.Name) and self.columns else None

    def column_of(self, node: ast.Name) -> str:
        return self._parsed.column_of(node)

    def error(self, message: str) -> ConfigError:
        """Make an error whose message starts with the place of this expression."""
        return ConfigError(f"{self._where}: {message}")

    def values(self, table: Table, rng: np.random.Generator | None = None) -> Array:
        """Compute the expression's value for each row of the table. A recipe passes `rng` for its random draws."""
        with self._explaining_errors():
            return np.array(np.broadcast_to(Compiler(self._parsed, table, rng).value(self.root), len(table)))

    def evaluate(self, table: Table, rng: np.random.Generator | None = None) -> Column | Array:
        """Compute a new column from the expression. Codes stay codes, even if they look like numbers."""
        if self.copied:
            return table.column(self.copied)
        values = self.values(table, rng)
        if values.dtype != object:
            return values
        codes = text_functions.as_codes(values)
        return Column(pa.array(codes, pa.string()), is_code=True) if syntax.makes_codes(self.root) else codes

    def condition(self, table: Table) -> Array:
        """Evaluate a condition as 1, 0 or NaN (missing) for each row. Any other value raises a ConfigError."""
        verdict = self.values(table)
        if verdict.dtype == object or not np.isin(verdict[~np.isnan(verdict)], (0, 1)).all():
            raise self.error(f"'{syntax.shortened(self.text)}' is not a condition, such as employees < 50.")
        return verdict

    def for_replicates(self, table: Table, redrawn: Collection[str]) -> Deferred:
        """Compute the parts that are the same in every replicate, and return the steps that each replicate must run.

        `redrawn` names the columns that each replicate draws before this expression.
        """
        with self._explaining_errors():
            return deferred([Compiler(self._parsed, table, redrawn=redrawn).value(self.root, text_allowed=True)])

    def check_codes(self, table: Table, with_notes: bool = True) -> None:
        """Check that each code with which the expression compares a column occurs in that column.

        An absent code may be a typing error or a precaution, so it gets a warning if `with_notes` is set. If the column
        has a code that differs only in how it is typed, it is taken for a typing error and raises a DataError.
        """
        listed = [(self.column_of(name), value) for name, values in self._lookups for value in values]
        for name, value in listed:
            if value == 0 or (table.equals(name, value) == 1).any():
                continue
            if not isinstance(value, str) and table.is_numeric(name):
                shown = number_as_code(value)
                known = []
            else:
                shown = cell_text(value)
                known = list(table.column(name).spellings())
            absent = f"{self._where}: no row of {table.source} has {shown!r} in column '{name}'"
            near_duplicate = near_duplicate_of(shown, known)
            if near_duplicate and (name, near_duplicate) not in listed:
                stored = "" if table.column(name).is_text else " The file stores numbers, which keep no such zeros."
                raise DataError(
                    f"{absent}, but some have {near_duplicate!r}.{stored} "
                    f'If that is the same code, write "{near_duplicate}".'
                )
            if with_notes:
                hint = f" It has {listing(known)}." if known else ""
                table.warn(f"{absent}.{hint}")

    def _check_call(self, call: ast.Call, functions: Functions) -> None:
        """Raise an error if the call names an unknown function, or if its arguments do not fit the function."""
        name = syntax.function_of(call)
        if name not in functions:
            shown = syntax.shortened(self._parsed.aliases.get(name, name))
            hint = f"Write {_R_NAMES[name]}." if name in _R_NAMES else suggestion(shown, functions)
            raise self.error(f"unknown function '{shown}'. {hint}")
        if (parameters := arithmetic.expected_arguments(functions[name], call)) is not None:
            raise ValueError(f"the arguments must be {name}({parameters})")

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Turn errors in the `with` block into ConfigErrors that name this expression, and mute NumPy's warnings."""
        try:
            with np.errstate(all="ignore"):
                yield
        except RecursionError:
            raise self.error(syntax.TOO_DEEP) from None
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            raise self.error(f"cannot compute '{syntax.shortened(self.text)}': {error}.") from error
