"""The nested error model by the robust maximum likelihood equations of Sinha and Rao (2009)."""

import math

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.base.compiled import kernel
from simstudy.errors import FitError
from simstudy.models.least_squares import Basis
from simstudy.models.mixed.nested_error import NestedErrorFit

_MOST_STEPS = 2_000
"""The rounds converge only linearly, so a fit gets this many before it has failed."""
_TOLERANCE = 1e-9
"""The fit has settled when a round moves the scale and the fitted values by no more than this share of the scale."""
_ZERO_SCALE = 1e-9
"""A scale under this share of the mean |y| is 0 but for rounding error."""
_LEAST_START = 1e-3
"""The scale starts from at least this share of the mean |residual|, since one of 0 could never grow."""
_LARGEST_RATIO = 1e10
"""A ratio s2u / s2e beyond this counts as infinite: no variance is left within the domains."""
_RATIO_TOLERANCE = 1e-15
"""The ratio is bisected to nearly full precision, so that its error cannot keep the rounds from settling."""
_BISECTIONS = 55
"""So many halvings use up the 53 bits of a float."""


def huber_second_moment(b: float) -> float:
    """Return K = E psi(Z)^2, for a standard normal Z."""
    tail = float(ndtr(-b))
    density = math.exp(-b * b / 2) / math.sqrt(2 * math.pi)
    return 1 - 2 * tail - 2 * b * density + 2 * b * b * tail


def fit_robust(basis: Basis, y: Array, domains: Groups, b_psi: float, start: Array, scale: float) -> NestedErrorFit:
    """`start` are coordinates in the basis, and `scale` a first sqrt(s2u + s2e).

    With p = s psi(r / s), the equations are those of ordinary ML for the residuals p / sqrt(K). So each round clips
    the residuals, solves for the variances, and reweights for the coefficients.
    """
    rows = basis.vectors.T
    sums_of_rows = domains.sum(basis.vectors)
    sizes = domains.sizes
    has_repeats = sizes.max() > 1
    k = huber_second_moment(b_psi)
    floor = _ZERO_SCALE * float(np.abs(y).mean())

    coordinates = start
    scale = max(scale, _LEAST_START * float(np.abs(y - start @ rows).mean()))
    variance_ratio = 0.0
    settled = False
    for _ in range(_MOST_STEPS):
        if settled or scale <= floor:
            sigma2_e = scale**2 / (1 + variance_ratio) if settled else 0.0
            sigma2_u = variance_ratio * sigma2_e
            shrinkage = variance_ratio * sizes / (1 + variance_ratio * sizes)
            effects = _effects(y - coordinates @ rows, domains, math.sqrt(sigma2_u), math.sqrt(sigma2_e), b_psi)
            return NestedErrorFit(basis.to_coefficients @ coordinates, effects, shrinkage, sigma2_u, sigma2_e)
        residuals = y - coordinates @ rows
        weights = b_psi * scale / np.maximum(np.abs(residuals), b_psi * scale)
        clipped = weights * residuals
        sums = domains.sum(clipped)
        squares = float(clipped @ clipped)
        variance_ratio = _variance_ratio(squares, sums, sizes) if has_repeats else 0.0
        if variance_ratio == math.inf:
            raise FitError("the robust ML equations leave no variance within domains")
        pull = variance_ratio / (1 + variance_ratio * sizes)
        previous = scale
        scale = math.sqrt((1 + variance_ratio) * max(squares - pull @ sums**2, 0) / (k * len(y)))
        weighted = rows * weights
        pulled = sums_of_rows.T * pull
        step = np.linalg.solve(weighted @ rows.T - pulled @ domains.sum(weighted.T), rows @ clipped - pulled @ sums)
        coordinates = coordinates + step
        settled = max(abs(scale - previous), np.abs(step).max() / math.sqrt(len(y))) <= _TOLERANCE * scale
    raise FitError(f"the robust ML equations did not converge in {_MOST_STEPS:,} rounds")


@kernel
def _variance_ratio(squares: float, sums: Array, sizes: Array) -> float:
    """The ML estimate of s2u / s2e from residuals with this sum of squares and these domain sums, by bisection."""
    if _score(0.0, squares, sums, sizes) <= 0:
        return 0.0
    low, high = 0.0, 1.0
    while _score(high, squares, sums, sizes) > 0:
        low, high = high, high * 10
        if high > _LARGEST_RATIO:
            return math.inf
    while high - low > _RATIO_TOLERANCE * (1 + high):
        middle = (low + high) / 2
        if _score(middle, squares, sums, sizes) > 0:
            low = middle
        else:
            high = middle
    return (low + high) / 2


@kernel
def _score(variance_ratio: float, squares: float, sums: Array, sizes: Array) -> float:
    units = between = explained = trace = 0.0
    for d in range(len(sums)):
        damping = 1 / (1 + variance_ratio * sizes[d])
        units += sizes[d]
        between += (sums[d] * damping) ** 2
        explained += sums[d] ** 2 * damping
        trace += sizes[d] * damping
    return units * between - trace * (squares - variance_ratio * explained)


def _effects(residuals: Array, domains: Groups, sd_u: float, sd_e: float, b: float) -> Array:
    """Each u solves sum psi((e - u) / se) / se = psi(u / su) / su. The difference falls with u, so bisect."""
    if sd_u == 0:
        return np.zeros(len(domains))
    low = np.full(len(domains), min(residuals.min(), 0.0))
    high = np.full(len(domains), max(residuals.max(), 0.0))
    for _ in range(_BISECTIONS):
        effects = (low + high) / 2
        evidence = domains.sum(np.clip((residuals - domains.spread(effects)) / sd_e, -b, b)) / sd_e
        is_low = evidence > np.clip(effects / sd_u, -b, b) / sd_u
        low, high = np.where(is_low, effects, low), np.where(is_low, high, effects)
    return np.where(domains.sizes > 0, effects, 0.0)
