"""A poverty line for each unit, and the squared gap."""

import numpy as np
import pytest
from scipy import stats

from simstudy.base.arrays import Groups
from simstudy.models.transformations.poverty import expected_poverty
from simstudy.models.transformations.transforms import IDENTITY, BoxCox, DualPower, Log, Root
from tests.helpers import HT, LOG_EBP, config, drawn, estimates, run

NAMES = ["head_count", "poverty_gap", "squared_poverty_gap"]


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize(
    "transform",
    [IDENTITY, Root(1, 2), Root(0, 3), Log(1), Log(-1), BoxCox(1, 0.9), BoxCox(0, -0.4, 50), DualPower(1, 0.6)],
    ids=repr,
)
def test_expectations_equal_a_fine_grid(transform, power):
    mean, lines = np.array([-0.5, 0.4, 1.5]), np.array([0.7, 2.0, 5.0])
    z = np.linspace(-8, 8, 400_001)[:, None]
    y = transform.inverse(mean + 0.8 * z)
    expected = ((y < lines) * (1 - y / lines) ** power * stats.norm.pdf(z)).sum(axis=0) * 4e-5
    found = expected_poverty(transform, power, lines, mean, np.array([0.8]), Groups.single(3))
    assert found == pytest.approx(expected, rel=2e-4, abs=2e-5)


def test_a_line_in_a_column(register):
    register = register.assign(line=np.where(register["ind"] < "d5", 2.0, 4.0))
    fay_herriot = {"method": "fay_herriot", "model": "1", "transform": "arcsine", "smooth": True, "mse": "analytic"}
    results = run(config(register, HT, fay_herriot, indicators=NAMES, threshold="line"), replicates=2)
    assert results.estimates.query("estimator != 'HT'")["mse"].gt(0).all()
    gaps = (1 - register["y"] / register["line"]).clip(lower=0)
    truth = results.truth.query("indicator == 'squared_poverty_gap'")["truth"]
    assert truth.tolist() == pytest.approx((gaps**2).groupby(register["ind"]).mean().tolist())
    sample = drawn(register)
    for name in NAMES:
        own, low, high = (
            estimates(register, sample, HT, LOG_EBP, indicators=[name], threshold=t) for t in ("line", 2, 4)
        )
        assert own.to_numpy() == pytest.approx(np.vstack([low[:4], high[4:]]), rel=1e-7)
