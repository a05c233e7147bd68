"""Reading a Parquet file, or a folder of Parquet files."""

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
from simstudy.readers.numbers import number_as_code
from simstudy.readers.raw_table import RawColumn, RawTable

ENDINGS = (".parquet", ".pq")
_SIGNATURE = b"PAR1"
_LARGE_COLUMN_BYTES = 8_000_000
"""The size of a column above which a file is read one column at a time, to save memory."""
_SYSTEM_FILES = ("desktop.ini", "thumbs.db")
"""The files that Windows leaves in folders. They are ignored without a warning."""


def read_parquet(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    """Read a Parquet file or folder.

    If all columns together are too large or cannot be read, read only the `wanted`.
    """
    if path.is_dir():
        dataset, partitions = _open_folder(path, notes)
        parts = list(dataset.get_fragments())
        if any(part.physical_schema != parts[0].physical_schema for part in parts):
            return _read_files_of_different_types(path, parts, partitions, options, wanted, notes)
    else:
        dataset = ds.dataset(path, format="parquet")
    used = among_wanted(dataset.schema.names, wanted)
    column_bytes = _checked_column_bytes(path, dataset.count_rows(), used)
    try:
        if column_bytes * len(dataset.schema) > limits.UNPACKED_BYTES:
            table = dataset.to_table(used)
        elif path.is_dir():
            table = dataset.to_table()
        else:
            table = _read_by_column(path) if column_bytes > _LARGE_COLUMN_BYTES else pq.read_table(path)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):  # an unused column may be the cause
        table = dataset.to_table(used)
    header = list(table.column_names)
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    # pandas stores a RangeIndex only in the metadata, as its start, stop and step.
    for index in (dataset.schema.pandas_metadata or {}).get("index_columns", []):
        is_wanted = isinstance(index, dict) and among_wanted([str(index["name"])], wanted)
        if is_wanted and index["name"] not in header:
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == len(table):
                header.append(index["name"])
                columns.append(pa.array(values))
    return RawTable(header, [RawColumn(column) for column in columns], encoding=options.encoding)


def _read_by_column(path: Path) -> pa.Table:
    """Read a Parquet file one column at a time, so that a large file is never in memory twice.

    Each column's chunks are joined as soon as it is read.
    """
    with pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        if len(set(schema.names)) < len(schema) or any("." in name for name in schema.names):
            return file.read()
        columns = []
        for name in schema.names:
            columns.append(file.read([name])[name].combine_chunks())
            pa.default_memory_pool().release_unused()
    return pa.Table.from_arrays(columns, schema=schema)


def _checked_column_bytes(path: Path, rows: int, used: list[str]) -> int:
    """Return the estimated memory of one column, or raise a `DataError` if the `used` columns exceed the limit.

    The estimate is 8 bytes a cell. The sizes in the file's metadata are too small, since they are measured after
    dictionary and run-length encoding.
    """
    if 8 * rows * len(used) > limits.UNPACKED_BYTES:
        raise DataError(f"{path} unpacks to more than the limit of {limits.UNPACKED_BYTES / 2**30:.3g} GB.")
    return 8 * rows


def _open_folder(path: Path, notes: Notes) -> tuple[ds.Dataset, pa.Schema]:
    """Open a folder's Parquet files as one dataset. Also return the columns given by subfolder names like year=2020."""
    visible = [Path(file) for file in ds.dataset(path, format="parquet", schema=pa.schema([])).files]
    files = [file for file in visible if _is_parquet(file)]
    if not files:
        raise DataError(f"{path}: the folder holds no Parquet file.")
    other_files = [file.name for file in visible if not _is_parquet(file) and file.name.lower() not in _SYSTEM_FILES]
    if other_files:
        notes.warn(f"{path}: only its Parquet files are read, and not {listing(other_files)}.")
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
    """Whether a file has the ending or the first bytes of a Parquet file.

    The ending is enough, so that a damaged file is refused and its rows are not silently lost.
    """
    with file.open("rb") as stream:
        return file.suffix.lower() in ENDINGS or stream.read(len(_SIGNATURE)) == _SIGNATURE


def _read_files_of_different_types(
    path: Path,
    parts: list[ds.Fragment],
    partitions: pa.Schema,
    options: FileConfig,
    wanted: Collection[str],
    notes: Notes,
) -> RawTable:
    """Read a folder of Parquet files whose columns or types differ, and join their rows.

    Each file is read with the types that it declares. A pyarrow dataset would cast all files to the types of the first.
    """
    schemas = [pa.unify_schemas([part.physical_schema, partitions]) for part in parts]
    names = list(dict.fromkeys(name for schema in schemas for name in schema.names))
    used = among_wanted(names, wanted)
    if _checked_column_bytes(path, sum(part.count_rows() for part in parts), used) * len(names) > limits.UNPACKED_BYTES:
        names = used
    tables = []
    for part, schema in zip(parts, schemas, strict=True):
        tables.append(part.to_table(schema=schema, columns=[name for name in names if name in schema.names]))
        lacking = [repr(name) for name in used if name not in schema.names]
        if lacking and len(tables[-1]):
            notes.warn(
                f"{path}: {Path(part.path).name} has no column {listing(lacking)}, "
                "so its rows have missing values there."
            )
    columns = []
    for name in names:
        pieces = [
            table[name].combine_chunks() if name in table.column_names else pa.nulls(len(table)) for table in tables
        ]
        columns.append(_concatenate(pieces))
    return RawTable(names, columns, encoding=options.encoding)


def _concatenate(pieces: list[pa.Array]) -> RawColumn:
    """Join the pieces of one column from several files. Their types may differ, and no value is changed."""
    pieces = [piece.dictionary_decode() if pa.types.is_dictionary(piece.type) else piece for piece in pieces]
    types = list(dict.fromkeys(piece.type for piece in pieces if piece.null_count < len(piece))) or [pa.string()]
    pieces = [piece if piece.null_count < len(piece) else pa.nulls(len(piece), types[0]) for piece in pieces]
    try:
        if len(types) == 1:
            return RawColumn(pa.concat_arrays(pieces))
        if all(map(pa.types.is_timestamp, types)):  # the same moment must have one spelling
            return RawColumn(pa.concat_arrays([piece.cast(types[0]) for piece in pieces]))
        texts, stored = zip(*map(_as_text, pieces), strict=True)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return RawColumn.unreadable(sum(map(len, pieces)), f"its files give it the types {listing(types)}")
    return RawColumn(pa.concat_arrays(texts), np.concatenate(stored))


def _as_text(piece: pa.Array) -> tuple[pa.Array, Array]:
    """Return a column's cells as text, and also as floats. The floats are NaN if the column's type is not numeric."""
    kind = piece.type
    if pa.types.is_boolean(kind):
        return _as_text(piece.cast(pa.int8()))
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return piece.cast(pa.string()), np.full(len(piece), np.nan)
    text = piece.cast(pa.string())
    numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)  # through text, so a float32 47.1 stays 47.1
    if pa.types.is_floating(kind):
        encoded = pa.array(numbers, from_pandas=True).dictionary_encode()
        text = pa.array(map(number_as_code, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
    return text, numbers
