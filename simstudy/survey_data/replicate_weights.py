"""Reading a survey's replicate weights, and checking them against the method that the config declares.

A replicate multiplies each unit's weight by a factor F. The variance of an estimate is the sum over the replicates of
its squared deviations, each multiplied by that replicate's scale. Whatever the method, the scaled squares of F - 1 sum
to about 1 for each unit, since that is what makes the variance of a total right. So a wrong scale can be detected from
the file itself.

In this module, `factors` holds F, with one row per unit and one column per replicate.
"""

from fnmatch import fnmatchcase

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.config.schema import ReplicateWeightsConfig, SampleConfig
from simstudy.design.selection import ReplicateWeights
from simstudy.errors import DataError, listing, suggestion
from simstudy.readers.table import Table

_KEY = "sample.replicate_weights"
_MAX_SUM_RATIO = 2.0
"""A replicate's weights are suspect if their sum differs from that of the design weights by more than this factor."""
_MAX_RELATIVE_DEVIATION = 10
"""A replicate's sum is suspect only if its log ratio to the design weights' sum is this many times the median one."""
_MAX_SPREAD_RATIO = 2.5
"""A column is unlike the other replicates if the spread of its factors is this many times their median spread."""
_REFUSED_VARIANCE_RATIO = 2.5
"""A declared method is refused if it makes the variances too large or too small by this factor."""
_WARNED_VARIANCE_RATIO = 1.25
"""A warning is given if the variances appear to be wrong by this factor.

Recalibration and finite population corrections explain only smaller differences.
"""
_ROUNDING_TOLERANCE = 0.02
"""Replicate factors that differ by less than this are taken to be equal but for rounding in the file."""


def replicate_columns(table: Table, config: SampleConfig) -> list[str]:
    """Return the names of the sample's replicate weight columns, in the file's order.

    In the config's patterns, * stands for any characters. Letter case is ignored if a pattern matches nothing as
    written.
    """
    if (declared := config.replicate_weights) is None:
        return []
    names = [name for name in table.readable() if name != config.weights]

    def matching(patterns: tuple[str, ...]) -> set[str]:
        matches = set()
        for pattern in patterns:
            exact = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
            alike = exact or [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]
            if not alike:
                raise DataError(f"{table.source} has no replicate weights '{pattern}'. {suggestion(pattern, names)}")
            matches.update(alike)
        return matches

    chosen = matching(declared.columns) - matching(declared.exclude)
    return [name for name in names if name in chosen]


def read_replicates(table: Table, config: SampleConfig) -> ReplicateWeights | None:
    """Read and check the sample's replicate weights, and find their scales. Returns None if the config names none."""
    if (declared := config.replicate_weights) is None:
        return None
    assert config.weights
    names = replicate_columns(table, config)
    if len(names) < 2:
        raise DataError(f"{table.source}: `{_KEY}.columns` must name two columns or more; it names {listing(names)}.")
    design_weights = table.numbers(config.weights)
    # Only rows that are left out of the analysis can have missing values here.
    weights = np.nan_to_num(np.column_stack([table.numbers(name) for name in names]))
    if declared.multipliers:
        weights = weights * design_weights[:, None]
    typical_sum = np.median(weights.sum(axis=0))
    if not 1 / _MAX_SUM_RATIO < typical_sum / design_weights.sum() < _MAX_SUM_RATIO:
        raise DataError(
            f"{table.source}: the {len(names)} replicate weights sum to about {typical_sum:,.6g}, and the weights to "
            f"{design_weights.sum():,.6g}. Check `columns`; if they multiply the weights, set `multipliers: true`."
        )
    is_counted = design_weights > 0
    factors = weights[is_counted] / design_weights[is_counted, None]
    _check_stray_columns(table, declared, names, factors, design_weights[is_counted])
    if declared.scale:
        if len(declared.scale) not in (1, len(names)):
            raise DataError(f"{_KEY}.scale has {len(declared.scale)} values, for {len(names)} replicates.")
        scales = np.resize(declared.scale, len(names))
    else:
        strata = table.cells(config.strata).take(is_counted)
        scales = _scales_of_method(table, declared, factors, design_weights[is_counted], strata)
    _check_scales(table, declared, factors, scales)
    table.note(f"{table.source}: design variances come from its {len(names)} replicate weights.")
    return ReplicateWeights(weights, scales, declared.centre == "estimate")


def _check_stray_columns(
    table: Table, declared: ReplicateWeightsConfig, names: list[str], factors: Array, design_weights: Array
) -> None:
    """Refuse a selected column that does not look like a replicate weight.

    A pattern such as `rep*` easily matches a flag, a count or the design weight itself. There is only a warning if the
    config names the column in full, or if it is a copy of the design weights. `factors` has the shape (units,
    replicates).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        sum_deviations = np.abs(np.log(np.maximum(design_weights @ factors, 0) / design_weights.sum()))
    spreads = np.sqrt(np.mean((factors - 1) ** 2, axis=0))
    is_stray = (sum_deviations > np.log(_MAX_SUM_RATIO)) & (
        sum_deviations > _MAX_RELATIVE_DEVIATION * np.median(sum_deviations)
    )
    if declared.method == "jackknife":  # each replicate drops one cluster, unless the file is an extract
        drops = (factors == 0).any(axis=0)
        is_stray = ~drops & (is_stray | (spreads > _MAX_SPREAD_RATIO * np.median(spreads)))
    elif declared.method:
        # A cluster's units share their factor, so a replicate has few different ones.
        distinct_counts = np.array([len(np.unique(np.round(column / _ROUNDING_TOLERANCE))) for column in factors.T])
        is_stray |= (spreads > _MAX_SPREAD_RATIO * np.median(spreads)) | (
            distinct_counts > 2 * _MAX_SPREAD_RATIO * np.median(distinct_counts)
        )
    is_flat = np.ptp(factors * design_weights[:, None], axis=0) == 0
    is_stray |= is_flat & (spreads > _ROUNDING_TOLERANCE) & (is_flat.mean() < 0.5)
    is_copy = (
        (spreads < _ROUNDING_TOLERANCE / 100)
        & (np.count_nonzero(spreads < _ROUNDING_TOLERANCE / 100) == 1)
        & bool(declared.method)
    )
    for position in np.flatnonzero(is_stray | is_copy):
        evidence = (
            f"its sum is {design_weights @ factors[:, position]:,.6g}, "
            f"where the weights' is {design_weights.sum():,.6g}"
        )
        if is_copy[position]:
            evidence = "it equals the weights"
        elif sum_deviations[position] <= np.log(_MAX_SUM_RATIO):
            evidence = "it does not follow the weights as the others do"
        problem = f"{table.source}: '{names[position]}' does not look like a replicate weight: {evidence}."
        if is_copy[position] or names[position] in declared.columns:
            table.warn(f"{problem} If it is not one, set `exclude: [{names[position]}]` under `{_KEY}`.")
        else:
            raise DataError(
                f"{problem} Set `exclude: [{names[position]}]` under `{_KEY}`, or name it in `columns` if it is one."
            )


def _scales_of_method(
    table: Table, declared: ReplicateWeightsConfig, factors: Array, design_weights: Array, strata: Groups
) -> Array:
    """Return each replicate's multiplier in the variance formula, as the declared replication method implies.

    `factors` holds the replicate weights divided by the design weights, with the shape (units, replicates). It shows
    whether a jackknife is stratified, and whether the declared `rho` of Fay's method is right.
    """
    count = factors.shape[1]
    if declared.method == "jackknife":
        if (scales := _stratified_jackknife_scales(factors, design_weights, strata)) is None:
            if len(strata) < 2 and not _is_plain_jackknife(factors):
                table.warn(
                    f"{table.source}: the replicate weights do not show whether their jackknife is stratified, as "
                    "happens when they were calibrated again. It is taken as a plain one. If it is stratified, name "
                    f"its `strata` under `sample`; if not, `scale: {(count - 1) / count:.6g}` in place of the method "
                    "says so."
                )
            return np.full(count, (count - 1) / count)
        shown = listing(dict.fromkeys(f"{scale:.3g}" for scale in scales[scales > 0]))
        table.note(
            f"{table.source}: each replicate changes one stratum, so this is a stratified jackknife, "
            f"with the factors {shown}."
        )
        return scales
    if declared.method == "brr":
        lowered = factors[factors < 1 - _ROUNDING_TOLERANCE]
        rho = float(np.median(lowered)) if len(lowered) else 1.0
        if (
            abs(rho - declared.rho) > 5 * _ROUNDING_TOLERANCE
            and np.median(np.abs(lowered - rho)) < 0.1 * (1 - rho)
            and _looks_like_half_samples(factors)
        ):
            raise DataError(
                f"{table.source}: half of each replicate's weights are {rho:.2g} times the weights, and `method: brr` "
                f"with `rho: {declared.rho:g}` would have {declared.rho:g} times. Set `rho: {rho:.2g}` under `{_KEY}`."
            )
        return np.full(count, 1 / (count * (1 - declared.rho) ** 2))
    return np.full(count, 1 / (count - 1) if declared.method == "bootstrap" else 4 / count)


def _is_plain_jackknife(factors: Array) -> bool:
    """Whether each replicate multiplies all the weights that it keeps by one factor, as a plain jackknife does."""
    kept = [column[column != 0] for column in factors.T]
    return all(np.ptp(np.quantile(column, [0.02, 0.98])) < _ROUNDING_TOLERANCE for column in kept if len(column))


def _looks_like_half_samples(factors: Array) -> bool:
    """Whether the weights go down by as much as they go up across the replicates, as in balanced half samples."""
    moved = np.abs(factors[np.ptp(factors, axis=1) > _ROUNDING_TOLERANCE] - 1)
    return bool(len(moved)) and bool(np.quantile(moved, 0.85) < 1.5 * np.quantile(moved, 0.15))


def _stratified_jackknife_scales(factors: Array, design_weights: Array, strata: Groups) -> Array | None:
    """Return each replicate's scale in a stratified jackknife, or None if the jackknife is not seen to be stratified.

    The scale is (n - 1) / r for a stratum with n clusters and r replicates. Each replicate drops one cluster, and
    multiplies the weights of the other clusters in its stratum by n / (n - 1).
    """
    is_dropped = factors == 0
    active = np.flatnonzero(is_dropped.any(axis=0))
    stratum_masks = _declared_jackknife_strata(is_dropped[:, active], strata) or _infer_jackknife_strata(
        factors[:, active]
    )
    if stratum_masks is None or len({in_stratum.tobytes() for in_stratum in stratum_masks}) < 2:
        return None
    scales = np.zeros(factors.shape[1])
    keys = [in_stratum.tobytes() for in_stratum in stratum_masks]
    for position, in_stratum, key in zip(active, stratum_masks, keys, strict=True):
        others, outside = in_stratum & ~is_dropped[:, position], ~in_stratum
        rise = float(ratio(design_weights[others] @ factors[others, position], np.array(design_weights[others].sum())))
        if (
            outside.any()
            and design_weights[outside] @ factors[outside, position] / design_weights[outside].sum() - 1
            > (rise - 1) / 2
        ):
            return None  # the other strata are raised as well
        replicates = keys.count(key)
        # If every cluster of the stratum is dropped once, it has as many clusters as replicates.
        is_complete = is_dropped[in_stratum].any(axis=1).all()
        clusters = replicates if is_complete else max(round(rise / max(rise - 1, _ROUNDING_TOLERANCE / 100)), 2)
        scales[position] = (clusters - 1) / replicates
    return scales


def _declared_jackknife_strata(is_dropped: Array, strata: Groups) -> list[Array] | None:
    """Return, for each replicate, a mask of the units in the declared stratum from which it drops a cluster.

    `is_dropped` has the shape (units, replicates). The result is None if there is only one stratum, or if a replicate
    drops units from several.
    """
    touched = [np.unique(strata.codes[column]) for column in is_dropped.T]
    if len(strata) < 2 or any(len(codes) > 1 for codes in touched):
        return None
    return [strata.codes == codes[0] for codes in touched]


def _infer_jackknife_strata(factors: Array) -> list[Array] | None:
    """Infer each jackknife replicate's stratum from the units whose weights it changes, as a mask of those units.

    The result is None if the changes do not reveal separate strata, as happens when the weights were recalibrated.
    """
    stratum_masks = []
    for column in factors.T:
        is_changed = np.abs(column - 1) > (column.max() - 1) / 2
        is_changed |= column == 0
        if is_changed.all() or np.abs(column[~is_changed] - 1).max() > (column.max() - 1) / 4:
            return None
        stratum_masks.append(is_changed)
    distinct = {mask.tobytes(): mask for mask in stratum_masks}
    return stratum_masks if stratum_masks and np.sum(list(distinct.values()), axis=0).max() == 1 else None


def _check_scales(table: Table, declared: ReplicateWeightsConfig, factors: Array, scales: Array) -> None:
    """Warn, or raise a DataError, if the replicates' `scales` would give variances of the wrong size.

    For each unit, the scaled squares of (factor - 1) should sum to about 1 over the replicates. A `scale` that the user
    gives causes at most a warning.
    """
    is_varying = (
        np.ptp(factors, axis=1) > _ROUNDING_TOLERANCE
    )  # the weights of certainty units are the same in all replicates
    squares = (factors[is_varying] - 1) ** 2
    if not len(squares):
        raise DataError(
            f"{table.source}: the replicate weights do not differ from each other, so they give no variance."
        )
    by_unit = squares @ scales
    variance_ratio = float(np.minimum(by_unit, np.quantile(by_unit, 0.95)).mean())
    # A scale that the user gives may include a finite population correction, so it may be lower.
    if (
        1 / (_REFUSED_VARIANCE_RATIO if declared.scale else _WARNED_VARIANCE_RATIO)
        < variance_ratio
        < _WARNED_VARIANCE_RATIO
    ):
        return
    declaration = f"`method: {declared.method}`" if declared.method else "their `scale`"
    problem = (
        f"{table.source}: with {declaration}, the replicate weights give variances about {variance_ratio:.2g} times "
        "the usual ones."
    )
    remedy = (
        "Check the survey's documentation. In place of the method, "
        f"`scale: {scales.mean() / variance_ratio:.3g}` would fit them."
    )
    if declared.method == "jackknife":
        remedy = f"If it is a stratified jackknife, name its `strata` under `sample`. {remedy}"
    if declared.method and not 1 / _REFUSED_VARIANCE_RATIO < variance_ratio < _REFUSED_VARIANCE_RATIO:
        raise DataError(f"{problem} {remedy}")
    table.warn(f"{problem} {remedy}" if declared.method else f"{problem} Check the survey's documentation.")
