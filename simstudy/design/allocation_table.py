"""Sample sizes that the user gives, stratum by stratum."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.schema import DesignConfig
from simstudy.errors import DataError, DesignError, listing
from simstudy.readers.table import Table


def given_sizes(config: DesignConfig, table: Table, strata: pd.DataFrame, available: Array, certain: int) -> Array:
    """The table's sample size for each row of `strata`, which has the stratum columns.

    `available` are those strata's population sizes, and `certain` take-all units come on top.
    """
    sizes = table.numbers("sample_size")
    rows = list(zip(*(table.text(name) for name in config.strata), strict=True))
    if not rows:  # without stratum columns, every row is for the whole population
        rows = [()] * len(table)
    repeated = pd.Series(rows).duplicated(keep=False).to_numpy()
    if repeated.any():
        raise DataError(f"{table.source}: a stratum is repeated in {table.where(repeated)}.")
    faulty = ~((sizes >= 0) & (sizes == np.floor(sizes)))
    if faulty.any():
        raise DataError(f"{table.source}: 'sample_size' is not a count in {table.where(faulty, 'sample_size')}.")

    position = {row: index for index, row in enumerate(rows)}
    wanted = [tuple(row) for row in strata.to_numpy()]
    columns = "/".join(config.strata)
    labels = ["/".join(row) for row in wanted]
    absent = [label for label, row in zip(labels, wanted, strict=True) if row not in position]
    if absent:
        raise DataError(f"{table.source}: 'sample_size' is missing for the strata ({columns}) {listing(absent)}.")
    used = np.array([position[row] for row in wanted], dtype=np.intp)
    surplus = (sizes > 0) & ~np.isin(np.arange(len(table)), used)
    if surplus.any() and not config.fit_table:
        raise DataError(
            f"{table.source}: the population has no unit to sample in the strata of {table.where(surplus)}."
        )

    taken = np.minimum(sizes[used], available) if config.fit_table else sizes[used]
    impossible = np.flatnonzero(taken > available)
    if len(impossible):
        shown = listing(f"{labels[h]} ({taken[h]:.0f} of {available[h]})" for h in impossible)
        raise DataError(f"{table.source}: a sample size must be from 0 to the stratum's size; see ({columns}) {shown}.")
    if not taken.sum() + certain:
        raise DataError(f"{table.source}: every 'sample_size' is 0.")
    if config.size not in (None, taken.sum() + certain):
        raise DesignError(f"`size` is {config.size:,}, but the table gives {taken.sum() + certain:,.0f}.")
    return np.asarray(taken, dtype=np.int64)
