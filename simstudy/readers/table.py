"""A table that keeps each column as its file wrote it, and returns it as numbers or as codes on request."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, Groups
from simstudy.base.levels import Levels
from simstudy.base.notes import Notes
from simstudy.config.yaml_text import inline_yaml
from simstudy.errors import DataError, listing, suggestion
from simstudy.readers import decimal_marks, ids
from simstudy.readers.codes import is_missing_marker, near_duplicate_of
from simstudy.readers.column_types import Column
from simstudy.readers.numbers import has_accounting_signs, number_as_code, units_of

_MAX_EXACT_INTEGER = 2**53
"""The size below which a float holds every whole number exactly."""
_LARGE_TABLE_ROWS = 1_000_000
_ROWS_SHOWN = 5
"""The number of faulty rows that a message names, which is enough to see the pattern."""
_MAX_MARKERS_OFFERED = 10
"""The most distinct words in a column of numbers that a message offers as `missing_codes`.

More words than this are unlikely all to be markers for missing values.
"""
_CODES_TRIED = 20
"""The number of unknown codes for which a similar known code is sought. Each costs a pass over the known codes."""
_MAX_LABEL_ROWS = 4
"""The number of rows under the header in which text may be column descriptions or units of measurement."""


@dataclass(frozen=True)
class Origin:
    """The facts about a table's file that error messages need in order to give advice that works."""

    missing_codes: tuple[str, ...] = ()
    """The `missing_codes` that the config already lists for the file."""
    header_end: int | None = None
    """The number of the header's last row, counted from 1. It is None for a format without header rows."""
    sheet: str | None = None
    """The name of the sheet that was read, if the workbook has several."""
    advice: Mapping[str, str] = field(default_factory=dict)
    """Advice for each column name that the config uses and the header lacks."""
    repeated: Collection[str] = ()
    """The names that the header has more than once. The table holds the last column of each."""


class Step(NamedTuple):
    """A step of reading or preparing a table, with the number of rows that it removed and the number left."""

    name: str
    removed: int
    left: int


class Table:
    """The columns of a data file, each of which can be requested as numbers or as codes.

    Attributes:
        source: The name of the file in messages.
        columns: The columns by name.
        rows: Each row's number in the file, for messages.
        decimal: The decimal mark, if the config gives it.
        likely_decimal: The decimal mark to assume if the values do not show one.
        code_columns: The columns that the study uses as codes.
        number_columns: The columns that the study needs to be numbers.
        quantities: The columns that the study may compute with. Only these are evidence on the decimal mark.
        notes: The notes and warnings for the user.
        steps: The steps that removed rows, in order.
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
        """The number of missing values in each used column, before `missing: drop` removed those rows."""
        self.replaced: dict[str, Column] = {}
        """The original columns that `set` has overwritten, by name."""
        self._numbers: dict[str, Array] = {}
        self._order_keys: dict[str, Array] = {}
        self._taken_as_numbers: set[str] = set()
        self._decimal_marks: dict[str, str | None] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def is_large(self) -> bool:
        """Whether the table has enough rows that saving memory is worth extra work."""
        return len(self) > _LARGE_TABLE_ROWS

    def copy(self) -> "Table":
        """Return a copy for trying something out. Notes and columns that are added to it do not affect this table."""
        duplicate = Table(self.source, dict(self.columns), self.rows, self.decimal, self.likely_decimal)
        duplicate.code_columns = self.code_columns
        duplicate.quantities = self.quantities
        duplicate.origin = self.origin
        duplicate._decimal_marks = dict(self._decimal_marks)
        return duplicate

    def note(self, text: str) -> None:
        self.notes.tell(text)

    def warn(self, text: str) -> None:
        self.notes.warn(text)

    def no_column_message(self, name: str) -> str:
        """Return the message that the table has no column `name`, with advice or the nearest spelling."""
        place = f"{self.source}: the sheet '{self.origin.sheet}'" if self.origin.sheet else self.source
        return f"{place} has no column '{name}'. {self.origin.advice.get(name) or suggestion(name, self.columns)}"

    def missing_codes_setting(self, words: Sequence[str]) -> str:
        """Return the setting `missing_codes: [...]` for a message, with these words added to the present codes."""
        return f"`missing_codes: {inline_yaml([*self.origin.missing_codes, *words], quote_all=True)}`"

    def label_rows(self, name: str) -> Array:
        """Return a mask of the rows directly under the header that seem to hold column descriptions rather than data.

        Such a row has words in column `name`, above that column's first number, and few numbers in the other columns.
        """
        column = self.columns[name]
        is_label = np.zeros(len(self), dtype=bool)
        if self.origin.header_end is None or not column.is_text:
            return is_label
        top_rows = np.flatnonzero(self.rows <= self.origin.header_end + _MAX_LABEL_ROWS)
        rows_with_words: list[int] = []
        for position in top_rows[np.argsort(self.rows[top_rows])]:
            if column.has_number_at(position):
                usual_count = self._count_numbers_in_row(position) - 1
                is_label[[row for row in rows_with_words if 2 * self._count_numbers_in_row(row) <= usual_count]] = True
                break
            if not is_missing_marker(column.values[position].as_py() or ""):
                rows_with_words.append(position)
        return is_label

    def _count_numbers_in_row(self, position: int) -> int:
        """Count the cells that are numbers in the row at `position`."""
        return sum(self.columns[name].has_number_at(position) for name in self.readable())

    def skip_rows_setting(self, rows: Array) -> str:
        """Return the setting `skip_rows: n` for a message.

        It skips all rows from the header to the last row in the mask `rows`.
        """
        return f"`skip_rows: {self.rows[rows].max() - (self.origin.header_end or 0)}`"

    def column(self, name: str) -> Column:
        """Return the column `name`, or raise a `DataError` if it is absent or cannot be read."""
        if name not in self.columns:
            raise DataError(self.no_column_message(name))
        column = self.columns[name]
        if column.fault:
            line = "" if column.faulty_row is None else f", line {column.faulty_row}"
            raise DataError(f"{self.source}{line}: {column.fault}. So column '{name}' cannot be read.")
        return column

    def readable(self) -> list[str]:
        """Return the names of the columns that can be read."""
        return [name for name, column in self.columns.items() if not column.fault]

    def set(self, name: str, values: Column | Array) -> None:
        """Add or overwrite the column `name`.

        The first column that is overwritten under a name is kept in `replaced`.
        """
        if name in self.columns:
            self._evident_mark(name)  # keeps the old column's evidence on the decimal mark
            self.replaced.setdefault(name, self.columns[name])
        self.columns[name] = Column(pa.array(values, from_pandas=True)) if isinstance(values, np.ndarray) else values
        self._numbers.pop(name, None)
        self._order_keys.pop(name, None)
        self._taken_as_numbers.discard(name)

    def holds_floats(self, name: str) -> bool:
        return bool(pa.types.is_float64(self.columns[name].values.type))

    def move(self, name: str, values: Array) -> None:
        """Store a column of floats in the memory of `values`, an equal array, so that the data are not held twice."""
        self.columns[name] = replace(self.columns[name], values=pa.array(values))
        self._numbers.pop(name, None)

    def keep(self, positions: Array) -> None:
        """Keep only the rows at `positions`, in that order. No position may occur twice."""
        is_reordering = len(positions) == len(self)
        # `Column.take` keeps a column's plain numbers, so only the other cached numbers are selected here.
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
        """Remove the rows in the mask `unwanted`, and record their number under the name `step`."""
        count = int(np.count_nonzero(unwanted))
        if count:
            self.keep(np.flatnonzero(~unwanted))
        self.steps.append(Step(step, count, len(self)))

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant to hold numbers, even if a few of its values are not numbers."""
        return name in self.number_columns or self.column(name).kind == "numbers"

    def has_numbers(self, name: str) -> bool:
        """Whether the column has already been read as numbers, or is numeric and can be read without an error."""
        return name in self._taken_as_numbers or self.numbers_if_clean(name) is not None

    def is_missing(self, name: str, leniently: bool = False) -> Array:
        """Return a mask of the rows that have no value in the column.

        Text in a column of numbers raises a `DataError`, unless `leniently` is set.
        """
        is_number = name not in self.code_columns and self.is_numeric(name)
        if is_number and leniently:
            is_number = self.numbers_if_clean(name) is not None
        return np.isnan(self.numbers(name)) if is_number else np.asarray(self.column(name).values.is_null())

    def numbers(self, name: str) -> Array:
        """Return the column as floats, with NaN where a value is missing. Labelled values give their codes.

        Text that cannot be read as a number raises a `DataError`.
        """
        if name not in self._numbers:
            self._numbers[name] = self._read_numbers(name)
            self._taken_as_numbers.add(name)
        return self._numbers[name]

    def codes(self, name: str) -> Groups:
        """Return the rows grouped by the column's values. The groups are in natural order, and missing is code -1."""
        return self.column(name).groups

    def levels(self, name: str) -> Levels | None:
        """Return the order that the file gives the labels of `codes(name)`, or None if it is the natural order."""
        return self.column(name).levels

    def codes_among(self, name: str, labels: Sequence[str]) -> Groups:
        """Return a sample's rows grouped by the column's values, and numbered as in the population's `labels`.

        A value that is not among `labels` raises a `DataError`.
        """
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
        """Return each row's code or value label as an array of str, with None where it is missing."""
        return self.codes(name).unit_labels()

    def equals(self, name: str, value: str | float) -> Array:
        """Compare the column with `value`, giving 1 where they are equal, 0 where not, and NaN where it is missing.

        A labelled value equals both its code and its label.
        """
        column = self.column(name)
        if not isinstance(value, str) and (self.is_numeric(name) or (column.labels and not column.is_text)):
            numbers = self.numbers(name)
            return np.where(np.isnan(numbers), np.nan, numbers == value)
        codes = column.code_groups.codes
        matching_codes = column.spellings().get(value if isinstance(value, str) else number_as_code(value), [])
        return np.where(codes < 0, np.nan, np.isin(codes, matching_codes))

    def sort_key(self, name: str) -> Array:
        """Return a number for each row that sorts as the column does, and is equal only for equal values."""
        column = self.column(name)
        if pa.types.is_integer(column.values.type) and not column.shows_labels:
            return np.asarray(column.values)
        is_digits = column.is_text and column.kind == "numbers" and pc.all(pc.ascii_is_decimal(column.values)).as_py()
        if is_digits and pc.max(pc.binary_length(column.values)).as_py() <= ids.INT64_DIGITS:
            return np.asarray(column.values.cast(pa.int64()))
        if name not in self.code_columns and self.is_numeric(name):
            return self.numbers(name)
        is_grouped_already = "code_groups" in vars(column)  # then the group numbers cost nothing
        if name not in self._order_keys and not is_grouped_already and (key := ids.order_key(column)) is not None:
            self._order_keys[name] = key
        return self._order_keys[name] if name in self._order_keys else self.codes(name).codes

    def id_codes(self, name: str) -> Groups:
        """Return the rows grouped by an id column, whose values must all be distinct.

        The groups are those that `codes` gives, but millions of text ids take less time and memory.
        """
        keys = self.sort_key(name)
        packed = ids.as_groups(self.column(name), keys) if name in self._order_keys else None
        return packed or self.codes(name)

    def count_distinct(self, name: str) -> int:
        return int(pc.count_distinct(self.column(name).values).as_py())

    def has_at_most(self, name: str, count: float) -> bool:
        """Whether the column has at most `count` distinct values.

        The first rows usually suffice to show that it has more.
        """
        first_rows = self.column(name).values[: 2 * int(count) + 1]
        return pc.count_distinct(first_rows).as_py() <= count and self.count_distinct(name) <= count

    def cells(self, names: Sequence[str]) -> Groups:
        """Return the rows grouped by the combinations of these columns' codes.

        Without columns, all rows form one group.
        """
        cells = self.codes(names[0]) if names else Groups.single(len(self))
        for name in names[1:]:
            cells = cells.cross(self.codes(name))
        return cells

    def count_raw_cells(self, names: Sequence[str]) -> int:
        """Count the distinct combinations of these columns' raw values, without making labels for them."""
        values = pa.table({str(position): self.column(name).values for position, name in enumerate(names)})
        return int(values.group_by(values.column_names, use_threads=False).aggregate([]).num_rows)

    def where(self, faulty: Array, name: str | None = None) -> str:
        """Describe the first few rows in the mask `faulty` for a message, as in "rows 3 ('x'), 8 ('y')".

        The rows are numbered as in the file. Their values in column `name` are shown if it is given.
        """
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
                is_whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < _MAX_EXACT_INTEGER))
                data[name] = numbers.astype(np.int64) if is_whole else numbers
        return pd.DataFrame(data)

    def numbers_if_clean(self, name: str) -> Array | None:
        """Return the column as numbers, or None if it is not numeric or cannot be read.

        Use this for a column whose faults must not stop a study yet.
        """
        try:
            return self.numbers(name) if self.is_numeric(name) else None
        except DataError:
            return None

    def _read_numbers(self, name: str) -> Array:
        """Parse a column as numbers, choosing its decimal mark if the config gives none."""
        column = self.column(name)
        if not column.is_text:
            return column.read(".")[0]
        if column.plain is not None and self.decimal != ",":
            if self.decimal:
                return column.read(".")[0]
            doubtful = decimal_marks.may_be_thousands(column)
            if not doubtful.any():
                return column.read(".")[0]
            likely = None if decimal_marks.suggests_thousands_separator(column, doubtful) else self.likely_decimal
            return column.read(self._choose_decimal_mark(name, doubtful, likely))[0]
        readings = {mark: column.read(mark) for mark in self.decimal or ".,"}
        workable_marks = [mark for mark, (_, faults) in readings.items() if not faults.any()]
        if not workable_marks:
            raise self._not_numbers_error(name, {mark: faults for mark, (_, faults) in readings.items()})
        mark = workable_marks[0]
        if len(workable_marks) == 2:
            doubtful = decimal_marks.differing_values(readings["."][0], readings[","][0])
            if doubtful.any():
                mark = self._choose_decimal_mark(name, doubtful, None)
        elif mark == ",":
            self._decimal_marks[name] = mark
            self._note_if_used(name, f"{self.source}: read with decimal commas.")
        self._check_units(name, readings[mark][0])
        return readings[mark][0]

    def _choose_decimal_mark(self, name: str, doubtful: Array, likely: str | None) -> str:
        """Choose the decimal mark for a column whose `doubtful` cells can be read with either a point or a comma.

        The study's other numeric columns decide, or else `likely`, the usual mark for this kind of file. If they
        contradict each other, or there is no evidence, a `DataError` asks for `decimal`.
        """
        column_by_mark = {}
        for other_name in sorted(self.quantities - self.code_columns):
            if evident := self._evident_mark(other_name):
                column_by_mark[evident] = other_name
        where = f"{self.source}: in column '{name}', {self.where(doubtful, name)}"
        if len(column_by_mark) == 2 or not (column_by_mark or likely):
            raise DataError(
                f"{where} could have a decimal mark or a thousands separator. "
                'Settle it with `decimal: "."` or `decimal: ","` beside `file`.'
            )
        mark = next(iter(column_by_mark), likely or ".")
        if not (column_by_mark and mark == likely):
            because = f", as column '{column_by_mark[mark]}' has them" if column_by_mark else ""
            marks = "commas" if mark == "," else "points"
            self._note_if_used(
                name, f"{self.source}: '{name}' is read with decimal {marks}{because}; if not, set `decimal`."
            )
        return mark

    def _evident_mark(self, name: str) -> str | None:
        """Return the decimal mark that a column's values prove, or None.

        Only the columns in `quantities` are examined.
        """
        if name not in self._decimal_marks and name in self.columns and name in self.quantities:
            self._decimal_marks[name] = decimal_marks.evident_decimal_mark(self.columns[name])
        return self._decimal_marks.get(name)

    def _not_numbers_error(self, name: str, faults: dict[str, Array]) -> DataError:
        """Return the error for a numeric column that contains text, with the setting that is most likely to solve it.

        `faults` has a mask of the unreadable cells for each decimal mark that was tried.
        """
        column = self.columns[name]
        is_faulty = min(faults.values(), key=np.count_nonzero)
        words = pc.unique(column.values.filter(pa.array(is_faulty))).to_pylist()
        is_label_row = self.label_rows(name)
        if not (column.read(".")[1] & column.read(",")[1]).any():
            remedy = "It mixes decimal points and commas: correct those rows."
            for mark in ".,":
                if not column.read(mark)[1].any():
                    remedy = f'They are numbers with `decimal: "{mark}"`.'
        elif is_label_row.any():
            remedy = f"If labels stand under the header, set {self.skip_rows_setting(is_label_row)} beside `file`."
            if len(words) <= _MAX_MARKERS_OFFERED:
                remedy += f" If the text means missing, set {self.missing_codes_setting(words)}."
        elif len(words) <= _MAX_MARKERS_OFFERED:
            remedy = f"If that means missing, set {self.missing_codes_setting(words)} beside `file`."
        else:
            remedy = "List any text that means missing under `missing_codes`, beside `file`."
        where = self.where(is_faulty, name)
        return DataError(f"{self.source}: column '{name}' must hold numbers, but has text in {where}. {remedy}")

    def _check_units(self, name: str, values: Array) -> None:
        """Refuse a column that mixes units, and add a note on how currency, per cent and accounting signs were read.

        Amounts in two currencies cannot be added, and a 12 in a column that also has 12% may mean either 12 or 0.12.
        """
        text = self.columns[name].number_text
        distinct = pc.unique(text)
        units = sorted(pc.unique(units_of(distinct)).drop_null().to_pylist())
        lacks_per_cent = np.zeros(len(values), dtype=bool)
        if units == ["%"]:
            lacks_per_cent = np.asarray(pc.invert(pc.match_substring(text, "%")).fill_null(False)) & (
                np.abs(values) > 0
            )
        if len(units) > 1 or lacks_per_cent.any():
            mixture = (
                f"the signs {listing(units)}"
                if len(units) > 1
                else f"per cents with {self.where(lacks_per_cent, name)}"
            )
            raise DataError(f"{self.source}: column '{name}' mixes {mixture}. Give all its values one unit.")
        if units:
            how = "as fractions, so 12% is 0.12" if units == ["%"] else f"without the sign {units[0]}"
            self._note_if_used(name, f"{self.source}: '{name}' is read {how}.")
        if has_accounting_signs(distinct):
            self._note_if_used(
                name, f"{self.source}: in '{name}', brackets or a minus at the end make a number negative."
            )

    def _note_if_used(self, name: str, text: str) -> None:
        """Add a note about a column, but only if the study may compute with that column."""
        if name in self.quantities:
            self.note(text)


def spelling_hint(unknown: Sequence[str], known: Sequence[str]) -> str:
    """Return a sentence that shows how the population spells its codes, for a message about `unknown` codes.

    It names a known code that differs from an unknown one only in how it was typed, or else the first known codes.
    """
    for code in unknown[:_CODES_TRIED]:
        if similar := near_duplicate_of(code, known):
            return f"The population has {similar!r} rather than {code!r}: check leading zeros, letter case and spaces."
    return f"The population has {listing(known)}."
