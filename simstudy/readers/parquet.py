"""A Parquet file, or a folder of them."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from simstudy.base import limits
from simstudy.base.arrays import Array
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing
from simstudy.readers.header import among_wanted
from simstudy.readers.numbers import spell
from simstudy.readers.raw_table import Cells, Written

ENDINGS = (".parquet", ".pq")
_MARK = b"PAR1"
_LARGE_COLUMN_BYTES = 8_000_000
_LITTER = ("desktop.ini", "thumbs.db")
"""Windows leaves these files in folders."""


def read_parquet(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    if path.is_dir():
        dataset, partitions = _folder(path, notes)
        parts = list(dataset.get_fragments())
        if any(part.physical_schema != parts[0].physical_schema for part in parts):
            return _read_unlike_parts(path, parts, partitions, options, wanted, notes)
    else:
        dataset = ds.dataset(path, format="parquet")
    used = among_wanted(dataset.schema.names, wanted)
    column_bytes = _column_bytes(path, dataset.count_rows(), used)
    try:
        if column_bytes * len(dataset.schema) > limits.UNPACKED_BYTES:
            table = dataset.to_table(used)
        elif path.is_dir():
            table = dataset.to_table()
        else:
            table = _by_column(path) if column_bytes > _LARGE_COLUMN_BYTES else pq.read_table(path)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):  # perhaps over a column that is not used
        table = dataset.to_table(used)
    header = list(table.column_names)
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    # pandas stores an index that counts evenly as its first value and its step.
    for index in (dataset.schema.pandas_metadata or {}).get("index_columns", []):
        is_wanted = isinstance(index, dict) and among_wanted([str(index["name"])], wanted)
        if is_wanted and index["name"] not in header:
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == len(table):
                header.append(index["name"])
                columns.append(pa.array(values))
    return Cells(header, [Written(column) for column in columns], encoding=options.encoding)


def _by_column(path: Path) -> pa.Table:
    """Each column is joined into one piece as it is read, so that a large file is never in memory twice."""
    with pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        if len(set(schema.names)) < len(schema) or any("." in name for name in schema.names):
            return file.read()
        columns = []
        for name in schema.names:
            columns.append(file.read([name])[name].combine_chunks())
            pa.default_memory_pool().release_unused()
    return pa.Table.from_arrays(columns, schema=schema)


def _column_bytes(path: Path, rows: int, used: list[str]) -> int:
    """The sizes in the metadata leave out what dictionaries and run lengths saved, so this counts the cells."""
    if 8 * rows * len(used) > limits.UNPACKED_BYTES:
        raise DataError(f"{path} unpacks to more than the limit of {limits.UNPACKED_BYTES / 2**30:.3g} GB.")
    return 8 * rows


def _folder(path: Path, notes: Notes) -> tuple[ds.Dataset, pa.Schema]:
    """Return the folder's Parquet files, and the columns that the names of its subfolders give."""
    visible = [Path(file) for file in ds.dataset(path, format="parquet", schema=pa.schema([])).files]
    files = [file for file in visible if _is_parquet(file)]
    if not files:
        raise DataError(f"{path}: the folder holds no Parquet file.")
    strangers = [file.name for file in visible if not _is_parquet(file) and file.name.lower() not in _LITTER]
    if strangers:
        notes.warn(f"{path}: only its Parquet files are read, and not {listing(strangers)}.")
    # Folder names such as nace=0111 are text, or 0111 and 111 would merge.
    folders = [part for file in files for part in file.relative_to(path).parts[:-1] if "=" in part]
    keys = dict.fromkeys(folder.partition("=")[0] for folder in folders)
    partitions = pa.schema([(key, pa.string()) for key in keys])
    dataset = ds.dataset(
        [file.as_posix() for file in files],
        format="parquet",
        partitioning=ds.partitioning(partitions, flavor="hive") if keys else None,
        partition_base_dir=path.as_posix(),
    )
    return dataset, partitions


def _is_parquet(file: Path) -> bool:
    """A damaged file counts too, so that it is refused and its rows are not lost in silence."""
    with file.open("rb") as stream:
        return file.suffix.lower() in ENDINGS or stream.read(len(_MARK)) == _MARK


def _read_unlike_parts(
    path: Path,
    parts: list[ds.Fragment],
    partitions: pa.Schema,
    options: FileConfig,
    wanted: Collection[str],
    notes: Notes,
) -> Cells:
    """Read each file with its own types. A dataset would cast them all to those of the first."""
    schemas = [pa.unify_schemas([part.physical_schema, partitions]) for part in parts]
    names = list(dict.fromkeys(name for schema in schemas for name in schema.names))
    used = among_wanted(names, wanted)
    if _column_bytes(path, sum(part.count_rows() for part in parts), used) * len(names) > limits.UNPACKED_BYTES:
        names = used
    tables = []
    for part, schema in zip(parts, schemas, strict=True):
        tables.append(part.to_table(schema=schema, columns=[name for name in names if name in schema.names]))
        lacking = [repr(name) for name in used if name not in schema.names]
        if lacking and len(tables[-1]):
            notes.warn(f"{path}: {Path(part.path).name} has no column {listing(lacking)}, so its rows have gaps there.")
    columns = []
    for name in names:
        pieces = [
            table[name].combine_chunks() if name in table.column_names else pa.nulls(len(table)) for table in tables
        ]
        columns.append(_stacked(pieces))
    return Cells(names, columns, encoding=options.encoding)


def _stacked(pieces: list[pa.Array]) -> Written:
    """Make one column of pieces whose types may differ, without changing a value."""
    pieces = [piece.dictionary_decode() if pa.types.is_dictionary(piece.type) else piece for piece in pieces]
    types = list(dict.fromkeys(piece.type for piece in pieces if piece.null_count < len(piece))) or [pa.string()]
    pieces = [piece if piece.null_count < len(piece) else pa.nulls(len(piece), types[0]) for piece in pieces]
    try:
        if len(types) == 1:
            return Written(pa.concat_arrays(pieces))
        if all(map(pa.types.is_timestamp, types)):  # the same moment must have one spelling
            return Written(pa.concat_arrays([piece.cast(types[0]) for piece in pieces]))
        texts, stored = zip(*map(_as_text, pieces), strict=True)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return Written.unreadable(sum(map(len, pieces)), f"its files give it the types {listing(types)}")
    return Written(pa.concat_arrays(texts), np.concatenate(stored))


def _as_text(piece: pa.Array) -> tuple[pa.Array, Array]:
    """Return the cells as text, and as numbers where they are stored as such."""
    kind = piece.type
    if pa.types.is_boolean(kind):
        return _as_text(piece.cast(pa.int8()))
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return piece.cast(pa.string()), np.full(len(piece), np.nan)
    text = piece.cast(pa.string())
    numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)  # so a single float keeps its shortest spelling
    if pa.types.is_floating(kind):
        encoded = pa.array(numbers, from_pandas=True).dictionary_encode()
        text = pa.array(map(spell, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
    return text, numbers
