"""The true values, MSEs and intervals of ratios, against brute force and the textbook formulas."""

import numpy as np
import pytest

import simstudy
from tests.helpers import HT, config, drawn, make_register, run, survey

REGISTER = make_register(400)
NUMBER = REGISTER["ind"].str[1:].astype(int)
# The domains have every combination of the signs of the two totals.
SIGNED = REGISTER.assign(y=REGISTER["y"] * (-1) ** NUMBER, x=REGISTER["x"] * (-1) ** (NUMBER // 2))
RATIOS = {"known_denominator": "y / x", "known_numerator": "x / y"}
FUNCTIONS = {"known_denominator": lambda y, x: y / x, "known_numerator": lambda y, x: x / y}


@simstudy.estimator("ht_with_skewed_interval")
def ht_with_skewed_interval(sample):
    totals = sample.domain_sum(sample.weights * sample.y)
    lower, upper = np.sort([0.8 * totals, 1.5 * totals], axis=0)
    return simstudy.Estimate(totals, mse=(0.1 * totals) ** 2, interval=(lower, upper))


@pytest.fixture(scope="module")
def with_known_side():
    """Return the published rows, the estimated totals of y, and the known totals of x."""
    sample = drawn(SIGNED, size=120)
    study = survey(SIGNED, sample, {"method": "ht_with_skewed_interval"}, ratios=RATIOS, indicators=["mean", "total"])
    totals = (sample["weight"] * sample["y"]).groupby(sample["ind"]).sum()
    return simstudy.estimate(study, jobs=1).estimates, totals.to_numpy(), SIGNED.groupby("ind")["x"].sum().to_numpy()


@pytest.mark.parametrize("name", RATIOS)
def test_with_a_known_side_the_interval_is_the_range_of_the_ratio_over_the_total_s_interval(with_known_side, name):
    rows, y, x = with_known_side
    rows = rows[rows["variable"] == name]
    ratios = FUNCTIONS[name](np.linspace(0.8, 1.5, 50)[:, None] * y, x)
    assert rows["lower"].to_numpy() == pytest.approx(ratios.min(axis=0))
    assert rows["upper"].to_numpy() == pytest.approx(ratios.max(axis=0))


@pytest.mark.parametrize("name", RATIOS)
def test_with_a_known_side_the_mse_follows_the_delta_method(with_known_side, name):
    rows, y, x = with_known_side
    slopes = (FUNCTIONS[name](y + 1e-4, x) - FUNCTIONS[name](y - 1e-4, x)) / 2e-4
    assert rows.loc[rows["variable"] == name, "mse"].to_numpy() == pytest.approx((slopes * 0.1 * y) ** 2, rel=1e-6)


def test_the_true_ratio_is_of_totals_whatever_the_order_of_the_indicators():
    study = config(REGISTER, ratios={"growth": "y / x"}, indicators=["mean", "total"], replicates=2)
    sums = REGISTER.groupby("ind")[["y", "x"]].sum()
    truth = run(study).truth.query("indicator == 'ratio'")["truth"]
    assert truth.to_numpy() == pytest.approx((sums["y"] / sums["x"]).to_numpy())


def test_the_design_variance_of_a_ratio_uses_the_population_weights():
    sample = drawn(REGISTER, size=120)
    study = survey(REGISTER, sample, HT | {"mse": "analytic"}, population={"weights": "wp"}, ratios={"share": "y / x"})
    study["population"] |= {"file": REGISTER.drop(columns=["x", "y"])}
    del study["population"]["response"]
    rows = simstudy.estimate(study | {"variables": {"y": "y", "x": "x"}}, jobs=1).estimates.query("variable == 'share'")
    expected = []
    for _, units in sample.groupby("ind"):
        y, x = (units["weight"] * units["wp"] * units[name] for name in ("y", "x"))
        strata = ((y - y.sum() / x.sum() * x) / x.sum()).groupby(units["sc"])
        expected.append((strata.size() * strata.var() * (1 - 1 / units.groupby("sc")["weight"].first())).sum())
    assert rows["mse"].to_numpy() == pytest.approx(expected)
