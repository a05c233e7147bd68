"""The functions that a formula may call, besides those of formulaic. A function with R's name takes R's arguments."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from simstudy.base.arrays import Array
from simstudy.expressions import arithmetic
from simstudy.expressions.arithmetic import as_number, of_one_number

R_FUNCTIONS = ("as.factor", "as.character", "as.numeric", "as.integer", "is.na")
"""The R functions whose names contain a dot. Python cannot call them by these names, so they get aliases."""
_QUANTILE_TYPES = (
    "inverted_cdf",
    "averaged_inverted_cdf",
    "closest_observation",
    "interpolated_inverted_cdf",
    "hazen",
    "weibull",
    "linear",
    "median_unbiased",
    "normal_unbiased",
)
"""NumPy's names for R's quantile types 1 to 9 (Hyndman and Fan 1996)."""
_SIGNIFICANT_DIGITS = 15
"""The number of significant digits in a float. R's round() leaves a number unchanged if it is asked for more."""


def alias_of(function: str) -> str:
    """Return the Python name under which an R function such as `as.factor` is called in a formula."""
    return f"_r_{function.replace('.', '_')}_"


def _combine(*arguments: Any) -> list[Any]:
    """Combine single values and sequences into one flat list, as R's c() does."""
    return [value for argument in arguments for value in (argument if np.ndim(argument) else [argument])]


def _pooled_values(arguments: tuple[Any, ...], na_rm: Any) -> Array:
    """Return all the values of these columns and numbers as one flat array, without the NaNs if `na_rm` is true."""
    if np.ndim(na_rm):
        raise ValueError(
            "a statistic such as median() or sd() takes one column. To combine several columns within each row, "
            "write out the arithmetic inside I()"
        )
    values = np.concatenate([np.asarray(argument, dtype=float).ravel() for argument in arguments])
    return values[~np.isnan(values)] if na_rm else values


def _pooling_statistic(statistic: Callable[[Array], Any]) -> Callable[..., Any]:
    """Wrap a statistic so that it pools the values of all its arguments, as R's min(), max() and sum() do."""
    return lambda x, *others, na_rm=False: statistic(_pooled_values((x, *others), na_rm))


def _mean(x: Any, trim: Any = 0, na_rm: Any = False) -> Any:
    """Return the mean as R's mean() does. `trim` is the fraction of the values to drop from each end."""
    if np.ndim(trim):
        raise ValueError("mean takes one column; for each row's mean, write I((a + b) / 2)")
    values = _pooled_values((x,), na_rm)
    if trim <= 0 or np.isnan(values).any():
        return np.mean(values)
    if trim >= 0.5:
        return np.median(values)
    cut = int(len(values) * trim)
    return np.mean(np.sort(values)[cut : len(values) - cut])


def _quantile(x: Any, probs: Any, na_rm: Any = False, names: Any = True, type: Any = 7) -> Any:
    """Return quantiles as R's quantile() does. The argument `names` is accepted, and has no effect."""
    if type not in range(1, len(_QUANTILE_TYPES) + 1):
        raise ValueError("the argument `type` of quantile() must be a whole number from 1 to 9")
    values = _pooled_values((x,), na_rm)
    method: Any = _QUANTILE_TYPES[int(type) - 1]
    if method == "closest_observation" and not np.isnan(values).any():  # NumPy 1 breaks its ties the other way
        return np.sort(values)[np.maximum(np.rint(len(values) * np.asarray(probs)).astype(int) - 1, 0)]
    return np.quantile(values, probs, method=method)


def _round(x: Any, digits: Any = 0) -> Any:
    """Round as R 4 does: to the candidate that is nearer in floating point, and to the even one at a tie."""
    x = as_number(x)
    digits = np.floor(as_number(digits) + 0.5)
    if not np.any(digits):
        return np.round(x)
    magnitude = np.abs(x)
    scale = 10.0**digits
    steps = np.floor(magnitude * scale)
    down = steps / scale
    up = np.ceil(magnitude * scale) / scale
    is_down = (magnitude - down < up - magnitude) | ((magnitude - down == up - magnitude) & (steps % 2 == 0))
    is_exact = digits + (np.floor(np.log2(magnitude)) + 0.5) * np.log10(2) > _SIGNIFICANT_DIGITS
    return np.sign(x) * np.where(is_exact, magnitude, np.where(is_down, down, up))


def _pmin(x: Any, *others: Any, na_rm: Any = False) -> Any:
    return reduce(np.fmin if na_rm else np.minimum, others, x)


def _pmax(x: Any, *others: Any, na_rm: Any = False) -> Any:
    return reduce(np.fmax if na_rm else np.maximum, others, x)


def _level_numbers(values: Any, levels: Any = None) -> dict[float, float]:
    """Return a map from each level of a factor to its number, counted from 1 as in R.

    The levels are the sorted distinct values, unless `levels` lists them.
    """
    ordered = np.unique(np.asarray(values, dtype=float)) if levels is None else levels
    return {float(level): float(number) for number, level in enumerate(ordered, start=1)}


def _numbered(values: Any, numbers: dict[float, float]) -> Array:
    """Replace each value by its level's number in the map `numbers`, or by NaN if it has none."""
    return pd.Series(np.asarray(values, dtype=float)).map(numbers).to_numpy()


FACTOR_FUNCTIONS = ("C", "factor", alias_of("as.factor"), alias_of("as.character"))
"""The names of the functions that turn a column into a factor."""
BY_ROW: dict[str, Callable[..., Any]] = {
    **{name: of_one_number(getattr(np, name)) for name in ("sqrt", "abs", "floor", "exp", "exp2")},
    **{name: of_one_number(getattr(np, name)) for name in ("log1p", "log10", "log2")},
    "ceiling": of_one_number(np.ceil),
    "exp10": of_one_number(lambda x: 10.0**x),  # formulaic's own is x ** 10
    "log": arithmetic.log,
    "round": _round,
    "pmin": _pmin,
    "pmax": _pmax,
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    alias_of("as.numeric"): lambda x: np.asarray(x, dtype=float),
    alias_of("as.integer"): lambda x: np.trunc(np.asarray(x, dtype=float)),
    alias_of("is.na"): lambda x: pd.isna(x),
    "_number": as_number,
    "_numbered": _numbered,
    "_truth": lambda value: np.asarray(value) != 0,
}
"""The functions whose value for a row depends on that row alone, by name.

Users do not write `_number`, `_numbered` or `_truth`: `terms.RSemanticsRewriter` inserts them.
"""
STATISTICS: dict[str, Callable[..., Any]] = {
    "min": _pooling_statistic(np.min),
    "max": _pooling_statistic(np.max),
    "sum": _pooling_statistic(np.sum),
    "mean": _mean,
    "median": lambda x, na_rm=False: np.median(_pooled_values((x,), na_rm)),
    "quantile": _quantile,
    "sd": lambda x, na_rm=False: np.std(_pooled_values((x,), na_rm), ddof=1),
    "var": lambda x, *, na_rm=False: np.var(_pooled_values((x,), na_rm), ddof=1),
    "_level_numbers": _level_numbers,
}
"""The functions that summarise whole columns, by name."""
CONTEXT: dict[str, Any] = {
    **BY_ROW,
    **STATISTICS,
    **dict.fromkeys(FACTOR_FUNCTIONS, TRANSFORMS["C"]),
    "c": _combine,
    "_sorted": sorted,
}
"""All the functions that are passed to formulaic for evaluating a formula, by name."""
FUNCTION_NAMES = {*TRANSFORMS, *CONTEXT}
"""The names that a formula can call: those of formulaic, and those defined here."""
