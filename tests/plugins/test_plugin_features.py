"""What research needs of a plugin: files, data frames, scikit-learn, intervals, measures and costs."""

import pickle
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import simstudy
from tests.helpers import HT, config, drawn, estimates, prepared, run, stored


@simstudy.estimator("from_file")
def from_file(sample, *, table: simstudy.File):
    return np.full(len(sample.domains), float(table.read_text()))


@simstudy.estimator("from_paths")
def from_paths(sample, *, table: list[Path]):
    return np.full(len(sample.domains), float(table[0].read_text()))


@pytest.mark.parametrize(
    "method", [{"method": "from_file", "table": "w.txt"}, {"method": "from_paths", "table": ["study/w.txt"]}]
)
def test_a_changed_file_is_noticed(register, method):
    Path("study").mkdir()
    register.to_csv("study/register.csv", index=False)
    Path("study/s.yaml").write_text(yaml.safe_dump(config("register.csv", method)))
    for value in (1, 2):
        Path("study/w.txt").write_text(str(value))
        assert set(run("study/s.yaml", "out").estimates["estimate"]) == {value}


def test_a_file_counts_by_its_content_and_travels_to_a_cluster(register, capsys):
    Path("w.txt").write_text("3")
    study = config(register, {"method": "from_file", "table": "w.txt"})
    run(study, "out")
    parcel = pickle.dumps(prepared(study).experiment.parcel())
    shutil.move("w.txt", "moved.txt")
    assert pickle.loads(parcel).content.replicate(1, ["from_file"])[0].estimates[0, 0] == 3
    run(config(register, {"method": "from_file", "table": "moved.txt"}), "out")
    assert "already stored" in capsys.readouterr().err
    with pytest.raises(simstudy.ConfigError, match="table: there is no file"):
        run(study)


def test_the_data_frames_hold_the_sample_and_the_register(register):
    register["village"] = "v" + (register["id"] % 60).astype(str)
    design = {"strata": ["ind"], "allocation": "equal", "size": 240}
    sample = prepared(config(register, HT, design=design)).experiment.sample(1)
    units, whole = sample.to_pandas(), sample.frame.to_pandas()
    assert "y" not in whole
    assert units["y"].tolist() == register.set_index("id").loc[units["id"], "y"].tolist()
    pd.testing.assert_frame_equal(whole.iloc[units["row"]].reset_index(drop=True), units[list(whole)])
    assert units.groupby("stratum", observed=True)["weight"].sum().tolist() == [150] * 8
    whole.loc[0, "x"] = -1
    assert sample.frame.column("x")[0] > 0
    assert sample.clusters is None

    design = {"strata": [], "allocation": "equal", "size": 10, "clusters": {"column": "village", "units": 4}}
    sample = prepared(config(register, HT, design=design)).experiment.sample(1)
    units = sample.to_pandas(["village"])
    assert list(units) == ["village", "domain", "y", "weight", "row", "cluster"]
    assert units.groupby("cluster", observed=True)["village"].nunique().tolist() == [1] * 10
    assert sample.strata is None


def test_a_scikit_learn_regressor_is_an_estimator(register):
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline

    @simstudy.estimator("learnt")
    def learnt(sample, *, model: simstudy.Formula, is_random: bool = False):
        regressor = make_pipeline(ExtraTreesRegressor(3, bootstrap=True)) if is_random else LinearRegression()
        return simstudy.regressor_totals(sample, regressor, model, weighted=not is_random, census=True)

    sample = drawn(register)
    slope, intercept = np.polyfit(sample["x"], sample["y"], 1, w=np.sqrt(sample["weight"]))
    expected = (intercept + slope * register["x"]).groupby(register["ind"]).sum()
    assert estimates(register, sample, {"method": "learnt", "model": "x"})["learnt"].to_numpy() == pytest.approx(
        expected
    )
    study = config(register, {"method": "learnt", "model": "x", "is_random": True}, replicates=2)
    pd.testing.assert_frame_equal(stored(run(study, "first").folder), stored(run(study, "second").folder))


def test_a_study_judges_intervals_that_come_without_an_mse(register):
    @simstudy.estimator("banded")
    def banded(sample):
        totals = sample.domain_sum(sample.weights * sample.y)
        return simstudy.Estimate(totals, interval=(0.9 * totals, 1.2 * totals))

    results = simstudy.run(config(register, {"method": "banded"}, replicates=10), "out", jobs=1)
    rows = results.estimates.merge(results.truth)
    covered = rows["truth"].between(0.9 * rows["estimate"], 1.2 * rows["estimate"])
    assert results.tables["summary_mse"].loc[0, ["coverage", "replicates"]].tolist() == pytest.approx(
        [100 * covered.mean(), 10]
    )
    assert results.events.empty


def test_a_measure_of_ones_own_is_stored_with_its_monte_carlo_error(register):
    Path("own.py").write_text(
        "import simstudy\nsimstudy.measure('drift')(lambda estimates, truths: 100 * (estimates / truths - 1).mean())\n"
    )
    run(config(register, HT, plugins="own.py", report={"measures": ["drift"]}, replicates=20), "out")
    Path("own.py").unlink()
    results = simstudy.load("out")
    table = results.performance
    assert list(table)[-2:] == ["drift", "drift_mcse"]
    assert table[["drift", "drift_mcse"]].to_numpy() == pytest.approx(
        table[["relative_bias", "relative_bias_mcse"]].to_numpy()
    )
    assert results.tables["own_measures"]["drift"][0] == pytest.approx(table["relative_bias"].mean())
    assert "drift" not in run(config(register, HT, replicates=21), "out").performance
    with pytest.raises(simstudy.ConfigError, match="no plugin defines 'drift'"):
        run(config(register, HT, report={"measures": ["drift"]}))


def test_a_study_says_what_each_estimator_cost(register):
    @simstudy.estimator("sleepy")
    def sleepy(sample):
        time.sleep(0.05)
        return sample.domain_sum(sample.y)

    costs = run(config(register, HT, {"method": "sleepy"}, replicates=3)).tables["costs"].set_index("estimator")
    assert costs.loc["sleepy", "milliseconds"] >= 50
    assert costs["share_of_time"].sum() == pytest.approx(100)
