"""The cases in tests/faults/margins, in which `robust_ratio` or the neighbour bootstrap once misled."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

import simstudy
from tests.helpers import prepared
from tests.test_faults import FAULTS, each, run_case

CASES = [
    f"margins/{name}"
    for name in ("boom-of-some-units", "cross-cutting-margin", "losses-in-a-sector", "ratio-with-independent-zeros")
]
BOOM, MARGIN, LOSSES, ZEROS = CASES
SHOCKED = ["D00", "D01", "D02"]


def surveys(count):
    """Yield the results of `estimate` with robust_ratio for the first samples of the study in the current folder."""
    study = prepared("c.yaml")
    given = yaml.safe_load(Path("c.yaml").read_text(encoding="utf-8"))
    units = study.population.table.to_pandas()
    for replicate in range(1, count + 1):
        selection = study.experiment.sample(replicate).selection
        sample = units.iloc[selection.rows].assign(weight=selection.weights)
        survey = {
            "population": given["population"] | {"file": pd.read_csv("pop.csv").drop(columns="current")},
            "sample": {"file": sample, "weights": "weight", "strata": ["domain", "sc"]},
            "estimators": given["estimators"][:1],
            "report": {"cv_limit": 1000},
        }
        yield simstudy.estimate(survey, jobs=1)


def test_every_case_has_a_test():
    assert {f"margins/{path.parent.name}" for path in FAULTS.glob("margins/*/cmd.txt")} == set(CASES)


@each([MARGIN])
def test_a_region_that_falls_is_corrected_and_its_cv_shows_its_error(case):
    assert run_case(case)[0] == 0
    results = simstudy.load("out")
    fallen = "estimator == 'RR' and domain == 'R1'"
    assert abs(results.performance.query(fallen)["relative_bias"].item()) < 7
    quality = results.tables["mse_quality"].query(fallen).iloc[0]
    assert quality["coverage"] >= 85
    assert quality["rmse_ratio"] == pytest.approx(1, abs=0.25)


@each([MARGIN])
def test_the_bias_of_a_region_that_falls_vanishes_as_the_sample_grows(case):
    shutil.copytree(FAULTS / case, ".", dirs_exist_ok=True)
    register = pd.concat([pd.read_csv("pop.csv")] * 10, ignore_index=True)
    register.assign(id=register.index).to_csv("pop.csv", index=False)
    settings = {"design.size": 4000, "estimators.1.mse": None}
    performance = simstudy.run("c.yaml", "out", jobs=1, report=False, settings=settings).performance
    assert abs(performance.query("estimator == 'RR' and domain == 'R1'")["relative_bias"].item()) < 2


@each([BOOM])
def test_domains_in_which_some_units_boom_are_marked_more_often_than_others(case):
    shutil.copytree(FAULTS / case, ".", dirs_exist_ok=True)
    estimates = pd.concat(results.estimates for results in surveys(20))
    is_low, is_shocked = estimates["reliability"] == "low", estimates["domain"].isin(SHOCKED)
    assert is_low[is_shocked].mean() > 0.15
    assert is_low[~is_shocked].mean() < 0.02


@each([LOSSES])
def test_a_response_with_losses_gets_an_mse_and_its_negative_domains_are_marked(case):
    assert run_case(case)[0] == 0
    results = simstudy.load("out")
    accepted = results.estimates.query("estimator == 'RR' and replicate <= 20").dropna(subset="estimate")
    assert accepted["replicate"].nunique() == 20
    assert accepted["mse"].notna().all()
    assert set(results.events.query("estimator == 'RR'")["kind"]) == {"negative_total"}
    (survey,) = surveys(1)
    assert survey.estimates["mse"].notna().all()
    assert set(SHOCKED) <= set(survey.estimates.query("reliability == 'low'")["domain"])
    (message,) = survey.events.query("kind == 'negative_total'")["message"]
    assert all(domain in message for domain in SHOCKED)


@each([ZEROS])
def test_a_ratio_of_variables_with_independent_zeros_has_its_true_cv(case):
    assert run_case(case)[0] == 0
    overall = pd.read_csv("out/estimates.csv").query("variable == 'r' and breakdown == 'all'")
    assert overall["cv"].tolist() == pytest.approx([5.7, 5.7], rel=0.1)
