"""The sample as the data frames that an R function gets."""

from collections.abc import Sequence

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.errors import ConfigError
from simstudy.r_bridge.data_frames import data_frame, order_by_domain, row_order
from simstudy.r_bridge.serialisation import Encoded
from simstudy.sample.columns import sample_columns
from simstudy.sample.sample import Sample


def sample_in_r(sample: Sample, names: Sequence[str]) -> Encoded:
    """Encode the sampled units, or under `areas` the direct estimates with their standard errors."""
    return data_frame(sample.frame, _columns(sample, names), order_by_domain(sample.frame, sample.domains))


def whole_sample_in_r(sample: Sample, names: Sequence[str]) -> Encoded:
    """Encode all the units that the design drew, with the column `kept` to mark those that are analysed.

    The other units have only their weight, stratum and cluster.
    """
    columns = _columns(sample, names)
    order = order_by_domain(sample.frame, sample.domains)
    if whole := sample.selection.whole:
        design, padding = whole.selection, (0, len(whole.selection.rows) - sample.size)
        for name, values in columns.items():
            if isinstance(values, Groups):
                columns[name] = Groups(np.pad(values.codes, padding, constant_values=-1), values.labels)
            else:
                columns[name] = np.pad(values.astype(float), padding, constant_values=np.nan)
        if design.has_given_weights:
            columns["weight"] = design.weights
        if len(design.strata) > 1:
            columns["stratum"] = design.strata
        if design.stages and design.stages.clusters:
            columns["cluster"] = design.stages.clusters
        order = None if order is None else np.append(order, np.arange(sample.size, len(design.rows)))
    columns["kept"] = np.arange(len(whole.selection.rows) if whole else sample.size) < sample.size
    return data_frame(sample.frame, columns, order)


def _columns(sample: Sample, names: Sequence[str]) -> dict[str, Array | Groups]:
    frame = sample.frame
    columns = sample_columns(sample, names, first_row=1)
    columns |= {name: sample.groups([name]) for name in names if name in frame.factors}
    if not sample.has_units:
        return {name: columns[name] for name in (*names, "domain", "y")} | {"se": _standard_errors(sample, names)}
    if (order := row_order(frame)) is not None and sample.source is frame:
        columns["row"] = frame.cached("row numbers in R", lambda: np.argsort(order) + 1)[sample.index]
    return columns


def _standard_errors(sample: Sample, names: Sequence[str]) -> Array:
    errors = np.sqrt(sample.given.variances[sample.domain])
    is_numeric = "se" in sample.frame.numbers
    if "se" in names and not (
        is_numeric and np.allclose(sample.column("se"), errors, rtol=1e-12, atol=0, equal_nan=True)
    ):
        raise ConfigError(
            "simstudy adds the standard errors to the sample as the column 'se', which would hide yours. Copy yours to "
            "another name in `derive`."
        )
    return np.asarray(errors)
