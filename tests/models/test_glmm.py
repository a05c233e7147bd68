"""The samples on which a first search stalls."""

import numpy as np
import pytest
from scipy import optimize, special

from simstudy.models.mixed.glmm import fit_glmm
from tests.helpers import groups


def gamma_criterion(x, y, domain, beta, sigma2_u, shape):
    """Laplace's approximation, a domain at a time."""
    total = 0
    for code in np.unique(domain):
        fixed, values = x[domain == code] @ beta, y[domain == code]

        def minus_log(u, fixed=fixed, values=values):
            relative = values * np.exp(-fixed - u)
            density = shape * np.log(shape * relative) - shape * relative - special.gammaln(shape)
            return u**2 / (2 * sigma2_u) - density.sum()

        mode = optimize.minimize_scalar(minus_log, (-1, 1), tol=1e-12)
        total += mode.fun + np.log1p(sigma2_u * shape * (values * np.exp(-fixed - mode.x)).sum()) / 2
    return total


@pytest.mark.parametrize("seed", range(6))
def test_a_gamma_model_with_a_wild_value_reaches_its_maximum(seed):
    rng, domain = np.random.default_rng(seed), np.arange(3000) % 60
    x = np.column_stack([np.ones(3000), rng.lognormal(0, 0.7, 3000)])
    y = rng.gamma(30, np.exp(x @ [0, 1] + rng.normal(0, 0.05, 60)[domain]) / 30)
    y[np.argsort(x[:, 1])[1500]] *= 10 ** (3 + seed / 2)
    with np.errstate(all="ignore"):
        fit = fit_glmm(x, y, groups(domain), "gamma")
    best = np.array([*fit.beta, fit.sigma2_u, fit.shape])
    values = [
        gamma_criterion(x, y, domain, point[:2], *point[2:])
        for point in (best, *(best * (1 + sign * 0.05 * np.eye(4)[place]) for place in range(4) for sign in (-1, 1)))
    ]
    assert np.argmin(values) == 0


@pytest.mark.slow
def test_a_logistic_model_with_a_handful_of_zeros_gets_a_fit():
    penalised = 0
    for seed in (0, 1, 2, 3, 8):
        rng, domain = np.random.default_rng(seed), np.arange(500) % 40
        size = rng.lognormal(0, 1.5, 500)
        x = np.column_stack([np.ones(500), np.log1p(size), size > 1, size > 5, rng.lognormal(0, 1, 500)])
        y = np.ones(500)
        y[np.argsort(size)[rng.choice(12, 3, replace=False)]] = 0
        with np.errstate(all="ignore"):
            fit = fit_glmm(x, y, groups(domain), "logistic")
        assert special.expit(x @ fit.beta + fit.domain_effect[domain]).sum() == pytest.approx(497, abs=2)
        penalised += fit.is_penalised
    assert penalised
