"""A folder of Parquet files keeps each file's values, whatever their types."""

from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from simstudy import DataError
from simstudy.config.schema import FileConfig
from simstudy.readers.formats import read_table


def folder_of(*parts, names=("0.parquet", "1.parquet")):
    for name, part in zip(names, parts, strict=True):
        path = Path("data.parquet", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(part), path)


def read(*wanted):
    return read_table(FileConfig(file="data.parquet"), wanted, "population")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("first", "second", "codes"),
    [
        (pa.array([111]), pa.array(["0111"]), ["111", "0111"]),
        (pa.array([47.1], pa.float32()), pa.array([123456789.12]), ["47.1", "123456789.12"]),
        (pa.array([3], pa.int8()), pa.array([2**53 + 1]), ["3", "9007199254740993"]),
        (pa.array([7]), pa.array([1.234]), ["7", "1.234"]),
        (pa.array([123456789012.0]), pa.array(["5"]).dictionary_encode(), ["123456789012", "5"]),
        (pa.array([Decimal("1.5")]), pa.array([Decimal("2.125")]), ["1.5", "2.125"]),
        (pa.array([True]), pa.array([2]), ["1", "2"]),
    ],
)
def test_no_value_is_cast_to_another_file_s_type(first, second, codes, step):
    folder_of(*[{"y": first, "other": [[1]]}, {"y": second, "other": ["a"]}][::step])
    table = read("y")
    assert table.text("y").tolist() == codes[::step]
    assert table.numbers("y").tolist() == [float(code) for code in codes[::step]]


def test_partitions_litter_and_columns_that_a_file_lacks():
    folder_of({"y": pa.nulls(1)}, {"y": [2.5], "x": [1]}, names=["ind=0111/part", "ind=111/part"])
    Path("data.parquet/desktop.ini").write_text("[.ShellClassInfo]")
    Path("data.parquet/more.csv").write_text("y\n1\n")
    table = read("ind", "x", "y")
    assert table.text("ind").tolist() == ["0111", "111"]
    assert (table.text("y").tolist(), table.text("x").tolist()) == ([None, "2.5"], [None, "1"])
    notes = " ".join(table.notes.lines())
    assert "and not more.csv." in notes
    assert "part has no column 'x'" in notes


def test_a_damaged_part_is_refused():
    folder_of({"y": [1]}, {"y": [2]})
    Path("data.parquet/2.parquet").write_bytes(b"")
    with pytest.raises(DataError, match="cannot be read"):
        read("y")
