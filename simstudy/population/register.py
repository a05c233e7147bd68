"""A prepared population: the table with its response, and the frame that estimators get."""

import gc
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from simstudy.base import limits
from simstudy.base.arrays import Array, Groups, stable_order
from simstudy.config.loader import LoadedConfig
from simstudy.errors import ConfigError, DataError
from simstudy.expressions.expression import Expression
from simstudy.formulas.model_formula import ModelFormula, is_plain_numbers
from simstudy.formulas.model_matrix import ModelMatrix
from simstudy.population import cleaning
from simstudy.population.contamination import contaminate
from simstudy.population.frame import Frame, FrameOfMeans
from simstudy.population.hidden_columns import hidden_columns, revealing
from simstudy.population.influence import most_influential
from simstudy.population.missing_value_codes import note_sentinels
from simstudy.population.required_columns import INCLUSION_PROBABILITY, Needs
from simstudy.population.synthetic import find_recipe, read_recipe, recipe_from, synthesise
from simstudy.readers import data_warnings
from simstudy.readers.column_types import Column
from simstudy.readers.formats import read_table
from simstudy.readers.summary import summarise
from simstudy.readers.table import Table

_MOST_CODES = 100_000
"""Unused text with more distinct values is names or addresses, not worth sending to workers."""


@dataclass(frozen=True)
class Population:
    table: Table
    frame: Frame
    synthetic: str | None
    """The recipe's title, if the population is synthetic."""
    summary: dict[str, Any]
    """What was read: the used `columns`, and the `steps` that removed rows."""
    hidden: set[str]
    removed_ids: dict[str, Column]
    """For a real survey: the ids as they were before each step."""
    unfiltered: Table
    """For a real survey: the table before `keep` and `missing`, which is what its design may have drawn from."""
    rows_as_read: Array
    """`table.rows` before anything was left out or sorted."""


def build_population(loaded: LoadedConfig, needs: Needs) -> Population:
    config = loaded.config.population
    derive = cleaning.parse_derive(loaded)
    keep = Expression(config.keep, loaded.where("keep")) if config.keep else None
    among = None
    if config.contaminate and config.contaminate.among:
        among = Expression(config.contaminate.among, key := f"{loaded.source}: population.contaminate.among")
        needs.add_expression(among, key)
    named = {*needs.columns, *needs.perhaps, *needs.with_gaps, *(keep.columns if keep else ())}
    wanted = set(named)
    for name, expression in reversed(derive.items()):
        wanted = wanted - {name} | expression.columns
    table, synthetic = _read(loaded, wanted)
    rows_as_read = table.rows
    if INCLUSION_PROBABILITY not in {*table.columns, *derive}:
        needs.await_design()
    declare_uses(table, needs, derive, keep)
    hidden = hidden_columns(loaded.config.responses.values(), derive, {*needs.columns, *needs.perhaps})
    relevant = cleaning.sources_of(named, derive)
    is_survey = config.response not in needs.columns
    if is_survey:  # what the response derives from may be absent too
        derive = {
            name: step
            for name, step in derive.items()
            if name in relevant or step.columns <= {*table.columns, *relevant}
        }
    suspect = cleaning.find_totals_row(table, config, relevant)
    undefined = cleaning.apply_derive(table, derive, loaded.where)
    table.number_columns = set(needs.numbers)
    unfiltered = table
    if is_survey and (keep or config.missing == "drop"):
        unfiltered = table.copy()
        unfiltered.replaced = dict(table.replaced)
    used, removed_ids = _clean(table, loaded, needs, derive, keep, suspect, undefined)
    if config.drop_influential:
        _drop_influential(table, loaded, needs)

    _refuse_far_too_many_cells(table, loaded)

    # A study without ids keeps the file's order: its samples must not depend on which columns the estimators use.
    sort_units(
        table, table.codes(config.domain), [config.id] if config.id else [] if needs.is_simulated else sorted(used)
    )
    domains = table.codes(config.domain)
    if len(domains) > limits.DOMAINS:
        raise loaded.error("population.domain", f"{len(domains):,} domains; the limit is {limits.DOMAINS:,}.")
    if not is_survey:
        data_warnings.note_subtotals(table, config.response, domains)
    if config.contaminate:
        contaminate(table, config.response, config.contaminate, among)
    areas = table.codes(config.aggregate_to) if config.aggregate_to else domains
    frame = build_frame(
        table, loaded, needs, domains, areas, hidden, table.numbers(config.counts) if config.counts else None
    )
    frame = replace(frame, breakdowns=_breakdowns(table, loaded, hidden))
    summary = describe(table, loaded, needs, relevant)
    return Population(table, frame, synthetic, summary, hidden, removed_ids, unfiltered, rows_as_read)


def _refuse_far_too_many_cells(table: Table, loaded: LoadedConfig) -> None:
    """Count cells on the raw values, because spelling and sorting millions of labels would delay the refusal.

    Two raw values can be spellings of one code, so a count near the limit is left to the exact check.
    """
    config = loaded.config
    groupings: dict[str, tuple[str, tuple[str, ...]]] = {"population.domain": ("domains", (config.population.domain,))}
    groupings |= {f"breakdowns.{name}": ("cells", columns) for name, columns in (config.breakdowns or {}).items()}
    for key, (what, columns) in groupings.items():
        if (
            columns
            and len(table) > 2 * limits.DOMAINS
            and (count := table.count_raw_cells(columns)) > 2 * limits.DOMAINS
        ):
            raise loaded.error(key, f"{count:,} {what}; the limit is {limits.DOMAINS:,}.")


def _breakdowns(table: Table, loaded: LoadedConfig, hidden: Collection[str]) -> dict[str, Groups]:
    found = {}
    for name, columns in (loaded.config.breakdowns or {}).items():
        if secret := set(columns).intersection(hidden):
            raise loaded.error(
                f"breakdowns.{name}", f"'{min(secret)}' rests on a response, so the register cannot show it."
            )
        found[name] = cells = table.cells(columns)
        if len(set(cells.labels)) < len(cells):
            raise loaded.error(f"breakdowns.{name}", "two cells get the same label, because a code has a slash in it.")
        if len(cells) > limits.DOMAINS:
            raise loaded.error(f"breakdowns.{name}", f"{len(cells):,} cells; the limit is {limits.DOMAINS:,}.")
    return found


def _clean(
    table: Table,
    loaded: LoadedConfig,
    needs: Needs,
    derive: Mapping[str, Expression],
    keep: Expression | None,
    suspect: tuple[int, str] | None,
    undefined: Mapping[str, Array],
) -> tuple[set[str], dict[str, Column]]:
    """Apply `keep` and `missing`. Returns the columns that must be complete, and the ids before each step."""
    config = loaded.config.population
    ids = {}

    def remember_ids(step: str) -> None:
        if config.id in table.columns and config.response not in needs.columns:
            ids[step] = table.column(str(config.id))

    if keep:
        remember_ids("keep")
        cleaning.apply_keep(table, keep, loaded.where("keep"))
    for name, key in needs.columns.items():
        cleaning.require(table, [name], key)
    used = {*needs.columns, *(name for name in needs.perhaps if name in table)}
    for name in needs.numbers:
        table.numbers(name)
    sources = cleaning.sources_of(used, derive)
    drop = config.missing == "drop"
    if not drop:  # a total often lacks its domain, and that is the lesser news
        cleaning.refuse_totals_row(table, suspect)
    cleaning.check_derived(table, {name: undefined[name] for name in undefined if name in sources}, derive, drop)
    remember_ids("missing: drop")
    cleaning.apply_missing(table, used, drop, loaded.block)
    cleaning.refuse_totals_row(table, suspect)
    for expression in needs.expressions:
        expression.check_codes(table)
    if config.id:
        cleaning.check_unique(table, config.id)
    if config.weights:
        cleaning.check_positive(table, config.weights)
    if config.counts and (faulty := ~(table.numbers(config.counts) > 0)).any():
        raise DataError(
            f"{table.source}: column '{config.counts}' must hold numbers of units, above 0; see "
            f"{table.where(faulty, config.counts)}. Leave out such rows with `keep`."
        )
    return used, ids


def declare_uses(table: Table, needs: Needs, derive: Mapping[str, Expression], keep: Expression | None) -> None:
    """Tell the table which columns the study takes as codes, and which it may take as numbers."""
    table.code_columns = {
        *needs.codes,
        *needs.perhaps_codes,
        *(name for formula in needs.models.values() for name in formula.factors),
    }
    table.quantities = needs.quantities | (keep.quantities if keep else set())
    used = cleaning.sources_of(
        {*needs.columns, *needs.perhaps, *needs.with_gaps, *(keep.columns if keep else ())}, derive
    )
    for name, expression in reversed(list(derive.items())):
        if name in table.code_columns and expression.copied:
            table.code_columns.add(expression.copied)
        elif name in used and (name in table.quantities or not expression.copied):
            table.quantities |= expression.quantities
    table.code_columns -= needs.numbers.keys()


def describe(table: Table, loaded: LoadedConfig, needs: Needs, used: Collection[str]) -> dict[str, Any]:
    """What the used columns turned out to be. Anything odd about them goes into the table's notes."""
    present = {name for name in used if name in table}
    factors = {name for formula in needs.models.values() for name in formula.levels}
    numbers = {name for name in present & table.quantities - table.code_columns - factors if table.has_numbers(name)}
    cleaning.note_columns(table, present, numbers, loaded.config.population.id)
    for name in sorted(numbers):
        note_sentinels(table, name)
    return summarise(table, numbers, present - numbers, loaded.config.population.id)


def sort_units(table: Table, domains: Groups, then_by: Collection[str]) -> None:
    """By domain, then by id or by values, so that the order of a file's rows changes no number."""
    table.keep(_order(domains, [table.sort_key(name) for name in then_by]))


def _order(domains: Groups, keys: list[Array]) -> Array:
    """One sort of whole numbers takes a fraction of the time of a sort by several keys."""
    codes = domains.codes
    if not keys:
        return stable_order(codes)
    if len(keys) == 1 and keys[0].dtype.kind == "i":
        least, span = int(keys[0].min()), int(keys[0].max()) - int(keys[0].min()) + 1
        if span * (len(domains) + 1) < 2**63:
            return stable_order(codes * span + (keys[0].astype(np.int64) - least))
    return np.lexsort([*keys[::-1], codes])


def build_frame(
    table: Table,
    loaded: LoadedConfig,
    needs: Needs,
    domains: Groups,
    areas: Groups,
    hidden: Collection[str],
    counts: Array | None = None,
) -> Frame:
    config = loaded.config.population
    withheld = revealing(loaded.config.responses.values(), cleaning.parse_derive(loaded))
    # Of what the response is made of, each part stays within a plugin's reach, at the price of an event.
    components = frozenset(name for name in hidden if name in table and name not in withheld)
    weights = table.numbers(config.weights) if config.weights and config.weights in table else None
    kind = Frame if counts is None else partial(FrameOfMeans, units=counts)
    frame = kind(domains, areas, weights, {}, {}, {}, components)

    at_hand = table.columns.keys() - set(hidden) - needs.aliases
    usable = {name: item for name, item in needs.models.items() if item.columns <= at_hand}
    models = model_matrices(table, usable, config.domain, frame)
    if table.is_large:
        _share_memory(table, models.values())

    numbers = {}
    codes = {config.domain: domains}
    for name in (name for name in table.readable() if name not in withheld and name != config.domain):
        values = table.numbers_if_clean(name)
        is_code = name in table.code_columns and name != config.id
        if is_code or (values is None and (name in needs.columns or table.has_at_most(name, _MOST_CODES))):
            codes[name] = table.id_codes(name) if name == config.id else table.codes(name)
        if values is not None and (not is_code or is_plain_numbers(codes[name].labels)):
            numbers[name] = values
    return replace(frame, numbers=numbers, codes=codes, models=models)


def _share_memory(table: Table, models: Iterable[ModelMatrix]) -> None:
    """In a census, a column that a model matrix holds as it is stays in memory only there."""
    for model in models:
        for name, values in zip(model.names, model.values.T, strict=True):
            if name in table and table.holds_floats(name) and np.array_equal(table.numbers(name), values):
                table.move(name, values)
    gc.collect()  # formulaic's objects refer to each other, and to the old columns
    pa.default_memory_pool().release_unused()


def with_probabilities(population: Population, needs: Needs, domain: str, probabilities: Array) -> Population:
    """With the design's inclusion probabilities as a column, and the models that waited for it."""
    table, frame = population.table, population.frame
    table.set(INCLUSION_PROBABILITY, probabilities)
    waiting = {
        name: formula
        for name, formula in needs.models.items()
        if INCLUSION_PROBABILITY in formula.columns and formula.columns.isdisjoint(needs.aliases)
    }
    models = frame.models | model_matrices(table, waiting, domain, frame)
    return replace(
        population, frame=replace(frame, numbers=frame.numbers | {INCLUSION_PROBABILITY: probabilities}, models=models)
    )


def model_matrices(
    table: Table, formulas: Mapping[str, ModelFormula], domain: str, frame: Frame
) -> dict[str, ModelMatrix]:
    """A formula that goes by several names is built once."""
    built: dict[str, ModelMatrix] = {}
    for formula in formulas.values():
        if formula.text not in built:
            values = formula.matrix(table, categorical=[domain])
            built[formula.text] = ModelMatrix(values, formula.names, frame.domain_sum(values), formula.factor_columns())
    return {name: built[formula.text] for name, formula in formulas.items()}


def _read(loaded: LoadedConfig, wanted: Collection[str]) -> tuple[Table, str | None]:
    config = loaded.config.population
    if config.synthetic is None:
        return read_table(config, wanted, loaded.block), None
    if isinstance(config.synthetic, dict):
        recipe = recipe_from(config.synthetic, loaded.folder, loaded.source, f"{loaded.block}.synthetic")
        table = synthesise(recipe, loaded.where("synthetic"))
    else:
        try:
            path = find_recipe(config.synthetic, loaded.folder)
        except ConfigError as error:
            raise loaded.error(f"{loaded.block}.synthetic", error) from None
        recipe = read_recipe(path)
        table = synthesise(recipe, f"the synthetic population '{config.synthetic}'")
    table.note(f"The population is synthetic: {recipe.title}.")
    return table, recipe.title


def _drop_influential(table: Table, loaded: LoadedConfig, needs: Needs) -> None:
    config = loaded.config.population
    assert config.drop_influential
    count = config.drop_influential.count
    formula = needs.models[config.drop_influential.model].copy()
    x = formula.matrix(table, categorical=[config.domain])
    if count >= len(table) - x.shape[1]:
        raise DataError(f"{loaded.source}: population.drop_influential: {len(table):,} units cannot spare {count:,}.")
    is_dropped = np.zeros(len(table), dtype=bool)
    is_dropped[most_influential(x, table.numbers(config.response), count)] = True
    table.note(f"Dropped the {count} most influential units: {table.where(is_dropped)}.")
    table.drop(is_dropped, "drop_influential")
