"""Formatting tables for HTML, the terminal, Markdown and LaTeX. Special characters in labels are shown as typed."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from simstudy.report.parts import Rounded, Table
from simstudy.report.wording.names import is_key, key_as_heading

_HEADING_WORDS = {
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
_LABEL_COLUMNS = ("estimator", "variable", "breakdown", "indicator")
"""The columns that say what a row describes."""
_MAX_PAGE_COLUMNS = 14
"""The number of columns that fit across the web page."""
_MAX_WITH_DECIMALS = 1e6
"""From this size on, a number with fixed decimals gets an exponent, so that it does not widen its column."""
_RANGE_WITHOUT_EXPONENT = (1e-6, 1e18)
"""The range in which a number shown with significant digits is written in full. It is wide enough for totals."""


@dataclass(frozen=True)
class Column:
    """One column of a table, ready to display: its heading, its cells as text, and their values for sorting."""

    heading: str
    is_number: bool
    texts: list[str]
    values: list[object]
    has_messages: bool
    """Whether the cells are sentences, in which backticks mark code."""


def heading(name: object) -> str:
    """Turn one of simstudy's column names into a heading, such as "Mean RRMSE" for "mean_rrmse".

    A name with capitals, spaces or other such characters, as an estimator's name may have, stays as it is.
    """
    if is_key(name):
        return key_as_heading(str(name))
    if not re.fullmatch(r"[a-z0-9_]+", str(name)):
        return str(name)
    words = " ".join(_HEADING_WORDS.get(word, word) for word in str(name).split("_"))
    return words[0].upper() + words[1:]


def number(value: float, significant: bool = False, decimals: int = 2) -> str:
    """Format a number with thousands separators and `decimals` decimals, or return "" for NaN.

    With `significant`, at least four significant digits are shown instead. Extreme values get an exponent.
    """
    if math.isnan(value):
        return ""
    size = abs(value)
    if not significant:
        if size >= _MAX_WITH_DECIMALS:
            return f"{value:.2e}"
        digits = decimals
    elif size == 0:
        digits = 0
    elif _RANGE_WITHOUT_EXPONENT[0] <= size < _RANGE_WITHOUT_EXPONENT[1]:
        digits = max(0, 3 - math.floor(math.log10(size)))
    else:
        return f"{value:.3e}"
    # Adding 0.0 turns -0.0 into 0.0.
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def columns_of(table: Table) -> list[Column]:
    """Format each column of a table for display, choosing its heading and the digits of its numbers."""
    columns = []
    for name, values in table.data.items():
        is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        if pd.api.types.is_float_dtype(values) and is_key(name):
            texts = [f"{value:,.10g}" for value in values]
        elif pd.api.types.is_float_dtype(values):
            decimals = 3 if str(name).endswith("mcse") else 2
            texts = [number(value, name in table.significant, decimals) for value in values]
            # If one value needs an exponent, all get one, so that the column is easy to compare.
            if name in table.significant and values.abs().max() >= _RANGE_WITHOUT_EXPONENT[1]:
                texts = [f"{value:.3e}" if text else "" for value, text in zip(values, texts, strict=True)]
        elif pd.api.types.is_bool_dtype(values):
            texts = ["yes" if value else "" for value in values]
        else:
            texts = [_format_cell(value, is_number) for value in values]
        cells = values.tolist()
        if any(isinstance(cell, Rounded) for cell in cells):
            is_number = True
            cells = [cell.value if isinstance(cell, Rounded) else math.nan for cell in cells]
        title = str(name) if name in table.verbatim else heading(name)
        columns.append(Column(title, is_number, texts, cells, name in ("message", "first_message", "note")))
    return columns


def for_page(table: Table, keeps_errors: bool = False) -> Table:
    """Return a narrower version of a table, which fits on the web page.

    Empty columns are dropped, and so is a scenario's label if its keys have columns. Label columns with a single value
    move to the caption, and those for the variable, breakdown and indicator otherwise come first. A table that is still
    too wide loses its Monte Carlo errors, which remain in its CSV file, unless `keeps_errors` is set.
    """
    data, caption = table.data, table.caption
    if not (len(data) and data.columns.is_unique):
        return table
    our_columns = [name for name in data.columns if name not in table.verbatim]
    constant = [name for name in _LABEL_COLUMNS if name in our_columns and data[name].nunique() == 1]
    constant = [name for name in constant if len(data) > 1 or name != "estimator"]
    caption += "".join(f" {heading(name)}: {data[name].iloc[0]}." for name in constant)
    blank = [name for name in our_columns if (data[name].isna() | (data[name].astype(object) == "")).all()]
    repeats_keys = ["scenario"] if "scenario" in our_columns and any(map(is_key, our_columns)) else []
    data = data.drop(columns=[*constant, *blank, *repeats_keys])
    mcse_columns = [name for name in data.columns if name in our_columns and str(name).endswith("_mcse")]
    if data.shape[1] > _MAX_PAGE_COLUMNS and mcse_columns and table.has_files and not keeps_errors:
        data = data.drop(columns=mcse_columns)
        caption += f" `tables/{table.name}.csv` has the Monte Carlo errors that are left out here."
    leading = [name for name in _LABEL_COLUMNS[1:] if name in our_columns and name in data]
    return replace(table, caption=caption, data=data[[*leading, *data.columns.drop(leading)]])


def _format_cell(value: Any, is_number: bool) -> str:
    """Format an integer with thousands separators, or a label on one line. A missing value becomes ""."""
    if pd.isna(value):
        return ""
    if is_number:
        return f"{value:,}"
    return " ".join(str(value).split())


def markdown(table: Table, remark: str = "", number: str = "") -> str:
    """Return the table as Markdown, with `number` before its caption and `remark` after it."""

    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]|$~<>&]", r"\\\g<0>", text)

    columns = columns_of(table)
    rows = [
        [escaped(column.heading) for column in columns],
        ["--:" if column.is_number else ":--" for column in columns],
    ]
    rows += [list(map(escaped, row)) for row in zip(*(column.texts for column in columns), strict=True)]
    caption = escaped(f"{number} {table.caption} {remark}".strip())
    body = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{caption}\n\n{body}"
