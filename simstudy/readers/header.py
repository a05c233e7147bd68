"""Finding the sheet and the header of a table, and matching its column names to those in the config."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing, suggestion

SEARCHED_ROWS = 50
"""The number of first rows in which the header is sought. It leaves room for a title and notes above the header."""
_HEADER_HEIGHTS_TRIED = (2, 3, 4)
"""The values of `header_rows` to try when a one-row header fails. A message suggests the first that would work."""

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The column names of a text file or a sheet, and the rows in which they stand. Rows count from 0."""

    names: list[str]
    start: int
    """The first row of the header."""
    end: int
    """The first row under the header."""
    skipped: int
    """The number of rows under the header that `skip_rows` leaves out."""
    wanted_count: int
    """The number of wanted columns, those that the config names, that the header contains."""

    @property
    def data_start(self) -> int:
        return self.end + self.skipped

    @property
    def place(self) -> str:
        """The header's rows as a message gives them, such as "row 3" or "rows 3 to 4"."""
        return _describe_rows(self.start, self.end)

    def note_skipped(self, path: Path, notes: Notes) -> None:
        """Add a note that says which rows `skip_rows` leaves out, if any."""
        if self.skipped:
            notes.tell(f"{path}: `skip_rows` leaves out {_describe_rows(self.end, self.data_start)}.")


def _describe_rows(start: int, end: int) -> str:
    """Describe the rows `start:end` for a message, which counts from 1: "row 3" or "rows 3 to 4"."""
    return f"row {end}" if end == start + 1 else f"rows {start + 1} to {end}"


def normalised_name(name: str) -> str:
    """Return a column name in a form for comparing: trimmed, in lower case, and without variants such as ligatures."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def among_wanted(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Return the `names` that match a wanted column name, ignoring letter case and surrounding spaces."""
    sought = {normalised_name(name) for name in wanted}
    return [name for name in names if normalised_name(name) in sought]


def candidate_sheets(names: list[str], sheet: str | None, path: Path) -> list[str]:
    """Return the names of the sheets, or of R's data frames, that may hold the table.

    That is the one named `sheet`, or all of them if `sheet` is None. Spaces around a name are ignored, because a config
    cannot express them.
    """
    if sheet is None:
        return names
    chosen = [name for name in names if unicodedata.normalize("NFC", name.strip()) == sheet]
    if not chosen:
        raise DataError(f"{path} has no sheet or data frame '{sheet}'. {suggestion(sheet, names)}")
    return [sheet] if sheet in names else chosen[:1]


def rows_to_search(options: FileConfig) -> int:
    """Return the number of first rows of a file that `find_header` needs."""
    return SEARCHED_ROWS + (options.header_rows or 1) - 1


def find_header(rows: Rows, wanted: Collection[str], options: FileConfig) -> Header:
    """Find the header among a file's first rows.

    It is the first row, or block of `header_rows` rows, with the most wanted column names. If no row has any, it is the
    first row that is about as full as the fullest.
    """
    return _find_header_of_height(
        rows[: rows_to_search(options)], wanted, options.header_rows or 1, options.skip_rows or 0
    )


def _find_header_of_height(rows: Rows, wanted: Collection[str], height: int, skipped: int) -> Header:
    """Find a header of `height` rows: the block with the most wanted names, or else the first nearly full one."""
    sought = {normalised_name(name) for name in wanted}
    filled_counts = [sum(bool(cell.strip()) for cell in row) for row in rows]
    matches_by_start = {}
    for start in range(len(rows) - height + 1):
        if filled_counts[start]:
            block = rows[start : start + height]
            matches_by_start[start] = len(
                sought & {normalised_name(name) for name in (*_join_header_rows(block), *block[-1])}
            )
    if any(matches_by_start.values()):
        start = max(matches_by_start, key=matches_by_start.__getitem__)
    else:
        # A header may leave one cell empty, over the row names; but one cell alone is a title.
        enough = max(max(filled_counts) - 1, min(2, max(filled_counts)))
        first_full_row = next(row for row, count in enumerate(filled_counts) if count >= enough)
        start = next(
            (row for row in range(max(first_full_row - height + 1, 0), first_full_row) if filled_counts[row]),
            first_full_row,
        )
    return Header(
        _join_header_rows(rows[start : start + height]), start, start + height, skipped, matches_by_start.get(start, 0)
    )


def _join_header_rows(rows: Rows) -> list[str]:
    """Return the column names of a header of several rows, by joining each column's cells with spaces.

    A merged cell has its text only in its first column, so that text is repeated in the columns to its right.
    """
    if len(rows) == 1:
        return list(rows[0])
    names = []
    left = [""] * len(rows)
    for position in range(max(map(len, rows))):
        cells = [row[position].strip() if position < len(row) else "" for row in rows]
        # The cells above the column's first text belong to headings that began further left.
        first_text = next((level for level, cell in enumerate(cells) if cell), 0)
        cells[:first_text] = left[:first_text]
        names.append(" ".join(dict.fromkeys(cell for cell in cells if cell)))
        left = cells
    return names


def names_with_short_forms(rows: Rows, header: Header, wanted: Collection[str], path: Path, notes: Notes) -> list[str]:
    """Return the header's column names, shortened where the config uses a short form.

    In a header of several rows, the config may name a column by its lowest cell alone, if no other column has the same.
    """
    names = list(header.names)
    for name in sorted(wanted):
        if among_wanted(names, [name]):
            continue
        positions = _positions_of(rows[header.end - 1], name)
        if len(positions) == 1 and not among_wanted([names[positions[0]]], wanted):
            notes.tell(f"{path}: column '{names[positions[0]]}' is taken for '{name}'.")
            names[positions[0]] = name
    return names


def _positions_of(row: Sequence[str], name: str) -> list[int]:
    """Return the positions of the cells in `row` that equal `name`, ignoring letter case and surrounding spaces."""
    return [position for position, cell in enumerate(row) if normalised_name(cell) == normalised_name(name)]


def header_advice(rows: Rows, header: Header, wanted: Collection[str]) -> dict[str, str]:
    """Return advice for each wanted column that the header lacks or repeats, if a header of several rows explains that.

    The advice is to set `header_rows`, or to give the column's full name. It is keyed by the wanted name.
    """
    advice = {}
    for name in wanted:
        if len(_positions_of(header.names, name)) == 1:
            continue
        if header.end - header.start > 1:
            full_names = [repr(header.names[position]) for position in _positions_of(rows[header.end - 1], name)]
            if len(full_names) > 1:
                advice[name] = f"Name it in full: {listing(full_names, separator=' or ')}."
        elif sentence := _taller_header_advice(rows, header, wanted, name):
            advice[name] = sentence
    return advice


def _taller_header_advice(rows: Rows, header: Header, wanted: Collection[str], name: str) -> str | None:
    """Return the advice to set `header_rows`, if a taller header would identify the column `name`; otherwise None."""
    positions = _positions_of(header.names, name)
    for height in _HEADER_HEIGHTS_TRIED:
        remedy = f"If the header has {height} rows, set `header_rows: {height}` beside `file`"
        if not positions:
            taller = _find_header_of_height(rows, wanted, height, 0)
            if taller.wanted_count > header.wanted_count and among_wanted(
                [*taller.names, *rows[taller.end - 1]], [name]
            ):
                return f"{remedy}."
            continue
        for start in range(max(header.end - height, 0), min(header.start, len(rows) - height) + 1):
            below = [cell for row in rows[header.end : start + height] for cell in row]
            if not "".join(rows[start]).strip() or any(map(_is_data_value, below)):
                continue
            joined = _join_header_rows(rows[start : start + height])
            full_names = [repr(joined[position]) for position in positions]
            if len(set(full_names)) == len(full_names):
                return f"{remedy}, and name the column {listing(full_names, separator=' or ')}."
    return None


def _is_data_value(cell: str) -> bool:
    """Whether the cell is a number other than a year, and so belongs to the data rather than to a header."""
    return bool(re.fullmatch(r"(?!(19|20)\d\d$)-?[\d.,]*\d", cell.strip()))


def match_names(
    header: Sequence[str], wanted: Collection[str], source: str, notes: Notes, advice: dict[str, str]
) -> list[str]:
    """Return the header's names, respelled as in the config where they differ from a wanted name only in letter case.

    A wanted name that the header has more than once raises a `DataError`.
    """
    names = [unicodedata.normalize("NFC", name).strip() for name in header]
    for name in sorted(wanted):
        if names.count(name) > 1:
            remedy = advice.get(name, "Give those columns different names in the file.")
            raise DataError(f"{source}: the header has the column '{name}' more than once. {remedy}")
        matches = [
            i
            for i, candidate in enumerate(names)
            if normalised_name(candidate) == normalised_name(name) and candidate not in wanted
        ]
        if name not in names and len(matches) == 1:
            notes.tell(f"{source}: column '{names[matches[0]]}' is taken for '{name}'.")
            names[matches[0]] = name
    return names
