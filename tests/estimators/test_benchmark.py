import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import ConfigError
from tests.helpers import HT, LOG_EBP, config, drawn, prepared, run, survey

SCALED = {"name": "scaled", "method": "benchmark", "estimator": "EBP", "by": ["sector"]}
SECTOR = {f"d{number}": "ab"[number > 3] for number in range(1, 9)}


@pytest.fixture
def sectors(register):
    return register.assign(sector=register["ind"].map(SECTOR))


def sums(sectors, item):
    """Totals and numbers of poor units, by estimator and domain."""
    sample = drawn(sectors)
    rows = simstudy.estimate(
        survey(sectors, sample, HT, LOG_EBP, item, indicators=["total", "head_count"], threshold=3)
    ).estimates
    rows["estimate"] *= np.where(rows["indicator"] == "total", 1, rows["population_size"])
    observed = (
        sample.assign(total=sample["y"], head_count=sample["y"] < 3).groupby("ind")[["total", "head_count"]].sum()
    )
    return rows.pivot(index="domain", columns=["estimator", "indicator"], values="estimate"), observed


def test_each_group_meets_its_target_and_observed_units_stay(sectors):
    found, observed = sums(sectors, SCALED | {"to": "HT"})
    pd.testing.assert_frame_equal(found["scaled"].groupby(SECTOR).sum(), found["HT"].groupby(SECTOR).sum())
    factors = (found["scaled"] - observed) / (found["EBP"] - observed)
    assert factors.groupby(SECTOR).std().max(axis=None) < 1e-12
    assert (factors != 1).all(axis=None)


def test_published_figures_are_met_and_no_head_count_passes_one(sectors):
    pd.DataFrame({"sector": ["b", "a"], "total": [4000, 2500], "head_count": [0.3, 0.85]}).to_csv("f.csv", index=False)
    found, observed = sums(sectors, SCALED | {"figures": "f.csv"})
    by_sector = found["scaled"].groupby(SECTOR).sum()
    assert by_sector[["total", "head_count"]].to_numpy() == pytest.approx(
        np.array([[2500, 0.85 * 450], [4000, 0.3 * 750]])
    )
    unsampled = 150 - drawn(sectors).groupby("ind").size()
    assert (found["scaled", "head_count"] - observed["head_count"] - unsampled).max() == pytest.approx(0, abs=1e-9)


def test_a_bootstrap_benchmarks_to_its_own_population(sectors):
    """With a figure for every domain, no error is left."""
    sectors.groupby("ind")["y"].sum().rename("total").to_csv("f.csv")
    item = SCALED | {"figures": "f.csv", "by": ["ind"], "mse": {"method": "parametric_bootstrap", "draws": 4}}
    rows = run(config(sectors, LOG_EBP, item), replicates=1).estimates.query("estimator == 'scaled'")
    assert rows["mse"].max() < 1e-18


def test_changed_figures_are_computed_again(sectors):
    for total in (3000, 3500):
        pd.DataFrame({"sector": ["a", "b"], "total": total}).to_csv("f.csv", index=False)
        rows = run(config(sectors, LOG_EBP, SCALED | {"figures": "f.csv"}), replicates=1).estimates
        assert rows.query("estimator == 'scaled'")["estimate"].sum() == pytest.approx(2 * total)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "either"), ({"to": "EBP", "by": ["sc"]}, "more than one"), ({"figures": "f.csv"}, "only one has b, c")],
)
def test_mistakes(sectors, options, message):
    pd.DataFrame({"sector": ["a", "c"], "total": 1}).to_csv("f.csv", index=False)
    with pytest.raises(ConfigError, match=message):
        prepared(config(sectors, LOG_EBP, SCALED | options))
