"""Reading the samples of `design.samples`, which another program drew, and matching them to the population."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.loader import LoadedConfig
from simstudy.design.planning import SAMPLE_SIZE_DECIMALS, Design
from simstudy.design.samplers.stored import StoredSamples
from simstudy.errors import DataError
from simstudy.population.register import Population
from simstudy.population.side_tables import read_side_table
from simstudy.readers.table import Table
from simstudy.survey_data.declared_design import varies_within
from simstudy.survey_data.rows import positions_in

_MAX_WEIGHT_SUM_RATIO = 1.5
"""The factor by which the mean sum of a sample's weights may differ from the population size without a warning.

The upper limit refers to the whole population, and the lower limit to the sampled domains.
"""


def read_samples(loaded: LoadedConfig, population: Population) -> Design:
    """Read the file of `design.samples`, and return a design whose replicates use those samples.

    The file has one row for each sampled unit in each sample, with the columns `replicate`, `id` and `weight`.
    """
    config, register = loaded.config.design, population.table
    assert config and config.samples
    where = f"{loaded.source}: design.samples"
    has_ids = loaded.config.population.id is not None
    numeric_columns = ["replicate", "weight", *([] if has_ids else ["id"])]
    table = read_side_table(config.samples, register, ["id"] if has_ids else [], numeric_columns, where)
    replicates, weights = table.numbers("replicate"), table.numbers("weight")
    _require(table, replicates % 1 == 0, "replicate", "'replicate' must be a whole number")
    _require(table, (weights > 0) & np.isfinite(weights), "weight", "'weight' must be positive")
    rows = _rows_by_id(loaded, table, register) if has_ids else _rows_by_number(table, population)

    replicate_numbers, sample_of_row = np.unique(replicates, return_inverse=True)
    if replicate_numbers[0] != 1 or replicate_numbers[-1] != len(replicate_numbers):
        register.note(
            f"{table.source}: its {len(replicate_numbers):,} samples are renumbered from 1, keeping their order."
        )
    order = np.lexsort((rows, sample_of_row))
    bounds = np.concatenate([[0], np.cumsum(np.bincount(sample_of_row))])
    strata, domains = register.cells(config.strata), population.frame.domains
    samples = StoredSamples(rows[order], weights[order], bounds, strata, domains)

    probabilities = samples.inclusion_probabilities()
    covered_size = domains.sizes[domains.sum(probabilities) > 0].sum()
    mean_weight_sum = weights.sum() / len(replicate_numbers)
    if not covered_size / _MAX_WEIGHT_SUM_RATIO < mean_weight_sum < _MAX_WEIGHT_SUM_RATIO * len(register):
        register.warn(
            f"{table.source}: a sample's weights sum to {mean_weight_sum:,.6g} on average, but the population has "
            f"{len(register):,} units. Check the column 'weight'."
        )
    first_sample = samples.selection_of(0)
    if samples.has_repeats:
        register.note(
            f"{table.source}: some samples have a unit more than once, so they count as drawn with replacement. The "
            "weights of a repeated unit are added up."
        )
    elif varies_within(first_sample.weights, first_sample.strata) and any(variant.mse for variant in loaded.variants):
        register.warn(
            f"{table.source}: the weights vary within `design.strata`, but design-based MSEs take the samples as "
            "stratified simple random. List all the samples' stratum columns in `design.strata`."
        )
    stratum_columns = {name: register.text(name)[strata.firsts] for name in config.strata}
    sizes = {"population_size": strata.sizes, "sample_size": strata.sum(probabilities).round(SAMPLE_SIZE_DECIMALS)}
    return Design(samples, pd.DataFrame(stratum_columns | sizes), stored=samples)


def _require(table: Table, holds: Array, column: str, rule: str) -> None:
    """Raise a DataError that states `rule` and shows `column` in the offending rows, unless `holds` is all true."""
    if not holds.all():
        raise DataError(f"{table.source}: {rule}; see {table.where(~holds, column)}.")


def _rows_by_id(loaded: LoadedConfig, table: Table, register: Table) -> Array:
    """Return the position in the register of each sampled unit, by matching its `id` to `population.id`."""
    name = str(loaded.config.population.id)
    ids = table.copy()
    ids.set(name, table.column("id"))
    rows = positions_in(register, ids, name)
    _require(table, rows >= 0, "id", f"each id must be a '{name}' of the population, after its `keep`")
    return rows


def _rows_by_number(table: Table, population: Population) -> Array:
    """Return the position in the population of each sampled unit, whose `id` is a row number counted from 1.

    The numbers refer to the population as it was read, before `keep` or `missing` removed any rows.
    """
    rows_as_read = population.rows_as_read
    numbers = table.numbers("id")
    rule = f"without `population.id`, an id is a row's number in the population, from 1 to {len(rows_as_read):,}"
    _require(table, (numbers >= 1) & (numbers <= len(rows_as_read)) & (numbers % 1 == 0), "id", rule)
    rows = pd.Index(population.table.rows).get_indexer(pd.Index(rows_as_read[numbers.astype(np.intp) - 1]))
    _require(table, rows >= 0, "id", "the population's `keep` or `missing` leaves out a sampled unit")
    return rows
