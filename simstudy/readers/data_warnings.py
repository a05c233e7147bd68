"""What reads without a fault and is probably not meant: totals among the units, and codes that split or hide a gap."""

import re
from collections.abc import Collection

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import listing
from simstudy.readers import codes
from simstudy.readers.table import Table

_TOTAL = re.compile(
    r"(grand |sub-?)?(tota(l|le|les|li|al|lt)|sum(me|ma)?|(ins)?gesamt|kokku|yhteensä|razem|ogółem|celkem|i alt"
    r"|összesen|итого|всего|ukupno|skupaj|kopā|iš viso|ensemble|合計|合计|总计)( .*|:)?"
)
_LOST_DIGITS = re.compile(r"\d([.,]\d+)?E\+\d\d")
_ROUNDING = 1e-4
"""How far a published total may lie from the sum of rounded values."""
_MOST_CODES_COMPARED = 200_000
"""A column with more codes than this is taken for an id, and comparing them all would be slow."""
_FEW_ROWS = 3
"""Among so few rows, one is too often the sum of the others by chance."""
_SMALL_COUNT = 20
"""A whole number up to this is too often the sum of the others by chance, as in 1, 1, 0, 2."""


def totals_row(table: Table, numeric: Collection[str], coded: Collection[str]) -> tuple[int, list[str]] | None:
    """The position of a row that is the sum of the others, and the columns that show it.

    One large firm may equal the rest by chance, so the row must also be first or last, or say that it is a total.
    """
    columns = {}
    for name in sorted(numeric):
        values = table.numbers_if_clean(name)
        if values is not None:
            columns[name] = values
    if len(table) <= _FEW_ROWS:
        return None
    first, last = 0, len(table) - 1
    largest = [_place_of_largest(values) for values in columns.values()]
    for row in dict.fromkeys([last, first, *largest]):
        is_named = any(_is_total(table.columns[name].values[row].as_py()) for name in coded)
        if row not in (first, last) and not is_named:
            continue
        filled = {name: values for name, values in columns.items() if not np.isnan(values[row])}
        sums = [name for name, values in filled.items() if _sums_the_others(values, row)]
        if sums and (is_named or row == last or len(sums) == len(filled)):
            return row, sums
    return None


def _place_of_largest(values: Array) -> int:
    place = int(values.argmax())
    return int(np.nan_to_num(values).argmax()) if np.isnan(values[place]) else place


def _is_total(cell: object) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell.casefold()))


def _sums_the_others(values: Array, row: int) -> bool:
    if not values[row] or abs(values[row]) < abs(values[len(values) // 2]):
        return False
    total = values.sum()
    others = (np.nansum(values) if np.isnan(total) else total) - values[row]
    if not abs(others - values[row]) <= _ROUNDING * abs(values[row]):
        return False
    is_telling = abs(values[row]) > _SMALL_COUNT or values[row] % 1 != 0
    return bool(is_telling and np.count_nonzero(np.nan_to_num(values)) > _FEW_ROWS)


def note_subtotals(table: Table, name: str, domains: Groups) -> None:
    """Warn if most domains have a row that is the sum of their others. The table must be sorted by domain."""
    values = table.numbers(name)
    is_large = domains.sizes > _FEW_ROWS
    largest = np.maximum.reduceat(values, domains.bounds[:-1])
    sums = domains.sum(values)
    holds = (np.abs(sums - 2 * largest) <= _ROUNDING * largest) & (largest > 0)
    if holds[is_large].sum() > max(1, is_large.sum() / 2):
        where = table.where((values == domains.spread(largest)) & domains.spread(holds & is_large))
        table.warn(
            f"{table.source}: {where} are each the sum of their domain's other rows in '{name}'. "
            "If they are subtotals, leave them out with `keep`."
        )


def note_label_rows(table: Table) -> None:
    """Warn of labels under the header. A study that takes all its columns as codes would count them as a unit."""
    if table.origin.header_end is None or not len(table):
        return
    first = int(np.argmin(table.rows))
    if any(table.columns[name].has_number_at(first) for name in table.readable()):
        return
    for name in table.readable():
        labels = table.label_rows(name)
        if labels[first] and table.columns[name].kind != "text":
            table.warn(
                f"{table.source} has words in {table.where(labels, name)}, above the numbers of column '{name}'. "
                f"If they are labels and no unit, set {table.skipping(labels)} beside `file`."
            )
            return


def note_odd_codes(table: Table, name: str) -> None:
    note_label_rows(table)
    labels = table.codes(name).labels
    start = f"{table.source}: column '{name}' has"
    if len(labels) > _MOST_CODES_COMPARED or not table.column(name).is_text:
        return
    if alike := codes.twins(labels):
        table.warn(
            f"{start} codes that differ only in letter case, accents, spaces, zeros or invisible letters, and are kept "
            f"apart: {listing((' and '.join(map(repr, group)) for group in alike), 3, '; ')}. If they are one, mend "
            "the file or recode them with `derive`, where upper() removes a difference in letter case."
        )
    # Among single letters C and X are codes, and so is NA among letters.
    has_words = any(re.search(r"[^\W\d]", label) and not codes.is_mark(label) for label in labels)
    marks = [label for label in labels if codes.is_mark(label)]
    if has_words:
        marks = [label for label in marks if not re.fullmatch(r"\w\w?", label)]
    if marks and len(marks) < len(labels):
        table.warn(
            f"{start} {listing(map(repr, marks))}, which looks like a mark for missing and is taken as a code. "
            "If it is one, list it under `missing_codes`."
        )
    if totals := [label for label in labels if _is_total(label)]:
        table.warn(f"{start} {listing(map(repr, totals))}. If such rows sum others, leave them out with `keep`.")
    if rounded := [label for label in labels if _LOST_DIGITS.fullmatch(label)]:
        table.warn(f"{start} {listing(rounded, 2)}: a spreadsheet has rounded these codes, which may have merged some.")


def note_labels(table: Table, name: str, as_numbers: bool) -> None:
    """Say how a column with value labels was taken."""
    column = table.column(name)
    if not column.labels:
        return
    if not as_numbers:
        table.note(
            f"{table.source}: '{name}' is read as {'labels' if column.shows_labels else 'codes'} (`value_labels`)."
        )
        return
    values = table.numbers(name)
    present = [f"{code} = {label}" for code, label in column.labels.items() if _occurs(code, values)]
    if present:
        table.note(
            f"{table.source}: '{name}' is read as numbers, although some have labels: {listing(present)}. "
            "Any that mean missing go under `missing_codes`."
        )


def _occurs(code: str, values: Array) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", code) and (values == float(code)).any())
