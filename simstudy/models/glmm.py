"""Logistic and gamma models with a random intercept, by maximum likelihood with Laplace's approximation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import optimize, special

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.least_squares import orthonormal_basis, residual_degrees


@dataclass(frozen=True, eq=False)
class GlmmFit(ReadOnly):
    beta: Array
    domain_effect: Array
    """The conditional mode; 0 for an unsampled domain."""
    sigma2_u: float
    shape: float
    """The gamma's; 1 for the logistic model."""
    dropped: tuple[int, ...]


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


def fit_glmm(x: Array, y: Array, domains: Groups, family: Literal["logistic", "gamma"]) -> GlmmFit:
    """A logit link for responses of 0 and 1, or a log link for positive ones."""
    basis, is_gamma = orthonormal_basis(x), family == "gamma"
    degrees, terms_at = residual_degrees(basis), _gamma if is_gamma else _logistic
    start = _without_effects(basis.vectors, y, terms_at, basis.coordinates(np.log(y) if is_gamma else 4 * y - 2))
    terms = terms_at(y, basis.vectors @ start)
    shape = min(degrees / max(float(terms.score @ terms.score), 1e-300), 1e8) if is_gamma else 1.0

    # The search runs in units of rough standard errors, where the likelihood is nearly round.
    variance, weights = 0.1 / shape, shape * terms.curvature
    sums, mass = domains.sum((basis.vectors.T * weights).T), domains.sum(weights)
    information = (basis.vectors.T * weights) @ basis.vectors - (sums.T * variance / (1 + variance * mass)) @ sums
    whitener = np.linalg.inv(np.linalg.cholesky(information + 1e-9 * np.eye(basis.rank))).T
    units = np.array([1 / math.sqrt(((mass / (1 + variance * mass)) ** 2).sum() + 1e-3), 1 / math.sqrt(len(y))])
    offset, directions, effects = basis.vectors @ start, basis.vectors @ whitener, np.zeros(len(domains))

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
        return -float(value), -np.concatenate([a * by_unit @ directions, units * [in_tau, in_shape * is_gamma]])

    bounds = [(None, None)] * basis.rank + [(0, None), (-20 / units[1], 20 / units[1])]
    first = np.append(np.zeros(basis.rank), [variance / units[0], 0])
    options = {"ftol": 1e-14, "gtol": 1e-5, "maxiter": 500}
    result = optimize.minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    gradient = objective(result.x)[1]
    gradient[-2] = min(gradient[-2], 0) if result.x[-2] == 0 else gradient[-2]
    if not np.abs(gradient).max() < 1e-2:
        raise FitError(f"the {family} mixed model did not converge: {result.message}")
    beta = basis.to_coefficients @ (start + whitener @ result.x[:-2])
    return GlmmFit(
        beta, effects, float(result.x[-2] * units[0]), shape * math.exp(result.x[-1] * units[1]), basis.dropped
    )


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
