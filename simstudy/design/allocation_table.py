"""Sample sizes that the user gives, stratum by stratum."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array
from simstudy.config.schema import DesignConfig, FileConfig
from simstudy.errors import DataError, DesignError, listing
from simstudy.tables.reading import read_table


def given_sizes(config: DesignConfig, strata: pd.DataFrame, available: Array, certain: int) -> Array:
    """For each row of `strata`, which has the stratum columns. `certain` take-all units come on top."""
    table = read_table(FileConfig(file=config.table), [*config.strata, "sample_size"], "allocation")
    table.code_columns = set(config.strata)
    sizes = table.numbers("sample_size")
    rows = list(zip(*(table.text(name) for name in config.strata), strict=True)) or [()] * len(table)
    if (repeated := pd.Series(rows).duplicated(keep=False).to_numpy()).any():
        raise DataError(f"{table.source}: a stratum is repeated in {table.where(repeated)}.")
    if (faulty := ~((sizes >= 0) & (sizes == np.floor(sizes)))).any():
        raise DataError(f"{table.source}: 'sample_size' is not a count in {table.where(faulty, 'sample_size')}.")
    position, wanted = {row: index for index, row in enumerate(rows)}, [tuple(row) for row in strata.to_numpy()]
    columns, labels = "/".join(config.strata), ["/".join(row) for row in wanted]
    if absent := [label for label, row in zip(labels, wanted, strict=True) if row not in position]:
        raise DataError(f"{table.source}: 'sample_size' is missing for the strata ({columns}) {listing(absent)}.")
    used = np.array([position[row] for row in wanted], dtype=np.intp)
    if not config.fit_table and (surplus := (sizes > 0) & ~np.isin(np.arange(len(table)), used)).any():
        raise DataError(
            f"{table.source}: the population has no unit to sample in the strata of {table.where(surplus)}."
        )
    taken = np.minimum(sizes[used], available) if config.fit_table else sizes[used]
    if len(faulty := np.flatnonzero((taken < 1) | (taken > available))):
        shown = listing(f"{labels[h]} ({taken[h]:.0f} of {available[h]})" for h in faulty)
        raise DataError(f"{table.source}: a sample size must be from 1 to the stratum's size; see ({columns}) {shown}.")
    if config.size not in (None, taken.sum() + certain):
        raise DesignError(f"`size` is {config.size:,}, but the table gives {taken.sum() + certain:,.0f}.")
    return np.asarray(taken, dtype=np.int64)
