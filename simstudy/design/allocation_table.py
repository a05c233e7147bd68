"""Stratum sample sizes that the user gives in a file, for `allocation: table`."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.schema import DesignConfig
from simstudy.errors import DataError, DesignError, listing
from simstudy.readers.table import Table


def sample_sizes_from_table(
    config: DesignConfig, table: Table, strata: pd.DataFrame, stratum_sizes: Array, take_all_count: int
) -> Array:
    """Look up each stratum's sample size in the user's allocation table, and check that it can be drawn.

    `strata` has one row for each stratum, with the stratum columns, and `stratum_sizes` holds their population sizes.
    The `take_all_count` take-all units are sampled in addition to the sizes in the table. With `fit_table`, a sample
    size is reduced to its stratum's size, and strata that the population lacks are ignored.
    """
    requested = table.numbers("sample_size")
    table_strata = list(zip(*(table.text(name) for name in config.strata), strict=True))
    if not table_strata:  # without stratum columns, every row is for the whole population
        table_strata = [()] * len(table)
    repeated = pd.Series(table_strata).duplicated(keep=False).to_numpy()
    if repeated.any():
        raise DataError(f"{table.source}: a stratum is repeated in {table.where(repeated)}.")
    faulty = ~((requested >= 0) & (requested == np.floor(requested)))
    if faulty.any():
        raise DataError(f"{table.source}: 'sample_size' is not a count in {table.where(faulty, 'sample_size')}.")

    row_of_stratum = {row: index for index, row in enumerate(table_strata)}
    population_strata = [tuple(row) for row in strata.to_numpy()]
    columns = "/".join(config.strata)
    labels = ["/".join(row) for row in population_strata]
    missing = [label for label, row in zip(labels, population_strata, strict=True) if row not in row_of_stratum]
    if missing:
        raise DataError(f"{table.source}: 'sample_size' is missing for the strata ({columns}) {listing(missing)}.")
    used_rows = np.array([row_of_stratum[row] for row in population_strata], dtype=np.intp)
    is_surplus = (requested > 0) & ~np.isin(np.arange(len(table)), used_rows)
    if is_surplus.any() and not config.fit_table:
        raise DataError(
            f"{table.source}: the population has no unit to sample in the strata of {table.where(is_surplus)}. "
            "Remove them from the table, or set `design.fit_table: true`."
        )

    sample_sizes = np.minimum(requested[used_rows], stratum_sizes) if config.fit_table else requested[used_rows]
    too_large = np.flatnonzero(sample_sizes > stratum_sizes)
    if len(too_large):
        shown = listing(f"{labels[h]} ({sample_sizes[h]:.0f} of {stratum_sizes[h]})" for h in too_large)
        raise DataError(
            f"{table.source}: a sample size must be from 0 to the stratum's size, but it is larger in the strata "
            f"({columns}) {shown}. Lower it, or set `design.fit_table: true`."
        )
    total = sample_sizes.sum() + take_all_count
    if total == 0:
        raise DataError(f"{table.source}: every 'sample_size' is 0.")
    if config.size not in (None, total):
        raise DesignError(f"`size` is {config.size:,}, but the table gives {total:,.0f}. Correct or remove `size`.")
    return np.asarray(sample_sizes, dtype=np.int64)
