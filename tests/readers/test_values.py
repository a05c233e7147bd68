"""A number is read right or refused, and no row vanishes or appears."""

import csv
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from simstudy import DataError
from tests.helpers import EBLUP, config, notes_of, prepared, truth_of


def text_file(text):
    Path("data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return "data.csv"


def one_each(cells, delimiter="\t", **population):
    rows = "".join(f"d{number}{delimiter}{cell}\n" for number, cell in enumerate(cells))
    study = {"file": text_file(f"ind{delimiter}y\n{rows}{rows}"), "totals_row": "keep", **population}
    return [total / 2 for total in truth_of(**study).values()]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$1,200.50", "($30.25)", "-$4", "$-5", "$ -"], [1200.5, -30.25, -4, -5, 0]),
        (["1.200,50 €", "30,25-", "EUR 7", "(1.000,00 €)", "€ 1.200,-"], [1200.5, -30.25, 7, -1000, 1200]),
        (["12,5 %", "-3%", "0", "(2,5%)"], [0.125, -0.03, 0, -0.025]),
        (["1 200 kr", "kr. 15", "\N{EN DASH}7"], [1200, 15, -7]),
        (["CHF 1'234.50", "Fr. 3"], None),
        (["₹1,23,456.5", "₹7"], [123456.5, 7]),
        (["R$ 1.234,5", "R$ 2"], [1234.5, 2]),
        (["$5", "€5"], None),
        (["5%", "5"], None),
        (["1€50", "2"], None),
        (["-(5)", "2"], None),
        (["1,5", "2.5"], None),
        (["-", "2"], None),
    ],
)
def test_signs_are_read_as_a_spreadsheet_stores_them_or_refused(cells, numbers):
    if numbers is None:
        with pytest.raises(DataError, match="column 'y'"):
            one_each(cells)
    else:
        assert one_each(cells) == numbers


def test_the_refusal_of_marks_gives_the_setting_that_solves_it():
    with pytest.raises(DataError, match=r'`missing_codes: \["c", "\.\."\]`'):
        one_each(["c", "..", 3, 4])
    assert one_each(["c", "..", 3, 4], missing_codes=["c", ".."], missing="drop") == [3, 4]


@pytest.mark.parametrize(
    "values",
    [
        pa.array([-9999, 1, 2]),
        pa.array([-9999.0, 1, 2], pa.float32()),
        pa.array([Decimal(-9999), Decimal(1), Decimal(2)], pa.decimal128(38, 10)),
        pa.array(["-9999.00", "1.00", "2.00"]),
        pa.array(["-9.999,0", "1,0", "2,0"]),
    ],
)
def test_a_missing_code_is_a_value_however_it_is_stored(values):
    pq.write_table(pa.table({"ind": ["a"] * 3, "y": values}), "data.parquet")
    assert truth_of("data.parquet", missing_codes=[-9999], missing="drop") == {"a": 3}


def test_stored_numbers_have_no_decimal_mark():
    data = pd.DataFrame({"ind": ["a"] * 4, "y": [1.001, "2,5", "n/a", 1.234]})
    data.to_excel("data.xlsx", index=False)
    for source in ("data.xlsx", data):
        for decimal in (",", None):
            assert truth_of(source, decimal=decimal, missing="drop") == {"a": 4.735}


def test_only_columns_used_as_numbers_settle_the_decimal_mark():
    file = text_file("ind;y;nace;share\na;1.234;47.11;0,5\na;2.500;46.90;0,25\n")
    for population in ({}, {"keep": 'nace != "99.99"'}, {"derive": {"unused": "2 * share"}}):
        with pytest.raises(DataError, match="`decimal: "):
            truth_of(file, **population)
    assert truth_of(file, keep="share > 0") == {"a": 3734}


def test_thousands_in_a_comma_separated_file_are_not_taken_for_decimals():
    assert truth_of(text_file('ind,y,x\na,1.234,"0,5"\na,2.500,"1,5"\n'), keep="x > 0") == {"a": 3734}
    with pytest.raises(DataError, match="`decimal: "):
        truth_of(text_file("ind,y\na,8.470\na,850\n"))
    assert truth_of(text_file("ind,y\na,8.471\na,850\n")) == {"a": 858.471}


def test_a_column_with_its_own_bytes_spoils_no_other():
    rows = [b"J\xc3\xa4rva,1,\xe4\xf6\xfc\x81", b"J\xc3\xa4rva,2,\x00\xe4\xe4", b"b,4," + b"x" * 200_000]
    assert truth_of(text_file(b"ind,y,name\n" + b"\n".join(rows))) == {"Järva": 3, "b": 4}


@pytest.mark.parametrize("rows", [12, 60_000])
@pytest.mark.parametrize("column", [0, 2, 3])
@pytest.mark.parametrize("closed_by", [None, '"Other', 'Pipe 12"'])
def test_an_open_quote_is_refused_with_its_row(rows, column, closed_by):
    cells = [["Firm of some length", "a", "Town of some length", "Street", str(number)] for number in range(rows)]
    cells[4][column] = '"Cut off'
    if closed_by:
        cells[7][column] = closed_by
    file = text_file("name,ind,town,street,y\n" + "".join(",".join(row) + "\n" for row in cells))
    with pytest.raises(DataError, match=r"row 6 opens a quote.*`quotes: false`"):
        truth_of(file)
    assert truth_of(file, quotes=False) == {"a": rows * (rows - 1) / 2}


def test_a_cell_of_several_lines_is_no_open_quote():
    with Path("data.csv").open("w", newline="") as file:
        address = 'The "Mill"\nHigh Street 1, Town, Shire\nUK\n'
        csv.writer(file).writerows([["ind", "y", "address"], *(["a", number, address] for number in (1, 2, 5))])
    assert truth_of("data.csv") == {"a": 8}


FIRMS = pd.DataFrame({"ind": list("aaabbb"), "y": [10.5, 20, 31, 45, 52, 600], "wp": [1, 2, 3, 4, 5, 60]})


@pytest.mark.parametrize(("label", "place"), [("Totaal", 6), ("b", 6), (None, 6), ("Italy", 0), ("Total", 3)])
def test_a_row_of_totals_is_refused_or_dropped(label, place):
    total = pd.DataFrame({"ind": [label], "y": [FIRMS["y"].sum()], "wp": [0]})
    data = pd.concat([FIRMS[:place], total, FIRMS[place:]])
    with pytest.raises(DataError, match=rf"row {place + 1} is the sum of the other rows in 'y'.*`totals_row: drop`"):
        truth_of(data, keep="y != 20" if place else None)
    assert truth_of(data, totals_row="drop") == truth_of(data, keep="wp > 0") == {"a": 61.5, "b": 697}
    if label:
        assert sum(truth_of(data, totals_row="keep").values()) == 2 * 758.5


def test_subtotals_are_named(register):
    sums = register.groupby("ind", as_index=False)[["x", "y"]].sum().assign(sc=3, wp=1, id=np.arange(-8, 0))
    assert "subtotals" in notes_of(config(pd.concat([sums, register])))
    assert "Warning" not in notes_of(config(register))


@pytest.mark.parametrize(
    ("spelling", "words"), [("{:07.2f}", r"C\(x\) for a factor, or I\(x\)"), ("{:.2f} kg", r"C\(x\) for a factor")]
)
def test_number_like_text_does_not_become_a_factor_unasked(register, spelling, words):
    data = register.assign(x=register["x"].map(spelling.format), size=register["x"])
    with pytest.raises(DataError, match=words):
        prepared(config(data, EBLUP | {"model": "x"}, design={"variable": "size"}))


def test_padded_numbers_are_numbers_when_asked_and_classes_stay_a_factor(register):
    data = register.assign(
        staff=register["wp"].map("{:03d}".format), band=register["sc"].map({1: "1", 2: "2-6", 3: "7+"})
    )
    study = config(data, EBLUP | {"model": "log(staff) + band"})
    frame = prepared(study).population.frame
    assert frame.model("log(staff) + band").names == ("Intercept", "log(staff)", "band[T.2-6]", "band[T.7+]")
    assert frame.matrix("log(staff) + band")[:, 1] == pytest.approx(np.log(frame.column("wp")))
    assert "'band' of the population DataFrame has 3 different values" in notes_of(study)
