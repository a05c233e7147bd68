"""Logistic and gamma models with a random intercept, fitted by maximum likelihood with Laplace's approximation.

    link(E y) = eta = x' beta + u_d,    u_d ~ N(0, sigma2_u)

The link is the logit for the logistic model, and the log for the gamma model.
"""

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

_MAX_RESTARTS = 5
"""The number of times that a stalled search is restarted. Each restart rescales the parameters for its new start."""
_PRIOR_SD = 10.0
"""The standard deviation of the normal prior on the root mean square of the logits, in a penalised logistic fit."""
_MAX_LOGIT_VARIANCE = 25.0
"""The upper limit on sigma2_u in a penalised logistic fit. Separated domains would drive it to infinity."""
_START_VARIANCE = 0.1
"""A search starts with sigma2_u at this value divided by the shape, so that the effects are small but not absent."""
_MAX_START_SHAPE = 1e8
"""The upper limit on the starting value of the gamma's shape, which an exact fit would make infinite."""
_MAX_LOG_SHAPE_CHANGE = 20
"""The largest change in the log of the gamma's shape in one search, which keeps the shape from overflowing."""
_MAX_EXPONENT = 300
"""The upper limit on exponents, so that an extreme trial step gives a large number and not infinity."""
_MIN_DIVISOR = 1e-300
"""The value that replaces a divisor of 0."""
_JITTER = 1e-9
"""A small value added to the diagonal of an information matrix, which is singular where the data are separated."""
_MIN_INFORMATION = 1e-3
"""A small value added to the information on sigma2_u, so that its rough standard error is always finite."""
_SEARCH_OPTIONS = {"ftol": 1e-14, "gtol": 1e-5, "maxiter": 500}
"""The options of L-BFGS-B. They are much stricter than `_GRADIENT_TOLERANCE`, which then decides convergence."""
_GRADIENT_TOLERANCE = 1e-2
"""A search has converged when no gradient exceeds this, with the parameters measured in rough standard errors."""
_MAX_GLM_STEPS = 25
"""The limit on Newton steps for the model without domain effects, which only supplies starting values."""
_MIN_GLM_GAIN = 1e-4
"""The fit without domain effects stops when a Newton step is predicted to gain no more log-likelihood than this."""
_MAX_MODE_STEPS = 200
"""The search for the conditional modes ends after this number of steps, whether or not it has converged."""
_FULL_MODE_STEPS = 100
"""After this number of steps the conditional modes move by half steps, which ends any cycle."""
_MODE_TOLERANCE = 1e-11
"""The accuracy of the conditional modes. It is high because the likelihood's gradient assumes that they are exact."""


@dataclass(frozen=True, eq=False)
class GlmmFit(ReadOnly):
    """A fitted logistic or gamma model with a random intercept for each domain."""

    beta: Array
    """The coefficient of each column of the model matrix, on the scale of the link."""
    domain_effect: Array
    """The conditional mode of each domain's effect u_d. It is 0 for an unsampled domain."""
    sigma2_u: float
    """The variance of the domain effects."""
    shape: float
    """The shape parameter of the gamma distribution, or 1 for the logistic model."""
    dropped: tuple[int, ...]
    """The positions of the columns that the sample cannot identify. Their coefficients are 0."""
    is_penalised: bool = False
    """Whether the coefficients were penalised and sigma2_u bounded, because the likelihood had no maximum."""


class _LikelihoodTerms(NamedTuple):
    """Each unit's log-likelihood kernel at shape 1, and its derivatives with respect to the linear predictor."""

    kernel: Callable[[], Array]
    """A function that returns each unit's kernel, so that the kernel is computed only where it is needed."""
    score: Array
    """The first derivative of the kernel."""
    curvature: Array
    """Minus the second derivative of the kernel."""
    curvature_slope: Array
    """Minus the third derivative of the kernel."""


def _logistic_terms(y: Array, eta: Array) -> _LikelihoodTerms:
    """Return the log-likelihood terms of the logistic model at the linear predictor `eta`."""
    probability = special.expit(eta)
    curvature = probability * (1 - probability)
    return _LikelihoodTerms(
        lambda: y * eta - np.logaddexp(0, eta), y - probability, curvature, curvature * (1 - 2 * probability)
    )


def _gamma_terms(y: Array, eta: Array) -> _LikelihoodTerms:
    """Return the log-likelihood terms of the gamma model with a log link at the linear predictor `eta`."""
    y_over_mean = y * np.exp(np.minimum(-eta, _MAX_EXPONENT))
    return _LikelihoodTerms(lambda: np.log(y) - eta - y_over_mean, y_over_mean - 1, y_over_mean, -y_over_mean)


class _Parameters(NamedTuple):
    """The values of the model's parameters and domain effects, at the start or the end of a search."""

    coordinates: Array
    """The coefficients of the fixed part in the orthonormal basis."""
    variance: float
    """The variance of the domain effects, sigma2_u."""
    shape: float
    effects: Array


def fit_glmm(x: Array, y: Array, domains: Groups, family: Literal["logistic", "gamma"]) -> GlmmFit:
    """Fit a logistic or gamma model with a random intercept for each domain, by Laplace's approximation.

    The search can stall for two reasons. In the gamma model, one extreme value can put the starting shape, and so the
    scaling of the search, off by orders of magnitude. The search then starts again from a better shape. In the logistic
    model, a few zeros can be separated from the ones, which leaves the likelihood without a maximum. A weak penalty
    then gives it one.

    Args:
        x: The model matrix, with shape (units, columns). Include a column of ones for an intercept.
        y: Each unit's response: 0 or 1 for the logistic model, and positive for the gamma model.
        domains: Each unit's domain.
        family: "logistic" for a logit link, or "gamma" for a log link.

    Returns:
        The fit, with `beta`, `sigma2_u`, `shape` and `is_penalised`, and with `domain_effect` for each domain.

    Raises:
        FitError: If there are too few units for the coefficients, or the search does not converge.

    Example:
        Estimate the probability of a 1 in three domains of ten units.

            >>> import numpy as np
            >>> import simstudy
            >>> domains = simstudy.Groups(np.repeat([0, 1, 2], 10), ("A", "B", "C"))
            >>> y = np.concatenate([np.arange(10) < ones for ones in (1, 5, 9)]).astype(float)
            >>> fit = simstudy.fit_glmm(np.ones((30, 1)), y, domains, "logistic")
            >>> log_odds = fit.beta[0] + fit.domain_effect
            >>> (1 / (1 + np.exp(-log_odds))).round(2).tolist()  # the shares 0.1, 0.5 and 0.9 are shrunk
            [0.16, 0.5, 0.84]
    """
    basis = orthonormal_basis(x)
    degrees = residual_degrees(basis)
    is_gamma = family == "gamma"
    terms_at = _gamma_terms if is_gamma else _logistic_terms
    rough_start = basis.coordinates(np.log(y) if is_gamma else 4 * y - 2)
    start = _fit_without_effects(basis.vectors, y, terms_at, rough_start)
    terms = terms_at(y, basis.vectors @ start)
    shape = _starting_shape(degrees, float(terms.score @ terms.score)) if is_gamma else 1.0
    parameters = _Parameters(start, _START_VARIANCE / shape, shape, np.zeros(len(domains)))
    ridge = 0.0
    for attempt in range(_MAX_RESTARTS + 1):
        parameters, has_converged = _maximise_likelihood(basis.vectors, y, domains, is_gamma, parameters, ridge)
        if has_converged:
            beta = basis.to_coefficients @ parameters.coordinates
            return GlmmFit(beta, parameters.effects, parameters.variance, parameters.shape, basis.dropped, ridge > 0)
        if is_gamma and not attempt:
            # Unlike Pearson's statistic, the deviance grows only linearly with an extreme value.
            deviance = 2 * float((terms.score - np.log(terms.curvature)).sum())
            shape = _starting_shape(degrees, deviance)
            parameters = _Parameters(start, _START_VARIANCE / shape, shape, np.zeros(len(domains)))
        elif not attempt:
            parameters = _Parameters(rough_start, _START_VARIANCE, 1.0, np.zeros(len(domains)))
            ridge = 1 / (_PRIOR_SD**2 * len(y))
    raise FitError(f"the {family} mixed model did not converge in {_MAX_RESTARTS + 1} attempts. Try a simpler model")


def _starting_shape(degrees: int, misfit: float) -> float:
    """Return a starting value for the gamma's shape. `misfit` is Pearson's statistic or the deviance."""
    return min(degrees / max(misfit, _MIN_DIVISOR), _MAX_START_SHAPE)


def _maximise_likelihood(
    vectors: Array, y: Array, domains: Groups, is_gamma: bool, parameters: _Parameters, ridge: float
) -> tuple[_Parameters, bool]:
    """Maximise the approximate likelihood from a starting point. Return the result, and whether it converged.

    `vectors` is the orthonormal basis of the model matrix, and `ridge` the weight of a quadratic penalty on the
    coordinates. The optimiser measures each parameter in rough standard errors, so that the likelihood is about equally
    curved in all directions. Its point holds the change in the fixed part, then sigma2_u, then the change in the log of
    the shape.
    """
    start, variance, shape, effects = parameters
    terms_at = _gamma_terms if is_gamma else _logistic_terms
    rank = vectors.shape[1]
    offset = vectors @ start
    weights = shape * terms_at(y, offset + domains.spread(effects)).curvature
    x_sums = domains.sum((vectors.T * weights).T)
    curvature = domains.sum(weights)
    information = (vectors.T * weights) @ vectors - (x_sums.T * variance / (1 + variance * curvature)) @ x_sums
    whitener = np.linalg.inv(np.linalg.cholesky(information + (_JITTER + ridge) * np.eye(rank))).T
    variance_information = ((curvature / (1 + variance * curvature)) ** 2).sum() + _MIN_INFORMATION
    standard_errors = np.array([1 / math.sqrt(variance_information), 1 / math.sqrt(len(y))])
    directions = vectors @ whitener

    def objective(point: Array) -> tuple[float, Array]:
        """Return minus the penalised log-likelihood and its gradient, and update the conditional modes."""
        nonlocal effects
        sigma2_u = point[-2] * standard_errors[0]
        trial_shape = shape * math.exp(point[-1] * standard_errors[1])
        fixed = offset + directions @ point[:-2]
        effects, terms = _conditional_modes(
            lambda eta: terms_at(y, eta), fixed, domains, trial_shape * sigma2_u, effects
        )
        score, curvature, slope = (trial_shape * domains.sum(values) for values in terms[1:])
        kernel = float(terms.kernel().sum())
        posterior_variance = sigma2_u / (1 + sigma2_u * curvature)
        given_effects = trial_shape * kernel + len(y) * (trial_shape * math.log(trial_shape) - math.lgamma(trial_shape))
        value = given_effects - (sigma2_u * score**2 + np.log1p(sigma2_u * curvature)).sum() / 2
        # The log determinant of Laplace's approximation also depends on the modes, which depend on every parameter.
        curvature_change = terms.curvature_slope - domains.spread(posterior_variance * slope) * terms.curvature
        d_eta = terms.score - domains.spread(posterior_variance / 2) * curvature_change
        adjusted_curvature = curvature + posterior_variance * slope * score
        d_variance = (score**2 - adjusted_curvature / (1 + sigma2_u * curvature)).sum() / 2
        d_normaliser = math.log(trial_shape) + 1 - special.digamma(trial_shape)
        d_given_effects = trial_shape * kernel + len(y) * trial_shape * d_normaliser
        d_log_shape = d_given_effects - posterior_variance @ adjusted_curvature / 2
        coordinates = start + whitener @ point[:-2]
        d_fixed = trial_shape * d_eta @ directions - ridge * coordinates @ whitener
        penalty = ridge * float(coordinates @ coordinates) / 2
        gradient = np.concatenate([d_fixed, standard_errors * [d_variance, d_log_shape * is_gamma]])
        return penalty - float(value), -gradient

    max_variance = _MAX_LOGIT_VARIANCE / standard_errors[0] if ridge else None
    shape_bounds = (-_MAX_LOG_SHAPE_CHANGE / standard_errors[1], _MAX_LOG_SHAPE_CHANGE / standard_errors[1])
    bounds = [(None, None)] * rank + [(0, max_variance), shape_bounds]
    first_point = np.append(np.zeros(rank), [variance / standard_errors[0], 0])
    point = scipy.optimize.minimize(
        objective, first_point, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS
    ).x
    _, gradient = objective(point)
    # A variance at its bound has converged too, if the gradient pushes it outwards.
    if point[-2] in (0, max_variance) and (gradient[-2] > 0) == (point[-2] == 0):
        gradient[-2] = 0
    result = _Parameters(
        coordinates=start + whitener @ point[:-2],
        variance=float(point[-2] * standard_errors[0]),
        shape=shape * math.exp(point[-1] * standard_errors[1]),
        effects=effects,
    )
    return result, bool(np.abs(gradient).max() < _GRADIENT_TOLERANCE)


def _fit_without_effects(
    vectors: Array, y: Array, terms_at: Callable[[Array, Array], _LikelihoodTerms], start: Array
) -> Array:
    """Fit the generalised linear model without domain effects, and return its coordinates in the basis `vectors`.

    The fit uses Newton's method with step halving.
    """
    terms = terms_at(y, vectors @ start)
    for _ in range(_MAX_GLM_STEPS):
        gradient = terms.score @ vectors
        value = terms.kernel().sum()
        step = np.linalg.solve((vectors.T * terms.curvature) @ vectors + _JITTER * np.eye(len(start)), gradient)
        while step @ gradient > _MIN_GLM_GAIN:
            trial = terms_at(y, vectors @ (start + step))
            if trial.kernel().sum() >= value:
                break
            step /= 2
        if not step @ gradient > _MIN_GLM_GAIN:  # also if the step is NaN
            break
        start = start + step
        terms = trial
    return start


def _conditional_modes(
    terms_at: Callable[[Array], _LikelihoodTerms], fixed: Array, domains: Groups, variance: float, start: Array
) -> tuple[Array, _LikelihoodTerms]:
    """Return the conditional mode of each domain's effect, and the log-likelihood terms at these modes.

    `fixed` is each unit's x' beta. Each mode u solves u = variance * (the domain's sum of scores), where `variance` is
    sigma2_u times the shape.
    """
    effects = start if variance else np.zeros(len(domains))
    for iteration in range(_MAX_MODE_STEPS):
        terms = terms_at(fixed + domains.spread(effects))
        step = (variance * domains.sum(terms.score) - effects) / (1 + variance * domains.sum(terms.curvature))
        if np.abs(step).max() < _MODE_TOLERANCE:
            break
        effects = effects + np.clip(step, -1, 1) * (1 if iteration < _FULL_MODE_STEPS else 0.5)
    return effects, terms
