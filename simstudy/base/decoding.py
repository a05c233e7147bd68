"""Bytes to text, whichever way an editor or a spreadsheet saved them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTES_FOR_ZEROS = 1000
"""UTF-16 shows in every line, so its zero bytes are counted only among the first so many."""
_BYTES_FOR_LETTERS = 10_000_000
"""Accents can be rare, so this much of a file is searched for UTF-8 letters."""
_ONE_ZERO_IN = 5
"""In UTF-16 every other byte of a plain letter is 0, so a surplus of one zero in so many bytes leaves a margin."""


def marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte-order mark or UTF-16's zero bytes show, if they show one."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:_BYTES_FOR_ZEROS]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / _ONE_ZERO_IN:  # padding with zero bytes falls on both alike
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def detect_encoding(raw: bytes) -> str:
    return marked_encoding(raw) or unmarked_encoding(raw)


def unmarked_encoding(raw: bytes) -> str:
    """Choose between UTF-8 and Windows-1252."""
    if not raw.isascii():
        try:
            raw.decode("utf-8")
        except UnicodeDecodeError:
            # Windows-1252 text almost never forms UTF-8 letters. If most do, this is UTF-8 with a damaged byte,
            # and decoding it should fail rather than garble every accent.
            text = raw[:_BYTES_FOR_LETTERS].decode("utf-8", errors="replace")
            damaged = text.count("\N{REPLACEMENT CHARACTER}")
            letters = len(text) - len(text.encode("ascii", errors="ignore")) - damaged
            return "utf-8" if letters and letters >= damaged else "windows-1252"
    return "utf-8"


def line_of(error: Exception) -> str:
    """Say where decoding failed, for a message."""
    if not isinstance(error, UnicodeDecodeError):
        return ""
    line = error.object[: error.start].count(b"\n") + 1
    return f", line {line}"
