"""An ordinary file is read, whatever else it holds."""

import bz2
import csv
import gzip
import json
import lzma
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import simstudy
from simstudy import DataError
from simstudy.base import limits
from simstudy.config.schema import FileConfig
from simstudy.readers.boundaries import read_boundaries
from simstudy.readers.formats import read_table
from tests.helpers import HT, ROOT, truth_of

DATA = pd.DataFrame({"ind": ["ä", "ä", "b"], "y": [1.5, 2, 4]})
TOTALS = {"b": 4, "ä": 3.5}


def test_a_workspace_from_r():
    table = read_table(FileConfig(file=ROOT / "tests" / "files" / "awkward.RData"), ["ind", "y"], "population")
    assert table.text("big").tolist() == ["9007199254740993", "2", None, "4", "5", "-6"]
    np.testing.assert_array_equal(table.numbers("y"), [1, 2, np.nan, 4, np.nan, 6])
    assert table.numbers("scaled").tolist() == [-2.5, -1.5, -0.5, 0.5, 1.5, 2.5]
    assert table.equals("sex", "female").tolist() == table.equals("sex", 2).tolist() == [0, 1, 0, 1, 0, 0]
    assert table.codes("town").labels == ("Järva",)
    for name in ("several", "wide", "nested"):
        with pytest.raises(DataError, match=f"a list or a matrix.*'{name}'"):
            table.numbers(name)


@pytest.mark.parametrize("encoding", ["latin-1", "cp1252", "Windows-1252", "iso8859_15"])
def test_stata_takes_the_same_names_for_encodings(encoding):
    DATA.to_stata("data.dta", version=114)
    assert truth_of("data.dta", encoding=encoding) == TOTALS


def test_an_index_is_a_column():
    DATA.set_axis(pd.RangeIndex(10, 16, 2, name="id")).to_parquet("data.parquet")
    assert truth_of("data.parquet", id="id", keep="id != 12") == {"b": 4, "ä": 1.5}


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_packed_tables(ending):
    getattr(DATA, {"xlsx": "to_excel"}.get(ending, f"to_{ending}"))(name := f"data.{ending}", index=False)
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        Path(f"{name}.{suffix}").write_bytes(module.compress(Path(name).read_bytes()))
        assert truth_of(f"{name}.{suffix}") == TOTALS
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.write(name, f"export/{name}")
        archive.writestr("README.txt", "About")
        archive.writestr(f"__MACOSX/._{name}", "")
    assert truth_of("data.zip") == TOTALS
    with zipfile.ZipFile("data.zip", "a") as archive:
        archive.writestr("other.csv", "ind,y\nz,1\nz,2\n")
    with pytest.raises(DataError, match=r"other\.csv\. Name one with `sheet`"):
        truth_of("data.zip")
    assert truth_of("data.zip", sheet=name) == TOTALS


@pytest.mark.parametrize("name", ["data.csv.gz", "data.rds", "data.zip", "data.xlsx"])
def test_what_unpacks_past_the_limit_is_refused(monkeypatch, name):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 100_000)
    if name.endswith(("zip", "xlsx")):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("data.csv", bytes(5_000_000))
    else:
        Path(name).write_bytes(gzip.compress(bytes(5_000_000)))
    with pytest.raises(DataError, match=r"unpacks to more than .* The limit is 16 GB"):
        truth_of(name)


def test_polygons_inside_collections_have_outlines():
    square = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1]]]}
    inner = {"type": "GeometryCollection", "geometries": [square, {"type": "Point", "coordinates": [0, 0]}]}
    outer = {"type": "GeometryCollection", "geometries": [inner, square]}
    Path("map.json").write_text(json.dumps({"features": [{"properties": {"code": "a"}, "geometry": outer}]}))
    assert len(read_boundaries(Path("map.json"), "code", ["a"])["a"]) == 2


AWKWARD = {
    "nace": ["47.11", "46.90", "01.1"],
    "share": ["0,5", "12,25", ""],
    "name": ['Smith "and" Sons', "a,b;c|d\te", "two\nlines, and, more, commas, than, columns"],
    "town": ["Järva", "€", "NA"],
    "price": ["€ 5", "$ 6", "7%"],
    "day": ["01/02/2024", "2024-13-45", ".."],
    "empty": ["", "", ""],
}


def write_text(data, path, dialect):
    delimiter, (point, group), encoding, quoting, sign = dialect
    for name in ("x", "y"):
        spelled = data[name].map("{:,.2f}".format if (data[name] % 1).any() else "{:,.0f}".format)
        data = data.assign(**{name: spelled.str.translate({46: point, 44: group}).map(sign.format)})
    if path.suffix == ".xlsx":
        return data.to_excel(path, index=False)
    return data.to_csv(path, sep=delimiter, encoding=encoding, quoting=quoting, index=False)


def write_warehouse(data, path):
    columns = {name: pa.array(values) for name, values in data.items()}
    columns["y"] = pa.array([Decimal(f"{value:.2f}") for value in data["y"]], pa.decimal128(38, 10))
    columns["ind"] = pa.array([code.encode() for code in data["ind"]])
    others = {"key": pa.array([b"\xff\x81" * 8] * len(data), pa.binary(16)), "list": pa.array([[1]] * len(data))}
    pq.write_table(pa.table(columns | others), path)


def plain_objects(data):
    return data.astype({name: "category" for name in data if name not in ("id", "x", "y", "weight")})


STORED = {
    "a.parquet": lambda data, path: data.to_parquet(path),
    "warehouse.parquet": write_warehouse,
    "folders.parquet": lambda data, path: data.to_parquet(path, partition_cols=["ind"]),
    "a.xlsx": lambda data, path: data.to_excel(path, index=False, startrow=1),
    "a.dta": lambda data, path: pyreadstat.write_dta(data, str(path)),
    "labelled.dta": lambda data, path: data.astype({"ind": "category"}).to_stata(path, version=118),
    "a.sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "a.zsav": lambda data, path: pyreadstat.write_sav(data, str(path), compress=True),
    "a.xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
    "a.rds": lambda data, path: rdata.write_rds(path, plain_objects(data)),
    "a.rda": lambda data, path: rdata.write_rda(path, {"firms": plain_objects(data)}),
}
DIALECTS = st.tuples(
    st.sampled_from(",;\t|"),
    st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", " "), (".", "'")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "windows-1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["{}", "€ {}", "{} EUR"]),
)


@pytest.mark.slow
@settings(max_examples=12, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 99),
    scale=st.sampled_from([10, 3_000, 5_000_000]),
    decimals=st.sampled_from([0, 2]),
    unused=st.sets(st.sampled_from(list(AWKWARD)), min_size=2),
    dialects=st.lists(DIALECTS, min_size=5, max_size=5),
)
def test_one_table_gives_the_same_estimates_in_every_format_or_a_refusal(
    tmp_path_factory, seed, scale, decimals, unused, dialects
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("formats")
    x = (scale * rng.uniform(0.1, 2, 24)).round(decimals)
    clean = pd.DataFrame({"id": np.arange(24.0), "ind": np.resize(["0111", "111", "Järva", "47.10"], 24), "x": x})
    clean = clean.assign(y=(x * rng.uniform(0.5, 2, 24)).round(decimals), weight=2.0)
    data = clean.assign(**{name: np.resize(AWKWARD[name], 24) for name in sorted(unused)})

    def estimated(file):
        study = {
            "population": {"file": file, "id": "id", "response": "y", "domain": "ind"},
            "sample": {"file": file, "weights": "weight", "keep": "id < 12"},
            "estimators": [HT, {"method": "greg", "model": "x"}],
        }
        return simstudy.estimate(study, jobs=1).estimates

    expected = estimated(clean)
    for name, write in STORED.items():
        write(data, folder / name)
        pd.testing.assert_frame_equal(estimated(folder / name), expected, obj=name)
    for name, dialect in zip(["a.csv", "b.txt", "c.csv.gz", "d.zip", "text.xlsx"], dialects, strict=True):
        write_text(data, folder / name, dialect)
        try:
            pd.testing.assert_frame_equal(estimated(folder / name), expected, obj=name)
        except DataError as refusal:  # whole numbers in groups of three are the one thing that cannot be told
            assert (decimals, dialect[1][1] in ".,", "`decimal: " in str(refusal)) == (0, True, True)
