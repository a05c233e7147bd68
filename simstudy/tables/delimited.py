"""CSV and its relatives, read as bytes so that no code is mistaken for a number and no column decides for another."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from simstudy.base.decoding import line_of, marked_encoding
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError
from simstudy.tables.cells import Cells, Written
from simstudy.tables.header import SEARCHED_ROWS, among_wanted, find_header
from simstudy.tables.packing import unpacked
from simstudy.tables.quotes import first_odd_line, swallowing_row

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_START_BYTES = 1_000_000
"""The delimiter and the header are sought in this much of a file, so that a large one is parsed only once."""
_LONGEST_SEARCHED_CELL = 100_000
"""Text is cut to this length for that search, which keeps it below the csv module's limit on a cell."""
_LETTERS_SHOWN = 80
"""A message quotes this much of a faulty row, which is enough to find it by."""


def read_delimited(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    raw, encoding = _as_8_bit(path, options.encoding, notes)
    raw_lines = raw[:_START_BYTES].splitlines(keepends=True)
    lines = [_decoded(line[:_LONGEST_SEARCHED_CELL]) for line in raw_lines]
    if not any(line.strip() for line in lines):
        raise DataError(f"{path} is empty.")
    has_quotes = options.quotes is not False
    layouts = [_Layout(lines, delimiter, wanted, has_quotes) for delimiter in options.delimiter or _DELIMITERS]
    layout = max(layouts, key=lambda candidate: candidate.score)
    names_found, _ = layout.score
    if b"\0" in raw[:_START_BYTES] and not names_found:
        raise DataError(f"{path}: not a text file, and its ending names no other format that simstudy reads.")
    if layout.delimiter != ",":
        notes.tell(f"{path}: columns are separated by {_DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}.")
    if layout.header_row:
        notes.tell(f"{path}: the header is in row {layout.header_row + 1}.")
    body = raw[sum(map(len, raw_lines[: layout.lines_before_data])) :]
    del raw
    if not body:
        raise DataError(f"{path} has a header but no rows.")
    columns = [Written(column) for column in _parse(body, layout, path)]
    likely_decimal = "." if layout.delimiter == "," else None
    return Cells(layout.header, columns, layout.header_row + 2, likely_decimal, encoding)


def _as_8_bit(path: Path, given: str | None, notes: Notes) -> tuple[bytes, str | None]:
    """A known encoding is turned into UTF-8. Bytes that it cannot explain stay, and spoil only their own column."""
    raw = unpacked(path)
    encoding = given or marked_encoding(raw)
    if encoding and not (given or encoding.startswith("utf-8")):
        notes.tell(f"{path}: read as {encoding}; set `encoding` if that is wrong.")
    try:
        if encoding and not codecs.lookup(encoding).name.startswith("utf-8"):
            raw = raw.decode(encoding, "surrogateescape").encode(errors="surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{path}{line_of(error)}: not {encoding} text. Mend it, or set `encoding` beside `file`."
        ) from error
    content = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n\x1a") + b"\n"
    return content, "utf-8" if encoding else None


def _decoded(line: bytes) -> str:
    """Decode a line well enough to find the header."""
    try:
        return line.decode().replace("\0", "")
    except UnicodeError:
        return line.decode("windows-1252", errors="replace").replace("\0", "")


class _Layout:
    """What the start of the file looks like under one delimiter."""

    def __init__(self, lines: list[str], delimiter: str, wanted: Collection[str], has_quotes: bool) -> None:
        reader = csv.reader(
            lines,
            delimiter=delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE,
        )
        rows = []
        line_counts = []
        try:
            for row in itertools.islice(reader, SEARCHED_ROWS):
                rows.append(row)
                line_counts.append(reader.line_num)
        except csv.Error:  # a huge cell, as after an open quote: the parser proper deals with it
            rows.append([])
            line_counts.append(reader.line_num)
        self.delimiter = delimiter
        self.has_quotes = has_quotes
        self.header_row, self.score = find_header(rows, wanted)
        self.lines_before_data = line_counts[self.header_row]
        self.header = list(rows[self.header_row])
        header_line = lines[self.lines_before_data - 1]
        data = [row for row in rows[self.header_row + 1 :] if any(cell.strip() for cell in row)]
        if data and all(len(row) == len(self.header) + 1 for row in data):
            # Rows end in a delimiter, or R's write.table gave them names and no heading for these.
            ends_empty = not any(row[-1].strip() for row in data)
            has_row_names = not ends_empty and len({row[0] for row in data}) == len(data)
            if (
                ends_empty
                or (has_row_names and '"' in header_line)
                or (has_row_names and all(row[0].isdigit() for row in data) and delimiter != ",")
            ):
                self.header.insert(len(self.header) if ends_empty else 0, "")
        elif data and not self.header[-1].strip() and all(len(row) == len(self.header) - 1 for row in data):
            self.header.pop()
        # R quotes every heading and all text, so there a bare NA is missing even among codes.
        used = among_wanted(self.header, wanted)
        self.quotes_text = all(f'"{name}"' in header_line for name in used or self.header)
        self.quotes_text &= not self._has_bare_words(lines[self.lines_before_data :][:SEARCHED_ROWS], used)

    def _has_bare_words(self, lines: list[str], used: list[str]) -> bool:
        text = "".join(lines)
        positions = [place for place, name in enumerate(self.header) if name in used]
        rows = csv.reader(io.StringIO(text[:_LONGEST_SEARCHED_CELL], newline=""), delimiter=self.delimiter)
        words = {row[place] for row in rows for place in positions if len(row) == len(self.header)}
        words = {word for word in words if re.fullmatch(r"[^\W\d]\w*", word)} - {"NA", "NaN", "Inf", "TRUE", "FALSE"}
        return any(f'"{word}"' not in text for word in words)


def _parse(body: bytes, layout: _Layout, path: Path) -> list[pa.Array]:
    names = [str(position) for position in range(len(layout.header))]
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(layout.delimiter + " \t"):
            return "skip"
        ragged.append(row)
        return "error"

    def open_quote(position: int) -> DataError:
        return DataError(
            f"{path}: row {position + layout.header_row + 2} opens a quote and does not close it, so the rows after it "
            "would be lost. Mend that row; or, if quotes are plain letters here, set `quotes: false` beside `file`."
        )

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char='"' if layout.has_quotes else False,
                newlines_in_values=layout.has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.binary()),
                null_values=["NA"],
                strings_can_be_null=layout.quotes_text,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            position = first_odd_line(body) if layout.has_quotes else None
            if position is not None:
                raise open_quote(position) from error
            raise DataError(f"{path}: cannot be read as a table: {error}.") from error
        row = ragged[0]
        if layout.has_quotes and row.text.splitlines()[0].count('"') % 2:
            raise open_quote(row.number - 1) from error
        raise DataError(
            f"{path}: row {row.number + layout.header_row + 1} has {row.actual_columns} values where the header has "
            f"{row.expected_columns}: {row.text[:_LETTERS_SHOWN]!r}. Mend that row, or set `delimiter` beside `file`."
        ) from error
    columns = [column.combine_chunks() for column in table.columns]
    if layout.has_quotes and len(table):
        position = swallowing_row(body, columns, layout.delimiter)
        if position is not None:
            raise open_quote(position)
    return columns
