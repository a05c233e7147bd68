"""Parsing of a model formula, and the building of its model matrix for a table."""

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
from simstudy.expressions.syntax import QUOTED, TOO_DEEP, backticked, check_size, column_and_constants, shortened
from simstudy.formulas.functions import CONTEXT, FACTOR_FUNCTIONS, FUNCTION_NAMES
from simstudy.formulas.model_matrix import FactorColumns
from simstudy.formulas.r_syntax import MODULE_PREFIXES, Spelling, hint_for, is_reserved, respell
from simstudy.formulas.terms import RSemanticsRewriter, StatisticsFreezer, is_row_wise, operator_grouping
from simstudy.readers.numbers import number_as_code
from simstudy.readers.table import Table

_BLOCK_ROWS = 250_000
"""The number of rows of a model matrix that are computed at a time, so that formulaic's copies stay small."""
_MAX_NUMBER_LIKE_LEVELS = 100
"""A text column that is not declared as a factor is refused if more of its levels than this look like numbers.

Such a column probably holds numbers that could not be read.
"""
_SETUP_ROWS = 100
"""The number of rows used to set up terms that learn nothing from the data. That is far cheaper than using all."""


class ModelFormula:
    """The right-hand side of a model formula, which can build the model matrix of a table.

    The first table, normally the population, fixes the factor levels, spline knots and statistics for every later
    table. `where` is the formula's key in the config, with which error messages start.
    """

    def __init__(self, text: str, where: str) -> None:
        self.text = text
        self._shown = shortened(text)
        self._where = where
        self.columns: set[str] = set()
        """The names of all the data columns that the formula uses."""
        self.factors: set[str] = set()
        """The data columns that the formula declares as factors, as in C(x)."""
        self.quantities: set[str] = set()
        """The data columns that are a term by themselves, or are used in a computation."""
        self.names: tuple[str, ...] = ()
        """The names of the model matrix's columns. They are known after the first call of `matrix`."""
        self.levels: dict[str, list[str]] = {}
        """The levels of each data column that is treated as a factor, taken from the first table."""
        self.pools_rows = False
        """Whether the formula adds conditions together, or takes a statistic over more than one block of rows.

        Results that an older release stored for such a formula cannot be reused.
        """
        self.differs_from_older_releases = False
        """Whether an older release may have given the formula different values, so that its results cannot be reused.

        Such a release left R's arguments and operators to NumPy and Python.
        """
        self._computed_columns: set[str] = set()
        """The data columns that are used in a computation, as in log(x)."""
        self._code: dict[str, ast.expr] = {}
        """The rewritten syntax tree of each part of a term that is Python code, by its text."""
        self._code_tests: dict[str, Expression] = {}
        """Each test of a column against codes, by the name of the column that holds its answer."""
        self._ranges: dict[str, tuple[float, float]] = {}
        """The population's range of each computed column, to explain why a spline fails on a later table."""
        self._statistics = StatisticsFreezer(pd.DataFrame())
        self._spec: Any = None
        """formulaic's model specification, or None until the first table has been seen."""
        if len(text) > limits.FORMULA_CHARACTERS:
            raise ConfigError(
                f"{where}: the formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}."
            )
        if "~" in re.sub(QUOTED, "", text).lstrip(" ~"):
            raise ConfigError(f"{where}: give the right-hand side alone; the response is `population.response`.")
        try:
            self._spelling = self._translate(text.lstrip(" ~"))
            self._formula = formulaic.Formula(self._spelling.text)
            for factor in (factor for term in self._formula for factor in term.factors):
                if factor.eval_method.value == "lookup":
                    self.quantities.add(self._column_named(factor.expr))
                elif factor.eval_method.value == "python" and factor.expr not in self._code:
                    self._code[factor.expr] = self._parse_code(factor.expr)
        except (RecursionError, MemoryError):
            raise ConfigError(f"{where}: {TOO_DEEP}") from None
        except (FormulaicError, SyntaxError, ValueError, AttributeError) as error:
            hint = ""
            if not isinstance(error, ValueError):
                hint = " Arithmetic goes inside I(), and a name with spaces in `backticks`."
            raise ConfigError(
                f"{where}: cannot read the formula '{self._shown}': {_first_line(error)}.{hint}"
            ) from error
        self.quantities |= self._computed_columns
        self.columns |= self.quantities | self.factors

    def copy(self) -> "ModelFormula":
        """Return a fresh copy of the formula, which has not yet taken levels, knots or statistics from any table."""
        return ModelFormula(self.text, self._where)

    def matrix(self, table: Table, categorical: Collection[str]) -> Array:
        """Return the table's model matrix, with shape (rows, columns).

        The data columns named in `categorical` are factors even without C(). The first call fixes the levels, knots and
        statistics for all later calls.
        """
        is_first = self._spec is None
        if is_first:
            self._choose_factors(table, categorical)
        elif self._statistics.needs_all_rows:
            part = self._spelling.restored(self._statistics.needs_all_rows[0])
            raise ConfigError(
                f"{self._where}: {part} depends on the other rows, so it would mean "
                f"something else in {table.source}. Link the files with `population.id`, or add it as a column to both."
            )
        data = self._data_frame(table)
        if is_first:
            self._learn_from(table, data)
        values = np.empty((len(table), len(self.names)), order="F")
        block = len(table) if self._statistics.needs_all_rows else _BLOCK_ROWS
        with self._explaining_errors(table):
            for start in range(0, len(table), block):
                values[start : start + block] = self._evaluate(self._spec, data[start : start + block])
        self._check_finite(values, table)
        return values

    def factor_columns(self) -> tuple[FactorColumns, ...]:
        """Return the model matrix columns of each factor whose main effect has one for every level, or all but one."""
        position = {name: place for place, name in enumerate(self.names)}
        main_effects = [term for term in self._formula if len(term.factors) == 1]
        factors = []
        for term in main_effects:
            expression = term.factors[0].expr
            code = self._code.get(expression)
            name = self._column_named(expression) if code is None else self._factor_column(code)
            if name in self.levels:
                shown = self._spelling.restored(expression)
                places = {
                    level: position.get(f"{shown}[T.{level}]", position.get(f"{shown}[{level}]"))
                    for level in self.levels[name]
                }
                if list(places.values()).count(None) <= 1:
                    factors.append(FactorColumns(name, places))
        return tuple(factors)

    def _translate(self, text: str) -> Spelling:
        """Translate the formula from R's syntax for formulaic.

        The symbols & and | are kept, so that they appear in the names of the terms. If Python would then group the
        operands differently from R, they become `and` and `or`.
        """
        spelling = respell(text)
        in_words = respell(text, keeps_symbols=False)
        self.differs_from_older_releases |= spelling.has_lookalike
        if spelling.text == in_words.text or _operator_groupings(spelling) == _operator_groupings(in_words):
            return spelling
        self.differs_from_older_releases = True
        return in_words

    def _parse_code(self, source: str) -> ast.expr:
        """Parse the code of a term, and return its syntax tree rewritten to R's meaning.

        This also records which data columns the code uses, and refuses unknown functions.
        """
        rewriter = RSemanticsRewriter(self._register_code_test)
        try:
            check_size(tree := ast.parse(source.strip(), mode="eval").body)
            code: ast.expr = rewriter.visit(tree)
        except ValueError as error:
            raise ValueError(self._spelling.restored(str(error))) from error
        self.differs_from_older_releases |= rewriter.differs_from_older_releases
        self.pools_rows |= rewriter.adds_conditions
        nodes = list(ast.walk(code))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [call.func for call in calls]
        attribute_owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
        factors = [call.args[0] for call in calls if call.args and ast.unparse(call.func) in FACTOR_FUNCTIONS]
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in self._code_tests:
                if node in called and node.id not in FUNCTION_NAMES:
                    raise ConfigError(
                        f"{self._where}: unknown function '{node.id}' in '{self._shown}'. {hint_for(node.id)}".strip()
                    )
                is_module = node in attribute_owners and node.id in MODULE_PREFIXES
                if node not in called and not is_module:
                    role = self.factors if node in factors else self._computed_columns
                    role.add(self._column_named(node.id))
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
                column = str(ast.literal_eval(node.args[0]))
                self.quantities.add(column)
                node.args[0] = ast.Constant(self._spelling.alias(column, column))
        return code

    def _column_named(self, name: str) -> str:
        """Return the data column that a name in the translated formula stands for. The name may be an alias."""
        return self._spelling.columns.get(name, name)

    def _factor_column(self, code: ast.expr) -> str | None:
        """Return the data column of a factor term such as C(sc), or None for any other code."""
        match code:
            case ast.Call(func=ast.Name(id=function), args=[ast.Name() as name, *_]) if function in FACTOR_FUNCTIONS:
                return self._column_named(name.id)
        return None

    def _register_code_test(self, test: ast.Compare) -> str | None:
        """Register a test of a column against codes, and return the name of the column that will hold its answer.

        An example is ind == "47.10". The table answers such a test, as it does in `keep`, and formulaic gets only the
        answer. Any other comparison gives None.
        """
        lookup = column_and_constants(test)
        if not lookup:
            return None
        node, values = lookup
        if isinstance(test.ops[0], ast.Eq | ast.NotEq) and not isinstance(values[0], str):
            return None
        column = self._column_named(node.id)
        self.columns.add(column)
        node.id = backticked(column)
        name = f"_test_{len(self._code_tests)}_"
        self._code_tests[name] = Expression(ast.unparse(test), self._where)
        return name

    def _choose_factors(self, table: Table, categorical: Collection[str]) -> None:
        """Decide which of the formula's data columns are factors, and record their levels from this table."""
        for name in sorted(self.quantities | self.factors):
            column = table.column(name)
            if name in self._computed_columns:
                is_factor = column.kind == "text" and column.is_text
            elif name in categorical or name in self.factors:
                is_factor = True
            elif name in table.code_columns:
                is_factor = not (table.is_numeric(name) and is_plain_numbers(table.codes(name).labels))
            else:
                is_factor = not table.is_numeric(name)
                if is_factor:
                    self._check_undeclared_factor(table, name)
            if is_factor:
                self.levels[name] = list(table.codes(name).labels)
        self._check_size(table)

    def _check_undeclared_factor(self, table: Table, name: str) -> None:
        """Warn, or raise DataError, if a text column that was not declared as a factor seems to hold numbers."""
        labels = table.codes(name).labels
        column = table.column(name)
        number_like = [label for label in labels if re.fullmatch(r"\W*\d[\d.,\s]*\D*", label)]
        if column.shows_labels or not number_like:
            return
        if column.kind == "padded":
            remedy = f"Write C({name}) for a factor, or I({name}) for numbers."
        else:
            remedy = f"Write C({name}) for a factor, or correct the values that are not numbers."
        description = f"column '{name}' of {table.source} has {len(labels):,} different values: {listing(labels, 3)}"
        if len(number_like) > min(_MAX_NUMBER_LIKE_LEVELS, len(table) / 2):
            raise DataError(f"{self._where}: {description}. They could be numbers or the levels of a factor. {remedy}")
        table.warn(f"{description}. In a model it is taken as a factor. {remedy}")

    def _data_frame(self, table: Table) -> pd.DataFrame:
        """Return the DataFrame that formulaic evaluates: the columns used, their aliases, and the answers to tests."""
        values = {name: self._column_values(table, name) for name in self.quantities | self.factors}
        columns = {name: column for name, column in values.items() if not is_reserved(name)}
        columns |= {alias: values[name] for alias, name in self._spelling.columns.items() if name in values}
        for name, test in self._code_tests.items():
            test.check_codes(table, with_notes=self._spec is None)
            columns[name] = test.condition(table) == 1
        return pd.DataFrame(columns, index=range(len(table)), copy=False)

    def _column_values(self, table: Table, name: str) -> Any:
        """Return one column of the table for formulaic: a Categorical for a factor, and otherwise numbers."""
        if name not in self.levels:
            return table.numbers(name)
        levels = self.levels[name]
        # Plain numbers stay numbers, so that contr.treatment(3) finds its level.
        categories: list[Any] = [int(level) for level in levels] if is_plain_numbers(levels, whole=True) else levels
        return pd.Categorical.from_codes(table.codes_among(name, levels).codes, pd.Index(categories))

    def _learn_from(self, table: Table, data: pd.DataFrame) -> None:
        """Fix the formula's statistics, spline knots and column names from the first table, for use on every table."""
        self._statistics = StatisticsFreezer(data)
        with self._explaining_errors(table):
            sources = {text: ast.unparse(self._statistics.visit(deepcopy(code))) for text, code in self._code.items()}
            terms = []
            for term in self._formula:
                factors = [
                    Factor(sources[factor.expr], eval_method="python") if factor.expr in sources else factor
                    for factor in term.factors
                ]
                terms.append(Term(factors))
            # Splines and scalings must see every row. Other terms need only the levels, which is far cheaper.
            must_see_all_rows = any(
                not (is_row_wise(code) or self._factor_column(code) in self.levels) for code in self._code.values()
            )
            formula = SimpleFormula(terms, _ordering="none")
            self._spec = self._evaluate(formula, data if must_see_all_rows else data[:_SETUP_ROWS]).model_spec
        has_statistics = bool(self._statistics.constants or self._statistics.needs_all_rows)
        self.pools_rows |= len(table) > _BLOCK_ROWS and has_statistics
        self._statistics.forget_data()
        if must_see_all_rows:
            for name in self._computed_columns - self.levels.keys():
                self._ranges[name] = (table.numbers(name).min(), table.numbers(name).max())
        # formulaic names the columns after the rewritten code, so put back what the user typed.
        typed = {source: text for text, source in sources.items()}
        pattern = "|".join(map(re.escape, sorted(typed, key=len, reverse=True))) or "$^"
        names = [re.sub(pattern, lambda match: typed.get(match[0], ""), name) for name in self._spec.column_names]
        self.names = tuple(map(self._spelling.restored, names))
        if not self.names:
            raise ConfigError(f"{self._where}: '{self._shown}' has no term. Write 1 for an intercept alone.")
        if self._spelling.advice:
            table.warn(f"{self._where}: in '{self._shown}', {self._spelling.advice}.")

    def _check_size(self, table: Table) -> None:
        """Raise ConfigError if the model matrix would have too many columns, or would need too much memory."""

        def width(expression: str) -> int:
            """Estimate the number of columns that one part of a term gives: the most levels of a factor in it, or 1."""
            typed = self._spelling.restored(expression)
            named = [name for name in self.levels if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", typed)]
            return max((len(self.levels[name]) for name in named), default=1)

        columns = sum(math.prod(width(factor.expr) for factor in term.factors) for term in self._formula)
        needed = 8 * columns * len(table)
        if columns > limits.MODEL_COLUMNS or needed > limits.MODEL_MATRIX_BYTES:
            raise ConfigError(
                f"{self._where}: '{self._shown}' gives about {columns:,} columns and {needed / 2**30:,.1f} GB of "
                f"memory. The limits are {limits.MODEL_COLUMNS:,} columns and {limits.MODEL_MATRIX_BYTES / 2**30:.0f} "
                "GB. Use fewer interactions, or factors with fewer levels."
            )

    def _check_finite(self, values: Array, table: Table) -> None:
        """Raise DataError if the model matrix `values` has an entry that is not finite, and name the rows concerned."""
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

    def _evaluate(self, spec: Any, data: pd.DataFrame) -> Any:
        context = CONTEXT | self._statistics.constants
        return formulaic.model_matrix(spec, data, context=context, output="numpy", na_action="ignore")

    @contextmanager
    def _explaining_errors(self, table: Table) -> Iterator[None]:
        """Turn any error in evaluating the formula into a DataError or a ConfigError that says what to correct.

        simstudy's own errors and MemoryError pass through.
        """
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
                        f"{table.where(outside, name)}, where '{self._shown}' is not defined. Correct the value, or "
                        'give the spline extrapolation="extend".'
                    ) from error
            cause = self._spelling.restored(_first_line(error.__cause__ or error))
            texts = [repr(name) for name in sorted(self._computed_columns & self.levels.keys())]
            hint = f" The formula computes with {listing(texts)}, which holds text." if texts else ""
            raise ConfigError(f"{self._where}: cannot compute '{self._shown}': {cause}.{hint}") from error


def _operator_groupings(spelling: Spelling) -> list[str]:
    """Return how the operators group in each piece of code in a translated formula, to compare two translations."""
    factors = [factor for term in formulaic.Formula(spelling.text) for factor in term.factors]
    return [operator_grouping(factor.expr) for factor in factors if factor.eval_method.value == "python"]


def is_plain_numbers(labels: Collection[str], whole: bool = False) -> bool:
    """Whether every label stays the same when it is read as a number and written again.

    "3" does, but "47.10" and "0111" do not. With `whole`, the labels must also be whole numbers.
    """
    pattern = r"-?\d+" if whole else r"-?\d+(\.\d+)?"
    return all(re.fullmatch(pattern, label) and number_as_code(float(label)) == label for label in labels)


def _first_line(error: BaseException) -> str:
    return shortened(str(error).strip().partition("\n")[0].rstrip("."))
