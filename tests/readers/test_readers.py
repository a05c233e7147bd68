import csv
import gzip
import io
import re
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from simstudy import DataError, InputError
from simstudy.config.schema import FileConfig
from simstudy.readers.formats import read_table
from tests.helpers import ROOT

CODES = ["47.10", "47.1", "0111", "NA", "Järva", "a,b;c", "111"]
DATA = pd.DataFrame({"ind": CODES, "y": [1234.5, np.nan, -0.25, 1234567.0, 0.0, 1.234, 7.0]})


def read(source, wanted=("ind", "y"), **options):
    table = read_table(FileConfig(file=source, **options), wanted, "population")
    table.code_columns = {"ind"}
    return table


def read_text(text, **options):
    Path("data.csv").write_text(text, encoding="utf-8")
    return read("data.csv", **options)


def assert_holds(table, codes, numbers):
    assert table.text("ind").tolist() == list(codes)
    np.testing.assert_array_equal(table.numbers("y"), numbers)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(
        st.tuples(st.sampled_from(CODES), st.none() | st.integers(-(10**10), 10**10)), min_size=1, max_size=8
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "windows-1252"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\N{NO-BREAK SPACE}"), (".", "'")]),
    missing=st.sampled_from(["", "NA", ".", "#N/A"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    habits=st.sets(st.sampled_from(["title", "empty rows", "row names", "spaces", "capitals", "quotes", "gzip"])),
)
def test_a_text_file_reads_as_its_clean_twin(rows, encoding, delimiter, marks, missing, newline, habits):
    def spelled(cents):
        return missing if cents is None else f"{cents / 100:,.2f}".translate({46: marks[0], 44: marks[1]})

    lines = [["IND", "Y"] if "capitals" in habits else ["ind", "y"], *([code, spelled(cents)] for code, cents in rows)]
    if "spaces" in habits:
        lines = [[f" {cell} " for cell in line] for line in lines]
    if "row names" in habits:
        lines = [[str(number or ""), *line] for number, line in enumerate(lines)]
    if "empty rows" in habits:
        lines = [*lines[:2], [], [""] * len(lines[0]), *lines[2:], []]
    if "title" in habits:
        lines = [["Register, 2020; final"], [], *lines]
    buffer = io.StringIO()
    quoting = csv.QUOTE_ALL if "quotes" in habits else csv.QUOTE_MINIMAL
    csv.writer(buffer, delimiter=delimiter, lineterminator=newline, quoting=quoting).writerows(lines)
    raw = buffer.getvalue().encode(encoding)
    Path("data.csv").write_bytes(gzip.compress(raw) if "gzip" in habits else raw)
    assert_holds(
        read("data.csv"), [code for code, _ in rows], [np.nan if cents is None else cents / 100 for _, cents in rows]
    )


WRITERS = {
    "parquet": lambda path: DATA.to_parquet(path),
    "tsv": lambda path: DATA.to_csv(path, sep="\t"),
    "xlsx": lambda path: DATA.to_excel(path, index=False, startrow=2),
    "dta": lambda path: DATA.astype({"ind": "category"}).to_stata(path, version=118),
    "sav": lambda path: pyreadstat.write_sav(DATA, path),
    "xpt": lambda path: pyreadstat.write_xport(DATA, path),
    "rds": lambda path: rdata.write_rds(path, DATA.astype({"ind": "category"})),
    "rda": lambda path: rdata.write_rda(path, {"firms": DATA.astype({"ind": "category"}), "note": "text"}),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_table(ending):
    WRITERS[ending](f"data.{ending}")
    assert_holds(read(f"data.{ending}"), CODES, DATA["y"])


@pytest.mark.parametrize("name", ["from_r.rds", "from_r.rda", "from_r.csv", "from_r.txt", "from_r.sas7bdat"])
def test_files_that_r_wrote(name):
    assert_holds(read(ROOT / "tests" / "files" / name), ["47.10", "NA", None, "Järva"], [1234.5, 2, 3, np.nan])


@pytest.mark.parametrize("ending", [*WRITERS, "sas7bdat", "csv.gz"])
def test_a_damaged_file_gets_one_message(ending):
    Path(f"data.{ending}").write_bytes(b"\x1f\x8b\x00\x01 not what it says \x00" * 9)
    with pytest.raises(DataError, match=re.escape(f"data.{ending}")):
        read(f"data.{ending}")


def test_a_missing_extra_says_what_to_install_and_a_pickle_is_refused(monkeypatch):
    WRITERS["sav"]("data.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"extra `files`.*pip install pyreadstat"):
        read("data.sav")
    DATA.to_pickle("data.pkl")
    with pytest.raises(DataError, match="a pickle can run code"):
        read("data.pkl")


def test_the_sheet_with_the_wanted_columns_is_found():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("firms")
    for row in (["ind", "y"], [4711, 1.5], ["0111", "NA"]):
        sheet.append(row)
    book.save("data.xlsx")
    assert_holds(read("data.xlsx"), ["4711", "0111"], [1.5, np.nan])
    with pytest.raises(DataError, match="Did you mean 'firms'"):
        read("data.xlsx", sheet="firm")


def test_meaningful_codes_are_kept_over_their_value_labels():
    labels = {"ind": {4711: "Food", 4719: "Other"}}
    pyreadstat.write_sav(pd.DataFrame({"ind": [4711, 4719], "y": [1, 2]}), "data.sav", variable_value_labels=labels)
    assert_holds(read("data.sav"), ["4711", "4719"], [1, 2])
    assert_holds(read("data.sav", value_labels=True), ["Food", "Other"], [1, 2])


@pytest.mark.parametrize("codes", [[4711, 52], [4711.0, 52.0], ["4711", "52"], ["4711.0", "52.0"], [4711, "52"]])
def test_codes_match_however_they_are_stored(codes):
    assert_holds(read(pd.DataFrame({"ind": codes, "y": [1, 2]})), ["4711", "52"], [1, 2])


def test_an_ambiguous_number_stops_with_column_row_and_option():
    text = "ind;y\n47.10;12\n47.11;1.234\n"
    with pytest.raises(DataError, match=r"column 'y', row 3 \('1.234'\).*`decimal: "):
        read_text(text).numbers("y")
    assert read_text(text, decimal=",").numbers("y").tolist() == [12, 1234]
    assert read_text(text, decimal=".").numbers("y").tolist() == [12, 1.234]
    for other, number in (("0,5", 1234), ("0.5", 1.234)):
        text = f"ind;y;z\na;1.234;{other}\n"
        assert read_text(text, wanted=("ind", "y", "z")).numbers("y").tolist() == [number]
        with pytest.raises(DataError, match="thousands separator"):  # a column that is not used has no say
            read_text(text).numbers("y")


def test_what_was_detected_is_said():
    Path("data.csv").write_bytes("Firms\nInd;y\nJärva;1,5\n".encode("windows-1252"))
    table = read("data.csv")
    table.numbers("y")
    assert re.search(
        "windows-1252.*semicolons.*header is in row 2.*'Ind' is taken for 'ind'.*decimal commas",
        " ".join(table.notes.lines()),
    )


def test_missing_codes_settle_what_na_means():
    assert_holds(read_text("ind,y\nNA,-99\na,1\n", missing_codes=["NA", -99]), [None, "a"], [np.nan, 1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ind,y\na,1\n\nb,twelve\nc,3\n", r"column 'y' must hold numbers, but has text in row 4 \('twelve'\)"),
        ("ind,y\na,1\nb,2,3\n", "row 3 has 3 values where the header has 2"),
        ("ind,y\n1,1,5\n2,2,5\n", "row 2 has 3 values where the header has 2"),
        ("ind,y,y\na,1,2\n", "'y' more than once"),
        ("ind,y\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_a_faulty_text_file_gets_one_message(text, words):
    with pytest.raises(DataError, match=words):
        read_text(text).numbers("y")


def test_one_damaged_byte_in_utf8_stops_rather_than_garbling_every_accent():
    Path("data.csv").write_bytes("ind,y\nJärva,1\nPõlva,2\n".encode() + b"Tartu\xff,3\n")
    with pytest.raises(DataError, match=r"line 4: not utf-8 text.*`encoding`"):
        read("data.csv")
