"""Detection of a text file's encoding, whichever way an editor or a spreadsheet saved it."""

import codecs

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF16_SEARCH_BYTES = 1000
"""The number of bytes at the start of a file that are searched for the zero bytes of UTF-16, which every line has."""
_UTF8_SEARCH_BYTES = 10_000_000
"""The number of bytes at the start of a file that are searched for accented UTF-8 letters, which can be rare."""
_BYTES_PER_SURPLUS_ZERO = 5
"""The threshold for UTF-16: the zero bytes at odd and at even positions differ by more than one in this many bytes.

In UTF-16, one of the two bytes of an ASCII letter is 0, so the threshold leaves a wide margin.
"""


def unicode_encoding(raw: bytes) -> str | None:
    """Return the Unicode encoding that a byte-order mark or UTF-16's zero bytes reveal, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:_UTF16_SEARCH_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / _BYTES_PER_SURPLUS_ZERO:  # zeros used as padding cancel out
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def detect_encoding(raw: bytes) -> str:
    """Return the most likely encoding of a text file's bytes: UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return unicode_encoding(raw) or guess_8_bit_encoding(raw)


def guess_8_bit_encoding(raw: bytes) -> str:
    """Guess whether text without a byte-order mark is UTF-8 or Windows-1252, and return that encoding's name."""
    if not raw.isascii():
        try:
            raw.decode("utf-8")
        except UnicodeDecodeError:
            # Windows-1252 text almost never forms UTF-8 letters. If most do, this is UTF-8 with a damaged byte,
            # and decoding it should fail rather than garble every accent.
            text = raw[:_UTF8_SEARCH_BYTES].decode("utf-8", errors="replace")
            damaged = text.count("\N{REPLACEMENT CHARACTER}")
            non_ascii = len(text) - len(text.encode("ascii", errors="ignore")) - damaged
            return "utf-8" if non_ascii and non_ascii >= damaged else "windows-1252"
    return "utf-8"


def decode_leniently(raw: bytes) -> str:
    """Decode bytes as UTF-8, or as Windows-1252 if that fails. Bytes that fit neither are replaced."""
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("windows-1252", errors="replace")


def line_suffix(error: Exception) -> str:
    """Return text such as ", line 12" that locates a decoding error in a message. Other errors give ""."""
    if not isinstance(error, UnicodeDecodeError):
        return ""
    line = error.object[: error.start].count(b"\n") + 1
    return f", line {line}"
