"""Nested error models on the log scale whose errors are not normal, fitted by maximum likelihood.

    t = log(y + shift) = x' beta + u_d + e

With a normal u_d, the errors follow one of the distributions in `error_distributions`, and u_d is integrated out by
adaptive Gauss-Hermite quadrature. The GB2 model has a likelihood in closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slow optimisers on first use
from scipy import special

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.mixed.error_distributions import SD_RANGE, ErrorDistribution
from simstudy.models.mixed.nested_error import NestedErrorFit

_MAX_SEARCHES = 4
"""The limit on the number of searches. One that stops early is restarted from there, with its memory cleared."""
_GRADIENT_TOLERANCE = 0.1
"""A search has converged when no gradient exceeds this, with the parameters measured in rough standard errors.

The numerical noise of the quadrature is not far below this value.
"""
_SEARCH_OPTIONS = {"ftol": 1e-13, "gtol": _GRADIENT_TOLERANCE / 20, "maxfun": 200, "maxls": 10, "maxcor": 25}
"""The options of L-BFGS-B. It aims well below `_GRADIENT_TOLERANCE`, but soon leaves a line search stalled by noise."""
_STANDARD_ERROR_FACTOR = 3
"""This value divided by sqrt(n) is a rough standard error for each free parameter of an error distribution."""
_MAX_MODE_STEPS = 30
"""The limit on Newton steps for the posterior modes. It is low because they only position the quadrature nodes."""
_MODE_TOLERANCE = 0.01
"""The accuracy of a posterior mode, as a fraction of the posterior's width. The nodes cover several widths."""
_MIN_CURVATURE_DIVISOR = 3
"""A curvature counts as at least its upper bound divided by this, so that a flat mode gives no huge step or width."""
_START_SD_DIVISOR = 3
"""The starting sd of the domain effects is at least the standard error of a domain mean divided by this.

It must not start from 0, where the likelihood is flat.
"""
_DIFFERENCE_STEP = 1e-5
"""The step of numerical derivatives by central differences. It balances truncation error against rounding error."""
_MAX_EXPONENT = 600
"""The upper limit on exponents, so that an extreme trial step gives a large number and not infinity."""
_GB2_SHAPE_START = 0.1
"""The starting value of the GB2's 1 / sqrt(p).

It is near the lognormal model, which gives the other starting values.
"""
_GB2_SHAPE_BOUNDS = (0.03, 5.0)
"""The bounds on the GB2's 1 / sqrt(p), from almost lognormal to extremely skewed. They keep p finite and above 0."""
_GB2_MIN_EFFECT_DIVISOR = 300
"""The sd of the GB2's domain effects stays above the errors' sd divided by this, so that its shape q is finite."""
_GB2_MAX_EFFECT_FACTOR = 30
"""The sd of the GB2's domain effects stays below this multiple of the larger starting sd, so that q is above 0."""
Objective = Callable[[Array], tuple[float, Array]]
"""A function to minimise. It takes a point, and returns its value and its gradient."""


@dataclass(frozen=True, eq=False)
class LogScaleFit(ReadOnly):
    """A fitted model for a logged response t, with what is needed to predict on the original scale.

    An unsampled unit in domain d has E exp(t) = exp(x' beta + log_factor[d]).
    """

    beta: Array
    log_factor: Array
    """The log of each domain's back-transformation factor, E(exp u | sample) times E exp(e)."""
    parameters: dict[str, float]
    """The fitted parameters of the effects' and the errors' distributions, under their names in the results."""
    log_likelihood: float
    """The maximised log-likelihood of the logged response t, and not of y."""
    widest_component_excess: float = 0.0
    """For a normal mixture, the widest component's share of E exp(e) minus its share of the units; otherwise 0."""


def fit_with_distribution(
    x: Array, t: Array, domains: Groups, distribution: ErrorDistribution, normal_fit: NestedErrorFit, beta_root: Array
) -> LogScaleFit:
    """Fit t = x' beta + u + e by maximum likelihood, with a normal domain effect u and errors from `distribution`.

    The search starts from `normal_fit`, the fit with normal errors. `beta_root` is a square root of the covariance of
    that fit's coefficients. The optimiser's point holds the change in the coefficients, then the standard deviation of
    u, then the free parameters of the distribution.
    """
    start_residuals = t - x @ normal_fit.beta
    directions = x @ beta_root
    rank = beta_root.shape[1]
    free, bounds = distribution.starting_values(start_residuals - domains.spread(normal_fit.domain_effect))
    posterior = _Posterior(domains, distribution)

    def objective(point: Array) -> tuple[float, Array]:
        natural = distribution.natural_parameters(point[rank + 1 :])
        residuals = start_residuals - directions @ point[:rank]
        value, d_residuals, d_sd, d_natural = posterior.integrate(residuals, float(point[rank]), natural)
        d_free = _numerical_derivatives(distribution.natural_parameters, point[rank + 1 :]) @ d_natural
        return -value, -np.concatenate([-d_residuals @ directions, [d_sd], d_free])

    sd_u, sd_u_error = _starting_effect_sd(normal_fit, domains)
    start = np.concatenate([np.zeros(rank), [sd_u], free])
    standard_errors = np.array([1.0] * rank + [sd_u_error] + [_STANDARD_ERROR_FACTOR / math.sqrt(len(t))] * len(free))
    point, value = _minimise(objective, start, standard_errors, [(-np.inf, np.inf)] * (rank + 1) + bounds)
    natural = distribution.natural_parameters(point[rank + 1 :])
    mean_exp_terms = distribution.mean_exp(natural)
    widest_component_excess = 0.0
    if len(mean_exp_terms) > 1:
        # A mixture's natural parameters start with the components' shares, and end with their sds.
        widest = natural[-len(mean_exp_terms) :].argmax()
        widest_component_excess = float(mean_exp_terms[widest] / mean_exp_terms.sum() - natural[widest])
    return LogScaleFit(
        beta=normal_fit.beta + beta_root @ point[:rank],
        log_factor=posterior.log_mean_exp(float(point[rank])) + math.log(mean_exp_terms.sum()),
        parameters={"sigma2_u": float(point[rank] ** 2), **distribution.named_parameters(natural)},
        log_likelihood=-value,
        widest_component_excess=widest_component_excess,
    )


class _Posterior:
    """The posterior distribution of each domain's standardised effect z = u / sd, on Gauss-Hermite nodes at its mode.

    Working with z and not u means that a variance of 0 needs no special case.
    """

    def __init__(self, domains: Groups, distribution: ErrorDistribution) -> None:
        self._domains = domains
        self._distribution = distribution
        self._modes = np.zeros(len(domains))
        self._points, weights = np.polynomial.hermite_e.hermegauss(distribution.node_count)
        self._log_weights = np.log(weights / weights.sum()) + self._points**2 / 2
        self._nodes = self._probabilities = np.zeros((len(domains), distribution.node_count))

    def integrate(self, residuals: Array, sd: float, natural: Array) -> tuple[float, Array, float, Array]:
        """Integrate out the domain effects, and return the log-likelihood followed by three derivatives of it.

        The derivatives are with respect to each unit's residual log(y + shift) - x' beta, to the effects' standard
        deviation `sd`, and to `natural`, which holds the error distribution's parameters on their usual scale rather
        than the unconstrained one that the optimiser uses.
        """
        domains = self._domains
        width = self._find_modes(residuals, sd, natural)
        self._nodes = nodes = self._modes[:, None] + width[:, None] * self._points
        unit_nodes = domains.spread(nodes)
        log_density, slope, d_natural = self._distribution.log_density(residuals[:, None] - sd * unit_nodes, natural)
        log_integrand = domains.sum(log_density) - nodes**2 / 2 + self._log_weights + np.log(width)[:, None]
        log_likelihoods = special.logsumexp(log_integrand, axis=1)
        self._probabilities = np.exp(log_integrand - log_likelihoods[:, None])
        probabilities = domains.spread(self._probabilities)
        slope *= probabilities
        d_parameters = np.array([np.vdot(derivative, probabilities) for derivative in d_natural])
        return float(log_likelihoods.sum()), slope.sum(axis=1), -float(np.vdot(slope, unit_nodes)), d_parameters

    def log_mean_exp(self, sd: float) -> Array:
        """Return log E(exp u | sample) for each domain, from the posterior of the last call of `integrate`."""
        return np.asarray(np.log((self._probabilities * np.exp(sd * self._nodes)).sum(axis=1)))

    def _find_modes(self, residuals: Array, sd: float, natural: Array) -> Array:
        """Update the posterior mode of each domain's standardised effect, and return the widths of the posteriors.

        A mixture's posterior can be flat at its mode, so the bound on the curvature is used to limit the widths.
        """
        domains = self._domains
        for _ in range(_MAX_MODE_STEPS):
            parts = self._distribution.curvatures(residuals - sd * domains.spread(self._modes), natural)
            slope, curvature, bound = map(domains.sum, parts)
            precision = 1 + sd**2 * np.maximum(curvature, bound / _MIN_CURVATURE_DIVISOR)
            step = (-sd * slope - self._modes) / precision
            self._modes = self._modes + np.clip(step, -1, 1)
            if (np.abs(step) * np.sqrt(precision)).max() < _MODE_TOLERANCE:
                break
        return np.asarray(1 / np.sqrt(precision))


def fit_gb2(x: Array, t: Array, domains: Groups, normal_fit: NestedErrorFit, beta_root: Array) -> LogScaleFit:
    """Fit the GB2 mixed model to the logged response `t` by maximum likelihood, after Graf, Marín and Molina (2019).

    In this model z = exp(a (t - x' beta - c)) is Gamma(p, rate tau_d), and each domain's tau_d is Gamma(q, 1). The
    constant c makes the errors and the effects average 0, so that beta keeps its meaning.

    The search starts from `normal_fit`, the fit with normal errors. `beta_root` is a square root of the covariance of
    that fit's coefficients. The other free parameters are the log of the errors' sd, 1 / sqrt(p) and the effects' sd.
    In these the lognormal model lies on the boundary, whereas in a, p and q it is infinitely far away.
    """
    start_residuals = t - x @ normal_fit.beta
    directions = x @ beta_root
    rank = beta_root.shape[1]
    sizes = domains.sizes

    def shapes(free: Array) -> tuple[float, float, float, float]:
        """Convert the free parameters to the shapes a, p and q, and the centring constant c."""
        p = 1 / free[1] ** 2
        a = math.sqrt(special.polygamma(1, p)) / math.exp(free[0])
        q = 1 / (a * free[2]) ** 2
        return a, p, q, float(special.digamma(q) - special.digamma(p)) / a

    def likelihood(residuals: Array, free: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, its derivative with respect to each residual, and each domain's sum of z."""
        a, p, q, centre = shapes(free)
        log_z = a * (residuals - centre)
        z = np.exp(np.minimum(log_z, _MAX_EXPONENT))
        sums = domains.sum(z)
        n = sizes[sizes > 0]
        constant = (special.gammaln(n * p) - special.betaln(q, n * p) - n * special.gammaln(p)).sum()
        value = constant + len(t) * math.log(a) + p * log_z.sum() - (q + sizes * p) @ np.log1p(sums)
        return float(value), a * (p - z * domains.spread((q + sizes * p) / (1 + sums))), sums

    def objective(point: Array) -> tuple[float, Array]:
        residuals = start_residuals - directions @ point[:rank]
        value, d_residuals, _ = likelihood(residuals, point[rank:])
        d_free = _numerical_derivatives(lambda free: np.array([likelihood(residuals, free)[0]]), point[rank:])[:, 0]
        return -value, -np.concatenate([-d_residuals @ directions, d_free])

    sd_e = math.sqrt(normal_fit.sigma2_e)
    sd_u, sd_u_error = _starting_effect_sd(normal_fit, domains)
    inverse_root_n = 1 / math.sqrt(len(t))
    bounds = [
        (math.log(sd_e / SD_RANGE), math.log(SD_RANGE * sd_e)),
        _GB2_SHAPE_BOUNDS,
        (sd_e / _GB2_MIN_EFFECT_DIVISOR, _GB2_MAX_EFFECT_FACTOR * max(sd_e, sd_u)),
    ]
    start = np.array([0.0] * rank + [math.log(sd_e), _GB2_SHAPE_START, sd_u])
    standard_errors = np.array([1.0] * rank + [inverse_root_n, 2 * inverse_root_n, sd_u_error])
    point, value = _minimise(objective, start, standard_errors, [(-np.inf, np.inf)] * rank + bounds)
    a, p, q, centre = shapes(point[rank:])
    _, _, sums = likelihood(start_residuals - directions @ point[:rank], point[rank:])
    if (a * (q + sizes * p)).min() <= 1:
        raise FitError(
            "the fitted GB2 distribution has such a heavy tail that its mean is infinite in a domain with few "
            "sampled units. Choose another distribution for the errors"
        )
    log_factor = centre + np.log1p(sums) / a + np.log(special.poch(p, 1 / a) * special.poch(q + sizes * p, -1 / a))
    return LogScaleFit(normal_fit.beta + beta_root @ point[:rank], log_factor, {"a": a, "p": p, "q": q}, -value)


def _starting_effect_sd(normal_fit: NestedErrorFit, domains: Groups) -> tuple[float, float]:
    """Return a starting value for the standard deviation of the domain effects, and a rough standard error for it."""
    sampled_domains = np.count_nonzero(domains.sizes)
    mean_error = math.sqrt(normal_fit.sigma2_e * sampled_domains / domains.sizes.sum())
    sd = max(math.sqrt(normal_fit.sigma2_u), mean_error / _START_SD_DIVISOR)
    return sd, math.hypot(sd, mean_error) / math.sqrt(2 * sampled_domains)


def _numerical_derivatives(function: Callable[[Array], Array], point: Array) -> Array:
    """Differentiate a vector function by central differences. The result has a row for each coordinate of `point`."""
    steps = _DIFFERENCE_STEP * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / (2 * _DIFFERENCE_STEP) for step in steps])


def _minimise(
    objective: Objective, start: Array, standard_errors: Array, bounds: list[tuple[float, float]]
) -> tuple[Array, float]:
    """Minimise `objective` within the bounds by L-BFGS-B, and return the best point and its value.

    The optimiser measures each parameter in its rough standard error. The last call of `objective` is at the returned
    point, so any state that it keeps belongs to that point.
    """
    scaled_bounds = np.array(bounds) / standard_errors[:, None]

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point * standard_errors)
        return value, gradient * standard_errors

    point = np.clip(start / standard_errors, *scaled_bounds.T)
    for _ in range(_MAX_SEARCHES):
        point = scipy.optimize.minimize(
            scaled, point, jac=True, method="L-BFGS-B", bounds=scaled_bounds, options=_SEARCH_OPTIONS
        ).x
        value, gradient = scaled(point)
        projected_gradient = np.clip(point - gradient, *scaled_bounds.T) - point
        if np.abs(projected_gradient).max() < _GRADIENT_TOLERANCE:
            return point * standard_errors, value
    raise FitError(f"the maximum likelihood fit with non-normal errors did not converge in {_MAX_SEARCHES} attempts")
