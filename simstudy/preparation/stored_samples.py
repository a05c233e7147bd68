"""Samples that were drawn elsewhere, read and matched to the population."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import Design
from simstudy.design.samplers.stored import StoredSamples
from simstudy.errors import DataError
from simstudy.population.register import Population
from simstudy.population.side_tables import read_side_table
from simstudy.readers.table import Table
from simstudy.survey_data.declared_design import varies_within
from simstudy.survey_data.rows import positions_in

_FAR_OFF = 1.5
"""Weights whose mean sum is this many times the sampled domains' size, or as far below it, get a warning."""


def read_samples(loaded: LoadedConfig, population: Population) -> Design:
    config, register = loaded.config.design, population.table
    assert config and config.samples
    where = f"{loaded.source}: design.samples"
    has_ids = loaded.config.population.id is not None
    numbers = ["replicate", "weight", *([] if has_ids else ["id"])]
    table = read_side_table(config.samples, register, ["id"] if has_ids else [], numbers, where)
    replicates, weights = table.numbers("replicate"), table.numbers("weight")
    _require(table, replicates % 1 == 0, "replicate", "'replicate' must be a whole number")
    _require(table, (weights > 0) & np.isfinite(weights), "weight", "'weight' must be positive")
    rows = _rows_by_id(loaded, table, register) if has_ids else _rows_by_number(table, population)

    labels, numbered = np.unique(replicates, return_inverse=True)
    if labels[0] != 1 or labels[-1] != len(labels):
        register.note(f"{table.source}: its {len(labels):,} samples are numbered from 1 here, in their order.")
    is_repeated = pd.Series(numbered * len(register) + rows).duplicated(keep=False).to_numpy()
    _require(table, ~is_repeated, "id", "a unit can be in a sample only once")
    order = np.lexsort((rows, numbered))
    bounds = np.concatenate([[0], np.cumsum(np.bincount(numbered))])
    strata, domains = register.cells(config.strata), population.frame.domains
    samples = StoredSamples(rows[order], weights[order], bounds, strata, domains)

    probabilities = samples.inclusion_probabilities()
    covered = domains.sizes[domains.sum(probabilities) > 0].sum()
    if not covered / _FAR_OFF < (total := weights.sum() / len(labels)) < _FAR_OFF * len(register):
        register.warn(
            f"{table.source}: a sample's weights sum to {total:,.6g}, and the population has {len(register):,} units."
        )
    first = samples.selection_of(0)
    if varies_within(first.weights, first.strata) and any(variant.mse for variant in loaded.variants):
        register.warn(
            f"{table.source}: the weights vary within `design.strata`, but design-based MSEs take the samples as "
            "stratified simple random. Name their strata there."
        )
    keys = {name: register.text(name)[strata.firsts] for name in config.strata}
    sizes = {"population_size": strata.sizes, "sample_size": strata.sum(probabilities).round(6)}
    return Design(samples, pd.DataFrame(keys | sizes), stored=samples)


def _require(table: Table, holds: Array, column: str, rule: str) -> None:
    if not holds.all():
        raise DataError(f"{table.source}: {rule}; see {table.where(~holds, column)}.")


def _rows_by_id(loaded: LoadedConfig, table: Table, register: Table) -> Array:
    name = str(loaded.config.population.id)
    ids = table.copy()
    ids.set(name, table.column("id"))
    rows = positions_in(register, ids, name)
    _require(table, rows >= 0, "id", f"each id must be a '{name}' of the population, after its `keep`")
    return rows


def _rows_by_number(table: Table, population: Population) -> Array:
    read = population.rows_as_read
    numbers = table.numbers("id")
    rule = f"without `population.id`, an id is a row's number in the population, from 1 to {len(read):,}"
    _require(table, (numbers >= 1) & (numbers <= len(read)) & (numbers % 1 == 0), "id", rule)
    rows = pd.Index(population.table.rows).get_indexer(pd.Index(read[numbers.astype(np.intp) - 1]))
    _require(table, rows >= 0, "id", "the population's `keep` or `missing` leaves out a sampled unit")
    return rows
