"""The steps that turn the rows of a file into a clean table: `derive`, `keep`, `missing`, and the checks on them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array
from simstudy.base.levels import Levels
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FileConfig
from simstudy.errors import ConfigError, DataError, listing
from simstudy.expressions.expression import Expression
from simstudy.readers import data_warnings
from simstudy.readers.column_types import Column
from simstudy.readers.table import Table

MISSING_CELL = "(missing)"
"""The category of the units that lack a value in a column which only breakdowns use."""


def parse_derive(loaded: LoadedConfig) -> dict[str, Expression]:
    """Compile the expressions of `population.derive`, keyed by the name of the column that each one defines."""
    derive = loaded.config.population.derive
    return {name: Expression(text, loaded.where(f"derive.{name}")) for name, text in derive.items()}


def sources_of(names: Collection[str], derive: Mapping[str, Expression]) -> set[str]:
    """Return the given column names, plus every column that they are derived from, directly or indirectly."""
    sources = set(names)
    for name, expression in reversed(list(derive.items())):
        if name in sources:
            sources |= expression.columns
    return sources


def require_columns(table: Table, names: Collection[str], key: str) -> None:
    """Raise a ConfigError if the table lacks one of the named columns. `key` is the config key that asks for them."""
    for name in sorted(names):
        if name not in table:
            raise ConfigError(f"{key}: {table.no_column_message(name)}")


def apply_derive(
    table: Table, derive: Mapping[str, Expression], where: Callable[[str], str], is_population: bool = True
) -> dict[str, np.ndarray]:
    """Evaluate the `derive` expressions in order, and store each result as a column of the table.

    Args:
        where: Turns a config key into the prefix of an error message.
        is_population: False for a sample, which gets no note if an expression mentions a code that no row has.

    Returns:
        For each derived column with missing values, the numbers of the file's rows in which the result is missing
        although none of the inputs is.
    """
    undefined = {}
    for name, expression in derive.items():
        require_columns(table, expression.columns, where(f"derive.{name}"))
        expression.check_codes(table, with_notes=is_population)
        values = expression.evaluate(table)
        if isinstance(values, np.ndarray) and (is_undefined := pd.isna(values)).any():
            for column in expression.columns:
                is_undefined &= ~table.is_missing(column, leniently=True)
            undefined[name] = table.rows[is_undefined]
        table.set(name, values)
    return undefined


def apply_keep(table: Table, keep: Expression, key: str, role: str = "population") -> None:
    """Drop the rows that do not meet the `keep` condition, and note how many remain.

    A row in which a missing value leaves the condition undecided is dropped too. `key` is the prefix of error messages,
    and `role` is "population" or "sample".
    """
    require_columns(table, keep.columns, key)
    keep.check_codes(table)
    is_met = keep.condition(table)
    if not (is_met == 1).any():
        raise DataError(f"{key}: '{keep.text}' leaves an empty {role}: no row meets it.")
    undecided_count = int(np.isnan(is_met).sum())
    count_before = len(table)
    because = (
        f"; {undecided_count:,} of the dropped rows lack a value that the condition needs" if undecided_count else ""
    )
    table.drop(is_met != 1, "keep")
    if len(table) < count_before:
        short_key = "sample.keep" if role == "sample" else "keep"
        table.note(f"`{short_key}` leaves {len(table):,} of {count_before:,} rows{because}.")


def find_totals_row(table: Table, options: FileConfig, used: Collection[str]) -> tuple[int, str] | None:
    """Look for a row that is the sum of all the others in the `used` columns, and apply the `totals_row` option to it.

    Call this before any row is dropped, because the sum holds only then. The result is the row's number in the file and
    the reason to suspect it, for `refuse_totals_row`. It is None if there is no such row, or if the option says to keep
    or to drop it.
    """
    if options.totals_row == "keep":
        return None
    present = {name for name in used if name in table.readable()}
    if not (totals := data_warnings.totals_row(table, present & table.quantities - table.code_columns, present)):
        return None
    position, summed_columns = totals
    row = int(table.rows[position])
    reason = f"is the sum of the other rows in {listing(map(repr, summed_columns))}"
    if options.totals_row != "drop":
        return row, reason
    table.note(f"{table.source}: row {row} {reason}, and is left out.")
    table.drop(table.rows == row, "totals_row")
    return None


def refuse_totals_row(table: Table, suspect: tuple[int, str] | None) -> None:
    """Raise a DataError if a row that looks like a total is still in the table.

    `suspect` is the result of `find_totals_row`: the row's number in the file, and the reason to suspect it.
    """
    if suspect and suspect[0] in table.rows:
        raise DataError(
            f"{table.source}: row {suspect[0]} {suspect[1]}, so it looks like a total. Set `totals_row: drop` beside "
            "`file` to leave it out, or `totals_row: keep` if it is a unit."
        )


def check_derived(
    table: Table, undefined: Mapping[str, np.ndarray], derive: Mapping[str, Expression], drop: bool
) -> None:
    """Raise a DataError if a derived column has no value in a remaining row whose inputs are all present.

    `undefined` is the result of `apply_derive`. Such a row usually shows a mistake, such as the logarithm of a negative
    value. A value outside the breaks of `cut` is merely missing, so it is allowed if `drop` says that rows with missing
    values are dropped.
    """
    for name, rows in undefined.items():
        expression = derive[name]
        if (faulty := np.isin(table.rows, rows)).any() and not (drop and "cut" in expression.functions):
            shown_input = min(expression.columns - {name}, default=None)
            raise DataError(
                f"{table.source}: column '{name}' = {expression.text} has no value in "
                f"{table.where(faulty, shown_input)}. Change the expression, or leave those rows out with `keep`."
            )


def apply_missing(table: Table, used: Collection[str], drop: bool, role: str, tolerated: Collection[str]) -> None:
    """Drop the rows that have a missing value in a `used` column if `drop` is set, and otherwise raise a DataError.

    An infinite value in one of these columns is always an error. `role` is the block of the config that messages name.
    The `tolerated` columns are those that only a user's function reads. Without `drop`, they keep their missing values.
    """
    remedy = f"Fill in the missing values, or set `missing: drop` under `{role}`."
    if role == "sample":
        remedy += " With `missing: each`, a missing response removes its row for that variable alone."
    missing_by_column = {name: missing for name in sorted(used) if (missing := table.is_missing(name)).any()}
    table.gaps |= {name: int(missing.sum()) for name, missing in missing_by_column.items()}
    if passed_on := [name for name in missing_by_column if name in tolerated and not drop]:
        counts = ", ".join(f"{name}: {missing_by_column.pop(name).sum():,}" for name in passed_on)
        table.note(f"{table.source}: your function gets the missing values as they are ({counts}).")
    if missing_by_column and not drop:
        name, *others = missing_by_column
        also = f" So {'is' if len(others) == 1 else 'are'} {listing(map(repr, others))}." if others else ""
        raise DataError(
            f"{table.source}: column '{name}' is missing in {table.where(missing_by_column[name])}.{also} {remedy}"
        )
    if missing_by_column:
        incomplete = np.logical_or.reduce(list(missing_by_column.values()))
        counts = ", ".join(f"{name}: {missing.sum()}" for name, missing in missing_by_column.items())
        if incomplete.all():
            raise DataError(f"{table.source}: dropping missing values leaves an empty {role} ({counts}).")
        rows = "sampled rows" if role == "sample" else "rows"
        table.note(f"Dropped {incomplete.sum()} {rows} with missing values ({counts}).")
        table.drop(incomplete, "missing")
    refuse_infinite(table, used)


def label_missing_cells(table: Table, name: str) -> None:
    """Give the rows that lack a value in a breakdown's column a category of their own, so that no total changes."""
    groups = table.codes(name)
    if not (is_missing := groups.codes < 0).any():
        return
    table.warn(
        f"{table.source}: column '{name}' is missing in {table.where(is_missing)}. The breakdowns show such units "
        f"as {MISSING_CELL}. To give them another category, use `fill_missing` in `derive`."
    )
    order = table.levels(name) or Levels(groups.labels)
    labels = np.array([*groups.labels, MISSING_CELL], dtype=object)[groups.codes]
    levels = Levels((*order.labels, MISSING_CELL), order.is_ordered)
    table.gaps[name] = int(is_missing.sum())
    table.set(name, Column(pa.array(labels), is_code=True, factor_levels=levels))


def refuse_infinite(table: Table, names: Collection[str]) -> None:
    """Raise a DataError if one of the named columns has an infinite number."""
    for name in sorted(names):
        if (
            name not in table.code_columns
            and table.is_numeric(name)
            and (faulty := np.isinf(table.numbers(name))).any()
        ):
            raise DataError(f"{table.source}: column '{name}' is infinite in {table.where(faulty)}.")


def check_positive(table: Table, name: str) -> None:
    """Raise a DataError unless every weight in the named column is positive."""
    if (faulty := ~(table.numbers(name) > 0)).any():
        raise DataError(
            f"{table.source}: weights in column '{name}' must be positive; see {table.where(faulty, name)}."
        )


def check_unique(table: Table, name: str) -> None:
    """Raise a DataError if an id occurs more than once in the named column."""
    keys = table.sort_key(name)
    if (keys[1:] > keys[:-1]).all() or np.diff(np.sort(keys)).all():
        return
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if (repeated := counts[inverse] > 1).any():
        raise DataError(f"{table.source}: column '{name}' has repeated ids in {table.where(repeated, name)}.")


def note_columns(table: Table, used: Collection[str], as_numbers: Collection[str], id_column: str | None) -> None:
    """Add notes to the table on how the value labels of the `used` columns were read, and on codes that look wrong."""
    for name in (name for name in table.columns if name in used and name != id_column):
        data_warnings.note_labels(table, name, name in as_numbers)
        if name not in as_numbers:
            data_warnings.warn_of_suspicious_codes(table, name)


def match_labels(table: Table, register: Table, names: set[str]) -> None:
    """Recode the named columns of `table` in place, so that they use the register's codes and value labels."""
    for name in sorted(names.intersection(table.readable(), register.readable())):
        original = table.columns[name]
        table.columns[name] = matched = original.recoded_like(register.replaced.get(name, register.columns[name]))
        if original.labels and not matched.labels and not matched.is_text:
            pairs = listing((f"{code} = {label}" for code, label in original.labels.items()), 3)
            table.note(f"{table.source}: '{name}' is matched by its codes ({pairs}), as the population has no labels.")


def column_at(register: Table, column: Column, name: str, rows: Array) -> Column | Array:
    """Return the values of a register column at the positions `rows`, with a missing value where the position is -1.

    Text that holds numbers is converted by the register's rules, such as its decimal mark, and returned as floats.
    """
    source = register.copy()
    source.columns[name] = column
    if name not in register.code_columns and (numbers := source.numbers_if_clean(name)) is not None and column.is_text:
        return np.where(rows < 0, np.nan, numbers[rows])
    taken = column.take(np.maximum(rows, 0))
    nulls = pa.nulls(len(rows), taken.values.type)
    return replace(taken, values=pc.if_else(pa.array(rows < 0), nulls, taken.values))
