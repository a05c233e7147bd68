"""Distributions with mean 0 for the errors of a log model. Each is given by free numbers that a search can move."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from simstudy.base.arrays import MAD_CONSTANT, Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)
SD_RANGE = 10
"""A search keeps an sd within this factor of the residuals' own, so that it can neither collapse nor run off."""
_COMPONENT_REACH = 20
"""A component's mean and sd stay within so many of the residuals' sds, which leaves room for a few wild values."""
_LARGEST_LOGIT = 12.0
"""A component's log odds against the first stay within this, since one with no share has no gradient."""
_START_WIDTHS = (0.8, 1.8)
"""The components' sds start spread over at least these multiples of the residuals' sd, since equal ones stay equal."""
_NARROWEST_START = 5
"""The core starts at most so many times narrower than the residuals' sd, because ties can make their MAD 0."""
_LARGEST_START_SKEWNESS = 0.6
"""A search starts from no more skewness than this, well inside the 0.995 that a skew normal can have."""
_LARGEST_SLANT = 20.0
"""The slant stays within this, because its likelihood can rise for ever towards the half normal."""


class ErrorLaw(ABC):
    nodes: int
    """How many quadrature nodes its posteriors need."""

    @abstractmethod
    def start(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """Free numbers that suit these residuals, and their bounds."""

    @abstractmethod
    def natural(self, free: Array) -> Array:
        """The parameters that the other methods take."""

    @abstractmethod
    def terms(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        """log f, its derivative in the error, and its derivatives in the parameters."""

    @abstractmethod
    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        """The derivative of log f; minus the second; and a bound on that, by which a step cannot overshoot."""

    @abstractmethod
    def mean_exp(self, natural: Array) -> Array:
        """Return E exp(e), as the terms of a sum."""

    @abstractmethod
    def named(self, natural: Array) -> dict[str, float]: ...


@dataclass(frozen=True)
class NormalMixture(ErrorLaw):
    """After Elbers and van der Weide (2014). The parameters are the shares p, the means m and the sds s."""

    components: int
    nodes = 15

    def start(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """Start from a narrow core and wider tails. On tied zeros, a component would collapse without its bound."""
        sd = float(residuals.std())
        others = self.components - 1
        robust_sd = float(np.median(np.abs(residuals - np.median(residuals)))) / MAD_CONSTANT
        core = max(robust_sd, sd / _NARROWEST_START)
        narrow, wide = _START_WIDTHS
        sds = np.geomspace(min(core, narrow * sd), wide * sd, self.components) if others else np.array([sd])
        free = np.concatenate([-np.arange(1.0, self.components), np.zeros(others), np.log(sds)])
        logit_bounds = (-_LARGEST_LOGIT, _LARGEST_LOGIT)
        mean_bounds = (-_COMPONENT_REACH * sd, _COMPONENT_REACH * sd)
        log_sd_bounds = (math.log(sd / SD_RANGE), math.log(_COMPONENT_REACH * sd))
        return free, [logit_bounds] * others + [mean_bounds] * others + [log_sd_bounds] * self.components

    def natural(self, free: Array) -> Array:
        logits, means, log_sds = np.split(free, [self.components - 1, 2 * (self.components - 1)])
        shares = special.softmax(np.append(0, logits))
        means = np.append(0, means)
        return np.concatenate([shares, means - shares @ means, np.exp(log_sds)])

    def _parts(self, errors: Array, natural: Array) -> tuple[Array, Array, Array, Array]:
        """log f; and by component, the chance that an error is from it, its standardised value, and the sd."""
        shares, means, sds = natural.reshape(3, -1, *[1] * errors.ndim)
        z = (errors - means) / sds
        logs = np.log(shares / sds) - z * z / 2
        top = logs.max(axis=0)
        chances = np.exp(logs - top)
        total = chances.sum(axis=0)
        return top + np.log(total) - _LOG_ROOT_TWO_PI, chances / total, z, sds

    def terms(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        log_density, chances, z, sds = self._parts(errors, natural)
        in_means = chances * z / sds
        in_shares = [chance / share for chance, share in zip(chances, natural, strict=False)]
        return log_density, -in_means.sum(axis=0), [*in_shares, *in_means, *(in_means * z - chances / sds)]

    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        _, chances, z, sds = self._parts(errors, natural)
        slope = -(chances * z / sds).sum(axis=0)
        bound = (chances / sds**2).sum(axis=0)
        curvature = bound - (chances * (z / sds) ** 2).sum(axis=0) + slope**2
        return slope, curvature, bound

    def mean_exp(self, natural: Array) -> Array:
        shares, means, sds = natural.reshape(3, -1)
        return np.asarray(shares * np.exp(means + sds**2 / 2))

    def named(self, natural: Array) -> dict[str, float]:
        rows = natural.reshape(3, -1)
        narrowest_first = rows[:, np.argsort(rows[2])]
        named = {}
        for name, row in zip(("share", "mean_e", "sd_e"), narrowest_first.tolist(), strict=True):
            for component, value in enumerate(row, 1):
                named[f"{name}[{component}]"] = value
        return named


class SkewNormal(ErrorLaw):
    """After Diallo and Rao (2018). The parameters are the location m, the scale o and the slant a."""

    nodes = 7

    def start(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """Start from the residuals' skewness, since the likelihood is flat in the slant at 0."""
        sd = float(residuals.std())
        observed = np.mean((residuals - residuals.mean()) ** 3) / sd**3
        skewness = float(np.clip(observed, -_LARGEST_START_SKEWNESS, _LARGEST_START_SKEWNESS))
        odds = np.cbrt(2 * skewness / (4 - math.pi))
        delta = odds / math.sqrt(1 + odds**2) / _MEAN_ABSOLUTE
        slant = delta / math.sqrt(1 - delta**2)
        log_sd_bounds = (math.log(sd / SD_RANGE), math.log(SD_RANGE * sd))
        return np.array([math.log(sd), slant]), [log_sd_bounds, (-_LARGEST_SLANT, _LARGEST_SLANT)]

    def natural(self, free: Array) -> Array:
        centre = _MEAN_ABSOLUTE * free[1] / math.hypot(1, free[1])
        scale = math.exp(free[0]) / math.sqrt(1 - centre**2)
        return np.array([-scale * centre, scale, free[1]])

    def _parts(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        """The standardised errors z, log Phi(a z), and its derivative."""
        location, scale, slant = natural
        z = (errors - location) / scale
        log_tail = special.log_ndtr(slant * z)
        return z, log_tail, np.exp(-((slant * z) ** 2) / 2 - _LOG_ROOT_TWO_PI - log_tail)

    def terms(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        _, scale, slant = natural
        z, log_tail, hazard = self._parts(errors, natural)
        slope = (slant * hazard - z) / scale
        log_density = math.log(2 / scale) - _LOG_ROOT_TWO_PI - z * z / 2 + log_tail
        return log_density, slope, [-slope, -1 / scale - z * slope, z * hazard]

    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        _, scale, slant = natural
        z, _, hazard = self._parts(errors, natural)
        curvature = (1 + slant**2 * hazard * (hazard + slant * z)) / scale**2
        return (slant * hazard - z) / scale, curvature, curvature

    def mean_exp(self, natural: Array) -> Array:
        location, scale, slant = natural
        return np.array([2 * math.exp(location + scale**2 / 2) * special.ndtr(scale * slant / math.hypot(1, slant))])

    def named(self, natural: Array) -> dict[str, float]:
        return {"scale_e": float(natural[1]), "slant": float(natural[2])}
