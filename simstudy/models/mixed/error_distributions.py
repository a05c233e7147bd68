"""Non-normal distributions with mean 0, for the errors of a model on the log scale."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from simstudy.base.arrays import MAD_CONSTANT, Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)
"""E|Z| for a standard normal Z."""
SD_RANGE = 10
"""A fitted standard deviation stays within this factor of the residuals' sd, so that it cannot collapse or diverge."""
_MAX_COMPONENT_SDS = 20
"""A mixture component's mean and sd stay within this number of residual sds, which leaves room for a few outliers."""
_MAX_LOGIT = 12.0
"""The bound on a component's log odds against the first component. One with a share of 0 would have no gradient."""
_START_WIDTHS = (0.8, 1.8)
"""The starting sds of the components span at least this range, in residual sds, because equal sds would stay equal."""
_MIN_START_SD_DIVISOR = 5
"""The narrowest component starts with at least the residuals' sd divided by this, since ties can make their MAD 0."""
_MAX_START_SKEWNESS = 0.6
"""The bound on the starting skewness of a skew normal, well below the 0.995 that the distribution can reach."""
_MAX_SLANT = 20.0
"""The bound on the slant of a skew normal, whose likelihood can rise without end towards the half normal."""


class ErrorDistribution(ABC):
    """A family of error distributions with mean 0 and density f.

    It has two parametrisations. The optimiser moves the "free" parameters, which need only simple bounds and always
    give a mean of 0. The "natural" parameters are those in the formula of the density.
    """

    node_count: int
    """The number of Gauss-Hermite nodes that are needed to integrate out a domain effect under these errors."""

    @abstractmethod
    def starting_values(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """Return starting values of the free parameters that suit these residuals, and the bounds of each."""

    @abstractmethod
    def natural_parameters(self, free: Array) -> Array:
        """Convert the optimiser's free parameters to the natural parameters of the density."""

    @abstractmethod
    def log_density(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        """Return the log density at each error, its derivative in the error, and its derivatives in the parameters.

        The last is a list with an array for each natural parameter. Every array has the shape of `errors`.
        """

    @abstractmethod
    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        """Return the log density's first derivative at each error, minus its second, and an upper bound on the latter.

        A Newton step that uses the bound as its curvature cannot overshoot.
        """

    @abstractmethod
    def mean_exp(self, natural: Array) -> Array:
        """Return the terms whose sum is E exp(e): one for each component of a mixture, and otherwise a single one."""

    @abstractmethod
    def named_parameters(self, natural: Array) -> dict[str, float]:
        """Return the distribution's parameters under the names that they have in the results."""


@dataclass(frozen=True)
class NormalMixture(ErrorDistribution):
    """A mixture of normal distributions with an overall mean of 0, after Elbers and van der Weide (2014).

    The natural parameters are the components' shares p, then their means m, then their standard deviations s. The free
    parameters are the log odds and the means of the later components relative to the first, then the logs of all the
    standard deviations.
    """

    components: int
    node_count = 15

    def starting_values(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """Return starting values with one narrow main component and wider ones for the tails, and their bounds.

        Without the lower bound on its standard deviation, a component would collapse onto tied zeros.
        """
        sd = float(residuals.std())
        later_components = self.components - 1
        robust_sd = float(np.median(np.abs(residuals - np.median(residuals)))) / MAD_CONSTANT
        core_sd = max(robust_sd, sd / _MIN_START_SD_DIVISOR)
        narrow, wide = _START_WIDTHS
        if later_components:
            sds = np.geomspace(min(core_sd, narrow * sd), wide * sd, self.components)
        else:
            sds = np.array([sd])
        free = np.concatenate([-np.arange(1.0, self.components), np.zeros(later_components), np.log(sds)])
        logit_bounds = (-_MAX_LOGIT, _MAX_LOGIT)
        mean_bounds = (-_MAX_COMPONENT_SDS * sd, _MAX_COMPONENT_SDS * sd)
        log_sd_bounds = (math.log(sd / SD_RANGE), math.log(_MAX_COMPONENT_SDS * sd))
        bounds = [logit_bounds] * later_components + [mean_bounds] * later_components
        return free, bounds + [log_sd_bounds] * self.components

    def natural_parameters(self, free: Array) -> Array:
        logits, means, log_sds = np.split(free, [self.components - 1, 2 * (self.components - 1)])
        shares = special.softmax(np.append(0, logits))
        means = np.append(0, means)
        return np.concatenate([shares, means - shares @ means, np.exp(log_sds)])

    def _density_parts(self, errors: Array, natural: Array) -> tuple[Array, Array, Array, Array]:
        """Return the log density at each error, followed by three arrays whose first axis is the component.

        These are the probability that the error comes from the component, the error standardised by the component's
        mean and standard deviation, and that standard deviation.
        """
        shares, means, sds = natural.reshape(3, -1, *[1] * errors.ndim)
        z = (errors - means) / sds
        logs = np.log(shares / sds) - z * z / 2
        largest_log = logs.max(axis=0)
        probabilities = np.exp(logs - largest_log)
        total = probabilities.sum(axis=0)
        return largest_log + np.log(total) - _LOG_ROOT_TWO_PI, probabilities / total, z, sds

    def log_density(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        log_density, probabilities, z, sds = self._density_parts(errors, natural)
        d_means = probabilities * z / sds
        d_shares = [probability / share for probability, share in zip(probabilities, natural, strict=False)]
        return log_density, -d_means.sum(axis=0), [*d_shares, *d_means, *(d_means * z - probabilities / sds)]

    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        _, probabilities, z, sds = self._density_parts(errors, natural)
        slope = -(probabilities * z / sds).sum(axis=0)
        bound = (probabilities / sds**2).sum(axis=0)
        curvature = bound - (probabilities * (z / sds) ** 2).sum(axis=0) + slope**2
        return slope, curvature, bound

    def mean_exp(self, natural: Array) -> Array:
        shares, means, sds = natural.reshape(3, -1)
        return np.asarray(shares * np.exp(means + sds**2 / 2))

    def named_parameters(self, natural: Array) -> dict[str, float]:
        rows = natural.reshape(3, -1)
        narrowest_first = rows[:, np.argsort(rows[2])]
        named = {}
        for name, row in zip(("share", "mean_e", "sd_e"), narrowest_first.tolist(), strict=True):
            for component, value in enumerate(row, 1):
                named[f"{name}[{component}]"] = value
        return named


class SkewNormal(ErrorDistribution):
    """The skew normal distribution with mean 0, after Diallo and Rao (2018).

    The natural parameters are the location m, the scale o and the slant a. With z = (e - m) / o, the density is 2
    phi(z) Phi(a z) / o. The free parameters are the log of the standard deviation, and the slant.
    """

    node_count = 7

    def starting_values(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """Return starting values that match the residuals' standard deviation and skewness, and their bounds.

        The slant must not simply start from 0, where the likelihood is flat.
        """
        sd = float(residuals.std())
        observed = np.mean((residuals - residuals.mean()) ** 3) / sd**3
        skewness = float(np.clip(observed, -_MAX_START_SKEWNESS, _MAX_START_SKEWNESS))
        mean_over_sd = np.cbrt(2 * skewness / (4 - math.pi))
        delta = mean_over_sd / math.sqrt(1 + mean_over_sd**2) / _MEAN_ABSOLUTE
        slant = delta / math.sqrt(1 - delta**2)
        log_sd_bounds = (math.log(sd / SD_RANGE), math.log(SD_RANGE * sd))
        return np.array([math.log(sd), slant]), [log_sd_bounds, (-_MAX_SLANT, _MAX_SLANT)]

    def natural_parameters(self, free: Array) -> Array:
        standard_mean = _MEAN_ABSOLUTE * free[1] / math.hypot(1, free[1])
        scale = math.exp(free[0]) / math.sqrt(1 - standard_mean**2)
        return np.array([-scale * standard_mean, scale, free[1]])

    def _density_parts(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        """Return the standardised errors z, log Phi(a z) and phi(a z) / Phi(a z), where a is the slant."""
        location, scale, slant = natural
        z = (errors - location) / scale
        log_cdf = special.log_ndtr(slant * z)
        return z, log_cdf, np.exp(-((slant * z) ** 2) / 2 - _LOG_ROOT_TWO_PI - log_cdf)

    def log_density(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        _, scale, slant = natural
        z, log_cdf, mills_ratio = self._density_parts(errors, natural)
        slope = (slant * mills_ratio - z) / scale
        log_density = math.log(2 / scale) - _LOG_ROOT_TWO_PI - z * z / 2 + log_cdf
        return log_density, slope, [-slope, -1 / scale - z * slope, z * mills_ratio]

    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        _, scale, slant = natural
        z, _, mills_ratio = self._density_parts(errors, natural)
        curvature = (1 + slant**2 * mills_ratio * (mills_ratio + slant * z)) / scale**2
        return (slant * mills_ratio - z) / scale, curvature, curvature

    def mean_exp(self, natural: Array) -> Array:
        location, scale, slant = natural
        return np.array([2 * math.exp(location + scale**2 / 2) * special.ndtr(scale * slant / math.hypot(1, slant))])

    def named_parameters(self, natural: Array) -> dict[str, float]:
        return {"scale_e": float(natural[1]), "slant": float(natural[2])}
