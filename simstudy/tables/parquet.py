"""A Parquet file, or a folder of them."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from simstudy.base import limits
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError
from simstudy.tables.cells import Cells, Written
from simstudy.tables.header import among_wanted


def read_parquet(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    dataset = _dataset(path)
    used = among_wanted(dataset.schema.names, wanted)
    # The sizes in the metadata leave out what dictionaries and run lengths saved, so count the cells.
    column_bytes = 8 * dataset.count_rows()
    if column_bytes * len(used) > limits.UNPACKED_BYTES:
        raise DataError(f"{path} unpacks to more than the limit of {limits.UNPACKED_BYTES / 2**30:.3g} GB.")
    try:
        if column_bytes * len(dataset.schema) > limits.UNPACKED_BYTES:
            table = dataset.to_table(used)
        elif path.is_dir():
            table = dataset.to_table()
        else:
            table = pq.read_table(path)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):  # perhaps over a column that is not used
        table = dataset.to_table(used)
    header = list(table.column_names)
    columns = [column.combine_chunks() for column in table.columns]
    # pandas stores an index that counts evenly as its first value and its step.
    for index in (dataset.schema.pandas_metadata or {}).get("index_columns", []):
        is_wanted = isinstance(index, dict) and among_wanted([str(index["name"])], wanted)
        if is_wanted and index["name"] not in header:
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == len(table):
                header.append(index["name"])
                columns.append(pa.array(values))
    return Cells(header, [Written(column) for column in columns], encoding=options.encoding)


def _dataset(path: Path) -> ds.Dataset:
    if not path.is_dir():
        return ds.dataset(path, format="parquet")
    # Folder names such as nace=0111 are text, or 0111 and 111 would merge.
    folders = [part for file in path.rglob("*=*/*") for part in file.relative_to(path).parts[:-1]]
    keys = [folder.partition("=")[0] for folder in folders]
    schema = pa.schema([(key, pa.string()) for key in dict.fromkeys(keys)])
    return ds.dataset(path, format="parquet", partitioning=ds.partitioning(schema, flavor="hive") if keys else None)
