"""A table that keeps each column as it was written, and gives it as numbers or as codes on request."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, Groups
from simstudy.base.notes import Notes
from simstudy.config.yaml_text import inline_yaml
from simstudy.errors import DataError, listing, suggestion
from simstudy.readers import decimals, ids
from simstudy.readers.codes import is_mark, twin_of
from simstudy.readers.column_types import Column
from simstudy.readers.numbers import has_accounting_signs, spell, units_of

_EXACT_WHOLES = 2**53
"""Below this size a float holds every whole number exactly."""
_MANY_ROWS = 1_000_000
_ROWS_SHOWN = 5
"""A message names so many faulty rows, which is enough to see the pattern."""
_MOST_MARKS = 10
"""Up to so many different words among numbers may all be marks for missing, so a message offers them as such."""
_CODES_TRIED = 20
"""Twins are sought for only so many unknown codes, since each costs a pass over the known ones."""
_MOST_LABEL_ROWS = 4
"""Text within so many rows under the header may be labels or units of measurement."""


@dataclass(frozen=True)
class Origin:
    """What a message must know of a table's file, so that its advice works."""

    missing_codes: tuple[str, ...] = ()
    header_end: int | None = None
    """The number of the header's last row, in a format that has such rows."""
    sheet: str | None = None
    """The sheet that was read, if the file has others."""
    advice: Mapping[str, str] = field(default_factory=dict)
    """What to do about a name that the config wants and the header lacks."""
    repeated: Collection[str] = ()
    """The names that the header has more than once. The table holds the last column of each."""


class Step(NamedTuple):
    """Something that removed rows."""

    name: str
    removed: int
    left: int


class Table:
    """`rows` are the rows' numbers in their file, for messages.

    `decimal` is the decimal mark if it is known, and `likely_decimal` the one to assume if nothing shows another.
    The study says which columns it takes as codes (`code_columns`), which must be numbers (`number_columns`), and which
    it may compute with (`quantities`); only the last have a say in the decimal mark. `notes` collects what the user
    should be told.
    """

    def __init__(
        self,
        source: str,
        columns: dict[str, Column],
        rows: Array,
        decimal: str | None = None,
        likely_decimal: str | None = ".",
    ) -> None:
        self.source = source
        self.columns = columns
        self.rows = rows
        self.decimal, self.likely_decimal = decimal, likely_decimal
        self.code_columns: set[str] = set()
        self.number_columns: set[str] = set()
        self.quantities: set[str] = set()
        self.notes = Notes()
        self.origin = Origin()
        self.steps: list[Step] = []
        self.gaps: dict[str, int] = {}
        """How many values each used column lacked before rows were dropped for that."""
        self.replaced: dict[str, Column] = {}
        """The file's own columns, where `set` has put others in their place."""
        self._numbers: dict[str, Array] = {}
        self._order_keys: dict[str, Array] = {}
        self._taken_as_numbers: set[str] = set()
        self._marks: dict[str, str | None] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def is_large(self) -> bool:
        """Whether it is worth some trouble to save its memory."""
        return len(self) > _MANY_ROWS

    def copy(self) -> "Table":
        """Return a copy to try something on. Its notes and new columns stay its own."""
        other = Table(self.source, dict(self.columns), self.rows, self.decimal, self.likely_decimal)
        other.code_columns = self.code_columns
        other.quantities = self.quantities
        other.origin = self.origin
        other._marks = dict(self._marks)
        return other

    def note(self, text: str) -> None:
        self.notes.tell(text)

    def warn(self, text: str) -> None:
        self.notes.warn(text)

    def absence(self, name: str) -> str:
        """Say that the table lacks this column, and what may have been meant."""
        place = f"{self.source}: the sheet '{self.origin.sheet}'" if self.origin.sheet else self.source
        return f"{place} has no column '{name}'. {self.origin.advice.get(name) or suggestion(name, self.columns)}"

    def missing_codes_with(self, words: Sequence[str]) -> str:
        """Spell the key that makes these words missing, along with those that it lists already."""
        return f"`missing_codes: {inline_yaml([*self.origin.missing_codes, *words], quote_all=True)}`"

    def label_rows(self, name: str) -> Array:
        """Mark the rows right under the header that have words in this column, and few numbers in any other."""
        column = self.columns[name]
        is_label = np.zeros(len(self), dtype=bool)
        if self.origin.header_end is None or not column.is_text:
            return is_label
        near = np.flatnonzero(self.rows <= self.origin.header_end + _MOST_LABEL_ROWS)
        worded: list[int] = []
        for position in near[np.argsort(self.rows[near])]:
            if column.has_number_at(position):
                usual = self.count_numbers(position) - 1
                is_label[[row for row in worded if 2 * self.count_numbers(row) <= usual]] = True
                break
            if not is_mark(column.values[position].as_py() or ""):
                worded.append(position)
        return is_label

    def count_numbers(self, position: int) -> int:
        """Count the numbers in one row."""
        return sum(self.columns[name].has_number_at(position) for name in self.readable())

    def skipping(self, rows: Array) -> str:
        """Spell the key that leaves out the rows from the header to the last of these."""
        return f"`skip_rows: {self.rows[rows].max() - (self.origin.header_end or 0)}`"

    def column(self, name: str) -> Column:
        if name not in self.columns:
            raise DataError(self.absence(name))
        column = self.columns[name]
        if column.fault:
            line = "" if column.faulty_row is None else f", line {column.faulty_row}"
            raise DataError(f"{self.source}{line}: {column.fault}. So column '{name}' cannot be read.")
        return column

    def readable(self) -> list[str]:
        return [name for name, column in self.columns.items() if not column.fault]

    def set(self, name: str, values: Column | Array) -> None:
        if name in self.columns:
            self._mark_shown(name)
            self.replaced.setdefault(name, self.columns[name])
        self.columns[name] = Column(pa.array(values, from_pandas=True)) if isinstance(values, np.ndarray) else values
        self._numbers.pop(name, None)
        self._order_keys.pop(name, None)
        self._taken_as_numbers.discard(name)

    def holds_floats(self, name: str) -> bool:
        return bool(pa.types.is_float64(self.columns[name].values.type))

    def move(self, name: str, values: Array) -> None:
        """Let a column of floats use this equal array's memory."""
        self.columns[name] = replace(self.columns[name], values=pa.array(values))
        self._numbers.pop(name, None)

    def keep(self, positions: Array) -> None:
        """Leave these rows, each once, in this order."""
        is_reordering = len(positions) == len(self)
        # Plain numbers travel with their column, so only the others are moved here.
        self._numbers = {
            name: values[positions] for name, values in self._numbers.items() if values is not self.columns[name].plain
        }
        self._order_keys = {name: keys[positions] for name, keys in self._order_keys.items() if is_reordering}
        for columns in (self.columns, self.replaced):
            for name in columns:
                columns[name] = columns[name].take(positions, is_reordering)
                if self.is_large:  # else Arrow holds on to the old column's memory
                    pa.default_memory_pool().release_unused()
        self.rows = self.rows[positions]

    def drop(self, unwanted: Array, step: str) -> None:
        """Remove these rows, and record which step did."""
        count = int(np.count_nonzero(unwanted))
        if count:
            self.keep(np.flatnonzero(~unwanted))
        self.steps.append(Step(step, count, len(self)))

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant as numbers, though a stray value may be none."""
        return name in self.number_columns or self.column(name).kind == "numbers"

    def has_numbers(self, name: str) -> bool:
        """Whether it has been taken as numbers, or would be."""
        return name in self._taken_as_numbers or self.numbers_if_clean(name) is not None

    def is_missing(self, name: str, leniently: bool = False) -> Array:
        """Mark the rows without a value. Text among numbers is refused, unless `leniently` is set."""
        is_number = name not in self.code_columns and self.is_numeric(name)
        if is_number and leniently:
            is_number = self.numbers_if_clean(name) is not None
        return np.isnan(self.numbers(name)) if is_number else np.asarray(self.column(name).values.is_null())

    def numbers(self, name: str) -> Array:
        """The column as floats, NaN where missing. Labelled values give their codes."""
        if name not in self._numbers:
            self._numbers[name] = self._read_numbers(name)
            self._taken_as_numbers.add(name)
        return self._numbers[name]

    def codes(self, name: str) -> Groups:
        """The column as labelled groups in natural order, with code -1 where missing."""
        return self.column(name).groups

    def codes_among(self, name: str, labels: Sequence[str]) -> Groups:
        """The column's groups, numbered as the population's labels are."""
        groups = self.codes(name)
        if unknown := sorted(set(groups.labels) - set(labels)):
            remedy = "Spell them alike in both files, or leave those rows out with `sample.keep`."
            if self.column(name).shows_labels:
                remedy += " To match value labels by their codes, set `value_labels: false`."
            raise DataError(
                f"{self.source}: column '{name}' has codes that the population lacks: {listing(unknown)}. "
                f"{spelling_hint(unknown, labels)} {remedy}"
            )
        return groups.renumbered(tuple(labels))

    def text(self, name: str) -> Array:
        """The column's codes as an array of str, None where missing."""
        return self.codes(name).unit_labels()

    def equals(self, name: str, value: str | float) -> Array:
        """1, 0 or NaN for each row. A labelled value answers to its code and to its label."""
        column = self.column(name)
        if not isinstance(value, str) and (self.is_numeric(name) or (column.labels and not column.is_text)):
            numbers = self.numbers(name)
            return np.where(np.isnan(numbers), np.nan, numbers == value)
        codes = column.own_codes.codes
        found = column.spellings().get(value if isinstance(value, str) else spell(value), [])
        return np.where(codes < 0, np.nan, np.isin(codes, found))

    def sort_key(self, name: str) -> Array:
        """Numbers that order the rows as the column does, and are equal only for equal values."""
        column = self.column(name)
        if pa.types.is_integer(column.values.type) and not column.shows_labels:
            return np.asarray(column.values)
        is_digits = column.is_text and column.kind == "numbers" and pc.all(pc.ascii_is_decimal(column.values)).as_py()
        if is_digits and pc.max(pc.binary_length(column.values)).as_py() <= ids.INT64_DIGITS:
            return np.asarray(column.values.cast(pa.int64()))
        if name not in self.code_columns and self.is_numeric(name):
            return self.numbers(name)
        if (
            name not in self._order_keys
            and "own_codes" not in vars(column)
            and (key := ids.order_key(column)) is not None
        ):
            self._order_keys[name] = key
        return self._order_keys[name] if name in self._order_keys else self.codes(name).codes

    def id_codes(self, name: str) -> Groups:
        """As `codes`, for a column whose values are all distinct."""
        keys = self.sort_key(name)
        return (name in self._order_keys and ids.as_groups(self.column(name), keys)) or self.codes(name)

    def count_distinct(self, name: str) -> int:
        return int(pc.count_distinct(self.column(name).values).as_py())

    def has_at_most(self, name: str, count: float) -> bool:
        """Whether it has no more different values than this. Its first rows mostly settle that it has more."""
        start = self.column(name).values[: 2 * int(count) + 1]
        return pc.count_distinct(start).as_py() <= count and self.count_distinct(name) <= count

    def cells(self, names: Sequence[str]) -> Groups:
        """The non-empty combinations of these columns' codes."""
        cells = self.codes(names[0]) if names else Groups.single(len(self))
        for name in names[1:]:
            cells = cells.cross(self.codes(name))
        return cells

    def count_raw_cells(self, names: Sequence[str]) -> int:
        """Count the distinct combinations of these columns' raw values, without making labels for them."""
        values = pa.table({str(place): self.column(name).values for place, name in enumerate(names)})
        return int(values.group_by(values.column_names, use_threads=False).aggregate([]).num_rows)

    def where(self, faulty: Array, name: str | None = None) -> str:
        """The first of these rows as a message gives them, with their values in column `name`."""
        positions = np.flatnonzero(faulty)
        first = positions[np.argsort(self.rows[positions])[:_ROWS_SHOWN]]
        if name:
            shown = [f"{self.rows[i]} ({self.columns[name].values[i].as_py()!r})" for i in first]
        else:
            shown = [str(self.rows[i]) for i in first]
        more = f" and {len(positions) - len(first):,} more" if len(positions) > len(first) else ""
        return f"{'rows' if len(positions) > 1 else 'row'} {listing(shown)}{more}"

    def to_pandas(self) -> pd.DataFrame:
        """Return the readable columns, with codes as text and numbers as numbers."""
        data = {}
        for name in self.readable():
            numbers = None if name in self.code_columns else self.numbers_if_clean(name)
            if numbers is None:
                data[name] = self.text(name)
            else:
                is_whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < _EXACT_WHOLES))
                data[name] = numbers.astype(np.int64) if is_whole else numbers
        return pd.DataFrame(data)

    def numbers_if_clean(self, name: str) -> Array | None:
        """Return the column as numbers, or None if it is not; for columns whose faults must not stop a study yet."""
        try:
            return self.numbers(name) if self.is_numeric(name) else None
        except DataError:
            return None

    def _read_numbers(self, name: str) -> Array:
        column = self.column(name)
        if not column.is_text:
            return column.read(".")[0]
        if column.plain is not None and self.decimal != ",":
            if self.decimal:
                return column.read(".")[0]
            doubtful = decimals.may_be_thousands(column)
            if not doubtful.any():
                return column.read(".")[0]
            likely = None if decimals.looks_grouped(column, doubtful) else self.likely_decimal
            return column.read(self._settled_mark(name, doubtful, likely))[0]
        readings = {mark: column.read(mark) for mark in self.decimal or ".,"}
        clean = [mark for mark, (_, faults) in readings.items() if not faults.any()]
        if not clean:
            raise self._not_numbers(name, {mark: faults for mark, (_, faults) in readings.items()})
        mark = clean[0]
        if len(clean) == 2:
            doubtful = decimals.differing(readings["."][0], readings[","][0])
            if doubtful.any():
                mark = self._settled_mark(name, doubtful, None)
        elif mark == ",":
            self._marks[name] = mark
            self._tell(name, f"{self.source}: read with decimal commas.")
        self._check_signs(name, readings[mark][0])
        return readings[mark][0]

    def _settled_mark(self, name: str, doubtful: Array, likely: str | None) -> str:
        """Choose the mark of a column that reads either way: by the other columns, or else by the kind of file."""
        shown = {}
        for other in sorted(self.quantities - self.code_columns):
            if its_mark := self._mark_shown(other):
                shown[its_mark] = other
        where = f"{self.source}: in column '{name}', {self.where(doubtful, name)}"
        if len(shown) == 2 or not (shown or likely):
            raise DataError(
                f"{where} could have a decimal mark or a thousands separator. "
                'Settle it with `decimal: "."` or `decimal: ","` beside `file`.'
            )
        mark = next(iter(shown), likely or ".")
        if not (shown and mark == likely):
            because = f", as column '{shown[mark]}' has them" if shown else ""
            marks = "commas" if mark == "," else "points"
            self._tell(name, f"{self.source}: '{name}' is read with decimal {marks}{because}; if not, set `decimal`.")
        return mark

    def _mark_shown(self, name: str) -> str | None:
        if name not in self._marks and name in self.columns and name in self.quantities:
            self._marks[name] = decimals.shown_mark(self.columns[name])
        return self._marks.get(name)

    def _not_numbers(self, name: str, faults: dict[str, Array]) -> DataError:
        column = self.columns[name]
        fewest = min(faults.values(), key=np.count_nonzero)
        words = pc.unique(column.values.filter(pa.array(fewest))).to_pylist()
        labels = self.label_rows(name)
        if not (column.read(".")[1] & column.read(",")[1]).any():
            remedy = "It mixes decimal points and commas: mend those rows."
            for mark in ".,":
                if not column.read(mark)[1].any():
                    remedy = f'They are numbers with `decimal: "{mark}"`.'
        elif labels.any():
            remedy = f"If labels stand under the header, set {self.skipping(labels)} beside `file`."
            if len(words) <= _MOST_MARKS:
                remedy += f" If the text means missing, set {self.missing_codes_with(words)}."
        elif len(words) <= _MOST_MARKS:
            remedy = f"If that means missing, set {self.missing_codes_with(words)} beside `file`."
        else:
            remedy = "Marks that mean missing go under `missing_codes`, beside `file`."
        where = self.where(fewest, name)
        return DataError(f"{self.source}: column '{name}' must hold numbers, but has text in {where}. {remedy}")

    def _check_signs(self, name: str, values: Array) -> None:
        """Amounts in two currencies cannot be added, and 12 beside 12% may mean either."""
        text = self.columns[name].number_text
        distinct = pc.unique(text)
        units = sorted(pc.unique(units_of(distinct)).drop_null().to_pylist())
        is_bare = np.zeros(len(values), dtype=bool)
        if units == ["%"]:
            is_bare = np.asarray(pc.invert(pc.match_substring(text, "%")).fill_null(False)) & (np.abs(values) > 0)
        if len(units) > 1 or is_bare.any():
            mixture = f"the signs {listing(units)}" if len(units) > 1 else f"per cents with {self.where(is_bare, name)}"
            raise DataError(f"{self.source}: column '{name}' mixes {mixture}. Give all its values one unit.")
        if units:
            how = "as fractions, so 12% is 0.12" if units == ["%"] else f"without the sign {units[0]}"
            self._tell(name, f"{self.source}: '{name}' is read {how}.")
        if has_accounting_signs(distinct):
            self._tell(name, f"{self.source}: in '{name}', brackets or a minus at the end make a number negative.")

    def _tell(self, name: str, text: str) -> None:
        if name in self.quantities:
            self.note(text)


def spelling_hint(unknown: Sequence[str], known: Sequence[str]) -> str:
    """How the population writes what a sample or a config may have meant."""
    for code in unknown[:_CODES_TRIED]:
        if twin := twin_of(code, known):
            return f"It has {twin!r} where this has {code!r}: mind leading zeros, letter case and spaces."
    return f"It has {listing(known)}."
