"""Checks for data that can be read but are probably not what the user intends.

Examples are rows of totals among the units, one code typed in two ways, and codes that stand for a missing value.
"""

import re
from collections.abc import Collection

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import listing
from simstudy.readers import codes
from simstudy.readers.table import Table

_TOTAL_LABEL = re.compile(
    r"(grand |sub-?)?(tota(l|le|les|li|al|lt)|sum(me|ma)?|(ins)?gesamt|kokku|yhteensä|razem|ogółem|celkem|i alt"
    r"|összesen|итого|всего|ukupno|skupaj|kopā|iš viso|ensemble|合計|合计|总计)( .*|:)?"
)
_ROUNDED_CODE = re.compile(r"\d([.,]\d+)?E\+\d\d")
"""A pattern for a long code that a spreadsheet has rounded to scientific notation, such as 1.23E+11."""
_TOTAL_TOLERANCE = 1e-4
"""The relative difference that is allowed between a published total and the sum of its rounded parts."""
_MAX_CODES_COMPARED = 200_000
"""The most distinct codes for which a column is checked.

One with more is probably an id, and would be slow to check.
"""
_FEW_ROWS = 3
"""The number of rows up to which totals are not looked for.

Among few rows, one row too often equals the sum of the others by accident.
"""
_SMALL_COUNT = 20
"""The largest whole number that is never taken for a total. Small counts often add up by accident: 1, 1, 0, 2."""


def totals_row(table: Table, numeric: Collection[str], coded: Collection[str]) -> tuple[int, list[str]] | None:
    """Find a row that holds the totals of the other rows.

    One large firm may equal the sum of the rest by accident. The row must therefore also be the first or the last, or
    have a word such as "Total" in one of the `coded` columns.

    Returns:
        The row's position, and those `numeric` columns in which it is the sum of the other rows; or None.
    """
    columns = {}
    for name in sorted(numeric):
        values = table.numbers_if_clean(name)
        if values is not None:
            columns[name] = values
    if len(table) <= _FEW_ROWS:
        return None
    first, last = 0, len(table) - 1
    largest = [_position_of_largest(values) for values in columns.values()]
    for row in dict.fromkeys([last, first, *largest]):
        is_labelled_total = any(_is_total_label(table.columns[name].values[row].as_py()) for name in coded)
        if row not in (first, last) and not is_labelled_total:
            continue
        filled = {name: values for name, values in columns.items() if not np.isnan(values[row])}
        summed_columns = [name for name, values in filled.items() if _is_sum_of_others(values, row)]
        if summed_columns and (is_labelled_total or row == last or len(summed_columns) == len(filled)):
            return row, summed_columns
    return None


def _position_of_largest(values: Array) -> int:
    """Return the position of the largest value, counting NaN as 0."""
    position = int(values.argmax())
    return int(np.nan_to_num(values).argmax()) if np.isnan(values[position]) else position


def _is_total_label(cell: object) -> bool:
    """Whether the cell is a word for "total", in one of many languages."""
    return isinstance(cell, str) and bool(_TOTAL_LABEL.fullmatch(cell.casefold()))


def _is_sum_of_others(values: Array, row: int) -> bool:
    """Whether `values[row]` equals the sum of the other values, in a way that is unlikely to be an accident."""
    if not values[row] or abs(values[row]) < abs(values[len(values) // 2]):
        return False
    total = values.sum()
    others = (np.nansum(values) if np.isnan(total) else total) - values[row]
    if not abs(others - values[row]) <= _TOTAL_TOLERANCE * abs(values[row]):
        return False
    is_unlikely_by_accident = abs(values[row]) > _SMALL_COUNT or values[row] % 1 != 0
    return bool(is_unlikely_by_accident and np.count_nonzero(np.nan_to_num(values)) > _FEW_ROWS)


def note_subtotals(table: Table, name: str, domains: Groups) -> None:
    """Warn if, in column `name`, most domains have a row that is the sum of their other rows.

    The table must be sorted by domain.
    """
    values = table.numbers(name)
    is_large = domains.sizes > _FEW_ROWS
    largest = np.maximum.reduceat(values, domains.bounds[:-1])
    sums = domains.sum(values)
    has_subtotal = (np.abs(sums - 2 * largest) <= _TOTAL_TOLERANCE * largest) & (largest > 0)
    if has_subtotal[is_large].sum() > max(1, is_large.sum() / 2):
        where = table.where((values == domains.spread(largest)) & domains.spread(has_subtotal & is_large))
        table.warn(
            f"{table.source}: {where} are each the sum of their domain's other rows in '{name}'. "
            "If they are subtotals, leave them out with `keep`."
        )


def _note_label_rows(table: Table) -> None:
    """Warn if the first row under the header seems to hold column descriptions rather than data.

    A study that uses all its columns as codes would otherwise count that row as a unit.
    """
    if table.origin.header_end is None or not len(table):
        return
    first = int(np.argmin(table.rows))
    if any(table.columns[name].has_number_at(first) for name in table.readable()):
        return
    for name in table.readable():
        is_label_row = table.label_rows(name)
        if is_label_row[first] and table.columns[name].kind != "text":
            table.warn(
                f"{table.source} has words in {table.where(is_label_row, name)}, above the numbers of column '{name}'. "
                f"If they are labels rather than data, set {table.skip_rows_setting(is_label_row)} beside `file`."
            )
            return


def warn_of_suspicious_codes(table: Table, name: str) -> None:
    """Warn about suspicious codes in column `name`.

    These are codes that differ only in how they were typed, markers for missing values, words for "total", and codes
    that a spreadsheet has rounded. A row of column descriptions under the header gets a warning too.
    """
    _note_label_rows(table)
    labels = table.codes(name).labels
    prefix = f"{table.source}: column '{name}' has"
    if len(labels) > _MAX_CODES_COMPARED or not table.column(name).is_text:
        return
    if similar := codes.near_duplicates(labels):
        examples = listing((" and ".join(map(repr, group)) for group in similar), 3, "; ")
        table.warn(
            f"{prefix} codes that differ only in letter case, accents, spaces, zeros or invisible letters, "
            f"and are kept apart: {examples}. If they mean the same, correct the file or recode them with `derive`, "
            "where upper() removes a difference in letter case."
        )
    # Where other codes have letters, short ones such as C, X and NA are probably real codes too.
    has_words = any(re.search(r"[^\W\d]", label) and not codes.is_missing_marker(label) for label in labels)
    markers = [label for label in labels if codes.is_missing_marker(label)]
    if has_words:
        markers = [label for label in markers if not re.fullmatch(r"\w\w?", label)]
    if markers and len(markers) < len(labels):
        table.warn(
            f"{prefix} {listing(map(repr, markers))}, which looks like a marker for a missing value "
            "but is read as a code. If it means missing, list it under `missing_codes`."
        )
    if totals := [label for label in labels if _is_total_label(label)]:
        table.warn(
            f"{prefix} {listing(map(repr, totals))}. If these rows are sums of others, leave them out with `keep`."
        )
    if rounded := [label for label in labels if _ROUNDED_CODE.fullmatch(label)]:
        table.warn(
            f"{prefix} {listing(rounded, 2)}: a spreadsheet has rounded these codes, which may have merged some."
        )


def note_labels(table: Table, name: str, as_numbers: bool) -> None:
    """Add a note that says whether a column with value labels was read as labels, as codes or as numbers."""
    column = table.column(name)
    if not column.labels:
        return
    if not as_numbers:
        table.note(
            f"{table.source}: '{name}' is read as {'labels' if column.shows_labels else 'codes'} (`value_labels`)."
        )
        return
    values = table.numbers(name)
    present = [f"{code} = {label}" for code, label in column.labels.items() if _code_occurs(code, values)]
    if present:
        table.note(
            f"{table.source}: '{name}' is read as numbers, although some have labels: {listing(present)}. "
            "Any that mean missing go under `missing_codes`."
        )


def _code_occurs(code: str, values: Array) -> bool:
    """Whether the code is a number that occurs among the values."""
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", code) and (values == float(code)).any())
