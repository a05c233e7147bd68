"""The table that a program for secondary suppression, such as tau-ARGUS or GaussSuppression, takes as its input."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import ConfidentialConfig
from simstudy.estimation.disclosure_rules import Contributions, contributions_of, marks_of, strictest

_MARGIN_CODE = "Total"
_WITHOUT_ESTIMATOR = "weighted_sum"
"""What the column `estimator` says if no estimator gives totals, so that the values are design-weighted sums."""
_KEYS = ("estimator", "variable", "breakdown")
_MEASURES = ("value", "contributors", "largest", "second_largest", "status", "confidential")


class CellTotals(NamedTuple):
    """One variable's totals in the cells of one breakdown, with their contributions and their marks."""

    labels: Sequence[str]
    contributions: Contributions
    totals: Mapping[str, Array]
    """The estimated totals, by the estimator's name."""
    marks: Array


def suppression_table(
    totals: Mapping[tuple[str, str], CellTotals], cells: Mapping[str, pd.DataFrame], rules: ConfidentialConfig
) -> pd.DataFrame:
    """Tabulate the totals with a column for each dimension, and with all margins as rows.

    `totals` is keyed by variable and breakdown, and `cells` has the codes of each breakdown's cells. A breakdown that
    is a margin of another appears only as that margin. Margins are the sums of their cells, since the programs need a
    table that adds up.
    """
    columns = {name: frozenset(codes.columns) for name, codes in cells.items()}
    dimensions = list(dict.fromkeys(column for codes in cells.values() for column in codes.columns))
    margin_code = _MARGIN_CODE
    while any((codes.astype(str) == margin_code).any(axis=None) for codes in cells.values()):
        margin_code += "_"
    headings = {name: f"{name}_code" if name in (*_KEYS, *_MEASURES) else name for name in dimensions}
    tables = []
    for (variable, breakdown), inner in totals.items():
        if any(columns[breakdown] < other for other in columns.values()):
            continue
        published = [(cells[name], other) for (owner, name), other in totals.items() if owner == variable]
        for estimator, codes, measures in _with_margins(inner, cells[breakdown], published, rules):
            keys = dict(zip(_KEYS, (estimator, variable, breakdown), strict=True))
            all_codes = codes.reindex(columns=dimensions, fill_value=margin_code).rename(columns=headings)
            tables.append(all_codes.assign(**keys, **measures)[[*_KEYS, *headings.values(), *_MEASURES]])
    table = pd.concat(tables, ignore_index=True)
    table = table[(table["contributors"] > 0) | table["value"].notna()]
    return table.sort_values(
        "estimator", key=lambda names: pd.Series(pd.factorize(names)[0]), kind="stable", ignore_index=True
    )


def _with_margins(
    inner: CellTotals,
    codes: pd.DataFrame,
    published: list[tuple[pd.DataFrame, CellTotals]],
    rules: ConfidentialConfig,
) -> Iterator[tuple[str, pd.DataFrame, dict[str, Array]]]:
    """Yield an estimator's name, the codes and the measures, for a breakdown's cells and for each of its margins.

    `published` has the codes and totals of all the variable's breakdowns. A margin that is hidden in one of them is
    unsafe here too.
    """
    positions = pd.Index(inner.labels).get_indexer(codes.index)
    parts = Contributions(*(values[positions] for values in inner.contributions))
    estimates = inner.totals or {_WITHOUT_ESTIMATOR: inner.contributions.weighted_total}
    for count in range(codes.shape[1], -1, -1):
        for kept in map(list, combinations(codes.columns, count)):
            keys = _keys(codes[kept])
            numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
            groups = Groups(np.array([numbers[key] for key in keys]), tuple(map(str, numbers.values())))
            merged = _merged(parts, groups)
            sums = {name: _sum_of_known(values[positions], groups) for name, values in estimates.items()}
            marks = [marks_of(merged, list(sums.values()), rules)]
            for other_codes, other in published:
                if set(other_codes.columns) == set(kept):
                    other_marks = other.marks[pd.Index(other.labels).get_indexer(other_codes.index)]
                    by_key = dict(zip(_keys(other_codes[kept]), other_marks, strict=True))
                    marks.append(np.array([by_key.get(key, "") for key in numbers]))
            mark = strictest(marks)
            for name, values in sums.items():
                measures = (values, *merged[:3], np.where(mark == "", "s", "u"), mark)
                yield name, pd.DataFrame(list(numbers), columns=kept), dict(zip(_MEASURES, measures, strict=True))


def _keys(codes: pd.DataFrame) -> list[tuple[str, ...]]:
    """Return each row's codes as a tuple of texts, which is empty if the table has no columns."""
    return [tuple(map(str, row)) for row in codes.to_numpy()]


def _sum_of_known(values: Array, groups: Groups) -> Array:
    """Sum the values that are not missing in each group. A group without any gets NaN."""
    return np.where(groups.sum(~np.isnan(values)) > 0, groups.sum(np.nan_to_num(values)), np.nan)


def _merged(cells: Contributions, groups: Groups) -> Contributions:
    """Return the contributions to unions of cells, whose two largest are among the two largest of their cells."""
    candidates = np.concatenate([cells.largest, cells.second_largest])
    twice = groups.take(np.tile(np.arange(len(cells.largest)), 2))
    return contributions_of(candidates, np.ones(len(candidates)), twice)._replace(
        contributors=groups.sum(cells.contributors).astype(int),
        weighted_total=groups.sum(cells.weighted_total),
        absolute_total=groups.sum(cells.absolute_total),
    )
