"""The smallest stratified sample that meets several targets for a variance (Bethel 1989; Chromy 1987)."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from simstudy.base.arrays import Array, Groups, ratio

_SLACK = 1e-9
"""A variance may pass its target by this share, so that rounding error does not cost a unit."""
_MOST_CHOICES = 400
"""A group of strata with more open choices than this keeps its rounded allocation, which is within a few units."""
_MOST_NODES = 2000
"""A branch-and-bound search stops after so many nodes, because proving the optimum can take very long."""
_MOST_SEARCHES = 60
"""Only so many groups of strata are searched, so that planning stays quick however many there are."""
_DUAL_OPTIONS = {"maxiter": 400, "ftol": 1e-13, "gtol": 1e-7}
"""The dual is solved closely, because its value is the bound that spares most groups a search."""
_FIRST_RAISE = 1e-3
"""A missed target's multiplier first grows by this share, which is small because the dual is nearly right."""
_RAISE_GROWTH = 1.5
"""Each raise is this many times the last, so that a multiplier that is far off needs few rounds."""
_TIE_BREAK = 1e-9
"""Each target counts at least this much in a unit's worth, which orders the strata whose multipliers are all 0."""
_GAP_SLACK = 1e-6
"""This part of a unit is added to the gap to the dual's bound, so that rounding error rules out no sample."""
_TINY_ROOT = 1e-100
"""This stands in for 0 in a target without variance, so that its square can still be divided by."""
_TINY_GAIN = 1e-12
"""A constraint is scaled by at least this, because no choice may bear on its target."""


@dataclass(frozen=True)
class Precision:
    """An allocation that meets the targets for a variance."""

    sizes: Array
    """Each stratum's sample size."""
    variances: Array
    """The variance that is reached for each target."""
    prices: Array
    """How many units the sample would grow by, if the target's standard error had to be 1% less."""


def spreads(x: Array, strata: Groups, groups: Groups) -> sparse.csr_array:
    """N_h^2 S_hj^2, where S_hj is the standard deviation in stratum h of x 1(unit is in group j)."""
    stratum, group, codes = strata.pairs(groups)
    counts = np.bincount(codes)
    means = np.bincount(codes, x) / counts
    whole = strata.sizes[stratum].astype(float)
    squares = np.bincount(codes, (x - means[codes]) ** 2) + counts * means**2 * (1 - counts / whole)
    return sparse.csr_array((ratio(whole**2 * squares, whole - 1), (stratum, group)), shape=(len(strata), len(groups)))


def allocate_for_precision(terms: sparse.csr_array, allowed: Array, least: Array, most: Array) -> Precision:
    """The fewest units least <= n <= most for which sum_h terms_hj (1 / n_h - 1 / most_h) <= allowed_j."""
    bears_on_exact_target = terms @ (allowed <= 0).astype(float) > 0
    least = np.where(bears_on_exact_target, most, least)
    scaled = sparse.csr_array(terms.multiply(ratio(1.0, allowed)[None, :]))
    scaled.eliminate_zeros()
    multipliers = _dual(scaled, least, most)
    costs = scaled @ multipliers
    sizes = _rounded_up(scaled, multipliers, least, most)
    sizes = _pruned(scaled, costs, sizes, least, most)
    _improve(scaled, multipliers, sizes, least, most)
    variances = (1 / sizes - 1 / most) @ terms
    prices = 0.02 * multipliers  # 1% of a standard error is 2% of its variance
    return Precision(sizes, variances, prices)


def _dual(terms: sparse.csr_array, least: Array, most: Array) -> Array:
    """Lagrange's multipliers without the integers: n_h = sqrt(sum_j multiplier_j terms_hj), cut to the bounds."""
    by_target = sparse.csr_array(terms.T)
    bounds = 1 + by_target @ (1 / most)
    alone = np.maximum(by_target.sqrt().sum(axis=1) / bounds, _TINY_ROOT) ** 2  # what a target would need by itself
    unit = alone / np.sqrt(np.maximum(alone * bounds, 1))

    def objective(point: Array) -> tuple[float, Array]:
        costs = terms @ (point * unit)
        sizes = np.clip(np.sqrt(costs), least, most)
        value = (point * unit) @ bounds - (sizes + costs / sizes).sum()
        gradient = unit * (bounds - by_target @ (1 / sizes))
        return value, gradient

    start = alone / unit / 2
    limits = optimize.Bounds(0, np.inf)
    found = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=limits, options=_DUAL_OPTIONS)
    return np.asarray(found.x * unit)


def _rounded_up(terms: sparse.csr_array, multipliers: Array, least: Array, most: Array) -> Array:
    """Return whole sizes that meet every target. The multipliers are not exact, so those of missed targets grow."""
    multipliers = multipliers.copy()
    step = _FIRST_RAISE
    while True:
        sizes = np.clip(np.ceil(np.sqrt(terms @ multipliers)), least, most).astype(int)
        is_missed = (1 / sizes - 1 / most) @ terms > 1 + _SLACK
        if not is_missed.any():
            return np.asarray(sizes)
        multipliers[is_missed] += step * (multipliers[is_missed] + 1)
        step *= _RAISE_GROWTH


def _pruned(terms: sparse.csr_array, costs: Array, sizes: Array, least: Array, most: Array) -> Array:
    """Take away the units that are worth least, for as long as every target holds."""
    room = 1 + _SLACK - (1 / sizes - 1 / most) @ terms
    worths = costs + _TIE_BREAK * terms.sum(axis=1)

    def loss(stratum: int) -> float:
        return 1 / (int(sizes[stratum]) * (int(sizes[stratum]) - 1))

    queue = [(worths[stratum] * loss(stratum), stratum) for stratum in np.flatnonzero(sizes > least).tolist()]
    heapq.heapify(queue)
    while queue:
        _, stratum = heapq.heappop(queue)
        row = slice(*terms.indptr[stratum : stratum + 2])
        targets = terms.indices[row]
        left = room[targets] - loss(stratum) * terms.data[row]
        if (left >= 0).all():
            room[targets] = left
            sizes[stratum] -= 1
            if sizes[stratum] > least[stratum]:
                heapq.heappush(queue, (worths[stratum] * loss(stratum), stratum))
    return sizes


def _improve(terms: sparse.csr_array, multipliers: Array, sizes: Array, least: Array, most: Array) -> None:
    """Search each small group of linked strata for a smaller sample. The dual says where one could lie."""
    count, part = connected_components(sparse.bmat([[None, terms], [terms.T, None]]), directed=False)
    part_of_stratum, part_of_target = part[: len(sizes)], part[len(sizes) :]
    costs = terms @ multipliers
    nearest = np.clip(np.floor(0.5 + np.sqrt(0.25 + costs)), least, most)
    floors = nearest + costs / nearest
    searches = 0
    for index in range(count):
        strata = np.flatnonzero(part_of_stratum == index)
        targets = np.flatnonzero(part_of_target == index)
        if not 1 < len(strata) <= _MOST_CHOICES or searches == _MOST_SEARCHES:
            continue
        bound = (floors - costs / most)[strata].sum() - multipliers[targets].sum() * (1 + _SLACK)
        gap = sizes[strata].sum() - 1 - bound + _GAP_SLACK
        if gap < 0:
            continue
        reach = floors[strata] + gap  # a smaller sample has n + cost / n within this, in every stratum
        width = np.sqrt(np.maximum(reach**2 - 4 * costs[strata], 0))
        low = np.maximum(np.ceil((reach - width) / 2), least[strata]).astype(int)
        high = np.minimum(np.floor((reach + width) / 2), most[strata]).astype(int)
        if 0 < (high - low).sum() <= _MOST_CHOICES:
            searches += 1
            found = _branch_and_bound(terms[strata][:, targets].toarray(), low, high, most[strata])
            if found is not None and found.sum() < sizes[strata].sum():
                sizes[strata] = found


def _branch_and_bound(terms: Array, low: Array, high: Array, most: Array) -> Array | None:
    """Search for the fewest units from `low` to `high` that meet the targets; None if none are found.

    Each further unit is a choice. Its gain is less than the last one's, so counting the choices is enough.
    """
    stratum = np.repeat(np.arange(len(low)), high - low)
    before = np.concatenate([np.arange(*ends) for ends in zip(low, high, strict=True)])
    gains = terms[stratum] / (before * (before + 1.0))[:, None]
    scale = np.maximum(gains.max(axis=0), _TINY_GAIN)
    excess = (1 / low - 1 / most) @ terms - 1 - _SLACK
    needed = optimize.LinearConstraint((gains / scale).T, excess / scale)
    ones = np.ones(len(stratum))
    options = {"node_limit": _MOST_NODES, "mip_rel_gap": 0}
    found = optimize.milp(ones, constraints=needed, integrality=ones, bounds=optimize.Bounds(0, 1), options=options).x
    if found is None:
        return None
    sizes = low + np.bincount(stratum, found.round(), len(low)).astype(int)
    meets_targets = ((1 / sizes - 1 / most) @ terms <= 1 + _SLACK).all()
    return sizes if meets_targets else None
