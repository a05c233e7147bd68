"""The `@indicator` decorator, with which users define indicators of their own."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from simstudy.base.arrays import Array, read_only
from simstudy.base.hashing import source_hash
from simstudy.errors import ConfigError
from simstudy.indicators.definitions import ShapeIndicator, find_built_in

Function = TypeVar("Function", bound=Callable[[Array, Array, float], float])
DEFINED: dict[str, ShapeIndicator] = {}
"""The indicators that plugins have registered, by name."""


def indicator(name: str) -> Callable[[Function], Function]:
    """Return a decorator that registers a function as an indicator, which a config can list under `indicators`.

    The function is called as `function(y, weights, threshold)`, and returns one number. `y` holds one area's values,
    sorted upwards, and `weights` holds their weights, which are all 1 if there are none. Both arrays are read-only.
    `threshold` is the poverty line.

    Args:
        name: The indicator's name in configs and in the results.

    Returns:
        A decorator, which registers the function and returns it unchanged.

    Raises:
        ConfigError: If the name is not a string, or is that of a built-in indicator. Only `squared_poverty_gap` may be
            redefined.

    Example:
        Estimate the share of each region's units whose response is above 3.

            >>> import pandas as pd
            >>> import simstudy
            >>> @simstudy.indicator("share_above_line")
            ... def share_above_line(y, weights, threshold):
            ...     return weights @ (y > threshold) / weights.sum()
            >>> register = pd.DataFrame({"id": range(6), "region": list("AAABBB"), "x": range(1, 7)})
            >>> survey = pd.DataFrame({"id": [0, 1, 3, 4], "region": list("AABB"), "y": [2, 4, 8, 10], "weight": 1.5})
            >>> config = {
            ...     "population": {"file": register, "id": "id", "domain": "region", "response": "y"},
            ...     "sample": {"file": survey, "weights": "weight"},
            ...     "estimators": [{"method": "ht"}],
            ...     "indicators": ["share_above_line"],
            ...     "threshold": 3,
            ... }
            >>> simstudy.estimate(config, jobs=1).estimates["estimate"].round(1).tolist()
            [0.5, 1.0]
    """
    if not isinstance(name, str):
        raise ConfigError('give the indicator a name: @indicator("name").')
    # Users' plugins may already define squared_poverty_gap, so a plugin takes precedence for that one name.
    if find_built_in(name) and name != "squared_poverty_gap":
        raise ConfigError(f"'{name}' is a built-in indicator. Choose another name.")

    def register(function: Function) -> Function:
        DEFINED[name] = ShapeIndicator(name, partial(_apply_to_rows, function), source_hash(function), function)
        return function

    return register


def _apply_to_rows(function: Function, y: Array, weights: Array | None, threshold: float) -> Array:
    """Apply a plugin's indicator function to each row of `y`, with read-only arrays and weights of 1 by default."""
    weights = np.broadcast_to(1.0, y.shape) if weights is None else read_only(weights)
    return np.array([float(function(*row, threshold)) for row in zip(read_only(y), weights, strict=True)])
