"""Transformations of the response (Bocci and Smith, Table 1), and exact expectations on the original scale.

Throughout, y is the response, t = T(y + shift) is its transformed value, and v = log(y + shift).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.models.transformations.expectations import expected_exponential, normal_density

MIN_SD = 1e-100
"""The standard deviation that replaces 0 after an exact fit. It is safe to divide by, and too small to matter."""
_MIN_PLAIN_LOG_POWER = 1e-3
"""Above this |lambda|, the Box-Cox inverse uses the quicker log in place of log1p, and loses at most three digits."""
_MIN_SINGLE_PRECISION_POWER = 0.02
"""The smallest |lambda| at which the Box-Cox inverse in single precision still has five correct digits."""


@dataclass(frozen=True)
class Transform(ABC):
    """A transformation t = T(y + shift) of the response. Its methods take and return y itself, without the shift.

    In `expected` and `probability_below`, unit i has t ~ N(mean[i], sd[g]^2), with g its group in `groups`. So `mean`
    has a value for each unit, and `sd` has one for each group.
    """

    shift: float

    @abstractmethod
    def forward(self, y: Array) -> Array:
        """Transform responses y to the model's scale, t = T(y + shift)."""

    @abstractmethod
    def inverse(self, t: Array) -> Array:
        """Transform values t from the model's scale back to responses y."""

    @abstractmethod
    def expected(self, mean: Array, sd: Array, groups: Groups, ceiling: float = math.inf) -> Array:
        """Return E min(y, ceiling) for each unit, when its transformed value is N(mean[unit], sd[group]^2)."""

    def rough_inverse(self, t: Array) -> Array:
        """Transform `t` back to the original scale quickly, to at least five digits. It may overwrite `t`.

        That accuracy is enough for random draws.
        """
        return self.inverse(t)

    def probability_below(self, threshold: float, mean: Array, sd: Array, groups: Groups) -> Array:
        """Return P(y < threshold) for each unit, when its transformed value is N(mean[unit], sd[group]^2)."""
        if threshold + self.shift <= 0:
            return np.zeros(len(mean))
        return np.asarray(ndtr((self.forward(np.array(threshold)) - mean) / unit_sds(sd, groups)))


@dataclass(frozen=True)
class Root(Transform):
    """A root transformation: the identity (degree 1), the square root (degree 2) or the cube root (degree 3)."""

    degree: int

    def forward(self, y: Array) -> Array:
        root = (np.positive, np.sqrt, np.cbrt)[self.degree - 1]
        return np.asarray(root(y + self.shift))

    def inverse(self, t: Array) -> Array:
        y = np.array(t, dtype=float)
        for _ in range(self.degree - 1):
            y *= t
        y -= self.shift
        return y

    def expected(self, mean: Array, sd: Array, groups: Groups, ceiling: float = math.inf) -> Array:
        if ceiling == math.inf:
            if self.degree == 1:
                return mean - self.shift
            moment = groups.spread(sd**2 * (1.0 if self.degree == 2 else 3.0))
            moment += mean * mean
            if self.degree == 3:
                moment *= mean
            moment -= self.shift
            return moment
        moments = self._moments_below(ceiling, mean, unit_sds(sd, groups))
        return np.asarray(moments[-1] - self.shift * moments[0] + ceiling * (1 - moments[0]))

    def probability_below(self, threshold: float, mean: Array, sd: Array, groups: Groups) -> Array:
        return self._moments_below(threshold, mean, unit_sds(sd, groups))[0]

    def _moments_below(self, ceiling: float, mean: Array, sd: Array) -> list[Array]:
        """Return the partial moments E[t^k 1(y < ceiling)] for k = 0 to the degree, where t ~ N(mean, sd^2).

        Both `mean` and `sd` have a value for each unit.
        """
        if self.degree != 2:
            return self._moments_up_to(float(self.forward(np.array(ceiling))), mean, sd)
        end = math.sqrt(max(ceiling + self.shift, 0))
        pairs = zip(self._moments_up_to(end, mean, sd), self._moments_up_to(-end, mean, sd), strict=True)
        return [upper - lower for upper, lower in pairs]

    def _moments_up_to(self, end: float, mean: Array, sd: Array) -> list[Array]:
        """Return the partial moments E[t^k 1(t < end)] for k = 0 to the degree, where t ~ N(mean, sd^2)."""
        z = (end - mean) / sd
        moments = [np.zeros(len(mean)), ndtr(z)]
        boundary_term = sd * normal_density(z)
        for k in range(1, self.degree + 1):  # integration by parts
            moments.append(mean * moments[-1] + (k - 1) * sd**2 * moments[-2] - end ** (k - 1) * boundary_term)
        return moments[1:]


IDENTITY = Root(0.0, 1)


@dataclass(frozen=True)
class Log(Transform):
    """The log transformation, t = log(y + shift)."""

    def forward(self, y: Array) -> Array:
        return np.asarray(np.log(y + self.shift))

    def inverse(self, t: Array) -> Array:
        y = np.exp(t)
        if self.shift:
            y -= self.shift
        return np.asarray(y)

    def expected(self, mean: Array, sd: Array, groups: Groups, ceiling: float = math.inf) -> Array:
        if ceiling + self.shift <= 0:
            return np.full(len(mean), ceiling)
        values = mean + groups.spread(sd**2 / 2)
        np.exp(values, out=values)
        if ceiling < math.inf:
            unit_sd = unit_sds(sd, groups)
            z = (math.log(ceiling + self.shift) - mean) / unit_sd
            values = values * ndtr(z - unit_sd) + (ceiling + self.shift) * ndtr(-z)
        values -= self.shift
        return np.asarray(values)


@dataclass(frozen=True)
class Power(Transform):
    """The base of the Box-Cox and dual power transformations, which are functions of v = log(y + shift).

    The power must not be 0. That limit is the `Log` transformation.
    """

    power: float
    """The power, which the papers call lambda."""
    cap: float = math.inf
    """The upper limit on y + shift in every back-transformed value."""

    @abstractmethod
    def from_log(self, v: Array) -> Array:
        """Return the transformed value t for each v = log(y + shift)."""

    @abstractmethod
    def to_log(self, t: Array) -> Array:
        """Return v = log(y + shift) for each transformed value t."""

    @abstractmethod
    def slope(self, v: Array) -> Array:
        """Return the derivative dt / dv of the transformed value, at each v = log(y + shift)."""

    @property
    @abstractmethod
    def singularity(self) -> complex:
        """The value of t, possibly complex, at which the inverse stops being analytic. Quadrature is poor near it."""

    def forward(self, y: Array) -> Array:
        return self.from_log(np.log(y + self.shift))

    def inverse(self, t: Array) -> Array:
        y = self.to_log(t)
        np.exp(y, out=y)
        if self.cap < math.inf:
            np.minimum(y, self.cap, out=y)
        y -= self.shift
        return np.asarray(y)

    def expected(self, mean: Array, sd: Array, groups: Groups, ceiling: float = math.inf) -> Array:
        if ceiling + self.shift <= 0:
            return np.full(len(mean), ceiling)
        values = expected_exponential(self, mean, sd, groups, min(self.cap, ceiling + self.shift))
        values -= self.shift
        return values

    def probability_below(self, threshold: float, mean: Array, sd: Array, groups: Groups) -> Array:
        if threshold + self.shift > self.cap:
            return np.ones(len(mean))
        return super().probability_below(threshold, mean, sd, groups)


@dataclass(frozen=True)
class BoxCox(Power):
    """The Box-Cox transformation, t = ((y + shift)^lambda - 1) / lambda.

    Its range is bounded at t = -1 / lambda. Beyond the bound, y + shift is taken as 0 for lambda > 0, and as `cap` for
    lambda < 0.
    """

    def from_log(self, v: Array) -> Array:
        return np.asarray(np.expm1(self.power * v) / self.power)

    def to_log(self, t: Array) -> Array:
        v = np.asarray(self.power * t)
        v[v < -1] = -1
        with np.errstate(divide="ignore"):
            if abs(self.power) > _MIN_PLAIN_LOG_POWER:
                v += 1
                np.log(v, out=v)
            else:
                np.log1p(v, out=v)
        v *= 1 / self.power
        return v

    def rough_inverse(self, t: Array) -> Array:
        if abs(self.power) < _MIN_SINGLE_PRECISION_POWER:
            return self.inverse(t)
        t *= self.power
        t += 1
        single = t.astype(np.float32)  # logs and exponentials are several times quicker in single precision
        single[single < 0] = 0
        with np.errstate(divide="ignore"):
            np.log(single, out=single)
        single *= np.float32(1 / self.power)
        t[...] = np.exp(single, out=single)
        if self.cap < math.inf:
            np.minimum(t, self.cap, out=t)
        t -= self.shift
        return t

    def slope(self, v: Array) -> Array:
        return np.asarray(np.exp(self.power * v))

    @property
    def singularity(self) -> complex:
        return -1 / self.power


@dataclass(frozen=True)
class DualPower(Power):
    """The dual power transformation of Yang (2006): t = sinh(lambda v) / lambda, with v = log(y + shift)."""

    def from_log(self, v: Array) -> Array:
        return np.asarray(np.sinh(self.power * v) / self.power)

    def to_log(self, t: Array) -> Array:
        return np.asarray(np.arcsinh(self.power * t) / self.power)

    def slope(self, v: Array) -> Array:
        return np.asarray(np.cosh(self.power * v))

    @property
    def singularity(self) -> complex:
        return 1j / self.power


def unit_sds(sd: Array, groups: Groups) -> Array:
    """Return each unit's standard deviation from that of its group, raised to `MIN_SD` so that it is never 0."""
    return groups.spread(np.maximum(sd, MIN_SD))
