"""Signs that the rows of a file are not one for each unit, or were not sampled one by one."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.readers import data_warnings
from simstudy.readers.table import Table

_PERIOD_NAME = re.compile(
    r"((ref|reference|survey|fiscal|tax|report|reporting|calendar)[\W_]?)?"
    r"(year|yr|fy|period|wave|round|quarter|month|date|time|t|jahr|jaar|ann[eé]e|a[nñ]o|anno|år|aasta|vuosi|rok)"
    r"([\W_]?(id|no|nr|code|period))?",
    re.IGNORECASE,
)
_PERIOD_VALUE = re.compile(r"(FY ?)?(19|20)\d\d([-/ ]?[QMH]?\d\d?){0,2}( 00:00.*)?|(Q?\d\d?[-/. ]){1,2}(19|20)\d\d")
MOST_PERIODS = 120
"""Ten years of months."""
_LEAST_FILLED = 0.3
"""In a panel, at least this share of all pairs of a unit and a period have a row."""
_NEARLY_ALL = 0.98
"""A panel may have a few rows twice."""
_MOSTLY = 0.8
"""Units keep their domain from period to period, but for a few that move."""
_FEW_REACHED = 0.6
"""A sample that reaches less than this share of the groups that single units would reach was drawn by groups."""
_LEAST_GROUPS = 10
_LEAST_CLUSTER = 3


@dataclass(frozen=True)
class TotalsRow:
    number: int
    """Its number in the file."""
    sums: dict[str, float]
    """Its value in each column where it is the sum of the other rows."""
    is_last: bool


def find_totals_row(table: Table, response: str) -> TotalsRow | None:
    trial = table.copy()  # so that reading every column settles no decimal mark
    names = trial.readable()
    found = data_warnings.totals_row(trial, set(names) - trial.code_columns, names)
    if not found and response in names:  # a first row must sum every column, which an id or a year prevents
        found = data_warnings.totals_row(trial, [response], names)
    if not found:
        return None
    row, summed = found
    sums = {name: float(trial.numbers(name)[row]) for name in summed}
    return TotalsRow(int(table.rows[row]), sums, is_last=row == len(table) - 1)


def is_named_like_a_period(name: str) -> bool:
    return bool(_PERIOD_NAME.fullmatch(name))


def period_columns(table: Table, others: Collection[str]) -> list[str]:
    """Return the columns that have a few years, quarters or dates."""
    found = []
    for name in table.readable():
        if (
            name in others
            or not table.has_at_most(name, min(MOST_PERIODS, len(table) / 2))
            or table.has_at_most(name, 1)
        ):
            continue
        if is_named_like_a_period(name) or all(map(_PERIOD_VALUE.fullmatch, table.codes(name).labels)):
            found.append(name)
    return found


def unit_of_panel(table: Table, period: str, domain: str, response: str) -> str | None:
    """Return the column whose values have one row in each period, if there is one."""
    periods = _numbered(table, period)
    domains = _numbered(table, domain)
    for name in table.readable():
        if name in (period, response):
            continue
        units = _numbered(table, name)
        within_domains = _pairs(units, domains)
        # A unit keeps its domain, unless the units are numbered afresh in each domain.
        keeps_domain = units.max() + 1 >= _MOSTLY * (within_domains.max() + 1)
        if _is_once_a_period(units if keeps_domain else within_domains, periods):
            return name
    return None


def _is_once_a_period(units: Array, periods: Array) -> bool:
    recurs = np.bincount(units)[units] > 1
    if recurs.mean() < 0.5:
        return False
    pairs = _pairs(units, periods).max() + 1
    return bool(pairs >= _NEARLY_ALL * len(units) and pairs >= _LEAST_FILLED * (units.max() + 1) * (periods.max() + 1))


def _numbered(table: Table, name: str) -> Array:
    """Number the column's values from 0. A gap counts as one more value."""
    encoded = table.column(name).values.dictionary_encode(null_encoding="encode")
    return np.asarray(encoded.indices, dtype=np.int64)


def _pairs(first: Array, second: Array) -> Array:
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def cluster_column(register: Table, rows: Array, others: Collection[str]) -> tuple[str, int, int] | None:
    """Find a column of whose values the sampled `rows` hold far too few. Returns it, those few, and how many it has."""
    found = []
    for name in register.readable():
        if name in others:
            continue
        groups = _numbered(register, name)
        sizes = np.bincount(groups)
        reached = np.unique(groups[rows])
        expected = np.sum(1 - (1 - min(len(rows) / len(register), 1)) ** sizes)
        is_few = expected >= _LEAST_GROUPS and len(reached) < _FEW_REACHED * expected
        if is_few and len(rows) >= _LEAST_CLUSTER * len(reached):
            found.append((len(reached) / expected, name, len(reached), len(sizes)))
    return min(found)[1:] if found else None
