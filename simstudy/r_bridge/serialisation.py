"""Encodes and decodes values in R's serialisation format.

The format is version 2, in the machine's byte order (R Internals, section 1.8).
"""

import struct
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups

_SYMBOL, _PAIR, _CHARACTERS, _LOGICAL, _INTEGER, _REAL, _TEXT, _LIST, _NULL = 1, 2, 9, 10, 13, 14, 16, 19, 254
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG = 1 << 8, 1 << 9, 1 << 10
_UTF8, _ASCII = 1 << 15, 1 << 18
_NA_INTEGER = -(2**31)
_NA_REAL = np.array(0x7FF0_0000_0000_07A2).view(np.float64)
_HEADER = b"B\n" + struct.pack("=3i", 2, 0x030500, 0x020300)


class Encoded(NamedTuple):
    """A value that is already in R's serialisation format, and which `encode` passes through unchanged."""

    content: bytes


class Ordered(NamedTuple):
    """A categorical column that becomes an ordered factor."""

    groups: Groups


Column = Array | Groups | Ordered


def message(value: Any) -> bytes:
    """Encode a value as a complete message, with the header that R's `unserialize` expects."""
    return _HEADER + encode(value)


def encode(value: Any) -> bytes:
    """Encode a Python value in R's serialisation format, without the header.

    None becomes NULL, and a mapping becomes a named list. A scalar, or a sequence of one kind of scalar, becomes a
    vector, and a mixed sequence becomes a list. Any other object becomes a string.
    """
    if isinstance(value, Encoded):
        return value.content
    if value is None:
        return _pack_integers(_NULL)
    if isinstance(value, np.ndarray):
        return _encode_column(value)
    if isinstance(value, Mapping):
        return _encode_list(
            [encode(item) for item in value.values()], {"names": _character_vector([str(key) for key in value])}
        )
    items = list(value) if isinstance(value, list | tuple) else [value]
    if any(item is None or isinstance(item, Mapping | list | tuple) for item in items):
        return _encode_list([encode(item) for item in items], {})
    if items and all(isinstance(item, bool) for item in items):
        return _pack_integers(_LOGICAL, len(items), *items)
    is_number = [isinstance(item, int | float) for item in items]
    if all(is_number):
        return _encode_column(np.array(items, dtype=float))
    return (
        _encode_list([encode(item) for item in items], {})
        if any(is_number)
        else _character_vector([str(item) for item in items])
    )


def data_frame(columns: Mapping[str, Column], size: int) -> Encoded:
    """Encode columns of `size` rows as an R data frame. A `Groups` column becomes a factor."""
    attributes = {
        "names": _character_vector(list(columns)),
        "class": _character_vector(["data.frame"]),
        "row.names": _pack_integers(_INTEGER, 2, _NA_INTEGER, -size),
    }
    return Encoded(_encode_list([_encode_column(values) for values in columns.values()], attributes))


def _encode_column(values: Column) -> bytes:
    """Encode one column as an R factor, or a logical, integer or numeric vector. NaN and negative codes become NA."""
    if isinstance(values, Groups | Ordered):
        groups = values if isinstance(values, Groups) else values.groups
        classes = ["factor"] if groups is values else ["ordered", "factor"]
        codes = np.where(groups.codes < 0, _NA_INTEGER, groups.codes + 1).astype(np.int32)
        attributes = {"levels": _character_vector(groups.labels), "class": _character_vector(classes)}
        return _encode_vector(_INTEGER, len(codes), codes.tobytes(), attributes)
    if values.dtype.kind == "b":
        return _encode_vector(_LOGICAL, len(values), values.astype(np.int32).tobytes(), {})
    if values.dtype.kind in "iu":
        return _encode_vector(_INTEGER, len(values), values.astype(np.int32).tobytes(), {})
    return _encode_vector(_REAL, len(values), np.where(np.isnan(values), _NA_REAL, values).tobytes(), {})


def _encode_list(items: Sequence[bytes], attributes: Mapping[str, bytes]) -> bytes:
    return _encode_vector(_LIST, len(items), b"".join(items), attributes)


def _character_vector(texts: Sequence[str]) -> bytes:
    return _encode_vector(_TEXT, len(texts), b"".join(map(_encode_string, texts)), {})


def _encode_string(text: str) -> bytes:
    """Encode one element of an R character vector (a CHARSXP). NUL characters, which R forbids, are removed."""
    content = text.replace("\0", "").encode(errors="replace")
    return _pack_integers(_CHARACTERS | (_ASCII if text.isascii() else _UTF8), len(content)) + content


def _encode_vector(kind: int, length: int, content: bytes, attributes: Mapping[str, bytes]) -> bytes:
    """Encode an R vector of the type code `kind`, from its already encoded elements and attributes."""
    if not attributes:
        return _pack_integers(kind, length) + content
    flags = kind | _HAS_ATTRIBUTES | (_IS_OBJECT if "class" in attributes else 0)
    pairs = [
        _pack_integers(_PAIR | _HAS_TAG, _SYMBOL) + _encode_string(name) + value for name, value in attributes.items()
    ]
    return b"".join([_pack_integers(flags, length), content, *pairs, _pack_integers(_NULL)])


def _pack_integers(*values: int) -> bytes:
    return struct.pack(f"={len(values)}i", *values)


def decode(content: bytes) -> Any:
    """Decode a reply from server.R, which holds only lists, numbers and UTF-8 strings, without attributes.

    A numeric vector becomes an array with NaN for NA. A character vector becomes a list with None for NA.
    """
    stream = BytesIO(content[len(_HEADER) :])

    def read_item() -> Any:
        flags, length = struct.unpack("=2i", stream.read(8))
        if (kind := flags & 0xFF) == _CHARACTERS:
            return None if length < 0 else stream.read(length).decode(errors="replace")
        if kind == _REAL:
            return np.frombuffer(stream.read(8 * length), dtype=float)
        return [read_item() for _ in range(length)]

    return read_item()
