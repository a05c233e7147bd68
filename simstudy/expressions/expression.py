"""The arithmetic of `derive`, `keep` and recipes.

Conditions are 1, 0 or NaN, so that a missing value gives an unknown answer, as it does in R and SQL.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.errors import ConfigError, DataError, listing, suggestion
from simstudy.expressions import arithmetic, text_functions
from simstudy.readers.codes import twin_of
from simstudy.readers.column_types import Column
from simstudy.readers.numbers import spell
from simstudy.readers.raw_table import cell_text
from simstudy.readers.table import Table

Functions = Mapping[str, Callable[..., Any]]


def _cut(x: Array, breaks: list[float]) -> Array:
    if len(breaks) < 2 or np.any(np.diff(breaks) <= 0):
        raise ValueError("cut needs two or more rising breaks")
    inside = (x >= breaks[0]) & (x < breaks[-1])
    return np.where(inside, np.searchsorted(breaks, x, side="right"), np.nan)


def _where(condition: Array, if_true: Any, if_false: Any) -> Array:
    chosen = np.where(condition != 0, if_true, if_false)
    return np.where(np.isnan(condition), np.array(None if chosen.dtype.kind in "OU" else np.nan), chosen)


def _round(x: Array, digits: float = 0) -> Array:
    """A half goes to the even digit. R may part from that by a float's last bit, but stored populations rest on it."""
    return np.round(x, int(np.floor(digits + 0.5)))


def _and(first: Array, second: Array) -> Array:
    if_neither_false = np.where(np.isnan(first + second), np.nan, 1.0)
    return np.where((first == 0) | (second == 0), 0.0, if_neither_false)


def _not(value: Array) -> Array:
    return np.where(np.isnan(value), np.nan, value == 0)


def _or(first: Array, second: Array) -> Array:
    return _not(_and(_not(first), _not(second)))


FUNCTIONS: Functions = {
    "cut": _cut,
    "where": _where,
    "left": text_functions.left,
    "upper": text_functions.upper,
    "lower": text_functions.lower,
    "paste": text_functions.paste,
    "is_missing": lambda x: np.asarray(pd.isna(x), dtype=float),
    "fill_missing": lambda x, value: np.where(pd.isna(x), value, x),
    "round": _round,
    "log": arithmetic.log,
    "minimum": arithmetic.least,
    "maximum": arithmetic.largest,
    "clip": lambda x, low, high: np.clip(x, low, high),
    **{
        name: arithmetic.of_one_number(getattr(np, name))
        for name in ("log1p", "log10", "exp", "sqrt", "abs", "floor", "ceil")
    },
}
_OF_CODES = ("upper", "lower", "paste")
"""All their arguments are codes, and so are their results."""
_NAMED_ARGUMENTS = ("sep", "base", "digits")
_TAKE_TEXT = ("is_missing",)
"""So do the functions that a recipe adds, whose groups may be text."""
OPERATORS: Mapping[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _not,
    ast.And: _and,
    ast.Or: _or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
FROM_R = {"&&": " and ", "&": " and ", "||": " or ", "|": " or ", "^": "**", "!": " not ", "%in%": " in "}
_CONSTANTS = {"inf": np.inf, "Inf": np.inf, "TRUE": 1.0, "FALSE": 0.0}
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
QUOTED = r"""'[^']*'|"[^"]*"|`(?:[^`]|``)*`"""
"""The pattern of a text, or of a name in backticks. A backtick inside a name is written twice."""
_TOKEN = re.compile(rf"{QUOTED}|&&?|\|\|?|\^|!(?!=)|%in%|(?:\w|[^\s\x00-\x7f])+")


def backticked(column: str) -> str:
    return f"`{column.replace('`', '``')}`"


def unquoted(token: str) -> str:
    """Return the name that stands in these backticks."""
    return unicodedata.normalize("NFC", token[1:-1].replace("``", "`"))


def is_respelled_by_python(word: str) -> bool:
    """Whether Python would read this name as another, as it does one with a ligature or the micro sign."""
    return word.isidentifier() and not unicodedata.is_normalized("NFKC", word)


def as_written(column: str) -> str:
    """Spell a column's name for an expression."""
    is_plain = column.isidentifier() and not keyword.iskeyword(column) and column not in _CONSTANTS
    return column if is_plain and not is_respelled_by_python(column) else backticked(column)


def lookup_in(node: ast.AST) -> tuple[ast.Name, list[str | float]] | None:
    """The column and the values of a test such as ind == "47.10" or sc not in [1, 2]."""
    if not (isinstance(node, ast.Compare) and len(node.ops) == 1):
        return None
    column, given = node.left, node.comparators[0]
    if isinstance(node.ops[0], ast.Eq | ast.NotEq):
        if not isinstance(column, ast.Name):
            column, given = given, column
        items = [given]
    elif isinstance(node.ops[0], ast.In | ast.NotIn) and isinstance(given, ast.List | ast.Tuple):
        items = given.elts
    else:
        return None
    if not isinstance(column, ast.Name) or column.id in _CONSTANTS:
        return None
    values: list[str | float] = []
    for item in items:
        if not (isinstance(item, ast.Constant) and isinstance(item.value, str | int | float)):
            return None
        values.append(item.value if isinstance(item.value, str) else float(item.value))
    return column, values


def function_of(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _code_arguments(call: ast.Call) -> list[ast.expr]:
    """Return the arguments that the function takes as codes, even if they look like numbers."""
    if function_of(call) in _OF_CODES:
        return [*call.args, *(item.value for item in call.keywords)]
    return call.args[:1] if function_of(call) == "left" else []


def _makes_codes(node: ast.expr) -> bool:
    """Whether the value is, in some rows at least, that of a function of codes."""
    if not isinstance(node, ast.Call):
        return False
    if function_of(node) in ("where", "fill_missing"):
        return any(map(_makes_codes, node.args[-2:]))
    return function_of(node) in _OF_CODES


class Expression:
    """Python's syntax, with R's & | ! ^ too, and backticks round a name with spaces."""

    def __init__(self, text: str, where: str, functions: Functions = FUNCTIONS) -> None:
        self.text = text
        self._where = where
        self._functions = functions
        self._quoted: dict[str, str] = {}
        python = _TOKEN.sub(self._translate, text)
        try:
            self.root = ast.parse(f"({python})", mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            hint = "Compare with ==, put a code like 0111 in quotes, and a column name with spaces in `backticks`."
            if "is.na" in text:
                hint += " For is.na(x), write is_missing(x)."
            raise self.error(f"cannot read '{text}'. {hint}") from error
        calls = [node for node in ast.walk(self.root) if isinstance(node, ast.Call)]
        for call in calls:
            self._check_call(call)
        skipped = [node for call in calls for node in ast.walk(call.func)]
        nodes = [node for node in ast.walk(self.root) if node not in skipped]
        for node in nodes:
            if isinstance(node, ast.Attribute):
                dotted = ast.unparse(node)
                raise self.error(f"'{dotted}' is not allowed in an expression. If it is a column, write `{dotted}`.")
        names = [node for node in nodes if isinstance(node, ast.Name) and node.id not in _CONSTANTS]
        self._lookups = [lookup for lookup in map(lookup_in, nodes) if lookup]
        as_codes: list[ast.expr] = [
            name for name, values in self._lookups if any(isinstance(value, str) for value in values)
        ]
        for call in calls:
            as_codes += _code_arguments(call)
        self._makes_codes = _makes_codes(self.root)
        self.columns = {self.column_of(node) for node in names}
        self.quantities = {self.column_of(node) for node in names if node not in as_codes}
        """The columns that it may take as numbers."""

    @property
    def copied(self) -> str | None:
        """The column's name, if that is all there is to it."""
        return min(self.columns) if isinstance(self.root, ast.Name) and self.columns else None

    def evaluate(self, table: Table) -> Column | Array:
        if self.copied:
            return table.column(self.copied)
        values = self.values(table)
        if values.dtype != object:
            return values
        codes = text_functions.as_codes(values)
        return Column(pa.array(codes, pa.string()), is_code=True) if self._makes_codes else codes

    def check_codes(self, table: Table, with_notes: bool = True) -> None:
        """A code that no row has is a slip, or a precaution. If the column has its twin, it is a slip."""
        listed = [(self.column_of(name), value) for name, values in self._lookups for value in values]
        for name, value in listed:
            if value == 0 or (table.equals(name, value) == 1).any():
                continue
            if not isinstance(value, str) and table.is_numeric(name):
                shown = spell(value)
                known = []
            else:
                shown = cell_text(value)
                known = list(table.column(name).spellings())
            absent = f"{self._where}: no row of {table.source} has {shown!r} in column '{name}'"
            twin = twin_of(shown, known)
            if twin and (name, twin) not in listed:
                stored = "" if table.column(name).is_text else " The file stores numbers, which keep no such zeros."
                raise DataError(f'{absent}, but some have {twin!r}.{stored} If that is the same code, write "{twin}".')
            if with_notes:
                hint = f" It has {listing(known)}." if known else ""
                table.warn(f"{absent}.{hint}")

    def values(self, table: Table) -> Array:
        with self._working_out():
            return np.array(np.broadcast_to(self._value(self.root, table), len(table)))

    def part(self, node: ast.expr, table: Table) -> Any:
        """The value of one of its nodes."""
        with self._working_out():
            return self._value(node, table, text_allowed=True)

    @contextmanager
    def _working_out(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (TypeError, ValueError, IndexError) as error:
            raise self.error(f"cannot work out '{self.text}': {error}.") from error

    def condition(self, table: Table) -> Array:
        verdict = self.values(table)
        if verdict.dtype == object or not np.isin(verdict[~np.isnan(verdict)], (0, 1)).all():
            raise self.error(f"'{self.text}' is not a condition, such as wp < 50.")
        return verdict

    def _translate(self, match: re.Match[str]) -> str:
        """Turn R's operators into Python's, and give an alias to each name that Python would misread."""
        token = match[0]
        if token.startswith("`"):
            column = unquoted(token)
        elif is_respelled_by_python(token) or token.startswith("_quoted_"):
            column = token
        else:
            return FROM_R.get(token, token)
        alias = f"_quoted_{len(self._quoted)}"
        self._quoted[alias] = column
        return alias

    def _check_call(self, call: ast.Call) -> None:
        name = function_of(call)
        if name not in self._functions:
            hint = f"Write {_R_NAMES[name]}." if name in _R_NAMES else suggestion(name, self._functions)
            raise self.error(f"unknown function '{self._quoted.get(name, name)}'. {hint}")
        taken = arithmetic.misfit(self._functions[name], call)
        if taken is not None:
            raise self.error(f"cannot work out '{self.text}': the arguments must be {name}({taken}).")

    def column_of(self, node: ast.Name) -> str:
        return self._quoted.get(node.id, node.id)

    def error(self, message: str) -> ConfigError:
        return ConfigError(f"{self._where}: {message}")

    def _value(self, node: ast.expr, table: Table, text_allowed: bool = False) -> Any:
        match node:
            case ast.Constant(value=str(text)):
                return np.array(text, dtype=object)
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.Name(id=name) if name in _CONSTANTS:
                return np.float64(_CONSTANTS[name])
            case ast.Name():
                name = self.column_of(node)
                return table.text(name) if text_allowed and not table.is_numeric(name) else table.numbers(name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item, table) for item in items]
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in OPERATORS:
                return OPERATORS[type(operator)](self._value(operand, table))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in OPERATORS:
                return OPERATORS[type(operator)](self._value(left, table), self._value(right, table))
            case ast.BoolOp(op=operator, values=operands):
                return reduce(OPERATORS[type(operator)], [self._value(operand, table) for operand in operands])
            case ast.Compare(left=left, ops=operators, comparators=rights):
                pairs = zip([left, *rights], operators, rights, strict=False)
                return reduce(_and, [self._compare(*pair, table) for pair in pairs])
            case ast.Call() if all(item.arg in _NAMED_ARGUMENTS for item in node.keywords):
                return self._call(node, table)
        raise self.error(f"'{ast.unparse(node)}' is not allowed in an expression.")

    def _call(self, call: ast.Call, table: Table) -> Any:
        name = function_of(call)
        function = self._functions[name]
        if name in ("where", "fill_missing"):
            conditions = [self._value(item, table) for item in call.args[:-2]]
            return function(*conditions, *self._alike(call.args[-2:], table))
        codes = _code_arguments(call)

        def value(node: ast.expr) -> Any:
            return (
                self._text(node, table)
                if node in codes
                else self._value(node, table, name in _TAKE_TEXT or name not in FUNCTIONS)
            )

        return function(*map(value, call.args), **{str(item.arg): value(item.value) for item in call.keywords})

    def _text(self, node: ast.expr, table: Table) -> Array:
        if isinstance(node, ast.Name) and node.id not in _CONSTANTS:
            return table.text(self.column_of(node))
        return text_functions.as_codes(np.asarray(self._value(node, table, text_allowed=True)))

    def _alike(self, nodes: list[ast.expr], table: Table) -> list[Array]:
        """Values that stand side by side. Next to a number, a labelled value is its code."""
        values = [np.asarray(self._value(node, table, text_allowed=True)) for node in nodes]
        if all(value.dtype == object for value in values):
            return values
        for place, node in enumerate(nodes):
            if isinstance(node, ast.Name) and values[place].dtype == object:
                name = self.column_of(node)
                if not table.column(name).is_text:
                    values[place] = table.numbers(name)
        return values

    def _has_numbers(self, node: ast.expr, table: Table) -> bool:
        """Whether it is a column of padded or labelled numbers, which are ordered by value."""
        if not isinstance(node, ast.Name) or node.id in _CONSTANTS:
            return False
        column = table.column(self.column_of(node))
        return column.kind != "text" or not column.is_text

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr, table: Table) -> Array:
        if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple) and right.elts:
            found = reduce(_or, [self._compare(left, ast.Eq(), item, table) for item in right.elts])
            return found if isinstance(operator, ast.In) else _not(found)
        if type(operator) not in OPERATORS:
            raise self.error(f"in '{self.text}', compare with ==, !=, <, <=, >, >= or `in [...]`.")
        if lookup := lookup_in(ast.Compare(left, [operator], [right])):
            column, values = lookup
            found = table.equals(self.column_of(column), values[0])
            return found if isinstance(operator, ast.Eq) else _not(found)
        is_equality = isinstance(operator, ast.Eq | ast.NotEq)
        if not is_equality and all(self._has_numbers(side, table) for side in (left, right)):
            sides = [self._value(side, table) for side in (left, right)]
        else:
            sides = self._alike([left, right], table)
        is_text = any(side.dtype == object for side in sides)
        if is_text and is_equality:
            sides = [self._text(side, table) for side in (left, right)]
        elif is_text and not all(side.dtype == object for side in sides):
            sides = [np.asarray(self._value(side, table), dtype=float) for side in (left, right)]
        unknown = pd.isna(sides[0]) | pd.isna(sides[1])
        known = [np.where(unknown, "", side) if side.dtype == object else side for side in sides]
        return np.where(unknown, np.nan, OPERATORS[type(operator)](*known))
