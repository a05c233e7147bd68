"""The random draws and the group functions, such as group_sum, that recipes and `redraw` may call."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from simstudy.base.arrays import Array, Groups


class Distribution(NamedTuple):
    """A probability distribution from which an expression can draw."""

    parameters: tuple[str, ...]
    quantile: Callable[..., Array]
    """The quantile function, which takes uniform random numbers and then the parameters.

    Draws made with it stay the same when NumPy is upgraded, because NumPy keeps its stream of uniforms unchanged.
    """
    method: str | None = None
    """The name of the method of NumPy's generator that draws from this distribution, where that is faster."""


def _poisson_quantile(share: Array, mean: Array) -> Array:
    """Return the smallest count at which the Poisson distribution function reaches `share`."""
    guess = np.maximum(np.ceil(special.pdtrik(share, mean)) - 1, 0)
    return np.where(mean == 0, 0, guess + (special.pdtr(guess, mean) < share))


DISTRIBUTIONS = {
    "uniform": Distribution((), lambda share: share),
    "normal": Distribution((), special.ndtri, "standard_normal"),
    "student_t": Distribution(("degrees",), lambda share, degrees: special.stdtrit(degrees, share), "standard_t"),
    "gamma": Distribution(("shape",), lambda share, shape: special.gammaincinv(shape, share), "standard_gamma"),
    "chi_squared": Distribution(
        ("degrees",), lambda share, degrees: 2 * special.gammaincinv(degrees / 2, share), "chisquare"
    ),
    "poisson": Distribution(("mean",), _poisson_quantile, "poisson"),
    "pareto": Distribution(("shape",), lambda share, shape: (1 - share) ** (-1 / np.where(shape > 0, shape, np.nan))),
    "chance": Distribution(("probability",), lambda share, probability: (share < probability).astype(float)),
}


def draw(
    name: str, rng: np.random.Generator, size: int, parameters: Sequence[Any], groups: Groups | None, is_stable: bool
) -> Array:
    """Draw a value for each of `size` units from the named distribution.

    With `groups`, one value is drawn for each group and given to all its units. With `is_stable`, the values come from
    the quantile function, so that they do not depend on the version of NumPy.
    """
    distribution = DISTRIBUTIONS[name]
    if groups is not None:
        size = len(groups)
        parameters = [_parameter_by_group(values, groups, name) for values in parameters]
    if is_stable or distribution.method is None:
        values = distribution.quantile(rng.random(size), *parameters)
    else:
        values = getattr(rng, distribution.method)(*parameters, size=size).astype(float, copy=False)
    return values if groups is None else groups.spread(values)


def _parameter_by_group(values: Any, groups: Groups, name: str) -> Any:
    """Reduce a parameter of the distribution `name` from one value for each unit to one for each group.

    A single number is returned unchanged. A ValueError is raised if the parameter varies within a group.
    """
    if not np.ndim(values):
        return values
    by_group = values[groups.firsts]
    if not np.array_equal(groups.spread(by_group), values, equal_nan=True):
        raise ValueError(f"{name} draws once for each group, so its parameter must be the same throughout a group")
    return by_group


def as_groups(columns: Sequence[Any], name: str) -> Groups | None:
    """Cross-classify the units by the grouping `columns` of a draw, such as `area` in normal(area).

    Returns None if there are no such columns. `name` is the function's name, for the error message.
    """
    cells = None
    for values in columns:
        if not isinstance(values, Groups):
            values = np.asarray(values)
            if not values.ndim or (values.dtype != object and (values % 1 != 0).any()):
                call = f"{name}({', '.join(DISTRIBUTIONS[name].parameters)})" if name in DISTRIBUTIONS else name
                raise ValueError(
                    f"{call} takes only columns of groups as further arguments. For another mean or scale, add and "
                    "multiply, as in 3 + 0.5 * normal(area)"
                )
            labels, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
            values = Groups(codes, tuple(map(str, labels)))
        cells = values if cells is None else cells.cross(values)
    return cells


def _group_sum(values: Array, groups: Groups) -> Array:
    """Give each unit the sum of the values in its group."""
    return np.bincount(groups.codes, np.broadcast_to(values, groups.codes.shape))[groups.codes]


def _group_rank(values: Array, groups: Groups) -> Array:
    """Give each unit the rank of its value within its group, from 1 for the smallest. Ties keep the rows' order."""
    codes = groups.codes
    order = np.lexsort((np.broadcast_to(values, codes.shape), codes))
    ranks = np.empty(len(codes))
    ranks[order] = np.arange(1, len(codes) + 1) - np.searchsorted(codes[order], codes[order])
    return ranks


def _group_first(values: Array, groups: Groups) -> Array:
    """Give each unit the value of the first unit in its group."""
    return _group_sum(values * (_group_rank(np.arange(len(groups.codes)), groups) == 1), groups)


OF_GROUPS = {"group_sum": _group_sum, "group_rank": _group_rank, "group_first": _group_first}
"""The functions that compute a value within each group of units, by name."""


def signature_of(name: str) -> Callable[..., Any]:
    """Return a dummy function with the arguments of the named random draw, against which a call can be checked."""
    return (lambda parameter, *groups: None) if DISTRIBUTIONS[name].parameters else (lambda *groups: None)
