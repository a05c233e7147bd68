"""The small Parquet tables of an output folder, such as truth.parquet. Each has a checksum of its values."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.base.hashing import digest
from simstudy.errors import StoreError

_CHECKSUM = b"simstudy_checksum"
"""The key of the checksum in the file's metadata. Files from releases before 0.3.0 have none."""


def table_bytes(data: pd.DataFrame) -> bytes:
    """Return the content of a Parquet file that holds this table and its checksum."""
    table = pa.Table.from_pandas(data, preserve_index=False)
    buffer = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata(table.schema.metadata | {_CHECKSUM: _checksum(table)}), buffer)
    return bytes(buffer.getvalue())


def read_stored_table(path: Path) -> pd.DataFrame:
    """Read a table, and raise a StoreError if it is missing or its values differ from those that were written."""
    problem = f"{path} is missing or damaged. Running the study again restores it."
    try:
        with pq.ParquetFile(path) as file:
            table = file.read(use_threads=False)
        stored = (table.schema.metadata or {}).get(_CHECKSUM)
        if stored is not None and stored != _checksum(table):
            raise StoreError(problem)
        data: pd.DataFrame = table.to_pandas()
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise StoreError(problem) from error
    return data


def _checksum(table: pa.Table) -> bytes:
    """Hash a table's column names and values. Unlike a hash of the file's bytes, this can be stored inside the file."""
    columns = [column.to_numpy() if pa.types.is_floating(column.type) else column.to_pylist() for column in table]
    return digest(table.column_names, *columns).encode()
