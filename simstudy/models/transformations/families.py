"""Families of transformations, and the choice of lambda by REML (Rojas-Perilla et al. 2020)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from simstudy.base.arrays import Array
from simstudy.errors import FitError
from simstudy.models.transformations.response_curve import ResponseCurve
from simstudy.models.transformations.transforms import IDENTITY, BoxCox, DualPower, Log, Root, Transform

CAP_FACTOR = 100
"""With lambda < 0 a Box-Cox variable has no mean, so y + shift is capped at this times its sampled maximum."""
_SCANNED = 7
"""So many lambdas across the interval are tried first, since the likelihood can have two peaks."""
_INSIDE_END = 2e-5
"""A lambda this share of the interval inside an end shows whether the likelihood still rises towards that end."""
_TOLERANCE = 1e-6
"""Lambda is found to about this share of its interval, which is far below its sampling error."""


def default_shift(y: Array) -> float:
    """Return the shift by emdi's rule: none for a positive y, else the one that makes its minimum 1."""
    return 0.0 if y.min() > 0 else float(1 - y.min())


def positive_shift(y: Array, shift: float | None, may_reach_zero: bool = False) -> float:
    """The given shift, checked to make y positive; or else the default one."""
    shift = default_shift(y) if shift is None else shift
    if y.min() + shift < 0 or (y.min() + shift == 0 and not may_reach_zero):
        raise FitError(f"y + shift must be positive, but the smallest y is {y.min():g} and the shift is {shift:g}")
    return shift


def fixed_transform(name: str, y: Array, shift: float | None) -> Transform:
    """The transformations that have no lambda."""
    if name == "log":
        return Log(positive_shift(y, shift))
    if name == "square_root":
        return Root(positive_shift(y, shift, may_reach_zero=True), 2)
    if name == "cube_root":  # it takes any value, so it needs no shift (Krieg et al.)
        return Root(shift or 0.0, 3)
    return IDENTITY


class Family(ABC):
    """The transformations of one response, for every lambda."""

    def __init__(self, y: Array, curve: ResponseCurve) -> None:
        self.y = y
        self.curve = curve

    @staticmethod
    def base_shift(y: Array, shift: float | None, interval: tuple[float, float] | None) -> float:
        """The shift on whose logarithmic scale every member is smooth."""
        return positive_shift(y, shift)

    @abstractmethod
    def default_interval(self) -> tuple[float, float]: ...

    @abstractmethod
    def at(self, value: float) -> Transform: ...

    @abstractmethod
    def transformed(self, value: float) -> tuple[Array, float]:
        """T at the curve's points, and the log of J, the geometric mean of T'(y)."""

    def to_search_scale(self, value: float) -> float:
        return value

    def from_search_scale(self, position: float) -> float:
        return position


class BoxCoxFamily(Family):
    def default_interval(self) -> tuple[float, float]:
        return -1.0, 2.0

    def at(self, value: float) -> Transform:
        shift = self.curve.shift
        cap = CAP_FACTOR * float(self.y.max() + shift) if value < 0 else math.inf
        return BoxCox(shift, value, cap) if value else Log(shift)

    def transformed(self, value: float) -> tuple[Array, float]:
        logs = self.curve.points
        values = np.expm1(value * logs) / value if value else logs
        return values, (value - 1) * self.curve.mean_log


class DualPowerFamily(Family):
    def default_interval(self) -> tuple[float, float]:
        return 0.0, 2.0

    def at(self, value: float) -> Transform:
        return DualPower(self.curve.shift, abs(value)) if value else Log(self.curve.shift)

    def transformed(self, value: float) -> tuple[Array, float]:
        curve = self.curve
        bent = value * curve.points
        values = np.sinh(bent) / value if value else curve.points
        return values, curve.mean(np.log(np.cosh(bent))) - curve.mean_log


class LogShiftFamily(Family):
    """Lambda is the shift, so a given shift plays no part."""

    @staticmethod
    def base_shift(y: Array, shift: float | None, interval: tuple[float, float] | None) -> float:
        return positive_shift(y, interval[0] if interval else None)

    def default_interval(self) -> tuple[float, float]:
        return self.curve.shift, max(self.curve.shift, float(np.ptp(self.y)) / 2)

    def at(self, value: float) -> Transform:
        return Log(value)

    def transformed(self, value: float) -> tuple[Array, float]:
        logs = np.log(np.exp(self.curve.points) + (value - self.curve.shift))
        return logs, -self.curve.mean(logs)

    def to_search_scale(self, value: float) -> float:
        # The interval spans orders of magnitude, and the likelihood changes with the order.
        return math.log(value + self._smallest)

    def from_search_scale(self, position: float) -> float:
        return math.exp(position) - self._smallest

    @cached_property
    def _smallest(self) -> float:
        return float(self.y.min())


FAMILIES: dict[str, type[Family]] = {
    "box_cox": BoxCoxFamily,
    "dual_power": DualPowerFamily,
    "log_shift": LogShiftFamily,
}


@dataclass(frozen=True)
class Profile:
    """-2 times the REML log-likelihood of T(y) / J as a function of lambda, but for a constant."""

    family: Family
    criterion: Callable[[Array], float]
    """It gives the REML criterion of a response from its coefficients on the curve's polynomials."""
    degrees: int
    interval: tuple[float, float]

    def __call__(self, value: float) -> float:
        transformed, log_jacobian = self.family.transformed(value)
        return self.criterion(self.family.curve.to_polynomial @ transformed) - 2 * self.degrees * log_jacobian

    def value_at(self, share: float) -> float:
        """The lambda that lies this share of the way through the interval, on the scale of the search."""
        if share <= 0:
            return self.interval[0]
        if share >= 1:
            return self.interval[1]
        low, high = self._ends
        return self.family.from_search_scale(low + share * (high - low))

    @cached_property
    def _ends(self) -> list[float]:
        return [self.family.to_search_scale(end) for end in self.interval]

    def best(self) -> float:
        """Scan the whole interval, since the likelihood can have two peaks, then refine the best by Brent's method."""
        # Shares run from 1 to 2 here, because Brent's tolerance is relative.
        at = cache(lambda share: self(self.value_at(share - 1)))
        shares = [1 + step / (_SCANNED - 1) for step in range(_SCANNED)]
        index = int(np.argmin([at(share) for share in shares]))
        scanned = shares[index]
        if not math.isfinite(at(scanned)):
            raise FitError("the likelihood is not finite for any lambda in the interval")
        if index in (0, _SCANNED - 1):
            inwards = 1 if index == 0 else -1
            bracket = sorted([scanned, scanned + inwards * _INSIDE_END, shares[index + inwards]])
        else:
            bracket = shares[index - 1 : index + 2]
        if not at(bracket[0]) > at(bracket[1]) < at(bracket[2]):
            return self.value_at(scanned - 1)
        return self.value_at(float(minimize_scalar(at, bracket=bracket, tol=_TOLERANCE).x) - 1)
