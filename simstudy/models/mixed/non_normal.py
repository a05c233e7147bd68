"""t = x'b + u + e on the log scale with errors that are not normal, by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slow optimisers on first use
from scipy import special

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.mixed.error_laws import ErrorLaw
from simstudy.models.mixed.nested_error import NestedErrorFit

_SEARCHES = 4
_FLAT = 0.1
"""A gradient, in rough standard errors, at which a search has arrived. The quadrature's own noise is not far below."""
Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class LogScaleFit(ReadOnly):
    """E exp(t) = exp(x'b + log_factor), with a factor for each domain."""

    beta: Array
    log_factor: Array
    parameters: dict[str, float]
    log_likelihood: float
    """Of t."""
    widest_share: float = 0.0
    """Of E exp(e), in a mixture: what its widest component gives beyond its own share of the units."""


def fit_with_law(
    x: Array, t: Array, domains: Groups, law: ErrorLaw, normal: NestedErrorFit, root: Array
) -> LogScaleFit:
    """u is normal. `normal` is the fit to start from, and `root` the root of its coefficients' covariance."""
    offsets, directions, rank = t - x @ normal.beta, x @ root, root.shape[1]
    free, bounds = law.start(offsets - domains.spread(normal.domain_effect))
    posterior = _Posterior(domains, law)

    def objective(point: Array) -> tuple[float, Array]:
        natural = law.natural(point[rank + 1 :])
        value, in_errors, in_sd, in_law = posterior.integrate(
            offsets - directions @ point[:rank], float(point[rank]), natural
        )
        return -value, -np.concatenate(
            [-in_errors @ directions, [in_sd], _slopes(law.natural, point[rank + 1 :]) @ in_law]
        )

    sd_u, unit = _effect_sd(normal, domains)
    start, units = (
        np.concatenate([np.zeros(rank), [sd_u], free]),
        [1.0] * rank + [unit] + [3 / math.sqrt(len(t))] * len(free),
    )
    point, value = _search(objective, start, np.array(units), [(-np.inf, np.inf)] * (rank + 1) + bounds)
    natural = law.natural(point[rank + 1 :])
    parts, named = law.mean_exp(natural), law.named(natural)
    widest = natural[-len(parts) :].argmax() if len(parts) > 1 else 0
    return LogScaleFit(
        normal.beta + root @ point[:rank],
        posterior.log_mean_exp(float(point[rank])) + math.log(parts.sum()),
        {"sigma2_u": float(point[rank] ** 2), **named},
        -value,
        float(parts[widest] / parts.sum() - natural[widest]) if len(parts) > 1 else 0.0,
    )


class _Posterior:
    """Of each domain's z = u / sd, on Gauss-Hermite nodes at its mode. In z, a variance of 0 is no special case."""

    def __init__(self, domains: Groups, law: ErrorLaw) -> None:
        self._domains, self._law, self._modes = domains, law, np.zeros(len(domains))
        self._points, weights = np.polynomial.hermite_e.hermegauss(law.nodes)
        self._log_weights = np.log(weights / weights.sum()) + self._points**2 / 2
        self._nodes = self._chances = np.zeros((len(domains), law.nodes))

    def integrate(self, residuals: Array, sd: float, natural: Array) -> tuple[float, Array, float, Array]:
        """The log-likelihood, and its derivatives in the residuals, in the sd and in the law's parameters."""
        domains, width = self._domains, self._find_modes(residuals, sd, natural)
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
        """Returns the posteriors' widths. A mixture's can be flat at the mode, so its bound limits them."""
        domains = self._domains
        for _ in range(30):
            parts = self._law.curvatures(residuals - sd * domains.spread(self._modes), natural)
            slope, curvature, bound = map(domains.sum, parts)
            precision = 1 + sd**2 * np.maximum(curvature, bound / 3)
            step = (-sd * slope - self._modes) / precision
            self._modes = self._modes + np.clip(step, -1, 1)
            if (np.abs(step) * np.sqrt(precision)).max() < 0.01:
                break
        return np.asarray(1 / np.sqrt(precision))


def fit_gb2(x: Array, t: Array, domains: Groups, normal: NestedErrorFit, root: Array) -> LogScaleFit:
    """After Graf, Marín and Molina (2019): z = exp(a (t - x'b - c)) is Gamma(p, rate tau), and tau is Gamma(q, 1).

    c makes the errors and the effects average 0, so that b keeps its meaning. The search moves the errors' sd,
    1 / sqrt(p) and the effects' sd, in which the lognormal model is an edge and not infinitely far.
    """
    offsets, directions, rank, sizes = t - x @ normal.beta, x @ root, root.shape[1], domains.sizes

    def shapes(free: Array) -> tuple[float, float, float, float]:
        p = 1 / free[1] ** 2
        a = math.sqrt(special.polygamma(1, p)) / math.exp(free[0])
        q = 1 / (a * free[2]) ** 2
        return a, p, q, float(special.digamma(q) - special.digamma(p)) / a

    def likelihood(residuals: Array, free: Array) -> tuple[float, Array, Array]:
        a, p, q, centre = shapes(free)
        log_z = a * (residuals - centre)
        z = np.exp(np.minimum(log_z, 600))
        sums, n = domains.sum(z), sizes[sizes > 0]
        constant = (special.gammaln(n * p) - special.betaln(q, n * p) - n * special.gammaln(p)).sum()
        value = constant + len(t) * math.log(a) + p * log_z.sum() - (q + sizes * p) @ np.log1p(sums)
        return float(value), a * (p - z * domains.spread((q + sizes * p) / (1 + sums))), sums

    def objective(point: Array) -> tuple[float, Array]:
        residuals = offsets - directions @ point[:rank]
        value, in_residuals, _ = likelihood(residuals, point[rank:])
        in_shapes = _slopes(lambda free: np.array([likelihood(residuals, free)[0]]), point[rank:])[:, 0]
        return -value, -np.concatenate([-in_residuals @ directions, in_shapes])

    sd_e, (sd_u, unit), noise = math.sqrt(normal.sigma2_e), _effect_sd(normal, domains), 1 / math.sqrt(len(t))
    bounds = [(math.log(sd_e / 10), math.log(10 * sd_e)), (0.03, 5.0), (sd_e / 300, 30 * max(sd_e, sd_u))]
    start, units = (
        np.array([0.0] * rank + [math.log(sd_e), 0.1, sd_u]),
        np.array([1.0] * rank + [noise, 2 * noise, unit]),
    )
    point, value = _search(objective, start, units, [(-np.inf, np.inf)] * rank + bounds)
    (a, p, q, centre), sums = shapes(point[rank:]), likelihood(offsets - directions @ point[:rank], point[rank:])[2]
    if (a * (q + sizes * p)).min() <= 1:
        raise FitError("the fitted GB2 has no mean in a domain with few sampled units")
    log_factor = centre + np.log1p(sums) / a + np.log(special.poch(p, 1 / a) * special.poch(q + sizes * p, -1 / a))
    return LogScaleFit(normal.beta + root @ point[:rank], log_factor, {"a": a, "p": p, "q": q}, -value)


def _effect_sd(normal: NestedErrorFit, domains: Groups) -> tuple[float, float]:
    """Where its search starts, off 0 where the likelihood is flat; and its rough standard error."""
    sampled = np.count_nonzero(domains.sizes)
    noise = math.sqrt(normal.sigma2_e * sampled / domains.sizes.sum())
    sd = max(math.sqrt(normal.sigma2_u), noise / 3)
    return sd, math.hypot(sd, noise) / math.sqrt(2 * sampled)


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """By central differences, a row for each coordinate."""
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / 2e-5 for step in steps])


def _search(objective: Objective, start: Array, units: Array, bounds: list[tuple[float, float]]) -> tuple[Array, float]:
    """The minimum and its value. The last call of `objective` is at that point."""
    ends = np.array(bounds) / units[:, None]

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point * units)
        return value, gradient * units

    point = np.clip(start / units, *ends.T)
    for _ in range(_SEARCHES):
        options = {"ftol": 1e-13, "gtol": _FLAT / 20, "maxfun": 200, "maxls": 10, "maxcor": 25}
        point = scipy.optimize.minimize(scaled, point, jac=True, method="L-BFGS-B", bounds=ends, options=options).x
        value, gradient = scaled(point)
        if np.abs(np.clip(point - gradient, *ends.T) - point).max() < _FLAT:
            return point * units, value
    raise FitError(f"the search for the maximum likelihood did not converge in {_SEARCHES} attempts")
