"""What each column of numbers could be, judged by its name and its own values."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.commands.init.association import rank_correlation
from simstudy.commands.init.row_structure import MOST_PERIODS, is_named_like_a_period
from simstudy.errors import DataError
from simstudy.readers.numbers import spell
from simstudy.readers.table import Table

# These patterns are held against a name's words, in lower case and without digits.
_ID = re.compile(r"\b(id|key|code|number|nr|no)$|^id\b")
_CODE = re.compile(r"code$|\b(zip|plz|nace|sic|naics|isic|fips|geoid|nuts|puma|psu|ea|cluster|stratum|strata|serial)$")
_GROUP = re.compile(
    r"\b(class|sc|category|cat|group|band|type|form|status|sector|industry|division|section|activity|region|district"
    r"|county|state|province|municipality|tract|village)$|^sizeclass$"
)
_WEIGHT = re.compile(
    r"weight(?!ed)|wgt|wght|(?<!gro)wt|gewicht|\bpond|^(w|pw|pi|pik|fpc|peso|poids)$|\bprob(ability)?$"
)
_RANK = re.compile(r"\b(rank|ranks|ranking|rang|pctl|pctile|(per)?centile|quantile|quartile|quintile|decile)\b")
_SIZE = re.compile(r"employ|staff|worker|persons|size|^(wp|fte|emp)$", re.IGNORECASE)

_LEAST_PRESENT = 0.6
_MOST_NEGATIVE = 0.25
"""A column with a larger share of negative values is no amount, but a difference or a standardised value."""
_FEW_PADDED = 0.02
"""If at most this share of a column's numbers have leading zeros, they may be slips in a column of amounts."""
_FAR_OUT = 20
"""A value so many times the next largest may be a mark for missing, such as 999999999."""
_FIRST_ROWS = 1000
_FEWEST_RANKS = 20
_EVEN = 0.006
"""Ranks lie within this share of their range from an even spacing, which allows for rounding to whole per cents."""


@dataclass(frozen=True)
class Candidate:
    values: Array
    """A cell that cannot be read is NaN."""
    looks_like: str | None = None
    """What it seems to be instead of a measurement, such as "a year"."""
    fault: str | None = None
    """Why the study could not use it as it is."""

    @property
    def is_signed(self) -> bool:
        return bool(np.sum(self.values < 0) > _MOST_NEGATIVE * np.sum(~np.isnan(self.values)))

    @property
    def gaps(self) -> float:
        """The share of the rows that lack a value."""
        return float(np.isnan(self.values).mean())


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+", spaced)).lower()


def is_named_like_an_id(name: str) -> bool:
    is_joined = re.search(r"[a-z]I[dD]$", name)
    return bool(is_joined or re.search(r"(^|[\W_])((hh|h|p)?id|key|code|number|nr|no)$|^id[\W_]", name, re.IGNORECASE))


def is_named_like_a_size(name: str) -> bool:
    return bool(_SIZE.search(name))


def find_candidates(table: Table, taken: Collection[str | None], responses: Iterable[str]) -> dict[str, Candidate]:
    """Return the columns of numbers that vary and are mostly there, in the file's order."""
    # Beside a response such as net_weight, a column with such a name is an amount too.
    weighs_goods = any(_WEIGHT.search(_words(response)) for response in responses)
    found = {}
    for name in table.readable():
        if name in taken:
            continue
        if not is_named_like_an_id(name):
            table.quantities.add(name)
        candidate = _read(table, name)
        if candidate is None or 1 - candidate.gaps <= _LEAST_PRESENT:
            continue
        present = candidate.values[~np.isnan(candidate.values)]
        if _has_more_than(present, 2):
            found[name] = replace(candidate, looks_like=_looks_like(name, present, weighs_goods))
    for name, candidate in found.items():
        if not candidate.looks_like and _ranks_another(candidate, found.values()):
            found[name] = replace(candidate, looks_like="a rank")
    return found


def _read(table: Table, name: str) -> Candidate | None:
    column = table.column(name)
    if column.kind == "text":
        return None
    start = f"{table.source}: column '{name}'"
    try:
        values = table.numbers(name)
    except DataError as error:
        values, _ = min((column.read(mark) for mark in table.decimal or ".,"), key=lambda reading: reading[1].sum())
        return Candidate(np.where(np.isfinite(values), values, np.nan), fault=str(error))
    if name in table.origin.repeated:
        return Candidate(values, fault=f"{start} is one of several with that name. Rename them, or see `header_rows`.")
    if np.isinf(values).any():
        is_infinite = np.isinf(values)
        words = list(dict.fromkeys(map(str, column.values.filter(pa.array(is_infinite)).to_pylist())))
        fault = f"{start} is infinite in {table.where(is_infinite)}."
        if column.is_text:
            fault += f" If that means missing, set {table.missing_codes_with(words)} beside `file`."
        return Candidate(np.where(is_infinite, np.nan, values), fault=fault)
    if column.kind == "padded":
        is_padded = np.asarray(column.values.to_pandas().str.match(r"0\d", na=False))
        if is_padded.sum() > max(1, _FEW_PADDED * len(table)):
            return None
        where = table.where(is_padded, name)
        return Candidate(values, fault=f"{start} has leading zeros in {where}. If it is no code, give --auxiliary.")
    return Candidate(values)


def without_far_value(table: Table, name: str, values: Array) -> Candidate | None:
    """If the column's largest value lies far beyond all others, return the column without it."""
    is_largest = values == np.nanmax(values)
    others = np.where(is_largest, np.nan, values)
    if not np.nanmax(values) > _FAR_OUT * np.nanmax(others) > 0:
        return None
    key = table.missing_codes_with([spell(np.nanmax(values))])
    fault = (
        f"{table.source}: column '{name}' lies far beyond its other values in {table.where(is_largest, name)}. If that "
        f"means missing, set {key} beside `file`."
    )
    return Candidate(others, fault=fault)


def _looks_like(name: str, values: Array, weighs_goods: bool) -> str | None:
    words = _words(name)
    is_whole = bool((values == np.floor(values)).all())
    if is_whole and ((is_named_like_a_period(name) and not _has_more_than(values, MOST_PERIODS)) or _are_dates(values)):
        return "a year or a date"
    if is_named_like_an_id(name) or _CODE.search(words):
        return "a code"
    if is_whole and (_ID.search(words) or (_GROUP.search(words) and not _has_more_than(values, len(values) // 2))):
        return "a code"
    if _WEIGHT.search(words) and not weighs_goods:
        return "a weight"
    if _RANK.search(words) or _are_ranks(values):
        return "a rank"
    return None


def _has_more_than(values: Array, count: int) -> bool:
    """Whether it has more different values than this, as its first rows mostly show."""
    return len(pd.unique(values[: _FIRST_ROWS + count])) > count or len(pd.unique(values)) > count


def _are_dates(values: Array) -> bool:
    """Whether nearly all positive values read as 2024, as 202412 or as 20241231."""
    positive = values[values > 0]
    if not len(positive):
        return False
    for year, month in ((positive, 1), (positive // 100, positive % 100), (positive // 10_000, positive // 100 % 100)):
        if np.mean((year >= 1800) & (year <= 2100) & (month >= 1) & (month <= 12)) > 0.95:
            return True
    return False


def _spans_ranks(values: Array, rows: int) -> bool:
    """Whether the values run from about 0 to about 1, 100 or the number of rows."""
    low, high = np.nanmin(values), np.nanmax(values)
    return any(0 <= low <= max(0.1 * top, top > 1) and 0.9 * top <= high <= top for top in (1, 100, rows))


def _are_ranks(values: Array) -> bool:
    """Whether the values are their own ranks, perhaps as shares or per cents."""
    if not _spans_ranks(values, len(values)) or not _has_more_than(values, _FEWEST_RANKS - 1):
        return False
    column = pd.Series(values)
    for ranks in (column.rank(method="average"), column.rank(method="min"), column.rank(method="max")):
        line = np.polyval(np.polyfit(ranks, values, 1), ranks)
        if np.abs(values - line).max() < _EVEN * np.ptp(values):
            return True
    return False


def _ranks_another(candidate: Candidate, others: Iterable[Candidate]) -> bool:
    """Whether it is spread evenly, and orders the units just as an unevenly spread column does."""
    if not _spans_ranks(candidate.values, len(candidate.values)) or _evenness(candidate.values) < 0.99:
        return False
    twins = [other for other in others if abs(rank_correlation(candidate.values, other.values)) > 0.999]
    return any(_evenness(twin.values) < 0.99 for twin in twins)


def _evenness(values: Array) -> float:
    column = pd.Series(values)
    return float(column.corr(column.rank()))
