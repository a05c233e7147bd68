"""Logistic and gamma models with a random intercept, by maximum likelihood with Laplace's approximation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy  # which loads its slow optimisers on first use
from scipy import special

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.least_squares import orthonormal_basis, residual_degrees

_RESTARTS = 5
"""A search that stalls is run again up to so many times, each in units that suit its new start."""
_PRIOR_SD = 10.0
"""The weak penalty is a normal prior with this sd on the root mean square of the logits."""
_LARGEST_LOGIT_VARIANCE = 25.0
"""A penalised fit's s2u is held to this, because separated domains would drive it to infinity."""
_START_VARIANCE = 0.1
"""A search starts from this s2u, over the shape, so that the effects are small but not absent."""
_LARGEST_START_SHAPE = 1e8
"""The gamma's shape starts no higher, because an exact fit would make it infinite."""
_LOG_SHAPE_REACH = 20
"""One search may move the log of the shape this far, which keeps the shape from overflowing."""
_LARGEST_EXPONENT = 300
"""Exponents are cut to this, so that a wild trial step gives a large number and not infinity."""
_TINY = 1e-300
"""This stands in for a divisor of 0."""
_JITTER = 1e-9
"""This is added to the diagonal of an information matrix, which is singular where the data are separated."""
_LEAST_INFORMATION = 1e-3
"""This is added to the information on s2u, so that its unit is finite even where the data say nothing."""
_SEARCH_OPTIONS = {"ftol": 1e-14, "gtol": 1e-5, "maxiter": 500}
"""The search is told to go on well past `_FLAT`, which then judges where it stopped."""
_FLAT = 1e-2
"""A search has arrived when no gradient is above this, in rough standard errors."""
_MOST_GLM_STEPS = 25
"""The plain GLM is only a start, so it gets no more Newton steps than this."""
_GLM_GAIN = 1e-4
"""A Newton step of the plain GLM that promises no more log-likelihood than this is not worth taking."""
_MOST_MODE_STEPS = 200
"""The search for the modes ends after so many steps, whether or not it has settled."""
_FULL_MODE_STEPS = 100
"""After so many steps the modes move by half steps, which end a cycle."""
_MODE_TOLERANCE = 1e-11
"""The modes are found this closely, because the gradient takes them to be exact."""


@dataclass(frozen=True, eq=False)
class GlmmFit(ReadOnly):
    beta: Array
    domain_effect: Array
    """The conditional mode; 0 for an unsampled domain."""
    sigma2_u: float
    shape: float
    """The gamma's shape, or 1 for the logistic model."""
    dropped: tuple[int, ...]
    is_penalised: bool = False
    """Whether the likelihood had no maximum, so that the coefficients and the variance were held back."""


class _Terms(NamedTuple):
    """Each unit's log-likelihood kernel at shape 1, and its derivatives in the linear predictor."""

    kernel: Callable[[], Array]
    score: Array
    curvature: Array
    """Minus the second derivative."""
    curvature_slope: Array


def _logistic(y: Array, eta: Array) -> _Terms:
    chance = special.expit(eta)
    curvature = chance * (1 - chance)
    return _Terms(lambda: y * eta - np.logaddexp(0, eta), y - chance, curvature, curvature * (1 - 2 * chance))


def _gamma(y: Array, eta: Array) -> _Terms:
    relative = y * np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
    return _Terms(lambda: np.log(y) - eta - relative, relative - 1, relative, -relative)


class _Guess(NamedTuple):
    coordinates: Array
    """The fixed part's coordinates in the orthonormal basis."""
    variance: float
    shape: float
    effects: Array


def fit_glmm(x: Array, y: Array, domains: Groups, family: Literal["logistic", "gamma"]) -> GlmmFit:
    """Fit with a logit link for responses of 0 and 1, or a log link for positive ones.

    A search can stall for two reasons. One wild value can put the gamma's first shape, and so the search's units, off
    by orders of magnitude: it then starts again from a better one. And a handful of zeros can be separated from the
    ones, which leaves the logistic likelihood without a maximum: a weak penalty then gives it one.
    """
    basis = orthonormal_basis(x)
    degrees = residual_degrees(basis)
    is_gamma = family == "gamma"
    terms_at = _gamma if is_gamma else _logistic
    rough = basis.coordinates(np.log(y) if is_gamma else 4 * y - 2)
    start = _without_effects(basis.vectors, y, terms_at, rough)
    terms = terms_at(y, basis.vectors @ start)
    shape = _first_shape(degrees, float(terms.score @ terms.score)) if is_gamma else 1.0
    guess = _Guess(start, _START_VARIANCE / shape, shape, np.zeros(len(domains)))
    ridge = 0.0
    for attempt in range(_RESTARTS + 1):
        guess, has_converged = _search(basis.vectors, y, domains, is_gamma, guess, ridge)
        if has_converged:
            beta = basis.to_coefficients @ guess.coordinates
            return GlmmFit(beta, guess.effects, guess.variance, guess.shape, basis.dropped, ridge > 0)
        if is_gamma and not attempt:  # the deviance, unlike Pearson's statistic, grows only linearly with a wild value
            deviance = 2 * float((terms.score - np.log(terms.curvature)).sum())
            shape = _first_shape(degrees, deviance)
            guess = _Guess(start, _START_VARIANCE / shape, shape, np.zeros(len(domains)))
        elif not attempt:
            guess = _Guess(rough, _START_VARIANCE, 1.0, np.zeros(len(domains)))
            ridge = 1 / (_PRIOR_SD**2 * len(y))
    raise FitError(f"the {family} mixed model did not converge in {_RESTARTS + 1} searches")


def _first_shape(degrees: int, misfit: float) -> float:
    """Estimate the gamma's shape from Pearson's statistic or from the deviance."""
    return min(degrees / max(misfit, _TINY), _LARGEST_START_SHAPE)


def _search(
    vectors: Array, y: Array, domains: Groups, is_gamma: bool, guess: _Guess, ridge: float
) -> tuple[_Guess, bool]:
    """Search from a guess, and return the result and whether it converged.

    The search runs in units of rough standard errors, where the likelihood is nearly round. Its point holds the fixed
    part, then the variance, then the log of the shape.
    """
    start, variance, shape, effects = guess
    terms_at = _gamma if is_gamma else _logistic
    rank = vectors.shape[1]
    offset = vectors @ start
    weights = shape * terms_at(y, offset + domains.spread(effects)).curvature
    sums = domains.sum((vectors.T * weights).T)
    mass = domains.sum(weights)
    information = (vectors.T * weights) @ vectors - (sums.T * variance / (1 + variance * mass)) @ sums
    whitener = np.linalg.inv(np.linalg.cholesky(information + (_JITTER + ridge) * np.eye(rank))).T
    variance_information = ((mass / (1 + variance * mass)) ** 2).sum() + _LEAST_INFORMATION
    units = np.array([1 / math.sqrt(variance_information), 1 / math.sqrt(len(y))])
    directions = vectors @ whitener

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal effects
        tau = point[-2] * units[0]
        a = shape * math.exp(point[-1] * units[1])
        fixed = offset + directions @ point[:-2]
        effects, terms = _modes(lambda eta: terms_at(y, eta), fixed, domains, a * tau, effects)
        score, mass, slope = (a * domains.sum(values) for values in terms[1:])
        kernel = float(terms.kernel().sum())
        pull = tau / (1 + tau * mass)
        value = (
            a * kernel + len(y) * (a * math.log(a) - math.lgamma(a)) - (tau * score**2 + np.log1p(tau * mass)).sum() / 2
        )
        # The log determinant also moves with the modes, which move with every parameter.
        by_unit = terms.score - domains.spread(pull / 2) * (
            terms.curvature_slope - domains.spread(pull * slope) * terms.curvature
        )
        in_tau = (score**2 - (mass + pull * slope * score) / (1 + tau * mass)).sum() / 2
        in_shape = (
            a * kernel + len(y) * a * (math.log(a) + 1 - special.digamma(a)) - pull @ (mass + pull * slope * score) / 2
        )
        coordinates = start + whitener @ point[:-2]
        in_fixed = a * by_unit @ directions - ridge * coordinates @ whitener
        penalty = ridge * float(coordinates @ coordinates) / 2
        return penalty - float(value), -np.concatenate([in_fixed, units * [in_tau, in_shape * is_gamma]])

    largest = _LARGEST_LOGIT_VARIANCE / units[0] if ridge else None
    shape_bounds = (-_LOG_SHAPE_REACH / units[1], _LOG_SHAPE_REACH / units[1])
    bounds = [(None, None)] * rank + [(0, largest), shape_bounds]
    first = np.append(np.zeros(rank), [variance / units[0], 0])
    point = scipy.optimize.minimize(
        objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS
    ).x
    _, gradient = objective(point)
    # A variance that presses against its bound has arrived too.
    if point[-2] in (0, largest) and (gradient[-2] > 0) == (point[-2] == 0):
        gradient[-2] = 0
    found = _Guess(
        coordinates=start + whitener @ point[:-2],
        variance=float(point[-2] * units[0]),
        shape=shape * math.exp(point[-1] * units[1]),
        effects=effects,
    )
    return found, bool(np.abs(gradient).max() < _FLAT)


def _without_effects(vectors: Array, y: Array, terms_at: Callable[[Array, Array], _Terms], start: Array) -> Array:
    """Fit the plain GLM, by Newton's method with step halving."""
    terms = terms_at(y, vectors @ start)
    for _ in range(_MOST_GLM_STEPS):
        gradient = terms.score @ vectors
        value = terms.kernel().sum()
        step = np.linalg.solve((vectors.T * terms.curvature) @ vectors + _JITTER * np.eye(len(start)), gradient)
        while step @ gradient > _GLM_GAIN:
            trial = terms_at(y, vectors @ (start + step))
            if trial.kernel().sum() >= value:
                break
            step /= 2
        if not step @ gradient > _GLM_GAIN:  # also if the step is NaN
            break
        start = start + step
        terms = trial
    return start


def _modes(
    terms_at: Callable[[Array], _Terms], fixed: Array, domains: Groups, variance: float, start: Array
) -> tuple[Array, _Terms]:
    """Return the conditional modes, and the terms at them. Each u solves u = variance * sum of scores."""
    effects = start if variance else np.zeros(len(domains))
    for attempt in range(_MOST_MODE_STEPS):
        terms = terms_at(fixed + domains.spread(effects))
        step = (variance * domains.sum(terms.score) - effects) / (1 + variance * domains.sum(terms.curvature))
        if np.abs(step).max() < _MODE_TOLERANCE:
            break
        effects = effects + np.clip(step, -1, 1) * (1 if attempt < _FULL_MODE_STEPS else 0.5)
    return effects, terms
