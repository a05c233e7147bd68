"""The CVs, intervals and rounding of published estimates, in examples that can be worked by hand."""

import numpy as np
import pytest

import simstudy
from tests.helpers import make_register, survey

REGISTER = make_register(400, 4).assign(persons=3)
SAMPLE = REGISTER[:100].assign(weight=4.0)


@simstudy.estimator("stated_precision", indicators=["total"])
def stated_precision(sample, *, totals: list[float], errors: list[float]):
    return simstudy.Estimate(indicators={"total": np.array(totals)}, mse=np.square(errors))


def published(totals, errors, sample=SAMPLE, **changes):
    method = {"method": "stated_precision", "totals": totals, "errors": errors}
    return simstudy.estimate(survey(REGISTER, sample, method, **changes), jobs=1)


def shown(totals, errors):
    table = next(table for table in published(totals, errors).tables.values() if "Estimate" in table)
    return [str(cell).rstrip("*") for cell in table["Estimate"]]


def test_the_cv_of_a_negative_estimate_is_positive():
    rows = published([200, -200, 50, -50], [20] * 4).estimates
    assert rows["cv"].to_numpy() == pytest.approx([10, 10, 40, 40])


def test_the_interval_of_a_weighted_count_ends_at_the_sum_of_the_population_weights():
    sample = SAMPLE.assign(y=(SAMPLE["y"] > 2).astype(float))
    rows = published([10, 90, 200, 290], [10] * 4, sample, population={"weights": "persons"}).estimates
    assert rows["lower"].to_numpy() == pytest.approx([0, 70.4, 180.4, 270.4], abs=1e-3)
    assert rows["upper"].to_numpy() == pytest.approx([29.6, 109.6, 219.6, 300], abs=1e-3)


def test_an_estimate_is_rounded_to_the_largest_power_of_ten_within_half_its_standard_error():
    assert shown([567.891] * 4, [2.1, 2.1, 19, 21]) == ["568", "568", "568", "570"]


def test_a_column_has_one_number_of_decimals():
    assert shown([567.891] * 4, [1.9, 2.1, 19, 21]) == ["567.9"] * 4
    assert shown([567.891] * 4, [0.001, 2.1, 19, 21]) == ["567.9"] * 4
    assert shown([0.0123, 56.789, 56.789, 56.789], [0.001, 3, 3, 3]) == ["0.012", "56.789", "56.789", "56.789"]
