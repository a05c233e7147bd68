"""Deciding which `derive` expressions to apply to a real sample, which may already hold derived values.

A sample exported from a study has been through `population.derive`, whereas a raw one has not.
"""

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
    """Return the `derive` expressions that must be applied to the sample `table` to obtain the `needed` columns.

    These are the expressions for columns that the sample lacks. If the sample is raw, they also include those that
    overwrite a column, such as `y: y / 1000`. Unless `sample.derived` says whether it is raw, that is inferred from the
    data, and a DataError is raised if the data do not settle it.
    """
    assert loaded.config.sample
    is_derived = loaded.config.sample.derived
    present = {name for name in derive if name in table}
    replaced = {name for name in present if name in derive[name].columns or name in register.replaced}
    if is_derived is False:
        replaced |= {name for name in present if derive[name].columns <= {*table.columns, *derive}}
    if_raw = _expressions_for(table.columns.keys() - replaced, derive, needed)
    if_derived = _expressions_for(set(table.columns), derive, needed)
    if is_derived is not None or not (replaced := replaced & if_raw.keys()):
        if is_derived is None:
            _warn_of_differing_values(table, {name: derive[name] for name in present.intersection(needed)})
        return if_derived if is_derived else if_raw
    names = listing(map(repr, sorted(replaced)))
    if (is_derived := _infer_is_derived(loaded, table, register, derive, if_raw, needed)) is None:
        raise DataError(
            f"{table.source}: it cannot be told whether {names} has already been through `population.derive`. Under "
            "`sample`, set `derived: false` for raw values, or `derived: true` for those of an exported sample."
        )
    how = "already holds derived values, and is taken as it stands" if is_derived else "is derived as in the population"
    table.note(f"{table.source}: {names} {how} (`sample.derived`).")
    return if_derived if is_derived else if_raw


def _warn_of_differing_values(table: Table, expressions: Mapping[str, Expression]) -> None:
    """Warn of each derived column that the sample already has, if its expression would give different values.

    The sample's values are used all the same.
    """
    for name, expression in expressions.items():
        recomputed = table.copy()
        with suppress(InputError):  # the sample need not have the expression's inputs
            recomputed.set(name, expression.evaluate(table.copy()))
            if not _has_same_values(table, recomputed, name):
                table.warn(
                    f"{table.source}: its own '{name}' is used, and differs from {expression.text}. "
                    "To derive it again, set `derived: false` under `sample`."
                )


def _expressions_for(
    available: set[str], derive: Mapping[str, Expression], needed: Collection[str]
) -> dict[str, Expression]:
    """Return the `derive` expressions that produce the `needed` columns from the `available` ones, in their order."""
    lacking = set(needed) - available
    for name, expression in reversed(list(derive.items())):
        if name in lacking:
            lacking |= expression.columns - available
    return {name: expression for name, expression in derive.items() if name in lacking}


def _infer_is_derived(
    loaded: LoadedConfig,
    table: Table,
    register: Table,
    derive: Mapping[str, Expression],
    if_raw: Mapping[str, Expression],
    needed: Collection[str],
) -> bool | None:
    """Infer whether the sample has already been through `derive`: True if so, False if it is raw, None if unclear.

    `if_raw` holds the expressions that a raw sample would need. The sample is compared with the register before and
    after `derive`, by whole rows rather than by single values.
    """
    replaced = [name for name in if_raw if name in table]
    rederived = table.copy()
    try:
        cleaning.apply_derive(rederived, if_raw, loaded.where, is_population=False)
    except InputError:
        if not all(name in table or name in derive for expression in if_raw.values() for name in expression.columns):
            return True  # the sample lacks the expressions' inputs
    else:
        if all(_has_same_values(table, rederived, name) for name in replaced):
            return False  # applying the expressions changes nothing, so either answer will do

    if not (comparable := [name for name in register.replaced if name in table.readable()]):
        others = [name for name in derive if name not in replaced]
        return None if others and all(name in table for name in others) else False
    shared = [name for name in needed if name in table and name in register and name not in derive]
    if (id_column := loaded.config.population.id) in shared:
        shared = [str(id_column)]
    raw = register.copy()
    for name in comparable:
        raw.set(name, register.replaced[name])
    as_raw, as_derived = (_share_in_register(table, reference, [*shared, *comparable]) for reference in (raw, register))
    if (as_raw == 1) != (as_derived == 1):
        return as_derived == 1
    if as_raw == 1:
        return None
    # Values that the survey measured itself need not match the register's rows. Such a sample is taken to be raw,
    # unless its values mostly occur among the derived ones.
    as_raw, as_derived = (_share_in_register(table, reference, comparable) for reference in (raw, register))
    return False if as_derived < 0.5 or as_raw > as_derived else None


def _comparable_values(table: Table, name: str) -> "pd.Index[Any]":
    """Return a column's values in a form that can be compared between tables: numbers if possible, and else text."""
    values: Array | None = table.numbers_if_clean(name)
    return pd.Index(table.text(name) if values is None else values)


def _has_same_values(table: Table, other: Table, name: str) -> bool:
    """Whether the named column has the same values in both tables, allowing for floating-point error."""
    first, second = _comparable_values(table, name), _comparable_values(other, name)
    if first.dtype == second.dtype == float:
        return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))
    return bool(np.array_equal(table.text(name), other.text(name)))


def _share_in_register(table: Table, register: Table, names: list[str]) -> float:
    """Return the share of the sample's rows whose combination of values in the named columns occurs in the register."""
    keys = []
    for name in names:
        in_sample, in_register = _comparable_values(table, name), _comparable_values(register, name)
        if in_sample.dtype != in_register.dtype:
            in_sample, in_register = pd.Index(table.text(name)), pd.Index(register.text(name))
        keys.append(in_sample.append(in_register).factorize()[0])
    # Number the distinct combinations, over the sample's rows followed by the register's.
    rows = reduce(lambda first, second: pd.factorize(first * (second.max() + 2) + second + 1)[0], keys)
    return float(np.isin(rows[: len(table)], rows[len(table) :]).mean())
