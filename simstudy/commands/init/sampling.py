"""The size classes, the strata and the sample size. In a tuple of strata, None stands for the size class."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, Groups
from simstudy.base.notes import Notes
from simstudy.commands.init.association import two_digits
from simstudy.commands.init.input_files import Data, require
from simstudy.commands.init.options import Wishes
from simstudy.commands.init.predictors import ASKED
from simstudy.readers.table import Table
from simstudy.survey_data.declared_design import varies_within

MINIMUM = 2
"""Each stratum gets so many units, which is the least that gives a variance."""
SIZE_CLASS = "size_class"
_CLASS_SHARES = (0.5, 0.8, 0.95)
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 30, 5000
_ROOM = 1.75
"""The sample is at least so many times the strata's minimum, so that the allocation has something to allocate."""
_LEAST_MEAN_CELL = 1.5
"""In cells with fewer units than this on average, equal weights show nothing."""
_MOST_COMBINED = 10
"""Only so many columns are tried in pairs and triples, whose number grows fast."""
_MOST_CELLS_TO_A_WEIGHT = 1.5
_NEARLY_WHOLE = 0.05


@dataclass(frozen=True)
class Plan:
    strata: tuple[str | None, ...]
    sample_size: int | None
    """It is None for a real sample."""
    reason: str
    """Why the sample has that size, or why a real sample has those strata."""


def class_breaks(sizes: Array) -> tuple[float, ...]:
    cuts = {two_digits(cut) for cut in np.quantile(sizes, _CLASS_SHARES, method="lower")}
    return tuple(cut for cut in sorted(cuts) if sizes.min() <= cut < sizes.max())


def plan_design(wishes: Wishes, register: Table, classes: Array, is_kept: Array) -> Plan:
    """Take the finest strata whose minimum fits in the given sample, or else in a quarter of the population."""
    units = int(is_kept.sum())
    options: list[tuple[str | None, ...]] = [(wishes.domain, None), (wishes.domain,), (None,)]
    if wishes.strata:
        options = [_asked_strata(wishes.strata, register)]
    for strata in options:
        codes = [classes if name is None else register.codes(name).codes for name in strata]
        sizes = pd.DataFrame(dict(enumerate(codes)))[is_kept].value_counts(sort=False).to_numpy()
        least = int(np.minimum(sizes, MINIMUM).sum())
        if least <= (wishes.sample_size or units / 4):
            break
    if wishes.sample_size:
        return Plan(strata, wishes.sample_size, ASKED)
    wanted = two_digits(max(min(units / 10, _LARGEST_SAMPLE), _ROOM * least, _SMALLEST_SAMPLE))
    reason = f"a tenth of the units up to {_LARGEST_SAMPLE:,}, or what the strata need"
    return Plan(strata, int(min(max(wanted, least), units)), reason)


def _asked_strata(names: tuple[str, ...], register: Table) -> tuple[str | None, ...]:
    strata = tuple(None if name == SIZE_CLASS and name not in register else name for name in names)
    for name in filter(None, strata):
        require(register, name, "--strata")
    return strata


def plan_of_sample(wishes: Wishes, data: Data, warnings: Notes) -> Plan:
    """Find the coarsest cells within which the sample's weights are equal."""
    if wishes.strata:
        has_own_classes = SIZE_CLASS in data.register or SIZE_CLASS in data.observed
        strata = tuple(None if name == SIZE_CLASS and not has_own_classes else name for name in wishes.strata)
        return Plan(strata, None, ASKED)
    sample = _with_register_columns(data)
    weights = data.observed.numbers(str(data.weights))
    if not varies_within(weights, Groups.single(len(sample))):
        return Plan((), None, "all weights are equal")
    domain = wishes.domain
    taken = {data.weights, wishes.response, domain, *data.register.origin.repeated, *sample.origin.repeated}
    few = [name for name in sample.readable() if name not in taken and sample.count_distinct(name) <= len(sample) / 2]
    complete = [name for name in (domain, *few) if name in sample and sample.codes(name).codes.min() >= 0]
    cell_counts = {}
    for names in _possible_strata(sample, weights, domain, complete):
        cells = sample.cells(names)
        if len(cells) <= len(sample) / _LEAST_MEAN_CELL and not varies_within(weights, cells):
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
    """Each column, alone and with the domain; then combinations of those that vary least among units of one weight."""
    yield from ((name,) for name in columns)
    if domain in columns:
        yield from ((domain, name) for name in columns if name != domain)
    by_weight = np.argsort(weights, kind="stable")

    def changes_against_chance(name: str) -> float:
        codes = sample.codes(name).codes
        by_chance = 1 - np.sum((np.bincount(codes) / len(codes)) ** 2)
        return float(np.mean(np.diff(codes[by_weight]) != 0) / by_chance) if by_chance else np.inf

    likeliest = sorted(columns, key=changes_against_chance)[:_MOST_COMBINED]
    for count in (2, 3):
        yield from combinations([name for name in columns if name in likeliest], count)


def _look_too_fine(weights: Array, cells: Groups) -> bool:
    """Real strata mostly have weights of their own, which sum to a whole number of units."""
    sums = cells.sum(weights)
    if np.allclose(sums, sums.round(), rtol=0, atol=_NEARLY_WHOLE) and (weights % 1).any():
        return False
    of_cells = weights[cells.firsts]
    of_sampled = of_cells[of_cells > 1]
    return len(of_sampled) > _MOST_CELLS_TO_A_WEIGHT * len(np.unique(of_sampled))


def _with_register_columns(data: Data) -> Table:
    sample = data.observed.copy()
    if data.rows is not None and data.rows.min() >= 0:
        for name in data.register.readable():
            if name not in sample:
                sample.set(name, data.register.column(name).take(data.rows))
    return sample
