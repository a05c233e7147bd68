"""Detecting rows that are not independent units: a totals row, a panel in long form, or a sample of clusters."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.readers import data_warnings
from simstudy.readers.header import normalised_name
from simstudy.readers.table import Table

_PERIOD_NAME = re.compile(
    r"((ref|reference|survey|fiscal|tax|report|reporting|calendar)[\W_]?)?"
    r"(year|yr|fy|period|wave|round|quarter|month|date|time|t|jahr|jaar|ann[eé]e|a[nñ]o|anno|år|aasta|vuosi|rok)"
    r"([\W_]?(id|no|nr|code|period))?",
    re.IGNORECASE,
)
_PERIOD_VALUE = re.compile(r"(FY ?)?(19|20)\d\d([-/ ]?[QMH]?\d\d?){0,2}( 00:00.*)?|(Q?\d\d?[-/. ]){1,2}(19|20)\d\d")
MAX_PERIODS = 120
"""The largest number of distinct values in a column of periods: ten years of months."""
_MIN_FILLED_SHARE = 0.3
"""In a panel, at least this share of all combinations of a unit and a period must have a row."""
_MIN_UNIQUE_SHARE = 0.98
"""In a panel, the distinct pairs of unit and period must be at least this share of the rows. A few may repeat."""
_MIN_STAYING_SHARE = 0.8
"""Units count as keeping their domain if they number at least this share of the pairs of unit and domain.

It is below 1 because a few units move between periods.
"""
_MAX_REACHED_SHARE = 0.6
"""A sample looks clustered if it reaches less than this share of the groups that a simple random sample would."""
_MIN_EXPECTED_GROUPS = 10
"""A column is tested for clusters only if a simple random sample would reach at least this many of its groups."""
_MIN_CLUSTER_SIZE = 3
"""The smallest average number of sampled units per group for the groups to count as clusters."""


@dataclass(frozen=True)
class TotalsRow:
    """A row of a file that holds the sums of the other rows."""

    number: int
    """The row's number in the file."""
    sums: dict[str, float]
    """The row's value in each column in which it equals the sum of the other rows."""
    is_last: bool


def find_totals_row(table: Table, response: str) -> TotalsRow | None:
    """Return the row that is the sum of all the other rows, or None if the table has no such row."""
    trial = table.copy()  # reading every column must not influence the decimal mark of the real table
    names = trial.readable()
    totals = data_warnings.totals_row(trial, set(names) - trial.code_columns, names)
    # A first row counts as a total only if it sums every column tested. An id or a year prevents that, so try again.
    if not totals and response in names:
        totals = data_warnings.totals_row(trial, [response], names)
    if not totals:
        return None
    row, summed = totals
    sums = {name: float(trial.numbers(name)[row]) for name in sorted(summed, key=normalised_name)}
    return TotalsRow(int(table.rows[row]), sums, is_last=row == len(table) - 1)


def is_named_like_a_period(name: str) -> bool:
    return bool(_PERIOD_NAME.fullmatch(name))


def period_columns(table: Table, excluded: Collection[str]) -> list[str]:
    """Return the columns, apart from `excluded`, that hold a few periods such as years, quarters or dates."""
    max_distinct = min(MAX_PERIODS, len(table) / 2)
    periods = []
    for name in table.readable():
        if name in excluded or not table.has_at_most(name, max_distinct) or table.has_at_most(name, 1):
            continue
        if is_named_like_a_period(name) or all(map(_PERIOD_VALUE.fullmatch, table.codes(name).labels)):
            periods.append(name)
    return periods


def unit_of_panel(table: Table, period: str, domain: str, response: str) -> str | None:
    """Return the column that identifies the units of a panel, each with one row per `period`; None if there is none."""
    periods = _group_numbers(table, period)
    domains = _group_numbers(table, domain)
    for name in table.readable():
        if name in (period, response):
            continue
        units = _group_numbers(table, name)
        within_domains = _pair_numbers(units, domains)
        # A unit keeps its domain, unless the units are numbered afresh in each domain.
        keeps_domain = units.max() + 1 >= _MIN_STAYING_SHARE * (within_domains.max() + 1)
        if _is_once_a_period(units if keeps_domain else within_domains, periods):
            return name
    return None


def _is_once_a_period(units: Array, periods: Array) -> bool:
    """Whether the rows form a panel: most units recur, with about one row per period, in enough of the periods.

    `units` and `periods` give each row's unit and period as numbers from 0.
    """
    recurs = np.bincount(units)[units] > 1
    if recurs.mean() < 0.5:
        return False
    pairs = _pair_numbers(units, periods).max() + 1
    return bool(
        pairs >= _MIN_UNIQUE_SHARE * len(units) and pairs >= _MIN_FILLED_SHARE * (units.max() + 1) * (periods.max() + 1)
    )


def _group_numbers(table: Table, name: str) -> Array:
    """Return each row's value in the named column as a group number from 0. Missing values form one more group."""
    encoded = table.column(name).values.dictionary_encode(null_encoding="encode")
    return np.asarray(encoded.indices, dtype=np.int64)


def _pair_numbers(first: Array, second: Array) -> Array:
    """Return a group number from 0 for each row's combination of two group numbers."""
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def cluster_column(register: Table, rows: Array, excluded: Collection[str]) -> tuple[str, int, int] | None:
    """Find the register column that most looks like the clusters of a sample, or return None.

    The sampled `rows` reach far fewer of such a column's groups than a simple random sample would. The result is the
    column's name, the number of its groups in the sample, and their number in the register.
    """
    suspects = []
    for name in register.readable():
        if name in excluded:
            continue
        groups = _group_numbers(register, name)
        sizes = np.bincount(groups)
        reached = np.unique(groups[rows])
        expected = np.sum(1 - (1 - min(len(rows) / len(register), 1)) ** sizes)
        is_few = expected >= _MIN_EXPECTED_GROUPS and len(reached) < _MAX_REACHED_SHARE * expected
        if is_few and len(rows) >= _MIN_CLUSTER_SIZE * len(reached):
            suspects.append((len(reached) / expected, normalised_name(name), name, len(reached), len(sizes)))
    return min(suspects)[2:] if suspects else None
