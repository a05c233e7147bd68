"""The random draws and the functions of groups that recipes and `redraw` share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from simstudy.base.arrays import Array, Groups


class Distribution(NamedTuple):
    parameters: tuple[str, ...]
    quantile: Callable[..., Array]
    """A function of uniforms and the parameters. Uniforms are the one stream that NumPy keeps between versions."""
    method: str | None = None
    """NumPy's own generator for it, where that is faster."""


def _poisson_quantile(share: Array, mean: Array) -> Array:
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
    """A value for each unit; with groups, the same one for all units of a group."""
    distribution = DISTRIBUTIONS[name]
    if groups is not None:
        size = len(groups)
        parameters = [_of_groups(values, groups, name) for values in parameters]
    if is_stable or distribution.method is None:
        values = distribution.quantile(rng.random(size), *parameters)
    else:
        values = getattr(rng, distribution.method)(*parameters, size=size).astype(float, copy=False)
    return values if groups is None else groups.spread(values)


def _of_groups(values: Any, groups: Groups, name: str) -> Any:
    if not np.ndim(values):
        return values
    own = values[groups.firsts]
    if not np.array_equal(groups.spread(own), values, equal_nan=True):
        raise ValueError(f"{name} draws once for each group, so its parameter must be the same throughout a group")
    return own


def as_groups(columns: Sequence[Any], name: str) -> Groups | None:
    """The cells of the arguments that follow a draw's parameters."""
    cells = None
    for values in columns:
        if not isinstance(values, Groups):
            values = np.asarray(values)
            if not values.ndim or (values.dtype != object and (values % 1 != 0).any()):
                call = f"{name}({', '.join(DISTRIBUTIONS[name].parameters)})" if name in DISTRIBUTIONS else name
                raise ValueError(
                    f"{call} takes only columns of groups beside that. For another mean or scale, add and multiply, "
                    "as in 3 + 0.5 * normal(area)"
                )
            labels, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
            values = Groups(codes, tuple(map(str, labels)))
        cells = values if cells is None else cells.cross(values)
    return cells


def _group_sum(values: Array, groups: Groups) -> Array:
    return np.bincount(groups.codes, np.broadcast_to(values, groups.codes.shape))[groups.codes]


def _group_rank(values: Array, groups: Groups) -> Array:
    codes = groups.codes
    order = np.lexsort((np.broadcast_to(values, codes.shape), codes))
    ranks = np.empty(len(codes))
    ranks[order] = np.arange(1, len(codes) + 1) - np.searchsorted(codes[order], codes[order])
    return ranks


def _group_first(values: Array, groups: Groups) -> Array:
    return _group_sum(values * (_group_rank(np.arange(len(groups.codes)), groups) == 1), groups)


OF_GROUPS = {"group_sum": _group_sum, "group_rank": _group_rank, "group_first": _group_first}


def signature_of(name: str) -> Callable[..., Any]:
    """A stand-in with the arguments that the draw takes, by which an expression is checked."""
    return (lambda parameter, *groups: None) if DISTRIBUTIONS[name].parameters else (lambda *groups: None)
