"""The config's `ratios`, and what its `breakdowns` need of the register."""

import ast

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.expressions.expression import Expression
from simstudy.population.frame import Frame
from simstudy.population.required_columns import Needs
from simstudy.simulation.ratios import Ratio


def add_table_needs(loaded: LoadedConfig, needs: Needs) -> None:
    config = loaded.config
    needs.resolve_aliases(config.aliases)
    for name, columns in (config.breakdowns or {}).items():
        needs.codes |= dict.fromkeys(columns, f"{loaded.source}: breakdowns.{name}")
    for name in config.ratios or ():
        known = [side for side in _sides(loaded, name) if side not in config.responses]
        needs.numbers |= dict.fromkeys(known, f"{loaded.source}: ratios.{name}")


def _sides(loaded: LoadedConfig, name: str) -> tuple[str, str]:
    config, key = loaded.config, f"ratios.{name}"
    expression = Expression((config.ratios or {})[name], f"{loaded.source}: {key}")
    match expression.root:
        case ast.BinOp(left=ast.Name() as left, op=ast.Div(), right=ast.Name() as right):
            of_column = {column: variable for variable, column in config.responses.items()}
            columns = (expression.column_of(side) for side in (left, right))
            top, bottom = (side if side in config.responses else of_column.get(side, side) for side in columns)
        case _:
            raise loaded.error(key, "write it as one name over another, such as wages / sales. `derive` makes sums.")
    if top == bottom or config.responses.keys().isdisjoint((top, bottom)):
        raise loaded.error(key, "it needs two different names, of which at least one is a variable.")
    return top, bottom


def ratios_of(loaded: LoadedConfig, frame: Frame) -> tuple[Ratio, ...]:
    def side(name: str, key: str) -> str | Array:
        if name in loaded.config.responses:
            return name
        if name not in frame.numbers:
            raise loaded.error(f"ratios.{key}", f"'{name}' gives a response away, so its total is not known.")
        values = frame.numbers[name] * (1.0 if frame.indicator_weights is None else frame.indicator_weights)
        return np.concatenate([view.areas.sum(values) for view in frame.views])

    return tuple(Ratio(key, *(side(name, key) for name in _sides(loaded, key))) for key in loaded.config.ratios or ())
