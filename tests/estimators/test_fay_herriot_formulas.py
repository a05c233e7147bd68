"""The Fay-Herriot estimator and its MSE, against dense matrices and numerical integration."""

import numpy as np
import pytest
from scipy import optimize

import simstudy
from tests import dense
from tests.helpers import make_register, survey

DOMAINS = 12
REGISTER = make_register(600, DOMAINS, effect=0.6).assign(ind=lambda units: (units["id"] - 1) % DOMAINS)
N, n = 50, 5 + 3 * np.arange(DOMAINS)
SAMPLE = REGISTER[(REGISTER["id"] - 1) // DOMAINS < n[REGISTER["ind"]]].assign(weight=lambda rows: N / n[rows["ind"]])
X = np.column_stack([np.ones(DOMAINS), REGISTER.groupby("ind")["x"].mean()])
INVERSE_SIZES = (1 - n / N) / n


def estimated(options, **changes):
    study = survey(REGISTER, SAMPLE, {"method": "fay_herriot", "model": "x", "mse": "analytic", **options}, **changes)
    study["sample"]["strata"] = ["ind"]
    return simstudy.estimate(study, jobs=1).estimates


def direct(values):
    by_domain = values.groupby(SAMPLE["ind"])
    return by_domain.mean().to_numpy(), by_domain.var().to_numpy() * INVERSE_SIZES


def textbook(y, psi):
    """Return the EBLUPs, g1, the matrix whose diagonal is g2, and g3 (Rao and Molina 2015, section 6.2)."""
    search = {"bounds": (0, 10 * y.var()), "options": {"xatol": 1e-10}}
    sigma2_u = optimize.minimize_scalar(lambda value: dense.criterion(X, y, np.diag(value + psi)), **search).x
    v = sigma2_u + psi
    gamma = sigma2_u / v
    rows = (1 - gamma)[:, None] * X
    g2 = rows @ np.linalg.inv(X.T / v @ X) @ rows.T
    return gamma * y + rows @ dense.gls(X, y, np.diag(v)), gamma * psi, g2, psi**2 / v**3 * 2 / np.sum(v**-2.0)


def test_the_mse_of_a_sum_of_domains_includes_their_covariances():
    _, g1, g2, g3 = textbook(*direct(SAMPLE["y"]))
    found = estimated({}, breakdowns={"all": []}).query("breakdown == 'all'")["mse"].item()
    assert found == pytest.approx(N**2 * (g1.sum() + g2.sum() + 2 * g3.sum()), rel=1e-5)


def test_smoothing_uses_the_sample_sizes_with_their_finite_population_corrections():
    means, variances = direct(SAMPLE["y"])
    psi = variances / means**2
    fitted = np.exp(np.polyval(np.polyfit(np.log(INVERSE_SIZES), np.log(psi), 1), np.log(INVERSE_SIZES)))
    logs, g1, _, _ = textbook(np.log(means), fitted * np.mean(psi / fitted))
    found = estimated({"smooth": True, "transform": "log"}, indicators=["mean"])["estimate"]
    assert found.to_numpy() == pytest.approx(np.exp(logs + g1 / 2), rel=1e-5)


def test_rates_on_the_arcsine_scale_including_rates_of_zero():
    rates, variances = direct((SAMPLE["y"] < 1).astype(float))
    assert (rates == 0).any()
    psi = np.divide(variances, 4 * rates * (1 - rates), out=INVERSE_SIZES / 4, where=variances > 0)
    angles, g1, g2, g3 = textbook(np.arcsin(np.sqrt(rates)), psi)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def moment(centres, spreads, power=1):
        return np.sin(centres[:, None] + np.sqrt(spreads)[:, None] * nodes) ** (2 * power) @ weights / weights.sum()

    slopes = (moment(angles + 1e-5, g1) - moment(angles - 1e-5, g1)) / 2e-5
    mse = moment(angles, g1 + 2 * g3, 2) - moment(angles, g1 + 2 * g3) ** 2 + slopes**2 * g2.diagonal()
    rows = estimated({"transform": "arcsine"}, indicators=["head_count"], threshold=1)
    assert rows["estimate"].to_numpy() == pytest.approx(moment(angles, g1), rel=1e-5)
    assert rows["mse"].to_numpy() == pytest.approx(mse, rel=1e-5)
