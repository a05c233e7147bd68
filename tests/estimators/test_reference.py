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


@pytest.mark.skipif(
    not os.environ.get("SIMSTUDY_REFERENCE"),
    reason="emdi's Austrian data are GPL and not shipped; set SIMSTUDY_REFERENCE to a folder with austria/ in it",
)
@pytest.mark.parametrize("name", ["austria", "austria_states"])
def test_austria(name):
    folder = Path(os.environ["SIMSTUDY_REFERENCE"]) / name
    assert_agrees(folder / "poverty.yaml", folder / "expected.csv")
