"""The estimates as a table that can be published: laid out with their margins, rounded, and marked."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.config.schema import DOMAIN, ReportConfig
from simstudy.report.figures.intervals import intervals
from simstudy.report.parts import Chart, Part, Rounded, Table, file_stem

DEFAULT_CV_LIMIT = 20
MARK = "*"
_ALL = "All"
_DIGITS_WITHOUT_ERROR = 3
_MOST_DIGITS = 7
_SCALES = ((1e9, "billions"), (1e6, "millions"), (1e3, "thousands"))
_MOST_COLUMNS = 12
_MOST_OPEN_ROWS = 120
_MOST_ROWS = 5_000
_MOST_PANELS = 6


@dataclass(frozen=True)
class Layout:
    rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For each row of the estimates: its `variable` and `breakdown`, and whether it `is_doubted`."""
    cells: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """For each breakdown, its cells (the index) with their codes in its columns."""


class Exhibit(NamedTuple):
    """All that is published of one variable's indicator."""

    title: str
    tables: list[Table]
    chart: Chart | None


def exhibits(estimates: pd.DataFrame, layout: Layout, report: ReportConfig) -> list[Exhibit]:
    if not len(layout.rows):
        return []
    limit = report.cv_limit or DEFAULT_CV_LIMIT
    rows = estimates.assign(**layout.rows)
    has_errors = rows.groupby(["estimator", "variable", "indicator", "breakdown"])["mse"].transform("count") > 0
    rows["is_unreliable"] = (rows["cv"] > limit) | rows["is_doubted"] | (has_errors & rows["mse"].isna())
    rows["unit"] = _rounding_units(rows)
    found = []
    for number, ((variable, indicator), own) in enumerate(rows.groupby(["variable", "indicator"], sort=False), 1):
        title = (
            str(variable) if indicator == "ratio" else f"{str(indicator).replace('_', ' ').capitalize()} of {variable}"
        )
        working = {
            str(name): part for name, part in own.groupby("estimator", sort=False) if part["estimate"].notna().any()
        }
        tables = []
        for place, (name, part) in enumerate(working.items(), 1):
            for index, (caption, data) in enumerate(_tables(part, layout.cells, title, name, limit, report.level), 1):
                is_folded = place > 1 or len(data) > _MOST_OPEN_ROWS
                key = f"published_{number}_{place}_{index}"
                tables.append(
                    Table(key, caption, data, is_folded=is_folded, verbatim=tuple(data.columns), has_files=False)
                )
        panels = {
            name: part[part["breakdown"] == DOMAIN] for name, part in working.items() if part["lower"].notna().any()
        }
        chart = None
        if panels:
            draw = partial(intervals, dict(list(panels.items())[:_MOST_PANELS]), title)
            caption = f"{title} in each domain, with its {report.level:g}% interval."
            chart = Chart(f"intervals_{number}_{file_stem(str(variable))}", caption, draw)
        found.append(Exhibit(title, tables, chart))
    return found


def page_parts(found: list[Exhibit]) -> list[Part]:
    parts: list[Part] = []
    for exhibit in found:
        parts += [table for table in exhibit.tables if len(table.data) <= _MOST_ROWS]
        parts += [exhibit.chart] if exhibit.chart else []
    return parts


def _rounding_units(rows: pd.DataFrame) -> "pd.Series[float]":
    """The largest power of ten that is at most half the root MSE, so that rounding adds little to the error."""
    with np.errstate(all="ignore"):
        size = np.floor(np.log10(rows["estimate"].abs().where(rows["estimate"] != 0, 1.0)))
        by_error = np.maximum(np.floor(np.log10(np.sqrt(rows["mse"]) / 2)), size + 1 - _MOST_DIGITS)
    few_digits = size + 1 - _DIGITS_WITHOUT_ERROR
    powers = np.where(np.isnan(by_error), few_digits, np.minimum(by_error, size))
    is_exact = np.sqrt(rows["mse"]) < 10.0 ** (size - _MOST_DIGITS)
    powers = np.where(is_exact, np.maximum(powers, np.minimum(few_digits, 0)), powers)
    return pd.Series(10.0**powers, rows.index)


def _tables(
    rows: pd.DataFrame, cells: Mapping[str, pd.DataFrame], title: str, estimator: str, limit: float, level: float
) -> Iterator[tuple[str, pd.DataFrame]]:
    """A breakdown of two columns is a grid, with the breakdowns of each as its margins. Every breakdown is a list."""
    scale, word = next((item for item in _SCALES if rows["unit"].median() >= item[0] / 10), (1.0, ""))
    shown = rows.assign(
        **{name: np.array(_rounded(rows, name, scale), dtype=object) for name in ("estimate", "lower", "upper")}
    )
    by_columns = {
        tuple(cells[str(name)].columns): part.set_index("domain")
        for name, part in shown.groupby("breakdown", sort=False)
    }
    labels = {tuple(table.columns): table for table in cells.values()}

    def caption(columns: tuple[str, ...], data: pd.DataFrame, ending: str = "") -> str:
        text = f"{title} by {' and '.join(columns)}{f', in {word}' if word else ''}{ending}. Estimator: {estimator}."
        if data.map(lambda cell: isinstance(cell, Rounded) and bool(cell.mark)).any(axis=None):
            text += f" {MARK} Unreliable: its CV is above {limit:g}% or unknown, or the sample speaks against it."
        return text + (" Rounded figures need not add up." if len(by_columns) > 1 and "Total" in title else "")

    grids: dict[tuple[str, ...], pd.DataFrame | None]
    grids = {key: _grid(key, by_columns, labels[key]) for key in by_columns if len(key) == 2}
    for columns, grid in grids.items():
        if grid is not None:
            yield caption(columns, grid), grid
    for columns in (key for key in by_columns if key):
        if grids.get(columns) is None or rows["lower"].notna().any():
            data = _list(by_columns[columns], labels[columns], by_columns.get(()), level)
            yield caption(columns, data, "" if grids.get(columns) is None else ", with intervals"), data


def _rounded(rows: pd.DataFrame, column: str, scale: float) -> list[Rounded | None]:
    marks = np.where(rows["is_unreliable"] & (column == "estimate"), MARK, "").tolist()
    cells: list[Rounded | None] = []
    for value, unit, mark in zip(rows[column] / scale, rows["unit"] / scale, marks, strict=True):
        decimals = 0 if math.isnan(value + unit) else -round(math.log10(unit))
        cells.append(Rounded(round(value, decimals), max(decimals, 0), mark) if math.isfinite(value + unit) else None)
    return cells


def _grid(
    columns: tuple[str, ...], by_columns: Mapping[tuple[str, ...], pd.DataFrame], labels: pd.DataFrame
) -> pd.DataFrame | None:
    down, across = sorted(columns, key=lambda name: -labels[name].nunique())
    if labels[across].nunique() > _MOST_COLUMNS:
        return None
    grid = labels.assign(**{" value": by_columns[columns]["estimate"]}).pivot(
        index=down, columns=across, values=" value"
    )
    grid = pd.DataFrame(grid.to_numpy(), grid.index.astype(str), grid.columns.astype(str))
    names = [f"{across} {label}" for label in grid.columns]
    margins = {name: by_columns[name,]["estimate"].to_dict() for name in columns if (name,) in by_columns}
    corner = by_columns[()]["estimate"].iloc[0] if () in by_columns else None
    rows = [
        [label, *values, margins.get(down, {}).get(label)]
        for label, values in zip(grid.index, grid.to_numpy(), strict=True)
    ]
    if across in margins or corner:
        rows.append([_ALL, *(margins.get(across, {}).get(label) for label in grid.columns), corner])
    return pd.DataFrame(rows, columns=[down, *names, _ALL]).dropna(axis=1, how="all")


def _list(rows: pd.DataFrame, labels: pd.DataFrame, whole: pd.DataFrame | None, level: float) -> pd.DataFrame:
    codes = labels.loc[rows.index].astype(str).reset_index(drop=True)
    if whole is not None:
        rows = pd.concat([rows, whole])
        codes.loc[len(codes)] = [_ALL, *[""] * (codes.shape[1] - 1)]
    figures = {
        "Estimate": rows["estimate"].tolist(),
        f"{level:g}% from": rows["lower"].tolist(),
        "to": rows["upper"].tolist(),
        "CV (%)": [Rounded(round(value, 1), 1) if math.isfinite(value) else None for value in rows["cv"]],
    }
    if rows["sample_size"].nunique() > 1:
        figures["Sampled"] = [Rounded(value, 0) if math.isfinite(value) else None for value in rows["sample_size"]]
    return pd.concat([codes, pd.DataFrame(figures).dropna(axis=1, how="all")], axis=1)
