"""Tables of estimates for publication: with margins, rounded to their precision, and marked where unreliable."""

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
"""The CV (%) above which the report marks an estimate as unreliable, if `report.cv_limit` is not set."""
_UNRELIABLE_MARK = "*"
HIDDEN_MARK = "x"
"""What a table shows in place of a confidential value."""
_MARGIN_LABEL = "All"
_DIGITS_WITHOUT_ERROR = 3
"""The number of significant digits shown for an estimate that has no MSE."""
_MAX_DIGITS = 7
"""The largest number of significant digits that a small MSE can justify."""
_NEGLIGIBLE = 1e-9
"""An estimate below this fraction of the largest one may be rounding error, and so does not add decimals."""
_SCALES = ((1e9, "billions"), (1e6, "millions"), (1e3, "thousands"))
_MAX_GRID_COLUMNS = 12
"""A breakdown that needs more columns than this is not shown as a two-way table."""
_MAX_UNFOLDED_ROWS = 120
"""A table with more rows than this is folded on the page until the reader opens it."""
_MAX_PAGE_ROWS = 5_000
"""A table with more rows than this is left off the page."""
_MAX_PANELS = 6
"""The largest number of estimators in one chart of intervals."""


@dataclass(frozen=True)
class Layout:
    """The facts, beyond the estimates themselves, that are needed to arrange them in tables for publication."""

    rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For each row of the estimates: its `variable`, its `breakdown`, and `is_doubted` for a reliability flag."""
    cells: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """A table for each breakdown, indexed by its cells, with each cell's code in the columns that define it."""


class PublishedIndicator(NamedTuple):
    """The rounded tables and the chart of intervals for one indicator of one variable, such as total sales."""

    title: str
    tables: list[Table]
    chart: Chart | None


def published_indicators(estimates: pd.DataFrame, layout: Layout, report: ReportConfig) -> list[PublishedIndicator]:
    """Arrange the estimates as rounded tables and a chart of intervals, for each indicator of each variable.

    An estimate is marked as unreliable if its CV is above the limit, if it has a reliability flag, or if it lacks an
    MSE while others in its breakdown have one.
    """
    if not len(layout.rows):
        return []
    limit = report.cv_limit or DEFAULT_CV_LIMIT
    rows = estimates.assign(**layout.rows)
    has_mse = rows.groupby(["estimator", "variable", "indicator", "breakdown"])["mse"].transform("count") > 0
    rows["is_unreliable"] = (rows["cv"] > limit) | rows["is_doubted"] | (has_mse & rows["mse"].isna())
    rows["is_hidden"] = rows["confidential"] != "" if "confidential" in rows else False
    rows["is_unreliable"] &= ~rows["is_hidden"]
    rows["unit"] = _rounding_units(rows)
    names = report.labels or {}
    published = []
    for number, ((variable, indicator), indicator_rows) in enumerate(
        rows.groupby(["variable", "indicator"], sort=False), 1
    ):
        title = names.get(str(variable), str(variable))
        if indicator != "ratio":
            title = f"{str(indicator).replace('_', ' ').capitalize()} of {title}"
        by_estimator = {
            str(name): estimator_rows
            for name, estimator_rows in indicator_rows.groupby("estimator", sort=False)
            if (estimator_rows["estimate"].notna() | estimator_rows["is_hidden"]).any()
        }
        tables = []
        for estimator_number, (name, estimator_rows) in enumerate(by_estimator.items(), 1):
            captioned = _captioned_tables(estimator_rows, layout.cells, title, name, report)
            for table_number, (caption, data) in enumerate(captioned, 1):
                is_folded = estimator_number > 1 or len(data) > _MAX_UNFOLDED_ROWS
                key = f"published_{number}_{estimator_number}_{table_number}"
                tables.append(
                    Table(key, caption, data, is_folded=is_folded, verbatim=tuple(data.columns), has_files=False)
                )
        panels = {
            name: estimator_rows[(estimator_rows["breakdown"] == DOMAIN) & ~estimator_rows["is_hidden"]]
            for name, estimator_rows in by_estimator.items()
            if estimator_rows["lower"].notna().any()
        }
        panels = {name: panel for name, panel in panels.items() if len(panel)}
        chart = None
        if panels:
            draw = partial(intervals, dict(list(panels.items())[:_MAX_PANELS]), title)
            caption = f"{title} in each domain, with its {report.level:g}% interval."
            if (indicator_rows["is_hidden"] & (indicator_rows["breakdown"] == DOMAIN)).any():
                caption += " Confidential domains are left out."
            chart = Chart(f"intervals_{number}_{file_stem(str(variable))}", caption, draw)
        published.append(PublishedIndicator(title, tables, chart))
    return published


def page_parts(indicators: list[PublishedIndicator]) -> list[Part]:
    """Return the indicators' tables and charts for the web page, leaving out tables that are too long for it."""
    parts: list[Part] = []
    for indicator in indicators:
        parts += [table for table in indicator.tables if len(table.data) <= _MAX_PAGE_ROWS]
        parts += [indicator.chart] if indicator.chart else []
    return parts


def _rounding_units(rows: pd.DataFrame) -> "pd.Series[float]":
    """Return the power of ten to which each row's `estimate` is rounded.

    It is the largest power of ten that is at most half the root MSE, so that rounding adds little to the error. At
    least one significant digit is kept. An estimate without an MSE gets `_DIGITS_WITHOUT_ERROR` significant digits.
    """
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(rows["estimate"].abs().where(rows["estimate"] != 0, 1.0)))
        power_from_error = np.maximum(np.floor(np.log10(np.sqrt(rows["mse"]) / 2)), magnitude + 1 - _MAX_DIGITS)
    default_power = magnitude + 1 - _DIGITS_WITHOUT_ERROR
    powers = np.where(np.isnan(power_from_error), default_power, np.minimum(power_from_error, magnitude))
    is_exact = np.sqrt(rows["mse"]) < 10.0 ** (magnitude - _MAX_DIGITS)
    powers = np.where(is_exact, np.maximum(powers, np.minimum(default_power, 0)), powers)
    return pd.Series(10.0**powers, rows.index)


def _captioned_tables(
    rows: pd.DataFrame, cells: Mapping[str, pd.DataFrame], title: str, estimator: str, report: ReportConfig
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the caption and the rounded table for each breakdown of one estimator's estimates of one indicator.

    A breakdown by two columns is shown as a two-way table, whose margins are the breakdowns by each of those columns.
    Each breakdown is also shown with one row for each cell, unless it has a two-way table and there are no intervals to
    add.
    """
    limit, names = report.cv_limit or DEFAULT_CV_LIMIT, report.labels or {}
    typical_unit = rows["unit"].median()
    scale, scale_name = next(((size, word) for size, word in _SCALES if typical_unit >= size / 10), (1.0, ""))
    is_total = (rows["indicator"] == "total").all()
    decimals = _common_decimals(rows, scale)
    shown = rows.assign(
        **{
            name: np.array(_rounded_cells(rows, name, scale, decimals), dtype=object)
            for name in ("estimate", "lower", "upper")
        }
    )
    by_columns = {
        tuple(cells[str(name)].columns): part.set_index("domain")
        for name, part in shown.groupby("breakdown", sort=False)
    }
    labels = {tuple(table.columns): table for table in cells.values()}

    def caption(columns: tuple[str, ...], data: pd.DataFrame, ending: str = "") -> str:
        in_scale = f", in {scale_name}" if scale_name else ""
        by = " and ".join(names.get(column, column) for column in columns)
        marks = {cell.mark for cell in data.to_numpy().ravel() if isinstance(cell, Rounded)}
        text = f"{title} by {by}{in_scale}{ending}. Estimator: {estimator}."
        if HIDDEN_MARK in marks:
            text += f" Cells shown as {HIDDEN_MARK} are confidential."
        if _UNRELIABLE_MARK in marks:
            text += (
                f" {_UNRELIABLE_MARK} Unreliable: its CV is above {limit:g}% or unknown, or the sample speaks "
                "against it."
            )
        if is_total and len(by_columns) > 1:
            text += " Rounded values need not add up."
        return text

    grids: dict[tuple[str, ...], pd.DataFrame | None]
    grids = {key: _two_way_table(key, by_columns, labels[key], names) for key in by_columns if len(key) == 2}
    for columns, grid in grids.items():
        if grid is not None:
            yield caption(columns, grid), grid
    for columns in (key for key in by_columns if key):
        if grids.get(columns) is None or rows["lower"].notna().any():
            data = _long_table(by_columns[columns], labels[columns], by_columns.get(()), report)
            yield caption(columns, data, "" if grids.get(columns) is None else ", with intervals"), data


def _common_decimals(rows: pd.DataFrame, scale: float) -> int:
    """Return the number of decimals that all these estimates are shown with, after division by `scale`.

    It is what the most precise estimate needs, but at most one more than the median estimate needs. A fully sampled
    cell needs only three digits. More decimals are shown if a small estimate would otherwise lose one of its first two.
    """
    rows = rows[np.isfinite(rows["estimate"]) & (rows["estimate"] != 0)]
    if not len(rows):
        return 0
    for_one_digit = -np.floor(np.log10(rows["estimate"].abs() / scale))
    needed = -np.log10(rows["unit"] / scale).round()
    is_exact = rows["mse"] < (rows["estimate"] / 10**_MAX_DIGITS) ** 2
    needed = needed.mask(is_exact, np.minimum(needed, for_one_digit + _DIGITS_WITHOUT_ERROR - 1))
    for_small_values = np.minimum(needed, for_one_digit + 1)[
        rows["estimate"].abs() > rows["estimate"].abs().max() * _NEGLIGIBLE
    ]
    return int(max(min(needed.max(), needed.median() + 1), for_small_values.max(), 0))


def _rounded_cells(rows: pd.DataFrame, column: str, scale: float, decimals: int) -> list[Rounded | None]:
    """Divide a column by `scale` and round it to `decimals`, with None for a missing value.

    In a table without decimals, a value is rounded further to its row's `unit`. In the column `estimate`, unreliable
    values are marked. A confidential value is replaced by its mark.
    """
    marks = np.where(rows["is_unreliable"] & (column == "estimate"), _UNRELIABLE_MARK, "").tolist()
    cells: list[Rounded | None] = []
    for value, unit, mark in zip(rows[column] / scale, rows["unit"] / scale, marks, strict=True):
        if math.isfinite(value + unit):
            cells.append(Rounded(round(value, decimals or min(-round(math.log10(unit)), 0)), decimals, mark))
        else:
            cells.append(None)
    return _with_hidden(cells, rows) if column == "estimate" or any(cells) else cells


def _with_hidden(cells: list[Rounded | None], rows: pd.DataFrame) -> list[Rounded | None]:
    """Put the mark of a confidential value in the cells of the hidden rows."""
    hidden = Rounded(math.nan, 0, HIDDEN_MARK)
    return [hidden if is_hidden else cell for cell, is_hidden in zip(cells, rows["is_hidden"], strict=True)]


def _two_way_table(
    columns: tuple[str, ...],
    by_columns: Mapping[tuple[str, ...], pd.DataFrame],
    labels: pd.DataFrame,
    names: Mapping[str, str],
) -> pd.DataFrame | None:
    """Cross-tabulate the estimates of a breakdown by two `columns`, or return None if the table would be too wide.

    `by_columns` has every breakdown's rounded estimates, keyed by the columns that define it, and supplies the margins.
    `labels` has the codes of this breakdown's cells. The column with more distinct codes runs down the page. `names`
    has the headings that `report.labels` gives to columns.
    """
    row_variable, column_variable = sorted(columns, key=lambda name: -labels[name].nunique())
    if labels[column_variable].nunique() > _MAX_GRID_COLUMNS:
        return None
    # The leading space keeps this name apart from the user's column names.
    grid = labels.assign(**{" value": by_columns[columns]["estimate"]}).pivot(
        index=row_variable, columns=column_variable, values=" value"
    )
    grid = pd.DataFrame(grid.to_numpy(), grid.index.astype(str), grid.columns.astype(str))
    prefix = f"{names[column_variable]}:" if column_variable in names else column_variable
    headings = [f"{prefix} {label}" for label in grid.columns]
    margins = {name: by_columns[name,]["estimate"].to_dict() for name in columns if (name,) in by_columns}
    grand_total = by_columns[()]["estimate"].iloc[0] if () in by_columns else None
    rows = [
        [label, *values, margins.get(row_variable, {}).get(label)]
        for label, values in zip(grid.index, grid.to_numpy(), strict=True)
    ]
    if column_variable in margins or grand_total:
        rows.append(
            [_MARGIN_LABEL, *(margins.get(column_variable, {}).get(label) for label in grid.columns), grand_total]
        )
    return pd.DataFrame(rows, columns=[names.get(row_variable, row_variable), *headings, _MARGIN_LABEL]).dropna(
        axis=1, how="all"
    )


def _long_table(
    rows: pd.DataFrame, labels: pd.DataFrame, grand_total: pd.DataFrame | None, report: ReportConfig
) -> pd.DataFrame:
    """Tabulate a breakdown with one row for each cell: its codes, estimate, interval, CV and sample size.

    `labels` has the cells' codes. `grand_total` is the row for the whole population, which is added at the foot.
    """
    codes = labels.loc[rows.index].astype(str).reset_index(drop=True)
    if grand_total is not None:
        rows = pd.concat([rows, grand_total])
        codes.loc[len(codes)] = [_MARGIN_LABEL, *[""] * (codes.shape[1] - 1)]
    columns = {
        "Estimate": rows["estimate"].tolist(),
        f"{report.level:g}% from": rows["lower"].tolist(),
        "to": rows["upper"].tolist(),
        "CV (%)": [Rounded(round(value, 1), 1) if math.isfinite(value) else None for value in rows["cv"]],
    }
    if rows["sample_size"].nunique() > 1:
        columns["Sampled"] = [Rounded(value, 0) if math.isfinite(value) else None for value in rows["sample_size"]]
    values = pd.DataFrame({name: _with_hidden(cells, rows) for name, cells in columns.items() if any(cells)})
    return pd.concat([codes.rename(columns=report.labels or {}), values], axis=1)
