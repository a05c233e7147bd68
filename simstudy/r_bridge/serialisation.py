"""Values in R's own serialisation: version 2, in the machine's byte order (R Internals, section 1.8)."""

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
    """A value that has been encoded before."""

    content: bytes


def message(value: Any) -> bytes:
    return _HEADER + encode(value)


def encode(value: Any) -> bytes:
    """A mapping becomes a named list, and a sequence of one kind of scalar a vector. Other objects become text."""
    if isinstance(value, Encoded):
        return value.content
    if value is None:
        return _integers(_NULL)
    if isinstance(value, Mapping):
        return _list([encode(item) for item in value.values()], {"names": _texts([str(key) for key in value])})
    items = list(value) if isinstance(value, list | tuple) else [value]
    if any(item is None or isinstance(item, Mapping | list | tuple) for item in items):
        return _list([encode(item) for item in items], {})
    if items and all(isinstance(item, bool) for item in items):
        return _integers(_LOGICAL, len(items), *items)
    is_number = [isinstance(item, int | float) for item in items]
    if all(is_number):
        return _column(np.array(items, dtype=float))
    return _list([encode(item) for item in items], {}) if any(is_number) else _texts([str(item) for item in items])


def data_frame(columns: Mapping[str, Array | Groups], size: int) -> Encoded:
    """Groups become factors."""
    attributes = {
        "names": _texts(list(columns)),
        "class": _texts(["data.frame"]),
        "row.names": _integers(_INTEGER, 2, _NA_INTEGER, -size),
    }
    return Encoded(_list([_column(values) for values in columns.values()], attributes))


def _column(values: Array | Groups) -> bytes:
    if isinstance(values, Groups):
        codes = np.where(values.codes < 0, _NA_INTEGER, values.codes + 1).astype(np.int32)
        attributes = {"levels": _texts(values.labels), "class": _texts(["factor"])}
        return _vector(_INTEGER, len(codes), codes.tobytes(), attributes)
    if values.dtype.kind in "iu":
        return _vector(_INTEGER, len(values), values.astype(np.int32).tobytes(), {})
    return _vector(_REAL, len(values), np.where(np.isnan(values), _NA_REAL, values).tobytes(), {})


def _list(items: Sequence[bytes], attributes: Mapping[str, bytes]) -> bytes:
    return _vector(_LIST, len(items), b"".join(items), attributes)


def _texts(texts: Sequence[str]) -> bytes:
    return _vector(_TEXT, len(texts), b"".join(map(_characters, texts)), {})


def _characters(text: str) -> bytes:
    content = text.replace("\0", "").encode(errors="replace")
    return _integers(_CHARACTERS | (_ASCII if text.isascii() else _UTF8), len(content)) + content


def _vector(kind: int, length: int, content: bytes, attributes: Mapping[str, bytes]) -> bytes:
    if not attributes:
        return _integers(kind, length) + content
    flags = kind | _HAS_ATTRIBUTES | (_IS_OBJECT if "class" in attributes else 0)
    pairs = [_integers(_PAIR | _HAS_TAG, _SYMBOL) + _characters(name) + value for name, value in attributes.items()]
    return b"".join([_integers(flags, length), content, *pairs, _integers(_NULL)])


def _integers(*values: int) -> bytes:
    return struct.pack(f"={len(values)}i", *values)


def decode(content: bytes) -> Any:
    """What server.R answers with: lists, numbers and UTF-8 text, without attributes. NA is NaN or None."""
    stream = BytesIO(content[len(_HEADER) :])

    def item() -> Any:
        flags, length = struct.unpack("=2i", stream.read(8))
        if (kind := flags & 0xFF) == _CHARACTERS:
            return None if length < 0 else stream.read(length).decode(errors="replace")
        if kind == _REAL:
            return np.frombuffer(stream.read(8 * length), dtype=float)
        return [item() for _ in range(length)]

    return item()
