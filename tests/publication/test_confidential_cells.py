"""Which cells are confidential, and that nothing which may be released shows them."""

import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import simstudy
from simstudy.base.masking import without_numbers
from simstudy.commands.console_output import print_survey
from tests.helpers import ROOT

CENSUS = ROOT / "tests" / "files" / "confidential"
RULES = {"contributors": 3, "p": 15}
BREAKDOWNS = {"cell": ["area", "size"], "size": ["size"], "all": []}
SECRET = 7_654_321.0


def firms(seed=0, count=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": range(count),
            "area": rng.choice(list("ABCD"), count),
            "size": rng.choice(["small", "medium", "large"], count, p=[0.6, 0.25, 0.15]),
            "x": rng.lognormal(0, 1.5, count),
            "y": rng.lognormal(3, 2, count),
            "z": rng.lognormal(3, 2, count) * rng.choice([-1, 0, 1], count),
            "w": rng.choice([1.0, 1.2], count),
        }
    )


def config(units, population=(), **changes):
    register = units.drop(columns=["y", "z", "w"])
    return {
        "population": {"file": register, "id": "id", "domain": "area", "response": "y", **dict(population)},
        "sample": {"file": units[["id", "y", "z", "w"]], "weights": "w", "rescale_weights": False},
        "breakdowns": BREAKDOWNS,
        "estimators": [{"method": "ht"}],
        "report": {"confidential": RULES},
    } | changes


def estimate(units, out=None, **changes):
    return simstudy.estimate(config(units, **changes), out, jobs=1)


def members(units, row):
    codes = row.domain.split("/")
    columns = {"domain": ["area"], **BREAKDOWNS}[row.breakdown]
    return units[(units[columns] == codes).all(axis=1)] if columns else units


def by_hand(values, weights, total=None):
    amounts = [*sorted(np.abs(values), reverse=True), 0, 0]
    total = (weights * np.abs(values)).sum() if total is None else total
    if 0 < len(values) < 3:
        return "too_few"
    return "dominated" if total - amounts[0] - amounts[1] < 0.15 * amounts[0] else ""


@pytest.mark.parametrize(
    "breakdowns", [{"cell": ["section", "size"]}, {"cell": ["section", "size"], "s": "size", "all": []}]
)
def test_the_marks_and_the_input_for_suppression_equal_those_of_gauss_suppression(breakdowns):
    census = {
        "population": {"file": CENSUS / "population.csv", "id": "id", "domain": "section", "response": "sales"},
        "sample": {"file": CENSUS / "sample.csv", "weights": "w"},
        "breakdowns": breakdowns,
        "estimators": [{"method": "ht"}],
        "report": {"confidential": {"contributors": 3, "p": 25}},
    }
    simstudy.estimate(census, "out", jobs=1, report=False)
    expected = pd.read_csv(CENSUS / "expected.csv").set_index(["section", "size"])
    expected["mark"] = np.select([expected["too_few"], expected["dominated"]], ["too_few", "dominated"], "")
    rows = pd.read_csv("out/estimates.csv", keep_default_na=False)
    assert rows.columns[-1] == "confidential"
    for row in rows.itertuples():
        keys = {"domain": f"{row.domain}/Total", "s": f"Total/{row.domain}", "all": "Total/Total"}
        assert row.confidential == expected["mark"][tuple(keys.get(row.breakdown, row.domain).split("/"))]
    table = pd.read_csv("out/suppression_input.csv", keep_default_na=False).set_index(["section", "size"])
    assert sorted(table.index) == sorted(expected.index)
    table = table.loc[expected.index]
    assert (
        table[["value", "contributors", "confidential"]].to_numpy().tolist()
        == expected[["sales", "contributors", "mark"]].to_numpy().tolist()
    )
    assert ((table["status"] == "u") == (expected["mark"] != "")).all()
    largest = pd.read_csv(CENSUS / "sample.csv")["sales"].nlargest(2).tolist()
    assert table.loc[("Total", "Total"), ["largest", "second_largest"]].tolist() == largest


@pytest.mark.parametrize("seed", range(3))
def test_the_marks_of_variables_and_ratios_equal_a_calculation_cell_by_cell(seed):
    units = firms(seed, count=40)
    table = config(
        units, variables=["y", "z"], ratios={"r": "z / y", "g": "y / x"}, indicators=["total", "mean", "gini"]
    )
    del table["population"]["response"]
    rows = simstudy.estimate(table, jobs=1).estimates
    for row in rows.drop_duplicates(["variable", "breakdown", "domain", "confidential"]).itertuples():
        cell = members(units, row)
        sides = {"r": "zy", "g": "yx"}.get(row.variable, row.variable)
        marks = [by_hand(cell[side], 1 if side == "x" else cell["w"]) for side in sides]
        assert row.confidential == max(marks), row
    assert set(rows["confidential"]) == {"", "too_few", "dominated"}


@pytest.mark.parametrize("is_linked", [True, False])
def test_only_units_with_a_value_contribute_also_in_a_breakdown_that_only_the_sample_has(is_linked):
    units = firms(5)
    units = units.assign(y=units["y"].mask(units["id"] % 3 == 0), z=units["z"].mask(units["id"] % 4 == 0))
    table = config(units, variables=["y", "z"], ratios={"r": "z / y", "g": "y / x"})
    table["population"] = {"file": units[["id", "area", "x"]], "domain": "area"} | ({"id": "id"} if is_linked else {})
    table["sample"] |= {"file": units, "missing": "each"}
    rows = simstudy.estimate(table, jobs=1).estimates
    for row in rows.query("variable != 'g'").itertuples():
        cell, sides = members(units, row), {"r": ["z", "y"]}.get(row.variable, [row.variable])
        used = [(side, cell.dropna(subset=needed)) for side in sides for needed in (side, sides)]
        assert row.confidential == max(by_hand(part[side], part["w"]) for side, part in used), row
    assert "too_few" in set(rows.query("variable == 'g'")["confidential"])


@pytest.mark.parametrize("indicator", ["total", "mean", "gini"])
def test_a_contribution_includes_its_population_weight_whatever_the_indicator(indicator):
    units = firms(4).assign(w=1.0, persons=lambda units: 1 + 9 * (units["id"] % 3))
    rows = estimate(units, population={"weights": "persons"}, indicators=[indicator]).estimates
    cells = [members(units, row) for row in rows.itertuples()]
    assert rows["confidential"].tolist() == [by_hand(cell["y"] * cell["persons"], 1) for cell in cells]


@simstudy.estimator("half_of_the_total", indicators=["total"])
def half_of_the_total(sample):
    return sample.domain_sum(sample.weights * sample.y) / 2


def test_a_cell_that_is_dominated_under_one_estimator_is_hidden_for_all():
    units = firms().iloc[:14].assign(area=[*"AAAA", *"B" * 10], y=10.0, w=1.0)
    estimators = [{"method": "ht"}, {"method": "half_of_the_total"}]
    assert estimate(units, breakdowns=None).estimates["confidential"].tolist() == ["", ""]
    assert (
        estimate(units, breakdowns=None, estimators=estimators).estimates["confidential"].tolist()
        == ["dominated", ""] * 2
    )


def test_a_median_that_is_one_units_value_and_a_count_of_one_poor_unit_are_confidential():
    units = firms().iloc[:11].assign(area=[*"AAAAA", *"BBBBBB"], y=[5, 11, 12, 13, 14, 6, 7, 8, 15, 16, 17], w=1.0)
    rows = estimate(units, breakdowns=None, indicators=["median", "head_count"], threshold=10).estimates
    assert rows["confidential"].tolist() == ["too_few", "", "dominated", ""]


def test_area_level_data_are_refused():
    areas = pd.DataFrame({"area": list("ABCD"), "y": [1.0, 2, 4, 3], "se": 0.5})
    table = {
        "areas": {"file": areas, "domain": "area", "estimate": "y", "standard_error": "se"},
        "estimators": [{"method": "fay_herriot", "model": "1"}],
        "report": {"confidential": RULES},
    }
    with pytest.raises(simstudy.ConfigError, match="need the value of each sampled unit"):
        simstudy.estimate(table, jobs=1)


def test_small_cells_get_a_warning_without_any_setting():
    results = estimate(firms(), report={})
    count = (firms().groupby(["area", "size"]).size() < 3).sum()
    assert f"{count} cells have fewer than three contributors" in " ".join(results.page.notices)
    assert "confidential" not in results.estimates
    assert "contributors" not in " ".join(estimate(firms(), report={}, breakdowns=None).page.notices)


def test_a_continuous_breakdown_is_left_out_because_its_codes_are_the_values_of_units():
    results = estimate(firms(), breakdowns={"by_x": ["x"]})
    assert set(results.estimates["breakdown"]) == {"domain", "by_x"}
    assert set(results.tables["estimates"]["breakdown"]) == {"domain"}
    assert "cut(x" in " ".join(results.page.notices)


def test_numbers_are_removed_from_messages_but_names_are_kept():
    assert (
        without_numbers("'y2' of sales_2022 runs from -1,234.5 to 7.6e+06.") == "'y2' of sales_2022 runs from -# to #."
    )


def test_the_page_names_an_input_file_without_its_folder():
    units = firms(5)
    units.assign(y=units["y"].mask(units["id"] == 3)).to_csv("answers.csv", index=False)
    table = config(units)
    table["sample"] |= {"file": "answers.csv", "missing": "each"}
    shown = " ".join(simstudy.estimate(table, jobs=1).page.notices)
    assert "Warning: answers.csv: some rows lack y" in shown


def test_files_of_an_earlier_run_do_not_stay_releasable():
    simstudy.estimate(config(firms(), report={"workbook": True}), "out", jobs=1, report=False)
    Path("out/tables").mkdir()
    Path("out/tables/unlisted.csv").write_text("1")
    simstudy.estimate(config(firms()), "out", jobs=1, report=False)
    assert not Path("out/table.xlsx").exists()
    assert [path.parts[1] for path in Path("out").rglob("unlisted.csv")] == ["set_aside"]
    assert "estimates.csv" in Path("out/CONFIDENTIAL.txt").read_text().split("Every other file")[1]


def test_the_users_own_workbook_is_not_replaced():
    Path("out").mkdir()
    Path("out/table.xlsx").write_text("mine")
    simstudy.estimate(config(firms(), report={"workbook": True}), "out", jobs=1, report=False)
    assert Path("out/table.xlsx").read_text() == "mine"


def test_titles_and_labels_reach_the_page_and_the_workbook_as_text(capsys):
    report = {
        "workbook": True,
        "title": "=1+1",
        "labels": {"y": "=Sales", "size": "=Size", "area": "Region", "yy": "?"},
    }
    results = simstudy.estimate(config(firms(), report=report), "out", jobs=1, report=False)
    assert "report.labels.yy does not apply" in capsys.readouterr().err
    assert results.page.title == "=1+1"
    book = openpyxl.load_workbook("out/table.xlsx")
    assert book.sheetnames == ["Total of =Sales"]
    assert [cell.value for cell in book.active[4]][:2] == ["Region", "=Size: large"]
    assert book.active["A1"].value == "=1+1"
    assert {cell.data_type for row in book.active for cell in row} == {"s", "n"}


def releasable_text(folder):
    """All the text of the files that may be released, without the page's images, style and program."""
    page = (folder / "report.html").read_text()
    texts = [re.sub(r'base64,[^"]*|<style>.*?</style>|<script>.*?</script>', "", page, flags=re.DOTALL)]
    texts += [path.read_text().replace(",", " " if path.suffix == ".csv" else ",") for path in folder.glob("tables/*")]
    for sheet in openpyxl.load_workbook(folder / "table.xlsx"):
        texts += [str(value) for row in sheet.values for value in row]
    return " ".join(texts)


def roundings_in(text, secrets):
    """The numbers in the text that are a secret, rounded to three or more digits, in units, thousands or millions."""
    found = []
    for token in set(re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?", text) + re.findall(r"\d+(?:\.\d+)?", text)):
        number = token.replace(",", "")
        digits = len(number.split("e")[0].replace(".", "").strip("0"))
        scaled = [secret / scale for secret in secrets for scale in (1, 1e3, 1e6)]
        if digits >= 3 and any(float(f"{value:.{digits}g}") == float(number) for value in scaled):
            found.append(token)
    return found


@pytest.mark.slow
def test_no_output_that_may_be_released_has_a_secret_number(capsys):
    units = firms(count=200).assign(w=2.0)
    units["y"] = 1000 + 300 * units["x"] + units["y"].clip(upper=500)
    units.loc[0, ["area", "y", "w"]] = ["E", SECRET, 1.0]
    units.loc[1, "y"] = 876_543.0
    units.loc[2, "y"] = 99_999_999.0  # its warning quotes the range of the other values
    square = [[[0, 0], [1, 0], [1, 1], [0, 0]]]
    features = [
        {
            "type": "Feature",
            "properties": {"area": area},
            "geometry": {"type": "Polygon", "coordinates": (np.array(square) + shift).tolist()},
        }
        for shift, area in enumerate("ABCDE")
    ]
    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    estimators = [{"method": "ht", "mse": "analytic"}, {"method": "eblup", "model": "x", "mse": "analytic"}]

    def shown(**rules):
        report = {"workbook": True, "map": {"file": "map.geojson", "key": "area"}, **rules}
        table = config(units, report=report, estimators=estimators, indicators=["total", "mean"])
        table["sample"]["file"] = table["sample"]["file"][:100]
        results = simstudy.estimate(table, "out", jobs=1)
        print_survey(results, Path("out"))
        return results, " ".join([releasable_text(Path("out")), results._repr_html_(), *capsys.readouterr()])

    assert roundings_in(shown()[1], [SECRET])
    results, text = shown(confidential=RULES)
    hidden = results.estimates.query("confidential != '' and domain == 'E'")
    secrets = [SECRET, 876_543.0, *hidden[["estimate", "lower", "upper"]].stack().dropna().abs()]
    assert roundings_in(text, secrets) == []
    assert "99999999" not in text
    assert "99999999" in Path("out/CONFIDENTIAL.txt").read_text()
    assert "margins can still reveal" in text
    assert {path.stem.split("_")[0] for path in Path("out/figures").iterdir()} == {"intervals", "map", "against"}
    released = pd.read_csv("out/tables/estimates.csv").query("confidential == 'hidden'")
    assert len(released) == (results.estimates["confidential"] != "").sum()
    assert released[["estimate", "mse", "cv", "lower", "upper", "sample_size"]].isna().all(axis=None)


@pytest.mark.slow
def test_a_table_whose_cells_are_all_confidential_is_still_written():
    report = {"confidential": {"contributors": 100}, "workbook": True}
    estimate(firms(), "out", report=report, estimators=[{"method": "ht", "mse": "analytic"}])
    values = {value for row in openpyxl.load_workbook("out/table.xlsx").active.values for value in row}
    assert "x" in values
    assert all(value is None or isinstance(value, str) for value in values)
