"""Deciding whether a column holds numbers, codes or labels, and which values are missing, for every file format."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, Groups
from simstudy.base.decoding import guess_8_bit_encoding
from simstudy.base.levels import Levels
from simstudy.config.schema import FileConfig
from simstudy.readers import codes
from simstudy.readers.numbers import (
    MISSING_MARKERS,
    NUMERIC_MISSING_MARKERS,
    has_leading_zeros,
    markers_to_null,
    number_as_code,
    parse,
    parse_plain,
)
from simstudy.readers.raw_table import RawColumn

Kind = Literal["numbers", "padded", "text"]
"""The kinds of column. `padded` means numbers with leading zeros, such as 0111.

A padded column is treated as codes, unless it is requested as numbers.
"""
_VALUES_INSPECTED = 10_000
"""The approximate number of evenly spaced values that decide a column's kind. Parsing all values would be slow."""
_ROWS_CHECKED_FOR_QUOTES = 100
"""The number of first rows that are checked for quotes around values. A program that adds them does so in all rows."""
_MAX_DELIBERATE_SCALE = 4
"""The most decimal places that a decimal type can have and still show how codes are written.

A type with more places is a database's default.
"""


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, which can be read as numbers or as codes."""

    values: pa.Array
    """The cells, as trimmed text or as numbers, with nulls where a value is missing."""
    stored: Array | None = None
    """For a text column, the value of each cell that the file stores as a number, and NaN for the other cells."""
    missing_numbers: tuple[float, ...] = ()
    """The `missing_codes` that are numbers. Text that is read as one of them is missing, however it is written."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The value labels, such as those of a Stata or SPSS file, by their code as text."""
    shows_labels: bool = False
    """Whether the groups are named by the value labels rather than the codes. `read` gives the codes in either case."""
    encoding: str | None = None
    """The text encoding that had to be guessed for this column, if any."""
    is_code: bool = False
    """Whether an expression made the column as text, so that it stays text even if it has only digits."""
    fault: str | None = None
    """The reason why the column cannot be read, or None if it can."""
    faulty_row: int | None = None
    """The row that caused `fault`, if a single row did."""
    factor_levels: Levels | None = None
    """The levels, if the file stores the column as a factor or a categorical."""

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.values.type))

    def take(self, positions: Array, is_reordering: bool = False) -> Column:
        """Return a column of the rows at `positions`, keeping the cached properties that remain valid.

        `is_reordering` says that `positions` holds every row exactly once, so that more of them remain valid.
        """
        stored = None if self.stored is None else self.stored[positions]
        taken = replace(self, values=self.values.take(positions), stored=stored)
        cached = self.__dict__
        has_plain = cached.get("plain") is not None
        if self.is_text and has_plain:
            taken.__dict__["plain"] = cached["plain"][positions]
        if "kind" in cached and (is_reordering or (cached["kind"] == "numbers" and has_plain)):
            taken.__dict__["kind"] = cached["kind"]
        if is_reordering and "code_groups" in cached:
            taken.__dict__["code_groups"] = cached["code_groups"].take(positions)
        return taken

    @property
    def number_text(self) -> pa.Array:
        """The text that must be parsed to get numbers, with nulls for cells that are missing or stored as numbers."""
        text = markers_to_null(self.values, NUMERIC_MISSING_MARKERS)
        return text if self.stored is None else pc.if_else(np.isnan(self.stored), text, pa.scalar(None, text.type))

    @cached_property
    def plain(self) -> Array | None:
        """The column as floats, if its cells are stored as numbers or written plainly, as in -1234.5; otherwise None.

        A decimal comma, a thousands separator or a currency sign is not plain.
        """
        if not self.is_text:
            return np.asarray(self.values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        values = parse_plain(self.values) if self.stored is None else None
        if values is None:
            values = parse_plain(self.number_text)
        return None if values is None else self._with_stored_numbers(values)

    def read(self, decimal: str) -> tuple[Array, Array]:
        """Parse the column as numbers with the decimal mark `decimal`.

        Returns:
            The numbers, with NaN where a cell is missing or cannot be parsed, and a mask of the cells that cannot.
        """
        if self.plain is not None and (decimal == "." or not self.is_text):
            return self._with_missing_as_nan(self.plain), np.zeros(len(self.plain), dtype=bool)
        encoded = self.number_text.dictionary_encode()
        distinct = np.append(parse(encoded.dictionary, decimal), np.nan)
        values = distinct[encoded.indices.fill_null(-1).to_numpy()]
        is_faulty = np.isnan(values) & np.asarray(encoded.is_valid())
        return self._with_missing_as_nan(self._with_stored_numbers(values)), is_faulty

    def has_number_at(self, position: int) -> bool:
        """Whether the cell at `position` is a finite number, with either a decimal point or a decimal comma."""
        cell = self.take(np.array([position]))
        return any(np.isfinite(cell.read(mark)[0][0]) for mark in ".,")

    def _with_missing_as_nan(self, values: Array) -> Array:
        """Return the values with NaN in place of the numbers that `missing_codes` lists."""
        return np.where(np.isin(values, self.missing_numbers), np.nan, values) if self.missing_numbers else values

    @cached_property
    def kind(self) -> Kind:
        """The kind of data that the column is meant to hold: "numbers", "padded" numbers or "text".

        A few words among numbers do not make the column text. They are reported when it is read as numbers.
        """
        if self.shows_labels or self.is_code or self.fault:
            return "text"
        if not self.is_text:
            return "numbers"
        if self.plain is not None:
            return "padded" if has_leading_zeros(self.values) else "numbers"
        present = markers_to_null(self.values, NUMERIC_MISSING_MARKERS).drop_null()
        inspected = present.take(np.arange(0, len(present), len(present) // _VALUES_INSPECTED + 1))
        counted = pc.value_counts(inspected)
        distinct, counts = counted.field("values"), counted.field("counts").to_numpy()
        is_number = ~np.isnan(parse(distinct, ".")) | ~np.isnan(parse(distinct, ","))
        if 2 * is_number.sum() < len(distinct):
            words = distinct.filter(pa.array(~is_number)).to_pylist()
            # Classes such as 1, 2-4 and 10+ contain digits, whereas markers for suppressed values do not.
            if not is_number.any() or any(re.search(r"\d", word) for word in words):
                return "text"
            if 2 * counts[is_number].sum() < counts.sum() and not all(map(codes.is_missing_marker, words)):
                return "text"
        return "padded" if has_leading_zeros(self.values) else "numbers"

    @cached_property
    def code_groups(self) -> Groups:
        """The rows grouped by their code, ignoring value labels. The groups are in natural order, and missing is -1."""
        encoded = self.values.dictionary_encode()
        values = encoded.dictionary.to_pylist()
        code_texts = codes.normalise_codes(values) if self.is_text else [number_as_code(value) for value in values]
        return _sorted_groups(code_texts, encoded.indices.fill_null(-1).to_numpy())

    @cached_property
    def groups(self) -> Groups:
        """The rows grouped by code, with the groups named by their value labels if `shows_labels` is set.

        Codes that share a label remain separate groups, such as "Bergen (1)" and "Bergen (2)".
        """
        if not self.shows_labels:
            return self.code_groups
        code_texts = self.code_groups.labels
        names = [self.labels.get(code, code) for code in code_texts]
        uses = Counter(names)
        distinct = [
            name if uses[name] == 1 else f"{name} ({code})" for name, code in zip(names, code_texts, strict=True)
        ]
        return _sorted_groups(distinct, self.code_groups.codes)

    @property
    def levels(self) -> Levels | None:
        """The order that the file gives the labels of `groups`, or None if it gives none or only the natural one."""
        levels = self.factor_levels
        if self.shows_labels:
            rows = _row_of_each_group(self.code_groups)
            levels = Levels(tuple(self.groups.labels[code] for code in self.groups.codes[rows]))
        if levels and not levels.is_ordered and levels.arranged(self.groups.labels) == self.groups.labels:
            return None
        return levels

    def spellings(self) -> dict[str, list[int]]:
        """Map each name by which a config may refer to a value, its code or its label, to positions in `code_groups`.

        A label can belong to several codes. If a label is spelled like another value's code, the name means the label.
        """
        code_texts = self.code_groups.labels
        by_label: dict[str, list[int]] = {}
        if self.labels:
            for position, (code, row) in enumerate(zip(code_texts, _row_of_each_group(self.code_groups), strict=True)):
                for name in {self.labels.get(code, code), self.groups.labels[self.groups.codes[row]]}:
                    by_label.setdefault(name, []).append(position)
        return {code: [position] for position, code in enumerate(code_texts)} | by_label

    def recoded_like(self, population: Column) -> Column:
        """Return this column of a sample, rewritten in the codes and value labels of the population's column.

        Values are matched by label, or failing that by code. The column is returned unchanged if neither column has
        value labels, or if some value has no match.
        """
        if not (self.labels or population.labels) or self.fault or population.fault or not len(self.code_groups):
            return self
        if not (self.shows_labels or population.shows_labels or self.is_text or population.is_text):
            return self
        sample_codes, population_codes = self.code_groups.labels, population.code_groups.labels
        by_code = {code: position for position, code in enumerate(population_codes)}
        by_name = {name: positions[0] for name, positions in population.spellings().items() if len(positions) == 1}
        labels = [self.labels.get(code, code) for code in sample_codes]
        # Matching by code is safe, unless the two files give one code different labels.
        labels_agree = all(
            population.labels.get(code, label) == label for code, label in zip(sample_codes, labels, strict=True)
        )
        attempts = []
        if len(set(labels)) == len(sample_codes):
            attempts.append((labels, by_name))
        if labels_agree or not self.labels:
            attempts.append((list(sample_codes), by_code))
        for names, known in attempts:
            if all(name in known for name in names):
                population_rows = _row_of_each_group(population.code_groups)[[known[name] for name in names]]
                taken = population.take(population_rows[self.code_groups.codes])
                return replace(taken, values=pc.if_else(self.values.is_valid(), taken.values, None), stored=None)
        return self

    def _with_stored_numbers(self, values: Array) -> Array:
        """Return the parsed values, with the cells that the file stores as numbers filled in."""
        return values if self.stored is None else np.where(np.isnan(self.stored), values, self.stored)


def _sorted_groups(texts: list[str], indices: Array) -> Groups:
    """Group the rows by their text, in natural order.

    Row i has `texts[indices[i]]`, or is missing if the index is -1.
    """
    labels = codes.natural_order(set(texts))
    position = {label: code for code, label in enumerate(labels)}
    return Groups(np.array([*(position[label] for label in texts), -1])[indices], tuple(labels))


def _row_of_each_group(groups: Groups) -> Array:
    """Return the position of one row in each group. Rows with the code -1 belong to no group, and are ignored."""
    rows = np.zeros(len(groups) + 1, dtype=np.intp)
    rows[groups.codes] = np.arange(len(groups.codes))
    return rows[:-1]


def interpret_column(raw: RawColumn, options: FileConfig, encoding: str | None) -> Column:
    """Turn a column as its file stores it into a `Column`, by applying the missing codes and the value labels.

    `encoding` is the encoding of cells that are still bytes, if it is known. A column that cannot be read gets a
    `fault`, and raises no error here.
    """
    try:
        column = _as_text_or_numbers(raw, encoding)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return Column(pa.nulls(len(raw.values), pa.string()), fault=f"its type is {raw.values.type}")
    labels = {
        code.strip() if isinstance(code, str) else number_as_code(code): text for code, text in raw.labels.items()
    }
    labels = {code: codes.normalise_codes([str(text).strip()])[0] for code, text in labels.items() if str(text).strip()}
    missing_codes = (*options.missing_codes, *(code for code, text in labels.items() if text in options.missing_codes))
    column = _with_missing_as_null(column, missing_codes)
    if pa.types.is_dictionary(raw.values.type) and not column.fault:
        in_order = interpret_column(RawColumn(raw.values.dictionary), options, encoding).groups.unit_labels()
        levels = Levels(tuple(dict.fromkeys(filter(None, in_order))), raw.values.type.ordered)
        column = replace(column, factor_levels=levels)
    if not labels:
        return column
    # Codes that only number the labels from 0 or 1, as R's factors and Stata's `encode` do, carry no meaning.
    numberings = [{str(first + step) for step in range(len(labels))} for first in (0, 1)]
    are_positions = set(labels) in numberings
    wants_labels = options.value_labels
    if wants_labels is None:
        wants_labels = raw.prefers_labels and are_positions
    column = replace(
        column, labels=labels, shows_labels=wants_labels and set(column.code_groups.labels) <= labels.keys()
    )
    if column.shows_labels and len(set(labels.values())) == len(labels):
        as_text = Column(pa.array(column.groups.unit_labels(), pa.string()))
        if as_text.kind != "text" and not as_text.read(".")[1].any():  # numbers that were turned into a factor
            return as_text
    return column


def _as_text_or_numbers(raw: RawColumn, encoding: str | None) -> Column:
    """Convert a raw column of any Arrow type to a `Column` of text, integers or 64-bit floats."""
    values = raw.values
    if raw.fault:
        return Column(values, fault=raw.fault)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if isinstance(values, pa.ExtensionArray) or pa.types.is_duration(values.type):
        values = pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())
    if pa.types.is_nested(values.type):
        return Column(pa.nulls(len(values), pa.string()), fault="its cells are not single numbers or texts")
    if pa.types.is_boolean(values.type):
        return Column(values.cast(pa.int8()))
    if pa.types.is_float32(values.type):  # convert through text, or the code 47.1 would become 47.099998
        return Column(values.cast(pa.string()).cast(pa.float64()))
    if pa.types.is_integer(values.type):
        return Column(values)
    if pa.types.is_floating(values.type):
        return Column(values.cast(pa.float64()))
    if pa.types.is_decimal(values.type):
        return _from_decimals(values)
    if "binary" in str(values.type):
        return _from_bytes(values.cast(pa.binary()), encoding)
    return Column(_trimmed(values.cast(pa.string())), raw.stored)


def _trimmed(text: pa.Array) -> pa.Array:
    """Remove the spaces around each cell, and the quotes around cells that are written as "0111" or ="0111"."""
    text = pc.utf8_trim_whitespace(text)
    # ="0111" makes a spreadsheet keep the zero. The CSV parser also leaves in quotes that follow a space.
    if any(value and re.fullmatch(r'=?".*"', value) for value in text[:_ROWS_CHECKED_FOR_QUOTES].to_pylist()):
        return pc.replace_substring_regex(text, r'^=?"\s*([^"]*?)\s*"$', r"\1")
    return text


def _from_decimals(values: pa.Array) -> Column:
    """Convert a column of a fixed-point decimal type to text, and keep its numeric values beside the text.

    The column may hold codes, so the zeros that a database pads it with are removed. With a small scale they may be
    meant, so 47.10 at a scale of 2 keeps its zero, unless all values are whole numbers.
    """
    encoded = values.dictionary_encode()
    texts = [f"{value:f}" for value in encoded.dictionary.to_pylist()]
    places_needed = max((len(text.partition(".")[2].rstrip("0")) for text in texts), default=0)
    if places_needed == 0 or values.type.scale > _MAX_DELIBERATE_SCALE:
        texts = [f"{value:.{places_needed}f}" for value in encoded.dictionary.to_pylist()]
    text = pa.array(texts, pa.string()).take(encoded.indices)
    return Column(text, np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False)))


def _from_bytes(values: pa.Array, encoding: str | None) -> Column:
    """Decode a column of bytes to text. Without an `encoding`, UTF-8 is tried first, and then Windows-1252."""
    if encoding in (None, "utf-8"):
        try:
            return Column(_trimmed(values.cast(pa.string())))
        except pa.ArrowInvalid:
            pass
    encoded = values.dictionary_encode()
    distinct = encoded.dictionary.to_pylist()
    used_encoding = encoding or guess_8_bit_encoding(b"\n".join(distinct))
    texts = []
    for position, value in enumerate(distinct):
        try:
            texts.append(value.decode(used_encoding))
        except (UnicodeError, LookupError):
            fault = f"not {used_encoding} text. Correct the file, or set `encoding` beside `file`"
            row = pc.index(encoded.indices, position).as_py()
            return Column(pa.nulls(len(values), pa.string()), fault=fault, faulty_row=row)
    return Column(
        _trimmed(pa.array(texts, pa.string())).take(encoded.indices), encoding=None if encoding else used_encoding
    )


def _with_missing_as_null(column: Column, missing_codes: tuple[str, ...]) -> Column:
    """Return the column with nulls for the `missing_codes`, for NaN, and for the markers that always mean missing.

    A code that is a number matches however it is stored: -9999, -9999.0 or -9999,00.
    """
    numbers = tuple(
        float(code.replace(",", ".")) for code in missing_codes if re.fullmatch(r"-?\d+([.,]\d+)?(e\d+)?", code)
    )
    values = column.values
    if not column.is_text:
        if not numbers and pa.types.is_integer(values.type):
            return column
        assert column.plain is not None
        is_missing = np.isnan(column.plain) | np.isin(column.plain, numbers)
        return replace(column, values=pc.if_else(is_missing, None, values)) if is_missing.any() else column
    whole_codes = [code for code in missing_codes if re.fullmatch(r"-?(0|[1-9]\d*)", code)]
    padded = [f"{code}{point}{'0' * zeros}" for code in whole_codes for point in ".," for zeros in (1, 2)]
    decomposed = [
        unicodedata.normalize("NFD", code) for code in missing_codes
    ]  # a config's accents are always composed
    values = markers_to_null(values, (*MISSING_MARKERS, *missing_codes, *padded, *decomposed))
    stored = None if column.stored is None else np.where(values.is_valid(), column.stored, np.nan)
    return replace(column, values=values, stored=stored, missing_numbers=numbers)
