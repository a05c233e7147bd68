"""What the sample itself says of the estimates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.helpers import EBLUP, HT, drawn, make_register, survey

RATIO = {"name": "ratio", "method": "robust_ratio", "auxiliary": "x", "size": "wp"}
SYNTHETIC = {"name": "synthetic", "method": "robust_synthetic", "model": "x", "mse": "analytic"}
GREG = {"name": "GREG", "method": "greg", "model": "x"}
LAX = {"cv_limit": 1000}


@simstudy.estimator("scaled_ratio")
def scaled_ratio(sample, *, factor: float, gives_units: bool = False):
    found = simstudy.get_method("robust_ratio")(sample, auxiliary="x", size="wp")
    predictions = factor * found.predictions(sample.frame) if gives_units else None
    return simstudy.Estimate(factor * found.totals, mse=(0.02 * found.totals) ** 2, predictions=predictions)


@simstudy.estimator("predicts_units")
def predicts_units(sample):
    slope = (sample.weights @ sample.y) / (sample.weights @ sample.column("x"))
    return simstudy.predicted_totals(sample, slope * sample.frame.column("x"))


@pytest.fixture(scope="module")
def register():
    return make_register(8000, 20, effect=0.02)


def checked(register, *estimators, sample=None, **settings):
    sample = drawn(register, size=1600) if sample is None else sample
    return simstudy.estimate(survey(register, sample, *estimators, report=LAX, **settings), jobs=1)


@pytest.mark.parametrize("gives_units", [False, True])
def test_an_estimator_that_is_off_everywhere_raises_an_alarm_and_is_nowhere_ok(register, gives_units):
    method = {"method": "scaled_ratio", "gives_units": gives_units, "name": "{factor}"}
    results = checked(register, method | {"sweep": {"factor": [0.85, 1.0, 1.15]}})
    assert results.checks["alarm"].tolist() == ["too low", "none", "too high"]
    assert results.checks["total_gap"].tolist() == pytest.approx([-15, 0, 15], abs=2.5)
    assert results.estimates.groupby("estimator")["reliability"].agg(set).tolist() == [{"low"}, {"ok"}, {"low"}]
    assert (results.events["kind"] == "contradicted_whole").sum() == 2


@pytest.mark.parametrize(
    "method",
    [
        SYNTHETIC,
        {"method": "predicts_units"},
        {"method": "benchmark", "estimator": "synthetic", "to": "HT"},
    ],
    ids=lambda method: method["method"],
)
@pytest.mark.parametrize("indicator", ["total", "mean"])
def test_a_domain_that_a_model_misses_is_named(register, method, indicator):
    fallen = register.assign(y=register["y"] * np.where(register["ind"] == "d3", 0.5, 1))
    results = checked(fallen, HT, SYNTHETIC, method | {"name": "judged"}, indicators=[indicator])
    rows = results.estimates.query("estimator == 'judged'")
    assert rows.loc[rows["reliability"] == "low", "domain"].tolist() == ["d3"]
    (message,) = results.events.query("estimator == 'judged' and kind == 'contradicted'")["message"]
    assert f"contradict the {indicator} of d3 (" in message


def test_the_reference_is_the_difference_estimator(register):
    sample = drawn(register, size=1600)
    results = checked(register, SYNTHETIC, sample=sample)
    beta = results.parameters.set_index("parameter")["value"]

    def fitted(units):
        return beta["beta[Intercept]"] + beta["beta[x]"] * units["x"]

    residuals = (sample["weight"] * (sample["y"] - fitted(sample))).groupby(sample["ind"]).sum()
    estimates = results.estimates.set_index("domain")["estimate"]
    reference = (fitted(register).groupby(register["ind"]).sum() + residuals)[estimates.index]
    expected = [*np.polyfit(estimates, reference, 1), 100 * (estimates.sum() / reference.sum() - 1)]
    assert results.checks.loc[0, ["slope", "intercept", "total_gap"]].tolist() == pytest.approx(expected)


def test_a_sample_that_is_not_linked_is_checked_too(register):
    fallen = register.assign(y=register["y"] * np.where(register["ind"] == "d3", 0.5, 1))
    method = {"method": "robust_synthetic", "model": "x", "census": True}
    unlinked = checked(fallen, method, population={"id": None})
    pd.testing.assert_frame_equal(unlinked.checks, checked(fallen, method).checks)
    assert unlinked.events["message"].str.contains("contradict the total of .*d3").any()


@pytest.mark.parametrize("seed", range(3))
def test_a_true_model_with_skewed_errors_in_many_small_domains_raises_no_alarm(seed):
    rng = np.random.default_rng(seed)
    area, x = np.repeat(np.arange(400), 50), rng.normal(size=20_000)
    y = np.exp(3 + 0.2 * x + 0.15 * rng.normal(size=400)[area] + 0.8 * rng.normal(size=20_000))
    units = pd.DataFrame({"id": np.arange(20_000), "area": area, "x": x, "y": y})
    config = {
        "population": {"file": units.drop(columns="y"), "id": "id", "response": "y", "domain": "area"},
        "sample": {"file": units[::10].assign(w=10), "weights": "w", "strata": ["area"]},
        "indicators": ["mean", "head_count"],
        "threshold": 12,
        "estimators": [{"method": "ebp", "model": "x", "transform": "log"}],
    }
    checks = simstudy.estimate(config, jobs=1).checks
    assert checks["alarm"].tolist() == ["none", "none"]
    assert checks["contradicted"].max() < 0.05 * 400


def test_the_report_says_what_the_checks_mean(register):
    high = {"name": "high", "method": "scaled_ratio", "factor": 1.15}
    simstudy.estimate(survey(register, drawn(register, size=1600), HT, GREG, EBLUP, RATIO, high), "out", jobs=1)
    page = Path("out/report.html").read_text()
    assert "The total by high is too high over all domains, by about 1" in page
    assert "The sample raises no alarm for EBLUP, ratio." in page
    table = pd.read_csv("out/tables/checks_against_direct.csv")
    assert table["estimator"].tolist() == ["EBLUP", "ratio", "high"]
    assert list(table)[3:9] == ["intercept", "slope", "line_p", "chi_squared", "chi_squared_p", "overlap"]
