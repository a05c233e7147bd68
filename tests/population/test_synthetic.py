"""The synthetic populations against the published facts that they were fitted to."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import HT, prepared, run


def ht_rrmse(study):
    """Exact, by the variance formula."""
    units = study.population.table.to_pandas().assign(y=study.experiment.source.response(1))
    strata = units.groupby(["ind", "sc"])["y"].var().reset_index().merge(study.design.allocation)
    variance = strata.eval("population_size * (population_size / sample_size - 1) * y").groupby(strata["ind"]).sum()
    return 100 * np.sqrt(variance) / units.groupby("ind")["y"].sum()


def test_aida():
    study = prepared("aida")
    firms, samples = study.population.table.to_pandas(), study.design.allocation.groupby("ind")["sample_size"].sum()
    assert (len(firms), firms["ind"].nunique(), firms["sc"].nunique(), len(study.binding.estimators)) == (
        71_568,
        36,
        5,
        23,
    )
    assert "4730" not in samples
    assert (firms[["t2020", "t2018"]] == 0).mean().tolist() == pytest.approx([0.08, 0.20], abs=0.01)
    columns = [firms["t2020"], firms["t2018"], np.log1p(firms["t2020"]), np.log1p(firms["t2018"]), firms["wp"]]
    table_2 = [0.871, 0.657, 0.547, 0.622, 0.567, 0.627, 0.576, 0.790, 0.722, 0.626]
    assert np.corrcoef(columns)[np.triu_indices(5, 1)] == pytest.approx(table_2, abs=0.04)
    assert stats.kurtosis(firms["t2020"]) > 100
    assert samples.sum() == 5000
    assert [samples.min(), samples.max(), (samples <= 30).mean()] == pytest.approx([12, 905, 0.44], rel=0.1)
    assert ht_rrmse(study).mean() == pytest.approx(15.9882, rel=0.15)


def test_dutch():
    study = prepared("dutch_robust")
    firms, allocation = study.population.table.to_pandas(), study.design.allocation.set_index(["ind", "sc"])
    assert (len(allocation), *allocation.sum()) == (100, 63_958, 5_074)
    assert allocation.loc["52610"].to_numpy().tolist() == [[1441, 288], [431, 86], [21, 9], [7, 5], [4, 4]]
    assert firms.groupby("ind")["tto"].sum()[["52110", "52330", "52700"]].tolist() == pytest.approx(
        [3969, 71, 434], abs=1e-3
    )
    assert firms["tto"].corr(firms["tax1"]) == pytest.approx(0.996, abs=0.001)
    assert firms.nlargest(3, "tto").query("ind == '52610'")["sc"].tolist() == ["5"]
    assert ht_rrmse(study).mean() == pytest.approx(9.86, rel=0.15)

    def skewness(y, size):
        x = np.column_stack([pd.get_dummies(firms["sc"]), size]).astype(float)
        residuals = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
        cells = residuals.groupby([firms["ind"], firms["sc"]])
        return stats.skew(((residuals - cells.transform("mean")) / cells.transform("std")).dropna())

    assert skewness(firms["tto"], firms["wp"]) > 2
    assert abs(skewness(np.cbrt(firms["tto"]), firms["wp"] ** 0.125)) < 0.5


def test_the_symmetric_dutch_recipe_changes_only_the_year_before():
    new, old = (
        prepared("dutch_robust", {"population.synthetic": name}).population.table.to_pandas()
        for name in ("dutch_symmetric", "dutch")
    )
    pd.testing.assert_frame_equal(new.drop(columns="tax1"), old.drop(columns="tax1"))
    assert old["tax1"].sum() == pytest.approx(26285.1696, abs=1e-4)
    x = np.column_stack([pd.get_dummies(new["sc"]), new["tax1"], new["wp"], new["tax1"] * new["wp"]]).astype(float)
    y, weights = new["tto"].to_numpy(), np.ones(len(new))
    for _ in range(40):  # Huber's regression, by plain reweighting
        residuals = y - x @ np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ y)
        weights = np.minimum(1, 1.345 * np.median(np.abs(residuals)) / 0.6745 / np.abs(residuals))
    low, middle, high = np.quantile(residuals, [0.01, 0.5, 0.99])
    assert abs(high + low - 2 * middle) / (high - low) < 0.08
    assert stats.kurtosis(residuals) > 20
    totals = new.groupby("ind")[["tto", "tax1"]].sum()
    assert (totals["tto"] / totals["tax1"]).std() < 0.02


def test_dutch_gregs():
    by_cell = {"name": "Smith", "method": "greg", "model": "tax1", "by": ["ind", "size_group"]}
    by_domain = {"name": "Krieg", "method": "greg", "model": "C(sc) + wp", "by": ["ind"]}
    results = run("dutch_robust", replicates=100, settings={"estimators": [HT, by_cell, by_domain]})
    rrmse = results.ranking.set_index("estimator")["mean_rrmse"]
    assert rrmse[["Smith", "Krieg"]].tolist() == pytest.approx([3.78, 9.52], rel=0.15)


@pytest.mark.parametrize("name", ["aida", "aida_robust", "dutch_robust", "dutch_transformed", "poverty", "beyond"])
@pytest.mark.slow
def test_bundled_studies_run_without_a_failure(name):
    results = run(name, replicates=1)
    assert "failure" not in set(results.events["level"])
    assert results.estimates.query("estimator != 'direct'")["estimate"].notna().all()
    assert "Synthetic" in results.page.remark
