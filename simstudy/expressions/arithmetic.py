"""The numeric functions that expressions and model formulas share. They take their arguments as in R.

NumPy's functions are always wrapped, because they would treat an extra argument as an array to overwrite.
"""

import ast
import inspect
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np


def as_number(value: Any) -> Any:
    """Convert integers, lists and boolean arrays to floats, and return any other value unchanged.

    Conditions then count as 0 and 1. A huge power of a float overflows at once, whereas that of a Python integer would
    take very long to compute.
    """
    if isinstance(value, int):
        return np.float64(value)
    if isinstance(value, list):
        return np.asarray(value, dtype=float)
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def of_one_number(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a NumPy function so that it accepts exactly one argument, which is first converted by `as_number`."""
    return lambda x: function(as_number(x))


def log(x: Any, base: Any = None) -> Any:
    return np.log(as_number(x)) if base is None else np.log(as_number(x)) / np.log(as_number(base))


def row_minimum(a: Any, b: Any, *others: Any) -> Any:
    """Return the smallest of the arguments in each row."""
    return reduce(np.minimum, others, np.minimum(a, b))


def row_maximum(a: Any, b: Any, *others: Any) -> Any:
    """Return the largest of the arguments in each row."""
    return reduce(np.maximum, others, np.maximum(a, b))


def expected_arguments(function: Callable[..., Any], call: ast.Call) -> str | None:
    """Return the function's parameter names, for an error message, if the call's arguments do not fit; else None."""
    signature = inspect.signature(function)
    try:
        signature.bind(*call.args, **{str(keyword.arg): keyword.value for keyword in call.keywords})
    except TypeError:
        return ", ".join(
            "..." if parameter.kind is parameter.VAR_POSITIONAL else name
            for name, parameter in signature.parameters.items()
        )
    return None
