"""The steps from a file to a clean table: `derive`, `keep`, `missing`."""

from collections.abc import Collection, Mapping

import numpy as np

from simstudy.config.loader import LoadedConfig
from simstudy.errors import ConfigError, DataError, listing, suggestion
from simstudy.tables.expressions import Expression
from simstudy.tables.table import Table


def parse_derive(loaded: LoadedConfig) -> dict[str, Expression]:
    derive = loaded.config.population.derive
    return {name: Expression(text, f"{loaded.source}: population.derive.{name}") for name, text in derive.items()}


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
            raise ConfigError(f"{key}: {table.source} has no column '{name}'. {suggestion(name, table.columns)}")


def apply_derive(table: Table, derive: Mapping[str, Expression], source: str) -> dict[str, np.ndarray]:
    """Returns, for each new column, the file rows where complete inputs gave no value."""
    undefined = {}
    for name, expression in derive.items():
        require(table, expression.columns, f"{source}: population.derive.{name}")
        values = expression.evaluate(table)
        if values.null_count:
            lacks_input = np.logical_or.reduce([table.is_missing(column) for column in expression.columns])
            undefined[name] = table.rows[np.asarray(values.is_null()) & ~lacks_input]
        table.set(name, values)
    return undefined


def apply_keep(table: Table, keep: Expression, source: str) -> None:
    require(table, keep.columns, f"{source}: population.keep")
    verdict = keep.condition(table)
    if not (verdict == 1).any():
        raise DataError(f"{source}: population.keep: '{keep.text}' leaves an empty population: no row meets it.")
    unknown = int(np.isnan(verdict).sum())
    because = f"; for {unknown:,} of the others a missing value left the answer open" if unknown else ""
    if (verdict == 1).all():
        return
    table.notes.append(f"`keep` leaves {int((verdict == 1).sum()):,} of {len(table):,} rows{because}.")
    table.keep(np.flatnonzero(verdict == 1))


def check_derived(
    table: Table, undefined: Mapping[str, np.ndarray], derive: Mapping[str, Expression], drop: bool
) -> None:
    """A logarithm of a negative value is a mistake. A value outside the breaks of `cut` is merely missing."""
    for name, rows in undefined.items():
        expression = derive[name]
        if (faulty := np.isin(table.rows, rows)).any() and not (drop and "cut(" in expression.text):
            cause = min(expression.columns - {name}, default=None)
            raise DataError(
                f"{table.source}: column '{name}' = {expression.text} has no value in {table.where(faulty, cause)}. "
                "Change the expression, or leave those rows out with `keep`."
            )


def apply_missing(table: Table, used: Collection[str], drop: bool, remedy: str) -> None:
    gaps = {name: missing for name in sorted(used) if (missing := table.is_missing(name)).any()}
    if gaps and not drop:
        name, *others = gaps
        also = f" So {'is' if len(others) == 1 else 'are'} {listing(map(repr, others))}." if others else ""
        raise DataError(f"{table.source}: column '{name}' is missing in {table.where(gaps[name])}.{also} {remedy}")
    if gaps:
        incomplete = np.logical_or.reduce(list(gaps.values()))
        counts = ", ".join(f"{name}: {missing.sum()}" for name, missing in gaps.items())
        if incomplete.all():
            raise DataError(f"{table.source}: dropping missing values leaves an empty population ({counts}).")
        table.notes.append(f"Dropped {incomplete.sum()} rows with missing values ({counts}).")
        table.keep(np.flatnonzero(~incomplete))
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
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if (repeated := counts[inverse] > 1).any():
        raise DataError(f"{table.source}: column '{name}' has repeated ids in {table.where(repeated, name)}.")
