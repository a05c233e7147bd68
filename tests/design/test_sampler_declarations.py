"""A sampler gets only what it declares."""

from dataclasses import dataclass

import numpy as np
import pytest

import simstudy
from simstudy.design import samplers
from simstudy.design.samplers.base import DesignVariance, Sampler
from simstudy.design.samplers.proportional import ProportionalSampler
from simstudy.design.selection import Selection
from tests.helpers import EBLUP, HT, config, prepared, run

PPS = {"pps": "x"}


@dataclass(frozen=True, eq=False)
class Independent(ProportionalSampler):
    """Poisson sampling, by someone who gave no thought to its variance."""

    kind = "independent"

    def select(self, rng):
        rows = np.flatnonzero(rng.random(len(self.probabilities)) < self.probabilities)
        return Selection(rows, 1 / self.probabilities[rows], self.strata.take(rows), self.strata.sizes)


@pytest.fixture
def independent(monkeypatch):
    return lambda: monkeypatch.setattr(samplers, "_SELECTION_METHODS", (Independent,))


@pytest.mark.parametrize(
    "estimator",
    [HT | {"mse": "analytic"}, HT | {"mse": "population_bootstrap"}, {"method": "fay_herriot", "model": "x"}],
    ids=["analytic", "bootstrap", "fay_herriot"],
)
def test_whatever_needs_a_design_variance_is_refused_without_one(register, independent, estimator):
    prepared(config(register, estimator, design=PPS))
    independent()
    with pytest.raises(simstudy.ConfigError, match=r"variance under the design, but `design\.pps` declares none"):
        prepared(config(register, estimator, design=PPS))


@pytest.mark.parametrize(
    "more", [{}, {"unsampled": {"count": 1}}, {"unsampled": ["d1"]}, {"nonresponse": {"probability": 0.9}}]
)
def test_a_plugin_that_asks_for_the_variance_gets_none(register, independent, more):
    independent()
    sample = prepared(config(register, design=PPS | more)).experiment.sample(1)
    means, variances = simstudy.direct_means(sample)
    assert np.isfinite(means).sum() >= 7
    assert np.isnan(variances).all()
    assert np.isnan(simstudy.get_method("ht")(sample).mse()["total"]).all()


def test_a_model_s_mse_needs_no_design_variance_and_the_kind_keeps_results_apart(register, independent):
    study = config(register, EBLUP | {"mse": "analytic"}, design=PPS)
    run(study)
    independent()
    with pytest.raises(simstudy.StoreError, match="another design"):
        run(study)
    assert run(study, "other").estimates["mse"].notna().all()


def test_a_declared_formula_for_unequal_probabilities_is_used(register, monkeypatch):
    sampler = prepared(config(register, design=PPS)).experiment.sampler
    monkeypatch.setattr(Independent, "variance", DesignVariance.UNEQUAL_PROBABILITIES)
    drawn = Independent(sampler.strata, sampler.probabilities).draw(np.random.default_rng(0))
    assert drawn.stages.probabilities == pytest.approx(sampler.probabilities[drawn.rows])


@pytest.mark.parametrize(("body", "message"), [({}, "must declare its `kind`"), ({"kind": "pps"}, "both declare")])
def test_a_sampler_needs_a_kind_of_its_own(body, message):
    with pytest.raises(TypeError, match=message):
        type("Careless", (Sampler,), body)
