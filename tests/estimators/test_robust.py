import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import simstudy
from simstudy.models.least_squares import orthonormal_basis
from simstudy.models.robust.m_quantile import ORDER_GRID, MQuantileRegression
from tests import dense
from tests.helpers import EBLUP, drawn, estimates, survey


def method(name, kind="mquantile", **options):
    return {"name": name, "method": kind, "model": "linear", **options}


@given(st.integers(0, 10_000), st.integers(12, 150), st.sampled_from([0.0, 0.3, 0.48]), st.booleans(), st.booleans())
def test_every_order_solves_its_equations(seed, size, zeros, weighted, rounded):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(size), rng.lognormal(0, 2, size), rng.random(size) < 0.15])
    y = (x[:, 1] * rng.lognormal(0, 1, size) + rng.standard_cauchy(size)) * (rng.random(size) > zeros)
    y, weights = y.round() if rounded else y, rng.uniform(1, 30, size) if weighted else np.ones(size)
    basis = orthonormal_basis(x)
    regression = MQuantileRegression(basis, y, 1.345, weights)
    grid = regression.grid(regression.centre())
    assert ((grid.unit_orders >= ORDER_GRID[0]) & (grid.unit_orders <= ORDER_GRID[-1])).all()
    for order, solution in zip(ORDER_GRID, grid.solutions, strict=True):
        residuals = y - x @ regression.coefficients(solution)
        scale = np.median(np.abs(residuals)) / 0.6745
        if regression.has_zero_scale(solution):
            assert scale < 1e-8 * np.abs(y).mean()
        else:
            psi = np.where(residuals > 0, order, 1 - order) * np.clip(residuals / scale, -1.345, 1.345)
            assert np.abs((weights / weights.mean() * psi) @ basis.vectors).max() < 1e-5


def test_a_huge_b_psi_gives_least_squares_and_the_ml_fit(register):
    sample = drawn(register)
    study = survey(register, sample, method("M", "robust_synthetic", b_psi=1e9), method("R", "reblup", b_psi=1e9))
    got = simstudy.estimate(study).parameters.set_index(["estimator", "parameter"])["value"]
    x, y = (
        np.column_stack([np.ones(len(sample)), sample["x"], sample["sc"] == 2, sample["sc"] == 3]),
        sample["y"].to_numpy(),
    )
    assert got["M"].filter(like="beta").to_numpy() == pytest.approx(np.linalg.lstsq(x, y, rcond=None)[0])
    same = dense.same_domain(sample["ind"].to_numpy(dtype=str))

    def deviance(logs):
        v = np.exp(logs[0]) * same + np.exp(logs[1]) * np.eye(len(y))
        residuals = y - x @ dense.gls(x, y, v)
        return np.linalg.slogdet(v)[1] + residuals @ np.linalg.solve(v, residuals)

    ml = np.exp(optimize.minimize(deviance, [1.0, 2.0]).x)
    assert got["R"][["sigma2_u", "sigma2_e"]].to_numpy() == pytest.approx(ml, rel=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_welsh_ronchetti_runs_from_naive_to_chambers_dunstan(register, weighted):
    got = estimates(
        register,
        drawn(register),
        method("naive", weighted=weighted),
        method("CD", adjustment="chambers_dunstan", weighted=weighted),
        method("tiny", adjustment="welsh_ronchetti", b_phi=1e-10, weighted=weighted),
        method("huge", adjustment="welsh_ronchetti", b_phi=1e10, weighted=weighted),
    )
    assert got["tiny"].to_numpy() == pytest.approx(got["naive"].to_numpy())
    assert got["huge"].to_numpy() == pytest.approx(got["CD"].to_numpy())
    assert got["CD"].to_numpy() != pytest.approx(got["naive"].to_numpy(), rel=1e-3)


def test_weighted_orders_matter_only_where_weights_differ(register):
    sample, pair = drawn(register), [method("plain"), method("weighted", weighted_order=True)]
    equal, unequal = estimates(register, sample.assign(weight=5.0), *pair), estimates(register, sample, *pair)
    assert equal["plain"].to_numpy() == pytest.approx(equal["weighted"].to_numpy())
    assert unequal["plain"].to_numpy() != pytest.approx(unequal["weighted"].to_numpy(), rel=1e-4)


@pytest.mark.parametrize("zeros", [0.55, 0.8, 1.0])
def test_mostly_zero_responses_give_finite_estimates(register, zeros):
    register["y"] *= np.random.default_rng(1).random(len(register)) > zeros
    methods = [
        method("MQ"),
        method("WR", adjustment="welsh_ronchetti", weighted=True),
        method("M", "robust_synthetic"),
        method("R", "reblup"),
    ]
    sample = drawn(register)
    got = estimates(register, sample, *methods)
    assert np.isfinite(got.to_numpy()).all()
    if zeros >= 0.8:  # the robust fit is the plane y = 0
        assert got["M"].to_numpy() == pytest.approx(sample.groupby("ind")["y"].sum().to_numpy(), abs=1e-6)


def test_reblups_domain_variance_of_zero_is_a_result(register):
    register["y"] = register["x"] + np.tile([-1.0] * 8 + [1.0] * 8, len(register) // 16)
    sample = register[:320].assign(weight=3.75)
    results = simstudy.estimate(survey(register, sample, method("R", "reblup")))
    assert results.parameters.set_index("parameter").loc["sigma2_u", "value"] == 0
    assert results.events.empty


def test_benchmarked_totals_add_up(register):
    benchmarked = {"name": "B", "method": "benchmark", "estimator": "EBLUP", "to": "GREG"}
    got = estimates(register, drawn(register), benchmarked, EBLUP, method("GREG", "greg"))
    assert got["B"].sum() == pytest.approx(got["GREG"].sum())
    assert np.ptp(got["B"] / got["EBLUP"]) < 1e-12
    assert got["EBLUP"].sum() != pytest.approx(got["GREG"].sum())
