"""The MSE and the interval that an R function returns for a mean, and those that follow for the total."""

from pathlib import Path

import numpy as np
import pytest

import simstudy
from tests.helpers import drawn, require_r, survey

CODE = """f <- function(sample, population) {
  data.frame(domain = levels(population$domain), mean = 5, mse = 0.25, lower = 4, upper = 7)
}
"""


def test_the_total_s_interval_is_scaled_by_the_domain_s_size_and_its_mse_by_the_square(register):
    require_r()
    Path("means.R").write_text(CODE, encoding="utf-8")
    register = register[:403]
    method = {"method": "r", "file": "means.R", "function": "f"}
    rows = simstudy.estimate(survey(register, drawn(register), method, indicators=["mean", "total"]), jobs=1).estimates
    scales = np.concatenate([np.ones(8), register.groupby("ind").size()])
    assert rows["mse"].to_numpy() == pytest.approx(0.25 * scales**2)
    assert rows[["lower", "estimate", "upper"]].to_numpy() == pytest.approx(np.outer(scales, [4, 5, 7]))
