"""Rewriting of the Python code inside a formula's terms.

The rewritten code means what it would in R, and gives a unit the same value whichever other rows are present.
"""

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
from simstudy.expressions.arithmetic import expected_arguments
from simstudy.formulas.functions import BY_ROW, CONTEXT, FACTOR_FUNCTIONS, STATISTICS, alias_of

_NUMPY_KEYWORDS = {"axis", "q", "method", "decimals", "keepdims", "dtype", "where", "initial"}
"""The keyword arguments which show that a call is meant as NumPy's function of that name, and not as R's."""
_ALSO_IN_NUMPY = ("mean", "median", "min", "max", "sum", "quantile", "round")
"""The functions that have the same name in R and in NumPy, but different arguments."""
_R_FACTORS = ("factor", alias_of("as.factor"))
_MULTI_COLUMN_FUNCTIONS = ("poly", "bs", "cr", "cs", "cc", "hashed")
"""The functions that give several columns, such as splines. Their number of columns is checked against the limit."""
_TRIAL_ROWS = slice(None, 0, -3)
"""The rows on which a term is evaluated a second time, to see whether a row's value depends on the other rows.

They are every third row, in reverse order.
"""
_RELATIVE_TOLERANCE = 1e-12
"""Two values within this relative difference count as equal, since they differ only by rounding error."""


def is_row_wise(code: ast.expr) -> bool:
    """Whether a term's code gives numbers, each from its own row, so that it needs nothing from the population."""
    functions = [ast.unparse(node.func) for node in ast.walk(code) if isinstance(node, ast.Call)]
    has_text = any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in ast.walk(code))
    return not has_text and all(name in ("I", *BY_ROW) for name in functions)


def _make_call(function: str, *arguments: ast.expr) -> ast.expr:
    """Build the syntax tree of a call of the named function."""
    return ast.Call(ast.Name(function), list(arguments), [])


def _is_call(node: ast.AST, *functions: str) -> TypeGuard[ast.Call]:
    """Whether the node is a call of one of the named functions."""
    return isinstance(node, ast.Call) and ast.unparse(node.func) in functions


def _is_condition(node: ast.expr) -> bool:
    """Whether the node is a comparison, or joins two operands with & or |."""
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return is_logical or isinstance(node, ast.Compare)


def _is_boolean_operation(node: ast.expr) -> bool:
    """Whether the node's outermost operator is `and`, `or` or `not`."""
    return isinstance(node, ast.BoolOp) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not))


def operator_grouping(source: str) -> str:
    """Return a text that shows how the operators in the code `source` group their operands.

    It treats & as `and`, and | as `or`. So two spellings give the same text exactly if they group in the same way.
    """

    def describe(node: object) -> str:
        if isinstance(node, ast.BoolOp):
            operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            return describe(reduce(lambda left, right: ast.BinOp(left, operator, right), node.values))
        if isinstance(node, ast.AST):
            return f"{type(node).__name__}({describe([value for _, value in ast.iter_fields(node)])})"
        return ", ".join(map(describe, node)) if isinstance(node, list) else repr(node)

    return describe(ast.parse(source.strip(), mode="eval"))


class RSemanticsRewriter(ast.NodeTransformer):
    """Rewrites the syntax tree of a term so that it means what it would in R.

    Conditions count as 0 and 1 in arithmetic, and `and`, `or` and `not` work on whole columns. `lookup` is called with
    each comparison. For a test of a column against listed codes, it returns the name of the column that will hold the
    answer. For any other comparison it returns None.
    """

    def __init__(self, lookup: Callable[[ast.Compare], str | None]) -> None:
        self._lookup = lookup
        self.adds_conditions = False
        """Whether the code adds two conditions, as in (a > 1) + (b > 1)."""
        self.differs_from_older_releases = False
        """Whether the code has a call that an older release may have evaluated differently."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.LShift) or any(isinstance(side, ast.List) for side in (node.left, node.right)):
            raise ValueError(f"'{ast.unparse(node)}' is not supported: arithmetic cannot use << or a list")
        is_logical = _is_condition(node)
        self.adds_conditions |= isinstance(node.op, ast.Add) and _is_condition(node.left) and _is_condition(node.right)
        self.generic_visit(node)
        if not is_logical:
            node.left, node.right = _make_call("_number", node.left), _make_call("_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), _make_call("_truth", node.operand))
        is_constant = isinstance(node.operand, ast.Constant)
        return node if is_constant else ast.UnaryOp(node.op, _make_call("_number", node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        sides = [_make_call("_truth", self.visit(side)) for side in node.values]
        return reduce(lambda left, right: ast.BinOp(left, operator, right), sides)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Split a chain such as 1 < x <= 4 into single comparisons, and replace a test against codes by its column."""
        if len(node.ops) > 1:
            tests = []
            for left, operator, right in zip([node.left, *node.comparators], node.ops, node.comparators, strict=False):
                # Parsed afresh, so that two tests do not share the node between them.
                source = ast.unparse(ast.Compare(left, [operator], [right]))
                tests.append(ast.parse(source, mode="eval").body)
            return self.visit_BoolOp(ast.BoolOp(ast.And(), tests))
        given = node.comparators[0]
        if _is_call(given, "c"):
            node.comparators = [ast.List(given.args)]
        if column := self._lookup(node):
            return ast.Name(column)
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            raise ValueError("%in% tests one column against listed codes. In arithmetic, write x * (a %in% c(1, 2))")
        self.generic_visit(node)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        """Refuse a position in a value made with c(), since R counts positions from 1 and Python from 0."""
        is_from_r = any(_is_call(part, "c") for part in ast.walk(node.value))
        if is_from_r and isinstance(node.slice, ast.Constant | ast.UnaryOp | ast.Slice):
            raise ValueError(
                "R counts positions from 1 and Python from 0, so a position in [ ] is ambiguous here. "
                "Compute the one value that you need, as in quantile(x, 0.1)"
            )
        self.generic_visit(node)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Check a call's arguments, and adapt the calls to which R and formulaic give different meanings."""
        if ast.unparse(node.func) in _MULTI_COLUMN_FUNCTIONS:
            named_sizes = [keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree", "levels")]
            for size in [*node.args[1:2], *named_sizes]:
                if isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value > limits.MODEL_COLUMNS:
                    raise ValueError(f"a term asks for {size.value:,} columns; the limit is {limits.MODEL_COLUMNS:,}")
        if ast.unparse(node.func) in _ALSO_IN_NUMPY and any(
            keyword.arg in _NUMPY_KEYWORDS for keyword in node.keywords
        ):
            node.func = ast.Attribute(ast.Name("np"), ast.unparse(node.func))
        _check_arguments(node)
        self.differs_from_older_releases |= _differs_from_older_releases(node)
        if _is_call(node, *_R_FACTORS) and len(node.args) == 2 and _is_value_list(node.args[1]):
            # The second argument gives the levels in R, but the contrasts in formulaic.
            node.keywords.append(ast.keyword("levels", node.args.pop()))
            self.differs_from_older_releases = True
        self.generic_visit(node)
        if _is_call(node, "bs"):
            self._sort_knots(node)
        if _is_call(node, alias_of("as.numeric"), alias_of("as.integer")) and node.args:
            return self._level_numbers(node.args[0]) or node
        return node

    def _sort_knots(self, spline: ast.Call) -> None:
        """Make a call of bs() sort its knots. R sorts them, but formulaic assumes that they are already sorted."""
        if len(spline.args) > 2:
            spline.args[2] = self._sorted_knots(spline.args[2])
        for keyword in spline.keywords:
            if keyword.arg == "knots":
                keyword.value = self._sorted_knots(keyword.value)

    def _sorted_knots(self, knots: ast.expr) -> ast.expr:
        """Wrap the code for a spline's knots in a call that sorts them, and record whether that may change them."""
        if isinstance(knots, ast.Constant):
            return knots
        numbers: list[Any] = [part.value for part in ast.walk(knots) if isinstance(part, ast.Constant)]
        are_rising = all(isinstance(number, int | float) for number in numbers) and numbers == sorted(numbers)
        self.differs_from_older_releases |= not are_rising or any(
            isinstance(part, ast.UnaryOp) for part in ast.walk(knots)
        )
        return _make_call("_sorted", knots)

    def _level_numbers(self, factor: ast.expr) -> ast.expr | None:
        """Return the code for as.numeric() of a factor, or None if `factor` is not a call that makes a factor.

        As in R, the numbers are the positions of the levels, and not their values.
        """
        if not (_is_call(factor, "C", *_R_FACTORS) and factor.args):
            return None
        self.differs_from_older_releases = True
        levels = [keyword.value for keyword in factor.keywords if keyword.arg == "levels"]
        return _make_call("_numbered", factor.args[0], _make_call("_level_numbers", deepcopy(factor.args[0]), *levels))


def _is_value_list(node: ast.expr) -> bool:
    """Whether the node is a flat list of values, written as [1, 2] or as c(1, 2)."""
    if isinstance(node, ast.List):
        return not any(isinstance(element, ast.List) for element in node.elts)
    return _is_call(node, "c")


def _check_arguments(call: ast.Call) -> None:
    """Raise ValueError if a call has arguments that its function does not take, or one that NumPy would overwrite."""
    name = ast.unparse(call.func)
    if name in BY_ROW or name in STATISTICS:
        parameters = expected_arguments(CONTEXT[name], call)
        if parameters is not None:
            raise ValueError(f"the arguments must be {name}({parameters.replace('_', '.')})")
    elif name.startswith("np."):
        function = getattr(np, name.removeprefix("np."), None)
        max_arguments = function.nin if isinstance(function, np.ufunc) else {"np.clip": 3, "np.round": 2}.get(name)
        if (max_arguments is not None and len(call.args) > max_arguments) or any(
            keyword.arg == "out" for keyword in call.keywords
        ):
            raise ValueError(f"{name} would overwrite its last argument. For several columns, write pmin or pmax")


def _differs_from_older_releases(call: ast.Call) -> bool:
    """Whether an older release, which passed this call straight to NumPy, may have got different values from it.

    Results that such a release stored cannot be reused.
    """
    name = ast.unparse(call.func)
    count = len(call.args) + len(call.keywords)
    if name in ("pmin", "pmax"):
        return count > 2
    if name in ("min", "max", "sum", "round"):
        return count > 1
    if name in (
        "sqrt",
        "exp",
        "exp2",
        "log",
        "log1p",
        "log2",
        "log10",
    ):  # NumPy gives these of a condition in half precision, with three digits
        return any(_is_condition(argument) or _is_boolean_operation(argument) for argument in call.args)
    return name == "exp10"


class StatisticsFreezer(ast.NodeTransformer):
    """Replaces each statistic in a term, such as x.mean(), by a constant that is computed once on the population."""

    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data
        self.constants: dict[str, Any] = {}
        """The value of each statistic, under the name that replaces it in the code."""
        self.needs_all_rows: list[str] = []
        """The code of each part whose value for a row depends on the other rows, such as x.rank()."""

    def forget_data(self) -> None:
        """Release the population's data, which are not needed once the statistics have been computed."""
        self._data = pd.DataFrame()

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = ast.unparse(node.func)
        self.generic_visit(node)
        # formulaic's transforms store what they learn from the population, so they need no constants.
        is_safe = function in BY_ROW or function in FACTOR_FUNCTIONS or (function in TRANSFORMS and function != "lag")
        return node if is_safe else self._freeze_if_statistic(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        return self._freeze_if_statistic(node)

    def _freeze_if_statistic(self, node: ast.expr) -> ast.expr:
        """Return the name of a new constant if the node is a statistic of the data, and otherwise the node itself.

        A node that gives each row a value which depends on the other rows is recorded in `needs_all_rows`.
        """
        names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
        if names.isdisjoint(self._data) and "Q" not in names:
            return node
        on_all_rows = self._evaluate(node, self._data)
        if np.shape(on_all_rows)[:1] != (len(self._data),):
            name = f"_fixed_{len(self.constants)}_"
            self.constants[name] = on_all_rows
            return ast.Name(name)
        on_trial_rows = self._evaluate(node, self._data[_TRIAL_ROWS].reset_index(drop=True))
        if not _are_equal(np.asarray(on_trial_rows), np.asarray(on_all_rows)[_TRIAL_ROWS]):
            self.needs_all_rows.append(ast.unparse(node))
        return node

    def _evaluate(self, node: ast.expr, data: pd.DataFrame) -> Any:
        """Return the value of one part of a formula's term, such as log(x), computed on the columns of `data`."""
        names = {**TRANSFORMS, **CONTEXT, **self.constants, **dict(data.items()), "Q": data.__getitem__}
        return eval(ast.unparse(node), {"__builtins__": {}}, names)  # formulas are code, as the manual says


def _are_equal(first: Array, second: Array) -> bool:
    """Whether two arrays are equal, allowing for rounding error in floats, and counting NaN as equal to NaN."""
    if first.shape != second.shape or first.dtype.kind != "f":
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True))
