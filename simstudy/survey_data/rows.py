"""Which rows of a real sample's file count, and which units of the population they are."""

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
"""A hint on the spelling of an id looks at so many of the population's."""


@dataclass(frozen=True)
class Rows:
    table: Table
    """The rows that are left after `derive`, `keep` and `missing`."""
    drawn: Table
    """All the rows, after `derive` alone. They are what the design drew."""
    complete: set[str]
    """The columns that have no gaps in `table`."""
    relevant: set[str]
    """The columns that had a part in any of that."""


def design_columns(config: SampleConfig) -> list[str]:
    """The columns of the strata and the clusters. The population may or may not have them."""
    return [*config.strata, *([config.clusters] if config.clusters else [])]


def read_rows(loaded: LoadedConfig, population: Population, needs: Needs) -> Rows:
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    register = population.table
    key = "variables" if loaded.config.variables else "population.response"
    numbers = dict.fromkeys(loaded.config.responses.values(), key) | (
        {survey.weights: "sample.weights"} if survey.weights else {}
    )
    required = numbers | _required(loaded, register, needs)
    optional = {name for name in (config.aggregate_to, config.weights) if name and not config.id}
    keep = Expression(survey.keep, f"{loaded.source}: sample.keep") if survey.keep else None
    needed = {*required, *optional, *(keep.columns if keep else ())}
    derive = cleaning.parse_derive(loaded)

    relevant = cleaning.sources_of(needed, derive)
    table = read_table(survey, {*relevant, *design_columns(survey), *filter(None, [survey.domain])}, "sample")
    if survey.domain:
        cleaning.require(table, [survey.domain], f"{loaded.source}: sample.domain")
        table.columns[config.domain] = table.columns[survey.domain]
        derive = {name: line for name, line in derive.items() if name != config.domain}
    declare_uses(table, replace(needs, numbers=needs.numbers | numbers), derive, keep)
    table.quantities &= relevant
    replicates = replicate_columns(table, survey)
    required |= dict.fromkeys(replicates, "sample.replicate_weights")
    cleaning.match_labels(table, register, relevant)
    suspect = cleaning.find_totals_row(table, survey, relevant)
    lines = lines_to_run(loaded, table, register, derive, needed)
    if config.id and config.id in table and config.id not in lines:
        _borrow_inputs(loaded, table, population, lines, keep.columns if keep else ())
    cleaning.apply_derive(table, lines, loaded.where, is_population=False)
    table.number_columns = {*numbers, *needs.numbers, *replicates}
    for name, key in required.items():
        cleaning.require(table, [name], f"{loaded.source}: {key}")

    drawn = table.copy()
    drawn.number_columns = table.number_columns
    if suspect:
        drawn.drop(drawn.rows == suspect[0], "totals_row")
    complete = {*required, *(name for name in optional if name in table)}
    _leave_out(loaded, table, keep, complete, suspect)
    return Rows(table, drawn, complete, needed.union(*(line.columns for line in lines.values())))


def _required(loaded: LoadedConfig, register: Table, needs: Needs) -> dict[str, str]:
    """The columns that the sample must bring beside its response and weights, each with the key that asks for it."""
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    design = dict.fromkeys(survey.strata, "sample.strata") | (
        {survey.clusters: "sample.clusters"} if survey.clusters else {}
    )
    if config.id:
        return {config.id: "population.id"} | {name: key for name, key in design.items() if name not in register}
    required = dict.fromkeys(needs.for_sample, "estimators") | {config.domain: "population.domain"}
    required |= {name: "estimators" for name in needs.perhaps - needs.perhaps_codes if name in register}
    for name, columns in (loaded.config.breakdowns or {}).items():
        if register.codes(config.domain).parents_in(register.cells(columns)) is None:  # else the domain tells the cell
            required |= dict.fromkeys(columns, f"breakdowns.{name}")
    return required | design


def _leave_out(
    loaded: LoadedConfig, table: Table, keep: Expression | None, complete: set[str], suspect: tuple[int, str] | None
) -> None:
    survey = loaded.config.sample
    assert survey
    if keep:
        cleaning.apply_keep(table, keep, f"{loaded.source}: sample.keep", "sample")
    if survey.weights and (is_zero := table.numbers(survey.weights) == 0).any() and not is_zero.all():
        table.note(f"{table.source}: left out {table.where(is_zero)}, because '{survey.weights}' is 0.")
        table.drop(is_zero, "weight 0")
    if survey.missing != "drop":
        cleaning.refuse_totals_row(table, suspect)
    cleaning.apply_missing(table, complete, survey.missing == "drop", "sample")
    cleaning.refuse_totals_row(table, suspect)
    if survey.weights:
        _check_signs(table, survey)


def _check_signs(table: Table, survey: SampleConfig) -> None:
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


def _borrow_inputs(
    loaded: LoadedConfig,
    table: Table,
    population: Population,
    lines: Mapping[str, Expression],
    for_keep: Collection[str],
) -> None:
    """What `derive` and `keep` start from, and a linked sample lacks, is the population's."""
    config = loaded.config.population
    register = population.unfiltered
    responses = loaded.config.responses.values()
    if any(cleaning.sources_of([name], lines).isdisjoint(table.columns) for name in responses):
        return  # nothing of the response was observed, which the usual message says
    made = set(table.columns)
    borrowed = {}
    for name, line in [*lines.items(), (None, None)]:
        for column in sorted((line.columns if line else set(for_keep)) - made):
            if column in register.readable():
                # A line that replaces its own input starts from the file's values.
                borrowed[column] = (register.replaced if column in lines else {}).get(column, register.columns[column])
                made.add(column)
        made.add(str(name))
    if not borrowed:
        return
    rows = positions_in(register, table, str(config.id))
    for name, values in borrowed.items():
        table.set(name, cleaning.column_at(register, values, name, rows))
    table.note(f"{table.source} lacks {listing(map(repr, borrowed))}, so that is taken from the population by id.")


def positions_in(register: Table, table: Table, id_column: str) -> Array:
    """Each row's position in the register, or -1."""
    return ids.positions(register.column(id_column), table.column(id_column))


def link(table: Table, population: Population, id_column: str, drop: bool) -> Array:
    """Put the sample in the register's order. Returns its units' rows in the register."""
    cleaning.check_unique(table, id_column)
    rows = positions_in(population.table, table, id_column)
    is_absent = rows < 0
    for step, before in reversed(population.removed_ids.items() if is_absent.any() else ()):
        if (is_removed := is_absent & (ids.positions(before, table.column(id_column)) >= 0)).any():
            removed = f"the population's `{step}` removed the sampled units in {table.where(is_removed, id_column)}"
            if not drop:
                raise DataError(f"{table.source}: {removed}. To leave them out, set `missing: drop` under `sample`.")
            table.note(f"{table.source}: {removed}, so they are left out.")
            is_absent &= ~is_removed
    if is_absent.any() or (rows < 0).all():
        some = population.table.column(id_column).take(np.arange(min(len(population.table), _IDS_SEARCHED)))
        hint = spelling_hint(list(map(str, table.text(id_column)[rows < 0][:2])), some.groups.labels)
        raise DataError(
            f"{table.source}: column '{id_column}' has ids that the population lacks, in "
            f"{table.where(rows < 0, id_column)}. {hint}"
        )
    if (rows < 0).any():
        table.drop(rows < 0, "not in the population")
    order = np.argsort(rows := rows[rows >= 0])
    table.keep(order)
    return rows[order]
