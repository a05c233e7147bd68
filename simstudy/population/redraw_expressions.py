"""The lines of `redraw`, made ready to be worked out in every replicate.

Whatever involves no draw is worked out once, so that what is left is arithmetic on arrays.
"""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.base.randomness import random_stream
from simstudy.errors import UnservedError
from simstudy.expressions.distributions import DISTRIBUTIONS, OF_GROUPS, as_groups, draw, signature_of
from simstudy.expressions.expression import FUNCTIONS, OPERATORS, Expression, function_of
from simstudy.readers.table import Table

_FUNCTIONS = {**FUNCTIONS, **OF_GROUPS, **{name: signature_of(name) for name in DISTRIBUTIONS}}


class _Earlier(NamedTuple):
    """The value of an earlier line."""

    name: str


class _Call(NamedTuple):
    function: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...] = ()


class _Draw(NamedTuple):
    distribution: str
    parameters: tuple[Any, ...]
    groups: Groups | None


def parse_line(text: str, where: str) -> Expression:
    return Expression(text, where, _FUNCTIONS)


@dataclass(frozen=True, eq=False)
class Lines:
    """Called with a seed and a replicate, it gives every line's column."""

    steps: dict[str, Any]
    texts: dict[str, str]
    size: int

    @staticmethod
    def prepare(lines: Mapping[str, Expression], table: Table) -> "Lines":
        steps: dict[str, Any] = {}
        for name, expression in lines.items():
            try:
                steps[name] = _Stager(expression, table, steps).stage(expression.root)
            except ValueError as error:
                raise expression.error(f"cannot work out '{expression.text}': {error}.") from None
        return Lines(steps, {name: line.text for name, line in lines.items()}, len(table))

    @property
    def definition(self) -> object:
        return [(name, "".join(text.split())) for name, text in self.texts.items()]

    @property
    def is_random(self) -> bool:
        return any(map(_has_draw, self.steps.values()))

    def __call__(self, seed: int, replicate: int) -> dict[str, Array]:
        values: dict[str, Any] = {}
        for name, step in self.steps.items():
            # A stream for each line, so that a change to one line leaves the others' draws alone.
            rng = random_stream(seed, replicate, "population", name) if _has_draw(step) else None
            try:
                with np.errstate(all="ignore"):
                    values[name] = self._value(step, values, rng)
            except (TypeError, ValueError) as error:
                raise UnservedError(f"redraw.{name}: cannot work out '{self.texts[name]}': {error}") from None
        return {name: np.broadcast_to(np.asarray(column, dtype=float), self.size) for name, column in values.items()}

    def _value(self, step: Any, values: Mapping[str, Any], rng: np.random.Generator | None) -> Any:
        if isinstance(step, _Earlier):
            return values[step.name]
        if isinstance(step, _Call):
            arguments = [self._value(item, values, rng) for item in step.arguments]
            return step.function(*arguments, **{key: self._value(item, values, rng) for key, item in step.keywords})
        if isinstance(step, _Draw):
            assert rng
            parameters = [self._value(item, values, rng) for item in step.parameters]
            if step.distribution == "chance" and not np.all((parameters[0] >= 0) & (parameters[0] <= 1)):
                raise ValueError("a chance lies between 0 and 1")
            return draw(step.distribution, rng, self.size, parameters, step.groups, is_stable=False)
        return step


def _has_draw(step: Any) -> bool:
    return isinstance(step, _Draw) or (isinstance(step, _Call) and any(map(_has_draw, step.arguments)))


def _compared(operator: Any, first: Array, second: Array) -> Array:
    return np.where(np.isnan(first) | np.isnan(second), np.nan, operator(first, second))


def _is_among(values: Array, known: list[float], is_wanted: bool) -> Array:
    return np.where(np.isnan(values), np.nan, np.isin(values, known) == is_wanted)


@dataclass(frozen=True)
class _Stager:
    expression: Expression
    table: Table
    earlier: Collection[str]

    def stage(self, node: ast.expr) -> Any:
        if not self._varies(node):
            value = self.expression.part(node, self.table)
            if np.asarray(value).dtype == object:
                raise ValueError(f"a redrawn column holds numbers, and '{ast.unparse(node)}' is text")
            return value
        match node:
            case ast.Name():
                return _Earlier(self.expression.column_of(node))
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in OPERATORS:
                return _Call(OPERATORS[type(operator)], (self.stage(operand),))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in OPERATORS:
                return _Call(OPERATORS[type(operator)], (self.stage(left), self.stage(right)))
            case ast.BoolOp(op=operator, values=operands):
                return reduce(lambda *pair: _Call(OPERATORS[type(operator)], pair), map(self.stage, operands))
            case ast.Compare(left=left, ops=operators, comparators=rights):
                sides = [self.stage(side) for side in (left, *rights)]
                if any(map(_has_draw, sides[1:-1])):
                    raise ValueError("a draw would be made once for each comparison, so give it a line of its own")
                tests = [self._comparison(*items) for items in zip(sides, operators, sides[1:], strict=False)]
                return reduce(lambda *pair: _Call(OPERATORS[ast.And], pair), tests)
            case ast.Call():
                return self._call(node)
        raise ValueError(f"'{ast.unparse(node)}' cannot be redrawn")

    def _comparison(self, left: Any, operator: ast.cmpop, right: Any) -> _Call:
        if isinstance(operator, ast.In | ast.NotIn):
            return _Call(_is_among, (left, right, isinstance(operator, ast.In)))
        if type(operator) not in OPERATORS:
            raise ValueError("compare with ==, !=, <, <=, >, >= or `in [...]`")
        return _Call(_compared, (OPERATORS[type(operator)], left, right))

    def _call(self, call: ast.Call) -> _Call | _Draw:
        name = function_of(call)
        if name in FUNCTIONS:
            keywords = tuple((str(item.arg), self.stage(item.value)) for item in call.keywords)
            return _Call(FUNCTIONS[name], tuple(map(self.stage, call.args)), keywords)
        if call.keywords:
            raise ValueError(f"give the arguments of {name} without names")
        count = 1 if name in OF_GROUPS else len(DISTRIBUTIONS[name].parameters)
        parameters = tuple(map(self.stage, call.args[:count]))
        groups = as_groups([self._group(node, name) for node in call.args[count:]], name)
        return _Call(OF_GROUPS[name], (*parameters, groups)) if name in OF_GROUPS else _Draw(name, parameters, groups)

    def _group(self, node: ast.expr, function: str) -> Any:
        if self._varies(node):
            raise ValueError(
                f"the groups of {function} must be columns of the population, and '{ast.unparse(node)}' is redrawn. "
                "For another mean or scale, add and multiply"
            )
        name = self.expression.column_of(node) if isinstance(node, ast.Name) else None
        if name in self.table.code_columns:
            return self.table.codes(str(name))
        return self.expression.part(node, self.table)

    def _varies(self, node: ast.expr) -> bool:
        calls = [item for item in ast.walk(node) if isinstance(item, ast.Call)]
        functions = [item.func for item in calls]
        names = [item for item in ast.walk(node) if isinstance(item, ast.Name) and item not in functions]
        is_special = any(function_of(call) not in FUNCTIONS for call in calls)
        return is_special or any(self.expression.column_of(name) in self.earlier for name in names)
