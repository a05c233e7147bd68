"""Tables as LaTeX that needs no package, and that fits an A4 page of the class `article`.

A table that is too wide is cut into blocks of columns, each of which repeats the columns that name the rows. One that
is too long continues in further floats. Sizes are in points, and are estimated on the safe side for the 8-point font.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simstudy.report.output.formats import Column, columns_of, for_page
from simstudy.report.parts import Table

_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
}
_UNSUPPORTED_BY_PDFLATEX = (
    r"[«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų\u017f]|[^\x00-\u017e\u0218-\u021b\u2010-\u2016\u2018\u2019“”†‡•…‰€™]"
)
_TEXT_WIDTH = 343
"""The class `article` has lines of 345 points at its smallest size."""
_PADDING = 6
"""The space around each column."""
_MAX_TEXT_COLUMN = 92
_MAX_KEY_WIDTH = 190
_MAX_HEADING_WORD = 62
"""A longer word in a heading is broken, rather than widen its column."""
_PAGE_LINES = 54
"""The number of lines of a table that fit on a page, with a margin for the rules."""
_CAPTION_CHARACTERS = 55
"""The characters of a caption that take the height of one line of the table."""
_MAX_CELL_CHARACTERS = 400
_LONG_WORD = 25
_KEY_HEADINGS = ("Rank", "Variable", "Breakdown", "Indicator", "Estimator", "Scenario", "Domain", "Target RRMSE")


class _Sized(NamedTuple):
    column: Column
    width: float
    is_wrapped: bool


def latex(table: Table, remark: str = "") -> str:
    """Return the table as LaTeX with the label `tab:<name>`, and with `remark` added to its caption."""
    table = for_page(table.in_print or table, keeps_errors=True)
    caption = f"{table.caption} {remark}".strip()
    label = re.sub(r"[^A-Za-z0-9_]", "_", table.name)
    floats: list[list[str]] = [[]]
    room = _PAGE_LINES - math.ceil(len(caption) / _CAPTION_CHARACTERS) - 2
    for block in _column_blocks([_sized(column) for column in columns_of(table)]):
        heading_lines = max(_line_count(item.column.heading, item.width) for item in block) + 2
        rows = list(_rows(block))
        while True:
            needed = heading_lines + sum(lines for _, lines in rows)
            if floats[-1] and room < (needed if needed <= _PAGE_LINES - 3 else _PAGE_LINES // 3):
                floats.append([])
                room = _PAGE_LINES - 3
            room -= heading_lines
            taken: list[str] = []
            while rows and (rows[0][1] <= room or not taken):
                text, lines = rows.pop(0)
                taken.append(text)
                room -= lines
            floats[-1].append(_tabular(block, taken))
            if not rows:
                break
    openings = [rf"\caption{{{_escape_latex(caption, may_break=True)}}}\label{{tab:{label}}}"]
    openings += [r"{\normalsize\tablename~\thetable, continued.\par}\medskip"] * (len(floats) - 1)
    return "\\clearpage\n".join(_float(*pair) for pair in zip(openings, floats, strict=True))


def _float(opening: str, tabulars: Sequence[str]) -> str:
    settings = rf"\centering\footnotesize\sloppy\setlength{{\tabcolsep}}{{{_PADDING // 2}pt}}"
    body = "\n\\par\\medskip\n".join(tabulars)
    return f"\\begin{{table}}[htbp]\n{settings}\n{opening}\n\\smallskip\n{body}\n\\end{{table}}\n"


def _width(text: str) -> float:
    """Estimate the width of a text, never too low."""
    width = 0.0
    for character in text:
        if character in "il.,:;'!|[] ":
            width += 2.9
        elif character in "fjrst()":
            width += 3.4
        elif character.isdigit() or character in "acegoz":
            width += 4.3
        elif character.isascii() and character.islower() and character not in "mw":
            width += 4.8
        elif character in "MW" or not character.isascii():
            width += 8.8
        else:
            width += 7.1
    return width


def _sized(column: Column) -> _Sized:
    """Choose a column's width. Numbers are never wrapped, and headings always may be."""
    of_cells = max(map(_width, column.texts), default=0.0)
    of_heading = min(max(map(_width, column.heading.split()), default=0.0), _MAX_HEADING_WORD)
    is_wrapped = not column.is_number and of_cells > _MAX_TEXT_COLUMN
    return _Sized(column, math.ceil(max(_MAX_TEXT_COLUMN if is_wrapped else of_cells, of_heading, 12)), is_wrapped)


def _column_blocks(columns: Sequence[_Sized]) -> list[list[_Sized]]:
    """Cut the columns into blocks that fit the page. A Monte Carlo error stays beside the column before it."""

    def total(some: Sequence[_Sized]) -> float:
        return sum(item.width + _PADDING for item in some)

    names = [place for place, item in enumerate(columns) if item.column.heading in _KEY_HEADINGS]
    keys = list(columns[: max(names, default=0) + 1])
    while len(keys) > 1 and total(keys) > _MAX_KEY_WIDTH:
        keys = keys[:-1]
    groups: list[list[_Sized]] = []
    for item in columns[len(keys) :]:
        if groups and item.column.heading.endswith("MCSE") and total([*keys, *groups[-1], item]) <= _TEXT_WIDTH:
            groups[-1].append(item)
        else:
            groups.append([item])
    blocks = [keys.copy()]
    for group in groups:
        if len(blocks[-1]) > len(keys) and total(blocks[-1] + group) > _TEXT_WIDTH:
            blocks.append(keys.copy())
        blocks[-1] += group
    return blocks


def _line_count(text: str, width: float) -> int:
    """Estimate the lines that a text takes in a column, never too few."""
    lines, used = 1, 0.0
    for word in text.split():
        length = _width(word)
        if used and used + _width(" ") + length > width:
            lines, used = lines + 1, 0.0
        lines += math.ceil(length / width) - 1 if length > width else 0
        used += _width(" ") * bool(used) + length
    return lines


def _rows(block: Sequence[_Sized]) -> Iterator[tuple[str, int]]:
    """Yield each row's LaTeX, with the number of lines that it takes."""
    for texts in zip(*(item.column.texts for item in block), strict=True):
        cells, lines = [], 1
        for item, text in zip(block, texts, strict=True):
            if item.is_wrapped:
                text = text if len(text) <= _MAX_CELL_CHARACTERS else f"{text[:_MAX_CELL_CHARACTERS]}..."
                lines = max(lines, _line_count(text, item.width))
                cells.append(_box(text, item.width, "t", r"\raggedright"))
            else:
                cells.append(re.sub(r"^-", "$-$", text) if item.column.is_number else _escape_latex(text))
        yield " & ".join(cells) + r" \\", lines


def _box(text: str, width: float, anchor: str, alignment: str) -> str:
    words = (_escape_latex(word, may_break=_width(word) > width) for word in text.split())
    return rf"\parbox[{anchor}]{{{width}pt}}{{{alignment}\strut {' '.join(words)}\strut}}"


def _tabular(block: Sequence[_Sized], rows: Sequence[str]) -> str:
    alignment = "".join("r" if item.column.is_number else "l" for item in block)
    headings = [
        _escape_latex(item.column.heading)
        if _width(item.column.heading) <= item.width
        else _box(item.column.heading, item.width, "b", r"\raggedleft" if item.column.is_number else r"\raggedright")
        for item in block
    ]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", " & ".join(headings) + r" \\", r"\hline", *rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def unsupported_by_pdflatex(source: str) -> set[str]:
    """Return the characters in a LaTeX source that pdfLaTeX cannot typeset without a package."""
    return set() if source.isascii() else set(re.findall(_UNSUPPORTED_BY_PDFLATEX, source))


def _escape_latex(text: str, may_break: bool = False) -> str:
    """Escape text so that LaTeX prints it as typed. Small Greek letters become mathematical symbols.

    With `may_break`, a line may end anywhere inside a long word.
    """

    def escaped(character: str) -> str:
        greek = re.fullmatch(r"GREEK SMALL LETTER ((?!OMICRON)\w+)", unicodedata.name(character, ""))
        if greek:
            name = greek[1].lower().replace("lamda", "lambda")  # Unicode's spelling is not LaTeX's
            return rf"$\{name}$"
        return _LATEX_ESCAPES.get(character, character)

    is_one_word = " " not in text
    words = [
        (r"\allowbreak{}" if may_break and (is_one_word or len(word) > _LONG_WORD) else "").join(map(escaped, word))
        for word in text.split(" ")
    ]
    return re.sub(r"-(?=-)", "-{}", " ".join(words))
