"""A table that keeps each column as it was written, and gives it as numbers or as codes on request."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.arrays import Array, Groups
from simstudy.errors import DataError, listing, suggestion
from simstudy.tables.numbers import MISSING_NUMBERS, blank, has_leading_zeros, parse, parse_plain, spell


class Table:
    """Columns are Arrow arrays of text or of numbers, with nulls where a value is missing.

    `rows` are the rows' numbers in their file, for messages. `decimal` is the decimal mark if it is known, and
    `likely_decimal` the one to assume if nothing in the file shows another. `code_columns` hold codes, so they say
    nothing about the decimal mark. `notes` collects what the user should be told.
    """

    def __init__(
        self,
        source: str,
        columns: dict[str, pa.Array],
        rows: Array,
        decimal: str | None = None,
        likely_decimal: str | None = ".",
    ) -> None:
        self.source, self.columns, self.rows = source, columns, rows
        self.decimal, self.likely_decimal = decimal, likely_decimal
        self.code_columns: set[str] = set()
        self.notes: list[str] = []
        self._numbers: dict[str, Array] = {}
        self._marks: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def column(self, name: str) -> pa.Array:
        if name not in self.columns:
            raise DataError(f"{self.source} has no column '{name}'. {suggestion(name, self.columns)}")
        return self.columns[name]

    def set(self, name: str, values: pa.Array | Array) -> None:
        self.columns[name] = pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values
        self._numbers.pop(name, None)

    def keep(self, positions: Array) -> None:
        """Leave these rows, in this order."""
        self.columns = {name: column.take(positions) for name, column in self.columns.items()}
        self._numbers = {name: values[positions] for name, values in self._numbers.items()}
        self.rows = self.rows[positions]

    def is_text(self, name: str) -> bool:
        return bool(pa.types.is_string(self.column(name).type))

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant as numbers, though a stray value may be none."""
        if not self.is_text(name):
            return True
        if has_leading_zeros(self.columns[name]):
            return False
        distinct = pc.unique(self._number_text(name).drop_null()[:10_000])
        parsed = ~np.isnan(parse(distinct, ".")) | ~np.isnan(parse(distinct, ","))
        return bool(2 * parsed.sum() >= len(distinct))

    def is_missing(self, name: str) -> Array:
        is_number = name not in self.code_columns and self.is_numeric(name)
        return np.isnan(self.numbers(name)) if is_number else np.asarray(self.column(name).is_null())

    def numbers(self, name: str) -> Array:
        """The column as floats, NaN where missing."""
        if name not in self._numbers:
            if self.is_text(name):
                self._numbers[name] = self._parse(name)
            else:
                self._numbers[name] = self.columns[name].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return self._numbers[name]

    def codes(self, name: str) -> Groups:
        """The column as labelled groups in natural order, with code -1 where missing."""
        encoded = self.column(name).dictionary_encode()
        values = encoded.dictionary.to_pylist()
        spelled = _tidy_codes(values) if self.is_text(name) else [spell(value) for value in values]
        labels = _natural_order(set(spelled))
        position = {label: code for code, label in enumerate(labels)}
        recode = np.array([*(position[label] for label in spelled), -1])
        return Groups(recode[encoded.indices.fill_null(-1).to_numpy()], tuple(labels))

    def codes_among(self, name: str, labels: Sequence[str]) -> Groups:
        """The column's groups, numbered as the population's labels are."""
        groups = self.codes(name)
        if unknown := sorted(set(groups.labels) - set(labels)):
            raise DataError(f"{self.source}: column '{name}' has codes that the population lacks: {listing(unknown)}.")
        return groups.renumbered(tuple(labels))

    def text(self, name: str) -> Array:
        """The column's codes as an array of str, None where missing."""
        return self.codes(name).unit_labels()

    def sort_key(self, name: str) -> Array:
        """Numbers that order the rows as the column does, and are equal only for equal values."""
        column = self.column(name)
        if pa.types.is_integer(column.type):
            return np.asarray(column)
        if self.is_text(name) and pc.all(pc.match_substring_regex(column, r"^(0|[1-9]\d{0,17})$")).as_py():
            return np.asarray(column.cast(pa.int64()))
        return self.numbers(name) if name not in self.code_columns and self.is_numeric(name) else self.codes(name).codes

    def count_distinct(self, name: str) -> int:
        return int(pc.count_distinct(self.column(name)).as_py())

    def cells(self, names: Sequence[str]) -> Groups:
        """The non-empty combinations of these columns' codes."""
        cells = self.codes(names[0]) if names else Groups.single(len(self))
        for name in names[1:]:
            cells = cells.cross(self.codes(name))
        return cells

    def where(self, faulty: Array, name: str | None = None) -> str:
        """The first of these rows as a message gives them, with their values in column `name`."""
        positions = np.flatnonzero(faulty)
        first = positions[np.argsort(self.rows[positions])[:5]]
        shown = [f"{self.rows[i]} ({self.columns[name][i].as_py()!r})" if name else str(self.rows[i]) for i in first]
        more = f" and {len(positions) - len(first):,} more" if len(positions) > len(first) else ""
        return f"{'rows' if len(positions) > 1 else 'row'} {listing(shown)}{more}"

    def to_pandas(self) -> pd.DataFrame:
        """Codes as text and numbers as numbers."""
        data = {}
        for name in self.columns:
            numbers = None if name in self.code_columns else self.numbers_if_clean(name)
            if numbers is None:
                data[name] = self.text(name)
            else:
                is_whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
                data[name] = numbers.astype(np.int64) if is_whole else numbers
        return pd.DataFrame(data)

    def numbers_if_clean(self, name: str) -> Array | None:
        """For columns that the config does not name, whose faults must not stop a study."""
        try:
            return self.numbers(name) if self.is_numeric(name) else None
        except DataError:
            return None

    def _number_text(self, name: str) -> pa.Array:
        return blank(self.columns[name], MISSING_NUMBERS)

    def _parse(self, name: str) -> Array:
        text = self._number_text(name)
        if (self.decimal or self.likely_decimal) == "." and (plain := parse_plain(text)) is not None:
            return plain
        readings = {mark: parse(text, mark) for mark in ([self.decimal] if self.decimal else ".,")}
        faults = {mark: np.isnan(values) & np.asarray(text.is_valid()) for mark, values in readings.items()}
        clean = [mark for mark in readings if not faults[mark].any()]
        if not clean:
            where = self.where(min(faults.values(), key=np.count_nonzero), name)
            raise DataError(f"{self.source}: column '{name}' must hold numbers, but has text in {where}.")
        mark = clean[0]
        if (
            len(clean) == 2
            and (differs := np.abs(np.nan_to_num(readings["."]) - np.nan_to_num(readings[","])) > 0).any()
        ):
            mark = self._decimal_elsewhere(name, differs)
        if mark == "," and (note := f"{self.source}: read with decimal commas.") not in self.notes:
            self.notes.append(note)
        return readings[mark]

    def _decimal_elsewhere(self, name: str, ambiguous: Array) -> str:
        shown = {self._decimal_shown(other) for other in self.columns if other not in self.code_columns} - {""}
        if len(shown) == 1:
            return shown.pop()
        raise DataError(
            f"{self.source}: in column '{name}', {self.where(ambiguous, name)} could have a decimal mark or a "
            'thousands separator. Settle it with `decimal: "."` or `decimal: ","` beside `file`.'
        )

    def _decimal_shown(self, name: str) -> str:
        """The one decimal mark under which the whole column is numbers, or the empty string."""
        if name not in self._marks:
            marks = []
            if self.is_text(name) and not has_leading_zeros(self.columns[name]):
                text = self._number_text(name).drop_null()
                marks = [mark for mark in ".," if not np.isnan(parse(text, mark)).any()]
            self._marks[name] = marks[0] if len(marks) == 1 else ""
        return self._marks[name]


def _tidy_codes(values: list[str]) -> list[str]:
    """Whole numbers that a program saved as 4711.0 lose the decimals; 47.0 beside 47.1 keeps them."""
    wholes = [re.fullmatch(r"(-?(?:0|[1-9]\d*))(?:[.,]0{1,2})?", value) for value in values]
    if all(wholes):
        return [whole[1] for whole in wholes if whole]
    return [unicodedata.normalize("NFC", value) for value in values]


def _natural_order(labels: Collection[str]) -> list[str]:
    """Numbers by value; other labels by their letters, and by value where digits stand between them."""
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return sorted(labels, key=lambda label: (float(label), label))
    return sorted(labels, key=lambda label: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label))
