"""Codes and labels are neither merged nor split, and are compared with the right thing."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import simstudy
from simstudy import DataError
from tests.helpers import EBLUP, HT, config, drawn, estimates, notes_of, survey, truth_of

LABELLED = pd.DataFrame({"ind": [1, 1, 2, 2, 3, 3], "y": [1, 0, 1, 1, 0, 1], "active": [1, 1, 0, 1, 1, 1]})
LABELS = {"ind": {1: "Nes", 2: "Nes", 3: "Vik"}, "y": {0: "no", 1: "yes"}, "active": {0: "no", 1: "yes"}}


@pytest.mark.parametrize(
    "keep",
    [
        "active != 0",
        "active == 'yes'",
        "active in ['1']",
        "active > 0",
        "active == TRUE",
        "fill_missing(active, 0) > 0",
    ],
)
@pytest.mark.parametrize("ending", ["sav", "dta"])
def test_a_labelled_value_answers_to_its_code_and_its_label(ending, keep):
    getattr(pyreadstat, f"write_{ending}")(LABELLED, f"data.{ending}", variable_value_labels=LABELS)
    assert truth_of(f"data.{ending}", keep=keep) == {"Nes (1)": 1, "Nes (2)": 1, "Vik": 1}


def test_numbers_that_were_encoded_as_labels_are_the_numbers():
    labels = {"y": {1: "10", 2: "250"}}
    pyreadstat.write_dta(pd.DataFrame({"ind": ["a", "a"], "y": [1, 2]}), "data.dta", variable_value_labels=labels)
    assert truth_of("data.dta") == {"a": 260}


def test_a_labelled_code_among_amounts_is_named_and_can_be_listed_by_its_label(register):
    register.loc[0, "y"] = -9
    pyreadstat.write_dta(register, "data.dta", variable_value_labels={"y": {-9: "refused"}})
    assert "-9 = refused" in notes_of(config("data.dta"))
    totals = truth_of("data.dta", missing_codes=["refused"], missing="drop")
    assert totals["d1"] == pytest.approx(register[1:].query("ind == 'd1'")["y"].sum())


@pytest.mark.parametrize("population", ["codes", "labels", "labelled"])
@pytest.mark.parametrize("sample", ["codes", "labels", "labelled", "renumbered"])
def test_a_sample_matches_the_population_by_code_or_by_label(register, population, sample):
    register["big"] = (register["wp"] > 3).astype(int)
    tables, methods = [register, drawn(register)], [HT, EBLUP | {"model": "x + big"}]
    expected = estimates(*tables, *methods, population={"id": None})

    def saved(data, how, name):
        numbers = data["ind"].str[1:].astype(int)
        if how in ("codes", "labels"):
            return data.assign(ind=numbers) if how == "codes" else data.assign(big=data["big"].map({0: "no", 1: "yes"}))
        labels = {
            "ind": {9 - n if how == "renumbered" else n: f"d{n}" for n in range(1, 9)},
            "big": {0: "no", 1: "yes"},
        }
        pyreadstat.write_sav(
            data.assign(ind=9 - numbers if how == "renumbered" else numbers), name, variable_value_labels=labels
        )
        return name

    files = saved(register.drop(columns="y"), population, "p.sav"), saved(tables[1], sample, "s.sav")
    study = survey(register, files[1], *methods, population={"id": None, "file": files[0]})
    if {population, sample} == {"codes", "labels"}:
        with pytest.raises(DataError, match="codes that the population lacks"):
            simstudy.estimate(study)
    elif (population, sample) != ("codes", "renumbered"):  # there the codes are all that the two files share
        got = simstudy.estimate(study).estimates.pivot(index="domain", columns="estimator", values="estimate")
        assert got.to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        (pa.array([b"\xc3\xa4", b"b"]), ["b", "ä"]),
        (pa.array([b"ab", b"cd"], pa.binary(2)), ["ab", "cd"]),
        (pa.array([Decimal("47.1"), Decimal("47.11")], pa.decimal128(38, 10)), ["47.10", "47.11"]),
        (pa.array([Decimal("47.1"), Decimal("46.9")], pa.decimal128(4, 2)), ["46.90", "47.10"]),
        (pa.array([Decimal(0), Decimal(12)], pa.decimal128(20, 9)), ["0", "12"]),
        (pa.array(["2e+05", "200001"]), ["200000", "200001"]),
        (pa.array(['="0111"', '="111"']), ["0111", "111"]),
    ],
)
def test_codes_as_warehouses_and_programs_write_them(codes, labels):
    pq.write_table(pa.table({"ind": codes, "y": [1, 1]}), "data.parquet")
    assert list(truth_of("data.parquet")) == labels


def test_partitions_keep_their_zeros_and_their_missing_values():
    data = pd.DataFrame({"year": 2020, "ind": ["01", "1", None, "a/b"], "y": [1, 2, 4, 8]})
    data.to_parquet("data.parquet", partition_cols=["year", "ind"])
    assert truth_of("data.parquet", missing="drop", keep="year == 2020") == {"01": 1, "1": 2, "a/b": 8}


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("D1", "'D1' and 'd1'"),
        ("d\N{SOFT HYPHEN}1", r"'d1' and 'd\xad1'"),
        ("d 1", "'d 1'"),
        ("?", "marker for a missing value"),
        ("NULL", "marker for a missing value"),
        ("Subtotal", "sums of others"),
        ("1.23457E+11", "has rounded"),
    ],
)
def test_odd_codes_are_named(register, code, words):
    register.loc[:5, "ind"] = code
    assert words in notes_of(config(register))


def test_a_code_that_no_row_has_is_named_and_refused_if_its_twin_is_there(register):
    register["nace"] = np.resize([111, 4711], len(register))
    for population in ({"keep": 'nace != "0111"'}, {"keep": "ind not in ['D1']"}, {"derive": {"a": "ind == 'd 1'"}}):
        with pytest.raises(DataError, match=r"no row of .* has .*, but some have '(111|d1)'"):
            notes_of(config(register, population=population))
    assert "has '112' in column 'nace'" in notes_of(config(register, population={"keep": "nace != 112"}))
    assert "leaves 1,050" in notes_of(config(register, population={"keep": "ind not in ['D1', 'd1']"}))
    assert "has 'd9'" in notes_of(config(register, design={"take_all": "ind == 'd9'"}))
