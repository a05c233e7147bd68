"""Errors that are not normal: against known parameters, plain quadrature, and the lognormal limit."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import simstudy
from simstudy.errors import ConfigError
from tests.helpers import config, prepared

DOMAINS, SD_U = 60, 0.3


def skew_normal(scale, slant):
    return stats.skewnorm(slant, -scale * slant / np.hypot(1, slant) * np.sqrt(2 / np.pi), scale)


DRAWS = {
    "normal": lambda rng, n: rng.normal(0, 0.5, n),
    "mixture": lambda rng, n: np.where(rng.random(n) < 0.8, rng.normal(0.1, 0.3, n), rng.normal(-0.4, 0.9, n)),
    "skew_normal": lambda rng, n: skew_normal(0.8, -4).rvs(n, random_state=rng),
}


def units(errors, per_domain, domains=DOMAINS):
    rng = np.random.default_rng(3)
    domain = np.repeat(np.arange(domains), per_domain)
    x = rng.normal(size=len(domain))
    if errors == "gb2":
        noise = np.log(rng.gamma(1.5, size=len(x)) / rng.gamma(6, size=domains)[domain]) / 2
    else:
        noise = SD_U * rng.normal(size=domains)[domain] + DRAWS[errors](rng, len(x))
    return pd.DataFrame(
        {"id": np.arange(len(x)), "d": 100 + domain, "x": x, "y": np.exp(1 + 0.7 * x + noise), "w": 2.0}
    )


def fitted(register, **options):
    """Every other unit is sampled. Returns the totals, and the parameters."""
    results = simstudy.estimate(
        {
            "population": {"file": register[["id", "d", "x"]], "id": "id", "response": "y", "domain": "d"},
            "sample": {"file": register[::2], "weights": "w"},
            "estimators": [{"method": "lognormal_eb", "model": "x", "shift": 0, **options}],
        },
        debug=True,
    )
    return results.estimates["estimate"].to_numpy(), results.parameters.set_index("parameter")["value"]


@pytest.mark.parametrize(
    ("errors", "truth"),
    [
        ("mixture", {"share[1]": 0.8, "mean_e[2]": -0.4, "sd_e[1]": 0.3, "sd_e[2]": 0.9, "sigma2_u": SD_U**2}),
        ("skew_normal", {"scale_e": 0.8, "slant": -4, "sigma2_u": SD_U**2}),
        ("gb2", {"a": 2, "p": 1.5, "q": 6}),
    ],
)
def test_the_parameters_are_recovered(errors, truth):
    found = fitted(units(errors, 30, 2000), errors=errors)[1]
    assert found[list(truth)].tolist() == pytest.approx(list(truth.values()), rel=0.15)
    assert found["beta[x]"] == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("errors", ["mixture", "skew_normal", "gb2"])
def test_the_totals_and_the_likelihood_equal_plain_quadrature(errors):
    register = units(errors, 16, 25)
    totals, p = fitted(register, errors=errors)
    u, e = np.linspace(-4, 4, 4001), np.linspace(-25, 12, 40001)
    if errors == "gb2":  # both parts are centred logs of gamma variables
        inner, outer = stats.loggamma(p["p"], scale=1 / p["a"]), stats.loggamma(p["q"], scale=1 / p["a"])
        prior, density = outer.pdf(outer.mean() - u), lambda v: inner.pdf(v + inner.mean())
    else:
        prior = stats.norm(0, np.sqrt(p["sigma2_u"])).pdf(u)

        def density(v):
            if errors == "skew_normal":
                return skew_normal(p["scale_e"], p["slant"]).pdf(v)
            return sum(p[f"share[{k}]"] * stats.norm.pdf(v, p[f"mean_e[{k}]"], p[f"sd_e[{k}]"]) for k in (1, 2))

    expected, log_likelihood = [], 0
    for _, rows in register.groupby("d"):
        line, y = (p["beta[Intercept]"] + p["beta[x]"] * rows["x"]).to_numpy(), rows["y"].to_numpy()
        joint = prior * density((np.log(y) - line)[::2, None] - u).prod(axis=0)
        mass = integrate.simpson(joint, x=u)
        factor = integrate.simpson(joint * np.exp(u), x=u) / mass * integrate.simpson(density(e) * np.exp(e), x=e)
        expected.append(y[::2].sum() + np.exp(line[1::2]).sum() * factor)
        log_likelihood += np.log(mass)
    assert totals == pytest.approx(expected, rel=2e-4)
    assert p["log_likelihood"] == pytest.approx(log_likelihood, abs=0.01)


def test_one_component_is_the_lognormal_model_by_maximum_likelihood():
    register = units("normal", 20)
    totals, found = fitted(register, errors="mixture", components=1)
    t, x = np.log(register["y"].to_numpy()).reshape(DOMAINS, -1), register["x"].to_numpy().reshape(DOMAINS, -1)

    def deviance(point):
        normal = stats.multivariate_normal(cov=point[2] ** 2 + point[3] ** 2 * np.eye(10))
        return -normal.logpdf((t - point[0] - point[1] * x)[:, ::2]).sum()

    a, b, sd_u, sd_e = optimize.minimize(deviance, [1, 0.7, 0.3, 0.5]).x
    shrinkage = sd_u**2 / (sd_u**2 + sd_e**2 / 10)
    effects = shrinkage * (t - a - b * x)[:, ::2].mean(axis=1)
    predicted = np.exp(a + b * x[:, 1::2]).sum(axis=1) * np.exp(effects + (sd_u**2 * (1 - shrinkage) + sd_e**2) / 2)
    assert totals == pytest.approx(np.exp(t[:, ::2]).sum(axis=1) + predicted, rel=2e-4)
    assert found["sigma2_u"] == pytest.approx(sd_u**2, rel=2e-3)


@pytest.mark.parametrize("errors", ["mixture", "skew_normal", "gb2"])
def test_normal_data_give_the_lognormal_estimates(errors):
    register = units("normal", 200)
    assert fitted(register, errors=errors)[0] == pytest.approx(fitted(register)[0], rel=0.01)


def test_what_needs_normal_errors_is_refused(register):
    item = {"method": "lognormal_eb", "model": "log", "errors": "gb2", "mse": "parametric_bootstrap"}
    with pytest.raises(ConfigError, match="is for normal errors"):
        prepared(config(register, item))
