"""t = x'b + u + e on the log scale with errors that are not normal, by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slow optimisers on first use
from scipy import special

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.mixed.error_distributions import SD_RANGE, ErrorLaw
from simstudy.models.mixed.nested_error import NestedErrorFit

_SEARCHES = 4
"""A search that stops short is run again from there, up to so many times in all, with its memory cleared."""
_FLAT = 0.1
"""A gradient, in rough standard errors, at which a search has arrived. The quadrature's own noise is not far below."""
_SEARCH_OPTIONS = {"ftol": 1e-13, "gtol": _FLAT / 20, "maxfun": 200, "maxls": 10, "maxcor": 25}
"""A search aims well below `_FLAT`, but gives up early on a line search that the quadrature's noise has stalled."""
_LAW_UNIT = 3
"""This over the root of the sample size is a rough standard error for each free number of a law."""
_MOST_MODE_STEPS = 30
"""The modes only place the quadrature's nodes, so they get no more steps than this."""
_MODE_TOLERANCE = 0.01
"""The modes need only be within this share of a posterior's width, since the nodes cover several widths."""
_BOUND_DIVISOR = 3
"""A curvature counts as at least its bound over this, so that a flat mode gives no huge step or width."""
_START_DIVISOR = 3
"""The effects' sd starts from at least a domain mean's noise over this, because the likelihood is flat at 0."""
_DIFFERENCE_STEP = 1e-5
"""Central differences take this step, which balances their own error against rounding error."""
_LARGEST_EXPONENT = 600
"""Exponents are cut to this, so that a wild trial step gives a large number and not infinity."""
_GB2_SHAPE_START = 0.1
"""1 / sqrt(p) starts here, close to the lognormal model that the other starting values come from."""
_GB2_SHAPE_BOUNDS = (0.03, 5.0)
"""1 / sqrt(p) stays in this range, from all but lognormal to extremely skewed, so that p is finite and above 0."""
_GB2_EFFECT_BELOW = 300
"""The effects' sd stays above the errors' over this, so that q is finite."""
_GB2_EFFECT_ABOVE = 30
"""The effects' sd stays below this many times the larger starting sd, so that q is above 0."""
Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class LogScaleFit(ReadOnly):
    """E exp(t) = exp(x'b + log_factor), with a factor for each domain."""

    beta: Array
    log_factor: Array
    parameters: dict[str, float]
    log_likelihood: float
    """The log-likelihood of t, and not of y."""
    widest_share: float = 0.0
    """The share of E exp(e) that a mixture's widest component gives beyond its own share of the units."""


def fit_with_law(
    x: Array, t: Array, domains: Groups, law: ErrorLaw, normal: NestedErrorFit, root: Array
) -> LogScaleFit:
    """Fit the model with a normal u, and errors that follow `law`.

    `normal` is the fit to start from, and `root` the root of its coefficients' covariance. The search's point holds
    the change in the coefficients, then the sd of u, then the law's free numbers.
    """
    offsets = t - x @ normal.beta
    directions = x @ root
    rank = root.shape[1]
    free, bounds = law.start(offsets - domains.spread(normal.domain_effect))
    posterior = _Posterior(domains, law)

    def objective(point: Array) -> tuple[float, Array]:
        natural = law.natural(point[rank + 1 :])
        residuals = offsets - directions @ point[:rank]
        value, in_errors, in_sd, in_law = posterior.integrate(residuals, float(point[rank]), natural)
        in_free = _slopes(law.natural, point[rank + 1 :]) @ in_law
        return -value, -np.concatenate([-in_errors @ directions, [in_sd], in_free])

    sd_u, unit = _effect_sd(normal, domains)
    start = np.concatenate([np.zeros(rank), [sd_u], free])
    units = np.array([1.0] * rank + [unit] + [_LAW_UNIT / math.sqrt(len(t))] * len(free))
    point, value = _search(objective, start, units, [(-np.inf, np.inf)] * (rank + 1) + bounds)
    natural = law.natural(point[rank + 1 :])
    parts = law.mean_exp(natural)
    widest_share = 0.0
    if len(parts) > 1:
        widest = natural[-len(parts) :].argmax()
        widest_share = float(parts[widest] / parts.sum() - natural[widest])
    return LogScaleFit(
        beta=normal.beta + root @ point[:rank],
        log_factor=posterior.log_mean_exp(float(point[rank])) + math.log(parts.sum()),
        parameters={"sigma2_u": float(point[rank] ** 2), **law.named(natural)},
        log_likelihood=-value,
        widest_share=widest_share,
    )


class _Posterior:
    """The posterior of each domain's z = u / sd, on Gauss-Hermite nodes at its mode.

    In z, a variance of 0 is no special case.
    """

    def __init__(self, domains: Groups, law: ErrorLaw) -> None:
        self._domains = domains
        self._law = law
        self._modes = np.zeros(len(domains))
        self._points, weights = np.polynomial.hermite_e.hermegauss(law.nodes)
        self._log_weights = np.log(weights / weights.sum()) + self._points**2 / 2
        self._nodes = self._chances = np.zeros((len(domains), law.nodes))

    def integrate(self, residuals: Array, sd: float, natural: Array) -> tuple[float, Array, float, Array]:
        """The log-likelihood, and its derivatives in the residuals, in the sd and in the law's parameters."""
        domains = self._domains
        width = self._find_modes(residuals, sd, natural)
        self._nodes = nodes = self._modes[:, None] + width[:, None] * self._points
        unit_nodes = domains.spread(nodes)
        log_density, slope, in_law = self._law.terms(residuals[:, None] - sd * unit_nodes, natural)
        logs = domains.sum(log_density) - nodes**2 / 2 + self._log_weights + np.log(width)[:, None]
        by_domain = special.logsumexp(logs, axis=1)
        self._chances = np.exp(logs - by_domain[:, None])
        chances = domains.spread(self._chances)
        slope *= chances
        in_parameters = np.array([np.vdot(part, chances) for part in in_law])
        return float(by_domain.sum()), slope.sum(axis=1), -float(np.vdot(slope, unit_nodes)), in_parameters

    def log_mean_exp(self, sd: float) -> Array:
        """log E(exp u | sample), as of the last integration."""
        return np.asarray(np.log((self._chances * np.exp(sd * self._nodes)).sum(axis=1)))

    def _find_modes(self, residuals: Array, sd: float, natural: Array) -> Array:
        """Update the modes, and return the posteriors' widths. A mixture's can be flat, so its bound limits them."""
        domains = self._domains
        for _ in range(_MOST_MODE_STEPS):
            parts = self._law.curvatures(residuals - sd * domains.spread(self._modes), natural)
            slope, curvature, bound = map(domains.sum, parts)
            precision = 1 + sd**2 * np.maximum(curvature, bound / _BOUND_DIVISOR)
            step = (-sd * slope - self._modes) / precision
            self._modes = self._modes + np.clip(step, -1, 1)
            if (np.abs(step) * np.sqrt(precision)).max() < _MODE_TOLERANCE:
                break
        return np.asarray(1 / np.sqrt(precision))


def fit_gb2(x: Array, t: Array, domains: Groups, normal: NestedErrorFit, root: Array) -> LogScaleFit:
    """After Graf, Marín and Molina (2019): z = exp(a (t - x'b - c)) is Gamma(p, rate tau), and tau is Gamma(q, 1).

    c makes the errors and the effects average 0, so that b keeps its meaning. The search moves the errors' sd,
    1 / sqrt(p) and the effects' sd, in which the lognormal model is an edge and not infinitely far.
    """
    offsets = t - x @ normal.beta
    directions = x @ root
    rank = root.shape[1]
    sizes = domains.sizes

    def shapes(free: Array) -> tuple[float, float, float, float]:
        p = 1 / free[1] ** 2
        a = math.sqrt(special.polygamma(1, p)) / math.exp(free[0])
        q = 1 / (a * free[2]) ** 2
        return a, p, q, float(special.digamma(q) - special.digamma(p)) / a

    def likelihood(residuals: Array, free: Array) -> tuple[float, Array, Array]:
        a, p, q, centre = shapes(free)
        log_z = a * (residuals - centre)
        z = np.exp(np.minimum(log_z, _LARGEST_EXPONENT))
        sums = domains.sum(z)
        n = sizes[sizes > 0]
        constant = (special.gammaln(n * p) - special.betaln(q, n * p) - n * special.gammaln(p)).sum()
        value = constant + len(t) * math.log(a) + p * log_z.sum() - (q + sizes * p) @ np.log1p(sums)
        return float(value), a * (p - z * domains.spread((q + sizes * p) / (1 + sums))), sums

    def objective(point: Array) -> tuple[float, Array]:
        residuals = offsets - directions @ point[:rank]
        value, in_residuals, _ = likelihood(residuals, point[rank:])
        in_shapes = _slopes(lambda free: np.array([likelihood(residuals, free)[0]]), point[rank:])[:, 0]
        return -value, -np.concatenate([-in_residuals @ directions, in_shapes])

    sd_e = math.sqrt(normal.sigma2_e)
    sd_u, unit = _effect_sd(normal, domains)
    noise = 1 / math.sqrt(len(t))
    bounds = [
        (math.log(sd_e / SD_RANGE), math.log(SD_RANGE * sd_e)),
        _GB2_SHAPE_BOUNDS,
        (sd_e / _GB2_EFFECT_BELOW, _GB2_EFFECT_ABOVE * max(sd_e, sd_u)),
    ]
    start = np.array([0.0] * rank + [math.log(sd_e), _GB2_SHAPE_START, sd_u])
    units = np.array([1.0] * rank + [noise, 2 * noise, unit])
    point, value = _search(objective, start, units, [(-np.inf, np.inf)] * rank + bounds)
    a, p, q, centre = shapes(point[rank:])
    _, _, sums = likelihood(offsets - directions @ point[:rank], point[rank:])
    if (a * (q + sizes * p)).min() <= 1:
        raise FitError("the fitted GB2 has no mean in a domain with few sampled units")
    log_factor = centre + np.log1p(sums) / a + np.log(special.poch(p, 1 / a) * special.poch(q + sizes * p, -1 / a))
    return LogScaleFit(normal.beta + root @ point[:rank], log_factor, {"a": a, "p": p, "q": q}, -value)


def _effect_sd(normal: NestedErrorFit, domains: Groups) -> tuple[float, float]:
    """Return where the search for the effects' sd starts, and that sd's rough standard error."""
    sampled = np.count_nonzero(domains.sizes)
    noise = math.sqrt(normal.sigma2_e * sampled / domains.sizes.sum())
    sd = max(math.sqrt(normal.sigma2_u), noise / _START_DIVISOR)
    return sd, math.hypot(sd, noise) / math.sqrt(2 * sampled)


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """Differentiate by central differences, with a row for each coordinate."""
    steps = _DIFFERENCE_STEP * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / (2 * _DIFFERENCE_STEP) for step in steps])


def _search(objective: Objective, start: Array, units: Array, bounds: list[tuple[float, float]]) -> tuple[Array, float]:
    """The minimum and its value. The last call of `objective` is at that point."""
    ends = np.array(bounds) / units[:, None]

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point * units)
        return value, gradient * units

    point = np.clip(start / units, *ends.T)
    for _ in range(_SEARCHES):
        point = scipy.optimize.minimize(
            scaled, point, jac=True, method="L-BFGS-B", bounds=ends, options=_SEARCH_OPTIONS
        ).x
        value, gradient = scaled(point)
        if np.abs(np.clip(point - gradient, *ends.T) - point).max() < _FLAT:
            return point * units, value
    raise FitError(f"the search for the maximum likelihood did not converge in {_SEARCHES} attempts")
