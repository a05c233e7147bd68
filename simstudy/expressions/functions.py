"""The operators and functions of expressions.

A condition is 1, 0 or NaN, so that a missing value gives an unknown answer, as it does in R and SQL.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.expressions import arithmetic, text_functions

Functions = Mapping[str, Callable[..., Any]]


def _cut(x: Array, breaks: list[float]) -> Array:
    """Return the number of each value's interval, counted from 1, or NaN outside all intervals.

    The intervals lie between consecutive `breaks`, and include their lower end but not their upper end.
    """
    if len(breaks) < 2 or np.any(np.diff(breaks) <= 0):
        raise ValueError("cut needs two or more rising breaks")
    inside = (x >= breaks[0]) & (x < breaks[-1])
    return np.where(inside, np.searchsorted(breaks, x, side="right"), np.nan)


def _where(condition: Array, if_true: Any, if_false: Any) -> Array:
    """Choose `if_true` or `if_false` in each row. The result is missing where the condition is missing."""
    chosen = np.where(condition != 0, if_true, if_false)
    return np.where(np.isnan(condition), np.array(None if chosen.dtype.kind in "OU" else np.nan), chosen)


def _round(x: Array, digits: float = 0) -> Array:
    """Round to `digits` decimals, with a half going to the even digit.

    R's result may differ in the last bit of a float. This rule is kept, because stored populations depend on it.
    """
    return np.round(x, int(np.floor(digits + 0.5)))


def logical_and(first: Array, second: Array) -> Array:
    """Combine two conditions with "and". The result is 0 if either is 0, and otherwise NaN if either is missing."""
    if_neither_false = np.where(np.isnan(first + second), np.nan, 1.0)
    return np.where((first == 0) | (second == 0), 0.0, if_neither_false)


def logical_not(value: Array) -> Array:
    return np.where(np.isnan(value), np.nan, value == 0)


def logical_or(first: Array, second: Array) -> Array:
    """Combine two conditions with "or". The result is 1 if either is true, and otherwise NaN if either is missing."""
    return logical_not(logical_and(logical_not(first), logical_not(second)))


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
    "minimum": arithmetic.row_minimum,
    "maximum": arithmetic.row_maximum,
    "clip": lambda x, low, high: np.clip(x, low, high),
    **{
        name: arithmetic.of_one_number(getattr(np, name))
        for name in ("log1p", "log10", "exp", "sqrt", "abs", "floor", "ceil")
    },
}
"""The functions that every expression may call, by name."""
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
    ast.Not: logical_not,
    ast.And: logical_and,
    ast.Or: logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
"""The function that implements each operator, by the operator's class in the syntax tree."""


def compare(operator: Callable[[Array, Array], Array], left: Array, right: Array) -> Array:
    """Compare numbers with numbers, or text with text. The answer is NaN where either side is missing."""
    unknown = pd.isna(left) | pd.isna(right)
    known = [np.where(unknown, "", side) if side.dtype == object else side for side in (left, right)]
    return np.where(unknown, np.nan, operator(*known))


def is_among(values: Array, candidates: list[float]) -> Array:
    """Test whether each value is one of the candidates. The answer is NaN for a missing value."""
    return np.where(np.isnan(values), np.nan, np.isin(values, candidates))
