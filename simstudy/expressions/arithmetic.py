"""The functions of numbers that expressions and formulas share. They take their arguments as R does.

NumPy's own would take a further argument for the array to overwrite, so none of them is offered bare.
"""

import ast
import inspect
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np


def as_number(value: Any) -> Any:
    """Conditions count as 0 and 1; and whole numbers as floats, whose powers overflow rather than take for ever."""
    if isinstance(value, int):
        return np.float64(value)
    if isinstance(value, list):
        return np.asarray(value, dtype=float)
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def of_one_number(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(as_number(x))


def log(x: Any, base: Any = None) -> Any:
    return np.log(as_number(x)) if base is None else np.log(as_number(x)) / np.log(as_number(base))


def least(a: Any, b: Any, *others: Any) -> Any:
    """Return each row's least value."""
    return reduce(np.minimum, others, np.minimum(a, b))


def largest(a: Any, b: Any, *others: Any) -> Any:
    """Return each row's largest value."""
    return reduce(np.maximum, others, np.maximum(a, b))


def misfit(function: Callable[..., Any], call: ast.Call) -> str | None:
    """If the call's arguments do not fit the function, return the ones that it takes."""
    signature = inspect.signature(function)
    try:
        signature.bind(*call.args, **{str(keyword.arg): keyword.value for keyword in call.keywords})
    except TypeError:
        names = ["..." if item.kind is item.VAR_POSITIONAL else item.name for item in signature.parameters.values()]
        return ", ".join(names)
    return None
