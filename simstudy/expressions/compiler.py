"""The one compiler of expressions, for `derive`, `keep`, the design, recipes and `redraw`.

It computes at once whatever the table determines. Under `redraw`, the parts that depend on a random draw become a
`Deferred` value, so that a replicate is left with nothing but arithmetic on arrays.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.expressions import text_functions
from simstudy.expressions.deferred import Deferred, Draw, RedrawnColumn, apply, deferred
from simstudy.expressions.distributions import DISTRIBUTIONS, OF_GROUPS, as_groups, draw
from simstudy.expressions.functions import FUNCTIONS, OPERATORS, compare, is_among, logical_and, logical_not, logical_or
from simstudy.expressions.syntax import CONSTANTS, Parsed, code_arguments, column_and_constants, function_of, shortened
from simstudy.readers.table import Table

_NAMED_ARGUMENTS = ("sep", "base", "digits")
_both = partial(apply, logical_and)


@dataclass(frozen=True)
class Compiler:
    """Turns the nodes of one parsed expression into values. A ValueError says what is wrong with a node."""

    parsed: Parsed
    table: Table
    rng: np.random.Generator | None = None
    """The generator for a recipe's random draws, which are made at once. If None, they are deferred to replicates."""
    redrawn: Collection[str] = ()
    """The columns that each replicate draws before this expression."""

    def value(self, node: ast.expr, text_allowed: bool = False) -> Any:
        """Return a number, an array, a list or a `Deferred`. A column gives text only if `text_allowed` is set."""
        match node:
            case ast.Constant(value=str(text)):
                return np.array(text, dtype=object)
            case ast.Constant(value=int(number) | float(number)):
                return np.float64(number)
            case ast.Name(id=name) if name in CONSTANTS:
                return np.float64(CONSTANTS[name])
            case ast.Name():
                name = self.parsed.column_of(node)
                if name in self.redrawn:
                    return deferred([], RedrawnColumn(name))
                as_text = text_allowed and not self.table.is_numeric(name)
                return self.table.text(name) if as_text else self.table.numbers(name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in OPERATORS:
                return apply(OPERATORS[type(operator)], self.value(operand))
            case ast.BinOp(op=operator) if type(operator) in OPERATORS:
                return self._chain(node)
            case ast.BoolOp(op=operator, values=operands):
                return reduce(partial(apply, OPERATORS[type(operator)]), map(self.value, operands))
            case ast.Compare(left=left, ops=operators, comparators=rights):
                if self.rng is None and any(map(_has_draw, rights[:-1])):
                    raise ValueError("a draw would be made once for each comparison, so give it a column of its own")
                tests = zip([left, *rights], operators, rights, strict=False)
                return reduce(_both, [self._comparison(*test) for test in tests])
            case ast.Call() if function_of(node) not in FUNCTIONS:
                return self._draw_or_group_function(node)
            case ast.Call() if all(item.arg in _NAMED_ARGUMENTS for item in node.keywords):
                return self._call(node)
        raise ValueError(f"'{shortened(ast.unparse(node))}' is not allowed in an expression")

    def _chain(self, node: ast.expr) -> Any:
        """Compute a + b - c from the left in a loop, because a long sum would exhaust the stack of a recursion."""
        operations = []
        while isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            operations.append(node)
            node = node.left
        result = self.value(node)
        for operation in reversed(operations):
            result = apply(OPERATORS[type(operation.op)], result, self.value(operation.right))
        return result

    def _call(self, call: ast.Call) -> Any:
        """Compile a call of one of the ordinary `FUNCTIONS`, which make no random draw."""
        name = function_of(call)
        if name in ("where", "fill_missing"):
            conditions = [self.value(item) for item in call.args[:-2]]
            return apply(FUNCTIONS[name], *conditions, *self._alternatives(call.args[-2:]))
        codes = code_arguments(call)

        def argument(node: ast.expr) -> Any:
            return self._text(node) if node in codes else self.value(node, text_allowed=name == "is_missing")

        arguments = list(map(argument, call.args))
        return apply(FUNCTIONS[name], *arguments, **{str(item.arg): argument(item.value) for item in call.keywords})

    def _draw_or_group_function(self, call: ast.Call) -> Any:
        """Compile a call whose last arguments are columns of groups, such as normal(area) or group_sum(x, area)."""
        name = function_of(call)
        if call.keywords:
            raise ValueError(f"give the arguments of {name} without names")
        count = 1 if name in OF_GROUPS else len(DISTRIBUTIONS[name].parameters)
        parameters = [self.value(node) for node in call.args[:count]]
        columns = [self._group_column(node, name) for node in call.args[count:]]
        if name in OF_GROUPS:
            groups = columns[0] if isinstance(columns[0], Groups) else Groups(pd.factorize(columns[0])[0], ())
            return apply(OF_GROUPS[name], *parameters, groups)
        if self.rng is None:
            return deferred(parameters, Draw(name, count, len(self.table), as_groups(columns, name)))
        return draw(name, self.rng, len(self.table), parameters, as_groups(columns, name), is_stable=True)

    def _group_column(self, node: ast.expr, function: str) -> Any:
        """Return the grouping that an argument of a draw or a group function defines. It must not be redrawn."""
        if (name := self._fixed_column(node)) in self.table.code_columns:
            return self.table.codes(str(name))
        values = self.value(node, text_allowed=True)
        if isinstance(values, Deferred):
            raise ValueError(
                f"the groups of {function} must be columns of the population, and '{shortened(ast.unparse(node))}' is "
                "redrawn. For another mean or scale, add and multiply"
            )
        return values

    def _fixed_column(self, node: ast.expr) -> str | None:
        """Return the name of the table's column, if the node is one and is not redrawn."""
        if not isinstance(node, ast.Name) or node.id in CONSTANTS:
            return None
        name = self.parsed.column_of(node)
        return None if name in self.redrawn else name

    def _text(self, node: ast.expr) -> Array:
        """Return the node's value as codes."""
        if name := self._fixed_column(node):
            return self.table.text(name)
        values = self.value(node, text_allowed=True)
        if isinstance(values, Deferred):
            raise ValueError(f"'{shortened(ast.unparse(node))}' is redrawn, so it holds numbers and not text")
        return text_functions.as_codes(np.asarray(values))

    def _alternatives(self, nodes: list[ast.expr]) -> list[Any]:
        """Return the values of nodes that are compared or chosen between, as by where().

        A column with value labels gives its labels if all the values are text, and otherwise its numeric codes.
        """
        values = [self.value(node, text_allowed=True) for node in nodes]
        values = [value if isinstance(value, Deferred) else np.asarray(value) for value in values]
        if all(map(_is_text, values)):
            return values
        for place, node in enumerate(nodes):
            name = self._fixed_column(node)
            if name and _is_text(values[place]) and not self.table.column(name).is_text:
                values[place] = self.table.numbers(name)
        return values

    def _is_ordered_by_value(self, node: ast.expr) -> bool:
        """Whether the node is a column of numbers, which may be padded with zeros or have value labels."""
        if not (name := self._fixed_column(node)):
            return False
        column = self.table.column(name)
        return column.kind != "text" or not column.is_text

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Any:
        """Compile one comparison, such as `x < 5` or `region in ["a", "b"]`. Its value is 1, 0 or NaN in each row."""
        if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple) and right.elts:
            matches = self._membership(left, right)
            return matches if isinstance(operator, ast.In) else apply(logical_not, matches)
        if type(operator) not in OPERATORS:
            raise ValueError("compare with ==, !=, <, <=, >, >= or `in [...]`")
        lookup = column_and_constants(ast.Compare(left, [operator], [right]))
        if lookup and (name := self._fixed_column(lookup[0])):
            matches = self.table.equals(name, lookup[1][0])
            return matches if isinstance(operator, ast.Eq) else logical_not(matches)
        is_equality = isinstance(operator, ast.Eq | ast.NotEq)
        if not is_equality and self._is_ordered_by_value(left) and self._is_ordered_by_value(right):
            sides = [self.value(left), self.value(right)]
        else:
            sides = self._alternatives([left, right])
        if is_equality and any(map(_is_text, sides)):
            sides = [self._text(left), self._text(right)]
        elif any(map(_is_text, sides)) and not all(map(_is_text, sides)):
            sides = [apply(_as_numbers, self.value(side)) for side in (left, right)]
        return apply(partial(compare, OPERATORS[type(operator)]), *sides)

    def _membership(self, left: ast.expr, candidates: ast.List | ast.Tuple) -> Any:
        """Compile `left in [...]`. A deferred value is computed once, and not once for each candidate."""
        if self.rng is None and not self._fixed_column(left):
            value = self.value(left, text_allowed=True)
            if isinstance(value, Deferred):
                return apply(is_among, value, self.value(candidates))
        tests = (self._comparison(left, ast.Eq(), item) for item in candidates.elts)
        return reduce(partial(apply, logical_or), tests)


def _has_draw(node: ast.expr) -> bool:
    return any(isinstance(item, ast.Call) and function_of(item) in DISTRIBUTIONS for item in ast.walk(node))


def _is_text(value: Array | Deferred) -> bool:
    return not isinstance(value, Deferred) and value.dtype == object


def _as_numbers(value: Any) -> Array:
    return np.asarray(value, dtype=float)
