"""Finding the numeric columns that could be predictors, judged by their names and values without the response."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.commands.init.association import rank_correlation
from simstudy.commands.init.row_structure import MAX_PERIODS, is_named_like_a_period
from simstudy.errors import DataError
from simstudy.readers.numbers import number_as_code
from simstudy.readers.table import Table

# These patterns are matched against the words of a column's name, in lower case and without digits.
_ID = re.compile(r"\b(id|key|code|number|nr|no)$|^id\b")
_CODE = re.compile(r"code$|\b(zip|plz|nace|sic|naics|isic|fips|geoid|nuts|puma|psu|ea|cluster|stratum|strata|serial)$")
_GROUP = re.compile(
    r"\b(class|sc|category|cat|group|band|type|form|status|sector|industry|division|section|activity|region|district"
    r"|county|state|province|municipality|tract|village)$|^sizeclass$"
)
_WEIGHT = re.compile(
    r"weight(?!ed)|wgt|wght|gewicht|\bpond|^(w|pw|pi|pik|fpc|peso|poids)$|\bprob(ability)?$"
    r"|(?<![aeo])wt|(?<!gro)wt(?![aeiour])"  # not in growth, newtotal or rawtax
)
_RANK = re.compile(r"\b(rank|ranks|ranking|rang|pctl|pctile|(per)?centile|quantile|quartile|quintile|decile)\b")
_SIZE = re.compile(r"employ|staff|worker|persons|size|^(wp|fte|emp)$", re.IGNORECASE)
_JOINED_WORD = re.compile(
    r"(?<=\w\w)(id|key|number|nr|(?<![aeiounr])no|zip|plz|nace|naics|isic|fips|psu|cluster|stratum|strata|serial|class"
    r"|category|group|band|type|form|status|sector|industry|division|section|activity|region|district|county|state"
    r"|province|municipality|tract|village|prob|probability|rank|ranking|pctl|pctile|percentile|quantile|quartile"
    r"|quintile|decile)$"
)
"""Matches a word that marks a code, a weight or a rank when it is joined to the end of another, as in `firmid`."""
_ORDINARY_WORD = re.compile(
    r"(paid|(medic|state|food|legal|j)aid|heid|beid|[td]stid|valid|solid|covid|grid|brid|drid|quid|fluid|acid|void"
    r"|rapid|lipid|turkey|donkey|whiskey|furnace|broadband|husband|platform|inactivity|estate|contract|extract"
    r"|[df]rank)$"
)
"""Matches words that only happen to end like a `_JOINED_WORD`, such as unpaid, arbeid and estate."""

_MIN_PRESENT_SHARE = 0.6
"""A candidate must have a value in more than this share of the rows."""
_MAX_NEGATIVE_SHARE = 0.25
"""A column with a larger share of negative values is not an amount, but a difference or a standardised value."""
_MAX_PADDED_SHARE = 0.02
"""If at most this share of a column's numbers have leading zeros, they may be typing errors rather than codes."""
_EXTREME_RATIO = 20
"""A maximum that is over this many times the next largest value may be a missing-value code, such as 999999999."""
_LEADING_ROWS = 1000
"""The number of extra leading rows in which distinct values are counted first, to avoid a pass over all rows."""
_MIN_DISTINCT_RANKS = 20
"""A column needs at least this many distinct values to be recognised as ranks from its values alone."""
_SPACING_TOLERANCE = 0.006
"""Ranks may deviate from even spacing by this share of their range, which allows for rounding to whole per cents."""


@dataclass(frozen=True)
class Candidate:
    """A numeric column of the register that might serve as a predictor, with any reason not to use it."""

    values: Array
    """The column's value in each row of the register, with NaN for a cell that is missing or cannot be read."""
    looks_like: str | None = None
    """What the column seems to be if it is not a measurement, such as "a code" or "a weight"."""
    fault: str | None = None
    """A message that says why the study could not use the column as it is, and how to correct that."""

    @property
    def is_signed(self) -> bool:
        """Whether the column is negative too often to be an amount, as a difference or a standardised value is."""
        return bool(np.sum(self.values < 0) > _MAX_NEGATIVE_SHARE * np.sum(~np.isnan(self.values)))

    @property
    def missing_share(self) -> float:
        """The share of the rows in which the value is missing."""
        return float(np.isnan(self.values).mean())


def _words(name: str) -> str:
    """Split a column's name into its words, and return them in lower case, separated by spaces and without digits.

    Joined words are split by their spelling and not at capitals, so FirmID, FIRMID and firmid all give "firm id".
    """
    parts = re.findall(r"[^\W\d_]+", name.casefold())
    return " ".join(part if _ORDINARY_WORD.search(part) else _JOINED_WORD.sub(r" \1", part) for part in parts)


def is_named_like_an_id(name: str) -> bool:
    is_joined = name.casefold().endswith("id") and _words(name).endswith(" id")
    return bool(is_joined or re.search(r"(^|[\W_])((hh|h|p)?id|key|code|number|nr|no)$|^id[\W_]", name, re.IGNORECASE))


def is_named_like_a_size(name: str) -> bool:
    return bool(_SIZE.search(name))


def find_candidates(table: Table, excluded: Collection[str | None], responses: Iterable[str]) -> dict[str, Candidate]:
    """Return the numeric columns that could be predictors, by name and in the file's order.

    A candidate has more than two distinct values, and is present in most rows. `excluded` are the columns that have
    another role, such as the domain.
    """
    # If the response has a name such as net_weight, other columns named so are amounts too, and not design weights.
    response_is_a_weight = any(_WEIGHT.search(_words(response)) for response in responses)
    candidates = {}
    for name in table.readable():
        if name in excluded:
            continue
        if not is_named_like_an_id(name):
            table.quantities.add(name)
        candidate = _read_candidate(table, name)
        if candidate is None or 1 - candidate.missing_share <= _MIN_PRESENT_SHARE:
            continue
        present = candidate.values[~np.isnan(candidate.values)]
        if _has_more_distinct(present, 2):
            candidates[name] = replace(candidate, looks_like=_looks_like(name, present, response_is_a_weight))
    for name, candidate in candidates.items():
        if not candidate.looks_like and _is_rank_of_another(candidate, candidates.values()):
            candidates[name] = replace(candidate, looks_like="a rank")
    return candidates


def _read_candidate(table: Table, name: str) -> Candidate | None:
    """Read one column as a candidate, recording any fault in it.

    Returns None for a column of text or zero-padded codes.
    """
    column = table.column(name)
    if column.kind == "text":
        return None
    prefix = f"{table.source}: column '{name}'"
    try:
        values = table.numbers(name)
    except DataError as error:
        # Use the decimal mark that leaves the fewest cells unreadable.
        readings = [column.read(mark) for mark in table.decimal or ".,"]
        values, _ = min(readings, key=lambda reading: reading[1].sum())
        return Candidate(np.where(np.isfinite(values), values, np.nan), fault=str(error))
    if name in table.origin.repeated:
        return Candidate(values, fault=f"{prefix} is one of several with that name. Rename them, or see `header_rows`.")
    if np.isinf(values).any():
        is_infinite = np.isinf(values)
        words = list(dict.fromkeys(map(str, column.values.filter(pa.array(is_infinite)).to_pylist())))
        fault = f"{prefix} is infinite in {table.where(is_infinite)}."
        if column.is_text:
            fault += f" If that means missing, set {table.missing_codes_setting(words)} beside `file`."
        return Candidate(np.where(is_infinite, np.nan, values), fault=fault)
    if column.kind == "padded":
        is_padded = np.asarray(column.values.to_pandas().str.match(r"0\d", na=False))
        if is_padded.sum() > max(1, _MAX_PADDED_SHARE * len(table)):
            return None
        where = table.where(is_padded, name)
        fault = f"{prefix} has leading zeros in {where}. If it is not a code, name it with --auxiliary."
        return Candidate(values, fault=fault)
    return Candidate(values)


def without_extreme_value(table: Table, name: str, values: Array) -> Candidate | None:
    """Return the column with its maximum set to missing, if that lies far beyond all other values; otherwise None.

    The candidate's `fault` explains how to declare that value as a missing-value code.
    """
    is_largest = values == np.nanmax(values)
    others = np.where(is_largest, np.nan, values)
    if not np.nanmax(values) > _EXTREME_RATIO * np.nanmax(others) > 0:
        return None
    key = table.missing_codes_setting([number_as_code(np.nanmax(values))])
    fault = (
        f"{table.source}: column '{name}' lies far beyond its other values in {table.where(is_largest, name)}. If that "
        f"means missing, set {key} beside `file`."
    )
    return Candidate(others, fault=fault)


def _looks_like(name: str, values: Array, response_is_a_weight: bool) -> str | None:
    """Return what a column seems to be: "a year or a date", "a code", "a weight", "a rank", or None if a measurement.

    `values` are the column's non-missing values. If `response_is_a_weight`, as with the net weight of goods, a name
    with "weight" in it is not suspect.
    """
    words = _words(name)
    is_whole = bool((values == np.floor(values)).all())
    if is_whole and (
        (is_named_like_a_period(name) and not _has_more_distinct(values, MAX_PERIODS)) or _are_dates(values)
    ):
        return "a year or a date"
    if is_named_like_an_id(name) or _CODE.search(words):
        return "a code"
    if is_whole and (_ID.search(words) or (_GROUP.search(words) and not _has_more_distinct(values, len(values) // 2))):
        return "a code"
    if _WEIGHT.search(words) and not response_is_a_weight:
        return "a weight"
    if _RANK.search(words) or _are_ranks(values):
        return "a rank"
    return None


def _has_more_distinct(values: Array, count: int) -> bool:
    """Whether there are more than `count` distinct values.

    The leading rows are tried first, as they usually suffice.
    """
    return len(pd.unique(values[: _LEADING_ROWS + count])) > count or len(pd.unique(values)) > count


def _are_dates(values: Array) -> bool:
    """Whether nearly all positive values can be read as years or dates, in the form 2024, 202412 or 20241231."""
    positive = values[values > 0]
    if not len(positive):
        return False
    for year, month in ((positive, 1), (positive // 100, positive % 100), (positive // 10_000, positive // 100 % 100)):
        if np.mean((year >= 1800) & (year <= 2100) & (month >= 1) & (month <= 12)) > 0.95:
            return True
    return False


def _spans_ranks(values: Array, rows: int) -> bool:
    """Whether the values cover the range that ranks would: from about 0 to about 1, 100 or the number of rows."""
    low, high = np.nanmin(values), np.nanmax(values)
    return any(0 <= low <= max(0.1 * top, top > 1) and 0.9 * top <= high <= top for top in (1, 100, rows))


def _are_ranks(values: Array) -> bool:
    """Whether the values are ranks, shares or percentiles: evenly spaced, and covering the range that those would."""
    if not _spans_ranks(values, len(values)) or not _has_more_distinct(values, _MIN_DISTINCT_RANKS - 1):
        return False
    column = pd.Series(values)
    for ranks in (column.rank(method="average"), column.rank(method="min"), column.rank(method="max")):
        fitted = np.polyval(np.polyfit(ranks, values, 1), ranks)
        if np.abs(values - fitted).max() < _SPACING_TOLERANCE * np.ptp(values):
            return True
    return False


def _is_rank_of_another(candidate: Candidate, others: Iterable[Candidate]) -> bool:
    """Whether the candidate holds the ranks of another column.

    It does if its values are evenly spread, and order the units just as an unevenly spread column does.
    """
    if not _spans_ranks(candidate.values, len(candidate.values)) or _evenness(candidate.values) < 0.99:
        return False
    twins = [other for other in others if abs(rank_correlation(candidate.values, other.values)) > 0.999]
    return any(_evenness(twin.values) < 0.99 for twin in twins)


def _evenness(values: Array) -> float:
    """Return the correlation between the values and their ranks, which is 1 if they are evenly spaced."""
    column = pd.Series(values)
    return float(column.corr(column.rank()))
