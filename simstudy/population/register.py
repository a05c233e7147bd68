"""Preparing a population: reading and cleaning its table, and building the frame that estimators get."""

import gc
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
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
from simstudy.population import cleaning, sample_only
from simstudy.population.contamination import contaminate
from simstudy.population.factors import factors_of, find_codes_among_numbers
from simstudy.population.frame import Frame, FrameOfMeans
from simstudy.population.hidden_columns import hidden_columns, revealing_columns
from simstudy.population.influence import most_influential
from simstudy.population.missing_value_codes import note_sentinels
from simstudy.population.required_columns import INCLUSION_PROBABILITY, Needs
from simstudy.population.synthetic import find_recipe, read_recipe, recipe_from, synthesise
from simstudy.readers import data_warnings
from simstudy.readers.column_types import Column
from simstudy.readers.formats import read_table
from simstudy.readers.summary import summarise
from simstudy.readers.table import Table

_MAX_UNUSED_CODES = 100_000
"""An unused text column with more distinct values than this is left out of the frame.

It probably holds names or addresses, which are not worth sending to the workers.
"""


@dataclass(frozen=True)
class Population:
    """A prepared population: the cleaned table, which has any response, and the frame that estimators see."""

    table: Table
    frame: Frame
    synthetic: str | None
    """The title of the recipe if the population is synthetic, and otherwise None."""
    summary: dict[str, Any]
    """A summary of the input for reports: the `columns` that are used, and the `steps` that removed rows."""
    hidden: set[str]
    """The names of the columns that are hidden from estimators because they would leak a response."""
    removed_ids: dict[str, Column]
    """For a real survey, the id column as it was before each step that removes rows, keyed by the step's name."""
    unfiltered: Table
    """For a real survey, the table before `keep` and `missing`. The sample may have been drawn from all these units."""
    rows_as_read: Array
    """The file's row numbers (`table.rows`) before any row was dropped or the table was sorted."""
    sample_only: dict[str, Array | Groups] = field(default_factory=dict)
    """Every unit's values of the columns that estimators get for the sampled units alone."""


def build_population(loaded: LoadedConfig, needs: Needs) -> Population:
    """Read or synthesise the population, clean and sort it, and build its frame.

    `needs` says which columns and models the study uses. It is updated in place, for example to record that
    `inclusion_probability` is not in the file and must be computed from the sample design.
    """
    config = loaded.config.population
    derive = cleaning.parse_derive(loaded)
    keep = Expression(config.keep, loaded.where("keep")) if config.keep else None
    among = None
    if config.contaminate and config.contaminate.among:
        among = Expression(config.contaminate.among, key := f"{loaded.source}: population.contaminate.among")
        needs.add_expression(among, key)
    named = {*needs.columns, *needs.optional, *needs.may_be_missing, *(keep.columns if keep else ())}
    withheld = sample_only.sample_only_names(loaded)
    if needs.is_simulated:
        named |= withheld
    wanted = set(named)
    for name, expression in reversed(derive.items()):
        wanted = wanted - {name} | expression.columns
    table, synthetic = _read_or_synthesise(loaded, wanted)
    rows_as_read = table.rows
    if INCLUSION_PROBABILITY not in {*table.columns, *derive}:
        needs.await_design()
    if loaded.config.sample and not needs.is_simulated:
        _leave_cells_to_sample(loaded, table, needs, derive)
        named -= needs.cells_of_sample - {*needs.columns, *needs.optional, *(keep.columns if keep else ())}
    declare_uses(table, needs, derive, keep)
    hidden = hidden_columns(loaded.config.responses.values(), derive, {*needs.columns, *needs.optional})
    relevant = cleaning.sources_of(named, derive)
    is_survey = config.response not in needs.columns
    if is_survey:  # the register has no response, and may also lack the columns from which it is derived
        derive = {
            name: expression
            for name, expression in derive.items()
            if name in relevant or expression.columns <= {*table.columns, *relevant}
        }
    totals_row = cleaning.find_totals_row(table, config, relevant)
    undefined = cleaning.apply_derive(table, derive, loaded.where)
    table.number_columns = set(needs.numbers)
    unfiltered = table
    if is_survey and (keep or config.missing == "drop"):
        unfiltered = table.copy()
        unfiltered.replaced = dict(table.replaced)
    used, removed_ids = _clean(table, loaded, needs, derive, keep, totals_row, undefined)
    if config.drop_influential:
        _drop_influential(table, loaded, needs)

    _refuse_far_too_many_cells(table, loaded)

    if config.id:
        sort_columns = [config.id]
    elif needs.is_simulated:
        sort_columns = []  # keep the file's order: the samples must not depend on which columns the estimators use
    else:
        sort_columns = sorted(used)
    sort_units(table, table.codes(config.domain), sort_columns)
    domains = table.codes(config.domain)
    if len(domains) > limits.DOMAINS:
        raise loaded.error("population.domain", f"{len(domains):,} domains; the limit is {limits.DOMAINS:,}.")
    if not is_survey:
        data_warnings.note_subtotals(table, config.response, domains)
    if config.contaminate:
        contaminate(table, config.response, config.contaminate, among)
    areas = table.codes(config.aggregate_to) if config.aggregate_to else domains
    counts = table.numbers(config.counts) if config.counts else None
    find_codes_among_numbers(table, needs, needs.as_given)
    frame = build_frame(table, loaded, needs, domains, areas, hidden, counts)
    frame = replace(frame, breakdowns=_build_breakdowns(table, loaded, needs, hidden))
    frame = replace(frame, breakdown_columns=_breakdown_columns(table, loaded, frame.breakdowns))
    summary = describe(table, loaded, needs, relevant)
    measured = sample_only.read_columns(table, needs, withheld) if needs.is_simulated else {}
    if withheld:
        frame = sample_only.announce(sample_only.withhold(frame, withheld), table, needs, measured)
    return Population(
        table, frame, synthetic, summary, hidden | withheld, removed_ids, unfiltered, rows_as_read, measured
    )


def _leave_cells_to_sample(loaded: LoadedConfig, table: Table, needs: Needs, derive: Mapping[str, Expression]) -> None:
    """Move to `needs.cells_of_sample` the columns of the breakdowns that a real survey's register cannot give."""
    available = set(table.columns)
    for name, expression in derive.items():
        if expression.columns <= available:
            available.add(name)
    available -= revealing_columns(loaded.config.responses.values(), derive) | sample_only.sample_only_names(loaded)
    needs.cells_of_sample = needs.cells.keys() - available
    needs.cells = {name: key for name, key in needs.cells.items() if name in available}


def _refuse_far_too_many_cells(table: Table, loaded: LoadedConfig) -> None:
    """Raise an error early if the domains, or the cells of a breakdown, number more than twice the limit.

    The cells are counted on the raw values, because formatting and sorting millions of labels would delay the error.
    Two raw values can be spellings of one code, so a count near the limit is left to the exact check that comes later.
    """
    config = loaded.config
    groupings: dict[str, tuple[str, tuple[str, ...]]] = {"population.domain": ("domains", (config.population.domain,))}
    groupings |= {f"breakdowns.{name}": ("cells", columns) for name, columns in (config.breakdowns or {}).items()}
    for key, (noun, columns) in groupings.items():
        if (
            columns
            and all(name in table for name in columns)
            and len(table) > 2 * limits.DOMAINS
            and (count := table.count_raw_cells(columns)) > 2 * limits.DOMAINS
        ):
            raise loaded.error(key, f"{count:,} {noun}; the limit is {limits.DOMAINS:,}.")


def _build_breakdowns(table: Table, loaded: LoadedConfig, needs: Needs, hidden: Collection[str]) -> dict[str, Groups]:
    """Group the units into the cells of each breakdown in the config, and check that the cells can be published."""
    breakdowns = {}
    for name, columns in (loaded.config.breakdowns or {}).items():
        if not needs.cells_of_sample.isdisjoint(columns):
            continue
        if leaking := set(columns).intersection(hidden):
            raise loaded.error(
                f"breakdowns.{name}",
                f"'{min(leaking)}' rests on a response, so it is unknown for unsampled units and cannot define cells.",
            )
        breakdowns[name] = checked_cells(loaded, name, table.cells(columns))
    return breakdowns


def checked_cells(loaded: LoadedConfig, name: str, cells: Groups) -> Groups:
    """Return the cells of the breakdown `name`, or raise a ConfigError if they cannot be published."""
    if len(set(cells.labels)) < len(cells):
        raise loaded.error(f"breakdowns.{name}", "two cells get the same label, because a code has a slash in it.")
    if len(cells) > limits.DOMAINS:
        raise loaded.error(f"breakdowns.{name}", f"{len(cells):,} cells; the limit is {limits.DOMAINS:,}.")
    return cells


def _breakdown_columns(
    table: Table, loaded: LoadedConfig, breakdowns: Mapping[str, Groups]
) -> dict[str, dict[str, Groups]]:
    """Return, for each breakdown and each of its columns, the column's category in every cell of the breakdown."""
    columns = loaded.config.breakdowns or {}
    return {
        name: {column: table.codes(column).take(cells.firsts) for column in columns[name]}
        for name, cells in breakdowns.items()
    }


def _clean(
    table: Table,
    loaded: LoadedConfig,
    needs: Needs,
    derive: Mapping[str, Expression],
    keep: Expression | None,
    totals_row: tuple[int, str] | None,
    undefined: Mapping[str, Array],
) -> tuple[set[str], dict[str, Column]]:
    """Apply `keep` and `missing` to the table in place, and check its derived columns, ids, weights and counts.

    `totals_row` comes from `cleaning.find_totals_row`, and `undefined` from `cleaning.apply_derive`. Returns the names
    of the columns that must be complete and, for a real survey, the id column as it was before each step.
    """
    config = loaded.config.population
    ids = {}

    def remember_ids(step: str) -> None:
        if config.id in table.columns and config.response not in needs.columns:
            ids[step] = table.column(str(config.id))

    if keep:
        remember_ids("keep")
        cleaning.apply_keep(table, keep, loaded.where("keep"))
    for name, key in needs.columns.items():
        cleaning.require_columns(table, [name], key)
    used = {*needs.columns, *(name for name in needs.optional if name in table)}
    for name in needs.numbers:
        table.numbers(name)
    sources = cleaning.sources_of(used, derive)
    drop = config.missing == "drop"
    if not drop:  # a totals row often lacks its domain, so report it as a total and not as a missing value
        cleaning.refuse_totals_row(table, totals_row)
    cleaning.check_derived(table, {name: undefined[name] for name in undefined if name in sources}, derive, drop)
    for name in sorted(needs.only_for_cells):
        cleaning.label_missing_cells(table, name)
    remember_ids("missing: drop")
    cleaning.apply_missing(table, used, drop, loaded.block, needs.only_as_given)
    cleaning.refuse_totals_row(table, totals_row)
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
    """Record on the table which columns the study uses as codes, and which it may use as numbers."""
    table.code_columns = {
        *needs.codes,
        *needs.cells,
        *needs.cells_of_sample,
        *needs.optional_codes,
        *(name for formula in needs.models.values() for name in formula.factors),
    }
    table.quantities = needs.quantities | needs.measured | (keep.quantities if keep else set())
    used = cleaning.sources_of(
        {*needs.columns, *needs.optional, *needs.may_be_missing, *(keep.columns if keep else ())}, derive
    )
    for name, expression in reversed(list(derive.items())):
        if name in table.code_columns and expression.copied:
            table.code_columns.add(expression.copied)
        elif name in used and (name in table.quantities or not expression.copied):
            table.quantities |= expression.quantities
    table.code_columns -= needs.numbers.keys()


def describe(table: Table, loaded: LoadedConfig, needs: Needs, used: Collection[str]) -> dict[str, Any]:
    """Summarise the `used` columns as they were read, and add a note to the table for anything suspicious in them."""
    present = {name for name in used if name in table}
    factors = {name for formula in needs.models.values() for name in formula.levels}
    numbers = {name for name in present & table.quantities - table.code_columns - factors if table.has_numbers(name)}
    cleaning.note_columns(table, present, numbers, loaded.config.population.id)
    for name in sorted(numbers):
        note_sentinels(table, name)
    return summarise(table, numbers, present - numbers, loaded.config.population.id)


def sort_units(table: Table, domains: Groups, then_by: Collection[str]) -> None:
    """Sort the table in place by domain, and then by the columns `then_by`.

    Sorting by the id, or by the values themselves, ensures that the order of a file's rows changes no result.
    """
    table.keep(_sort_order(domains, [table.sort_key(name) for name in then_by]))


def _sort_order(domains: Groups, keys: list[Array]) -> Array:
    """Return the positions that sort the units by domain, and then by each of the `keys` in turn.

    A single integer key is combined with the domain into one number, because one sort of integers takes a fraction of
    the time of a sort by several keys.
    """
    codes = domains.codes
    if not keys:
        return stable_order(codes)
    if len(keys) == 1 and keys[0].dtype.kind == "i":
        lowest, span = int(keys[0].min()), int(keys[0].max()) - int(keys[0].min()) + 1
        if span * (len(domains) + 1) < 2**63:
            return stable_order(codes * span + (keys[0].astype(np.int64) - lowest))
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
    """Build the frame that estimators see from a cleaned and sorted table.

    Columns that reveal a response are left out, and models that use a `hidden` column are not built. For aggregated
    auxiliary data, `counts` gives the number of units that each row represents.
    """
    config = loaded.config.population
    withheld = revealing_columns(loaded.config.responses.values(), cleaning.parse_derive(loaded))
    # A plugin can still read each of the columns that together make up the response, but that is recorded as an event.
    components = frozenset(name for name in hidden if name in table and name not in withheld)
    weights = table.numbers(config.weights) if config.weights and config.weights in table else None
    frame_class = Frame if counts is None else partial(FrameOfMeans, units=counts)
    frame = frame_class(domains, areas, weights, {}, {}, {}, components)

    available = table.columns.keys() - set(hidden) - needs.aliases
    usable = {name: formula for name, formula in needs.models.items() if formula.columns <= available}
    models = model_matrices(table, usable, config.domain, frame)
    if table.is_large:
        _share_memory(table, models.values())

    numbers = {}
    codes = {config.domain: domains}
    for name in (name for name in table.readable() if name not in withheld and name != config.domain):
        values = table.numbers_if_clean(name)
        is_code = name in table.code_columns and name != config.id
        if (
            is_code
            or name in needs.as_codes
            or (values is None and (name in needs.columns or table.has_at_most(name, _MAX_UNUSED_CODES)))
        ):
            codes[name] = table.id_codes(name) if name == config.id else table.codes(name)
        if values is not None and (not is_code or is_plain_numbers(codes[name].labels)):
            numbers[name] = values
    factors = factors_of(table, needs, codes, numbers, config.domain)
    return replace(frame, numbers=numbers, codes=codes, models=models, factors=factors)


def _share_memory(table: Table, models: Iterable[ModelMatrix]) -> None:
    """Save memory in a very large table: a column that a model matrix holds unchanged is stored only in that matrix."""
    for model in models:
        for name, values in zip(model.names, model.values.T, strict=True):
            if name in table and table.holds_floats(name) and np.array_equal(table.numbers(name), values):
                table.move(name, values)
    gc.collect()  # formulaic's objects refer to each other, and to the old columns
    pa.default_memory_pool().release_unused()


def with_probabilities(population: Population, needs: Needs, domain: str, probabilities: Array) -> Population:
    """Add the design's inclusion probabilities to the population as a column, and build the models that use it."""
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
    """Build the model matrix of each formula, under the same keys. A formula with several keys is built only once.

    `domain` names the domain column, which is always treated as categorical.
    """
    built: dict[str, ModelMatrix] = {}
    for formula in formulas.values():
        if formula.text not in built:
            values = formula.matrix(table, categorical=[domain])
            built[formula.text] = ModelMatrix(values, formula.names, frame.domain_sum(values), formula.factor_columns())
    return {name: built[formula.text] for name, formula in formulas.items()}


def _read_or_synthesise(loaded: LoadedConfig, wanted: Collection[str]) -> tuple[Table, str | None]:
    """Read the population's file, or synthesise it from a recipe. Returns the table and the recipe's title, if any.

    `wanted` are the columns that the config names.
    """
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
    """Drop the units with the largest Cook's distances from the table, as `population.drop_influential` asks."""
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
