"""A new population in each replicate."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from simstudy.simulation.experiment import Task, run_task
from tests.helpers import HT, prepared, run, stored

LINEAR = {"y": "10 + 2 * x + 0.8 * normal(area) + 2 * normal()"}
EBLUP = {"name": "EBLUP", "method": "eblup", "model": "x"}


def study(*estimators, redraw=LINEAR, design=(), units=2000, **top):
    recipe = {"units": units, "draw": {"area": "ceil(id / 40)", "half": "id % 2", "x": "uniform()"}}
    return {
        "replicates": 6,
        "population": {"synthetic": recipe, "response": "y", "domain": "area", "redraw": redraw},
        "design": {"strata": ["area"], "allocation": "equal", "size": units // 5, **dict(design)},
        "estimators": list(estimators or [HT]),
        **top,
    }


def column(line, name="y", **lines):
    return prepared(study(redraw=lines | {"y": line}, units=20_000)).experiment.source.columns(1)[name]


@pytest.mark.parametrize("in_recipe", [False, True])
@pytest.mark.parametrize(
    ("line", "law"),
    [
        ("normal({})", stats.norm()),
        ("uniform({})", stats.uniform()),
        ("student_t(3, {})", stats.t(3)),
        ("gamma(0.7, {})", stats.gamma(0.7)),
        ("chi_squared(4, {})", stats.chi2(4)),
        ("pareto(2.5, {})", stats.pareto(2.5)),
        ("poisson(3, {})", stats.poisson(3)),
        ("chance(0.3, {})", stats.bernoulli(0.3)),
    ],
)
def test_each_distribution_is_what_it_says_and_can_draw_by_group(line, law, in_recipe):
    lines = {"each": line.format(""), "shared": line.format("area, half")}
    config = study(redraw=LINEAR if in_recipe else lines | LINEAR, units=8000)
    config["population"]["synthetic"]["draw"] |= lines if in_recipe else {}
    experiment = prepared(config).experiment
    each, shared = (
        experiment.frame.column(name) if in_recipe else experiment.source.columns(1)[name] for name in lines
    )
    by_cell = pd.Series(shared).groupby(experiment.frame.groups(["area", "half"]).codes)
    assert (by_cell.nunique() == 1).all()
    for values in (each, by_cell.first().to_numpy()):
        points = np.unique(values)
        shares = np.searchsorted(np.sort(values), points, side="right") / len(values)
        assert np.abs(shares - law.cdf(points)).max() < 1.95 / np.sqrt(len(values))  # Kolmogorov's 0.1%


def test_lines_build_on_each_other():
    y = column("where(k in [0, 1] and not x > 0.5, -1, log(k + 1, base=2)) + 0 * group_sum(k, area)", k="poisson(2)")
    source = prepared(study(redraw={"k": "poisson(2)", "y": "k"}, units=20_000)).experiment
    k, x = source.source.response(1), source.frame.column("x")
    assert y == pytest.approx(np.where((k <= 1) & (x <= 0.5), -1, np.log2(k + 1)))


@pytest.mark.parametrize(
    ("redraw", "changes", "message"),
    [
        ({"x": "normal()", **LINEAR}, {}, "already has a column of this name"),
        ({"y": "normal(0, 1)"}, {}, "add and multiply"),
        ({"y": "gamma(2, x)"}, {}, "only columns of groups"),
        ({"y": "gamma(1 + x, area)"}, {}, "the same throughout a group"),
        ({"y": "u + normal()", "u": "normal(area)"}, {}, "not drawn yet"),
        ({"y": "log(normal())"}, {}, "no finite number"),
        ({"y": "chance(2 * x)"}, {}, "between 0 and 1"),
        ({"z": "normal()"}, {}, "no column 'y'"),
        ({"y": "3 * x"}, {}, "no expression makes a random draw"),
        (LINEAR, {"allocation": "neyman", "variable": "y"}, "settled once"),
        ({"y": "exp(normal())"}, {"pps": "y", "fixed": True}, "cannot stay the same"),
        ({"y": "normal()"}, {"pps": "y"}, "positive sizes"),
    ],
)
def test_a_mistake_is_refused_with_its_reason(redraw, changes, message):
    with pytest.raises(simstudy.InputError, match=message):
        run(study(redraw=redraw, design=changes))


def test_the_truth_is_kept_for_each_replicate_and_no_estimator_sees_a_drawn_column():
    @simstudy.estimator("prying")
    def prying(sample):
        assert set(sample.frame.column_names) == {"id", "area", "half", "x"}
        return sample.domain_sum(sample.weights * sample.y)

    config = study({"method": "prying"}, redraw={"u": "normal(area)", "y": "5 + u + normal()"})
    results = run(config, "out")
    experiment, rows = prepared(config).experiment, results.estimates
    expected = [experiment.source.response(k).reshape(50, 40).sum(axis=1) for k in range(1, 7)]
    assert rows["truth"].to_numpy() == pytest.approx(np.ravel(expected))
    errors = (rows["estimate"] - rows["truth"]).to_numpy().reshape(6, 50)
    table = results.performance
    assert table["bias"].to_numpy() == pytest.approx(errors.mean(axis=0))
    assert table["mse"].to_numpy() == pytest.approx((errors**2).mean(axis=0))
    assert table["rrmse"].to_numpy() == pytest.approx(100 * table["rmse"] / np.mean(expected, axis=0))
    pd.testing.assert_frame_equal(pd.read_parquet("out/truth.parquet"), results.truth)
    assert results.page.subtitle.startswith("Model-based")
    assert results.manifest["format_version"] == 2


@pytest.mark.parametrize("design", [{"fixed": True}, {"unsampled": {"count": 5}}])
@pytest.mark.slow
def test_resuming_and_workers_change_no_number(design):
    bootstrapped = EBLUP | {"mse": {"method": "parametric_bootstrap", "draws": 3}}
    run(study(HT, design=design, replicates=3), "parts")
    parts = simstudy.run(study(HT, bootstrapped, design=design), "parts", jobs=2, report=False)
    whole = run(study(HT, bootstrapped, design=design), "whole")
    pd.testing.assert_frame_equal(stored(parts.folder), stored(whole.folder), check_exact=True)
    pd.testing.assert_frame_equal(parts.performance, whole.performance, check_exact=True)
    with pytest.raises(simstudy.StoreError, match="another population"):
        run(study(HT, design=design, redraw={"y": LINEAR["y"] + " + 1000 * (normal() > 9)"}), "parts")


@pytest.mark.slow
def test_under_its_own_model_the_eblup_has_the_mse_of_its_formula():
    results = run(study(EBLUP | {"mse": "analytic"}, design={"fixed": True}, replicates=300, report={"level": 80}))
    summary = results.tables["summary_mse"].iloc[0]
    assert summary["rmse_ratio"] == pytest.approx(1, abs=0.02)
    assert summary["coverage"] == pytest.approx(80, abs=1.2)


@pytest.mark.slow
def test_and_so_has_that_of_fay_and_herriot():
    recipe = {"units": 60, "draw": {"x": "uniform()", "se": "where(id <= 5, 0 / 0, 0.5 + uniform())"}}
    redraw = {"theta": "20 + 3 * x + normal()", "direct": "theta + se * normal()"}
    areas = {"synthetic": recipe, "domain": "id", "estimate": "direct", "standard_error": "se", "truth": "theta"}
    estimators = [{"method": "direct", "mse": "analytic"}, {"method": "fay_herriot", "model": "x", "mse": "analytic"}]
    config = {"replicates": 300, "areas": areas | {"redraw": redraw}, "estimators": estimators}
    results = simstudy.run(config, "out", jobs=1)
    assert results.tables["summary_mse"]["rmse_ratio"].tolist() == pytest.approx([1, 1], abs=0.02)
    split = results.tables["summary_by_sampling"]
    assert split[["domains", "count"]].drop_duplicates().to_numpy().tolist() == [["sampled", 55], ["unsampled", 5]]
    assert split.query("domains == 'unsampled'")["mean_mse"].item() == pytest.approx(1.07, abs=0.12)


@pytest.mark.parametrize(
    "design",
    [
        {"pps": "size"},
        {"pps": "size", "unsampled": ["1"]},
        {"nonresponse": {"probability": "size / (1 + size)", "reweight": "probability"}},
        {"nonresponse": {"probability": "size / (1 + size)", "reweight": "probability"}, "fixed": True},
    ],
)
def test_a_design_can_be_informative(design):
    redraw = {"e": "normal()", "size": "exp(0.5 * e)", "y": "10 + e"}
    experiment = prepared(study(redraw=redraw, design=design)).experiment
    samples = [experiment.sample(number) for number in range(1, 41)]
    y, weights = (np.concatenate([getattr(sample, name) for sample in samples]) for name in ("y", "weights"))
    assert y.mean() > 10.2
    assert np.average(y, weights=weights) == pytest.approx(10, abs=0.04)
    if design.get("fixed"):
        assert len(np.unique(np.concatenate([sample.index for sample in samples]))) == 400


@pytest.mark.slow
def test_a_function_can_take_the_place_of_the_lines_and_scenarios_vary_its_constant():
    Path("model.py").write_text(
        "def draw(frame, rng, level):\n"
        "    size = rng.uniform(1, 2, frame.size)\n"
        "    return {'y': level + frame.domains.spread(rng.normal(size=len(frame.domains))), 'size': size}\n"
    )
    config = study(redraw={"file": "model.py", "function": "draw"}, design={"pps": "size"}, indicators=["mean"])
    results = simstudy.run(config | {"scenarios": {"population.redraw.level": [10, 30]}}, "out", jobs=2, report=False)
    low, high = (item.estimates for item in results.scenarios.values())
    assert (high["truth"] - low["truth"]).to_numpy() == pytest.approx(20)
    assert low["estimate"].to_numpy() == pytest.approx(low["truth"])
    assert "mean_mse" in results.tables


@pytest.mark.parametrize("levels", [{}, {"second_level": ["area", "half"]}])
def test_ell_predicts_every_unit_without_its_domains_sample(levels):
    method = {"method": "ebp", "model": "x", "transform": "log", **levels}
    redraw = {"y": "exp(2 + x + 0.4 * normal(area) + 0.3 * normal(area, half) + 0.5 * normal())"}
    pair = [method | {"name": name, "predictor": name} for name in ("eb", "ell")]
    sample = prepared(study(*pair, redraw=redraw, indicators=["mean", "head_count"], threshold=9)).experiment.sample(1)
    simstudy.estimate_of(sample, "eb")
    found = simstudy.estimate_of(sample, "ell")
    fit = found.parameters
    mean = fit["beta[Intercept]"] + fit["beta[x]"] * sample.frame.column("x").reshape(50, 40)
    variance = fit["sigma2_u"] + fit["sigma2_e"] + fit.get("sigma2_second", 0)
    assert found.indicators["mean"] == pytest.approx(np.exp(mean + variance / 2).mean(axis=1))
    assert found.indicators["head_count"] == pytest.approx(stats.norm.cdf(np.log(9), mean, variance**0.5).mean(axis=1))


def test_effects_at_the_second_level_alone_are_those_of_finer_domains():
    method = {"name": "EB", "method": "ebp", "model": "x", "transform": "log"}
    redraw = {"y": "exp(2 + x + 0.3 * normal(area, half) + 0.5 * normal())"}
    config = study(method | {"second_level": ["area", "half"], "domain_effect": False}, redraw=redraw)
    experiment = prepared(config).experiment
    sample = experiment.sample(1)
    units = sample.frame.to_pandas().assign(cell=lambda table: table["area"].astype(str) + table["half"].astype(str))
    finer = {
        "population": {"file": units, "id": "id", "response": "y", "domain": "cell", "aggregate_to": "area"},
        "sample": {"file": sample.to_pandas(["id"])[["id", "y"]]},
        "estimators": [method],
    }
    expected = simstudy.estimate(finer, jobs=1).estimates["estimate"]
    assert simstudy.estimate_of(sample, "EB").totals == pytest.approx(expected, rel=1e-6)


def test_memory_does_not_grow_with_the_replicates():
    experiment = prepared(study(EBLUP, design={"fixed": True})).experiment
    tracemalloc.start()
    sizes = []
    for first in (1, 31, 61):
        run_task(experiment, Task(range(first, first + 30), ("EBLUP",)))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 5 * 8 * experiment.frame.size


def test_the_truth_of_a_group_of_areas_counts_each_by_its_size():
    file = pd.DataFrame({"area": range(6), "half": [1, 1, 1, 2, 2, 2], "units": [10, 10, 980, 5, 15, 30], "se": 1.0})
    redraw = {"theta": "10 * area + 0 * normal()", "direct": "theta"}
    areas = {"file": file, "domain": "area", "estimate": "direct", "standard_error": "se", "truth": "theta"}
    config = {
        "areas": areas | {"population_size": "units", "redraw": redraw},
        "breakdowns": {"half": ["half"]},
        "estimators": [{"method": "direct"}],
    }
    halves = simstudy.run(config, "out", jobs=1, replicates=2, report=False).performance.query("breakdown == 'half'")
    assert halves["truth"].tolist() == pytest.approx([19.7, 45])
    assert halves["rrmse"].tolist() == pytest.approx([0, 0], abs=1e-9)
