"""The key that a reader's message offers is set as printed, and the table is then read rightly."""

import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import rdata

from simstudy import DataError
from simstudy.config.schema import FileConfig
from simstudy.config.yaml_text import parse_yaml
from simstudy.readers.data_warnings import warn_of_suspicious_codes
from simstudy.readers.formats import read_table
from tests.helpers import truth_of

TOTALS = {"a": 3, "b": 4}
DATA = pd.DataFrame({"ind": pd.Categorical(["a", "a", "b"]), "y": [1.0, 2, 4]})


def followed(file, **keys):
    """Set the first key that each refusal offers, until the file is read. Returns the totals and the keys."""
    for _ in range(3):
        try:
            return truth_of(file, **keys), keys
        except DataError as refusal:
            offered = re.search(r"`(\w+: .*?)`( beside| under|\.| or)", str(refusal))
            assert offered, refusal
            keys |= parse_yaml(offered[1], "advice")
    pytest.fail(f"the advice goes round in circles: {keys}")


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("ind,y\nGeography,Estimate!!Total\na,1\na,2\nb,4\n", {"skip_rows"}),
        ("Title\n\nind,y\nIndustry,Turnover 2020\n\n,in euros\na,1\na,2\nb,4\n", {"skip_rows"}),
        ("ind,y\nIndustry,Turnover\na,1\na,2\nb,(X)\nb,4\n", {"skip_rows", "missing_codes"}),
        ("id,ind,y\n1,b,withheld\n2,a,1\n3,a,2\n4,b,4\n", {"missing_codes"}),
        ("ind,y\nAll amounts in euros\na,1\na,2\nb,4\n", {"skip_rows"}),
        ('ind,y\na,1\na,2\nb,4\nb,\\x\nb,n\xa0a\nb,ne\u0301ant\nb,it\'s "x"\n', {"missing_codes"}),
        ('ind,y,name\na,1,"Big\na,2,x\nb,4,y\n', {"quotes"}),
        ("ind;y\na;1.000\na;2.000\nb;4.000\n", {"decimal"}),
    ],
)
def test_a_text_file(text, keys):
    Path("data.csv").write_text(text, encoding="utf-8")
    totals, given = followed("data.csv", missing="drop")
    assert (totals, given.keys() - {"missing"}) == (TOTALS, keys)


def test_a_totals_row():
    Path("data.csv").write_text("ind,y\na,10\na,20\nb,15\nb,25\nTotal,70\n")
    assert followed("data.csv") == ({"a": 30, "b": 40}, {"totals_row": "drop"})


def test_the_advice_keeps_the_listed_missing_codes_and_corrects_a_wrong_decimal():
    Path("data.csv").write_text("ind;y\na;0,5\na;2,5\nb;4\nb;x\nb;-9\n")
    totals, keys = followed("data.csv", missing="drop", missing_codes=["-9"])
    assert (totals, keys["missing_codes"]) == (TOTALS, ["-9", "x"])
    Path("data.csv").write_text("ind;y\na;0,5\na;2,5\nb;4\n")
    assert followed("data.csv", decimal=".") == (TOTALS, {"decimal": ","})


def test_labels_in_a_workbook_and_in_a_format_without_header_rows():
    labelled = pd.DataFrame({"ind": ["Industry", "a", "a", "b"], "y": ["Turnover", "1", "2", "4"]})
    labelled.to_excel("data.xlsx", index=False, startrow=2)
    assert followed("data.xlsx") == (TOTALS, {"skip_rows": 1})
    labelled.to_parquet("data.parquet")
    assert followed("data.parquet") == (TOTALS, {"missing_codes": ["Turnover"], "missing": "drop"})


def test_labels_above_columns_that_are_only_used_as_codes_get_a_warning():
    Path("data.csv").write_text("ind,y\nIndustry,Turnover\na,1\na,2\nb,4\n")
    for keys, count in (({}, 1), ({"skip_rows": 1}, 0)):
        table = read_table(FileConfig(file="data.csv", **keys), ["ind"], "population")
        warn_of_suspicious_codes(table, "ind")
        assert " ".join(table.notes.lines()).count("set `skip_rows: 1`") == count


@pytest.mark.parametrize(
    ("header", "response"),
    [(",Houses,Flats\nind,y,y", "y"), ("ind,y,y\n,2019,2020", "y"), ("ind,Houses,\n,Units,y", "y")],
)
def test_a_header_of_two_rows(header, response):
    Path("data.csv").write_text(f"{header}\na,9,1\na,9,2\nb,9,4\n")
    with pytest.raises(DataError, match="set `header_rows: 2`") as refusal:
        read_table(FileConfig(file="data.csv"), ["ind", response], "population").numbers(response)
    full_name = re.search(r"or '(.*)'\.$", str(refusal.value))
    assert truth_of("data.csv", header_rows=2, response=full_name[1] if full_name else response) == TOTALS


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_ragged_row_with_an_accent_in_a_code_page():
    Path("data.csv").write_bytes("ind,y\nPõlva,1\nJärva,2,3\n".encode("windows-1252"))
    with pytest.raises(DataError, match=r"row 3 has 3 values where the header has 2: 'Järva,2,3'\. Correct that row"):
        truth_of("data.csv")
    Path("data.csv").write_bytes("ind,y\nPõlva,1\n,,,\nJärva,2\n".encode("windows-1252"))
    assert truth_of("data.csv") == {"Järva": 2, "Põlva": 1}


def test_an_encoding():
    Path("data.csv").write_bytes("ind,y\nあ,1\n、,2\n".encode("shift_jis"))
    with pytest.raises(DataError, match="set `encoding`"):
        truth_of("data.csv")
    assert truth_of("data.csv", encoding="shift_jis") == {"あ": 1, "、": 2}


def test_a_sheet_a_data_frame_and_a_member_of_an_archive():
    other = DATA.assign(y=9.0)
    with pd.ExcelWriter("data.xlsx") as book:
        other.to_excel(book, sheet_name="old", index=False)
        DATA.to_excel(book, sheet_name="new ", index=False)
    rdata.write_rda("data.rda", {"old": other, "new ": DATA})
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.writestr("old/data.csv", other.to_csv())
        archive.writestr("new/data.csv", DATA.to_csv())
    assert "Choose with `sheet`" in str(read_table(FileConfig(file="data.xlsx"), ["y"], "population").notes)
    assert truth_of("data.xlsx", sheet="new ") == TOTALS
    for file, sheet in (("data.rda", "new "), ("data.zip", "new/data.csv")):
        with pytest.raises(DataError, match=f"{sheet}.*Name one with `sheet`"):
            truth_of(file)
        assert truth_of(file, sheet=sheet) == TOTALS
