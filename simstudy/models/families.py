"""Families of transformations, and the choice of lambda by REML (Rojas-Perilla et al. 2020)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from simstudy.arrays import Array
from simstudy.errors import FitError
from simstudy.models.transforms import IDENTITY, BoxCox, DualPower, Log, Root, Transform

CAP_FACTOR = 100
"""With lambda < 0 a Box-Cox variable has no mean, so y + shift is capped at this times its sampled maximum."""
_SCANNED = 7


def default_shift(y: Array) -> float:
    """emdi's rule."""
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
    # The cube root takes any value, so it needs no shift (Krieg et al.).
    return Root(shift or 0.0, 3) if name == "cube_root" else IDENTITY


class Family(ABC):
    """The transformations of one response, for every lambda."""

    def __init__(self, y: Array, shift: float | None) -> None:
        self.y, self._given_shift = y, shift
        self._scanned: dict[float, tuple[Array, float]] = {}

    def transformed(self, value: float) -> tuple[Array, float]:
        """T(y), and the log of J, the geometric mean of T'(y)."""
        if value in self._scanned:
            return self._scanned[value]
        result = self._transformed(value)
        if len(self._scanned) < _SCANNED:  # the weighted and the plain search start with the same values
            self._scanned[value] = result
        return result

    @cached_property
    def shift(self) -> float:
        return positive_shift(self.y, self._given_shift)

    @cached_property
    def logs(self) -> Array:
        return np.asarray(np.log(self.y + self.shift))

    @cached_property
    def mean_log(self) -> float:
        return float(self.logs.mean())

    @abstractmethod
    def default_interval(self) -> tuple[float, float]: ...

    @abstractmethod
    def at(self, value: float) -> Transform: ...

    @abstractmethod
    def _transformed(self, value: float) -> tuple[Array, float]: ...

    def to_search_scale(self, value: float) -> float:
        return value

    def from_search_scale(self, position: float) -> float:
        return position


class BoxCoxFamily(Family):
    def default_interval(self) -> tuple[float, float]:
        return -1.0, 2.0

    def at(self, value: float) -> Transform:
        cap = CAP_FACTOR * float(self.y.max() + self.shift) if value < 0 else math.inf
        return BoxCox(self.shift, value, cap) if value else Log(self.shift)

    def _transformed(self, value: float) -> tuple[Array, float]:
        if abs(value) < 1e-3:
            return self.at(value).forward(self.y), (value - 1) * self.mean_log
        return (np.exp(value * self.logs) - 1) / value, (value - 1) * self.mean_log


class DualPowerFamily(Family):
    def default_interval(self) -> tuple[float, float]:
        return 0.0, 2.0

    def at(self, value: float) -> Transform:
        return DualPower(self.shift, abs(value)) if value else Log(self.shift)

    def _transformed(self, value: float) -> tuple[Array, float]:
        if value == 0:
            return self.logs, -self.mean_log
        rising = np.exp(value * self.logs)
        falling = 1 / rising
        return (rising - falling) / (2 * value), _mean_log(rising + falling) - math.log(2) - self.mean_log


class LogShiftFamily(Family):
    """Lambda is the shift, so a given shift plays no part."""

    def default_interval(self) -> tuple[float, float]:
        lowest = default_shift(self.y)
        return lowest, max(lowest, float(np.ptp(self.y)) / 2)

    def at(self, value: float) -> Transform:
        return Log(positive_shift(self.y, value))

    def _transformed(self, value: float) -> tuple[Array, float]:
        logs = np.log(self.y + value)
        return logs, -float(logs.sum()) / len(logs)

    def to_search_scale(self, value: float) -> float:
        # The interval spans orders of magnitude, and the likelihood changes with the order.
        return math.log(self.at(value).shift + self._smallest)

    def from_search_scale(self, position: float) -> float:
        return math.exp(position) - self._smallest

    @cached_property
    def _smallest(self) -> float:
        return float(self.y.min())


def _mean_log(values: Array) -> float:
    """Of values that are at least 1. Multiplying them four at a time first saves most of the logarithms."""
    whole = len(values) // 4 * 4
    return float(np.log(values[:whole].reshape(4, -1).prod(axis=0)).sum() + np.log(values[whole:]).sum()) / len(values)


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
    degrees: int
    interval: tuple[float, float]

    def __call__(self, value: float) -> float:
        transformed, log_jacobian = self.family.transformed(value)
        return self.criterion(transformed) - 2 * self.degrees * log_jacobian

    def value_at(self, share: float) -> float:
        """The lambda that lies this share of the way through the interval, on the scale of the search."""
        if share <= 0 or share >= 1:
            return self.interval[0 if share <= 0 else 1]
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
        if not math.isfinite(at(shares[index])):
            raise FitError("the likelihood is not finite for any lambda in the interval")
        if index in (0, _SCANNED - 1):
            end, inwards = shares[index], 1 if index == 0 else -1
            bracket = sorted([end, end + inwards * 2e-5, shares[index + inwards]])
        else:
            end, bracket = shares[index], shares[index - 1 : index + 2]
        if not at(bracket[0]) > at(bracket[1]) < at(bracket[2]):
            return self.value_at(end - 1)
        return self.value_at(float(minimize_scalar(at, bracket=bracket, tol=1e-6).x) - 1)
