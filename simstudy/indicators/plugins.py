"""Users' own indicators."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from simstudy.base.arrays import Array, read_only
from simstudy.base.hashing import source_hash
from simstudy.errors import ConfigError
from simstudy.indicators.definitions import ShapeIndicator, built_in

Function = TypeVar("Function", bound=Callable[[Array, Array, float], float])
DEFINED: dict[str, ShapeIndicator] = {}


def indicator(name: str) -> Callable[[Function], Function]:
    """Make a function of (y, weights, threshold) available under `indicators`. It gets one area's values, sorted."""
    if not isinstance(name, str):
        raise ConfigError('give the indicator a name: @indicator("name").')
    if built_in(name) and name != "squared_poverty_gap":  # that name was once free, so a plugin's own comes first
        raise ConfigError(f"'{name}' is a built-in indicator. Choose another name.")

    def register(function: Function) -> Function:
        DEFINED[name] = ShapeIndicator(name, partial(_row_by_row, function), source_hash(function), function)
        return function

    return register


def _row_by_row(function: Function, y: Array, weights: Array | None, threshold: float) -> Array:
    weights = np.broadcast_to(1.0, y.shape) if weights is None else read_only(weights)
    return np.array([float(function(*row, threshold)) for row in zip(read_only(y), weights, strict=True)])
