"""The summaries for groups of domains, against pandas on the stored replicates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import simstudy
from tests.helpers import EBLUP, HT, config, drawn, make_register, prepared, run, survey, write_config

REGIONS = {f"d{number}": "north" if number <= 3 else "south" for number in range(1, 9)}


@pytest.fixture
def register():
    units = make_register()
    units = units[units["id"] <= 400 + 100 * units["ind"].str[1].astype(int)]  # later domains are larger
    return units.assign(region=units["ind"].map(REGIONS))


@simstudy.estimator("patchy")
def patchy(sample):
    totals = sample.domains.sum(sample.y * sample.weights)
    totals[0] = np.nan
    totals[4] = np.nan if sample.rng.random() < 0.5 else totals[4]
    return totals


def expected_summary(estimates, truth, groups):
    rows = estimates if truth is None else estimates.merge(truth)
    rows = rows.assign(error=rows["estimate"] - rows["truth"], group=rows["domain"].map(groups))
    rows = rows.assign(square=rows["error"] ** 2)
    domains = rows.groupby(["group", "estimator", "domain"]).agg(
        bias=("error", "mean"), mse=("square", "mean"), truth=("truth", "mean")
    )
    domains["rrmse"] = 100 * domains["mse"] ** 0.5 / domains["truth"].abs()
    domains["bias"] = 100 * (domains["bias"] / domains["truth"]).abs()
    return domains.groupby(["group", "estimator"]).agg(
        domains=("rrmse", "size"),
        domains_with_rrmse=("rrmse", "count"),
        mean_rrmse=("rrmse", "mean"),
        median_rrmse=("rrmse", "median"),
        mean_abs_bias=("bias", "mean"),
        mean_mse=("mse", "mean"),
    )


def assert_summary(table, expected):
    actual = table.set_index(["group", "estimator"]).sort_index()[expected.columns]
    pd.testing.assert_frame_equal(actual, expected, check_dtype=False, check_index_type=False, rtol=1e-9)


def test_the_summaries_equal_pandas_and_leave_missing_estimates_out(register):
    estimators = HT | {"mse": "analytic"}, {"method": "patchy"}
    results = run(config(register, *estimators, replicates=12, report={"by": ["region", "population_size"]}))
    table = results.tables["summary_by_region"]
    assert_summary(table, expected_summary(results.estimates, results.truth, REGIONS))
    sizes = {domain: "small" if domain <= "d4" else "large" for domain in REGIONS}
    assert_summary(
        results.tables["summary_by_population_size"], expected_summary(results.estimates, results.truth, sizes)
    )
    table = table.set_index(["group", "estimator"])
    assert table.loc[("north", "patchy"), ["domains", "domains_with_rrmse"]].tolist() == [3, 2]
    counts = results.estimates.groupby(["estimator", "domain"])["estimate"].count()
    assert table.loc[("south", "patchy"), "replicates"] == counts["patchy", "d5"] < 12

    rows = results.estimates.merge(results.truth).query("estimator == 'HT' and domain <= 'd3'")
    rows = rows.assign(error=rows["estimate"] - rows["truth"])
    squares = rows.assign(square=(100 * rows["error"] / rows["truth"]) ** 2).pivot_table(
        "square", "replicate", "domain"
    )
    linearised = (squares / (2 * squares.mean() ** 0.5)).mean(axis=1)
    covers = 100 * (rows["error"].abs() <= norm.ppf(0.975) * rows["mse"] ** 0.5).groupby(rows["replicate"]).mean()
    assert table.loc[("north", "HT"), ["mcse", "coverage", "coverage_mcse"]].tolist() == pytest.approx(
        [linearised.sem(), covers.mean(), covers.sem()]
    )


def test_changing_the_grouping_computes_nothing_and_needs_no_data_afterwards(register, capsys):
    register["zone"] = np.where(register["region"] == "north", "01", "02")
    plain = run(write_config(register, HT, EBLUP))
    capsys.readouterr()
    run(write_config(register, HT, EBLUP, report={"by": "zone"}))
    assert "already stored" in capsys.readouterr().err
    Path("register.csv").unlink()
    grouped = simstudy.load("out")
    for key in ("population", "design_hash", "estimators"):
        assert grouped.manifest[key] == plain.manifest[key]
    assert grouped.tables["summary_by_zone"]["group"].tolist() == ["01", "01", "02", "02"]
    assert "summary_by_zone" not in run(write_config(register, HT, EBLUP)).tables


def test_aggregated_areas_are_grouped_by_a_derived_column(register):
    population = {"aggregate_to": "region", "derive": {"cold": "where(region == 'north', 'yes', 'no')"}}
    results = run(config(register, population=population, report={"by": "cold"}))
    expected = expected_summary(results.estimates, results.truth, {"north": "yes", "south": "no"})
    assert_summary(results.tables["summary_by_cold"], expected)


def test_each_variable_is_summarised_in_the_breakdowns_that_nest_in_the_groups(register):
    study = config(register, variables=["y", "wp"], breakdowns={"size": "sc", "cells": ["region", "sc"], "all": []})
    results = run(study | {"report": {"by": "region"}})
    table = results.tables["summary_by_region"]
    groups = REGIONS | {cell: cell[:5] for cell in results.domains.query("breakdown == 'cells'")["domain"]}
    assert set(table["breakdown"]) == {"domain", "cells"}
    assert set(table["variable"]) == {"y", "wp"}
    for (variable, breakdown), rows in table.groupby(["variable", "breakdown"]):
        estimates = results.estimates.query(f"variable == '{variable}' and breakdown == '{breakdown}'")
        assert_summary(rows, expected_summary(estimates, results.truth, groups))


def areas_study(by, **keys):
    file = pd.DataFrame({"area": list("abcdef"), "se": 1.0, "n": [2, 9, 9, 9, 9, None], "coast": [1, 1, 0, 0, 0, 0]})
    redraw = {"theta": "10 + normal()", "direct": "theta + se * normal()"}
    areas = {"file": file, "domain": "area", "estimate": "direct", "standard_error": "se", "truth": "theta"}
    return {
        "replicates": 4,
        "areas": areas | {"redraw": redraw, **keys},
        "estimators": [{"method": "fay_herriot", "model": "1"}],
        "report": {"by": by},
    }


def test_areas_are_grouped_by_a_column_and_by_their_sample_size():
    results = run(areas_study(["coast", "sample_size"], sample_size="n"))
    expected = expected_summary(results.estimates, None, dict(zip("abcdef", "110000", strict=True)))
    assert_summary(results.tables["summary_by_coast"], expected)
    sizes = results.tables["summary_by_sample_size"]
    assert dict(zip(sizes["group"], sizes["domains"], strict=True)) == {"small": 1, "large": 4, "unknown": 1}


def test_the_report_over_scenarios_stacks_the_summaries(register):
    results = run(config(register, scenarios={"seed": [1, 2]}, report={"by": "region"}))
    table = results.tables["summary_by_region"]
    assert table["seed"].tolist() == [1, 1, 2, 2]
    for label, scenario in results.scenarios.items():
        assert_summary(table[table["scenario"] == label], expected_summary(scenario.estimates, scenario.truth, REGIONS))


def test_each_grouping_gets_a_file_name_of_its_own(register):
    register = register.assign(Region=register["region"], sampling=register["region"], 地域=register["region"])
    results = run(config(register, report={"by": ["region", "Region", "sampling", "地域"]}))
    names = [name.removeprefix("summary_by_") for name in results.tables if name.startswith("summary_by_")]
    assert names == ["region", "region_2", "sampling_3", "4"]


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("regoin", "report.by: the population has no column 'regoin'. Did you mean 'region'"),
        ("sc", "'sc' must be constant within each value of 'ind', but it varies within d1, d2"),
        ("partial", "'partial' has no value in rows"),
    ],
)
def test_a_column_that_does_not_group_the_domains_is_refused_before_the_run(register, by, words):
    register["partial"] = register["region"].where(register["ind"] != "d2")
    with pytest.raises(simstudy.ConfigError, match=words):
        run(config(register, report={"by": by}))
    assert not Path("out").exists()


@pytest.mark.parametrize(("by", "words"), [("theta", "drawn again"), ("population_size", "`areas.population_size`")])
def test_groupings_that_a_study_of_areas_lacks(by, words):
    with pytest.raises(simstudy.ConfigError, match=words):
        prepared(areas_study(by))


def test_estimate_says_that_it_does_not_use_the_key(register, capsys):
    simstudy.estimate(survey(register, drawn(register), report={"by": "region"}), jobs=1, report=False)
    assert "do not apply here: replicates, report.by" in " ".join(capsys.readouterr().err.split())


@pytest.mark.slow
def test_the_table_is_written_in_every_format_and_numbered_on_the_page(register):
    run(config(register, report={"by": "region"}), report=True)
    assert sorted(path.suffix for path in Path("out/tables").glob("summary_by_region.*")) == [".csv", ".md", ".tex"]
    assert Path("out/tables/summary_by_region.md").read_text().startswith("Table ")
    assert "The domains are grouped by <code>region</code>." in Path("out/report.html").read_text()
