"""From the `design` block and a population to a sampler and its allocation table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.arrays import Array, Groups, ratio
from simstudy.config.schema import DesignConfig, FileConfig
from simstudy.design.allocation import allocate
from simstudy.design.samplers import Sampler, StratifiedSampler
from simstudy.errors import DataError, DesignError, listing, suggestion
from simstudy.models.imputation import cell_variances, impute_variances
from simstudy.tables.reading import read_table
from simstudy.tables.table import Table


@dataclass(frozen=True)
class Design:
    sampler: Sampler
    allocation: pd.DataFrame
    """The stratum columns, `population_size` and `sample_size`."""


def plan_design(config: DesignConfig, table: Table) -> Design:
    strata = table.cells(config.strata)
    keys = {name: table.codes(name).take(strata.firsts) for name in config.strata}
    labels = pd.DataFrame({name: np.array(key.labels)[key.codes] for name, key in keys.items()}, range(len(strata)))
    if config.allocation == "table":
        taken = _given_sizes(config, labels, strata)
    else:
        assert config.size is not None
        taken = allocate(_measures(config, table, strata, keys), strata.sizes, config.size, config.minimum)
    return Design(StratifiedSampler(strata, taken), labels.assign(population_size=strata.sizes, sample_size=taken))


def _measures(config: DesignConfig, table: Table, strata: Groups, keys: dict[str, Groups]) -> Array:
    """What the sample sizes are proportional to."""
    sizes = strata.sizes.astype(float)
    if config.allocation in ("equal", "proportional"):
        return sizes if config.allocation == "proportional" else np.ones(len(strata))
    if config.variable is None:
        return np.asarray(sizes**config.power)
    x = table.numbers(config.variable)
    variances = cell_variances(x, strata)
    for stratum in config.unreliable:
        variances[_matching(stratum, keys, len(strata))] = np.nan
    if imputed := int(np.isnan(variances).sum()):
        table.notes.append(f"Imputed the variance of {config.variable} in {imputed} of {len(strata)} strata.")
    spreads = sizes * np.sqrt(impute_variances(variances, [key.codes for key in keys.values()]))
    if config.allocation == "neyman":
        return np.asarray(spreads)
    totals = np.abs(strata.sum(x))
    return ratio(spreads * totals**config.power, totals)  # Bankier (1988): X_h^power times the stratum's CV


def _matching(stratum: dict[str, str], keys: dict[str, Groups], count: int) -> Array:
    matches = np.ones(count, dtype=bool)
    for name, label in stratum.items():
        if name not in keys:
            raise DesignError(f"`unreliable` names '{name}', which is not among the strata. {suggestion(name, keys)}")
        matches &= np.array(keys[name].labels)[keys[name].codes] == label
    if not matches.any():
        raise DesignError(f"`unreliable` lists {stratum}, but the population has no such stratum.")
    return matches


def _given_sizes(config: DesignConfig, labels: pd.DataFrame, strata: Groups) -> Array:
    table = read_table(FileConfig(file=config.table), [*config.strata, "sample_size"], "allocation")
    table.code_columns = set(config.strata)
    sizes = table.numbers("sample_size")
    rows = list(zip(*(table.text(name) for name in config.strata), strict=True)) or [()] * len(table)
    if (repeated := pd.Series(rows).duplicated(keep=False).to_numpy()).any():
        raise DataError(f"{table.source}: a stratum is repeated in {table.where(repeated)}.")
    if (faulty := ~((sizes >= 0) & (sizes == np.floor(sizes)))).any():
        raise DataError(f"{table.source}: 'sample_size' is not a count in {table.where(faulty, 'sample_size')}.")
    position = {row: index for index, row in enumerate(rows)}
    wanted = [tuple(row) for row in labels.to_numpy()]
    columns = "/".join(config.strata)
    if absent := [label for label, row in zip(strata.labels, wanted, strict=True) if row not in position]:
        raise DataError(f"{table.source}: no sample size for the strata ({columns}) {listing(absent)}.")
    used = np.array([position[row] for row in wanted])
    if not config.fit_table and (surplus := (sizes > 0) & ~np.isin(np.arange(len(table)), used)).any():
        raise DataError(f"{table.source}: the population has no unit in the strata of {table.where(surplus)}.")
    taken = np.minimum(sizes[used], strata.sizes) if config.fit_table else sizes[used]
    if len(faulty := np.flatnonzero((taken < 1) | (taken > strata.sizes))):
        shown = listing(f"{strata.labels[h]} ({taken[h]:.0f} of {strata.sizes[h]})" for h in faulty)
        raise DataError(f"{table.source}: a sample size must be from 1 to the stratum's size; see ({columns}) {shown}.")
    if config.size not in (None, taken.sum()):
        raise DesignError(f"`size` is {config.size:,}, but the table sums to {taken.sum():,.0f}.")
    return np.asarray(taken, dtype=np.int64)
