"""Finding fonts that have the letters of a figure's labels, and embedding fonts in PDFs quickly."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import matplotlib
from matplotlib import font_manager

_FONT_SETTINGS = ("family", "sans-serif", "serif", "monospace", "cursive", "fantasy")
_LAYOUT_TABLES = ["GPOS", "GSUB", "GDEF", "MATH", "kern"]


def users_fonts() -> dict[str, Any]:
    """Return matplotlib's current font settings, which the user may have set in a matplotlibrc or in this process."""
    settings: dict[Any, Any] = matplotlib.rcParams
    return {f"font.{key}": list(settings[f"font.{key}"]) for key in _FONT_SETTINGS}


def missing_letters(caught: Iterable[warnings.WarningMessage]) -> set[str]:
    """Return the printable characters that matplotlib's warnings report as missing from the current fonts."""
    letters = set()
    for warning in caught:
        if match := re.match(r"Glyph (\d+)", str(warning.message)):
            letters.add(chr(int(match[1])))
    return {letter for letter in letters if letter.isprintable()}


def font_families_with(letters: set[str]) -> list[str]:
    """Return the names of installed fonts that together have as many of these letters as possible."""
    families = []
    lacking = set(letters)
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: ("Sans" not in entry.name, entry.name)):
        if not lacking:
            break
        if entry.style == "normal" and "last resort" not in entry.name.lower():  # that font draws only boxes
            with suppress(OSError, RuntimeError):
                charmap = font_manager.get_font(entry.fname).get_charmap()
                covered = {letter for letter in lacking if ord(letter) in charmap}
                if covered:
                    families.append(entry.name)
                    lacking -= covered
    return families


@contextmanager
def without_layout_tables() -> Iterator[None]:
    """Leave the fonts' layout tables, such as kerning, out of the PDFs that are saved inside this context.

    A PDF positions each letter itself and does not need them, and subsetting them takes a fifth of the time for a
    figure. Matplotlib has no setting for this, so a private default of fontTools is changed temporarily, if it exists.
    """
    from fontTools.subset import Options

    dropped = getattr(Options, "_drop_tables_default", [])
    count = len(dropped)
    dropped += _LAYOUT_TABLES
    try:
        yield
    finally:
        del dropped[count:]
