"""A prepared population: the table with its response, and the frame that estimators get."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from simstudy import limits
from simstudy.arrays import Groups
from simstudy.config.loader import LoadedConfig
from simstudy.errors import ConfigError, DataError
from simstudy.population import preparation
from simstudy.population.contamination import contaminate
from simstudy.population.formulas import is_plain_numbers
from simstudy.population.frame import Frame, ModelMatrix
from simstudy.population.influence import most_influential
from simstudy.population.needs import Needs
from simstudy.population.synthetic import find_recipe, read_recipe, synthesise
from simstudy.tables.expressions import Expression
from simstudy.tables.reading import read_table
from simstudy.tables.table import Table

_MOST_CODES = 100_000
"""Unused text with more distinct values is names or addresses, not worth sending to workers."""


@dataclass(frozen=True)
class Population:
    table: Table
    frame: Frame
    synthetic: str | None
    """The recipe's title, if the population is synthetic."""


def build_population(loaded: LoadedConfig, needs: Needs) -> Population:
    config = loaded.config.population
    derive = preparation.parse_derive(loaded)
    keep = Expression(config.keep, f"{loaded.source}: population.keep") if config.keep else None
    among = None
    if config.contaminate and config.contaminate.among:
        among = Expression(config.contaminate.among, key := f"{loaded.source}: population.contaminate.among")
        needs.either |= dict.fromkeys(among.columns, key)
    wanted = {*needs.columns, *needs.perhaps, *(keep.columns if keep else ())}
    for name, expression in reversed(derive.items()):
        wanted = wanted - {name} | expression.columns
    table, synthetic = _read(loaded, wanted)
    mark_codes(table, needs, derive)

    if config.response not in needs.columns:  # a real survey: what the response derives from may be absent too
        used = preparation.sources_of({*needs.columns, *needs.perhaps, *(keep.columns if keep else ())}, derive)
        derive = {
            name: step for name, step in derive.items() if name in used or step.columns <= {*table.columns, *used}
        }
    undefined = preparation.apply_derive(table, derive, loaded.source)
    if keep:
        preparation.apply_keep(table, keep, loaded.source)
    for name, key in needs.columns.items():
        preparation.require(table, [name], key)
    used = {*needs.columns, *(name for name in needs.perhaps if name in table)}
    for name in needs.numbers:
        table.numbers(name)
    relevant = preparation.sources_of(used, derive)
    drop = config.missing == "drop"
    preparation.check_derived(table, {name: undefined[name] for name in undefined if name in relevant}, derive, drop)
    preparation.apply_missing(table, used, drop, "Fill the gaps, or set `missing: drop` under `population`.")
    if config.id:
        preparation.check_unique(table, config.id)
    if config.weights:
        preparation.check_positive(table, config.weights)
    if config.drop_influential:
        _drop_influential(table, loaded, needs)

    # A study without ids keeps the file's order: its samples must not depend on which columns the estimators use.
    order = [config.id] if config.id else [] if config.response in needs.columns else sorted(used)
    sort_units(table, table.codes(config.domain), order)
    if config.contaminate:
        contaminate(table, config.response, config.contaminate, among)
    domains = table.codes(config.domain)
    if len(domains) > limits.DOMAINS:
        raise loaded.error("population.domain", f"{len(domains):,} domains; the limit is {limits.DOMAINS:,}.")
    areas = table.codes(config.aggregate_to) if config.aggregate_to else domains
    hidden = _revealing(config.response, derive) - (used - {config.response})
    return Population(table, build_frame(table, loaded, needs, domains, areas, hidden), synthetic)


def mark_codes(table: Table, needs: Needs, derive: Mapping[str, Expression]) -> None:
    table.code_columns = {
        *needs.codes,
        *needs.perhaps_codes,
        *(name for formula in needs.models.values() for name in formula.factors),
    }
    for name, expression in reversed(list(derive.items())):
        if name in table.code_columns and expression.text.strip("`") in expression.columns:
            table.code_columns |= expression.columns
    table.code_columns -= needs.numbers.keys()


def sort_units(table: Table, domains: Groups, then_by: Collection[str]) -> None:
    """By domain, then by id or by values, so that the order of a file's rows changes no number."""
    keys = [domains.codes, *(table.sort_key(name) for name in then_by)]
    table.keep(np.lexsort(keys[::-1]))


def build_frame(
    table: Table, loaded: LoadedConfig, needs: Needs, domains: Groups, areas: Groups, hidden: Collection[str]
) -> Frame:
    config = loaded.config.population
    numbers, codes = {}, {config.domain: domains}
    for name in (name for name in table.columns if name not in hidden and name != config.domain):
        values = table.numbers_if_clean(name)
        is_code = name in table.code_columns and name != config.id
        if is_code or (values is None and (name in needs.columns or table.count_distinct(name) <= _MOST_CODES)):
            codes[name] = table.codes(name)
        if values is not None and (not is_code or is_plain_numbers(codes[name].labels)):
            numbers[name] = values
    built: dict[str, ModelMatrix] = {}
    for formula in needs.models.values():
        if formula.text not in built and formula.columns.isdisjoint(hidden):
            values = formula.matrix(table, categorical=[config.domain])
            built[formula.text] = ModelMatrix(values, formula.names, domains.sum(values))
    models = {name: built[formula.text] for name, formula in needs.models.items() if formula.text in built}
    weights = table.numbers(config.weights) if config.weights and config.weights in table else None
    return Frame(domains, areas, weights, numbers, codes, models)


def _read(loaded: LoadedConfig, wanted: Collection[str]) -> tuple[Table, str | None]:
    config = loaded.config.population
    if config.synthetic is None:
        return read_table(config, wanted, "population"), None
    try:
        path = find_recipe(config.synthetic, loaded.folder)
    except ConfigError as error:
        raise loaded.error("population.synthetic", error) from None
    recipe = read_recipe(path)
    table = synthesise(recipe, f"the synthetic population '{config.synthetic}'")
    table.notes.append(f"The population is synthetic: {recipe.title}.")
    return table, recipe.title


def _revealing(response: str, derive: Mapping[str, Expression]) -> set[str]:
    """The response, the single column that it is a rescaling of, and whatever is derived from those."""
    found = {response}
    for name, expression in reversed(list(derive.items())):
        if name in found and len(expression.columns) == 1:
            found |= expression.columns
    for name, expression in derive.items():
        if expression.columns & found:
            found.add(name)
    return found


def _drop_influential(table: Table, loaded: LoadedConfig, needs: Needs) -> None:
    config = loaded.config.population
    assert config.drop_influential
    count, formula = config.drop_influential.count, needs.models[config.drop_influential.model].copy()
    x = formula.matrix(table, categorical=[config.domain])
    if count >= len(table) - x.shape[1]:
        raise DataError(f"{loaded.source}: population.drop_influential: {len(table):,} units cannot spare {count:,}.")
    is_dropped = np.zeros(len(table), dtype=bool)
    is_dropped[most_influential(x, table.numbers(config.response), count)] = True
    table.notes.append(f"Dropped the {count} most influential units: {table.where(is_dropped)}.")
    table.keep(np.flatnonzero(~is_dropped))
