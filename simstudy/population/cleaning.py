"""The steps from a file to a clean table: `derive`, `keep`, `missing`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import FileConfig
from simstudy.errors import ConfigError, DataError, listing
from simstudy.expressions.expression import Expression
from simstudy.readers import data_warnings
from simstudy.readers.column_types import Column
from simstudy.readers.table import Table


def parse_derive(loaded: LoadedConfig) -> dict[str, Expression]:
    derive = loaded.config.population.derive
    return {name: Expression(text, loaded.where(f"derive.{name}")) for name, text in derive.items()}


def sources_of(names: Collection[str], derive: Mapping[str, Expression]) -> set[str]:
    """These columns and all that they are derived from."""
    found = set(names)
    for name, expression in reversed(list(derive.items())):
        if name in found:
            found |= expression.columns
    return found


def require(table: Table, names: Collection[str], key: str) -> None:
    for name in sorted(names):
        if name not in table:
            raise ConfigError(f"{key}: {table.absence(name)}")


def apply_derive(
    table: Table, derive: Mapping[str, Expression], where: Callable[[str], str], is_population: bool = True
) -> dict[str, np.ndarray]:
    """Returns, for each new column, the file rows where complete inputs gave no value. `where` locates a key."""
    undefined = {}
    for name, expression in derive.items():
        require(table, expression.columns, where(f"derive.{name}"))
        expression.check_codes(table, with_notes=is_population)
        values = expression.evaluate(table)
        if isinstance(values, np.ndarray) and (is_undefined := pd.isna(values)).any():
            for column in expression.columns:
                is_undefined &= ~table.is_missing(column, leniently=True)
            undefined[name] = table.rows[is_undefined]
        table.set(name, values)
    return undefined


def apply_keep(table: Table, keep: Expression, key: str, role: str = "population") -> None:
    require(table, keep.columns, key)
    keep.check_codes(table)
    verdict = keep.condition(table)
    if not (verdict == 1).any():
        raise DataError(f"{key}: '{keep.text}' leaves an empty {role}: no row meets it.")
    unknown = int(np.isnan(verdict).sum())
    before = len(table)
    because = f"; for {unknown:,} of the others a missing value left the answer open" if unknown else ""
    table.drop(verdict != 1, "keep")
    if len(table) < before:
        short_key = "sample.keep" if role == "sample" else "keep"
        table.note(f"`{short_key}` leaves {len(table):,} of {before:,} rows{because}.")


def find_totals_row(table: Table, options: FileConfig, used: Collection[str]) -> tuple[int, str] | None:
    """Before any row goes, since only then does the sum hold. Returns the row's number and why it is suspect."""
    if options.totals_row == "keep":
        return None
    present = {name for name in used if name in table.readable()}
    if not (found := data_warnings.totals_row(table, present & table.quantities - table.code_columns, present)):
        return None
    row = int(table.rows[found[0]])
    why = f"is the sum of the other rows in {listing(map(repr, found[1]))}"
    if options.totals_row != "drop":
        return row, why
    table.note(f"{table.source}: row {row} {why}, and is left out.")
    table.drop(table.rows == row, "totals_row")
    return None


def refuse_totals_row(table: Table, suspect: tuple[int, str] | None) -> None:
    if suspect and suspect[0] in table.rows:
        raise DataError(
            f"{table.source}: row {suspect[0]} {suspect[1]}, so it looks like a total. Set `totals_row: drop` beside "
            "`file` to leave it out, or `totals_row: keep` if it is a unit."
        )


def check_derived(
    table: Table, undefined: Mapping[str, np.ndarray], derive: Mapping[str, Expression], drop: bool
) -> None:
    """A logarithm of a negative value is a mistake. A value outside the breaks of `cut` is merely missing."""
    for name, rows in undefined.items():
        expression = derive[name]
        if (faulty := np.isin(table.rows, rows)).any() and not (drop and "cut" in expression.functions):
            cause = min(expression.columns - {name}, default=None)
            raise DataError(
                f"{table.source}: column '{name}' = {expression.text} has no value in {table.where(faulty, cause)}. "
                "Change the expression, or leave those rows out with `keep`."
            )


def apply_missing(table: Table, used: Collection[str], drop: bool, role: str) -> None:
    remedy = f"Fill the gaps, or set `missing: drop` under `{role}`."
    gaps = {name: missing for name in sorted(used) if (missing := table.is_missing(name)).any()}
    table.gaps |= {name: int(missing.sum()) for name, missing in gaps.items()}
    if gaps and not drop:
        name, *others = gaps
        also = f" So {'is' if len(others) == 1 else 'are'} {listing(map(repr, others))}." if others else ""
        raise DataError(f"{table.source}: column '{name}' is missing in {table.where(gaps[name])}.{also} {remedy}")
    if gaps:
        incomplete = np.logical_or.reduce(list(gaps.values()))
        counts = ", ".join(f"{name}: {missing.sum()}" for name, missing in gaps.items())
        if incomplete.all():
            raise DataError(f"{table.source}: dropping missing values leaves an empty {role} ({counts}).")
        rows = "sampled rows" if role == "sample" else "rows"
        table.note(f"Dropped {incomplete.sum()} {rows} with missing values ({counts}).")
        table.drop(incomplete, "missing")
    for name in sorted(used):
        if (
            name not in table.code_columns
            and table.is_numeric(name)
            and (faulty := np.isinf(table.numbers(name))).any()
        ):
            raise DataError(f"{table.source}: column '{name}' is infinite in {table.where(faulty)}.")


def check_positive(table: Table, name: str) -> None:
    if (faulty := ~(table.numbers(name) > 0)).any():
        raise DataError(
            f"{table.source}: weights in column '{name}' must be positive; see {table.where(faulty, name)}."
        )


def check_unique(table: Table, name: str) -> None:
    keys = table.sort_key(name)
    if (keys[1:] > keys[:-1]).all() or np.diff(np.sort(keys)).all():
        return
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if (repeated := counts[inverse] > 1).any():
        raise DataError(f"{table.source}: column '{name}' has repeated ids in {table.where(repeated, name)}.")


def note_columns(table: Table, used: Collection[str], as_numbers: Collection[str], id_column: str | None) -> None:
    for name in (name for name in table.columns if name in used and name != id_column):
        data_warnings.note_labels(table, name, name in as_numbers)
        if name not in as_numbers:
            data_warnings.note_odd_codes(table, name)


def match_labels(table: Table, register: Table, names: set[str]) -> None:
    """Give these columns the population's codes and value labels."""
    for name in sorted(names.intersection(table.readable(), register.readable())):
        own = table.columns[name]
        table.columns[name] = matched = own.spelled_like(register.replaced.get(name, register.columns[name]))
        if own.labels and not matched.labels and not matched.is_text:
            pairs = listing((f"{code} = {label}" for code, label in own.labels.items()), 3)
            table.note(f"{table.source}: '{name}' is matched by its codes ({pairs}), as the population has no labels.")


def column_at(register: Table, column: Column, name: str, rows: Array) -> Column | Array:
    """A column of the register at these rows, and missing at -1. Numbers are read by the register's own rules."""
    source = register.copy()
    source.columns[name] = column
    if name not in register.code_columns and (numbers := source.numbers_if_clean(name)) is not None and column.is_text:
        return np.where(rows < 0, np.nan, numbers[rows])
    taken = column.take(np.maximum(rows, 0))
    gaps = pa.nulls(len(rows), taken.values.type)
    return replace(taken, values=pc.if_else(pa.array(rows < 0), gaps, taken.values))
