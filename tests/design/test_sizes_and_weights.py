"""Sample sizes, inclusion probabilities and adjusted weights, against their formulas and against counting."""

import numpy as np
import pytest

from simstudy.design.samplers.calibrated import Calibrated
from tests.helpers import config, drawn, prepared


def sample_sizes(register, **design):
    return drawn(register, **design).groupby(["ind", "sc"]).size()


def test_power_allocation_follows_the_total_s_power_times_the_cv(register):
    strata = register.groupby(["ind", "sc"])["x"]
    measures = strata.sum() ** 0.3 * strata.std() / strata.mean()
    found = sample_sizes(register, allocation="power", power=0.3)
    assert found.to_numpy() == pytest.approx((240 * measures / measures.sum()).to_numpy(), abs=0.7)


def test_take_all_units_do_not_affect_the_allocation_of_the_others(register):
    is_certain = (register["ind"] == "d1") & (register["id"] < 100)
    register["x"] *= np.where(is_certain, 1000, 1)
    design = {"unreliable": [{"ind": "d1", "sc": 3}]}
    found = sample_sizes(register, take_all="ind == 'd1' and id < 100", size=240 + is_certain.sum().item(), **design)
    certain = register[is_certain].groupby(["ind", "sc"]).size()
    assert found.sub(certain, fill_value=0).tolist() == sample_sizes(register[~is_certain], **design).tolist()


def test_respondents_take_the_whole_weight_of_a_class_that_spans_strata(register):
    sample = drawn(register, nonresponse={"probability": "0.3 * sc", "classes": ["ind"]})
    assert sample.groupby("ind")["weight"].sum().to_numpy() == pytest.approx(register.groupby("ind").size().to_numpy())


def test_inclusion_probabilities_allow_for_domains_that_are_left_out_at_random(register):
    sampler = prepared(config(register, design={"unsampled": {"count": 2}})).experiment.sampler
    rng = np.random.default_rng(0)
    counts = np.bincount(np.concatenate([sampler.draw(rng).rows for _ in range(200)]), minlength=len(register))
    probabilities = sampler.inclusion_probabilities()
    assert counts.sum() / 200 == pytest.approx(probabilities.sum(), rel=0.02)
    assert np.mean(counts / 200 / probabilities) == pytest.approx(1, rel=0.02)


def test_calibrated_weights_are_those_of_the_linear_method(register):
    sampler = prepared(config(register)).experiment.sampler
    x = np.column_stack([np.ones(len(register)), np.random.default_rng(1).gamma(2, size=len(register))])
    plain = sampler.draw(np.random.default_rng(0))
    d, sampled = plain.weights, x[plain.rows]
    multipliers = np.linalg.solve(sampled.T * d @ sampled, x.sum(axis=0) - d @ sampled)
    found = Calibrated(sampler, "x", x, x.sum(axis=0)).draw(np.random.default_rng(0))
    assert found.weights == pytest.approx(d * (1 + sampled @ multipliers))
