import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simstudy import ConfigError, DataError, Sample
from simstudy.design.samplers.stratified import choose
from simstudy.design.selection import Selection
from simstudy.estimators.direct import horvitz_thompson
from tests.helpers import EBLUP, HT, config, groups, make_register, prepared, run

CLUSTERS = {"strata": ["sc"], "clusters": {"column": "town", "units": 2}, "size": 12}
DESIGNS = {
    "stratified": {},
    "take-all": {"take_all": "x > 12"},
    "pps": {"pps": "x", "strata": ["ind"]},
    "clusters": CLUSTERS,
    "pps clusters": CLUSTERS | {"pps": "x"},
    "non-response": {"nonresponse": {"probability": "where(wp > 3, 0.9, 0.5)", "reweight": "probability"}},
}


@pytest.fixture
def small():
    return make_register(150, 3).assign(town=np.arange(150) // 15)


def test_ht_and_its_variance_are_exactly_unbiased_over_all_samples():
    y = np.array([1.0, 5, 9, 2, 40, 7, 3, 11, 6])
    register = pd.DataFrame(
        {"id": range(9), "ind": list("aaaabbbbb"), "sc": [1, 1, 2, 2, 1, 1, 2, 2, 2], "x": y, "y": y}
    )
    study = prepared(config(register, design={"strata": ["sc"], "allocation": "equal", "size": 4, "minimum": 2}))
    frame, strata = study.experiment.frame, study.experiment.sampler.strata
    totals, variances = [], []
    for parts in itertools.product(*(itertools.combinations(units, 2) for units in strata.members())):
        rows = np.sort(np.concatenate(parts))
        selection = Selection(rows, strata.sizes[strata.codes[rows]] / 2, strata.take(rows), strata.sizes)
        estimate = horvitz_thompson(Sample(frame, selection, y[rows]))
        totals.append(np.nan_to_num(estimate.totals))
        variances.append(np.nan_to_num(estimate.mse()["total"]))
    assert len(totals) == 60
    assert np.mean(totals, axis=0) == pytest.approx([17, 67], rel=1e-12)
    assert np.mean(variances, axis=0) == pytest.approx(np.var(totals, axis=0), rel=1e-12)


def test_every_sample_of_a_stratum_is_equally_likely():
    rng, strata = np.random.default_rng(0), groups([0, 1, 0, 1, 0, 1, 0, 1, 1])
    counts = Counter(tuple(choose(strata, np.array([2, 4]), rng)) for _ in range(6000))
    assert len(counts) == 6 * 5
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("name", DESIGNS)
def test_inclusion_frequencies_match_the_probabilities(small, name):
    sampler = prepared(config(small, design={"size": 50} | DESIGNS[name])).experiment.sampler
    probabilities, rng, draws = sampler.inclusion_probabilities(), np.random.default_rng(0), 3000
    selections = [sampler.draw(rng) for _ in range(draws)]
    counts = np.bincount(np.concatenate([selection.rows for selection in selections]), minlength=150)
    assert (probabilities > 0).all()
    assert (np.abs(counts - draws * probabilities) <= 4 * np.sqrt(draws * probabilities * (1 - probabilities))).all()
    assert selections[0].weights == pytest.approx(1 / probabilities[selections[0].rows])
    if name in ("stratified", "take-all", "pps"):
        assert {len(selection.rows) for selection in selections} == {50}


def test_probabilities_follow_the_stated_design(small):
    def probabilities(name):
        study = prepared(config(small, design={"size": 50} | DESIGNS[name]))
        return study.population.table.to_pandas().assign(p=study.experiment.sampler.inclusion_probabilities())

    assert (probabilities("take-all").query("x > 12")["p"] == 1).all()
    uncertain = probabilities("pps").query("p < 1")
    assert (uncertain["p"] / uncertain["x"]).groupby(uncertain["ind"]).std().max() < 1e-12
    assert (probabilities("non-response")["p"] / probabilities("stratified")["p"]).round(9).isin([0.5, 0.9]).all()


def test_reweighting_in_classes_removes_the_bias_of_non_response(register):
    def bias(reweight):
        nonresponse = {"probability": "0.45 + 0.15 * sc", "reweight": reweight}
        results = run(config(register, design={"nonresponse": nonresponse, "minimum": 10}, replicates=150), reweight)
        return results.performance["relative_bias"].mean()

    assert abs(bias("classes")) < 1
    assert bias("none") < -10


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_runs_with_domains_that_cut_across_the_strata(small, name):
    results = run(config(small, HT, EBLUP | {"model": "x"}, design={"size": 50} | DESIGNS[name] | {"strata": ["sc"]}))
    assert results.estimates.query("estimator == 'EBLUP'")["estimate"].notna().all()


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("clusters", HT | {"mse": {"method": "neighbour_bootstrap", "match": "x"}}),
        ("non-response", {"method": "greg", "model": "x", "mse": "analytic"}),
        ("non-response", HT | {"mse": "population_bootstrap"}),
        ("clusters", EBLUP | {"mse": "parametric_bootstrap"}),
        ("non-response", {"method": "fay_herriot", "model": "x"}),
    ],
)
def test_an_mse_estimator_that_does_not_fit_the_design_is_refused(small, name, estimator):
    with pytest.raises(ConfigError, match="does not fit `design"):
        prepared(config(small, estimator, design=DESIGNS[name]))


def test_a_size_of_zero_is_refused_for_pps(small):
    small.loc[4, "x"] = 0
    with pytest.raises(DataError, match=r"'x' is 0 or negative in row 5"):
        prepared(config(small, design={"pps": "x", "size": 50}))
