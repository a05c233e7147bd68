"""Transformations of the response (Bocci and Smith, Table 1), and exact expectations back on the original scale."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.models.transformations.expectations import expected_exponential, normal_density

LEAST_SD = 1e-100
"""A perfect fit gets this sd, which can be divided by and is too small to matter."""
_PLAIN_LOG_POWER = 1e-3
"""Above this |lambda| the quicker log stands in for log1p, and loses at most three digits."""
_SINGLE_PRECISION_POWER = 0.02
"""Below this |lambda| single precision would leave a random draw fewer than five digits."""


@dataclass(frozen=True)
class Transform(ABC):
    """t = T(y + shift). Methods take and give y itself, without the shift.

    In `expected` and `chance_below`, unit i has t ~ N(mean[i], sd[g]^2), where g is its group.
    """

    shift: float

    @abstractmethod
    def forward(self, y: Array) -> Array: ...

    @abstractmethod
    def inverse(self, t: Array) -> Array: ...

    @abstractmethod
    def expected(self, mean: Array, sd: Array, groups: Groups, ceiling: float = math.inf) -> Array:
        """E min(y, ceiling)."""

    def rough_inverse(self, t: Array) -> Array:
        """Invert random draws, for which five digits are plenty. It may overwrite t."""
        return self.inverse(t)

    def chance_below(self, threshold: float, mean: Array, sd: Array, groups: Groups) -> Array:
        """P(y < threshold)."""
        if threshold + self.shift <= 0:
            return np.zeros(len(mean))
        return np.asarray(ndtr((self.forward(np.array(threshold)) - mean) / _positive(sd, groups)))


@dataclass(frozen=True)
class Root(Transform):
    """No transformation (degree 1), the square root or the cube root."""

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
        moments = self._moments_below(ceiling, mean, _positive(sd, groups))
        return np.asarray(moments[-1] - self.shift * moments[0] + ceiling * (1 - moments[0]))

    def chance_below(self, threshold: float, mean: Array, sd: Array, groups: Groups) -> Array:
        return self._moments_below(threshold, mean, _positive(sd, groups))[0]

    def _moments_below(self, ceiling: float, mean: Array, sd: Array) -> list[Array]:
        """E[t^k; y < ceiling] for k up to the degree."""
        if self.degree != 2:
            return self._moments_up_to(float(self.forward(np.array(ceiling))), mean, sd)
        end = math.sqrt(max(ceiling + self.shift, 0))
        pairs = zip(self._moments_up_to(end, mean, sd), self._moments_up_to(-end, mean, sd), strict=True)
        return [upper - lower for upper, lower in pairs]

    def _moments_up_to(self, end: float, mean: Array, sd: Array) -> list[Array]:
        z = (end - mean) / sd
        moments = [np.zeros(len(mean)), ndtr(z)]
        edge = sd * normal_density(z)
        for k in range(1, self.degree + 1):  # integration by parts
            moments.append(mean * moments[-1] + (k - 1) * sd**2 * moments[-2] - end ** (k - 1) * edge)
        return moments[1:]


IDENTITY = Root(0.0, 1)


@dataclass(frozen=True)
class Log(Transform):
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
            spread = _positive(sd, groups)
            z = (math.log(ceiling + self.shift) - mean) / spread
            values = values * ndtr(z - spread) + (ceiling + self.shift) * ndtr(-z)
        values -= self.shift
        return np.asarray(values)


@dataclass(frozen=True)
class Power(Transform):
    """A transformation that bends v = log(y + shift) by a power other than 0."""

    power: float
    """The power, which the papers call lambda."""
    cap: float = math.inf
    """The largest y + shift that is ever predicted."""

    @abstractmethod
    def from_log(self, v: Array) -> Array: ...

    @abstractmethod
    def to_log(self, t: Array) -> Array: ...

    @abstractmethod
    def slope(self, v: Array) -> Array:
        """dt / dv."""

    @property
    @abstractmethod
    def singularity(self) -> complex:
        """Where the inverse stops being analytic."""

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

    def chance_below(self, threshold: float, mean: Array, sd: Array, groups: Groups) -> Array:
        if threshold + self.shift > self.cap:
            return np.ones(len(mean))
        return super().chance_below(threshold, mean, sd, groups)


@dataclass(frozen=True)
class BoxCox(Power):
    """Bounded at t = -1 / lambda. Past the bound y + shift is 0 for lambda > 0, and the cap for lambda < 0."""

    def from_log(self, v: Array) -> Array:
        return np.asarray(np.expm1(self.power * v) / self.power)

    def to_log(self, t: Array) -> Array:
        v = np.asarray(self.power * t)
        v[v < -1] = -1
        with np.errstate(divide="ignore"):
            if abs(self.power) > _PLAIN_LOG_POWER:
                v += 1
                np.log(v, out=v)
            else:
                np.log1p(v, out=v)
        v *= 1 / self.power
        return v

    def rough_inverse(self, t: Array) -> Array:
        if abs(self.power) < _SINGLE_PRECISION_POWER:
            return self.inverse(t)
        t *= self.power
        t += 1
        single = t.astype(np.float32)  # whose logs and exponentials are several times quicker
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
    """The dual power transformation of Yang (2006): t = sinh(lambda v) / lambda."""

    def from_log(self, v: Array) -> Array:
        return np.asarray(np.sinh(self.power * v) / self.power)

    def to_log(self, t: Array) -> Array:
        return np.asarray(np.arcsinh(self.power * t) / self.power)

    def slope(self, v: Array) -> Array:
        return np.asarray(np.cosh(self.power * v))

    @property
    def singularity(self) -> complex:
        return 1j / self.power


def _positive(sd: Array, groups: Groups) -> Array:
    """Return each unit's sd, which is never 0."""
    return groups.spread(np.maximum(sd, LEAST_SD))
