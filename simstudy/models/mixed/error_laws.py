"""Distributions with mean 0 for the errors of a log model. Each is given by free numbers that a search can move."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from simstudy.base.arrays import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_MEAN_ABSOLUTE = math.sqrt(2 / math.pi)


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
        """E exp(e), as the terms of a sum."""

    @abstractmethod
    def named(self, natural: Array) -> dict[str, float]: ...


@dataclass(frozen=True)
class NormalMixture(ErrorLaw):
    """After Elbers and van der Weide (2014). The parameters are the shares p, the means m and the sds s."""

    components: int
    nodes = 15

    def start(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """A narrow core and wider tails. On tied zeros, a component would collapse without its bound."""
        sd, others = float(residuals.std()), self.components - 1
        core = max(float(np.median(np.abs(residuals - np.median(residuals)))) / 0.6745, sd / 5)
        sds = np.geomspace(min(core, 0.8 * sd), 1.8 * sd, self.components) if others else np.array([sd])
        free = np.concatenate([-np.arange(1.0, self.components), np.zeros(others), np.log(sds)])
        log_sds = (math.log(sd / 10), math.log(20 * sd))
        return free, [(-12.0, 12.0)] * others + [(-20 * sd, 20 * sd)] * others + [log_sds] * self.components

    def natural(self, free: Array) -> Array:
        logits, means, log_sds = np.split(free, [self.components - 1, 2 * (self.components - 1)])
        shares, means = special.softmax(np.append(0, logits)), np.append(0, means)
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
        slope, bound = -(chances * z / sds).sum(axis=0), (chances / sds**2).sum(axis=0)
        return slope, bound - (chances * (z / sds) ** 2).sum(axis=0) + slope**2, bound

    def mean_exp(self, natural: Array) -> Array:
        shares, means, sds = natural.reshape(3, -1)
        return np.asarray(shares * np.exp(means + sds**2 / 2))

    def named(self, natural: Array) -> dict[str, float]:
        columns = natural.reshape(3, -1)[:, np.argsort(natural.reshape(3, -1)[2])]
        names = ("share", "mean_e", "sd_e")
        return {
            f"{name}[{k}]": v for name, row in zip(names, columns.tolist(), strict=True) for k, v in enumerate(row, 1)
        }


class SkewNormal(ErrorLaw):
    """After Diallo and Rao (2018). The parameters are the location m, the scale o and the slant a."""

    nodes = 7

    def start(self, residuals: Array) -> tuple[Array, list[tuple[float, float]]]:
        """From the residuals' skewness, since the likelihood is flat in the slant at 0."""
        sd = float(residuals.std())
        skewness = float(np.clip(np.mean((residuals - residuals.mean()) ** 3) / sd**3, -0.6, 0.6))
        odds = np.cbrt(2 * skewness / (4 - math.pi))
        delta = odds / math.sqrt(1 + odds**2) / _MEAN_ABSOLUTE
        log_sds = (math.log(sd / 10), math.log(10 * sd))
        return np.array([math.log(sd), delta / math.sqrt(1 - delta**2)]), [log_sds, (-20.0, 20.0)]

    def natural(self, free: Array) -> Array:
        centre = _MEAN_ABSOLUTE * free[1] / math.hypot(1, free[1])
        scale = math.exp(free[0]) / math.sqrt(1 - centre**2)
        return np.array([-scale * centre, scale, free[1]])

    def _parts(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        """The standardised errors z, log Phi(a z), and its derivative."""
        z = (errors - natural[0]) / natural[1]
        log_tail = special.log_ndtr(natural[2] * z)
        return z, log_tail, np.exp(-((natural[2] * z) ** 2) / 2 - _LOG_ROOT_TWO_PI - log_tail)

    def terms(self, errors: Array, natural: Array) -> tuple[Array, Array, list[Array]]:
        (z, log_tail, hazard), (_, scale, slant) = self._parts(errors, natural), natural
        slope = (slant * hazard - z) / scale
        return (
            math.log(2 / scale) - _LOG_ROOT_TWO_PI - z * z / 2 + log_tail,
            slope,
            [-slope, -1 / scale - z * slope, z * hazard],
        )

    def curvatures(self, errors: Array, natural: Array) -> tuple[Array, Array, Array]:
        (z, _, hazard), (_, scale, slant) = self._parts(errors, natural), natural
        curvature = (1 + slant**2 * hazard * (hazard + slant * z)) / scale**2
        return (slant * hazard - z) / scale, curvature, curvature

    def mean_exp(self, natural: Array) -> Array:
        location, scale, slant = natural
        return np.array([2 * math.exp(location + scale**2 / 2) * special.ndtr(scale * slant / math.hypot(1, slant))])

    def named(self, natural: Array) -> dict[str, float]:
        return {"scale_e": float(natural[1]), "slant": float(natural[2])}
