"""An error variance that grows with a column."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.helpers import drawn, estimates, survey

GROWING = {"model": "0 + x", "variance_with": "x"}


@pytest.mark.parametrize("by", [[], ["ind"]], ids=["combined", "separate"])
def test_the_greg_of_one_column_is_the_classical_ratio_estimator(register, by):
    sample = drawn(register)
    sums = sample[["x", "y"]].mul(sample["weight"], axis=0).groupby(sample["ind"]).sum()
    slopes = sums["y"] / sums["x"] if by else sums["y"].sum() / sums["x"].sum()
    expected = sums["y"] + slopes * (register.groupby("ind")["x"].sum() - sums["x"])
    found = estimates(register, sample, {"method": "greg", "by": by, **GROWING})["greg"]
    assert found.to_numpy() == pytest.approx(expected.to_numpy())


@simstudy.estimator("scaled_back")
def scaled_back(sample, *, fit: simstudy.EstimatorName):
    return sample.frame.domain_sum(
        simstudy.estimate_of(sample, fit).predictions(sample.frame) / sample.frame.column("one")
    )


@pytest.mark.parametrize("method", ["robust_synthetic", "mquantile"])
@pytest.mark.parametrize("shift", [0, 7])
def test_a_robust_fit_is_that_of_the_scaled_data(register, method, shift):
    sd = np.sqrt(register["x"] + shift)
    scaled = register.assign(y=register["y"] / sd, one=1 / sd, scaled_x=register["x"] / sd)
    ids = drawn(register)[["id", "weight"]].astype({"id": int})
    growing = {"method": method, "model": "x", "variance_with": "x", "variance_shift": shift, "census": True}
    plain = [{"method": method, "model": "0 + one + scaled_x"}, {"method": "scaled_back", "fit": method}]
    found = estimates(register, ids.merge(register), growing)[method]
    assert found.to_numpy() == pytest.approx(estimates(scaled, ids.merge(scaled), *plain)["scaled_back"], rel=1e-6)


def test_without_outliers_to_bound_the_robust_fit_is_the_ratio_of_sums(register):
    sample = drawn(register)
    found = estimates(register, sample, {"method": "robust_synthetic", "b_psi": 1e6, "census": True, **GROWING})
    expected = sample["y"].sum() / sample["x"].sum() * register.groupby("ind")["x"].sum()
    pd.testing.assert_series_equal(found["robust_synthetic"], expected, check_names=False, check_index=False)


def test_a_column_with_zeros_is_shifted_unless_the_shift_forbids_it(register):
    register.loc[::9, "x"] = 0
    method = {"method": "greg", **GROWING}
    parameters = simstudy.estimate(survey(register, drawn(register), method)).parameters.set_index("parameter")
    assert parameters.loc["variance_shift", "value"] == pytest.approx(register.query("x > 0")["x"].median())
    with pytest.raises(simstudy.SimstudyError, match="a variance must be positive"):
        simstudy.estimate(survey(register, drawn(register), method | {"variance_shift": 0}))
