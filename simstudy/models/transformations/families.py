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
"""For a Box-Cox lambda below 0, y + shift is capped at this multiple of its sample maximum.

Without a cap, the back-transformed variable would have no mean.
"""
_SCAN_POINTS = 7
"""The number of lambdas across the interval that are tried first, since the likelihood can have two peaks."""
_END_PROBE = 2e-5
"""The distance from an end of lambda's interval, as a fraction of it, at which the likelihood is probed.

The probe shows whether the likelihood still rises towards that end.
"""
_TOLERANCE = 1e-6
"""The accuracy of lambda, as a fraction of its interval. It is far below lambda's sampling error."""


def default_shift(y: Array) -> float:
    """Return the shift by emdi's rule: 0 if every y is positive, and otherwise the shift that makes the minimum 1."""
    return 0.0 if y.min() > 0 else float(1 - y.min())


def positive_shift(y: Array, shift: float | None, may_reach_zero: bool = False) -> float:
    """Return a shift that makes every y + shift positive, as a log or a power transformation needs.

    Args:
        y: The responses.
        shift: The shift to check and return. With None, it is 0 if every y is positive, and 1 - min(y) otherwise.
        may_reach_zero: Whether y + shift may also be exactly 0, as for a square root.

    Returns:
        The given shift, or the default one.

    Raises:
        FitError: If the given shift is too small.

    Example:
        By default, a response is shifted only if some value is not positive.

            >>> import numpy as np
            >>> import simstudy
            >>> simstudy.positive_shift(np.array([-2.0, 0.0, 5.0]), None)
            3.0
            >>> simstudy.positive_shift(np.array([1.0, 5.0]), None)
            0.0
    """
    shift = default_shift(y) if shift is None else shift
    if y.min() + shift < 0 or (y.min() + shift == 0 and not may_reach_zero):
        raise FitError(
            f"the transformation needs a positive y + shift, but the smallest response y is {y.min():g} and the "
            f"shift is {shift:g}. Give a larger `shift` (for `log_shift`, a larger lower end of `interval`)"
        )
    return shift


def fixed_transform(name: str, y: Array, shift: float | None) -> Transform:
    """Return the named transformation without a lambda: "log", "square_root", "cube_root", or else the identity.

    The log and the square root check the shift against `y`, or take the default shift if it is None.
    """
    if name == "log":
        return Log(positive_shift(y, shift))
    if name == "square_root":
        return Root(positive_shift(y, shift, may_reach_zero=True), 2)
    if name == "cube_root":  # it takes any value, so it needs no shift (Krieg et al.)
        return Root(shift or 0.0, 3)
    return IDENTITY


class Family(ABC):
    """A family of transformations of one response, indexed by the parameter lambda.

    `curve` holds the interpolation points at which the search for lambda evaluates each member.
    """

    def __init__(self, y: Array, curve: ResponseCurve) -> None:
        self.y = y
        self.curve = curve

    @staticmethod
    def base_shift(y: Array, shift: float | None, interval: tuple[float, float] | None) -> float:
        """Return the shift for the family's `ResponseCurve`: every member is a smooth function of log(y + shift).

        `shift` and `interval` are the user's settings, or None for the defaults.
        """
        return positive_shift(y, shift)

    @abstractmethod
    def default_interval(self) -> tuple[float, float]:
        """Return the interval in which lambda is sought if the user gives none."""

    @abstractmethod
    def at(self, lambda_: float) -> Transform:
        """Return the transformation with this value of lambda."""

    @abstractmethod
    def transformed(self, lambda_: float) -> tuple[Array, float]:
        """Return the transformation with this lambda at the curve's points, and the log of its Jacobian J.

        J is the geometric mean of the derivative T'(y) over the sampled units.
        """

    def to_search_scale(self, lambda_: float) -> float:
        """Convert lambda to the scale on which the search spaces its trials evenly."""
        return lambda_

    def from_search_scale(self, position: float) -> float:
        """Convert a position on the scale of the search back to lambda."""
        return position


class BoxCoxFamily(Family):
    """The Box-Cox transformations, ((y + shift)^lambda - 1) / lambda. At lambda = 0 this is the log."""

    def default_interval(self) -> tuple[float, float]:
        return -1.0, 2.0

    def at(self, lambda_: float) -> Transform:
        shift = self.curve.shift
        cap = CAP_FACTOR * float(self.y.max() + shift) if lambda_ < 0 else math.inf
        return BoxCox(shift, lambda_, cap) if lambda_ else Log(shift)

    def transformed(self, lambda_: float) -> tuple[Array, float]:
        logs = self.curve.points
        values = np.expm1(lambda_ * logs) / lambda_ if lambda_ else logs
        return values, (lambda_ - 1) * self.curve.mean_log


class DualPowerFamily(Family):
    """The dual power transformations, sinh(lambda log(y + shift)) / lambda. At lambda = 0 this is the log."""

    def default_interval(self) -> tuple[float, float]:
        return 0.0, 2.0

    def at(self, lambda_: float) -> Transform:
        return DualPower(self.curve.shift, abs(lambda_)) if lambda_ else Log(self.curve.shift)

    def transformed(self, lambda_: float) -> tuple[Array, float]:
        curve = self.curve
        scaled_logs = lambda_ * curve.points
        values = np.sinh(scaled_logs) / lambda_ if lambda_ else curve.points
        return values, curve.mean(np.log(np.cosh(scaled_logs))) - curve.mean_log


class LogShiftFamily(Family):
    """The log-shift transformations, log(y + lambda). Lambda is itself the shift, so a given shift is ignored."""

    @staticmethod
    def base_shift(y: Array, shift: float | None, interval: tuple[float, float] | None) -> float:
        return positive_shift(y, interval[0] if interval else None)

    def default_interval(self) -> tuple[float, float]:
        return self.curve.shift, max(self.curve.shift, float(np.ptp(self.y)) / 2)

    def at(self, lambda_: float) -> Transform:
        return Log(lambda_)

    def transformed(self, lambda_: float) -> tuple[Array, float]:
        logs = np.log(np.exp(self.curve.points) + (lambda_ - self.curve.shift))
        return logs, -self.curve.mean(logs)

    def to_search_scale(self, lambda_: float) -> float:
        # The interval spans orders of magnitude, and the likelihood changes with the log of the shift.
        return math.log(lambda_ + self._min_y)

    def from_search_scale(self, position: float) -> float:
        return math.exp(position) - self._min_y

    @cached_property
    def _min_y(self) -> float:
        return float(self.y.min())


FAMILIES: dict[str, type[Family]] = {
    "box_cox": BoxCoxFamily,
    "dual_power": DualPowerFamily,
    "log_shift": LogShiftFamily,
}


@dataclass(frozen=True)
class LambdaProfile:
    """The profile REML criterion of a transformation's parameter lambda. Call it with a lambda to evaluate it.

    The criterion is -2 times the REML log-likelihood of T(y) / J, up to a constant. J is the geometric mean of T'(y),
    and makes the likelihoods of different lambdas comparable.
    """

    family: Family
    criterion: Callable[[Array], float]
    """A function that returns the REML criterion of a response, given its coefficients on the curve's polynomials."""
    degrees: int
    """The model's residual degrees of freedom, n - p."""
    interval: tuple[float, float]
    """The lowest and the highest lambda that are considered."""

    def __call__(self, lambda_: float) -> float:
        transformed, log_jacobian = self.family.transformed(lambda_)
        return self.criterion(self.family.curve.interpolation_matrix @ transformed) - 2 * self.degrees * log_jacobian

    def value_at(self, share: float) -> float:
        """Return the lambda that lies the fraction `share` of the way through the interval, on the search's scale."""
        if share <= 0:
            return self.interval[0]
        if share >= 1:
            return self.interval[1]
        low, high = self._search_ends
        return self.family.from_search_scale(low + share * (high - low))

    @cached_property
    def _search_ends(self) -> list[float]:
        return [self.family.to_search_scale(end) for end in self.interval]

    def best(self) -> float:
        """Return the lambda in the interval that maximises the REML likelihood.

        The whole interval is scanned first, since the likelihood can have two peaks. The best point is then refined by
        Brent's method.
        """
        # Positions in the interval run from 1 to 2 here, and not from 0 to 1, because Brent's tolerance is relative.
        criterion_at = cache(lambda position: self(self.value_at(position - 1)))
        positions = [1 + step / (_SCAN_POINTS - 1) for step in range(_SCAN_POINTS)]
        index = int(np.argmin([criterion_at(position) for position in positions]))
        best_scanned = positions[index]
        if not math.isfinite(criterion_at(best_scanned)):
            raise FitError(
                "the likelihood is not finite for any of the values tried for the transformation's lambda. "
                "Choose another `interval` or `transform`"
            )
        if index in (0, _SCAN_POINTS - 1):
            inwards = 1 if index == 0 else -1
            bracket = sorted([best_scanned, best_scanned + inwards * _END_PROBE, positions[index + inwards]])
        else:
            bracket = positions[index - 1 : index + 2]
        if not criterion_at(bracket[0]) > criterion_at(bracket[1]) < criterion_at(bracket[2]):
            return self.value_at(best_scanned - 1)
        return self.value_at(float(minimize_scalar(criterion_at, bracket=bracket, tol=_TOLERANCE).x) - 1)
