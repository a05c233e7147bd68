"""Reading the config's `ratios`, and collecting the columns that `ratios` and `breakdowns` need."""

import ast

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.expressions.expression import Expression
from simstudy.population.frame import Frame
from simstudy.population.required_columns import Needs
from simstudy.simulation.ratios import Ratio


def add_ratio_and_breakdown_needs(loaded: LoadedConfig, needs: Needs) -> None:
    """Add the columns that `breakdowns` and `ratios` use to `needs`, and resolve the aliases of `variables`."""
    config = loaded.config
    needs.resolve_aliases(config.aliases)
    for name, columns in (config.breakdowns or {}).items():
        needs.codes |= dict.fromkeys(columns, f"{loaded.source}: breakdowns.{name}")
    for name in config.ratios or ():
        register_columns = [side for side in parse_ratio(loaded, name) if side not in config.responses]
        needs.numbers |= dict.fromkeys(register_columns, f"{loaded.source}: ratios.{name}")


def parse_ratio(loaded: LoadedConfig, name: str) -> tuple[str, str]:
    """Return the names of a ratio's numerator and denominator. Each is a variable, or a column of the register."""
    config, key = loaded.config, f"ratios.{name}"
    expression = Expression((config.ratios or {})[name], f"{loaded.source}: {key}")
    match expression.root:
        case ast.BinOp(left=ast.Name() as left, op=ast.Div(), right=ast.Name() as right):
            variable_of_column = {column: variable for variable, column in config.responses.items()}
            columns = (expression.column_of(side) for side in (left, right))
            numerator, denominator = (
                side if side in config.responses else variable_of_column.get(side, side) for side in columns
            )
        case _:
            raise loaded.error(
                key,
                "write it as one name over another, such as wages / sales. For a sum, make a column with `derive`.",
            )
    if numerator == denominator or config.responses.keys().isdisjoint((numerator, denominator)):
        raise loaded.error(key, "it needs two different names, of which at least one is a variable.")
    return numerator, denominator


def build_ratios(loaded: LoadedConfig, frame: Frame) -> tuple[Ratio, ...]:
    """Build the config's ratios. A numerator or denominator that is a register column gets its known totals."""

    def side(name: str, key: str) -> str | Array:
        """Return the name if it is a variable's, and otherwise the column's totals in the areas of all breakdowns."""
        if name in loaded.config.responses:
            return name
        if name not in frame.numbers:
            raise loaded.error(f"ratios.{key}", f"'{name}' gives a response away, so its total is not known.")
        values = frame.numbers[name] * (1.0 if frame.indicator_weights is None else frame.indicator_weights)
        return np.concatenate([view.areas.sum(values) for view in frame.views])

    ratios = []
    for key in loaded.config.ratios or ():
        numerator, denominator = parse_ratio(loaded, key)
        ratios.append(Ratio(key, side(numerator, key), side(denominator, key)))
    return tuple(ratios)
