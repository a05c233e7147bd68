"""Columns in which nearly every value is distinct. Millions of them are ordered and matched without a Python string."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, Groups, PackedLabels, stable_order
from simstudy.readers.column_types import Column

INT64_DIGITS = 18
"""Any whole number of so many digits fits a 64-bit integer, which keeps apart the long ids that a float merges."""
_LIKE_NUMBER = r"^-?[0-9]+([.,][0-9]+)?(e\+[0-9]+)?$"


def spelled(column: Column) -> pa.Array | None:
    """The ids as their labels are spelled; None where only `Column.groups` can tell, as with value labels or 1e+05."""
    values = column.values
    if column.shows_labels or not len(values) or values.null_count == len(values):
        return None
    if pa.types.is_floating(values.type):
        plain = column.plain
        assert plain is not None
        is_whole = (plain == np.floor(plain)) & (np.abs(plain) < 1e15)
        return values.cast(pa.int64()) if (is_whole | np.isnan(plain)).all() else None
    if not column.is_text:
        return values
    # Codes that all look like numbers may be spelled anew, and are ordered by value.
    first = values.drop_null()[0] if values.null_count else values[0]
    if _all_match(pa.array([first.as_py()]), _LIKE_NUMBER) and _all_match(values, _LIKE_NUMBER):
        is_short = pc.max(pc.binary_length(values)).as_py() <= INT64_DIGITS
        return values if is_short and pc.all(pc.ascii_is_decimal(values)).as_py() else None
    return values if pc.all(pc.string_is_ascii(values)).as_py() else None


def _all_match(values: pa.Array, pattern: str) -> bool:
    return bool(
        pc.all(pc.ascii_is_decimal(values)).as_py() or pc.all(pc.match_substring_regex(values, pattern)).as_py()
    )


def order_key(column: Column) -> Array | None:
    """Numbers in the natural order of the ids, and equal only for equal ones; None as for `spelled`."""
    values = spelled(column)
    if values is None or values.null_count:
        return None
    if not pa.types.is_string(values.type):
        return np.asarray(values)
    if (key := _of_one_shape(values)) is not None:
        return key
    if pc.all(pc.ascii_is_decimal(values)).as_py():
        return _ranks(values.cast(pa.int64()), values)
    # With each run of digits padded to one width, the order of the text is the natural one.
    width = next(
        width for width in (4, 8, 12, 16, 20, 0) if not width or not _any_match(values, f"[0-9]{{{width + 1}}}")
    )
    if not width:
        return None
    if (key := _of_one_prefix(values, width)) is not None:
        return key
    padded = pc.replace_substring_regex(values.cast(pa.large_string()), "([0-9]+)", "0" * width + r"\1")
    return _ranks(pc.replace_substring_regex(padded, f"0*([0-9]{{{width}}})", r"\1"), values)


def _any_match(values: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())


def _bytes_of(values: pa.Array) -> tuple[Array, Array]:
    """All the letters, and where each value starts among them."""
    _, offsets, letters = values.buffers()
    starts = np.frombuffer(offsets, np.int32)[values.offset : values.offset + len(values) + 1]
    return np.frombuffer(letters, np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def _of_one_shape(values: pa.Array) -> Array | None:
    """Ids of one length, with their digits in the same places, are numbers with a base for each place."""
    letters, starts = _bytes_of(values)
    if np.ptp(np.diff(starts)) or not len(letters):
        return None
    key, room = np.zeros(len(values), dtype=np.int64), 2**63
    for place in letters.reshape(len(values), -1).T:
        place = np.ascontiguousarray(place)
        low, high = int(place.min()), int(place.max())
        is_uniform = high < ord("0") or low > ord("9") or (low >= ord("0") and high <= ord("9"))
        if not is_uniform or not (room := room // (high - low + 1)):
            return None
        if high > low:
            key *= high - low + 1
            key += place - low
    return key


def _of_one_prefix(values: pa.Array, width: int) -> Array | None:
    """Ids such as H1 to H9999999."""
    prefix = values[0].as_py().rstrip("0123456789")
    if width > INT64_DIGITS or not pc.all(pc.starts_with(values, prefix)).as_py():
        return None
    rest = pc.binary_slice(values.cast(pa.binary()), len(prefix), len(prefix) + INT64_DIGITS + 3).cast(pa.string())
    is_plain = pc.all(pc.ascii_is_decimal(rest)).as_py() and not pc.any(pc.starts_with(rest, "0")).as_py()
    return np.asarray(rest.cast(pa.int64())) if is_plain and pc.max(pc.binary_length(rest)).as_py() <= width else None


def _ranks(keys: pa.Array, values: pa.Array) -> Array:
    order = pc.sort_indices(pa.table({"key": keys, "id": values}), [("key", "ascending"), ("id", "ascending")])
    in_order = values.take(order)
    ranks = np.empty(len(values), dtype=np.int64)
    ranks[np.asarray(order)] = np.cumsum(np.append(0, np.asarray(pc.not_equal(in_order[1:], in_order[:-1]))))
    return ranks


def as_groups(column: Column, keys: Array) -> Groups | None:
    """What `Column.groups` gives for distinct text ids with these `order_key`s, its labels kept as bytes."""
    values = spelled(column)
    if values is None or not pa.types.is_string(values.type):
        return None
    order = stable_order(keys)
    codes = np.empty(len(order), dtype=np.intp)
    codes[order] = np.arange(len(order))
    return Groups(codes, PackedLabels(*_bytes_of(values.take(order))))  # type: ignore[arg-type]


def positions(register: Column, wanted: Column) -> Array:
    """For each of the `wanted` ids, its first row in the register, or -1."""
    own, cells = spelled(register), wanted.groups
    if own is None:
        own = pa.array(register.groups.unit_labels(), pa.string())
    labels = pa.array(cells.labels, pa.string())
    if not pa.types.is_string(own.type):  # only a whole number's own spelling is that number
        is_whole = pc.match_substring_regex(labels, "^(0|-?[1-9][0-9]{0,18})$").to_pylist()
        numbers = [
            int(label) if whole and abs(int(label)) < 2**63 else None
            for label, whole in zip(cells.labels, is_whole, strict=True)
        ]
        own, labels = own.cast(pa.int64(), safe=False), pa.array(numbers, pa.int64())
    found = pc.index_in(own, labels, skip_nulls=True)
    rows = np.flatnonzero(found.is_valid())[::-1]
    first = np.full(len(labels) + 1, -1)
    first[np.asarray(found.take(rows))] = rows
    return np.asarray(first[cells.codes])
