"""Estimates for the cells of a breakdown that cuts through the domains, against sums over the units."""

import numpy as np
import pytest

import simstudy
from tests import dense
from tests.helpers import HT, drawn, make_register, survey

REGISTER = make_register(400).assign(side=lambda units: units["id"] // 8 % 3)
SIDES = {"side": ["side"]}


@pytest.fixture(scope="module")
def sample():
    return drawn(REGISTER, size=120).astype({"id": int, "side": int})


def by_side(sample, *estimators, **changes):
    """Return the results, and the last estimator's estimates for the sides."""
    results = simstudy.estimate(survey(REGISTER, sample, *estimators, breakdowns=SIDES, **changes), jobs=1)
    return results, results.estimates.query("breakdown == 'side'")["estimate"].to_numpy()[-3:]


@simstudy.estimator("x_less_offset")
def x_less_offset(sample, *, auxiliary: simstudy.Column, offset: float):
    return simstudy.predicted_totals(sample, sample.frame.column(auxiliary) - offset)


@pytest.mark.parametrize("offset", [0, 1.5], ids=["positive predictions", "some negative"])
def test_what_a_benchmark_adds_goes_to_the_unsampled_units_by_the_size_of_their_predictions(sample, offset):
    model = {"name": "model", "method": "x_less_offset", "auxiliary": "x", "offset": offset}
    _, found = by_side(sample, HT, model, {"method": "benchmark", "estimator": "model", "to": "HT", "by": ["ind"]})
    is_sampled, domain = REGISTER["id"].isin(sample["id"]), REGISTER["ind"]
    values = REGISTER["y"].where(is_sampled, REGISTER["x"] - offset)
    remainders = (sample["weight"] * sample["y"]).groupby(sample["ind"]).sum() - values.groupby(domain).sum()
    sizes = values.abs() * ~is_sampled
    values += domain.map(remainders) * sizes / sizes.groupby(domain).transform("sum")
    assert found == pytest.approx(values.groupby(REGISTER["side"]).sum().to_numpy())


def test_what_winsorising_removes_is_taken_from_the_cell_of_the_outlier(sample):
    outlier = sample.query("side == 2")["weight"].idxmax()
    sample = sample.assign(y=np.where(sample.index == outlier, 500.0, 10.0))
    _, found = by_side(sample, HT | {"outliers": "winsorise"})
    untreated = (sample["weight"] * sample["y"]).groupby(sample["side"]).sum().to_numpy()
    assert found[:2] == pytest.approx(untreated[:2])
    assert found[2] < untreated[2] - 100


def test_a_direct_mean_is_weighted_by_the_design_and_the_population_weights(sample):
    _, found = by_side(sample, HT, population={"weights": "wp"}, indicators=["mean"])
    expected = [np.average(units["y"], weights=units["weight"] * units["wp"]) for _, units in sample.groupby("side")]
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "weights"), [({"method": "lognormal_eb"}, None), ({"method": "ebp", "transform": "log"}, "wp")]
)
def test_a_lognormal_model_s_cells_are_sums_of_the_conditional_expectations(sample, method, weights):
    results, found = by_side(sample, method | {"model": "log(x)", "shift": 2}, population={"weights": weights})
    sigma2_u, sigma2_e = results.parameters.set_index("parameter")["value"][["sigma2_u", "sigma2_e"]]
    s = REGISTER["id"].isin(sample["id"]).to_numpy()
    x, t = np.column_stack([np.ones(400), np.log(REGISTER["x"])]), np.log(REGISTER["y"].to_numpy() + 2)
    v = sigma2_u * dense.same_domain(REGISTER["ind"].factorize()[0]) + sigma2_e * np.eye(400)
    beta, gain = dense.gls(x[s], t[s], v[s][:, s]), np.linalg.solve(v[s][:, s], v[s]).T
    mean, variance = x @ beta + gain @ (t - x @ beta)[s], (v - gain @ v[s]).diagonal()
    values = REGISTER["y"].where(s, np.exp(mean + variance / 2) - 2) * (REGISTER[weights] if weights else 1)
    assert found == pytest.approx(values.groupby(REGISTER["side"]).sum().to_numpy())
