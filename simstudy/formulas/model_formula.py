"""Model formulas: which columns they use, and their matrices."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from simstudy.base import limits
from simstudy.base.arrays import Array
from simstudy.errors import ConfigError, DataError, SimstudyError, listing
from simstudy.expressions.expression import Expression
from simstudy.expressions.syntax import QUOTED, backticked, lookup_in
from simstudy.formulas.functions import CONTEXT, FACTOR_FUNCTIONS, FUNCTION_NAMES
from simstudy.formulas.model_matrix import FactorColumns
from simstudy.formulas.r_syntax import Spelling, hint_for, is_taken, respell
from simstudy.formulas.terms import AsInR, FixStatistics, grouping, is_simple
from simstudy.readers.numbers import spell
from simstudy.readers.table import Table

_BLOCK_ROWS = 250_000
"""A matrix is worked out so many rows at a time, so that formulaic's copies stay small."""
_MOST_NUMBER_LIKE_LEVELS = 100
"""A factor that nobody asked for is refused with more number-like levels than this, as it is probably numbers."""
_ROWS_FOR_NAMES = 100
"""Terms that learn nothing from the data are set up on so many rows, which is far cheaper than on all."""


class ModelFormula:
    """The right-hand side of a model. Its first table fixes the levels, knots and statistics for any later one."""

    def __init__(self, text: str, where: str) -> None:
        self.text = text
        self._where = where
        self.columns: set[str] = set()
        self.factors: set[str] = set()
        """The columns that stand inside C()."""
        self.quantities: set[str] = set()
        """The columns that stand alone or are computed with."""
        self.names: tuple[str, ...] = ()
        self.levels: dict[str, list[str]] = {}
        self.pools_rows = False
        """Whether it adds up conditions, or takes a statistic over more rows than one block has."""
        self.was_misread = False
        """Whether releases that left R's arguments and signs to NumPy and Python may have given it other values."""
        self._computed: set[str] = set()
        self._code: dict[str, ast.expr] = {}
        self._tests: dict[str, Expression] = {}
        self._ranges: dict[str, tuple[float, float]] = {}
        self._statistics = FixStatistics(pd.DataFrame())
        self._spec: Any = None
        if "~" in re.sub(QUOTED, "", text).lstrip(" ~"):
            raise ConfigError(f"{where}: give the right-hand side alone; the response is `population.response`.")
        try:
            self._spelling = self._respelled(text.lstrip(" ~"))
            self._formula = formulaic.Formula(self._spelling.text)
            for factor in (factor for term in self._formula for factor in term.factors):
                if factor.eval_method.value == "lookup":
                    self.quantities.add(self._column_named(factor.expr))
                elif factor.eval_method.value == "python" and factor.expr not in self._code:
                    self._code[factor.expr] = self._scanned(factor.expr)
        except (FormulaicError, SyntaxError, ValueError, AttributeError, RecursionError) as error:
            hint = ""
            if not isinstance(error, ValueError):
                hint = " Arithmetic goes inside I(), and a name with spaces in `backticks`."
            raise ConfigError(f"{where}: cannot read the formula '{text}': {_first_line(error)}.{hint}") from error
        self.quantities |= self._computed
        self.columns |= self.quantities | self.factors

    def copy(self) -> "ModelFormula":
        """The same formula, before it has seen any table."""
        return ModelFormula(self.text, self._where)

    def matrix(self, table: Table, categorical: Collection[str]) -> Array:
        """Return the table's model matrix. `categorical` columns are factors even without C()."""
        is_first = self._spec is None
        if is_first:
            self._choose_factors(table, categorical)
        elif self._statistics.needs_all_rows:
            part = self._spelling.restored(self._statistics.needs_all_rows[0])
            raise ConfigError(
                f"{self._where}: {part} depends on the other rows, so it would mean "
                f"something else in {table.source}. Link the files with `population.id`, or add it as a column to both."
            )
        data = self._data(table)
        if is_first:
            self._learn(table, data)
        values = np.empty((len(table), len(self.names)), order="F")
        block = len(table) if self._statistics.needs_all_rows else _BLOCK_ROWS
        with self._explained(table):
            for start in range(0, len(table), block):
                values[start : start + block] = self._evaluate(self._spec, data[start : start + block])
        for name, column in zip(self.names, values.T, strict=True):
            faulty = ~np.isfinite(column)
            if faulty.any():
                longest_first = sorted(self.columns, key=len, reverse=True)
                cause = next((used for used in longest_first if used in name), None)
                hint = "A logarithm needs a positive value." if "log" in name else "It overflows or is undefined."
                raise DataError(
                    f"{self._where}: {name} is not a finite number, for column '{cause}' of {table.source} in "
                    f"{table.where(faulty, cause)}. {hint}"
                )
        return values

    def factor_columns(self) -> tuple[FactorColumns, ...]:
        """Find the columns of each factor whose main effect has one for every level, or for all but one."""
        position = {name: place for place, name in enumerate(self.names)}
        main_effects = [term for term in self._formula if len(term.factors) == 1]
        found = []
        for term in main_effects:
            expression = term.factors[0].expr
            name = (
                self._factor_in(self._code[expression]) if expression in self._code else self._column_named(expression)
            )
            if name in self.levels:
                shown = self._spelling.restored(expression)
                places = {
                    level: position.get(f"{shown}[T.{level}]", position.get(f"{shown}[{level}]"))
                    for level in self.levels[name]
                }
                if list(places.values()).count(None) <= 1:
                    found.append(FactorColumns(name, places))
        return tuple(found)

    def _respelled(self, text: str) -> Spelling:
        """Keep the signs & and | in the names of the terms, unless Python would group them otherwise than R."""
        spelling = respell(text)
        in_words = respell(text, keeps_signs=False)
        self.was_misread |= spelling.has_lookalike
        if spelling.text == in_words.text or _groupings(spelling) == _groupings(in_words):
            return spelling
        self.was_misread = True
        return in_words

    def _scanned(self, source: str) -> ast.expr:
        rewriter = AsInR(self._test_column)
        try:
            code: ast.expr = rewriter.visit(ast.parse(source.strip(), mode="eval").body)
        except ValueError as error:
            raise ValueError(self._spelling.restored(str(error))) from error
        self.was_misread |= rewriter.was_misread
        self.pools_rows |= rewriter.adds_conditions
        nodes = list(ast.walk(code))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [call.func for call in calls]
        helpers = called + [node.value for node in nodes if isinstance(node, ast.Attribute)]
        factors = [call.args[0] for call in calls if call.args and ast.unparse(call.func) in FACTOR_FUNCTIONS]
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in self._tests:
                if node in called and node.id not in FUNCTION_NAMES:
                    raise ConfigError(
                        f"{self._where}: unknown function '{node.id}' in '{self.text}'. {hint_for(node.id)}".strip()
                    )
                if node not in called and (node not in helpers or node.id not in ("np", "contr")):
                    role = self.factors if node in factors else self._computed
                    role.add(self._column_named(node.id))
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
                column = str(ast.literal_eval(node.args[0]))
                self.quantities.add(column)
                node.args[0] = ast.Constant(self._spelling.alias(column, column))
        return code

    def _column_named(self, name: str) -> str:
        return self._spelling.columns.get(name, name)

    def _factor_in(self, code: ast.expr) -> str | None:
        """The column of a term such as C(sc)."""
        match code:
            case ast.Call(func=ast.Name(id=function), args=[ast.Name() as name, *_]) if function in FACTOR_FUNCTIONS:
                return self._column_named(name.id)
        return None

    def _test_column(self, test: ast.Compare) -> str | None:
        """A test against codes is answered by the table, as in `keep`, and reaches formulaic as a column."""
        lookup = lookup_in(test)
        if not lookup:
            return None
        node, values = lookup
        if isinstance(test.ops[0], ast.Eq | ast.NotEq) and not isinstance(values[0], str):
            return None
        column = self._column_named(node.id)
        self.columns.add(column)
        node.id = backticked(column)
        name = f"_test_{len(self._tests)}_"
        self._tests[name] = Expression(ast.unparse(test), self._where)
        return name

    def _choose_factors(self, table: Table, categorical: Collection[str]) -> None:
        for name in sorted(self.quantities | self.factors):
            column = table.column(name)
            if name in self._computed:
                is_factor = column.kind == "text" and column.is_text
            elif name in categorical or name in self.factors:
                is_factor = True
            elif name in table.code_columns:
                is_factor = not (table.is_numeric(name) and is_plain_numbers(table.codes(name).labels))
            else:
                is_factor = not table.is_numeric(name)
                if is_factor:
                    self._question_factor(table, name)
            if is_factor:
                self.levels[name] = list(table.codes(name).labels)
        self._check_size(table)

    def _question_factor(self, table: Table, name: str) -> None:
        """Nobody asked for this factor, so it must not be numbers in disguise."""
        labels = table.codes(name).labels
        column = table.column(name)
        number_like = [label for label in labels if re.fullmatch(r"\W*\d[\d.,\s]*\D*", label)]
        if column.shows_labels or not number_like:
            return
        if column.kind == "padded":
            remedy = f"Write C({name}) for a factor, or I({name}) for numbers."
        else:
            remedy = f"Write C({name}) for a factor, or mend the text that is no number."
        what = f"column '{name}' of {table.source} has {len(labels):,} different values: {listing(labels, 3)}"
        if len(number_like) > min(_MOST_NUMBER_LIKE_LEVELS, len(table) / 2):
            raise DataError(f"{self._where}: {what}. They could be numbers or the levels of a factor. {remedy}")
        table.warn(f"{what}. In a model it is taken as a factor. {remedy}")

    def _data(self, table: Table) -> pd.DataFrame:
        values = {name: self._column(table, name) for name in self.quantities | self.factors}
        columns = {name: column for name, column in values.items() if not is_taken(name)}
        columns |= {alias: values[name] for alias, name in self._spelling.columns.items() if name in values}
        for name, test in self._tests.items():
            test.check_codes(table, with_notes=self._spec is None)
            columns[name] = test.condition(table) == 1
        return pd.DataFrame(columns, index=range(len(table)), copy=False)

    def _column(self, table: Table, name: str) -> Any:
        if name not in self.levels:
            return table.numbers(name)
        levels = self.levels[name]
        # Plain numbers stay numbers, so that contr.treatment(3) finds its level.
        categories: list[Any] = [int(level) for level in levels] if is_plain_numbers(levels, whole=True) else levels
        return pd.Categorical.from_codes(table.codes_among(name, levels).codes, pd.Index(categories))

    def _learn(self, table: Table, data: pd.DataFrame) -> None:
        self._statistics = FixStatistics(data)
        with self._explained(table):
            sources = {text: ast.unparse(self._statistics.visit(deepcopy(code))) for text, code in self._code.items()}
            terms = []
            for term in self._formula:
                factors = [
                    Factor(sources[factor.expr], eval_method="python") if factor.expr in sources else factor
                    for factor in term.factors
                ]
                terms.append(Term(factors))
            # Splines and scalings learn from every row; other terms from the levels alone, which is far cheaper.
            learns = any(not (is_simple(code) or self._factor_in(code) in self.levels) for code in self._code.values())
            formula = SimpleFormula(terms, _ordering="none")
            self._spec = self._evaluate(formula, data if learns else data[:_ROWS_FOR_NAMES]).model_spec
        self.pools_rows |= len(table) > _BLOCK_ROWS and bool(self._statistics.fixed or self._statistics.needs_all_rows)
        self._statistics.forget_data()
        if learns:
            for name in self._computed - self.levels.keys():
                self._ranges[name] = (table.numbers(name).min(), table.numbers(name).max())
        typed = {source: text for text, source in sources.items()}
        pattern = "|".join(map(re.escape, sorted(typed, key=len, reverse=True))) or "$^"
        names = [re.sub(pattern, lambda found: typed.get(found[0], ""), name) for name in self._spec.column_names]
        self.names = tuple(map(self._spelling.restored, names))
        if not self.names:
            raise ConfigError(f"{self._where}: '{self.text}' has no term. Write 1 for an intercept alone.")
        if self._spelling.advice:
            table.warn(f"{self._where}: in '{self.text}', {self._spelling.advice}.")

    def _check_size(self, table: Table) -> None:
        def width(expression: str) -> int:
            typed = self._spelling.restored(expression)
            named = [name for name in self.levels if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", typed)]
            return max((len(self.levels[name]) for name in named), default=1)

        columns = sum(math.prod(width(factor.expr) for factor in term.factors) for term in self._formula)
        needed = 8 * columns * len(table)
        if columns > limits.MODEL_COLUMNS or needed > limits.MODEL_MATRIX_BYTES:
            raise ConfigError(
                f"{self._where}: '{self.text}' gives about {columns:,} columns and {needed / 2**30:,.1f} GB of memory. "
                f"The limits are {limits.MODEL_COLUMNS:,} columns and {limits.MODEL_MATRIX_BYTES / 2**30:.0f} GB."
            )

    def _evaluate(self, spec: Any, data: pd.DataFrame) -> Any:
        context = CONTEXT | self._statistics.fixed
        return formulaic.model_matrix(spec, data, context=context, output="numpy", na_action="ignore")

    @contextmanager
    def _explained(self, table: Table) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except (SimstudyError, MemoryError):
            raise
        except Exception as error:  # a formula is code, and can go wrong in any way
            if isinstance(error.__cause__, MemoryError):
                raise error.__cause__ from None
            for name, (low, high) in sorted(self._ranges.items()):
                values = table.numbers(name)
                outside = (values < low) | (values > high)
                if outside.any():
                    raise DataError(
                        f"{table.source}: column '{name}' lies outside the population's range, {low:g} to {high:g}, in "
                        f"{table.where(outside, name)}, where '{self.text}' is not defined. Mend the value, or give "
                        'the spline extrapolation="extend".'
                    ) from error
            cause = self._spelling.restored(_first_line(error.__cause__ or error))
            texts = [repr(name) for name in sorted(self._computed & self.levels.keys())]
            hint = f" It computes with {listing(texts)}, which holds text." if texts else ""
            raise ConfigError(f"{self._where}: cannot compute '{self.text}': {cause}.{hint}") from error


def _groupings(spelling: Spelling) -> list[str]:
    factors = [factor for term in formulaic.Formula(spelling.text) for factor in term.factors]
    return [grouping(factor.expr) for factor in factors if factor.eval_method.value == "python"]


def is_plain_numbers(labels: Collection[str], whole: bool = False) -> bool:
    """Whether these codes would survive being read as numbers: 3 does, 47.10 and 0111 do not."""
    pattern = r"-?\d+" if whole else r"-?\d+(\.\d+)?"
    return all(re.fullmatch(pattern, label) and spell(float(label)) == label for label in labels)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
