"""Reading and cleaning the rows of a real sample, and linking them to the units of the population."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.config.schema import SampleConfig
from simstudy.errors import DataError, listing
from simstudy.expressions.expression import Expression
from simstudy.population import cleaning
from simstudy.population.register import Population, declare_uses
from simstudy.population.required_columns import Needs
from simstudy.readers import ids
from simstudy.readers.formats import read_table
from simstudy.readers.table import Table, spelling_hint
from simstudy.survey_data.derived_columns import lines_to_run
from simstudy.survey_data.replicate_weights import replicate_columns

_IDS_SEARCHED = 200_000
"""The number of population ids that are searched for another spelling of an unknown id, to give a hint."""


@dataclass(frozen=True)
class SampleRows:
    """The rows of a real sample's file, before and after those that are not analysed were dropped."""

    table: Table
    """The rows to analyse: those that remain after `derive`, `keep` and `missing`."""
    drawn: Table
    """All the units that the design drew: the rows after `derive`, but before `keep` and `missing`."""
    complete: set[str]
    """The names of the columns that are known to have no missing values in `table`."""
    relevant: set[str]
    """The names of the columns that the study uses from the sample, including the inputs of `derive` and `keep`."""
    incomplete: Array
    """The file's numbers of the rows that `keep` accepts, but that were dropped because they lack a value."""


def design_columns(config: SampleConfig) -> list[str]:
    """Return the names of the sample's columns of strata and clusters. The population need not have them."""
    return [*config.strata, *config.cluster_columns]


def read_rows(loaded: LoadedConfig, population: Population, needs: Needs) -> SampleRows:
    """Read the sample's file, and apply `derive`, `keep` and `missing` to it."""
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    register = population.table
    key = "variables" if loaded.config.variables else "population.response"
    numbers = dict.fromkeys(loaded.config.responses.values(), key) | (
        {survey.weights: "sample.weights"} if survey.weights else {}
    )
    required = numbers | _required_columns(loaded, register, needs)
    tolerated = (needs.only_as_given | needs.measured - required.keys()) - set(design_columns(survey))
    required |= dict.fromkeys(needs.measured, "population.sample_only")
    cells = _columns_for_cells(loaded, register, needs)
    only_for_cells = cells.keys() - (required.keys() - needs.measured) - set(design_columns(survey))
    required |= cells
    optional = {name for name in (config.aggregate_to, config.weights) if name and not config.id}
    keep = Expression(survey.keep, f"{loaded.source}: sample.keep") if survey.keep else None
    needed = {*required, *optional, *(keep.columns if keep else ())}
    derive = cleaning.parse_derive(loaded)

    relevant = cleaning.sources_of(needed, derive)
    table = read_table(survey, {*relevant, *design_columns(survey), *filter(None, [survey.domain])}, "sample")
    if survey.domain:
        cleaning.require_columns(table, [survey.domain], f"{loaded.source}: sample.domain")
        table.columns[config.domain] = table.columns[survey.domain]
        derive = {name: expression for name, expression in derive.items() if name != config.domain}
    declare_uses(table, replace(needs, numbers=needs.numbers | numbers), derive, keep)
    table.quantities &= relevant
    replicates = replicate_columns(table, survey)
    required |= dict.fromkeys(replicates, "sample.replicate_weights")
    cleaning.match_labels(table, register, relevant)
    totals_row = cleaning.find_totals_row(table, survey, relevant)
    expressions = lines_to_run(loaded, table, register, derive, needed)
    if config.id and config.id in table and config.id not in expressions:
        _copy_inputs_from_register(loaded, table, population, expressions, keep.columns if keep else ())
    cleaning.apply_derive(table, expressions, loaded.where, is_population=False)
    table.number_columns = {*numbers, *needs.numbers, *replicates}
    for name, key in required.items():
        cleaning.require_columns(table, [name], f"{loaded.source}: {key}")

    drawn = table.copy()
    drawn.number_columns = table.number_columns
    if totals_row:
        drawn.drop(drawn.rows == totals_row[0], "totals_row")
    complete = {*required, *(name for name in optional if name in table)}
    _drop_unwanted_rows(loaded, table, keep, totals_row)
    for name in sorted(only_for_cells):
        cleaning.label_missing_cells(table, name)
    accepted = table.rows
    _drop_incomplete_rows(loaded, table, complete, tolerated)
    cleaning.refuse_totals_row(table, totals_row)
    if survey.weights:
        _check_weight_signs(table, survey)
    used = needed.union(*(expression.columns for expression in expressions.values()))
    return SampleRows(table, drawn, complete, used, np.setdiff1d(accepted, table.rows))


def _required_columns(loaded: LoadedConfig, register: Table, needs: Needs) -> dict[str, str]:
    """Return the columns that the sample needs besides its responses and weights, each with its config key."""
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    design = dict.fromkeys(survey.strata, "sample.strata") | dict.fromkeys(survey.cluster_columns, "sample.clusters")
    if config.id:
        return {config.id: "population.id"} | {name: key for name, key in design.items() if name not in register}
    required = dict.fromkeys(needs.for_sample, "estimators") | {config.domain: "population.domain"}
    required |= {name: "estimators" for name in needs.named - needs.optional_codes if name in register}
    return required | design


def _columns_for_cells(loaded: LoadedConfig, register: Table, needs: Needs) -> dict[str, str]:
    """Return the columns from which the sampled units' cells must be read, each with its config key."""
    config = loaded.config.population
    required: dict[str, str] = {}
    for name, columns in (loaded.config.breakdowns or {}).items():
        if needs.cells_of_sample.isdisjoint(columns):
            # A unit's cell follows from its id, or from its domain if each domain lies within one cell.
            is_implied = config.id or register.codes(config.domain).parents_in(register.cells(columns)) is not None
            wanted = () if is_implied else columns
        else:
            wanted = tuple(column for column in columns if column in needs.cells_of_sample or not config.id)
        required |= dict.fromkeys(wanted, f"breakdowns.{name}")
    return required


def _drop_unwanted_rows(
    loaded: LoadedConfig, table: Table, keep: Expression | None, totals_row: tuple[int, str] | None
) -> None:
    """Drop the sampled rows that fail `sample.keep` or have the weight 0."""
    survey = loaded.config.sample
    assert survey
    if keep:
        cleaning.apply_keep(table, keep, f"{loaded.source}: sample.keep", "sample")
    if survey.weights and (is_zero := table.numbers(survey.weights) == 0).any() and not is_zero.all():
        table.note(f"{table.source}: left out {table.where(is_zero)}, because '{survey.weights}' is 0.")
        table.drop(is_zero, "weight 0")
    if survey.missing == "error":
        cleaning.refuse_totals_row(table, totals_row)


def _drop_incomplete_rows(loaded: LoadedConfig, table: Table, complete: set[str], tolerated: set[str]) -> None:
    """Drop the rows that lack a value in one of the `complete` columns, as far as `sample.missing` allows it.

    Under `each`, a row that lacks only responses stays. A warning names the variables that lose values which they have.
    """
    survey, responses = loaded.config.sample, loaded.config.responses
    assert survey

    def value_counts() -> dict[str, int]:
        return {name: int((~table.is_missing(column)).sum()) for name, column in responses.items()}

    before = value_counts()
    may_lack = set(responses.values()) if survey.missing == "each" else set()
    lacking = [repr(name) for name in sorted(complete - may_lack) if table.is_missing(name).any()]
    cleaning.apply_missing(table, complete - may_lack, survey.missing != "error", "sample", tolerated)
    cleaning.refuse_infinite(table, may_lack)
    after = value_counts()
    if empty := [name for name, count in after.items() if not count]:
        raise DataError(f"{table.source}: column '{responses[empty[0]]}' has no value in any row that is analysed.")
    if lost := [f"{name} ({before[name] - count:,})" for name, count in after.items() if count < before[name]]:
        remedy = " To keep the other variables' values, set `sample.missing: each`."
        is_for_response = any(repr(column) in lacking for column in responses.values())
        table.warn(
            f"{table.source}: the rows that lack {listing(lacking)} are dropped, although they have values of "
            f"{listing(lost, len(lost))}. Direct estimates of those totals leave the values out."
            f"{remedy if is_for_response else ''}"
        )


def _check_weight_signs(table: Table, survey: SampleConfig) -> None:
    """Raise a DataError for weights that are not positive, unless calibration can explain them.

    Negative weights are accepted with a note if the config declares calibration or replicate weights, fewer than half
    of the weights are negative, and their overall sum is positive.
    """
    assert survey.weights
    weights = table.numbers(survey.weights)
    if not (faulty := weights <= 0).any():
        return
    where = table.where(faulty, survey.weights)
    is_calibrated = survey.calibrated_on or survey.replicate_weights
    if not is_calibrated or faulty.mean() >= 0.5 or weights.sum() <= 0:
        remedy = (
            "" if is_calibrated else " If calibration made them negative, name its formula in `sample.calibrated_on`."
        )
        raise DataError(f"{table.source}: weights in column '{survey.weights}' must be positive; see {where}.{remedy}")
    table.note(
        f"{table.source}: '{survey.weights}' is negative in {where}. Direct estimators take such a weight as it is. "
        "In a weighted model, the unit stands for itself alone."
    )


def _copy_inputs_from_register(
    loaded: LoadedConfig,
    table: Table,
    population: Population,
    expressions: Mapping[str, Expression],
    keep_columns: Collection[str],
) -> None:
    """Copy the inputs of `derive` and `keep` that a linked sample lacks from the population, matching units by id."""
    config = loaded.config.population
    register = population.unfiltered
    responses = loaded.config.responses.values()
    if any(cleaning.sources_of([name], expressions).isdisjoint(table.columns) for name in responses):
        return  # the sample has no input of some response, which a later check reports
    available = set(table.columns)
    borrowed = {}
    for name, expression in [*expressions.items(), (None, None)]:
        for column in sorted((expression.columns if expression else set(keep_columns)) - available):
            if column in register.readable():
                # An expression that overwrites its input must start from the values in the register's file.
                is_overwritten = column in expressions and column in register.replaced
                borrowed[column] = register.replaced[column] if is_overwritten else register.columns[column]
                available.add(column)
        available.add(str(name))
    if not borrowed:
        return
    rows = positions_in(register, table, str(config.id))
    for name, values in borrowed.items():
        table.set(name, cleaning.column_at(register, values, name, rows))
    table.note(f"{table.source} lacks {listing(map(repr, borrowed))}, so that is taken from the population by id.")


def positions_in(register: Table, table: Table, id_column: str) -> Array:
    """Return the position in the register of each row of `table`, matched by id, or -1 if the register lacks the id."""
    return ids.positions(register.column(id_column), table.column(id_column))


def link(table: Table, population: Population, id_column: str, drop: bool) -> Array:
    """Match the sampled units to the register by id, sort `table` in its order, and return their positions in it.

    An id that the population lacks is an error. With `drop`, units that the population's `keep` or `missing` removed
    are dropped from the sample instead.
    """
    cleaning.check_unique(table, id_column)
    rows = positions_in(population.table, table, id_column)
    is_absent = rows < 0
    for step, ids_before in reversed(population.removed_ids.items() if is_absent.any() else ()):
        if (is_removed := is_absent & (ids.positions(ids_before, table.column(id_column)) >= 0)).any():
            removed = f"the population's `{step}` removed the sampled units in {table.where(is_removed, id_column)}"
            if not drop:
                raise DataError(f"{table.source}: {removed}. To leave them out, set `missing: drop` under `sample`.")
            report = table.note if step == "keep" else table.warn
            report(f"{table.source}: {removed}, so they are left out, with all their values.")
            is_absent &= ~is_removed
    if is_absent.any() or (rows < 0).all():
        searched_ids = population.table.column(id_column).take(np.arange(min(len(population.table), _IDS_SEARCHED)))
        hint = spelling_hint(list(map(str, table.text(id_column)[rows < 0][:2])), searched_ids.groups.labels)
        raise DataError(
            f"{table.source}: column '{id_column}' has ids that the population lacks, in "
            f"{table.where(rows < 0, id_column)}. {hint}"
        )
    if (rows < 0).any():
        table.drop(rows < 0, "not in the population")
    order = np.argsort(rows := rows[rows >= 0])
    table.keep(order)
    return rows[order]
