"""The parametric bootstrap of the Fay-Herriot model, against a plain one and against the analytic MSE."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import simstudy
from simstudy.base.randomness import random_stream
from tests.helpers import config, prepared, run

FH = {"name": "FH", "method": "fay_herriot", "model": "x"}
SCALES = {
    "none": (lambda value: value, lambda value: 1, lambda value: value, lambda mean, g1: mean),
    "log": (np.log, lambda value: 1 / value, np.exp, lambda mean, g1: np.exp(mean + g1 / 2)),
    "arcsine": (
        lambda value: np.arcsin(np.sqrt(value)),
        lambda value: 0.5 / np.sqrt(value * (1 - value)),
        lambda angle: np.sin(angle) ** 2,
        lambda mean, g1: (1 - np.cos(2 * mean) * np.exp(-2 * g1)) / 2,
    ),
}
"""Each transformation, its derivative, its inverse, and the expectation of the inverse under N(mean, g1)."""


def bootstrap(draws):
    return {"mse": {"method": "parametric_bootstrap", "draws": draws}}


def make_areas(count=20):
    rng = np.random.default_rng(3)
    x, n = rng.random(count), rng.integers(20, 80, count)
    se = 0.2 / np.sqrt(n) * rng.lognormal(0, 0.2, count)
    y = 0.4 + 0.2 * x + rng.normal(0, 0.04, count) + rng.normal(0, se)
    y[0] = np.nan
    columns = {"area": np.arange(count), "x": x, "y": y, "se": se, "n": n, "N": 100 * n}
    return pd.DataFrame(columns | {"half": np.arange(count) % 2})


def estimated(table, *estimators, keys=(), **top):
    block = {"file": table, "domain": "area", "estimate": "y", "standard_error": "se", **dict(keys)}
    return simstudy.estimate({"areas": block, "estimators": list(estimators), **top}, jobs=1, debug=True).estimates


def dense_fit(x, y, psi):
    """Fit by REML with full matrices, and return the synthetic part, sigma2_u, the EBLUPs and g1."""
    seen = ~np.isnan(y)

    def matrices(sigma2):
        inverse = np.linalg.inv(np.diag(sigma2 + psi[seen]))
        to_beta = np.linalg.solve(x[seen].T @ inverse @ x[seen], x[seen].T @ inverse)
        return to_beta, inverse - inverse @ x[seen] @ to_beta

    def score(sigma2):
        projection = matrices(sigma2)[1]
        return y[seen] @ projection @ projection @ y[seen] - np.trace(projection)

    sigma2 = brentq(score, 0, 10, xtol=1e-15) if score(0) > 0 else 0
    synthetic = x @ matrices(sigma2)[0] @ y[seen]
    shrinkage = np.where(seen, sigma2 / (sigma2 + psi), 0)
    return synthetic, sigma2, synthetic + shrinkage * np.nan_to_num(y - synthetic), sigma2 * (1 - shrinkage)


def plain_errors(table, transform, draws):
    """Return a plain bootstrap's errors as draws by areas. Up to 10 draws get simstudy's random numbers."""
    forward, slope, inverse, expectation = SCALES[transform]
    x, y = np.column_stack([np.ones(len(table)), table["x"]]), table["y"].to_numpy()
    psi = np.where(np.isnan(y), np.nan, (slope(y) * table["se"].to_numpy()) ** 2)
    synthetic, sigma2, _, _ = dense_fit(x, forward(y), psi)
    errors = []
    for draw in range(draws):
        effects, noise = random_stream(1, "survey", "bootstrap", "FH", draw).standard_normal((2, len(table)))
        truth = synthetic + np.sqrt(sigma2) * effects
        errors.append(expectation(*dense_fit(x, truth + np.sqrt(psi) * noise, psi)[2:]) - inverse(truth))
    return np.array(errors)


@pytest.mark.parametrize("transform", SCALES)
def test_it_equals_a_plain_bootstrap_with_the_same_random_numbers(transform):
    table = make_areas()
    found = estimated(table, FH | bootstrap(8) | {"transform": transform})
    assert found["mse"].to_numpy() == pytest.approx((plain_errors(table, transform, 8) ** 2).mean(axis=0), rel=1e-5)
    forward = SCALES[transform][0]
    assert forward(found["estimate"]).to_numpy() == pytest.approx(forward(found[["lower", "upper"]]).mean(axis=1))


def test_a_breakdown_adds_up_the_errors_of_its_areas():
    table = make_areas()
    found = estimated(table, FH | bootstrap(8), keys={"population_size": "N"}, breakdowns={"halves": ["half"]})
    errors, sizes = plain_errors(table, "none", 8), table["N"].to_numpy()
    expected = [(np.average(errors[:, half::2], axis=1, weights=sizes[half::2]) ** 2).mean() for half in (0, 1)]
    assert found.query("breakdown == 'halves'")["mse"].to_numpy() == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("transform", SCALES)
@pytest.mark.parametrize("smooth", [False, True])
def test_with_many_areas_it_agrees_with_the_analytic_mse(transform, smooth):
    item = FH | {"transform": transform, "smooth": smooth}
    estimators = item | bootstrap(200), item | {"name": "formula", "mse": "analytic"}
    mse = estimated(make_areas(300), *estimators, keys={"sample_size": "n"}).groupby("estimator")["mse"].sum()
    # The sum rests on 60,000 squared errors, so its Monte Carlo error is about 0.7%.
    assert mse["FH"] == pytest.approx(mse["formula"], rel=0.03)


def test_an_area_without_a_variance_has_no_mse_unless_it_is_smoothed():
    table = make_areas()
    table.loc[1, "se"], table.loc[2, "se"] = 0, np.nan
    keys, top = {"sample_size": "n", "population_size": "N"}, {"breakdowns": {"all": []}}
    found = estimated(table, FH | bootstrap(4), keys=keys, **top)
    assert np.flatnonzero(found["mse"].isna()).tolist() == [1, 2, 20]
    assert estimated(table, FH | bootstrap(4) | {"smooth": True}, keys=keys, **top)["mse"].gt(0).all()


@pytest.mark.parametrize("transform", ["log", "arcsine"])
@pytest.mark.parametrize("keys", [{}, {"sample_size": "n"}])
def test_rates_near_0_get_an_mse_and_limits_that_are_not_negative(transform, keys):
    table = make_areas().dropna().assign(y=lambda rows: np.maximum(rows["y"] - 0.45, 0) / 4)
    assert (table["y"] == 0).any()
    found = estimated(table, FH | bootstrap(6) | {"transform": transform}, keys=keys)
    assert found["mse"].gt(0).all()
    assert found["lower"].ge(0).all()


def test_a_benchmark_to_a_known_mean_has_no_error_in_that_mean():
    scaled = {"name": "scaled", "method": "benchmark", "estimator": "FH", "figures": pd.DataFrame({"mean": [0.5]})}
    found = estimated(make_areas(), FH, scaled | bootstrap(6), keys={"population_size": "N"}, breakdowns={"all": []})
    mse = found.query("estimator == 'scaled'")["mse"].to_numpy()
    assert (mse[:-1] > 1e-5).all()
    assert not mse[-1] > 1e-20


def area_study(estimator, **top):
    areas = {
        "synthetic": {"units": 30, "draw": {"x": "uniform()", "se": "0.5 + id / 60"}},
        **{"domain": "id", "estimate": "direct", "standard_error": "se", "truth": "theta"},
        "redraw": {"theta": "10 + 2 * x + normal()", "direct": "theta + se * normal()"},
    }
    return {"areas": areas, "estimators": [estimator], **top}


@pytest.mark.slow
def test_in_a_study_it_estimates_the_true_mse():
    summary = run(area_study(FH | bootstrap(20), replicates=100)).tables["summary_mse"].iloc[0]
    # The bootstrap has a bias of order 1 / areas, since it leaves out one g3.
    assert summary["rmse_ratio"] == pytest.approx(1, abs=3 * summary["rmse_ratio_mcse"] + 1 / 30)


def test_stored_intervals_are_computed_again_for_another_level():
    item = FH | bootstrap(3) | {"transform": "log"}
    wide = run(area_study(item, replicates=2)).tables["summary_mse"]["width"].item()
    narrow = run(area_study(item, replicates=2, report={"level": 50})).tables["summary_mse"]["width"].item()
    assert narrow / wide == pytest.approx(0.6745 / 1.96, rel=0.01)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_it_is_refused_without_areas(register, is_wrapped):
    scaled = {"method": "benchmark", "estimator": "FH", "to": "FH"}
    estimators = [FH, scaled | bootstrap(2)] if is_wrapped else [FH | bootstrap(2)]
    with pytest.raises(simstudy.ConfigError, match=r"only a config with `areas` gives\. .* can use .*population_boot"):
        prepared(config(register, *estimators))
