"""Bytes to text, whichever way an editor or a spreadsheet saved them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(raw: bytes) -> str | None:
    """What a byte-order mark or UTF-16's zero bytes show."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 5:  # padding with zero bytes falls on both alike
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def detect_encoding(raw: bytes) -> str:
    return marked_encoding(raw) or unmarked_encoding(raw)


def unmarked_encoding(raw: bytes) -> str:
    """UTF-8 or Windows-1252."""
    if not raw.isascii():
        try:
            raw.decode("utf-8")
        except UnicodeDecodeError:
            # Windows-1252 text almost never forms UTF-8 letters. If most do, this is UTF-8 with a damaged byte,
            # and decoding it should fail rather than garble every accent.
            text = raw[:10_000_000].decode("utf-8", errors="replace")
            damaged = text.count("\N{REPLACEMENT CHARACTER}")
            letters = len(text) - len(text.encode("ascii", errors="ignore")) - damaged
            return "utf-8" if letters and letters >= damaged else "windows-1252"
    return "utf-8"


def line_of(error: Exception) -> str:
    """Where decoding failed, for a message."""
    return f", line {error.object[: error.start].count(10) + 1}" if isinstance(error, UnicodeDecodeError) else ""
