"""Units that are selected with certainty, and units whose calibrated weight is negative."""

import numpy as np
import pytest

import simstudy
from tests.helpers import HT, config, drawn, make_register, run, survey


def test_certainty_units_add_nothing_to_brewer_s_variance():
    register = make_register(400, 4)
    design = {"strata": ["ind"], "allocation": "equal", "pps": "x", "size": 160}
    found = run(config(register, HT | {"mse": "analytic"}, design=design, replicates=1)).estimates["mse"]
    sample = drawn(register, **design)
    assert (sample["weight"] == 1).sum() > 8
    expected = []
    for _, units in sample.query("weight > 1").groupby("ind"):
        terms, n = units["weight"] * units["y"], len(units)
        expected.append(n / (n - 1) * (1 - 1 / units["weight"]) @ (terms - terms.mean()) ** 2)
    assert found.to_numpy() == pytest.approx(expected)


def test_in_a_weighted_model_a_unit_with_a_negative_weight_represents_only_itself(register):
    sample = drawn(register)
    is_negative = np.arange(len(sample)) % 40 == 0
    totals = []
    for weight in (-3.0, 1.0):
        changed = sample.assign(weight=sample["weight"].mask(is_negative, weight))
        study = survey(register, changed, {"method": "pseudo_eblup", "model": "x"})
        study["sample"] |= {"calibrated_on": "x"}
        totals.append(simstudy.estimate(study, jobs=1).estimates["estimate"].to_numpy())
    assert totals[0] == pytest.approx(totals[1])
