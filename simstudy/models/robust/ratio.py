"""A robust model of this year's value, given an earlier one and a measure of size.

    y = curve(x, size) exp(u_d) + e,    sd(e) proportional to (mean + floor)^power

The curve is linear in 1, x, sqrt(x) and size. It and the domain effects u are fitted in turns, each by a step of
Huber's reweighting, and the effects are shrunk as Fay and Herriot (1979) shrink them. New units, whose x is 0, get a
ratio of their own. Nothing here depends on the units of y, x, the size or the weights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio, weighted_median

_ROUNDS = 6
"""A fixed number, so that the fit cannot fail to converge. More change the league by under 0.5%."""
_SCALE_BOUND = 10.0
"""In the scale, a residual counts for at most so many scales: deaths and births count, and a wild value does not."""
_POOLED_UNITS = 5.0
"""A domain's own residual variance is blended with the pooled one, as if that came from so many units."""
_CREDIBLE_UNITS = 10.0
"""With so many new units in the sample, their own ratio and the common curve count equally."""
_SCORING_STEPS = 8
_RIDGE = 0.1
"""The share of one unit's information that draws each term but x to 0."""
_EXACT = 1e-9
"""The relative scale that stands for an exact fit."""


class Constants(NamedTuple):
    """Tuned on real registers; see docs/choosing.md. The bounds are in mean absolute residuals."""

    power: float = 1.0
    """Errors are proportional to the mean, once that is well above the floor."""
    weight_power: float = 1 / 3
    """Full design weights cost more variance than they remove bias. None at all would trust the model blindly."""
    curve_bound: float = 1.0
    effect_bound: float = 2.5


class Units(NamedTuple):
    x: Array
    size: Array
    typical_x: Array
    """What x usually is at the unit's size. It stands in for a new unit's."""


@dataclass(frozen=True, eq=False)
class RatioFit(ReadOnly):
    beta: Array
    largest: tuple[float, float]
    """Of x and of the size among the fitted units. Beyond them the curve is not trusted."""
    effects: Array
    """u, less its mean."""
    effect_variances: Array
    """What remains uncertain of each u."""
    sigma2_u: float
    floor: float
    power: float
    new_ratios: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))
    """For new units without and with a size: their ratio to the typical x, and how far it is trusted."""

    def curve(self, units: Units) -> Array:
        """Each unit's mean without its domain's effect. It is never negative."""
        x = np.minimum(units.x, self.largest[0])
        values = self.beta[0] + self.beta[1] * x + self.beta[2] * np.sqrt(x)
        values += self.beta[3] * np.minimum(units.size, self.largest[1])
        np.maximum(values, 0, out=values)
        if self.largest[0] > 0 and len(beyond := np.flatnonzero(units.x > x)):
            values[beyond] *= units.x[beyond] / x[beyond]
        for members, (own_ratio, trust) in zip(_new_groups(units), self.new_ratios, strict=True):
            values[members] += trust * (own_ratio * units.typical_x[members] - values[members])
        return np.asarray(values)

    def mean(self, units: Units, domains: Groups) -> Array:
        return np.asarray(self.curve(units) * domains.spread(np.exp(self.effects)))

    def spread(self, mean: Array) -> Array:
        """What the errors' standard deviation is proportional to."""
        return np.asarray((mean + self.floor) ** self.power)


def size_classes(x: Array, size: Array) -> tuple[Array, Array]:
    """Among the units that have an x: the median size and the median x in each class of size."""
    known_x, known_size = x[x > 0], size[x > 0]
    if not len(known_x):
        return np.zeros(1), np.ones(1)
    edges = np.unique(np.quantile(known_size, [*np.arange(10) / 10, 0.95, 0.98, 0.99], method="lower"))
    classes = np.searchsorted(edges, known_size, side="right")
    medians = np.array([[np.median(v[classes == c]) for v in (known_size, known_x)] for c in np.unique(classes)])
    return medians[:, 0], medians[:, 1]


def fit_ratio_model(
    y: Array, units: Units, weights: Array, domains: Groups, constants: Constants | None = None
) -> RatioFit:
    """x and the size must not be negative."""
    constants = constants or Constants()
    if not (y > 0).any():
        nothing = np.zeros(len(domains))
        return RatioFit(np.zeros(4), (0.0, 0.0), nothing, nothing, 0.0, 1.0, constants.power)
    floor = weighted_median(y[y > 0], weights[y > 0]) / 2
    counts = (weights / weights.max()) ** constants.weight_power
    old = np.flatnonzero(units.x > 0) if (units.x > 0).any() else np.arange(len(y))
    fit = _fit_established(y[old], units.x[old], units.size[old], counts[old], domains.take(old), floor, constants)

    typical = units.typical_x * domains.spread(np.exp(fit.effects))
    ratios = []
    common = max(float(weights @ fit.mean(units, domains)), 0) / float(
        weights @ np.where(units.x > 0, units.x, typical)
    )
    for members in _new_groups(units):
        count = len(members)
        own = _robust_ratio(y[members], typical[members], counts[members], fit, constants) if count else 0.0
        # One new unit may be wild, so it takes k of them to show k times the common ratio.
        ratios.append((min(own, count * common), count / (count + _CREDIBLE_UNITS)))
    return replace(fit, new_ratios=tuple(ratios))


def _fit_established(
    y: Array, x: Array, size: Array, counts: Array, domains: Groups, floor: float, constants: Constants
) -> RatioFit:
    columns = np.array([np.ones(len(y)), x, np.sqrt(x), size])
    curve = x * (max(counts @ y, 0) / (counts @ x)) if x.any() else np.full(len(y), floor)
    effects = np.zeros(len(domains))
    scale = np.inf

    def standardised(mean: Array) -> tuple[Array, Array]:
        nonlocal scale
        spread = (mean + floor) ** constants.power
        residuals = (y - mean) / spread
        scale = max(_scale(residuals, counts, scale), _EXACT * floor ** (1 - constants.power))
        return residuals, spread

    for turn in range(_ROUNDS):
        factors = domains.spread(np.exp(effects))
        for _ in range(1 if turn else 2):
            residuals, spread = standardised(curve * factors)
            weights = counts * _huber_weights(residuals, constants.curve_bound * scale) * (factors / spread) ** 2
            beta = _curve_coefficients(columns, y / factors, weights)
            curve = np.maximum(beta @ columns, 0)
        residuals, spread = standardised(curve * factors)
        direct, variances = _direct_effects(
            residuals, curve * factors / spread, counts, domains, constants.effect_bound * scale
        )
        level, effects, uncertain, sigma2_u = _shrunk(effects + direct, variances)
        beta, curve = beta * np.exp(level), curve * np.exp(level)
    return RatioFit(beta, (float(x.max()), float(size.max())), effects, uncertain, sigma2_u, floor, constants.power)


def _scale(residuals: Array, counts: Array, before: float) -> float:
    """The mean absolute residual, each bounded by the scale before; at first, by the 90th percentile in its place."""
    sizes = np.abs(residuals)
    if before == np.inf:
        before = float(np.quantile(sizes, 0.9)) or np.inf
    return float(counts @ np.minimum(sizes, _SCALE_BOUND * before) / counts.sum())


def _huber_weights(residuals: Array, bound: float) -> Array:
    return np.asarray(bound / np.maximum(np.abs(residuals), bound))


def _curve_coefficients(columns: Array, y: Array, weights: Array) -> Array:
    """Weighted least squares. Each term but x is drawn to 0 by a tenth of one unit's information, so that a handful of
    units give nearly a plain ratio, and a size that repeats x does no harm."""
    weighted = columns * weights
    gram = weighted @ columns.T
    lengths = np.sqrt(gram.diagonal())
    unit = ratio(1.0, lengths)
    ridge = np.array([1, 0, 1, 1]) * (_RIDGE / len(y)) + 1e-12
    return np.asarray(unit * np.linalg.solve(gram * np.outer(unit, unit) + np.diag(ridge), unit * (weighted @ y)))


def _direct_effects(
    residuals: Array, slopes: Array, counts: Array, domains: Groups, bound: float
) -> tuple[Array, Array]:
    """A Huber step for each domain's effect, from its own units alone; and its variance, infinite without any."""
    robust = _huber_weights(residuals, bound)
    clipped = robust * residuals
    pulls = counts * slopes
    squares = pulls**2
    information = domains.sum(pulls * slopes * robust)
    mass = domains.sum(squares)
    effective_size = ratio(mass**2, domains.sum(squares**2))
    own, pooled = domains.sum(squares * clipped**2), mass * np.mean(clipped**2)
    blended = (effective_size * own + _POOLED_UNITS * pooled) / (effective_size + _POOLED_UNITS)
    steps = np.clip(ratio(domains.sum(pulls * clipped), information), -1, 1)
    return steps, np.maximum(ratio(blended, information**2, np.inf), 1e-20)


def _shrunk(direct: Array, variances: Array) -> tuple[float, Array, Array, float]:
    """The effects' mean; their best predictions about it, and the variances of these; their own variance, by ML."""
    known = np.isfinite(variances)
    if not known.any():
        return 0.0, np.zeros(len(direct)), np.zeros(len(direct)), 0.0
    values, errors = direct[known], variances[known]
    between = float(np.mean(values**2))
    for _ in range(_SCORING_STEPS):
        precisions = 1 / (between + errors)
        level = float(precisions @ values / precisions.sum())
        between = max(float(precisions**2 @ ((values - level) ** 2 - errors) / (precisions @ precisions)), 0.0)
    shrinkage = between / (between + variances)
    return level, shrinkage * (direct - level), between * (1 - shrinkage), between


def _new_groups(units: Units) -> tuple[Array, Array]:
    """The new units without a size, and those with one."""
    new = np.flatnonzero(units.x == 0)
    has_size = units.size[new] > 0
    return new[~has_size], new[has_size]


def _robust_ratio(y: Array, x: Array, counts: Array, fit: RatioFit, constants: Constants) -> float:
    """From the median ratio, since these are few units, and one of them may be huge."""
    value = max(weighted_median(y / x, counts), 0.0)
    for _ in range(_ROUNDS):
        spread = fit.spread(value * x)
        residuals = (y - value * x) / spread
        scale = max(float(np.quantile(np.abs(residuals), 0.75)), _EXACT * fit.floor ** (1 - fit.power))
        weights = counts * _huber_weights(residuals, constants.curve_bound * scale) * x / spread**2
        value = max(float(ratio(weights @ y, weights @ x)), 0.0)
    return value
