"""Fonts that have a label's letters, and what a PDF embeds of them."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import matplotlib
from matplotlib import font_manager

_USERS_OWN = ("family", "sans-serif", "serif", "monospace", "cursive", "fantasy")
_LAYOUT_TABLES = ["GPOS", "GSUB", "GDEF", "MATH", "kern"]


def users_fonts() -> dict[str, Any]:
    """Return the font settings of a matplotlibrc, or as they were set in this process."""
    settings: dict[Any, Any] = matplotlib.rcParams
    return {f"font.{key}": list(settings[f"font.{key}"]) for key in _USERS_OWN}


def missing_letters(caught: Iterable[warnings.WarningMessage]) -> set[str]:
    letters = set()
    for warning in caught:
        if match := re.match(r"Glyph (\d+)", str(warning.message)):
            letters.add(chr(int(match[1])))
    return {letter for letter in letters if letter.isprintable()}


def families_with(letters: set[str]) -> list[str]:
    """Installed fonts that between them have as many of these letters as can be had."""
    families = []
    lacking = set(letters)
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: ("Sans" not in entry.name, entry.name)):
        if not lacking:
            break
        if entry.style == "normal" and "last resort" not in entry.name.lower():  # that one has a box for every letter
            with suppress(OSError, RuntimeError):
                charmap = font_manager.get_font(entry.fname).get_charmap()
                found = {letter for letter in lacking if ord(letter) in charmap}
                if found:
                    families.append(entry.name)
                    lacking -= found
    return families


@contextmanager
def embedding_outlines_alone() -> Iterator[None]:
    """A PDF places each letter itself, and cutting a font's layout tables to size takes a fifth of a figure's time.

    Matplotlib has no setting for this, so the default of fontTools is changed meanwhile, if it still has that one.
    """
    from fontTools.subset import Options

    dropped = getattr(Options, "_drop_tables_default", [])
    count = len(dropped)
    dropped += _LAYOUT_TABLES
    try:
        yield
    finally:
        del dropped[count:]
