"""Two random intercepts, against dense matrices. tests/reference/two_levels holds lme4's values."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import simstudy
from simstudy.errors import ConfigError
from tests.helpers import config, drawn, prepared, run, survey

CELLS = ["ind", "cell"]


@pytest.fixture
def clustered(register):
    rng, cell = np.random.default_rng(2), register["id"] // 8 % 15
    effects = rng.normal(0, 0.4, (9, 15))[register["ind"].str[1:].astype(int), cell]
    return register.assign(
        cell=cell, y=register["y"] * np.exp(effects), sector=register["ind"].str[1:].astype(int) // 3
    )


@pytest.mark.parametrize("columns", [CELLS, ["sector"]])
def test_the_fit_and_the_predictions_equal_dense_matrices(clustered, columns):
    sample = drawn(clustered)
    item = {"method": "ebp", "model": "log(x)", "transform": "log", "shift": 0, "second_level": columns, "draws": 3000}
    found = simstudy.estimate(
        survey(clustered, sample, item, indicators=["total", "head_count", "median"], threshold=3)
    )
    same = [np.equal.outer(*[clustered.groupby(by).ngroup().to_numpy()] * 2) for by in ("ind", columns)]
    s, x = (
        clustered["id"].isin(sample["id"].astype(int)).to_numpy(),
        np.column_stack([np.ones(1200), np.log(clustered["x"])]),
    )
    t = np.log(clustered["y"].to_numpy())

    def solved(variances):
        whole = variances[0] * same[0] + variances[1] * same[1] + variances[2] * np.eye(1200)
        precision = np.linalg.inv(whole[np.ix_(s, s)])
        information = x[s].T @ precision @ x[s]
        beta = np.linalg.solve(information, x[s].T @ precision @ t[s])
        residuals = t[s] - x[s] @ beta
        criterion = (
            residuals @ precision @ residuals + np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        )
        return criterion, whole, precision, beta, residuals

    ours = found.parameters.set_index("parameter")["value"][["sigma2_u", "sigma2_second", "sigma2_e"]].to_numpy()
    best = optimize.minimize(lambda v: solved(v)[0], [0.1, 0.1, 0.2], bounds=[(0, 2), (0, 2), (0.01, 2)])
    criterion, whole, precision, beta, residuals = solved(ours)
    assert criterion <= best.fun + 1e-6
    mean = np.where(s, t, x @ beta + whole[:, s] @ precision @ residuals)
    covariance = (whole - whole[:, s] @ precision @ whole[s]) * np.outer(~s, ~s)
    sd = np.sqrt(covariance.diagonal()) + 1e-12
    expected = pd.DataFrame({"total": np.exp(mean + sd**2 / 2), "head_count": stats.norm.cdf(np.log(3), mean, sd)})
    expected = expected.groupby(clustered["ind"]).agg({"total": "sum", "head_count": "mean"})
    table = found.estimates.pivot(index="domain", columns="indicator", values="estimate")
    assert table[["total", "head_count"]].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-7)
    own = np.flatnonzero(clustered["ind"] == "d1")
    draws = np.random.default_rng(1).multivariate_normal(mean[own], covariance[np.ix_(own, own)], 3000)
    assert table.loc["d1", "median"] == pytest.approx(np.median(np.exp(draws), axis=1).mean(), rel=0.01)


def test_its_bootstrap_serves_a_two_stage_design(clustered):
    item = {
        "method": "ebp",
        "model": "log(x)",
        "transform": "log",
        "mse": {"method": "parametric_bootstrap", "draws": 25, "replicates": 6},
    }
    design = {"strata": ["ind"], "allocation": "equal", "size": 48, "clusters": {"column": "cell", "units": 5}}
    with pytest.raises(ConfigError, match="`second_level` models them"):
        prepared(config(clustered, item, design=design))
    assert (
        run(config(clustered, item | {"second_level": CELLS}, design=design), replicates=1).estimates["mse"].gt(0).all()
    )


def test_the_bootstrap_gives_the_mse_of_the_best_linear_predictor(clustered):
    sample, mse = drawn(clustered), {"method": "parametric_bootstrap", "draws": 300}
    found = simstudy.estimate(
        survey(clustered, sample, {"method": "eblup", "model": "x", "second_level": CELLS, "mse": mse}), jobs=1
    )
    p, x = found.parameters.set_index("parameter")["value"], np.column_stack([np.ones(1200), clustered["x"]])
    same = [np.equal.outer(*[clustered.groupby(by).ngroup().to_numpy()] * 2) for by in ("ind", CELLS)]
    whole = p["sigma2_u"] * same[0] + p["sigma2_second"] * same[1] + p["sigma2_e"] * np.eye(1200)
    s, totals = (
        clustered["id"].isin(sample["id"].astype(int)).to_numpy(),
        pd.get_dummies(clustered["ind"]).to_numpy(float).T,
    )
    precision = np.linalg.inv(whole[np.ix_(s, s)])
    gain, to_beta = whole[:, s] @ precision, np.linalg.solve(x[s].T @ precision @ x[s], x[s].T @ precision)
    errors = -totals
    errors[:, s] += totals @ (gain + (x - gain @ x[s]) @ to_beta)
    assert found.estimates["mse"].mean() == pytest.approx(np.diag(errors @ whole @ errors.T).mean(), rel=0.1)


def test_lambda_is_fitted_under_both_levels(clustered):
    item = {"method": "ebp", "model": "log(x)", "transform": "box_cox", "second_level": CELLS}
    found = simstudy.estimate(survey(clustered, drawn(clustered), item)).parameters.set_index("parameter")["value"]
    assert found["lambda"] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(("columns", "message"), [(["sc"], "cut across"), (["ind"], "the domains themselves")])
def test_levels_that_are_not_nested_are_refused(clustered, columns, message):
    with pytest.raises(ConfigError, match=message):
        prepared(config(clustered, {"method": "eblup", "model": "x", "second_level": columns}))
