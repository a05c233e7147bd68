"""A real sample, read from a file and matched to the population by label."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.arrays import Array, Groups
from simstudy.config.loader import LoadedConfig
from simstudy.design.sample import Sample
from simstudy.design.samplers import Sampler, Selection, StratifiedSampler
from simstudy.errors import DataError, listing
from simstudy.population import preparation
from simstudy.population.needs import Needs
from simstudy.population.register import Population, build_frame, mark_codes, sort_units
from simstudy.tables.expressions import Expression
from simstudy.tables.reading import read_table
from simstudy.tables.table import Table


def read_survey(loaded: LoadedConfig, population: Population, needs: Needs) -> Sample:
    config, survey = loaded.config.population, loaded.config.sample
    assert survey
    required = {config.response: "population.response", survey.weights: "sample.weights"}
    if config.id:
        required[config.id] = "population.id"
    else:
        required |= dict.fromkeys(needs.for_estimators, "estimators") | {config.domain: "population.domain"}
        required |= {name: "estimators" for name in needs.perhaps - needs.perhaps_codes if name in population.table}
    required |= {name: "sample.strata" for name in survey.strata if not (config.id and name in population.table)}
    optional = {name for name in (config.aggregate_to, config.weights) if name and not config.id}

    derive = preparation.parse_derive(loaded)
    table = read_table(survey, preparation.sources_of({*required, *optional}, derive), "sample")
    mark_codes(table, needs, derive)
    settled = table.columns.keys() - _to_overwrite(table, population.table, derive)
    absent = preparation.sources_of({*required, *optional} - settled, derive) - settled
    preparation.apply_derive(table, {name: step for name, step in derive.items() if name in absent}, loaded.source)
    for name, key in required.items():
        preparation.require(table, [name], f"{loaded.source}: {key}")
    table.numbers(config.response)
    used = {*required, *(name for name in optional if name in table)}
    preparation.apply_missing(table, used, False, "Fill the gaps, or remove those rows and adjust the weights.")
    preparation.check_positive(table, survey.weights)

    if config.id:
        rows, own_frame = _link(table, population.table, config.id), None
        for name in set(survey.strata) - required.keys():
            table.set(name, population.table.column(name).take(rows))
    else:
        sort_units(table, table.codes_among(config.domain, population.frame.domains.labels), sorted(used))
        rows, domains = np.arange(len(table)), table.codes_among(config.domain, population.frame.domains.labels)
        areas = _areas(table, config.aggregate_to, domains, population) if config.aggregate_to else domains
        own_frame = build_frame(table, loaded, needs, domains, areas, hidden={config.response})
    population.table.notes += table.notes
    weights, strata = table.numbers(survey.weights), table.cells(survey.strata)
    selection = Selection(rows, weights, strata, strata.sum(weights))
    sampler = _design_of(table, population, survey.strata, config.domain, rows if config.id else None)
    return Sample(population.frame, selection, table.numbers(config.response), own_frame=own_frame, sampler=sampler)


def _to_overwrite(table: Table, register: Table, derive: Mapping[str, Expression]) -> set[str]:
    """Columns that `derive` replaces, as in y: y / 1000, unless the sample shows that it has been through that."""
    replaced = {name for name, step in derive.items() if name in step.columns and name in table}
    if not replaced:
        return replaced
    if comparable := [name for name in replaced if name in register]:
        is_export = all(set(table.codes(name).labels) <= set(register.codes(name).labels) for name in comparable)
    else:
        is_export = bool(others := derive.keys() - replaced) and all(name in table for name in others)
    how = "already holds derived values, and is taken as it stands" if is_export else "is derived as in the population"
    table.notes.append(f"{table.source}: {listing(sorted(replaced))} {how}.")
    return set() if is_export else replaced


def _design_of(
    table: Table, population: Population, strata: tuple[str, ...], domain: str, rows: Array | None
) -> Sampler:
    """As many units again from each stratum; from each domain, if the population does not show the strata."""
    columns = strata if strata and all(name in population.table for name in strata) else (domain,)
    cells = population.frame.groups(columns)
    if rows is not None:
        return StratifiedSampler(cells, cells.take(rows).sizes)
    own = table.cells(columns)
    counts = dict(zip(own.labels, own.sizes, strict=True))
    return StratifiedSampler(cells, np.minimum([counts.get(label, 0) for label in cells.labels], cells.sizes))


def _link(table: Table, register: Table, id_column: str) -> Array:
    """Put the sample in the register's order. Returns its units' rows in the register."""
    preparation.check_unique(table, id_column)
    rows = pd.Index(register.text(id_column)).get_indexer(pd.Index(table.text(id_column)))
    if (rows < 0).any():
        where = table.where(rows < 0, id_column)
        raise DataError(f"{table.source}: column '{id_column}' has ids that the population lacks, in {where}.")
    order = np.argsort(rows)
    table.keep(order)
    return rows[order]


def _areas(table: Table, name: str, domains: Groups, population: Population) -> Groups:
    frame = population.frame
    if frame.area_of_domain is not None:
        return Groups(frame.area_of_domain[domains.codes], frame.areas.labels)
    return table.codes_among(name, frame.areas.labels)
