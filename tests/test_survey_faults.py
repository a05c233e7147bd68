"""The cases of tests/faults/surveys, each compared with the values from R that its expected.txt gives."""

import re
from pathlib import Path

import pytest

import simstudy
from tests.helpers import ROOT

CASES = ROOT / "tests" / "faults" / "surveys"


def estimated(case, **settings):
    results = simstudy.estimate(CASES / case / "study.yaml", jobs=1, settings=settings)
    table = results.estimates.assign(se=results.estimates["mse"] ** 0.5)
    return results, table.set_index(
        [name for name in ("variable", "indicator", "domain") if name in table]
    ).sort_index()


def said(results):
    return " ".join([*results.about["notes"], *results.events["message"]])


def test_every_case_has_a_test():
    tested = set(re.findall(r'"([a-z]+(?:-[a-z]+)+)"', Path(__file__).read_text()))
    assert {folder.name for folder in CASES.iterdir()} <= tested


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_a_missing_value_in_a_breakdown_changes_no_total(missing):
    results, table = estimated("breakdown-gap-advice", **{"population.missing": missing, "sample.missing": missing})
    assert table.loc["sales", "total"]["estimate"][["all", "east", "(missing)"]].tolist() == [85_035, 44_000, 20_000]
    assert "`fill_missing` in `derive`" in said(results)


def test_a_direct_estimator_has_a_breakdown_by_an_answer():
    rows = estimated("breakdown-sample-only")[1].loc["sales", "total"].loc[["no", "yes"]]
    assert [*rows["estimate"], *rows["se"]] == pytest.approx([64_675, 20_360, 4937.4, 4745.7], abs=0.05)


def test_a_missing_value_removes_its_row_for_one_variable_or_is_warned_of():
    row = estimated("gap-cuts-other-variable", **{"sample.missing": "each"})[1].loc["sales", "total", "all"]
    assert [row["estimate"], row["se"]] == pytest.approx([85_035, 1433.7], abs=0.05)
    assert re.search(
        r"Warning: .*although they have values of sales \(1\)", said(estimated("gap-cuts-other-variable")[0])
    )


def test_households_can_be_the_second_stage():
    table = estimated("households-in-certain-cluster", **{"sample.clusters": ["psu", "home"]})[1]
    assert table["se"].item() == pytest.approx(404.8, abs=0.05)
    assert "write `clusters: [psu, GROUP]`" in said(estimated("households-in-certain-cluster")[0])


def test_a_replicate_without_a_denominator_withholds_the_mse():
    results, table = estimated("jackknife-ratio-empty-replicate")
    assert table.loc["per_trainee", "reliability"].item() == "unknown"
    assert "denominator is 0 in some replicate" in said(results)


@pytest.mark.parametrize("clusters", [None, "id"])
def test_the_finite_population_correction_can_be_left_out(clusters):
    table = estimated("no-way-to-drop-fpc", **{"sample.fpc": False, "sample.clusters": clusters})[1]
    assert table.loc["sales", "total", "all"]["se"] == pytest.approx(16.685, abs=5e-4)


def test_a_ratio_to_a_register_column_uses_the_rows_that_have_its_variable():
    row = estimated("ratio-known-denominator-gap")[1].loc["pay", "ratio", "east"]
    assert [row["estimate"], row["se"]] == pytest.approx([30.03, 0.23], abs=0.005)


def test_a_ratio_with_a_constant_side_has_its_mse():
    assert estimated("ratio-loses-mse")[1].loc["per_firm", "se"].tolist() == pytest.approx([8.516, 11.909], abs=5e-4)


def test_a_total_under_rescaled_weights_is_as_precise_as_its_mean():
    assert estimated("rescaled-total-se")[1]["se"].tolist() == pytest.approx([0.661, 66.1], rel=1e-3)


def test_the_population_bootstrap_rescales_the_weights_too():
    table = estimated("rescaled-total-se", **{"estimators.1.mse": "population_bootstrap"})[1]
    assert table.loc["total", "se"].item() == pytest.approx(100 * table.loc["mean", "se"].item(), rel=0.02)


def test_rounding_error_is_not_a_standard_error():
    assert estimated("rounding-noise-as-se")[1]["reliability"].tolist() == ["unknown"] * 3


def test_student_intervals_cover_with_five_units_in_a_domain():
    def coverage(intervals):
        settings = {"report.intervals": intervals}
        results = simstudy.run(CASES / "t-intervals" / "c.yaml", "out", jobs=1, report=False, settings=settings)
        return results.tables["summary_mse"]["coverage"].item()

    assert coverage("normal") == pytest.approx(87.6, abs=0.05)
    assert coverage("student") == pytest.approx(95, abs=1.5)
