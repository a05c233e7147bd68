"""CSV and its relatives, read as text so that no code is mistaken for a number."""

import codecs
import csv
import gzip
import io
import itertools
import zlib
from collections.abc import Collection
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from simstudy.config.schema import FileConfig
from simstudy.encodings import detect_encoding, line_of
from simstudy.errors import DataError
from simstudy.tables.cells import Cells
from simstudy.tables.header import SEARCHED_ROWS, find_header

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_START_BYTES = 1_000_000


def read_delimited(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    raw = _as_utf8(path, options.encoding, notes)
    lines = io.StringIO(raw[:_START_BYTES].decode(errors="ignore"), newline="").readlines()
    if not any(line.strip() for line in lines):
        raise DataError(f"{path} is empty.")
    try:
        layouts = [_Layout(lines, delimiter, wanted) for delimiter in options.delimiter or _DELIMITERS]
    except csv.Error as error:
        raise DataError(f"{path}: not a delimited text file: {error}.") from error
    layout = max(layouts, key=lambda candidate: candidate.score)
    if layout.delimiter != ",":
        notes.append(f"{path}: columns are separated by {_DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}.")
    if layout.header_row:
        notes.append(f"{path}: the header is in row {layout.header_row + 1}.")
    body = memoryview(raw)[len("".join(lines[: layout.lines_before_data]).encode()) :]
    if not len(body):
        raise DataError(f"{path} has a header but no rows.")
    columns = _parse(body, layout, path)
    return Cells(layout.header, columns, layout.header_row + 2, "." if layout.delimiter == "," else None)


def _as_utf8(path: Path, given_encoding: str | None, notes: list[str]) -> bytes:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{path}: a damaged gzip file: {error}.") from error
    encoding = given_encoding or detect_encoding(raw)
    if not (given_encoding or encoding.startswith("utf-8")):
        notes.append(f"{path}: read as {encoding}; set `encoding` if that is wrong.")
    try:
        if encoding != "utf-8" or not raw.isascii():
            raw = raw.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{path}{line_of(error)}: not {encoding} text. Mend it, or set `encoding` beside `file`."
        ) from error
    if b"\0" in raw[:_START_BYTES]:
        raise DataError(f"{path}: not a text file, and its ending names no other format that simstudy reads.")
    return raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n\x1a") + b"\n"


class _Layout:
    """What the start of the file looks like under one delimiter."""

    def __init__(self, lines: list[str], delimiter: str, wanted: Collection[str]) -> None:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, line_counts = zip(
            *((row, reader.line_num) for row in itertools.islice(reader, SEARCHED_ROWS)), strict=True
        )
        self.delimiter = delimiter
        self.header_row, self.score = find_header(rows, wanted)
        self.lines_before_data = line_counts[self.header_row]
        self.header = list(rows[self.header_row])
        data = [row for row in rows[self.header_row + 1 :] if any(cell.strip() for cell in row)]
        if data and all(len(row) == len(self.header) + 1 for row in data):
            # Rows end in a delimiter, or R's write.table gave them names and no heading for these.
            ends_empty = not any(row[-1].strip() for row in data)
            has_row_names = not ends_empty and len({row[0] for row in data}) == len(data)
            if (
                ends_empty
                or (has_row_names and '"' in lines[self.lines_before_data - 1])
                or (has_row_names and all(row[0].isdigit() for row in data) and delimiter != ",")
            ):
                self.header.insert(len(self.header) if ends_empty else 0, "")
        elif data and not self.header[-1].strip() and all(len(row) == len(self.header) - 1 for row in data):
            self.header.pop()
        # R quotes all text, so there a bare NA is missing even among codes.
        self.quotes_text = all('"' in line for line in lines[self.lines_before_data - 1 :][:3])


def _parse(body: memoryview, layout: _Layout, path: Path) -> list[pa.Array]:
    names = [str(position) for position in range(len(layout.header))]
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(layout.delimiter + " \t"):
            return "skip"
        ragged.append(row)
        return "error"

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["NA"],
                strings_can_be_null=layout.quotes_text,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise DataError(f"{path}: cannot be read as a table: {error}.") from error
        row = ragged[0]
        raise DataError(
            f"{path}: row {row.number + layout.header_row + 1} has {row.actual_columns} values where the header has "
            f"{row.expected_columns}: {row.text[:80]!r}."
        ) from error
    return [column.combine_chunks() for column in table.columns]
