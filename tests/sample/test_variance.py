"""Design variances of clustered, calibrated and replicate-weighted samples."""

import itertools

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.design.selection import Selection, Stages
from simstudy.report.measures.mse_quality import MseQuality
from simstudy.simulation.outcome import evaluate
from tests.helpers import EBLUP, HT, ROOT, config, drawn, groups, make_register, prepared, run, survey

FOLDER = ROOT / "tests" / "reference" / "clusters"
GREG = {"name": "GREG", "method": "greg", "model": "x"}
ANALYTIC = {"mse": "analytic"}
CLUSTERS = {"strata": "region", "clusters": "town"}
DESIGNS = {
    "two_stage": CLUSTERS,
    "with_replacement": CLUSTERS,
    "calibrated": CLUSTERS | {"weights": "calibrated", "calibrated_on": "x"},
    "jackknife": {"replicate_weights": {"columns": "jackknife*", "method": "jackknife"}},
    "stratified": {
        "replicate_weights": {"columns": "stratified*", "scale": [4 / 5] * 5 + [6 / 7] * 7, "centre": "estimate"}
    },
    "bootstrap": {"replicate_weights": {"columns": [f"bootstrap{k}" for k in range(1, 11)], "method": "bootstrap"}},
    "fay": {"replicate_weights": {"columns": "bootstrap*", "method": "brr", "rho": 0.3}},
}


def estimated(design, *estimators, id_column="id", **sample):
    population = pd.read_csv(FOLDER / "population.csv").drop(columns=[] if design == "two_stage" else "town")
    study = {
        "population": {"file": population, "id": id_column, "response": "y", "domain": "ind"},
        "sample": {"file": FOLDER / "sample.csv", "weights": "w", **DESIGNS.get(design, {}), **sample},
        "indicators": ["total", "mean"],
        "estimators": list(estimators),
    }
    return simstudy.estimate(study, jobs=1)


@pytest.mark.parametrize("id_column", ["id", None])
@pytest.mark.parametrize("design", DESIGNS)
def test_variances_equal_those_of_r_s_survey(design, id_column):
    results = estimated(design, HT | ANALYTIC, GREG | ANALYTIC, id_column=id_column)
    expected = pd.read_csv(FOLDER / "expected.csv").query("design == @design")[["total", "mean", "greg"]]
    assert results.estimates["mse"][:12].to_numpy() == pytest.approx(expected.to_numpy().T.ravel(), rel=1e-8)
    assert not [note for note in results.about["notes"] if "vary within" in note or "reproduce" in note]


@pytest.mark.parametrize("design", ["two_stage", "calibrated"])
def test_the_population_bootstrap_resamples_clusters_and_calibrates_again(design):
    """Copying 5 and 7 clusters shrinks the variance by a sixth, and 600 draws leave 6% of Monte Carlo error."""
    bootstrap = HT | {"name": "bootstrap", "mse": {"method": "population_bootstrap", "draws": 600}}
    mse = (
        estimated(design, HT | ANALYTIC, bootstrap).estimates.query("indicator == 'total'").groupby("estimator")["mse"]
    )
    assert 0.6 < mse.sum()["bootstrap"] / mse.sum()["HT"] < 1.05


def test_undeclared_weighting_gets_a_warning_and_what_cannot_fit_is_refused():
    assert "the weights vary within strata" in " ".join(estimated("none", HT, strata="region").about["notes"])
    assert "do not reproduce" in " ".join(estimated("none", HT, calibrated_on="x").about["notes"])
    with pytest.raises(simstudy.ConfigError, match=r"does not fit `sample\.clusters`"):
        estimated("two_stage", EBLUP | {"model": "x"} | ANALYTIC)
    with pytest.raises(simstudy.ConfigError, match=r"does not fit `sample\.replicate_weights`"):
        estimated("jackknife", HT | {"mse": "population_bootstrap"})
    with pytest.raises(simstudy.DataError, match="`multipliers: true`"):
        estimated("none", HT, replicate_weights={"columns": ["x", "region"], "method": "brr"})


def test_the_two_stage_variance_is_unbiased_over_all_samples_of_a_tiny_population():
    y = np.random.default_rng(0).lognormal(0, 1, 12)
    register = pd.DataFrame({"id": range(12), "ind": "a", "y": y})
    experiment = prepared(
        config(register, HT | ANALYTIC, design={"strata": [], "allocation": "equal", "size": 4})
    ).experiment
    template, outcomes = experiment.sample(1), []
    stages = Stages(groups([0, 0, 1, 1]), np.full(4, 2 / 4), np.full(4, 2 / 3))
    for first, second in itertools.combinations(range(4), 2):
        for pair in itertools.product(*(itertools.combinations(range(3 * c, 3 * c + 3), 2) for c in (first, second))):
            selection = Selection(rows := np.ravel(pair), np.full(4, 3.0), groups([0] * 4), np.array([12]), stages)
            sample = template.with_units(template.frame, selection, y[rows])
            outcome = evaluate(sample, experiment.estimators[0], True)
            outcomes.append((outcome.estimates.item(), outcome.mse.item()))
    estimates, variances = np.array(outcomes).T
    assert variances.mean() == pytest.approx(estimates.var())


@pytest.mark.parametrize(
    "design",
    [
        {"pps": "size", "size": 400},
        {"clusters": {"column": "town", "units": 8}, "size": 40},
        {"clusters": {"column": "town", "units": 8}, "size": 40, "pps": "size"},
    ],
)
def test_the_same_formulas_hold_under_a_study_s_designs(design):
    rng, register = np.random.default_rng(3), make_register(2000, 4)
    register = register.assign(
        town=np.arange(2000) // 20, size=1 + 9 * (register["id"] < 30), x=rng.uniform(1, 5, 2000)
    )
    register["y"] = 2 * register["x"] + rng.normal(0, 1, 100)[register["town"]] + rng.normal(0, 1, 2000)
    design = {"strata": [], "allocation": "equal", **design}
    results = run(config(register, HT | ANALYTIC, GREG | ANALYTIC, design=design, replicates=500))
    summary = MseQuality(results.by_indicator["total"]).summary()
    assert summary["rmse_ratio"].to_numpy() == pytest.approx(1, abs=0.07)


def test_the_report_marks_what_passes_the_cv_limit(register):
    study = survey(register, drawn(register), HT | ANALYTIC, GREG, report={"cv_limit": 12})
    simstudy.estimate(study, "out", jobs=1)
    table = pd.read_csv("out/estimates.csv")
    assert set(table["reliability"]) == {"ok", "low", "unknown"}
    assert (table["reliability"] == "low").equals(table["cv"] > 12)
