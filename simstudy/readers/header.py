"""Finding the sheet and the header, and matching its names to those of the config."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing, suggestion

SEARCHED_ROWS = 50
"""The header is sought among so many rows, which leaves room for a title and notes above it."""
_HEIGHTS_TRIED = (2, 3, 4)
"""Where a header of one row does not serve, a message offers the first of these `header_rows` that would."""

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """Where a text file or a sheet has its names. Rows count from 0."""

    names: list[str]
    start: int
    end: int
    """The first row under the header."""
    skipped: int
    """How many rows under it `skip_rows` leaves out."""
    found: int
    """How many of the wanted names it holds."""

    @property
    def data_start(self) -> int:
        return self.end + self.skipped

    @property
    def place(self) -> str:
        return _span(self.start, self.end)

    def note_skipped(self, path: Path, notes: Notes) -> None:
        if self.skipped:
            notes.tell(f"{path}: `skip_rows` leaves out {_span(self.end, self.data_start)}.")


def _span(start: int, end: int) -> str:
    return f"row {end}" if end == start + 1 else f"rows {start + 1} to {end}"


def folded(name: str) -> str:
    """What is left of a name without letter case, outer spaces and variant letters such as ligatures."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def among_wanted(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    sought = {folded(name) for name in wanted}
    return [name for name in names if folded(name) in sought]


def chosen_parts(names: list[str], sheet: str | None, path: Path) -> list[str]:
    """The sheets or data frames that may hold the table. A config cannot spell the spaces round a name."""
    if sheet is None:
        return names
    chosen = [name for name in names if unicodedata.normalize("NFC", name.strip()) == sheet]
    if not chosen:
        raise DataError(f"{path} has no '{sheet}'. {suggestion(sheet, names)}")
    return [sheet] if sheet in names else chosen[:1]


def rows_to_search(options: FileConfig) -> int:
    """How many rows `find_header` needs."""
    return SEARCHED_ROWS + (options.header_rows or 1) - 1


def find_header(rows: Rows, wanted: Collection[str], options: FileConfig) -> Header:
    """Find the first rows that hold most of the wanted names, or else the first full ones."""
    return _find(rows[: rows_to_search(options)], wanted, options.header_rows or 1, options.skip_rows or 0)


def _find(rows: Rows, wanted: Collection[str], height: int, skipped: int) -> Header:
    sought = {folded(name) for name in wanted}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    found = {}
    for start in range(len(rows) - height + 1):
        if filled[start]:
            block = rows[start : start + height]
            found[start] = len(sought & {folded(name) for name in (*_joined(block), *block[-1])})
    if any(found.values()):
        start = max(found, key=found.__getitem__)
    else:
        # A header may leave one cell empty, over the row names; but one cell alone is a title.
        enough = max(max(filled) - 1, min(2, max(filled)))
        full = next(row for row, count in enumerate(filled) if count >= enough)
        start = next((row for row in range(max(full - height + 1, 0), full) if filled[row]), full)
    return Header(_joined(rows[start : start + height]), start, start + height, skipped, found.get(start, 0))


def _joined(rows: Rows) -> list[str]:
    """Join each column's cells with spaces. A merged cell has its text in its first column, so that is carried on."""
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


def short_names(rows: Rows, header: Header, wanted: Collection[str], path: Path, notes: Notes) -> list[str]:
    """Return the header's names. A joined one also answers to its lowest cell, if no other column has the same."""
    names = list(header.names)
    for name in sorted(wanted):
        if among_wanted(names, [name]):
            continue
        places = _places(rows[header.end - 1], name)
        if len(places) == 1 and not among_wanted([names[places[0]]], wanted):
            notes.tell(f"{path}: column '{names[places[0]]}' is taken for '{name}'.")
            names[places[0]] = name
    return names


def _places(row: Sequence[str], name: str) -> list[int]:
    return [place for place, cell in enumerate(row) if folded(cell) == folded(name)]


def header_advice(rows: Rows, header: Header, wanted: Collection[str]) -> dict[str, str]:
    """For each wanted name that the header lacks or repeats, say how more rows of it would tell the column."""
    advice = {}
    for name in wanted:
        if len(_places(header.names, name)) == 1:
            continue
        if header.end - header.start > 1:
            alike = [repr(header.names[place]) for place in _places(rows[header.end - 1], name)]
            if len(alike) > 1:
                advice[name] = f"Name it in full: {listing(alike, separator=' or ')}."
        elif sentence := _taller_header(rows, header, wanted, name):
            advice[name] = sentence
    return advice


def _taller_header(rows: Rows, header: Header, wanted: Collection[str], name: str) -> str | None:
    places = _places(header.names, name)
    for height in _HEIGHTS_TRIED:
        remedy = f"If the header has {height} rows, set `header_rows: {height}` beside `file`"
        if not places:
            taller = _find(rows, wanted, height, 0)
            if taller.found > header.found and among_wanted([*taller.names, *rows[taller.end - 1]], [name]):
                return f"{remedy}."
            continue
        for start in range(max(header.end - height, 0), min(header.start, len(rows) - height) + 1):
            below = [cell for row in rows[header.end : start + height] for cell in row]
            if not "".join(rows[start]).strip() or any(map(_is_datum, below)):
                continue
            joined = _joined(rows[start : start + height])
            alike = [repr(joined[place]) for place in places]
            if len(set(alike)) == len(alike):
                return f"{remedy}, and name the column {listing(alike, separator=' or ')}."
    return None


def _is_datum(cell: str) -> bool:
    """Whether the cell is a number other than a year, which a header would not hold."""
    return bool(re.fullmatch(r"(?!(19|20)\d\d$)-?[\d.,]*\d", cell.strip()))


def match_names(
    header: Sequence[str], wanted: Collection[str], source: str, notes: Notes, advice: dict[str, str]
) -> list[str]:
    """The header with the config's spelling wherever only letter case differs."""
    names = [unicodedata.normalize("NFC", name).strip() for name in header]
    for name in sorted(wanted):
        if names.count(name) > 1:
            remedy = advice.get(name, "Give those columns different names in the file.")
            raise DataError(f"{source}: the header has the column '{name}' more than once. {remedy}")
        alike = [i for i, other in enumerate(names) if folded(other) == folded(name) and other not in wanted]
        if name not in names and len(alike) == 1:
            notes.tell(f"{source}: column '{names[alike[0]]}' is taken for '{name}'.")
            names[alike[0]] = name
    return names
