import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml

import simstudy
from tests.helpers import EBLUP, HT, LOG_EBP, config, drawn, estimates, run, survey, write_config

CENSUS_EBP = LOG_EBP | {"census": True}


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_estimate_on_an_exported_sample_repeats_that_replicate(register, cli, ending):
    methods = [
        HT,
        EBLUP,
        LOG_EBP | {"transform": "box_cox", "weighting": "likelihood"},
        {"method": "mquantile", "model": "log"},
    ]
    population = {"derive": {"y": "y / 10", "x": "x / 10"}}
    study = write_config(register, *methods, population=population)
    assert cli("sample", study, "--replicate", 4, "--out", f"sample.{ending}").status == 0
    real = config("register.csv", *methods, population=population) | {
        "sample": {"file": f"sample.{ending}", "weights": "weight"}
    }
    assert (
        simstudy.estimate(real).estimates["estimate"].tolist()
        == run(study).estimates.query("replicate == 4")["estimate"].tolist()
    )


def test_a_linked_sample_needs_only_id_response_and_weights(register):
    sample = drawn(register)
    lean = sample[["id", "y", "weight"]].astype({"id": float})
    methods = [HT | {"mse": "analytic"}, LOG_EBP]
    full = simstudy.estimate(survey(register, sample, *methods)).estimates
    pd.testing.assert_frame_equal(simstudy.estimate(survey(register, lean, *methods)).estimates, full)


def test_without_an_id_the_sample_brings_its_own_columns(register):
    sample, methods = drawn(register), [HT, EBLUP, CENSUS_EBP, {"method": "greg", "model": "x", "by": "sc"}]
    unlinked = estimates(register.drop(columns="id"), sample.drop(columns="id"), *methods, population={"id": None})
    pd.testing.assert_frame_equal(unlinked, estimates(register, sample, *methods))
    with pytest.raises(simstudy.ConfigError, match=r"'EBP'.*`population.id`, or set `census: true`"):
        simstudy.estimate(survey(register, sample, LOG_EBP, population={"id": None}))


@pytest.mark.parametrize("id_column", ["id", None])
def test_the_order_of_rows_changes_nothing(register, id_column):
    method = CENSUS_EBP | {"draws": 3, "mse": {"method": "parametric_bootstrap", "draws": 4}}
    tables, options = [register, drawn(register)], {"population": {"id": id_column}, "indicators": ["mean", "gini"]}
    shuffled = [table.sample(frac=1, random_state=1) for table in tables]
    first, second = (
        simstudy.estimate(survey(*pair, method, **options), jobs=1).estimates for pair in (tables, shuffled)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize(
    ("column", "value", "id_column", "words"),
    [
        ("id", "99999", "id", r"ids that the population lacks, in row 1 \('99999'\)"),
        ("id", None, "id", "column 'id' is missing in row 1"),
        ("ind", "d99", None, "codes that the population lacks: d99"),
        ("sc", 9, None, "column 'sc' has codes that the population lacks: 9"),
        ("weight", -1.0, "id", r"'weight' must be positive; see row 1 \(-1.0\)"),
        ("weight", np.nan, "id", "column 'weight' is missing in row 1"),
        ("y", np.nan, None, "column 'y' is missing in row 1"),
    ],
)
def test_a_faulty_sample_is_named_in_the_error(register, column, value, id_column, words):
    sample = drawn(register).reset_index(drop=True)
    sample.loc[0, column] = value
    with pytest.raises(simstudy.DataError, match=words):
        simstudy.estimate(survey(register, sample, EBLUP, population={"id": id_column}))


def test_a_repeated_id_in_the_sample_is_named(register):
    sample = drawn(register)
    with pytest.raises(simstudy.DataError, match=f"repeated ids in rows 1 \\('{sample['id'].iloc[0]}'\\), 241"):
        simstudy.estimate(survey(register, pd.concat([sample, sample[:1]])))


def test_the_command_writes_estimates_a_summary_a_map_and_a_workbook(register, cli):
    register["ind"] = register["ind"].replace({"d1": "=1+1"})
    register.drop(columns="y").to_csv("register.csv", index=False)
    drawn(register).query("ind != 'd8'").to_csv("sample.csv", index=False)
    squares = [
        {
            "properties": {"code": code},
            "geometry": {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1]]]},
        }
        for x, code in enumerate(register["ind"].unique()[:7])
    ]
    Path("map.json").write_text(json.dumps({"features": squares}))
    method = LOG_EBP | {
        "transform": "box_cox",
        "weighting": "moments",
        "mse": {"method": "wild_bootstrap", "draws": 10},
    }
    study = survey(
        register,
        "sample.csv",
        method,
        population={"file": "register.csv"},
        report={"map": {"file": "map.json", "key": "code"}},
    )
    Path("real.yaml").write_text(yaml.safe_dump(study))

    result = cli("estimate", "real.yaml", "--excel", "--jobs", 1)
    assert result.status == 0
    assert all(
        words in result.out for words in ("7 domains are in the sample and 1 out", "Lambda", "ICC", "Unweighted")
    )
    assert "no outline for d8" in result.err
    table = pd.read_csv("results/real/estimates.csv").set_index("domain")
    assert table.loc["d8", ["sample_size", "population_size"]].tolist() == [0, 150]
    assert (table["upper"] - table["lower"]).to_numpy() == pytest.approx(
        2 * 1.959964 * table["cv"] * table["estimate"] / 100
    )
    assert table["cv"].to_numpy() == pytest.approx(100 * np.sqrt(table["mse"]) / table["estimate"])
    assert "'=1+1" in table.index
    cell = openpyxl.load_workbook("results/real/estimates.xlsx")["estimates"]["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert {path.stem for path in Path("results/real/figures").iterdir()} == {
        "map_1",
        "against_direct_1",
        "diagnostics_1",
        "intervals_1_y",
    }
    assert "Did you mean 'code'" in cli("estimate", "real.yaml", "--set", "report.map.key=cod").err


@pytest.mark.parametrize("id_column", ["id", None])
def test_a_column_that_derive_replaces_is_also_derived_in_a_raw_sample(register, id_column):
    sample, population = drawn(register), {"id": id_column, "derive": {"y": "y / 10", "x": "x / 10"}}
    scaled = estimates(register, sample, HT, EBLUP, population=population)
    pd.testing.assert_frame_equal(10 * scaled, estimates(register, sample, HT, EBLUP))
