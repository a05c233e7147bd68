"""The single entry point for reading a data file of any format, or a DataFrame. No reader runs code from a file."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.notes import Note, Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, SimstudyError, suggestion
from simstudy.readers import archives, parquet, stata_spss_sas
from simstudy.readers.column_types import Column, interpret_column
from simstudy.readers.delimited import read_delimited
from simstudy.readers.header import match_names
from simstudy.readers.r_data import read_r_data
from simstudy.readers.raw_table import RawTable, from_pandas
from simstudy.readers.table import Origin, Step, Table
from simstudy.readers.workbooks import read_workbook

Reader = Callable[[Path, FileConfig, Collection[str], Notes], RawTable]


def _refuse_pickle(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    raise DataError(
        f"{path}: a pickle can run code, so simstudy does not read pickles. Save the data as Parquet or CSV."
    )


@dataclass(frozen=True)
class _Format:
    """A file format: its name in messages, the config keys that apply to it, and the function that reads it."""

    name: str
    keys: tuple[str, ...]
    """The keys of `_FORMAT_KEYS` that apply to this format."""
    read: Reader


_HEADER_KEYS = ("header_rows", "skip_rows")
_FORMAT_KEYS = {
    "encoding": "its text is Unicode already",
    "delimiter": "its columns are stored separately",
    "quotes": "its columns are stored separately",
    "sheet": "it holds one table",
    "value_labels": "it has no value labels",
    **dict.fromkeys(_HEADER_KEYS, "it stores its column names separately from its rows"),
}
"""Maps each config key that applies only to some formats to the reason why the other formats do not need it."""
_TEXT = _Format("a text file", ("encoding", "delimiter", "quotes", *_HEADER_KEYS), read_delimited)
_PARQUET = _Format("a Parquet file", ("encoding",), parquet.read_parquet)
_WORKBOOK = _Format("a workbook", ("sheet", *_HEADER_KEYS), read_workbook)
_STATA_SPSS_SAS = _Format("a Stata, SPSS or SAS file", ("encoding", "value_labels"), stata_spss_sas.read_stata_spss_sas)
_R_DATA = _Format("an R file", ("encoding", "sheet", "value_labels"), read_r_data)
_PICKLE = _Format("a pickle", tuple(_FORMAT_KEYS), _refuse_pickle)
_FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".tab"), _TEXT),
    **dict.fromkeys(parquet.ENDINGS, _PARQUET),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _WORKBOOK),
    **dict.fromkeys(stata_spss_sas.READ_FUNCTIONS, _STATA_SPSS_SAS),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _R_DATA),
    **dict.fromkeys((".pkl", ".pickle", ".joblib"), _PICKLE),
}


def read_table(options: FileConfig, wanted: Collection[str], role: str) -> Table:
    """Read the data file or the DataFrame in `options` into a `Table`, without its empty rows.

    `wanted` are the columns that the config names. They help to find the header, and only they have to be readable.
    `role`, such as "population", is what messages call a DataFrame.
    """
    notes = Notes()
    if isinstance(options.file, Path):
        source = str(options.file)
        raw_table = _read_file(options.file, options, wanted, notes)
    elif isinstance(options.file, pd.DataFrame):
        source = f"the {role} DataFrame"
        _check_keys(options, (), source, "a DataFrame", notes)
        raw_table = from_pandas(_with_index_as_columns(options.file, wanted))
    else:
        raise DataError(f"the {role} must be the path of a file or a pandas DataFrame.")
    names = match_names(raw_table.header, wanted, source, notes, raw_table.advice)
    raw_columns = {name: column for name, column in zip(names, raw_table.columns, strict=True) if name}
    row_count = len(raw_table.columns[0].values) if raw_columns else 0
    if not row_count:
        raise DataError(f"{source} has no rows.")
    columns = {name: interpret_column(column, options, raw_table.encoding) for name, column in raw_columns.items()}
    for name, column in columns.items():
        if column.faulty_row is not None:
            columns[name] = replace(column, faulty_row=column.faulty_row + raw_table.first_row)
    table = Table(
        source, columns, np.arange(row_count) + raw_table.first_row, options.decimal, raw_table.likely_decimal
    )
    repeated = {name for name, uses in Counter(names).items() if name and uses > 1}
    table.origin = Origin(options.missing_codes, raw_table.header_end, raw_table.sheet, raw_table.advice, repeated)
    table.quantities = set(wanted)
    table.notes = Notes([*_encoding_notes(source, columns, wanted), *notes])
    table.steps.append(Step("read", 0, row_count))
    for name in sorted(columns.keys() & wanted):
        table.column(name)  # raises if the column cannot be read

    # Only blank rows are skipped. A row of missing-value markers is a unit, which the key `missing` deals with.
    if all(column.values.null_count for column in columns.values()):
        is_empty = np.logical_and.reduce([np.asarray(column.values.is_null()) for column in columns.values()])
        for name in table.readable():
            cells = raw_columns[name].values.filter(pa.array(is_empty)).to_pylist()
            is_empty[is_empty] = [cell is None or cell != cell or _is_blank(cell) for cell in cells]
        if is_empty.any():
            table.drop(is_empty, "empty rows")
    if not len(table):
        raise DataError(f"{source} has no rows.")
    return table


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str | bytes) and not cell.strip()


def _encoding_notes(source: str, columns: dict[str, Column], wanted: Collection[str]) -> list[Note]:
    """Return a note for each encoding that had to be guessed for a wanted column."""
    guessed = {column.encoding for name, column in columns.items() if name in wanted and column.encoding}
    return [Note(f"{source}: read as {encoding}; set `encoding` if that is wrong.") for encoding in sorted(guessed)]


def _read_file(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    """Read a file in the format that its ending names, unpacking it first if it is compressed.

    Whatever a library raises for a damaged file is turned into a `DataError`.
    """
    if not path.exists():
        nearby = [file.name for file in path.parent.glob(f"*{path.suffix}")] if path.parent.is_dir() else []
        raise DataError(f"{path}: no such file. {suggestion(path.name, nearby) if nearby else ''}".strip())
    file_format = _format_of(path.suffix)
    try:
        inner_ending = Path(path.stem).suffix.lower()
        if file_format is _TEXT and archives.is_zip(path):
            name, content = archives.table_in_archive(path, options.sheet, _FORMATS)
            notes.tell(f"{path}: read {name}.")
            if options.sheet in (name, PurePosixPath(name).name):
                options = options.model_copy(update={"sheet": None})
            return _read_unpacked(path, PurePosixPath(name).suffix, content, options, wanted, notes)
        if path.suffix.lower() in archives.ENDINGS and _format_of(inner_ending) is not _TEXT:
            return _read_unpacked(path, inner_ending, archives.read_decompressed(path), options, wanted, notes)
        return _read_as(file_format, path, options, wanted, notes)
    except (SimstudyError, MemoryError):
        raise
    except Exception as error:  # each library reports a damaged file differently
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0].rstrip(".") or "it is damaged"
        message = f"{path}: cannot be read: {cause}."
        if "encoding" in file_format.keys and ("encoding" in cause or isinstance(error, UnicodeError)):
            message += " Set `encoding` beside `file`."
        raise DataError(message) from error


def _format_of(ending: str) -> _Format:
    """Return the format that a file ending such as ".dta" names. An unknown ending means a text file."""
    return _FORMATS.get(ending.lower(), _TEXT)


def _read_as(file_format: _Format, path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    _check_keys(options, file_format.keys, str(path), file_format.name, notes)
    return file_format.read(path, options, wanted, notes)


def _check_keys(options: FileConfig, applicable: Collection[str], source: str, format_name: str, notes: Notes) -> None:
    """Report the reading options that are set but do not apply to the file's format.

    `header_rows` and `skip_rows` raise a `DataError`, because they were meant to change the rows or the names. The
    others do no harm, and get a warning.
    """
    for key, reason in _FORMAT_KEYS.items():
        if key not in applicable and getattr(options, key) is not None:
            message = f"{source}: `{key}` does not apply to {format_name}, since {reason}. Leave it out."
            if key in _HEADER_KEYS:
                raise DataError(message)
            notes.warn(message)


def _read_unpacked(
    path: Path, ending: str, content: bytes, options: FileConfig, wanted: Collection[str], notes: Notes
) -> RawTable:
    """Read `content`, which was unpacked from `path`, in the format that `ending` names.

    The libraries need a file, so the content is written to a temporary one. Messages still name `path`.
    """
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, f"table{ending}")
        copy.write_bytes(content)
        try:
            return _read_as(_format_of(ending), copy, options, wanted, notes)
        except DataError as error:
            raise DataError(str(error).replace(str(copy), str(path))) from error
        finally:
            notes[:] = [replace(note, text=note.text.replace(str(copy), str(path))) for note in notes]


def _with_index_as_columns(data: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """Return the DataFrame with the wanted levels of its index turned into columns."""
    named = [name for name in data.index.names if name in wanted and name not in data.columns]
    return data.reset_index(named) if named else data
