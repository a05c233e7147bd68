"""Tables as text. Whatever a label holds, it shows as typed."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from simstudy.report.parts import Rounded, Table
from simstudy.report.wording.names import is_key, key_as_heading

_HEADINGS = {
    "rrmse": "RRMSE",
    "mcse": "MCSE",
    "mse": "MSE",
    "rmse": "RMSE",
    "se": "SE",
    "sd": "SD",
    "cv": "CV",
    "icc": "ICC",
    "r2": "R2",
    "w": "W",
    "shapiro": "Shapiro",
    "abs": "abs.",
    "q1": "1st qu.",
    "q3": "3rd qu.",
}
_LATEX = {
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
_BEYOND_PDFLATEX = r"[«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų\u017f]|[^\x00-\u017e\u0218-\u021b\u2010-\u2016\u2018\u2019“”†‡•…‰€™]"
_LABELS = ("estimator", "variable", "breakdown", "indicator")
_MOST_COLUMNS = 14
"""A page is wide enough for so many."""
_LARGEST_WITH_DECIMALS = 1e6
"""From this size on a number with fixed decimals gets an exponent, so that a wild one does not widen its column."""
_WITHOUT_EXPONENT = (1e-6, 1e18)
"""A number shown by its significant digits is written out in this range, which is wide enough for totals."""


@dataclass(frozen=True)
class Column:
    heading: str
    is_number: bool
    texts: list[str]
    values: list[object]


def heading(name: object) -> str:
    """Our own column names in words. Anything else, such as an estimator's name, stays as it is."""
    if is_key(name):
        return key_as_heading(str(name))
    if not re.fullmatch(r"[a-z0-9_]+", str(name)):
        return str(name)
    words = " ".join(_HEADINGS.get(word, word) for word in str(name).split("_"))
    return words[0].upper() + words[1:]


def number(value: float, significant: bool = False, decimals: int = 2) -> str:
    if math.isnan(value):
        return ""
    size = abs(value)
    if not significant:
        if size >= _LARGEST_WITH_DECIMALS:
            return f"{value:.2e}"
        digits = decimals
    elif size == 0:
        digits = 0
    elif _WITHOUT_EXPONENT[0] <= size < _WITHOUT_EXPONENT[1]:
        digits = max(0, 3 - math.floor(math.log10(size)))
    else:
        return f"{value:.3e}"
    # Adding 0.0 turns -0.0 into 0.0.
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def columns_of(table: Table) -> list[Column]:
    columns = []
    for name, values in table.data.items():
        is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        if pd.api.types.is_float_dtype(values) and is_key(name):
            texts = [f"{value:,.10g}" for value in values]
        elif pd.api.types.is_float_dtype(values):
            decimals = 3 if str(name).endswith("mcse") else 2
            texts = [number(value, name in table.significant, decimals) for value in values]
            if name in table.significant and values.abs().max() >= _WITHOUT_EXPONENT[1]:  # so that they look alike
                texts = [f"{value:.3e}" if text else "" for value, text in zip(values, texts, strict=True)]
        elif pd.api.types.is_bool_dtype(values):
            texts = ["yes" if value else "" for value in values]
        else:
            texts = [_cell(value, is_number) for value in values]
        cells = values.tolist()
        if any(isinstance(cell, Rounded) for cell in cells):
            is_number = True
            cells = [cell.value if isinstance(cell, Rounded) else math.nan for cell in cells]
        title = str(name) if name in table.verbatim else heading(name)
        columns.append(Column(title, is_number, texts, cells))
    return columns


def for_page(table: Table) -> Table:
    """A page is narrow. It leaves out columns that say nothing, and starts with those that say what a row is of."""
    data, caption = table.data, table.caption
    if not (len(data) and data.columns.is_unique):
        return table
    own = [name for name in data.columns if name not in table.verbatim]
    alike = [name for name in _LABELS if name in own and data[name].nunique() == 1]
    alike = [name for name in alike if len(data) > 1 or name != "estimator"]
    caption += "".join(f" {heading(name)}: {data[name].iloc[0]}." for name in alike)
    blank = [name for name in own if (data[name].isna() | (data[name].astype(object) == "")).all()]
    data = data.drop(columns=[*alike, *blank])
    errors = [name for name in data.columns if name in own and str(name).endswith("_mcse")]
    if data.shape[1] > _MOST_COLUMNS and errors and table.has_files:
        data = data.drop(columns=errors)
        caption += f" `tables/{table.name}.csv` has the Monte Carlo errors that are left out here."
    first = [name for name in _LABELS[1:] if name in own and name in data]
    return replace(table, caption=caption, data=data[[*first, *data.columns.drop(first)]])


def _cell(value: Any, is_number: bool) -> str:
    """Write a whole number with separators, or a label on one line."""
    if pd.isna(value):
        return ""
    if is_number:
        return f"{value:,}"
    return " ".join(str(value).split())


def markdown(table: Table, remark: str = "") -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]|$~<>&]", r"\\\g<0>", text)

    columns = columns_of(table)
    rows = [
        [escaped(column.heading) for column in columns],
        ["--:" if column.is_number else ":--" for column in columns],
    ]
    rows += [list(map(escaped, row)) for row in zip(*(column.texts for column in columns), strict=True)]
    caption = escaped(f"{table.caption} {remark}".strip())
    body = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{caption}\n\n{body}"


def latex(table: Table, remark: str = "") -> str:
    """Write the table as LaTeX that needs no package."""
    columns = columns_of(table)

    def row(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    def cell(text: str, is_number: bool) -> str:
        return re.sub(r"^-", "$-$", text) if is_number else _latex(text)

    cells = [[cell(text, column.is_number) for text in column.texts] for column in columns]
    caption = _latex(f"{table.caption} {remark}".strip())
    alignment = "".join("r" if column.is_number else "l" for column in columns)
    lines = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        row([_latex(column.heading) for column in columns]),
        r"\hline",
        *(row(list(line)) for line in zip(*cells, strict=True)),
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def beyond_pdflatex(source: str) -> set[str]:
    """Return the letters that pdfLaTeX cannot set without a package."""
    return set() if source.isascii() else set(re.findall(_BEYOND_PDFLATEX, source))


def _latex(text: str) -> str:
    def one(character: str) -> str:
        greek = re.fullmatch(r"GREEK SMALL LETTER ((?!OMICRON)\w+)", unicodedata.name(character, ""))
        if greek:
            name = greek[1].lower().replace("lamda", "lambda")  # Unicode's spelling is not LaTeX's
            return rf"$\{name}$"
        return _LATEX.get(character, character)

    return re.sub(r"-(?=-)", "-{}", "".join(map(one, text)))
