"""The code inside a formula's terms, rewritten so that it means the same for any rows it is worked out on."""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from simstudy.base import limits
from simstudy.base.arrays import Array
from simstudy.population.formula_spelling import alias_of

FACTOR_FUNCTIONS = ("C", "factor", alias_of("as.factor"), alias_of("as.character"))
_WIDE_FUNCTIONS = ("poly", "bs", "cr", "cs", "cc", "hashed")
_TRIAL_ROWS = slice(None, 0, -3)
"""A term is tried again on these rows, fewer and in another order, to see whether it depends on the others."""
_SAME = 1e-12
"""Values within this share of each other differ only by rounding error."""


def _number(value: Any) -> Any:
    """Conditions count as 0 and 1; and whole numbers as floats, whose powers overflow rather than take for ever."""
    if isinstance(value, int):
        return np.float64(value)
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


_BY_ROW: dict[str, Callable[..., Any]] = {
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "abs", "floor", "round", "exp", "log10", "log2")},
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    alias_of("as.numeric"): lambda x: np.asarray(x, dtype=float),
    alias_of("as.integer"): lambda x: np.trunc(np.asarray(x, dtype=float)),
    alias_of("is.na"): pd.isna,
    "_number": _number,
    "_truth": lambda value: np.asarray(value) != 0,
}
CONTEXT: dict[str, Any] = {
    **_BY_ROW,
    **dict.fromkeys(FACTOR_FUNCTIONS, TRANSFORMS["C"]),
    **{name: getattr(np, name) for name in ("mean", "median", "min", "max", "sum", "quantile")},
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
    "c": lambda *items: list(items),
}
FUNCTION_NAMES = {*TRANSFORMS, *CONTEXT}


def is_simple(code: ast.expr) -> bool:
    """Whether it gives numbers, each from its own row, so that nothing has to be learnt from the population."""
    functions = [ast.unparse(node.func) for node in ast.walk(code) if isinstance(node, ast.Call)]
    has_text = any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in ast.walk(code))
    return not has_text and all(name in ("I", *_BY_ROW) for name in functions)


def _call(function: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [argument], [])


def _is_condition(node: ast.expr) -> bool:
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return is_logical or isinstance(node, ast.Compare)


class AsInR(ast.NodeTransformer):
    """Arithmetic on conditions counts them, and `and`, `or` and `not` work on columns.

    `lookup` gets each test of a column against codes, and names the column that will hold its answer.
    """

    def __init__(self, lookup: Callable[[ast.Compare], str | None]) -> None:
        self._lookup = lookup
        self.adds_conditions = False

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.LShift) or any(isinstance(side, ast.List) for side in (node.left, node.right)):
            raise ValueError(f"'{ast.unparse(node)}' is no arithmetic on columns")
        is_logical = _is_condition(node)
        self.adds_conditions |= isinstance(node.op, ast.Add) and _is_condition(node.left) and _is_condition(node.right)
        self.generic_visit(node)
        if not is_logical:
            node.left, node.right = _call("_number", node.left), _call("_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), _call("_truth", node.operand))
        is_constant = isinstance(node.operand, ast.Constant)
        return node if is_constant else ast.UnaryOp(node.op, _call("_number", node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        sides = [_call("_truth", self.visit(side)) for side in node.values]
        return reduce(lambda left, right: ast.BinOp(left, operator, right), sides)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if len(node.ops) > 1:
            tests = []
            for left, operator, right in zip([node.left, *node.comparators], node.ops, node.comparators, strict=False):
                # Parsed afresh, so that two tests do not share the node between them.
                source = ast.unparse(ast.Compare(left, [operator], [right]))
                tests.append(ast.parse(source, mode="eval").body)
            return self.visit_BoolOp(ast.BoolOp(ast.And(), tests))
        given = node.comparators[0]
        if isinstance(given, ast.Call) and ast.unparse(given.func) == "c":
            node.comparators = [ast.List(given.args)]
        if column := self._lookup(node):
            return ast.Name(column)
        self.generic_visit(node)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if ast.unparse(node.func) in _WIDE_FUNCTIONS:
            sizes = [*node.args[1:2], *(item.value for item in node.keywords if item.arg in ("df", "degree", "levels"))]
            for size in sizes:
                if isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value > limits.MODEL_COLUMNS:
                    raise ValueError(f"it asks for {size.value:,} columns; the limit is {limits.MODEL_COLUMNS:,}")
        self.generic_visit(node)
        return node


class FixStatistics(ast.NodeTransformer):
    """A statistic such as x.mean() is worked out once, on the population, and becomes a constant in `fixed`.

    `needs_all_rows` are the parts that give each row a value which depends on the other rows, as x.rank() does.
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data
        self.fixed: dict[str, Any] = {}
        self.needs_all_rows: list[str] = []

    def forget_data(self) -> None:
        self._data = pd.DataFrame()

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = ast.unparse(node.func)
        self.generic_visit(node)
        # formulaic's own transforms remember what they learnt.
        is_safe = function in _BY_ROW or function in FACTOR_FUNCTIONS or (function in TRANSFORMS and function != "lag")
        return node if is_safe else self._examined(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        return self._examined(node)

    def _examined(self, node: ast.expr) -> ast.expr:
        names = {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}
        if names.isdisjoint(self._data) and "Q" not in names:
            return node
        whole = self._value(node, self._data)
        if np.shape(whole)[:1] != (len(self._data),):
            name = f"_fixed_{len(self.fixed)}_"
            self.fixed[name] = whole
            return ast.Name(name)
        part = self._value(node, self._data[_TRIAL_ROWS].reset_index(drop=True))
        if not _is_same(np.asarray(part), np.asarray(whole)[_TRIAL_ROWS]):
            self.needs_all_rows.append(ast.unparse(node))
        return node

    def _value(self, node: ast.expr, data: pd.DataFrame) -> Any:
        names = {**TRANSFORMS, **CONTEXT, **self.fixed, **dict(data.items()), "Q": data.__getitem__}
        return eval(ast.unparse(node), {"__builtins__": {}}, names)  # formulas are code, as the manual says


def _is_same(first: Array, second: Array) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f":
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, rtol=_SAME, atol=0, equal_nan=True))
