"""The sample and the register as named columns, from which R's and pandas' data frames are made."""

from collections.abc import Sequence

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import ConfigError
from simstudy.sample.units import SampledUnits

OWN_NAMES = ("y", "weight", "row")


def sample_columns(sample: SampledUnits, names: Sequence[str], first_row: int) -> dict[str, Array | Groups]:
    """Codes have the register's levels. What a real sample does not say, its weights or its rows, is NaN."""
    frame, rows = sample.frame, sample.selection.rows
    if taken := [name for name in names if name in OWN_NAMES]:
        raise ConfigError(
            f"the sample's own column '{taken[0]}' would hide yours. Copy yours to another name in `derive`."
        )
    columns: dict[str, Array | Groups] = {
        name: sample.column(name) if isinstance(values, np.ndarray) else sample.groups([name])
        for name, values in frame.named_columns(names).items()
        if name != "domain"
    }
    unknown = np.full(sample.size, np.nan)
    columns |= {
        "domain": sample.domains,
        "y": sample.y,
        "weight": sample.weights if sample.selection.is_stated else unknown,
        "row": rows + first_row if sample.source is frame else unknown,
    }
    for name, groups in {"stratum": sample.strata, "cluster": sample.clusters}.items():
        if groups is None:
            continue
        if name not in columns:
            columns[name] = _with_distinct_labels(groups)
        elif sample.context.origin is None and not _is_same_division(sample.groups([name]), groups):
            raise ConfigError(f"your column '{name}' is not the design's. Copy it to another name in `derive`.")
    return columns


def _with_distinct_labels(groups: Groups) -> Groups:
    """A bootstrap's copies of clusters have no names."""
    if len(set(groups.labels)) == len(groups):
        return groups
    return Groups(groups.codes, tuple(str(number + 1) for number in range(len(groups))))


def _is_same_division(first: Groups, second: Groups) -> bool:
    return first.parents_in(second) is not None and second.parents_in(first) is not None
