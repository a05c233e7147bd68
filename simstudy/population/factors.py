"""Deciding which columns reach a user's R function as factors, and with which levels."""

from collections.abc import Collection, Mapping

import numpy as np

from simstudy.base.arrays import Groups
from simstudy.base.levels import Levels
from simstudy.population.required_columns import Needs
from simstudy.readers.table import Table

_MIN_DIGITS_OF_ID = 1e15
"""R writes numbers with 15 digits, so whole numbers from this size on may become the same label."""


def find_codes_among_numbers(table: Table, needs: Needs, names: Collection[str]) -> None:
    """Add to `needs.as_codes` those of `names` that read as numbers, but in which different codes are one number."""
    for name in sorted(set(names) - needs.computed_with - needs.as_codes):
        if name not in table or table.holds_floats(name) or (values := table.numbers_if_clean(name)) is None:
            continue
        known = values[~np.isnan(values)]
        if not len(known):
            continue
        distinct_count = len(np.unique(known))
        is_long_id = np.abs(known).min() >= _MIN_DIGITS_OF_ID and not (known % 1).any()
        pair = _merged_codes(table, name) if table.count_distinct(name) > distinct_count else None
        if not (pair or is_long_id):
            continue
        reason = f"it has both {pair[0]} and {pair[1]}" if pair else "its numbers have over 15 digits"
        if is_long_id or np.abs(known).max() >= _MIN_DIGITS_OF_ID or 2 * distinct_count <= len(known):
            needs.as_codes.add(name)
            table.warn(
                f"{table.source}: R gets the column '{name}' as a factor, because {reason}. If it holds amounts and "
                f"not codes, add `{name}: {name} + 0` to `derive`."
            )
        else:
            table.warn(
                f"{table.source}: R gets the column '{name}' as numbers, although {reason}. If those are different "
                f"codes, add `{name}: paste({name})` to `derive`."
            )


def _merged_codes(table: Table, name: str) -> tuple[str, str] | None:
    """Return two different codes of a column that are the same number. 10 and 10.0 do not count as different."""
    codes, values = table.codes(name), table.numbers(name)
    known = codes.codes >= 0
    numbers = np.full(len(codes), np.nan)
    numbers[codes.codes[known]] = values[known]
    first_with: dict[float, str] = {}
    for label, number in zip(codes.labels, numbers.tolist(), strict=True):
        if (number % 1 > 0 or abs(number) >= _MIN_DIGITS_OF_ID) and first_with.setdefault(number, label) != label:
            return first_with[number], label
    return None


def factors_of(
    table: Table, needs: Needs, codes: Mapping[str, Groups], numbers: Collection[str], domain: str
) -> dict[str, Levels]:
    """Return the levels that R gives the domains and the other columns, where `codes` alone would not give them."""
    factors = {name: Levels(codes[name].labels) for name in needs.as_codes & codes.keys()}
    for name, column in [*((name, name) for name in codes if name not in numbers), ("domain", domain)]:
        if column in table and (levels := table.levels(column)):
            factors[name] = levels
    return factors
