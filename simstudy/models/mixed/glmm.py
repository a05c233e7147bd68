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
_PRIOR_SD = 10.0
"""Of the root mean square of the logits."""
_LARGEST_LOGIT_VARIANCE = 25.0


@dataclass(frozen=True, eq=False)
class GlmmFit(ReadOnly):
    beta: Array
    domain_effect: Array
    """The conditional mode; 0 for an unsampled domain."""
    sigma2_u: float
    shape: float
    """The gamma's; 1 for the logistic model."""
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
    relative = y * np.exp(np.minimum(-eta, 300))
    return _Terms(lambda: np.log(y) - eta - relative, relative - 1, relative, -relative)


class _Guess(NamedTuple):
    coordinates: Array
    """Of the fixed part, in the orthonormal basis."""
    variance: float
    shape: float
    effects: Array


def fit_glmm(x: Array, y: Array, domains: Groups, family: Literal["logistic", "gamma"]) -> GlmmFit:
    """A logit link for responses of 0 and 1, or a log link for positive ones.

    A search can stall for two reasons. One wild value can put the gamma's first shape, and so the search's units, off
    by orders of magnitude: it then starts again from a better one. And a handful of zeros can be separated from the
    ones, which leaves the logistic likelihood without a maximum: a weak penalty then gives it one.
    """
    basis, is_gamma = orthonormal_basis(x), family == "gamma"
    degrees, terms_at = residual_degrees(basis), _gamma if is_gamma else _logistic
    rough = basis.coordinates(np.log(y) if is_gamma else 4 * y - 2)
    start = _without_effects(basis.vectors, y, terms_at, rough)
    terms = terms_at(y, basis.vectors @ start)
    shape = min(degrees / max(float(terms.score @ terms.score), 1e-300), 1e8) if is_gamma else 1.0
    guess, ridge = _Guess(start, 0.1 / shape, shape, np.zeros(len(domains))), 0.0
    for attempt in range(_RESTARTS + 1):
        guess, has_converged = _search(basis.vectors, y, domains, is_gamma, guess, ridge)
        if has_converged:
            beta = basis.to_coefficients @ guess.coordinates
            return GlmmFit(beta, guess.effects, guess.variance, guess.shape, basis.dropped, ridge > 0)
        if is_gamma and not attempt:  # the deviance, unlike Pearson's statistic, grows only linearly with a wild value
            shape = min(degrees / max(2 * float((terms.score - np.log(terms.curvature)).sum()), 1e-300), 1e8)
            guess = _Guess(start, 0.1 / shape, shape, np.zeros(len(domains)))
        elif not attempt:
            guess, ridge = _Guess(rough, 0.1, 1.0, np.zeros(len(domains))), 1 / (_PRIOR_SD**2 * len(y))
    raise FitError(f"the {family} mixed model did not converge in {_RESTARTS + 1} searches")


def _search(
    vectors: Array, y: Array, domains: Groups, is_gamma: bool, guess: _Guess, ridge: float
) -> tuple[_Guess, bool]:
    """It runs in units of rough standard errors, where the likelihood is nearly round."""
    (start, variance, shape, effects), terms_at, rank = guess, _gamma if is_gamma else _logistic, vectors.shape[1]
    offset = vectors @ start
    weights = shape * terms_at(y, offset + domains.spread(effects)).curvature
    sums, mass = domains.sum((vectors.T * weights).T), domains.sum(weights)
    information = (vectors.T * weights) @ vectors - (sums.T * variance / (1 + variance * mass)) @ sums
    whitener = np.linalg.inv(np.linalg.cholesky(information + (1e-9 + ridge) * np.eye(rank))).T
    units = np.array([1 / math.sqrt(((mass / (1 + variance * mass)) ** 2).sum() + 1e-3), 1 / math.sqrt(len(y))])
    directions = vectors @ whitener

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal effects
        tau, a = point[-2] * units[0], shape * math.exp(point[-1] * units[1])
        fixed = offset + directions @ point[:-2]
        effects, terms = _modes(lambda eta: terms_at(y, eta), fixed, domains, a * tau, effects)
        score, mass, slope = (a * domains.sum(values) for values in terms[1:])
        kernel, pull = float(terms.kernel().sum()), tau / (1 + tau * mass)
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
    bounds = [(None, None)] * rank + [(0, largest), (-20 / units[1], 20 / units[1])]
    first = np.append(np.zeros(rank), [variance / units[0], 0])
    options = {"ftol": 1e-14, "gtol": 1e-5, "maxiter": 500}
    point = scipy.optimize.minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    gradient = objective(point)[1]
    if point[-2] in (0, largest) and (gradient[-2] > 0) == (point[-2] == 0):
        gradient[-2] = 0
    found = _Guess(
        start + whitener @ point[:-2], float(point[-2] * units[0]), shape * math.exp(point[-1] * units[1]), effects
    )
    return found, bool(np.abs(gradient).max() < 1e-2)


def _without_effects(vectors: Array, y: Array, terms_at: Callable[[Array, Array], _Terms], start: Array) -> Array:
    """The plain GLM, by Newton's method with step halving."""
    terms = terms_at(y, vectors @ start)
    for _ in range(25):
        gradient, value = terms.score @ vectors, terms.kernel().sum()
        step = np.linalg.solve((vectors.T * terms.curvature) @ vectors + 1e-9 * np.eye(len(start)), gradient)
        while step @ gradient > 1e-4 and not (trial := terms_at(y, vectors @ (start + step))).kernel().sum() >= value:
            step /= 2
        if step @ gradient <= 1e-4:
            break
        start, terms = start + step, trial
    return start


def _modes(
    terms_at: Callable[[Array], _Terms], fixed: Array, domains: Groups, variance: float, start: Array
) -> tuple[Array, _Terms]:
    """Each u solves u = variance * sum of scores."""
    effects = start if variance else np.zeros(len(domains))
    for attempt in range(200):
        terms = terms_at(fixed + domains.spread(effects))
        step = (variance * domains.sum(terms.score) - effects) / (1 + variance * domains.sum(terms.curvature))
        if np.abs(step).max() < 1e-11:
            break
        effects = effects + np.clip(step, -1, 1) * (1 if attempt < 100 else 0.5)
    return effects, terms
