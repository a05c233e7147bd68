"""Reading CSV files and other delimited text.

Every cell is read as bytes. That way no code is mistaken for a number, and no column affects how another is read.
"""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from simstudy.base.decoding import decode_leniently, guess_8_bit_encoding, line_suffix, unicode_encoding
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError
from simstudy.readers.archives import read_decompressed
from simstudy.readers.header import (
    SEARCHED_ROWS,
    among_wanted,
    find_header,
    header_advice,
    names_with_short_forms,
    rows_to_search,
)
from simstudy.readers.quotes import first_line_with_odd_quotes, row_with_unclosed_quote
from simstudy.readers.raw_table import RawColumn, RawTable

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SEARCHED_BYTES = 1_000_000
"""The number of first bytes in which the delimiter and the header are sought. A large file is then parsed only once."""
_MAX_SEARCHED_LENGTH = 100_000
"""The length to which text is cut while the header is sought. It is below the csv module's limit on a cell."""
_CHARACTERS_SHOWN = 80
"""The number of characters of a faulty row that a message quotes, which is enough to find the row."""


def read_delimited(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    """Read a delimited text file. Its delimiter and header are those under which most `wanted` columns are found."""
    raw, encoding = _read_as_8_bit(path, options.encoding, notes)
    raw_lines = raw[:_SEARCHED_BYTES].splitlines(keepends=True)
    lines = [decode_leniently(line[:_MAX_SEARCHED_LENGTH]).replace("\0", "") for line in raw_lines]
    if not any(line.strip() for line in lines):
        raise DataError(f"{path} is empty.")
    layouts = [_Layout(lines, delimiter, wanted, options) for delimiter in options.delimiter or _DELIMITERS]
    layout = max(layouts, key=lambda candidate: candidate.score)
    header = layout.header
    if b"\0" in raw[:_SEARCHED_BYTES] and not header.wanted_count:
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
        _parse(body.decode(guess_8_bit_encoding(body), errors="replace").encode(), layout, path)
    return RawTable(
        layout.names_fitted_to_rows(names_with_short_forms(layout.rows, header, wanted, path, notes)),
        [RawColumn(column) for column in _parse(body, layout, path)],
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


def _read_as_8_bit(path: Path, given_encoding: str | None, notes: Notes) -> tuple[bytes, str | None]:
    """Return a text file's bytes, converted to UTF-8 if its encoding is given or evident.

    The second result is "utf-8" in that case, and None if the encoding is still to be guessed for each column. Bytes
    that are invalid in the encoding are kept, so they make only their column unreadable.
    """
    raw = read_decompressed(path)
    encoding = given_encoding or unicode_encoding(raw)
    if encoding and not (given_encoding or encoding.startswith("utf-8")):
        notes.tell(f"{path}: read as {encoding}; set `encoding` if that is wrong.")
    try:
        if encoding and not codecs.lookup(encoding).name.startswith("utf-8"):
            raw = raw.decode(encoding, "surrogateescape").encode(errors="surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{path}{line_suffix(error)}: not {encoding} text. Correct the file, or set `encoding` beside `file`."
        ) from error
    content = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n\x1a") + b"\n"
    return content, "utf-8" if encoding else None


class _Layout:
    """The header and the first rows of a text file, as they appear with one candidate delimiter."""

    def __init__(self, lines: list[str], delimiter: str, wanted: Collection[str], options: FileConfig) -> None:
        self.delimiter = delimiter
        self.has_quotes = options.quotes is not False
        self.rows, line_counts = self._split(lines, rows_to_search(options) + (options.skip_rows or 0))
        self.header = header = find_header(self.rows, wanted, options)
        self.score = (header.wanted_count, sum(bool(name.strip()) for name in header.names))
        """How well the delimiter fits: the header's number of wanted names, then its number of non-empty names."""
        last = len(self.rows) - 1
        self.lines_before_data = line_counts[min(header.data_start - 1, last)]
        self._header_line = lines[line_counts[min(header.end - 1, last)] - 1]
        self._data_rows = [row for row in self.rows[header.data_start :] if any(cell.strip() for cell in row)]
        names = self.names_fitted_to_rows(header.names)
        self.width = len(names)
        # R quotes every heading and all text, so in such a file an unquoted NA is missing, even among codes.
        used = among_wanted(names, wanted)
        self.quotes_text = all(f'"{name}"' in self._header_line for name in used or names)
        self.quotes_text &= not self._has_unquoted_words(lines[self.lines_before_data :][:SEARCHED_ROWS], names, used)

    def _split(self, lines: list[str], count: int) -> tuple[list[list[str]], list[int]]:
        """Split the lines into at most `count` rows of cells.

        Also return the number of lines read by the end of each row.
        """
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
        except csv.Error:  # a huge cell, as after an unclosed quote, which `_parse` deals with
            rows.append([])
            line_counts.append(reader.line_num)
        return rows, line_counts

    def names_fitted_to_rows(self, names: list[str]) -> list[str]:
        """Return the column names, with an empty name added or removed if that makes them match the rows' length.

        This covers a delimiter at the end of the rows or of the header, and R's row names, which have no heading.
        """
        data = self._data_rows
        widths = {len(row) for row in data}
        if widths == {len(names) + 1}:
            if not any(row[-1].strip() for row in data):  # the rows end in a delimiter
                return [*names, ""]
            # R's write.table gives the rows names, and no heading for these.
            are_distinct = len({row[0] for row in data}) == len(data)
            are_row_numbers = all(row[0].isdigit() for row in data) and self.delimiter != ","
            if are_distinct and ('"' in self._header_line or are_row_numbers):
                return ["", *names]
        elif widths == {len(names) - 1} and not names[-1].strip():
            return names[:-1]
        return names

    def _has_unquoted_words(self, lines: list[str], names: list[str], used: list[str]) -> bool:
        """Whether the `used` columns have an unquoted word in these lines, other than R's NA, TRUE and the like."""
        text = "".join(lines)
        positions = [position for position, name in enumerate(names) if name in used]
        rows = csv.reader(io.StringIO(text[:_MAX_SEARCHED_LENGTH], newline=""), delimiter=self.delimiter)
        words = {row[position] for row in rows for position in positions if len(row) == len(names)}
        words = {word for word in words if re.fullmatch(r"[^\W\d]\w*", word)} - {"NA", "NaN", "Inf", "TRUE", "FALSE"}
        return any(f'"{word}"' not in text for word in words)

    def ragged_remedy(self, row: int) -> str:
        """Return advice for a row that has too few or too many cells. `row` is its number in the file, from 1."""
        later_rows = [cells for cells in self.rows[row:] if any(cell.strip() for cell in cells)]
        is_first_data_row = len(later_rows) == len(self._data_rows) - 1
        if is_first_data_row and later_rows and len(later_rows[0]) == self.width:
            return f"Correct that row; or, if it holds no data, set `skip_rows: {row - self.header.end}` beside `file`."
        return "Correct that row, or set `delimiter` beside `file`."


def _parse(body: bytes, layout: _Layout, path: Path) -> list[pa.Array]:
    """Parse the rows under the header into one array of bytes for each column.

    A row of the wrong length, or a quote that is never closed, raises a `DataError`.
    """
    names = [str(position) for position in range(layout.width)]
    first_row = layout.header.data_start + 1
    ragged: list[pyarrow.csv.InvalidRow] = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(layout.delimiter + " \t"):
            return "skip"
        ragged.append(row)
        return "error"

    def unclosed_quote_error(position: int) -> DataError:
        return DataError(
            f"{path}: row {first_row + position} opens a quote and does not close it, so the rows after it "
            "would be lost. Correct that row; or, if quotes are ordinary characters here, "
            "set `quotes: false` beside `file`."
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
            position = first_line_with_odd_quotes(body) if layout.has_quotes else None
            if position is not None:
                raise unclosed_quote_error(position) from error
            raise DataError(f"{path}: cannot be read as a table: {error}.") from error
        row = ragged[0]
        if layout.has_quotes and row.text.splitlines()[0].count('"') % 2:
            raise unclosed_quote_error(row.number - 1) from error
        number = first_row + row.number - 1
        raise DataError(
            f"{path}: row {number} has {row.actual_columns} values where the header has {row.expected_columns}: "
            f"{row.text[:_CHARACTERS_SHOWN]!r}. {layout.ragged_remedy(number)}"
        ) from error
    columns = [column.combine_chunks() for column in table.columns]
    if layout.has_quotes and len(table):
        position = row_with_unclosed_quote(body, columns, layout.delimiter)
        if position is not None:
            raise unclosed_quote_error(position)
    return columns
