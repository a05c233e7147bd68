"""The functions that a formula may call besides formulaic's own. Those with R's names take R's arguments."""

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
"""Python cannot call these by their own names."""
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
"""NumPy's names for R's types 1 to 9 (Hyndman and Fan 1996)."""
_SIGNIFICANT_DIGITS = 15
"""A float holds so many digits, and R leaves a number alone if it is asked for more."""


def alias_of(function: str) -> str:
    return f"_r_{function.replace('.', '_')}_"


def _combine(*items: Any) -> list[Any]:
    """R's c(), which makes one flat list."""
    return [value for item in items for value in (item if np.ndim(item) else [item])]


def _pooled(items: tuple[Any, ...], na_rm: Any) -> Array:
    """Return all the values of these columns and numbers."""
    if np.ndim(na_rm):
        raise ValueError("a statistic takes one column; for each row's own, write out the arithmetic")
    values = np.concatenate([np.asarray(item, dtype=float).ravel() for item in items])
    return values[~np.isnan(values)] if na_rm else values


def _over_all(statistic: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x, *others, na_rm=False: statistic(_pooled((x, *others), na_rm))


def _mean(x: Any, trim: Any = 0, na_rm: Any = False) -> Any:
    if np.ndim(trim):
        raise ValueError("mean takes one column; for each row's mean, write I((a + b) / 2)")
    values = _pooled((x,), na_rm)
    if trim <= 0 or np.isnan(values).any():
        return np.mean(values)
    if trim >= 0.5:
        return np.median(values)
    cut = int(len(values) * trim)
    return np.mean(np.sort(values)[cut : len(values) - cut])


def _quantile(x: Any, probs: Any, na_rm: Any = False, names: Any = True, type: Any = 7) -> Any:
    if type not in range(1, len(_QUANTILE_TYPES) + 1):
        raise ValueError("the type of a quantile is a whole number from 1 to 9")
    values = _pooled((x,), na_rm)
    method: Any = _QUANTILE_TYPES[int(type) - 1]
    if method == "closest_observation" and not np.isnan(values).any():  # NumPy 1 breaks its ties the other way
        return np.sort(values)[np.maximum(np.rint(len(values) * np.asarray(probs)).astype(int) - 1, 0)]
    return np.quantile(values, probs, method=method)


def _round(x: Any, digits: Any = 0) -> Any:
    """Round as R 4 does: to the nearer of the two candidates as floats, and to the even one if they are as near."""
    x = as_number(x)
    digits = np.floor(as_number(digits) + 0.5)
    if not np.any(digits):
        return np.round(x)
    size = np.abs(x)
    scale = 10.0**digits
    steps = np.floor(size * scale)
    down = steps / scale
    up = np.ceil(size * scale) / scale
    is_down = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
    is_exact = digits + (np.floor(np.log2(size)) + 0.5) * np.log10(2) > _SIGNIFICANT_DIGITS
    return np.sign(x) * np.where(is_exact, size, np.where(is_down, down, up))


def _pmin(x: Any, *others: Any, na_rm: Any = False) -> Any:
    return reduce(np.fmin if na_rm else np.minimum, others, x)


def _pmax(x: Any, *others: Any, na_rm: Any = False) -> Any:
    return reduce(np.fmax if na_rm else np.maximum, others, x)


def _level_numbers(values: Any, levels: Any = None) -> dict[float, float]:
    """Number the levels from 1, as a factor does."""
    ordered = np.unique(np.asarray(values, dtype=float)) if levels is None else levels
    return {float(level): float(number) for number, level in enumerate(ordered, start=1)}


def _numbered(values: Any, numbers: dict[float, float]) -> Array:
    return pd.Series(np.asarray(values, dtype=float)).map(numbers).to_numpy()


FACTOR_FUNCTIONS = ("C", "factor", alias_of("as.factor"), alias_of("as.character"))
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
"""These give each row a value from that row alone. Those with an underscore are put in by `AsInR`."""
STATISTICS: dict[str, Callable[..., Any]] = {
    "min": _over_all(np.min),
    "max": _over_all(np.max),
    "sum": _over_all(np.sum),
    "mean": _mean,
    "median": lambda x, na_rm=False: np.median(_pooled((x,), na_rm)),
    "quantile": _quantile,
    "sd": lambda x, na_rm=False: np.std(_pooled((x,), na_rm), ddof=1),
    "var": lambda x, *, na_rm=False: np.var(_pooled((x,), na_rm), ddof=1),
    "_level_numbers": _level_numbers,
}
CONTEXT: dict[str, Any] = {
    **BY_ROW,
    **STATISTICS,
    **dict.fromkeys(FACTOR_FUNCTIONS, TRANSFORMS["C"]),
    "c": _combine,
    "_sorted": sorted,
}
FUNCTION_NAMES = {*TRANSFORMS, *CONTEXT}
