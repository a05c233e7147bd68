"""Fast sorting and matching of id columns, in which nearly every value is distinct.

Millions of ids are handled without making a Python string for each.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array, Groups, PackedLabels, stable_order
from simstudy.readers.column_types import Column

INT64_DIGITS = 18
"""The most digits with which any whole number fits a 64-bit integer. Integers keep apart long ids that floats merge."""
_LIKE_NUMBER = r"^-?[0-9]+([.,][0-9]+)?(e\+[0-9]+)?$"


def _id_values(column: Column) -> pa.Array | None:
    """Return the ids as integers or ASCII text, spelled exactly as the labels of `Column.groups` would be.

    The result is None if only `Column.groups` can determine the labels, as with value labels or a spelling like 1e+05.
    """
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
    # Codes that all look like numbers may be respelled by `normalise_codes`, and are ordered by value.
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
    """Return an integer for each id that sorts in the ids' natural order, and is equal only for equal ids.

    The result is None if an id is missing, or if the ids need the slower `Column.groups`.
    """
    values = _id_values(column)
    if values is None or values.null_count:
        return None
    if not pa.types.is_string(values.type):
        return np.asarray(values)
    if (key := _key_of_fixed_pattern(values)) is not None:
        return key
    if pc.all(pc.ascii_is_decimal(values)).as_py():
        return _ranks(values.cast(pa.int64()), values)
    # With each run of digits padded to one width, the order of the text is the natural one.
    sufficient_widths = (width for width in (4, 8, 12, 16, 20) if not _any_match(values, f"[0-9]{{{width + 1}}}"))
    width = next(sufficient_widths, None)
    if width is None:
        return None
    if (key := _key_of_common_prefix(values, width)) is not None:
        return key
    padded = pc.replace_substring_regex(values.cast(pa.large_string()), "([0-9]+)", "0" * width + r"\1")
    return _ranks(pc.replace_substring_regex(padded, f"0*([0-9]{{{width}}})", r"\1"), values)


def _any_match(values: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(values, pattern)).as_py())


def _bytes_of(values: pa.Array) -> tuple[Array, Array]:
    """Return the bytes of all the strings as one array, and the offsets at which each starts and the last one ends."""
    _, offsets, characters = values.buffers()
    starts = np.frombuffer(offsets, np.int32)[values.offset : values.offset + len(values) + 1]
    return np.frombuffer(characters, np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def _key_of_fixed_pattern(values: pa.Array) -> Array | None:
    """Return sort keys for ids that have one length and their digits in the same positions, such as AB-0123.

    Each id is read as a number with a separate base for each position. The result is None for other ids, or if that
    number would not fit 64 bits.
    """
    characters, starts = _bytes_of(values)
    if np.ptp(np.diff(starts)) or not len(characters):
        return None
    key, room = np.zeros(len(values), dtype=np.int64), 2**63
    for at_position in characters.reshape(len(values), -1).T:
        at_position = np.ascontiguousarray(at_position)
        low, high = int(at_position.min()), int(at_position.max())
        is_uniform = high < ord("0") or low > ord("9") or (low >= ord("0") and high <= ord("9"))
        room //= high - low + 1
        if not is_uniform or not room:
            return None
        if high > low:
            key *= high - low + 1
            key += at_position - low
    return key


def _key_of_common_prefix(values: pa.Array, width: int) -> Array | None:
    """Return sort keys for ids that are a common prefix and a number, such as H1 to H9999999; otherwise None.

    The keys are those numbers, which must have no leading zero and at most `width` digits.
    """
    prefix = values[0].as_py().rstrip("0123456789")
    if width > INT64_DIGITS or not pc.all(pc.starts_with(values, prefix)).as_py():
        return None
    rest = pc.binary_slice(values.cast(pa.binary()), len(prefix), len(prefix) + INT64_DIGITS + 3).cast(pa.string())
    is_plain = pc.all(pc.ascii_is_decimal(rest)).as_py() and not pc.any(pc.starts_with(rest, "0")).as_py()
    return np.asarray(rest.cast(pa.int64())) if is_plain and pc.max(pc.binary_length(rest)).as_py() <= width else None


def _ranks(keys: pa.Array, values: pa.Array) -> Array:
    """Return each id's rank from 0, when the ids are sorted by `keys` and then by `values`. Equal ids share a rank."""
    order = pc.sort_indices(pa.table({"key": keys, "id": values}), [("key", "ascending"), ("id", "ascending")])
    in_order = values.take(order)
    ranks = np.empty(len(values), dtype=np.int64)
    ranks[np.asarray(order)] = np.cumsum(np.append(0, np.asarray(pc.not_equal(in_order[1:], in_order[:-1]))))
    return ranks


def as_groups(column: Column, keys: Array) -> Groups | None:
    """Return the same grouping as `Column.groups` for distinct text ids, but with the labels packed to save memory.

    `keys` are the ids' keys from `order_key`. The result is None if the ids are not plain ASCII text.
    """
    values = _id_values(column)
    if values is None or not pa.types.is_string(values.type):
        return None
    order = stable_order(keys)
    codes = np.empty(len(order), dtype=np.intp)
    codes[order] = np.arange(len(order))
    return Groups(codes, PackedLabels(*_bytes_of(values.take(order))))  # type: ignore[arg-type]


def positions(register: Column, wanted: Column) -> Array:
    """Return, for each row of `wanted`, the first row of `register` with the same id, or -1 if there is none."""
    register_ids, wanted_groups = _id_values(register), wanted.groups
    if register_ids is None:
        register_ids = pa.array(register.groups.unit_labels(), pa.string())
    labels = pa.array(wanted_groups.labels, pa.string())
    if not pa.types.is_string(register_ids.type):  # 7 matches the text "7", but not "07"
        is_whole = pc.match_substring_regex(labels, "^(0|-?[1-9][0-9]{0,18})$").to_pylist()
        numbers = [
            int(label) if whole and abs(int(label)) < 2**63 else None
            for label, whole in zip(wanted_groups.labels, is_whole, strict=True)
        ]
        register_ids, labels = register_ids.cast(pa.int64(), safe=False), pa.array(numbers, pa.int64())
    label_positions = pc.index_in(register_ids, labels, skip_nulls=True)
    rows = np.flatnonzero(label_positions.is_valid())[::-1]
    first_rows = np.full(len(labels) + 1, -1)
    first_rows[np.asarray(label_positions.take(rows))] = rows
    return np.asarray(first_rows[wanted_groups.codes])
