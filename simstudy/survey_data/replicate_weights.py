"""A survey's replicate weights, held against the method that is said to have made them.

A replicate multiplies each unit's weight by a factor F. Whatever the method, the scaled squares of F - 1 sum to about 1
for each unit, since that is what makes the variance of a total right. So the file itself shows a wrong scale.
"""

from fnmatch import fnmatchcase

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.config.schema import ReplicateWeightsConfig, SampleConfig
from simstudy.design.selection import ReplicateWeights
from simstudy.errors import DataError, listing, suggestion
from simstudy.readers.table import Table

_KEY = "sample.replicate_weights"
_FAR_SUM = 2.0
"""A replicate's sum is suspect if it is so many times the weights' own, or so many times less."""
_UNLIKE_SUM = 10
"""It must also be so many times further off than the typical replicate's."""
_UNLIKE = 2.5
"""A column is unlike the others if its factors vary so many times more or less than theirs typically do."""
_FAR_SCALE = 2.5
"""A scale that makes the variances so many times too large or too small is refused."""
_DOUBTFUL_SCALE = 1.25
"""From this factor there is a warning. Recalibration and finite populations explain less."""
_ROUNDING = 0.02
"""A factor that is this close to a value is that value, rounded in the file."""


def replicate_columns(table: Table, config: SampleConfig) -> list[str]:
    """The columns' names in the file's order. A * stands for any letters, and letter case counts only if it must."""
    if (given := config.replicate_weights) is None:
        return []
    names = [name for name in table.readable() if name != config.weights]

    def matching(patterns: tuple[str, ...]) -> set[str]:
        found = set()
        for pattern in patterns:
            exact = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
            alike = exact or [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]
            if not alike:
                raise DataError(f"{table.source} has no replicate weights '{pattern}'. {suggestion(pattern, names)}")
            found.update(alike)
        return found

    chosen = matching(given.columns) - matching(given.exclude)
    return [name for name in names if name in chosen]


def read_replicates(table: Table, config: SampleConfig, factor: float) -> ReplicateWeights | None:
    """`factor` is what the design weights were rescaled by."""
    if (given := config.replicate_weights) is None:
        return None
    assert config.weights
    names = replicate_columns(table, config)
    if len(names) < 2:
        raise DataError(f"{table.source}: `{_KEY}.columns` must name two columns or more; it names {listing(names)}.")
    full = table.numbers(config.weights)
    weights = np.nan_to_num(np.column_stack([table.numbers(name) for name in names]))  # gaps are in rows left out
    if given.multipliers:
        weights = weights * full[:, None]
    typical_sum = np.median(weights.sum(axis=0))
    if not 1 / _FAR_SUM < typical_sum / full.sum() < _FAR_SUM:
        raise DataError(
            f"{table.source}: the {len(names)} replicate weights sum to about {typical_sum:,.6g}, and the weights to "
            f"{full.sum():,.6g}. Check `columns`; if they multiply the weights, set `multipliers: true`."
        )
    is_counted = full > 0
    factors = weights[is_counted] / full[is_counted, None]
    _check_strays(table, given, names, factors, full[is_counted])
    if given.scale:
        if len(given.scale) not in (1, len(names)):
            raise DataError(f"{_KEY}.scale has {len(given.scale)} values, for {len(names)} replicates.")
        scales = np.resize(given.scale, len(names))
    else:
        strata = table.cells(config.strata).take(is_counted)
        scales = _scales(table, given, factors, full[is_counted], strata)
    _check_scales(table, given, factors, scales)
    table.note(f"{table.source}: design variances come from its {len(names)} replicate weights.")
    return ReplicateWeights(factor * weights, scales, given.centre == "estimate")


def _check_strays(table: Table, given: ReplicateWeightsConfig, names: list[str], factors: Array, full: Array) -> None:
    """A pattern easily takes in a flag, a count or the weight itself."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.abs(np.log(np.maximum(full @ factors, 0) / full.sum()))
    spreads = np.sqrt(np.mean((factors - 1) ** 2, axis=0))
    is_stray = (gaps > np.log(_FAR_SUM)) & (gaps > _UNLIKE_SUM * np.median(gaps))
    if given.method == "jackknife":  # each replicate drops one cluster, unless the file is an extract
        drops = (factors == 0).any(axis=0)
        is_stray = ~drops & (is_stray | (spreads > _UNLIKE * np.median(spreads)))
    elif given.method:
        # A cluster's units share their factor, so a replicate has few different ones.
        levels = np.array([len(np.unique(np.round(column / _ROUNDING))) for column in factors.T])
        is_stray |= (spreads > _UNLIKE * np.median(spreads)) | (levels > 2 * _UNLIKE * np.median(levels))
    is_flat = np.ptp(factors * full[:, None], axis=0) == 0
    is_stray |= is_flat & (spreads > _ROUNDING) & (is_flat.mean() < 0.5)
    is_copy = (spreads < _ROUNDING / 100) & (np.count_nonzero(spreads < _ROUNDING / 100) == 1) & bool(given.method)
    for place in np.flatnonzero(is_stray | is_copy):
        how = f"its sum is {full @ factors[:, place]:,.6g}, where the weights' is {full.sum():,.6g}"
        if is_copy[place]:
            how = "it equals the weights"
        elif gaps[place] <= np.log(_FAR_SUM):
            how = "it does not follow the weights as the others do"
        problem = f"{table.source}: '{names[place]}' does not look like a replicate weight: {how}."
        if is_copy[place] or names[place] in given.columns:
            table.warn(f"{problem} If it is none, set `exclude: [{names[place]}]` under `{_KEY}`.")
        else:
            raise DataError(
                f"{problem} Set `exclude: [{names[place]}]` under `{_KEY}`, or name it in `columns` if it is one."
            )


def _scales(table: Table, given: ReplicateWeightsConfig, factors: Array, full: Array, strata: Groups) -> Array:
    count = factors.shape[1]
    if given.method == "jackknife":
        if (scales := _stratified_jackknife(factors, full, strata)) is None:
            if len(strata) < 2 and not _raises_all_alike(factors):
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
    if given.method == "brr":
        lowered = factors[factors < 1 - _ROUNDING]
        rho = float(np.median(lowered)) if len(lowered) else 1.0
        if (
            abs(rho - given.rho) > 5 * _ROUNDING
            and np.median(np.abs(lowered - rho)) < 0.1 * (1 - rho)
            and _is_halved(factors)
        ):
            raise DataError(
                f"{table.source}: half of each replicate's weights are {rho:.2g} times the weights, and `method: brr` "
                f"with `rho: {given.rho:g}` would have {given.rho:g} times. Set `rho: {rho:.2g}` under `{_KEY}`."
            )
        return np.full(count, 1 / (count * (1 - given.rho) ** 2))
    return np.full(count, 1 / (count - 1) if given.method == "bootstrap" else 4 / count)


def _raises_all_alike(factors: Array) -> bool:
    """Whether each replicate multiplies the units that it keeps by one factor, as a plain jackknife does."""
    kept = [column[column != 0] for column in factors.T]
    return all(np.ptp(np.quantile(column, [0.02, 0.98])) < _ROUNDING for column in kept if len(column))


def _is_halved(factors: Array) -> bool:
    """Whether each unit's weight goes down by as much as it goes up, as in half samples."""
    moved = np.abs(factors[np.ptp(factors, axis=1) > _ROUNDING] - 1)
    return bool(len(moved)) and bool(np.quantile(moved, 0.85) < 1.5 * np.quantile(moved, 0.15))


def _stratified_jackknife(factors: Array, full: Array, strata: Groups) -> Array | None:
    """Each replicate's (n - 1) / r, for a stratum with n clusters and r replicates; None for a plain jackknife.

    A replicate drops one cluster, and raises the others of its stratum by n / (n - 1).
    """
    is_dropped = factors == 0
    active = np.flatnonzero(is_dropped.any(axis=0))
    homes = _homes_as_declared(is_dropped[:, active], strata) or _homes_as_shown(factors[:, active])
    if homes is None or len({home.tobytes() for home in homes}) < 2:
        return None
    scales = np.zeros(factors.shape[1])
    keys = [home.tobytes() for home in homes]
    for place, home, key in zip(active, homes, keys, strict=True):
        others, outside = home & ~is_dropped[:, place], ~home
        rise = float(ratio(full[others] @ factors[others, place], np.array(full[others].sum())))
        if outside.any() and full[outside] @ factors[outside, place] / full[outside].sum() - 1 > (rise - 1) / 2:
            return None  # the other strata are raised as well
        replicates = keys.count(key)
        # If every cluster of the stratum is dropped once, they are as many as its replicates.
        is_complete = is_dropped[home].any(axis=1).all()
        clusters = replicates if is_complete else max(round(rise / max(rise - 1, _ROUNDING / 100)), 2)
        scales[place] = (clusters - 1) / replicates
    return scales


def _homes_as_declared(is_dropped: Array, strata: Groups) -> list[Array] | None:
    """The units of the stratum that each replicate drops a cluster from."""
    touched = [np.unique(strata.codes[column]) for column in is_dropped.T]
    if len(strata) < 2 or any(len(codes) > 1 for codes in touched):
        return None
    return [strata.codes == codes[0] for codes in touched]


def _homes_as_shown(factors: Array) -> list[Array] | None:
    """The same, from the units whose weights a replicate changes. Weights that were recalibrated do not show it."""
    homes = []
    for column in factors.T:
        is_changed = np.abs(column - 1) > (column.max() - 1) / 2
        is_changed |= column == 0
        if is_changed.all() or np.abs(column[~is_changed] - 1).max() > (column.max() - 1) / 4:
            return None
        homes.append(is_changed)
    distinct = {home.tobytes(): home for home in homes}
    return homes if homes and np.sum(list(distinct.values()), axis=0).max() == 1 else None


def _check_scales(table: Table, given: ReplicateWeightsConfig, factors: Array, scales: Array) -> None:
    squares = (factors[np.ptp(factors, axis=1) > _ROUNDING] - 1) ** 2  # units that are drawn for certain do not move
    if not len(squares):
        raise DataError(
            f"{table.source}: the replicate weights do not differ from each other, so they give no variance."
        )
    by_unit = squares @ scales
    size = float(np.minimum(by_unit, np.quantile(by_unit, 0.95)).mean())
    # A scale of the user's own may hold a finite population correction.
    if 1 / (_FAR_SCALE if given.scale else _DOUBTFUL_SCALE) < size < _DOUBTFUL_SCALE:
        return
    said = f"`method: {given.method}`" if given.method else "their `scale`"
    problem = (
        f"{table.source}: with {said}, the replicate weights give variances about {size:.2g} times the usual ones."
    )
    remedy = (
        f"Check the survey's documentation. In place of the method, `scale: {scales.mean() / size:.3g}` would fit them."
    )
    if given.method == "jackknife":
        remedy = f"If it is a stratified jackknife, name its `strata` under `sample`. {remedy}"
    if given.method and not 1 / _FAR_SCALE < size < _FAR_SCALE:
        raise DataError(f"{problem} {remedy}")
    table.warn(f"{problem} {remedy}" if given.method else f"{problem} Check the survey's documentation.")
