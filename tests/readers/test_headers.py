"""Headers of several rows, rows of labels, and keys that a format has no use for."""

import csv
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

from simstudy import DataError, InputError
from simstudy.config.schema import FileConfig
from simstudy.readers.formats import read_table
from tests.helpers import truth_of

DATA = pd.DataFrame({"ind": ["a", "a", "b"], "y": [1.0, 2, 4]})


def written(rows, ending):
    path = Path(f"data.{ending}")
    if ending == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(path)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=";" if ending == "txt" else ",").writerows(rows)
    return path


def read(file, wanted, **options):
    return read_table(FileConfig(file=file, **options), wanted, "population")


@pytest.mark.parametrize("ending", ["csv", "txt", "xlsx"])
@pytest.mark.parametrize("title", [[], [["Building permits"], []], [["Building permits"]]])
def test_header_rows_are_joined_and_merged_cells_carried_right(ending, title):
    rows = [
        ["State", "Houses", "", "", "", "Flats", ""],
        ["", "New", "", "Old", "", "", ""],
        ["", "Units", "Value", "Units", "Value", "Units", "Value"],
        ["", "count", "EUR", "count", "EUR", "count", "EUR"],
        ["a", 1, 2, 3, 4, 5, 6],
        ["b", 7, 8, 9, 10, 11, 12],
    ]
    table = read(written(title + rows, ending), ["State", "Flats Value"], header_rows=3, skip_rows=1)
    assert {name: table.numbers(name).tolist() for name in list(table.columns)[1:]} == {
        "Houses New Units": [1, 7],
        "Houses New Value": [2, 8],
        "Houses Old Units": [3, 9],
        "Houses Old Value": [4, 10],
        "Flats Units": [5, 11],
        "Flats Value": [6, 12],
    }
    assert table.rows.tolist() == [len(title) + 5, len(title) + 6]
    assert f"`skip_rows` leaves out row {len(title) + 4}." in " ".join(table.notes.lines())


def test_a_joined_name_answers_to_its_lowest_cell_only_if_that_is_unique():
    file = written([["FIPS", "Houses", "Flats"], ["ind", "y", "y"], ["a", 1, 2], ["b", 3, 4]], "csv")
    assert truth_of(file, header_rows=2, response="Flats y") == {"a": 2, "b": 4}
    with pytest.raises(DataError, match="Name it in full: 'Houses y' or 'Flats y'"):
        read(file, ["ind", "y"], header_rows=2).numbers("y")


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("keys", [{"header_rows": 2}, {"header_rows": 9}, {"skip_rows": 3}, {"skip_rows": 10**30}])
def test_keys_that_overshoot_lose_no_row_in_silence(ending, keys):
    with pytest.raises(InputError, match=r"no column|no row"):
        truth_of(written([["ind", "y"], *DATA.to_numpy().tolist()], ending), **keys)


def test_a_column_on_another_sheet_is_found_there():
    with pd.ExcelWriter("book.xlsx") as book:
        DATA[["ind"]].to_excel(book, sheet_name="units", index=False)
        DATA[["y"]].to_excel(book, sheet_name="figures", index=False)
    with pytest.raises(DataError, match="'y' is on the sheet 'figures', and 'ind' on the sheet 'units'"):
        read("book.xlsx", ["ind", "y"]).numbers("y")
    with pytest.raises(DataError, match="the sheet 'units' has no column 'y'"):
        read("book.xlsx", ["ind", "y"], sheet="units").numbers("y")


WRITERS = {
    "csv": (lambda path: DATA.to_csv(path, index=False), {"sheet", "value_labels"}),
    "csv.zip": (lambda path: DATA.to_csv(path, index=False), {"sheet", "value_labels"}),
    "xlsx": (lambda path: DATA.to_excel(path, index=False), {"encoding", "delimiter", "quotes", "value_labels"}),
    "parquet": (DATA.to_parquet, {"delimiter", "quotes", "sheet", "value_labels"}),
    "sav": (lambda path: pyreadstat.write_sav(DATA, path), {"delimiter", "quotes", "sheet"}),
    "rda": (lambda path: rdata.write_rda(path, {"Sheet1": DATA.astype({"ind": "category"})}), {"delimiter", "quotes"}),
    "frame": (lambda path: None, {"encoding", "delimiter", "quotes", "sheet", "value_labels"}),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_no_file_key_is_ignored_in_silence(ending):
    write, idle = WRITERS[ending]
    write(f"data.{ending}")
    file = DATA if ending == "frame" else f"data.{ending}"
    keys = {"encoding": "utf-8", "delimiter": ",", "quotes": True, "sheet": "Sheet1", "value_labels": False}
    table = read(file, ["ind", "y"], **keys)
    assert table.numbers("y").tolist() == [1, 2, 4]
    assert {key for key in keys if f"`{key}` does not apply" in " ".join(table.notes.lines())} == idle
    if ending in ("parquet", "sav", "rda", "frame"):
        for key in ("header_rows", "skip_rows"):
            with pytest.raises(DataError, match=f"`{key}` does not apply to .*its column names separately"):
                read(file, ["ind", "y"], **{key: 1})


@pytest.mark.parametrize("name", ["~data.csv", "~root", "~$data.csv"])
def test_a_file_s_name_may_start_with_a_tilde(name):
    DATA.to_csv(Path(name).resolve(), index=False)
    assert truth_of(name) == {"a": 3, "b": 4}


def test_a_tilde_alone_is_the_home_folder_and_an_unknown_user_is_no_file(monkeypatch, tmp_path):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    DATA.to_csv("data.csv", index=False)
    assert truth_of("~/data.csv") == truth_of("~\\data.csv") == {"a": 3, "b": 4}
    with pytest.raises(DataError, match="no such file"):
        truth_of("~absent.csv")
