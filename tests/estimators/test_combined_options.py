"""Options of the estimators in combination, against known limits and the textbook formulas."""

import numpy as np
import pytest
from scipy import stats

import simstudy
from tests import dense
from tests.helpers import HT, config, drawn, estimates, make_register, prepared, run, survey

REGISTER = make_register(400, 4)
SAMPLE = REGISTER[:100].assign(weight=4.0)
IN_DOMAIN = np.eye(4)[np.arange(100) % 4]


def estimated(method, register=REGISTER, sample=SAMPLE, **changes):
    study = survey(register, sample, method, **changes)
    study["sample"]["strata"] = ["ind"]
    return simstudy.estimate(study, jobs=1)


def test_the_winsorised_mean_of_a_constant_is_that_constant():
    sample = drawn(REGISTER, strata=["sc"], size=100).assign(y=7.0)
    means = estimated(HT | {"outliers": "winsorise"}, sample=sample, indicators=["mean"]).estimates["estimate"]
    assert means.to_numpy() == pytest.approx(np.full(4, 7))


def test_the_census_eblup_s_mse_includes_the_error_variance_of_every_unit():
    results = estimated({"method": "eblup", "model": "x", "census": True, "mse": "analytic"})
    u, e = results.parameters.set_index("parameter")["value"][["sigma2_u", "sigma2_e"]]
    x, same = np.column_stack([np.ones(100), SAMPLE["x"]]), IN_DOMAIN @ IN_DOMAIN.T
    v, gamma = u * same + e * np.eye(100), u / (u + e / 25)
    rows = np.column_stack([np.ones(4), REGISTER.groupby("ind")["x"].mean()]) - gamma * IN_DOMAIN.T @ x / 25
    g2 = (rows @ np.linalg.inv(x.T @ np.linalg.solve(v, x)) @ rows.T).diagonal()
    g3 = [e, -u] @ np.linalg.solve(dense.information(x, v, [same, np.eye(100)]), [e, -u]) / 25**2 / (u + e / 25) ** 3
    expected = 100**2 * ((1 - gamma) * u + g2 + 2 * g3) + 100 * e
    assert results.estimates["mse"].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_ell_with_cells_inside_the_domains_gives_the_gini_of_a_lognormal():
    """A domain's own effect multiplies all its units, so only the cells' effects and the errors make inequality."""
    rng, units = np.random.default_rng(0), np.arange(1200)
    logs = rng.normal(0, 1.5, 4)[units % 4] + rng.normal(0, 0.3, 200)[units % 200] + rng.normal(0, 0.3, 1200)
    register = make_register(1200, 4).assign(cell=units % 200, y=np.exp(logs))
    method = {"method": "ebp", "model": "1", "transform": "log", "predictor": "ell", "second_level": ["ind", "cell"]}
    results = estimated(method, register, register[:600].assign(weight=2.0), indicators=["gini"])
    variance = results.parameters.set_index("parameter")["value"][["sigma2_second", "sigma2_e"]].sum()
    gini = 2 * stats.norm.cdf(np.sqrt(variance / 2)) - 1
    assert results.estimates["estimate"].to_numpy() == pytest.approx(np.full(4, gini), rel=0.04)


def test_a_weighted_chambers_dunstan_census_of_a_constant_model_is_ht():
    sample = drawn(REGISTER, size=100)
    method = {"method": "mquantile", "model": "1", "adjustment": "chambers_dunstan", "weighted": True, "census": True}
    expected = (sample["weight"] * sample["y"]).groupby(sample["ind"]).sum()
    assert estimates(REGISTER, sample, method)["mquantile"].to_numpy() == pytest.approx(expected.to_numpy())


def test_welsh_ronchetti_clips_the_standardised_residuals_if_the_variance_grows():
    method = {"method": "mquantile", "model": "x", "variance_with": "x", "adjustment": "welsh_ronchetti", "b_phi": 1}
    sample = prepared(config(REGISTER, method, design={"size": 100})).experiment.sample(1)
    estimate = simstudy.estimate_of(sample, "mquantile")
    predictions, sd = estimate.predictions(sample.frame), np.sqrt(sample.column("x"))
    residuals = sample.y - predictions[sample.index]
    for domain in range(4):
        own = sample.domain == domain
        bound = np.median(np.abs(residuals / sd)[own]) / 0.6745
        clipped = (sd * np.clip(residuals / sd, -bound, bound))[own]
        plain = predictions[sample.frame.domain == domain].sum() + residuals[own].sum()
        assert estimate.totals[domain] == pytest.approx(plain + (100 - own.sum()) * clipped.mean(), rel=1e-5)


def test_the_pseudo_linear_mse_of_the_ratio_predictor():
    """Without outliers to bound, the predictor is linear in y, and has no bias under its model."""
    method = {"method": "robust_synthetic", "model": "0 + x", "variance_with": "x", "b_psi": 1e6, "mse": "analytic"}
    x, y = SAMPLE["x"].to_numpy(), SAMPLE["y"].to_numpy()
    squares = (y - y.sum() / x.sum() * x) ** 2
    unsampled_x = REGISTER[100:].groupby("ind")["x"].sum().to_numpy()
    expected = (unsampled_x / x.sum()) ** 2 * squares.sum() + 75 * squares @ IN_DOMAIN / 24
    assert estimated(method).estimates["mse"].to_numpy() == pytest.approx(expected)


def test_the_default_variance_shift_lifts_a_negative_minimum_to_the_median_of_the_positive_values():
    register = REGISTER.assign(x=REGISTER["x"] - 1)
    method = {"method": "greg", "model": "x", "variance_with": "x"}
    parameters = estimated(method, register, register[:100].assign(weight=4.0)).parameters.set_index("parameter")
    lifted = register["x"].min() + parameters.loc["variance_shift", "value"]
    assert lifted == pytest.approx(register.query("x > 0")["x"].median())


def test_ht_over_the_known_size_is_unbiased_for_means_and_rates_with_the_right_variance():
    register = make_register(400, 4)
    known = {"method": "ht", "mean": "known_size", "mse": "analytic"}
    keys = {"indicators": ["total", "mean", "head_count"], "breakdowns": {"size": ["sc"]}, "replicates": 400}
    study = config(register, known, design={"strata": [], "allocation": "equal", "size": 12}, **keys)
    results = run(study)
    rows = results.performance.set_index(["breakdown", "indicator", "domain"]).sort_index()
    assert (rows["bias"].abs() < 3.5 * rows["bias_mcse"]).all()
    assert rows.xs("mean", level=1)["rrmse"].to_numpy() == pytest.approx(rows.xs("total", level=1)["rrmse"].to_numpy())
    assert results.tables["summary_mse"]["rmse_ratio"].to_numpy() == pytest.approx(1, abs=0.1)
