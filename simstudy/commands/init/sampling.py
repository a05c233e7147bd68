"""Choosing the size classes, the strata and the sample size, or inferring the strata of a real sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.base.notes import Notes
from simstudy.commands.init.association import two_digits
from simstudy.commands.init.input_files import InputData, require
from simstudy.commands.init.options import InitOptions
from simstudy.commands.init.predictors import AS_ASKED
from simstudy.readers.header import normalised_name
from simstudy.readers.table import Table
from simstudy.survey_data.declared_design import varies_within

MIN_PER_STRATUM = 2
"""The smallest sample size in a stratum. Two units are the fewest that give a variance."""
SIZE_CLASS = "size_class"
"""The name of the column of size classes that `init` derives."""
_CLASS_QUANTILES = (0.5, 0.8, 0.95)
"""The quantiles of size at which the size classes are cut."""
_MIN_SAMPLE_SIZE, _MAX_SAMPLE_SIZE = 30, 5000
_ALLOCATION_MARGIN = 1.75
"""The sample is at least this many times the sum of the strata's minimum sizes, to leave something to allocate."""
_MIN_MEAN_CELL_SIZE = 1.5
"""Equal weights within cells are evidence of strata only if the cells have at least this many units on average."""
_MAX_COLUMNS_COMBINED = 10
"""The number of columns that are tried as strata in pairs and triples. The combinations grow fast with it."""
_MAX_CELLS_PER_WEIGHT = 1.5
"""With more cells than this for each distinct weight, the cells are probably finer than the real strata."""
_WHOLE_TOLERANCE = 0.05
"""A sum of weights that is this close to a whole number counts as whole."""


@dataclass(frozen=True)
class Plan:
    """The strata and the sample size that `init` has chosen, with its reason."""

    strata: tuple[str | None, ...]
    """The columns that define the strata. None stands for the size classes that `init` derives."""
    sample_size: int | None
    """The number of units to draw, or None if the user has a real sample."""
    reason: str
    """A clause that explains the sample size or, for a real sample, the strata."""


def class_breaks(sizes: Array) -> tuple[float, ...]:
    """Return the upper limits of all size classes but the last: rounded quantiles of `sizes`, without repeats."""
    cuts = {two_digits(cut) for cut in np.quantile(sizes, _CLASS_QUANTILES, method="lower")}
    return tuple(cut for cut in sorted(cuts) if sizes.min() <= cut < sizes.max())


def plan_design(options: InitOptions, register: Table, classes: Array, is_kept: Array) -> Plan:
    """Choose the strata and the sample size for drawing samples from the register.

    The strata are the finest whose minimum sizes fit within the requested sample size, or else within a quarter of the
    population. For each row of the register, `classes` gives its size class, and `is_kept` whether the study keeps it.
    """
    units = int(is_kept.sum())
    alternatives: list[tuple[str | None, ...]] = [(options.domain, None), (options.domain,), (None,)]
    if options.strata:
        alternatives = [_asked_strata(options.strata, register)]
    for strata in alternatives:
        codes = [classes if name is None else register.codes(name).codes for name in strata]
        sizes = pd.DataFrame(dict(enumerate(codes)))[is_kept].value_counts(sort=False).to_numpy()
        minimum_size = int(np.minimum(sizes, MIN_PER_STRATUM).sum())
        if minimum_size <= (options.sample_size or units / 4):
            break
    if options.sample_size:
        return Plan(strata, options.sample_size, AS_ASKED)
    wanted = two_digits(max(min(units / 10, _MAX_SAMPLE_SIZE), _ALLOCATION_MARGIN * minimum_size, _MIN_SAMPLE_SIZE))
    reason = f"a tenth of the units up to {_MAX_SAMPLE_SIZE:,}, or what the strata need"
    return Plan(strata, int(min(max(wanted, minimum_size), units)), reason)


def _asked_strata(names: tuple[str, ...], register: Table) -> tuple[str | None, ...]:
    """Check the columns given with --strata, and return them with None in place of the derived size classes."""
    strata = tuple(None if _means_derived_classes(name, register) else name for name in names)
    for name in filter(None, strata):
        require(register, name, "--strata")
    return strata


def _means_derived_classes(name: str, *tables: Table) -> bool:
    """Whether a name given with --strata means the size classes that `init` derives, and not a column of a table."""
    return normalised_name(name) == SIZE_CLASS and not any(name in table for table in tables)


def plan_of_sample(options: InitOptions, data: InputData, warnings: Notes) -> Plan:
    """Infer the strata of a real sample as the coarsest cells within which its weights are equal.

    Strata given with --strata are used as they are.
    """
    if options.strata:
        tables = (data.register, data.observed)
        strata = tuple(None if _means_derived_classes(name, *tables) else name for name in options.strata)
        return Plan(strata, None, AS_ASKED)
    sample = _with_register_columns(data)
    weights = data.observed.numbers(str(data.weights))
    if not varies_within(weights, Groups.single(len(sample))):
        return Plan((), None, "all weights are equal")
    domain = options.domain
    excluded = {data.weights, options.response, domain, *data.register.origin.repeated, *sample.origin.repeated}
    categorical = [
        name for name in sample.readable() if name not in excluded and sample.count_distinct(name) <= len(sample) / 2
    ]
    complete = [name for name in (domain, *categorical) if name in sample and sample.codes(name).codes.min() >= 0]
    cell_counts = {}
    for names in _possible_strata(sample, weights, domain, complete):
        cells = sample.cells(names)
        if len(cells) <= len(sample) / _MIN_MEAN_CELL_SIZE and not varies_within(weights, cells):
            cell_counts[names] = len(cells)
    if not cell_counts:
        return Plan((), None, "no columns explain the weights; name them with --strata")
    strata = min(cell_counts, key=cell_counts.__getitem__)
    if _look_too_fine(weights, sample.cells(strata)):
        warnings.warn(
            f"Many cells of {' and '.join(strata)} share a weight, so the design's strata may be coarser. Then the "
            "errors of totals come out too small. Check the strata, and name them with --strata."
        )
    return Plan(strata, None, "the weights are equal within these")


def _possible_strata(sample: Table, weights: Array, domain: str, columns: list[str]) -> Iterator[tuple[str, ...]]:
    """Yield the combinations of columns to try as the strata of a real sample.

    First comes each column alone, then each with the domain. Pairs and triples follow, of the columns that vary least
    among units with the same weight.
    """
    yield from ((name,) for name in columns)
    if domain in columns:
        yield from ((domain, name) for name in columns if name != domain)
    by_weight = np.argsort(weights, kind="stable")

    def relative_change_rate(name: str) -> float:
        codes = sample.codes(name).codes
        rate_if_unrelated = 1 - np.sum((np.bincount(codes) / len(codes)) ** 2)
        return float(np.mean(np.diff(codes[by_weight]) != 0) / rate_if_unrelated) if rate_if_unrelated else np.inf

    likeliest = sorted(columns, key=relative_change_rate)[:_MAX_COLUMNS_COMBINED]
    for count in (2, 3):
        yield from combinations([name for name in columns if name in likeliest], count)


def _look_too_fine(weights: Array, cells: Groups) -> bool:
    """Whether the cells are probably finer than the real strata, because many of them share the same weight.

    Real strata mostly have distinct weights, which sum to a whole number of units in each stratum.
    """
    sums = cells.sum(weights)
    if np.allclose(sums, sums.round(), rtol=0, atol=_WHOLE_TOLERANCE) and (weights % 1).any():
        return False
    cell_weights = weights[cells.firsts]
    weights_above_one = cell_weights[cell_weights > 1]
    return len(weights_above_one) > _MAX_CELLS_PER_WEIGHT * len(np.unique(weights_above_one))


def _with_register_columns(data: InputData) -> Table:
    """Return a copy of the sample with the register's other columns added, if every sampled unit is linked by id."""
    sample = data.observed.copy()
    if data.rows is not None and data.rows.min() >= 0:
        for name in data.register.readable():
            if name not in sample:
                sample.set(name, data.register.column(name).take(data.rows))
    return sample
