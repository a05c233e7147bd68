"""A sample as named columns, from which the data frames for R and pandas are made."""

from collections.abc import Sequence

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import ConfigError
from simstudy.sample.units import SampledUnits

RESERVED_COLUMNS = ("y", "weight", "row")
"""The columns that simstudy always adds to a sample's data frame, and that a user's column must not be called."""


def sample_columns(sample: SampledUnits, names: Sequence[str], first_row: int) -> dict[str, Array | Groups]:
    """Return the named columns of the sampled units, plus `domain`, `y`, `weight` and `row`.

    `stratum` and `cluster` are added if the design has them, and `draws` if it draws with replacement. Numeric columns
    are arrays, and categorical ones are `Groups` with the register's levels. `row` is the unit's position in the frame,
    counted from `first_row`. `weight` is NaN if a real sample has no weights, and `row` is NaN if it is not linked to
    the register.
    """
    frame, rows = sample.frame, sample.selection.rows
    if clashing := [name for name in names if name in RESERVED_COLUMNS]:
        raise ConfigError(
            f"simstudy adds a column '{clashing[0]}' to the sample's data frame, which would hide yours. "
            "Copy yours to another name in `derive`."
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
        "weight": sample.weights if sample.selection.has_given_weights else unknown,
        "row": rows + first_row if sample.source is frame else unknown,
    }
    if (counts := sample.selection.draw_counts) is not None:
        columns.setdefault("draws", counts)
    for name, groups in {"stratum": sample.strata, "cluster": sample.clusters}.items():
        if groups is None:
            continue
        if name not in columns:
            columns[name] = _with_distinct_labels(groups)
        elif sample.context.origin is None and not _is_same_grouping(sample.groups([name]), groups):
            raise ConfigError(
                f"your column '{name}' is not the design's {name}, for which the sample's data frame uses that name. "
                "Copy it to another name in `derive`."
            )
    return columns


def _with_distinct_labels(groups: Groups) -> Groups:
    """Return the groups, relabelled 1, 2, ... if their labels repeat, as for a bootstrap's copies of clusters."""
    if len(set(groups.labels)) == len(groups):
        return groups
    return Groups(groups.codes, tuple(str(number + 1) for number in range(len(groups))))


def _is_same_grouping(first: Groups, second: Groups) -> bool:
    """Whether two groupings divide the same units into the same groups, whatever their labels."""
    return first.parents_in(second) is not None and second.parents_in(first) is not None
