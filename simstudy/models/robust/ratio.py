"""The model of the amounts in `robust_ratio`: a robust model of a response, given an earlier value x and a size.

    y = curve(x, size) exp(u_d) + e,    sd(e) proportional to (mean + floor)^power

The curve is linear in 1, x, sqrt(x) and the size. The curve and the domain effects u_d are fitted in turn, each by a
step of Huber's reweighting. The effects are then shrunk as in Fay and Herriot (1979). A unit is "new" if its x is 0,
and "established" otherwise. New units get a separate ratio. The fit does not depend on the units of measurement of y,
x, the size or the weights.

docs/robust_ratio.md defines the method in full. It writes a for x, z for the size, m for the curve, f for the floor,
and c for the fitting weights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio, weighted_median
from simstudy.models.robust.huber_equations import huber_weights

_ROUNDS = 6
"""The number of rounds of reweighting. It is fixed, so that the fit cannot fail to converge.

More rounds change the results of the comparison across registers by under 0.5%.
"""
_SCALE_BOUND = 10.0
"""When the scale is updated, each |residual| is capped at this multiple of the previous scale.

Units that close or open then count in full, but an extreme value does not.
"""
_POOLED_UNITS = 5.0
"""A domain's residual variance is averaged with the pooled variance, which counts as this number of units."""
_EQUAL_WEIGHT_UNITS = 10.0
"""With this number of new units in the sample, their separate ratio and the common curve get equal weight."""
_SCORING_STEPS = 8
"""The number of Fisher scoring steps for the variance of the domain effects."""
_RIDGE = 0.1
"""The ridge penalty on each of the curve's terms except x, as a fraction of one unit's information."""
_MIN_SCALE = 1e-9
"""The lower limit on the scale of the relative residuals, which an exact fit would otherwise make 0."""


class TuningConstants(NamedTuple):
    """The tuning constants of the robust ratio model. They were tuned on real registers; see docs/choosing.md."""

    power: float = 1.0
    """The errors' standard deviation is proportional to (mean + floor) to this power.

    At 1, the errors are proportional to the mean, once that is well above the floor.
    """
    weight_power: float = 1 / 3
    """The power to which the design weights are raised in the fit.

    Full design weights add more variance than they remove bias. No weights at all would rely entirely on the model.
    """
    curve_bound: float = 1.0
    """Huber's bound in the fit of the curve, in mean absolute residuals."""
    effect_bound: float = 2.5
    """Huber's bound in the fit of the domain effects, in mean absolute residuals."""


class Auxiliaries(NamedTuple):
    """The auxiliary variables of the robust ratio model, with one value for each unit. None may be negative."""

    x: Array
    """The main auxiliary, such as last year's value of the response. It is 0 for a new unit."""
    size: Array
    """A measure of the unit's size, such as its number of employees."""
    typical_x: Array
    """The register's median x at the unit's size. A new unit is predicted from this, since its x is 0."""


@dataclass(frozen=True, eq=False)
class RatioFit(ReadOnly):
    """A fitted robust ratio model, in which a unit's mean is curve(x, size) exp(u_d)."""

    beta: Array
    """The curve's coefficients of 1, x, sqrt(x) and the size."""
    largest: tuple[float, float]
    """The largest x and the largest size among the fitted units.

    The curve is not extrapolated beyond them: it grows in proportion to x, and stays level in the size.
    """
    effects: Array
    """Each domain's predicted effect u_d, on the log scale. The effects' mean has been moved into the curve."""
    effect_variances: Array
    """The variance of each domain's effect, given the sample."""
    sigma2_u: float
    """The variance of the effects between domains."""
    floor: float
    """Half the weighted median of the positive responses. It keeps the error variance of small units away from 0."""
    power: float
    """The errors' standard deviation is proportional to (mean + floor) to this power."""
    new_ratios: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))
    """A pair (ratio, weight) for the new units without a size, and another for the new units with one.

    The ratio is that of y to the typical x. The weight, from 0 to 1, is what that prediction gets against the curve.
    """

    def curve(self, units: Auxiliaries) -> Array:
        """Return each unit's expected response from its auxiliaries alone, as if its domain's effect were 0.

        The values are never negative.
        """
        x = np.minimum(units.x, self.largest[0])
        values = self.beta[0] + self.beta[1] * x + self.beta[2] * np.sqrt(x)
        values += self.beta[3] * np.minimum(units.size, self.largest[1])
        np.maximum(values, 0, out=values)
        if self.largest[0] > 0 and len(beyond := np.flatnonzero(units.x > x)):
            values[beyond] *= units.x[beyond] / x[beyond]
        for members, (new_ratio, weight) in zip(_new_unit_groups(units), self.new_ratios, strict=True):
            values[members] += weight * (new_ratio * units.typical_x[members] - values[members])
        return np.asarray(values)

    def mean(self, units: Auxiliaries, domains: Groups) -> Array:
        """Return each unit's mean with its domain's effect, curve(x, size) exp(u_d)."""
        return np.asarray(self.curve(units) * domains.spread(np.exp(self.effects)))

    def spread(self, mean: Array) -> Array:
        """Return (mean + floor)^power, to which the error sd of a unit with this mean is proportional."""
        return np.asarray((mean + self.floor) ** self.power)


def size_classes(x: Array, size: Array) -> tuple[Array, Array]:
    """Divide the units with x > 0 into size classes, and return each class's median size and its median x.

    The classes are cut at the deciles of the size, and at its 95th, 98th and 99th percentiles.
    """
    known_x, known_size = x[x > 0], size[x > 0]
    if not len(known_x):
        return np.zeros(1), np.ones(1)
    edges = np.unique(np.quantile(known_size, [*np.arange(10) / 10, 0.95, 0.98, 0.99], method="lower"))
    classes = np.searchsorted(edges, known_size, side="right")
    memberships = (classes == code for code in np.unique(classes))
    medians = np.array([[np.median(known_size[is_in]), np.median(known_x[is_in])] for is_in in memberships])
    return medians[:, 0], medians[:, 1]


def fit_ratio_model(
    y: Array, units: Auxiliaries, weights: Array, domains: Groups, constants: TuningConstants | None = None
) -> RatioFit:
    """Fit the robust ratio model y = curve(x, size) exp(u_d) + e to a sample with the design weights `weights`.

    x and the size must not be negative. If no response is positive, the fit predicts 0 for every unit.
    """
    constants = constants or TuningConstants()
    if not (y > 0).any():
        zeros = np.zeros(len(domains))
        return RatioFit(np.zeros(4), (0.0, 0.0), zeros, zeros, 0.0, 1.0, constants.power)
    floor = weighted_median(y[y > 0], weights[y > 0]) / 2
    fit_weights = (weights / weights.max()) ** constants.weight_power
    established = np.flatnonzero(units.x > 0) if (units.x > 0).any() else np.arange(len(y))
    fit = _fit_established(
        y[established],
        units.x[established],
        units.size[established],
        fit_weights[established],
        domains.take(established),
        floor,
        constants,
    )

    typical = units.typical_x * domains.spread(np.exp(fit.effects))
    ratios = []
    fitted_total = max(float(weights @ fit.mean(units, domains)), 0)
    common_ratio = fitted_total / float(weights @ np.where(units.x > 0, units.x, typical))
    for members in _new_unit_groups(units):
        count = len(members)
        group_ratio = (
            _new_unit_ratio(y[members], typical[members], fit_weights[members], fit, constants) if count else 0.0
        )
        # One new unit may be an outlier, so the ratio of k of them is capped at k times the common ratio.
        ratios.append((min(group_ratio, count * common_ratio), count / (count + _EQUAL_WEIGHT_UNITS)))
    return replace(fit, new_ratios=tuple(ratios))


def _fit_established(
    y: Array, x: Array, size: Array, fit_weights: Array, domains: Groups, floor: float, constants: TuningConstants
) -> RatioFit:
    """Fit the curve and the domain effects in turn, to the established units: those whose x is positive.

    If the sample has no such unit, all its units are passed instead.
    """
    columns = np.array([np.ones(len(y)), x, np.sqrt(x), size])
    curve = x * (max(fit_weights @ y, 0) / (fit_weights @ x)) if x.any() else np.full(len(y), floor)
    effects = np.zeros(len(domains))
    scale = np.inf

    def standardised(mean: Array) -> tuple[Array, Array]:
        """Return the residuals divided by (mean + floor)^power, and that divisor. Also update the scale."""
        nonlocal scale
        spread = (mean + floor) ** constants.power
        residuals = (y - mean) / spread
        scale = max(_updated_scale(residuals, fit_weights, scale), _MIN_SCALE * floor ** (1 - constants.power))
        return residuals, spread

    for round_number in range(_ROUNDS):
        factors = domains.spread(np.exp(effects))
        for _ in range(1 if round_number else 2):
            residuals, spread = standardised(curve * factors)
            weights = fit_weights * huber_weights(residuals, constants.curve_bound * scale) * (factors / spread) ** 2
            beta = _curve_coefficients(columns, y / factors, weights)
            curve = np.maximum(beta @ columns, 0)
        residuals, spread = standardised(curve * factors)
        direct, variances = _direct_effects(
            residuals, curve * factors / spread, fit_weights, domains, constants.effect_bound * scale
        )
        mean_effect, effects, effect_variances, sigma2_u = _shrink_effects(effects + direct, variances)
        beta, curve = beta * np.exp(mean_effect), curve * np.exp(mean_effect)
    largest = (float(x.max()), float(size.max()))
    return RatioFit(beta, largest, effects, effect_variances, sigma2_u, floor, constants.power)


def _updated_scale(residuals: Array, fit_weights: Array, previous_scale: float) -> float:
    """Return the weighted mean of |residual|, with each term capped at `_SCALE_BOUND` times the previous scale.

    On the first call `previous_scale` is infinite, and the 90th percentile of |residual| takes its place.
    """
    magnitudes = np.abs(residuals)
    if previous_scale == np.inf:
        previous_scale = float(np.quantile(magnitudes, 0.9)) or np.inf
    return float(fit_weights @ np.minimum(magnitudes, _SCALE_BOUND * previous_scale) / fit_weights.sum())


def _curve_coefficients(columns: Array, y: Array, weights: Array) -> Array:
    """Return the curve's coefficients by weighted least squares with a small ridge penalty.

    `columns` has the rows 1, x, sqrt(x) and size. Each term except x is shrunk towards 0 by a tenth of one unit's
    information. A handful of units then give nearly a plain ratio, and a size that repeats x does no harm.
    """
    weighted = columns * weights
    gram = weighted @ columns.T
    lengths = np.sqrt(gram.diagonal())
    scaling = ratio(1.0, lengths)
    ridge = np.array([1, 0, 1, 1]) * (_RIDGE / len(y)) + 1e-12
    penalised_gram = gram * np.outer(scaling, scaling) + np.diag(ridge)
    return np.asarray(scaling * np.linalg.solve(penalised_gram, scaling * (weighted @ y)))


def _direct_effects(
    residuals: Array, slopes: Array, fit_weights: Array, domains: Groups, bound: float
) -> tuple[Array, Array]:
    """Return one Huber step for each domain's effect, from that domain's units alone, and the variance of the step.

    `residuals` are standardised, and `slopes` are the derivatives of the standardised means with respect to the effect.
    A step is at most 1 in size. A domain without units gets the step 0, with an infinite variance.
    """
    robust_weights = huber_weights(residuals, bound)
    clipped = robust_weights * residuals
    weighted_slopes = fit_weights * slopes
    squares = weighted_slopes**2
    information = domains.sum(weighted_slopes * slopes * robust_weights)
    sum_of_squares = domains.sum(squares)
    effective_size = ratio(sum_of_squares**2, domains.sum(squares**2))
    domain_variance = domains.sum(squares * clipped**2)
    pooled_variance = sum_of_squares * np.mean(clipped**2)
    blended = (effective_size * domain_variance + _POOLED_UNITS * pooled_variance) / (effective_size + _POOLED_UNITS)
    steps = np.clip(ratio(domains.sum(weighted_slopes * clipped), information), -1, 1)
    return steps, np.maximum(ratio(blended, information**2, np.inf), 1e-20)


def _shrink_effects(direct: Array, variances: Array) -> tuple[float, Array, Array, float]:
    """Shrink direct estimates of the domain effects towards their mean, as in Fay and Herriot (1979).

    Return the mean, each domain's predicted deviation from it, the variances of these predictions, and the maximum
    likelihood estimate of the variance between domains. A domain whose direct variance is infinite gets the deviation
    0.
    """
    is_known = np.isfinite(variances)
    if not is_known.any():
        return 0.0, np.zeros(len(direct)), np.zeros(len(direct)), 0.0
    values, known_variances = direct[is_known], variances[is_known]
    sigma2_u = float(np.mean(values**2))
    for _ in range(_SCORING_STEPS):
        precisions = 1 / (sigma2_u + known_variances)
        mean_effect = float(precisions @ values / precisions.sum())
        excess_squares = (values - mean_effect) ** 2 - known_variances
        sigma2_u = max(float(precisions**2 @ excess_squares / (precisions @ precisions)), 0.0)
    shrinkage = sigma2_u / (sigma2_u + variances)
    return mean_effect, shrinkage * (direct - mean_effect), sigma2_u * (1 - shrinkage), sigma2_u


def _new_unit_groups(units: Auxiliaries) -> tuple[Array, Array]:
    """Return the positions of the new units (x = 0) whose size is 0, and the positions of those with a size."""
    new = np.flatnonzero(units.x == 0)
    has_size = units.size[new] > 0
    return new[~has_size], new[has_size]


def _new_unit_ratio(y: Array, x: Array, fit_weights: Array, fit: RatioFit, constants: TuningConstants) -> float:
    """Estimate the ratio of `y` to `x` for a group of new units, by Huber's reweighting.

    It starts from the weighted median of y / x, since the units are few and one of them may be huge.
    """
    value = max(weighted_median(y / x, fit_weights), 0.0)
    for _ in range(_ROUNDS):
        spread = fit.spread(value * x)
        residuals = (y - value * x) / spread
        scale = max(float(np.quantile(np.abs(residuals), 0.75)), _MIN_SCALE * fit.floor ** (1 - fit.power))
        weights = fit_weights * huber_weights(residuals, constants.curve_bound * scale) * x / spread**2
        value = max(float(ratio(weights @ y, weights @ x)), 0.0)
    return value
