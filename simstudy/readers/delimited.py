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

from simstudy.base.decoding import line_of, marked_encoding, unmarked_encoding
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError
from simstudy.readers.archives import unpacked
from simstudy.readers.header import SEARCHED_ROWS, among_wanted, find_header, header_advice, rows_to_search, short_names
from simstudy.readers.quotes import first_odd_line, swallowing_row
from simstudy.readers.raw_table import Cells, Written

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
    layouts = [_Layout(lines, delimiter, wanted, options) for delimiter in options.delimiter or _DELIMITERS]
    layout = max(layouts, key=lambda candidate: candidate.score)
    header = layout.header
    if b"\0" in raw[:_START_BYTES] and not header.found:
        raise DataError(f"{path}: not a text file, and its ending names no other format that simstudy reads.")
    if layout.delimiter != ",":
        notes.tell(f"{path}: columns are separated by {_DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}.")
    if header.start or options.header_rows:
        notes.tell(f"{path}: the header is in {header.place}.")
    header.note_skipped(path, notes)
    if header.data_start >= len(layout.rows) and (options.header_rows or options.skip_rows):
        raise DataError(f"{path}: `header_rows` and `skip_rows` leave no row in the file's first megabyte. Lower them.")
    body = raw[sum(map(len, raw_lines[: layout.lines_before_data])) :]
    del raw
    if not body:
        raise DataError(f"{path} has a header but no rows.")
    if not _is_utf8(body):
        # pyarrow can report a ragged row only if that is UTF-8, so the rows are first tried in a decoded copy.
        _parse(body.decode(unmarked_encoding(body), errors="replace").encode(), layout, path)
    return Cells(
        layout.fitted(short_names(layout.rows, header, wanted, path, notes)),
        [Written(column) for column in _parse(body, layout, path)],
        first_row=header.data_start + 1,
        likely_decimal="." if layout.delimiter == "," else None,
        encoding=encoding,
        header_end=header.end,
        advice=header_advice(layout.rows, header, wanted),
    )


def _is_utf8(text: bytes) -> bool:
    try:
        if not text.isascii():
            pa.array([text], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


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

    def __init__(self, lines: list[str], delimiter: str, wanted: Collection[str], options: FileConfig) -> None:
        self.delimiter = delimiter
        self.has_quotes = options.quotes is not False
        self.rows, line_counts = self._split(lines, rows_to_search(options) + (options.skip_rows or 0))
        self.header = header = find_header(self.rows, wanted, options)
        self.score = (header.found, sum(bool(name.strip()) for name in header.names))
        last = len(self.rows) - 1
        self.lines_before_data = line_counts[min(header.data_start - 1, last)]
        self._header_line = lines[line_counts[min(header.end - 1, last)] - 1]
        self._data = [row for row in self.rows[header.data_start :] if any(cell.strip() for cell in row)]
        names = self.fitted(header.names)
        self.width = len(names)
        # R quotes every heading and all text, so there a bare NA is missing even among codes.
        used = among_wanted(names, wanted)
        self.quotes_text = all(f'"{name}"' in self._header_line for name in used or names)
        self.quotes_text &= not self._has_bare_words(lines[self.lines_before_data :][:SEARCHED_ROWS], names, used)

    def _split(self, lines: list[str], count: int) -> tuple[list[list[str]], list[int]]:
        """Return the first rows, and how many lines of the file have passed at the end of each."""
        reader = csv.reader(
            lines,
            delimiter=self.delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE,
        )
        rows = []
        line_counts = []
        try:
            for row in itertools.islice(reader, min(count, len(lines))):
                rows.append(row)
                line_counts.append(reader.line_num)
        except csv.Error:  # a huge cell, as after an open quote: the parser proper deals with it
            rows.append([])
            line_counts.append(reader.line_num)
        return rows, line_counts

    def fitted(self, names: list[str]) -> list[str]:
        """Return the names with an empty one more or less, where the rows have a cell more or less for a reason."""
        data = self._data
        widths = {len(row) for row in data}
        if widths == {len(names) + 1}:
            if not any(row[-1].strip() for row in data):  # the rows end in a delimiter
                return [*names, ""]
            # R's write.table gives the rows names, and no heading for these.
            are_distinct = len({row[0] for row in data}) == len(data)
            are_counted = all(row[0].isdigit() for row in data) and self.delimiter != ","
            if are_distinct and ('"' in self._header_line or are_counted):
                return ["", *names]
        elif widths == {len(names) - 1} and not names[-1].strip():
            return names[:-1]
        return names

    def _has_bare_words(self, lines: list[str], names: list[str], used: list[str]) -> bool:
        text = "".join(lines)
        positions = [place for place, name in enumerate(names) if name in used]
        rows = csv.reader(io.StringIO(text[:_LONGEST_SEARCHED_CELL], newline=""), delimiter=self.delimiter)
        words = {row[place] for row in rows for place in positions if len(row) == len(names)}
        words = {word for word in words if re.fullmatch(r"[^\W\d]\w*", word)} - {"NA", "NaN", "Inf", "TRUE", "FALSE"}
        return any(f'"{word}"' not in text for word in words)

    def ragged_remedy(self, row: int) -> str:
        """Say what to do about a row with too few or too many cells. It counts from 1."""
        later = [cells for cells in self.rows[row:] if any(cell.strip() for cell in cells)]
        stands_first = len(later) == len(self._data) - 1
        if stands_first and later and len(later[0]) == self.width:
            return f"Mend that row; or, if it holds no data, set `skip_rows: {row - self.header.end}` beside `file`."
        return "Mend that row, or set `delimiter` beside `file`."


def _parse(body: bytes, layout: _Layout, path: Path) -> list[pa.Array]:
    names = [str(position) for position in range(layout.width)]
    first_row = layout.header.data_start + 1
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(layout.delimiter + " \t"):
            return "skip"
        ragged.append(row)
        return "error"

    def open_quote(position: int) -> DataError:
        return DataError(
            f"{path}: row {first_row + position} opens a quote and does not close it, so the rows after it "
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
        number = first_row + row.number - 1
        raise DataError(
            f"{path}: row {number} has {row.actual_columns} values where the header has {row.expected_columns}: "
            f"{row.text[:_LETTERS_SHOWN]!r}. {layout.ragged_remedy(number)}"
        ) from error
    columns = [column.combine_chunks() for column in table.columns]
    if layout.has_quotes and len(table):
        position = swallowing_row(body, columns, layout.delimiter)
        if position is not None:
            raise open_quote(position)
    return columns
