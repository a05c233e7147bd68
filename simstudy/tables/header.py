"""Finding the sheet and the header row, and matching its names to those of the config."""

import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

from simstudy.base.notes import Notes
from simstudy.errors import DataError, suggestion

SEARCHED_ROWS = 50
"""The header is sought among so many rows, which leaves room for a title and notes above it."""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def among_wanted(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    folded = {_folded(name) for name in wanted}
    return [name for name in names if _folded(name) in folded]


def chosen_parts(names: list[str], sheet: str | None, path: Path) -> list[str]:
    """The sheets or data frames that may hold the table."""
    if sheet is not None and sheet not in names:
        raise DataError(f"{path} has no '{sheet}'. {suggestion(sheet, names)}")
    return [sheet] if sheet else names


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, tuple[int, int]]:
    """The first row that holds most of the wanted names, or else the first full one; and how well it does."""
    names = {_folded(name) for name in wanted}
    found = [len(names & {_folded(cell) for cell in row}) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if max(found):
        header = found.index(max(found))
    else:
        # A header may leave one cell empty, over the row names; but one cell alone is a title.
        enough = max(max(filled) - 1, min(2, max(filled)))
        header = next(row for row, count in enumerate(filled) if count >= enough)
    return header, (found[header], filled[header])


def match_names(header: Sequence[str], wanted: Collection[str], source: str, notes: Notes) -> list[str]:
    """The header with the config's spelling wherever only letter case differs."""
    names = [unicodedata.normalize("NFC", name).strip() for name in header]
    for name in sorted(wanted):
        if names.count(name) > 1:
            raise DataError(f"{source}: the header has the column '{name}' more than once.")
        alike = [i for i, other in enumerate(names) if _folded(other) == _folded(name) and other not in wanted]
        if name not in names and len(alike) == 1:
            notes.tell(f"{source}: column '{names[alike[0]]}' is taken for '{name}'.")
            names[alike[0]] = name
    return names
