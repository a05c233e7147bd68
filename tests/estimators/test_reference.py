"""`estimate` against values from R."""

import os
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from tests.helpers import ROOT

REFERENCE = ROOT / "tests" / "reference"


def assert_agrees(config, expected_file):
    results = simstudy.estimate(config, jobs=1)
    assert "failure" not in set(results.events["level"])
    got = {(row.estimator, "parameter", "", row.parameter): row.value for row in results.parameters.itertuples()}
    for row in results.estimates.itertuples():
        got[row.estimator, "estimate", row.domain, row.indicator] = row.estimate
        got[row.estimator, "mse", row.domain, row.indicator] = row.mse
    expected = pd.read_csv(expected_file, dtype={"domain": str}, keep_default_na=False)
    expected = expected[expected["estimator"].isin(results.estimates["estimator"])]
    assert set(expected["estimator"]) == set(results.estimates["estimator"])
    expected["got"] = [got[row.estimator, row.quantity, row.domain, row.name] for row in expected.itertuples()]
    off = expected[~((expected["got"] - expected["expected"]).abs() <= expected["tolerance"])]
    assert off.empty, off.to_string()


@pytest.mark.parametrize("name", ["transformations", "robust", "slopes", "variance"])
def test_retail(name):
    assert_agrees(REFERENCE / "retail" / f"{name}.yaml", REFERENCE / "retail" / "expected.csv")


def test_extensions():
    assert_agrees(REFERENCE / "extensions.yaml", REFERENCE / "extensions.csv")


def test_two_levels():
    assert_agrees(REFERENCE / "two_levels" / "study.yaml", REFERENCE / "two_levels" / "expected.csv")


@pytest.mark.skipif(
    not os.environ.get("SIMSTUDY_REFERENCE"),
    reason="the data of emdi and sae are GPL and not shipped; set SIMSTUDY_REFERENCE to the folder that has them",
)
@pytest.mark.parametrize("name", ["austria/poverty", "austria_states/poverty", "corn/study", "milk/study"])
def test_published_data(name):
    config = Path(os.environ["SIMSTUDY_REFERENCE"]) / f"{name}.yaml"
    assert_agrees(config, config.with_name("expected.csv"))
