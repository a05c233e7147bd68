"""Whether a real sample has already been through `derive`, as an exported one has."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.errors import DataError, InputError, listing
from simstudy.expressions.expression import Expression
from simstudy.population import cleaning
from simstudy.readers.table import Table


def lines_to_run(
    loaded: LoadedConfig, table: Table, register: Table, derive: Mapping[str, Expression], needed: Collection[str]
) -> dict[str, Expression]:
    """The lines that give what the sample lacks; and, if it is raw, those that replace a column, like y: y / 1000."""
    assert loaded.config.sample
    is_derived = loaded.config.sample.derived
    present = {name for name in derive if name in table}
    replaced = {name for name in present if name in derive[name].columns or name in register.replaced}
    if is_derived is False:
        replaced |= {name for name in present if derive[name].columns <= {*table.columns, *derive}}
    if_raw, if_derived = (_lines(table.columns.keys() - names, derive, needed) for names in (replaced, set()))
    if is_derived is not None or not (replaced := replaced & if_raw.keys()):
        if is_derived is None:
            _note_own_values(table, {name: derive[name] for name in present.intersection(needed)})
        return if_derived if is_derived else if_raw
    names = listing(map(repr, sorted(replaced)))
    if (is_derived := _evidence(loaded, table, register, derive, if_raw, needed)) is None:
        raise DataError(
            f"{table.source}: it cannot be told whether {names} has already been through `population.derive`. Under "
            "`sample`, set `derived: false` for raw values, or `derived: true` for those of an exported sample."
        )
    how = "already holds derived values, and is taken as it stands" if is_derived else "is derived as in the population"
    table.note(f"{table.source}: {names} {how} (`sample.derived`).")
    return if_derived if is_derived else if_raw


def _note_own_values(table: Table, lines: Mapping[str, Expression]) -> None:
    """A column that the sample brings stands, although its line may give something else."""
    for name, line in lines.items():
        again = table.copy()
        with suppress(InputError):  # the sample need not have what the line starts from
            again.set(name, line.evaluate(table.copy()))
            if not _is_same(table, again, name):
                table.warn(
                    f"{table.source}: its own '{name}' is used, and differs from {line.text}. "
                    "To derive it again, set `derived: false` under `sample`."
                )


def _lines(settled: set[str], derive: Mapping[str, Expression], needed: Collection[str]) -> dict[str, Expression]:
    lacking = set(needed) - settled
    for name, expression in reversed(list(derive.items())):
        if name in lacking:
            lacking |= expression.columns - settled
    return {name: expression for name, expression in derive.items() if name in lacking}


def _evidence(
    loaded: LoadedConfig,
    table: Table,
    register: Table,
    derive: Mapping[str, Expression],
    if_raw: Mapping[str, Expression],
    needed: Collection[str],
) -> bool | None:
    """True if the sample is derived, False if it is raw, None if that is open. Whole rows count, not single values."""
    replaced = [name for name in if_raw if name in table]
    twice = table.copy()
    try:
        cleaning.apply_derive(twice, if_raw, loaded.where, is_population=False)
    except InputError:
        if not all(name in table or name in derive for line in if_raw.values() for name in line.columns):
            return True  # it lacks what the lines start from
    else:
        if all(_is_same(table, twice, name) for name in replaced):
            return False  # both ways give the same

    if not (comparable := [name for name in register.replaced if name in table.readable()]):
        others = [name for name in derive if name not in replaced]
        return None if others and all(name in table for name in others) else False
    shared = [name for name in needed if name in table and name in register and name not in derive]
    if (id_column := loaded.config.population.id) in shared:
        shared = [str(id_column)]
    raw = register.copy()
    for name in comparable:
        raw.set(name, register.replaced[name])
    as_raw, as_derived = (_share_found(table, other, [*shared, *comparable]) for other in (raw, register))
    if (as_raw == 1) != (as_derived == 1):
        return as_derived == 1
    if as_raw == 1:
        return None
    # The survey's own measurements match no row. Then it is raw, unless its values speak against that.
    as_raw, as_derived = (_share_found(table, other, comparable) for other in (raw, register))
    return False if as_derived < 0.5 or as_raw > as_derived else None


def _keys(table: Table, name: str) -> "pd.Index[Any]":
    values: Array | None = table.numbers_if_clean(name)
    return pd.Index(table.text(name) if values is None else values)


def _is_same(table: Table, other: Table, name: str) -> bool:
    first, second = _keys(table, name), _keys(other, name)
    if first.dtype == second.dtype == float:
        return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    return bool(np.array_equal(table.text(name), other.text(name)))


def _share_found(table: Table, register: Table, names: list[str]) -> float:
    """The share of the sample's rows that are also rows of the register, in these columns."""
    keys = []
    for name in names:
        own, theirs = _keys(table, name), _keys(register, name)
        if own.dtype != theirs.dtype:
            own, theirs = pd.Index(table.text(name)), pd.Index(register.text(name))
        keys.append(own.append(theirs).factorize()[0])
    rows = reduce(lambda first, second: pd.factorize(first * (second.max() + 2) + second + 1)[0], keys)
    return float(np.isin(rows[: len(table)], rows[len(table) :]).mean())
