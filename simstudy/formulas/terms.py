"""The code inside a formula's terms, rewritten so that it means the same for any rows it is worked out on."""

import ast
from collections.abc import Callable
from copy import deepcopy
from functools import reduce
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from simstudy.base import limits
from simstudy.base.arrays import Array
from simstudy.expressions.arithmetic import misfit
from simstudy.formulas.functions import BY_ROW, CONTEXT, FACTOR_FUNCTIONS, STATISTICS, alias_of

_NUMPY_KEYWORDS = {"axis", "q", "method", "decimals", "keepdims", "dtype", "where", "initial"}
"""A call with one of these is meant as NumPy's function of that name."""
_ALSO_IN_NUMPY = ("mean", "median", "min", "max", "sum", "quantile", "round")
_R_FACTORS = ("factor", alias_of("as.factor"))
_WIDE_FUNCTIONS = ("poly", "bs", "cr", "cs", "cc", "hashed")
_TRIAL_ROWS = slice(None, 0, -3)
"""A term is tried again on these rows, fewer and in another order, to see whether it depends on the others."""
_SAME = 1e-12
"""Values within this share of each other differ only by rounding error."""


def is_simple(code: ast.expr) -> bool:
    """Whether it gives numbers, each from its own row, so that nothing has to be learnt from the population."""
    functions = [ast.unparse(node.func) for node in ast.walk(code) if isinstance(node, ast.Call)]
    has_text = any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in ast.walk(code))
    return not has_text and all(name in ("I", *BY_ROW) for name in functions)


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


def _is_call(node: ast.AST, *functions: str) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and ast.unparse(node.func) in functions


def _is_condition(node: ast.expr) -> bool:
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return is_logical or isinstance(node, ast.Compare)


def _is_logic(node: ast.expr) -> bool:
    return isinstance(node, ast.BoolOp) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not))


def grouping(source: str) -> str:
    """Spell out how the code's operators group, with & and `and` alike, and | and `or`."""

    def spelled(node: object) -> str:
        if isinstance(node, ast.BoolOp):
            sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            return spelled(reduce(lambda left, right: ast.BinOp(left, sign, right), node.values))
        if isinstance(node, ast.AST):
            return f"{type(node).__name__}({spelled([value for _, value in ast.iter_fields(node)])})"
        return ", ".join(map(spelled, node)) if isinstance(node, list) else repr(node)

    return spelled(ast.parse(source.strip(), mode="eval"))


class AsInR(ast.NodeTransformer):
    """Arithmetic on conditions counts them, and `and`, `or` and `not` work on columns.

    `lookup` gets each test of a column against codes, and names the column that will hold its answer.
    `was_misread` tells whether the code has a call to which earlier releases gave other values.
    """

    def __init__(self, lookup: Callable[[ast.Compare], str | None]) -> None:
        self._lookup = lookup
        self.adds_conditions = False
        self.was_misread = False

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
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            raise ValueError("%in% tests one column against listed codes. In arithmetic, write x * (a %in% c(1, 2))")
        self.generic_visit(node)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        is_from_r = any(_is_call(part, "c") for part in ast.walk(node.value))
        if is_from_r and isinstance(node.slice, ast.Constant | ast.UnaryOp | ast.Slice):
            raise ValueError("R counts positions from 1 and Python from 0, so ask for the one value that you need")
        self.generic_visit(node)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if ast.unparse(node.func) in _WIDE_FUNCTIONS:
            sizes = [*node.args[1:2], *(item.value for item in node.keywords if item.arg in ("df", "degree", "levels"))]
            for size in sizes:
                if isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value > limits.MODEL_COLUMNS:
                    raise ValueError(f"it asks for {size.value:,} columns; the limit is {limits.MODEL_COLUMNS:,}")
        if ast.unparse(node.func) in _ALSO_IN_NUMPY and any(item.arg in _NUMPY_KEYWORDS for item in node.keywords):
            node.func = ast.Attribute(ast.Name("np"), ast.unparse(node.func))
        _check_arguments(node)
        self.was_misread |= _had_other_values(node)
        if _is_call(node, *_R_FACTORS) and len(node.args) == 2 and _lists_values(node.args[1]):
            # R's second argument is the levels, and formulaic's the contrasts.
            node.keywords.append(ast.keyword("levels", node.args.pop()))
            self.was_misread = True
        self.generic_visit(node)
        if _is_call(node, "bs"):
            self._sort_knots(node)
        if _is_call(node, alias_of("as.numeric"), alias_of("as.integer")) and node.args:
            return self._level_numbers(node.args[0]) or node
        return node

    def _sort_knots(self, spline: ast.Call) -> None:
        """R sorts a spline's knots, and formulaic takes them to be sorted."""
        if len(spline.args) > 2:
            spline.args[2] = self._sorted(spline.args[2])
        for item in spline.keywords:
            if item.arg == "knots":
                item.value = self._sorted(item.value)

    def _sorted(self, knots: ast.expr) -> ast.expr:
        if isinstance(knots, ast.Constant):
            return knots
        numbers: list[Any] = [part.value for part in ast.walk(knots) if isinstance(part, ast.Constant)]
        are_rising = all(isinstance(number, int | float) for number in numbers) and numbers == sorted(numbers)
        self.was_misread |= not are_rising or any(isinstance(part, ast.UnaryOp) for part in ast.walk(knots))
        return _call("_sorted", knots)

    def _level_numbers(self, factor: ast.expr) -> ast.expr | None:
        """As numbers, a factor gives the positions of its levels and not their values."""
        if not (_is_call(factor, "C", *_R_FACTORS) and factor.args):
            return None
        self.was_misread = True
        levels = [item.value for item in factor.keywords if item.arg == "levels"]
        return _call("_numbered", factor.args[0], _call("_level_numbers", deepcopy(factor.args[0]), *levels))


def _lists_values(node: ast.expr) -> bool:
    if isinstance(node, ast.List):
        return not any(isinstance(item, ast.List) for item in node.elts)
    return _is_call(node, "c")


def _check_arguments(call: ast.Call) -> None:
    """Refuse arguments that a function has no use for, and any that NumPy would overwrite."""
    name = ast.unparse(call.func)
    if name in BY_ROW or name in STATISTICS:
        taken = misfit(CONTEXT[name], call)
        if taken is not None:
            raise ValueError(f"the arguments must be {name}({taken.replace('_', '.')})")
    elif name.startswith("np."):
        function = getattr(np, name.removeprefix("np."), None)
        most = function.nin if isinstance(function, np.ufunc) else {"np.clip": 3, "np.round": 2}.get(name)
        if (most is not None and len(call.args) > most) or any(item.arg == "out" for item in call.keywords):
            raise ValueError(f"{name} would overwrite its last argument. For several columns, write pmin or pmax")


def _had_other_values(call: ast.Call) -> bool:
    """Whether earlier releases, which passed the call on to NumPy, may have got other values from it."""
    name = ast.unparse(call.func)
    count = len(call.args) + len(call.keywords)
    if name in ("pmin", "pmax"):
        return count > 2
    if name in ("min", "max", "sum", "round"):
        return count > 1
    if name in ("sqrt", "exp", "exp2", "log", "log1p", "log2", "log10"):  # of a condition, they had three digits
        return any(_is_condition(item) or _is_logic(item) for item in call.args)
    return name == "exp10"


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
        is_safe = function in BY_ROW or function in FACTOR_FUNCTIONS or (function in TRANSFORMS and function != "lag")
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
