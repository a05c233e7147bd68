"""The MSE and the interval of a mean, where a plugin gives only those of the total."""

import numpy as np
import pytest

import simstudy
from tests.helpers import drawn, survey


@simstudy.estimator("stated_total", indicators=["total", "mean"])
def stated_total(sample):
    ones = np.ones(len(sample.areas))
    return simstudy.Estimate(indicators={"total": 5000 * ones}, mse=900 * ones, interval=(4000 * ones, 7000 * ones))


def test_they_are_scaled_by_the_sum_of_the_population_weights(register):
    changes = {"population": {"weights": "wp"}, "indicators": ["total", "mean"]}
    results = simstudy.estimate(survey(register, drawn(register), {"method": "stated_total"}, **changes), jobs=1)
    rows, persons = results.estimates.query("indicator == 'mean'"), register.groupby("ind")["wp"].sum().to_numpy()
    assert rows["mse"].to_numpy() == pytest.approx(900 / persons**2)
    assert rows[["lower", "estimate", "upper"]].to_numpy() == pytest.approx(np.outer(1 / persons, [4000, 5000, 7000]))
