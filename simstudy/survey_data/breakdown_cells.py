"""The cells of the breakdowns in which the units of a real sample lie."""

from dataclasses import replace

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.loader import LoadedConfig
from simstudy.errors import DataError, listing
from simstudy.population.cleaning import MISSING_CELL, label_missing_cells
from simstudy.population.register import Population, checked_cells
from simstudy.population.required_columns import Needs
from simstudy.readers.table import Table


def register_columns_of_own_cells(loaded: LoadedConfig, needs: Needs) -> set[str]:
    """Return the register's columns that some breakdown crosses with a column that only the sample has."""
    own = [columns for columns in (loaded.config.breakdowns or {}).values() if needs.cells_of_sample & set(columns)]
    return set().union(*own) - needs.cells_of_sample


def cells_of_sample(loaded: LoadedConfig, table: Table, needs: Needs) -> tuple[Table, dict[str, Groups]]:
    """Return the sampled units' cells in each breakdown by a column that only the sample has.

    A copy of the table comes first, in which the missing values of those columns are a category of their own.
    """
    labelled = table.copy()
    labelled.notes = table.notes
    own_cells = {}
    for name, columns in (loaded.config.breakdowns or {}).items():
        if not needs.cells_of_sample.isdisjoint(columns):
            for column in columns:
                label_missing_cells(labelled, column)
            own_cells[name] = checked_cells(loaded, name, labelled.cells(columns).without_empty())
    return labelled, own_cells


def with_cells_for_missing(loaded: LoadedConfig, table: Table, population: Population) -> Population:
    """Add an empty cell to the population's breakdowns for the units of an unlinked sample that lack their category."""
    breakdowns, columns = dict(population.frame.breakdowns), dict(population.frame.breakdown_columns)
    for name, cells in population.frame.breakdowns.items():
        if population.frame.by(name).area_of_domain is not None:
            continue
        sampled = table.cells(list(columns[name]))
        if added := [label for label in sampled.labels if MISSING_CELL in label and label not in cells.labels]:
            breakdowns[name] = Groups(cells.codes, (*cells.labels, *added))
            units = sampled.firsts[[sampled.labels.index(label) for label in added]]
            columns[name] = {
                column: _extended(categories, table.text(column)[units]) for column, categories in columns[name].items()
            }
            table.warn(
                f"the population has no units in {listing(added)} of the breakdown '{name}'. The sampled units there "
                "count in every other total, but are in no published cell of this breakdown, whose sum is too low."
            )
    return replace(population, frame=replace(population.frame, breakdowns=breakdowns, breakdown_columns=columns))


def _extended(groups: Groups, values: Array) -> Groups:
    """Return the grouping with a further unit for each of the `values`, which are old or new labels."""
    labels = tuple(dict.fromkeys([*groups.labels, *values]))
    return Groups(np.append(groups.codes, [labels.index(value) for value in values]), labels)


def sample_breakdowns(loaded: LoadedConfig, table: Table, domains: Groups, population: Population) -> dict[str, Groups]:
    """Return the cell of each sampled unit in every breakdown, numbered as in the population."""
    breakdowns = {}
    for name, cells in population.frame.breakdowns.items():
        if (parents := population.frame.by(name).area_of_domain) is not None:
            breakdowns[name] = Groups(parents[domains.codes], cells.labels)
            continue
        sample_cells = table.cells((loaded.config.breakdowns or {})[name])
        if unknown := sorted(set(sample_cells.labels) - set(cells.labels)):
            raise DataError(
                f"{table.source}: the population lacks these cells of the breakdown '{name}': {listing(unknown)}."
            )
        breakdowns[name] = sample_cells.renumbered(cells.labels)
    if breakdowns and (domains.sizes * (population.frame.domains.sizes == 0)).any():
        raise loaded.error("breakdowns", "the sample has domains that the population lacks, and they lie in no cell.")
    return breakdowns
