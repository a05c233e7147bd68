"""The one place that decides what a column is, whatever its file: numbers, codes or labels, and what is missing."""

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
from simstudy.base.decoding import unmarked_encoding
from simstudy.config.schema import FileConfig
from simstudy.readers import codes
from simstudy.readers.numbers import MISSING_MARKS, MISSING_NUMBERS, blank, has_leading_zeros, parse, parse_plain, spell
from simstudy.readers.raw_table import Written

Kind = Literal["numbers", "padded", "text"]
"""`padded` is numbers with leading zeros, such as 0111. They are codes, unless they are asked for as numbers."""
_VALUES_JUDGED = 10_000
"""About so many evenly spaced values decide a column's kind, since parsing them all would be slow."""
_ROWS_FOR_QUOTES = 100
"""A program that wraps values in quotes does so throughout, so only the first so many are looked at."""
_LARGEST_MEANT_SCALE = 4
"""A decimal type with more places than this is a warehouse's default, and says nothing of how codes are written."""


@dataclass(frozen=True, eq=False)
class Column:
    values: pa.Array
    """Trimmed text or numbers, with nulls where a value is missing."""
    stored: Array | None = None
    """Among text, the cells that the file holds as numbers."""
    missing_numbers: tuple[float, ...] = ()
    """The `missing_codes` that text may turn out to be, however it spells them."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The value labels, by the spelling of their codes."""
    shows_labels: bool = False
    """Whether its groups are named by those labels. As numbers it gives the codes in either case."""
    encoding: str | None = None
    """The code page that was guessed for it."""
    is_code: bool = False
    """Whether it was made as text, and so stays text even if it is all digits."""
    fault: str | None = None
    faulty_row: int | None = None

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.values.type))

    def take(self, positions: Array, is_reordering: bool = False) -> Column:
        """Return these rows. What was worked out for all the rows is kept if it still holds."""
        stored = None if self.stored is None else self.stored[positions]
        taken = replace(self, values=self.values.take(positions), stored=stored)
        known = self.__dict__  # where the cached properties are
        has_plain = known.get("plain") is not None
        if self.is_text and has_plain:
            taken.__dict__["plain"] = known["plain"][positions]
        if "kind" in known and (is_reordering or (known["kind"] == "numbers" and has_plain)):
            taken.__dict__["kind"] = known["kind"]
        if is_reordering and "own_codes" in known:
            taken.__dict__["own_codes"] = known["own_codes"].take(positions)
        return taken

    @property
    def number_text(self) -> pa.Array:
        """The cells whose text has to be read to get a number."""
        text = blank(self.values, MISSING_NUMBERS)
        return text if self.stored is None else pc.if_else(np.isnan(self.stored), text, pa.scalar(None, text.type))

    @cached_property
    def plain(self) -> Array | None:
        """The numbers, if they are stored as such or all written as programs write them."""
        if not self.is_text:
            return np.asarray(self.values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        values = parse_plain(self.values) if self.stored is None else None
        if values is None:
            values = parse_plain(self.number_text)
        return None if values is None else self._with_stored(values)

    def read(self, decimal: str) -> tuple[Array, Array]:
        """The numbers under this decimal mark, and which cells are text that is no such number."""
        if self.plain is not None and (decimal == "." or not self.is_text):
            return self.without_missing(self.plain), np.zeros(len(self.plain), dtype=bool)
        encoded = self.number_text.dictionary_encode()
        distinct = np.append(parse(encoded.dictionary, decimal), np.nan)
        values = distinct[encoded.indices.fill_null(-1).to_numpy()]
        is_faulty = np.isnan(values) & np.asarray(encoded.is_valid())
        return self.without_missing(self._with_stored(values)), is_faulty

    def has_number_at(self, position: int) -> bool:
        cell = self.take(np.array([position]))
        return any(np.isfinite(cell.read(mark)[0][0]) for mark in ".,")

    def without_missing(self, values: Array) -> Array:
        return np.where(np.isin(values, self.missing_numbers), np.nan, values) if self.missing_numbers else values

    @cached_property
    def kind(self) -> Kind:
        """What the column is meant as. A stray word among numbers leaves them numbers, to be refused as such."""
        if self.shows_labels or self.is_code or self.fault:
            return "text"
        if not self.is_text:
            return "numbers"
        if self.plain is not None:
            return "padded" if has_leading_zeros(self.values) else "numbers"
        present = blank(self.values, MISSING_NUMBERS).drop_null()
        judged = present.take(np.arange(0, len(present), len(present) // _VALUES_JUDGED + 1))
        counted = pc.value_counts(judged)
        distinct, counts = counted.field("values"), counted.field("counts").to_numpy()
        is_number = ~np.isnan(parse(distinct, ".")) | ~np.isnan(parse(distinct, ","))
        if 2 * is_number.sum() < len(distinct):
            words = distinct.filter(pa.array(~is_number)).to_pylist()
            # Classes such as 1, 2-4 and 10+ have digits among their words. Marks for suppressed values have none.
            if not is_number.any() or any(re.search(r"\d", word) for word in words):
                return "text"
            if 2 * counts[is_number].sum() < counts.sum() and not all(map(codes.is_mark, words)):
                return "text"
        return "padded" if has_leading_zeros(self.values) else "numbers"

    @cached_property
    def own_codes(self) -> Groups:
        """The rows grouped by code, in natural order, with -1 where a value is missing."""
        encoded = self.values.dictionary_encode()
        values = encoded.dictionary.to_pylist()
        spelled = codes.tidy(values) if self.is_text else [spell(value) for value in values]
        return _groups(spelled, encoded.indices.fill_null(-1).to_numpy())

    @cached_property
    def groups(self) -> Groups:
        """The rows grouped by label if the column shows labels, else by code. Codes that share a label stay apart."""
        if not self.shows_labels:
            return self.own_codes
        own = self.own_codes.labels
        names = [self.labels.get(code, code) for code in own]
        uses = Counter(names)
        distinct = [name if uses[name] == 1 else f"{name} ({code})" for name, code in zip(names, own, strict=True)]
        return _groups(distinct, self.own_codes.codes)

    def spellings(self) -> dict[str, list[int]]:
        """Whatever a config may call a value, with its codes' positions. A label wins over a code that reads alike."""
        own = self.own_codes.labels
        by_label: dict[str, list[int]] = {}
        if self.labels:
            for position, (code, first) in enumerate(zip(own, _firsts(self.own_codes), strict=True)):
                for name in {self.labels.get(code, code), self.groups.labels[self.groups.codes[first]]}:
                    by_label.setdefault(name, []).append(position)
        return {code: [position] for position, code in enumerate(own)} | by_label

    def spelled_like(self, model: Column) -> Column:
        """A sample's column in the population's codes and labels, where either file has value labels."""
        if not (self.labels or model.labels) or self.fault or model.fault or not len(self.own_codes):
            return self
        if not (self.shows_labels or model.shows_labels or self.is_text or model.is_text):
            return self
        own, theirs = self.own_codes.labels, model.own_codes.labels
        by_code = {code: position for position, code in enumerate(theirs)}
        by_name = {name: found[0] for name, found in model.spellings().items() if len(found) == 1}
        labels = [self.labels.get(code, code) for code in own]
        # Codes settle it unless both files label them, and differently.
        agree = all(model.labels.get(code, label) == label for code, label in zip(own, labels, strict=True))
        attempts = []
        if len(set(labels)) == len(own):
            attempts.append((labels, by_name))
        if agree or not self.labels:
            attempts.append((list(own), by_code))
        for names, known in attempts:
            if all(name in known for name in names):
                model_rows = _firsts(model.own_codes)[[known[name] for name in names]]
                taken = model.take(model_rows[self.own_codes.codes])
                return replace(taken, values=pc.if_else(self.values.is_valid(), taken.values, None), stored=None)
        return self

    def _with_stored(self, values: Array) -> Array:
        return values if self.stored is None else np.where(np.isnan(self.stored), values, self.stored)


def _groups(spelled: list[str], indices: Array) -> Groups:
    labels = codes.natural_order(set(spelled))
    position = {label: code for code, label in enumerate(labels)}
    return Groups(np.array([*(position[label] for label in spelled), -1])[indices], tuple(labels))


def _firsts(groups: Groups) -> Array:
    """A row of each group, although some rows are in none."""
    rows = np.zeros(len(groups) + 1, dtype=np.intp)
    rows[groups.codes] = np.arange(len(groups.codes))
    return rows[:-1]


def interpret(written: Written, options: FileConfig, encoding: str | None) -> Column:
    """Make a column of what a file holds. `encoding` is that of bytes, if it is known."""
    try:
        column = _as_text_or_numbers(written, encoding)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        return Column(pa.nulls(len(written.values), pa.string()), fault=f"its type is {written.values.type}")
    labels = {code.strip() if isinstance(code, str) else spell(code): text for code, text in written.labels.items()}
    labels = {code: codes.tidy([str(text).strip()])[0] for code, text in labels.items() if str(text).strip()}
    marks = (*options.missing_codes, *(code for code, text in labels.items() if text in options.missing_codes))
    column = _without_marks(column, marks)
    if not labels:
        return column
    # Codes that merely number their labels, as factors and `encode` leave them, mean nothing themselves.
    numberings = [{str(first + step) for step in range(len(labels))} for first in (0, 1)]
    are_positions = set(labels) in numberings
    asked = options.value_labels
    if asked is None:
        asked = written.labels_lead and are_positions
    column = replace(column, labels=labels, shows_labels=asked and set(column.own_codes.labels) <= labels.keys())
    if column.shows_labels and len(set(labels.values())) == len(labels):
        as_text = Column(pa.array(column.groups.unit_labels(), pa.string()))
        if as_text.kind != "text" and not as_text.read(".")[1].any():  # numbers that were turned into a factor
            return as_text
    return column


def _as_text_or_numbers(written: Written, encoding: str | None) -> Column:
    values = written.values
    if written.fault:
        return Column(values, fault=written.fault)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if isinstance(values, pa.ExtensionArray) or pa.types.is_duration(values.type):
        values = pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())
    if pa.types.is_nested(values.type):
        return Column(pa.nulls(len(values), pa.string()), fault="its cells are not single numbers or texts")
    if pa.types.is_boolean(values.type):
        return Column(values.cast(pa.int8()))
    if pa.types.is_float32(values.type):  # by its shortest spelling, or the code 47.1 would be 47.099998
        return Column(values.cast(pa.string()).cast(pa.float64()))
    if pa.types.is_integer(values.type):
        return Column(values)
    if pa.types.is_floating(values.type):
        return Column(values.cast(pa.float64()))
    if pa.types.is_decimal(values.type):
        return _from_decimals(values)
    if "binary" in str(values.type):
        return _from_bytes(values.cast(pa.binary()), encoding)
    return Column(_trimmed(values.cast(pa.string())), written.stored)


def _trimmed(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    # Spreadsheets are made to keep 0111 by writing ="0111"; and after a space, a quote is read as a letter.
    if any(value and re.fullmatch(r'=?".*"', value) for value in text[:_ROWS_FOR_QUOTES].to_pylist()):
        return pc.replace_substring_regex(text, r'^=?"\s*([^"]*?)\s*"$', r"\1")
    return text


def _from_decimals(values: pa.Array) -> Column:
    """As codes they lose the zeros that a warehouse's scale pads them with; 47.10 at a scale of 2 keeps its own."""
    encoded = values.dictionary_encode()
    texts = [f"{value:f}" for value in encoded.dictionary.to_pylist()]
    needed = max((len(text.partition(".")[2].rstrip("0")) for text in texts), default=0)
    if needed == 0 or values.type.scale > _LARGEST_MEANT_SCALE:
        texts = [f"{value:.{needed}f}" for value in encoded.dictionary.to_pylist()]
    text = pa.array(texts, pa.string()).take(encoded.indices)
    return Column(text, np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False)))


def _from_bytes(values: pa.Array, encoding: str | None) -> Column:
    if encoding in (None, "utf-8"):
        try:
            return Column(_trimmed(values.cast(pa.string())))
        except pa.ArrowInvalid:
            pass
    encoded = values.dictionary_encode()
    distinct = encoded.dictionary.to_pylist()
    used = encoding or unmarked_encoding(b"\n".join(distinct))
    texts = []
    for position, value in enumerate(distinct):
        try:
            texts.append(value.decode(used))
        except (UnicodeError, LookupError):
            fault = f"not {used} text. Mend it, or set `encoding` beside `file`"
            row = pc.index(encoded.indices, position).as_py()
            return Column(pa.nulls(len(values), pa.string()), fault=fault, faulty_row=row)
    return Column(_trimmed(pa.array(texts, pa.string())).take(encoded.indices), encoding=None if encoding else used)


def _without_marks(column: Column, marks: tuple[str, ...]) -> Column:
    """A mark that is a number is that number however it is stored: -9999, -9999.0 or -9999,00."""
    numbers = tuple(float(mark.replace(",", ".")) for mark in marks if re.fullmatch(r"-?\d+([.,]\d+)?(e\d+)?", mark))
    values = column.values
    if not column.is_text:
        if not numbers and pa.types.is_integer(values.type):
            return column
        assert column.plain is not None
        is_missing = np.isnan(column.plain) | np.isin(column.plain, numbers)
        return replace(column, values=pc.if_else(is_missing, None, values)) if is_missing.any() else column
    wholes = [mark for mark in marks if re.fullmatch(r"-?(0|[1-9]\d*)", mark)]
    padded = [f"{mark}{point}{'0' * zeros}" for mark in wholes for point in ".," for zeros in (1, 2)]
    decomposed = [unicodedata.normalize("NFD", mark) for mark in marks]  # a config's accents are always composed
    values = blank(values, (*MISSING_MARKS, *marks, *padded, *decomposed))
    stored = None if column.stored is None else np.where(values.is_valid(), column.stored, np.nan)
    return replace(column, values=values, stored=stored, missing_numbers=numbers)
