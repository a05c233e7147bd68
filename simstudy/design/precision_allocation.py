"""The smallest stratified sample that meets several variance targets at once (Bethel 1989; Chromy 1987).

The problem is first solved without the restriction to whole numbers, through its Lagrangian dual. That solution is
rounded up, spare units are removed, and small groups of strata are searched for a still smaller sample.

In the private functions, `terms` has the shape (strata, targets) and is scaled so that every target is met when its
variance, sum_h terms_hj (1 / n_h - 1 / N_h), is at most 1.
"""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from simstudy.base.arrays import Array, Groups, ratio

_VARIANCE_TOLERANCE = 1e-9
"""A variance may exceed its target by this fraction, so that rounding error does not cost an extra unit."""
_MAX_CHOICES = 400
"""A group of linked strata is searched only if it has at most this many strata and undecided units.

A larger group keeps its rounded allocation, which is within a few units of the optimum.
"""
_MAX_NODES = 2000
"""A branch-and-bound search stops after this many nodes, because proving the optimum can take very long."""
_MAX_SEARCHES = 60
"""At most this many groups of strata are searched, so that planning stays quick however many groups there are."""
_DUAL_OPTIONS = {"maxiter": 400, "ftol": 1e-13, "gtol": 1e-7}
"""The optimiser's options for the dual. They are tight, because a good lower bound spares most groups a search."""
_FIRST_INCREASE = 1e-3
"""The fraction by which a missed target's multiplier first grows. It is small, because the dual is nearly exact."""
_INCREASE_GROWTH = 1.5
"""Each increase of a multiplier is this many times the previous one, so that a poor multiplier needs few rounds."""
_TIE_BREAK = 1e-9
"""Added to every multiplier when units are ranked for removal, to order the strata whose multipliers are all 0."""
_BOUND_TOLERANCE = 1e-6
"""The dual's lower bound is relaxed by this fraction of a unit, so that rounding error rules out no allocation."""
_MIN_ROOT = 1e-100
"""Replaces 0 as the square root of the first multiplier of a target without variance, to avoid dividing by 0."""
_MIN_SCALE = 1e-12
"""The smallest number by which a constraint is divided. It avoids 0 when no undecided unit affects the target."""


@dataclass(frozen=True)
class PrecisionAllocation:
    """An allocation of the sample to strata that meets every variance target."""

    sizes: Array
    """Each stratum's sample size."""
    variances: Array
    """The variance that this allocation achieves for each target."""
    marginal_units: Array
    """For each target, the number of further units that would be needed to make its standard error 1% smaller."""


def variance_terms(x: Array, strata: Groups, groups: Groups) -> sparse.csr_array:
    """Return each stratum's term N_h^2 S_hj^2 in the variance of each group's estimated total of `x`.

    The result has the shape (strata, groups). S_hj is the standard deviation in stratum h of the variable that equals x
    for the units of group j, and 0 for the other units.
    """
    stratum, group, cell_of_unit = strata.pairs(groups)
    counts = np.bincount(cell_of_unit)
    means = np.bincount(cell_of_unit, x) / counts
    stratum_sizes = strata.sizes[stratum].astype(float)
    sums_of_squares = np.bincount(cell_of_unit, (x - means[cell_of_unit]) ** 2) + counts * means**2 * (
        1 - counts / stratum_sizes
    )
    return sparse.csr_array(
        (ratio(stratum_sizes**2 * sums_of_squares, stratum_sizes - 1), (stratum, group)),
        shape=(len(strata), len(groups)),
    )


def allocate_for_precision(
    terms: sparse.csr_array, allowed_variances: Array, min_sizes: Array, stratum_sizes: Array
) -> PrecisionAllocation:
    """Find the smallest stratified sample in which no target's variance exceeds its allowed value.

    `terms` has the shape (strata, targets), as `spreads` returns it. The variance for target j is sum_h terms_hj (1 /
    n_h - 1 / N_h), where N_h is in `stratum_sizes`. Each sample size n_h lies between its value in `min_sizes` and N_h.
    """
    # A stratum must be taken in full if it contributes to a target that allows no variance.
    needs_census = terms @ (allowed_variances <= 0).astype(float) > 0
    min_sizes = np.where(needs_census, stratum_sizes, min_sizes)
    scaled = sparse.csr_array(terms.multiply(ratio(1.0, allowed_variances)[None, :]))
    scaled.eliminate_zeros()
    multipliers = _solve_dual(scaled, min_sizes, stratum_sizes)
    costs = scaled @ multipliers
    sizes = _round_up(scaled, multipliers, min_sizes, stratum_sizes)
    sizes = _remove_spare_units(scaled, costs, sizes, min_sizes, stratum_sizes)
    _search_linked_strata(scaled, multipliers, sizes, min_sizes, stratum_sizes)
    variances = (1 / sizes - 1 / stratum_sizes) @ terms
    marginal_units = 0.02 * multipliers  # 1% of a standard error is 2% of its variance
    return PrecisionAllocation(sizes, variances, marginal_units)


def _solve_dual(terms: sparse.csr_array, min_sizes: Array, stratum_sizes: Array) -> Array:
    """Return each target's Lagrange multiplier for the allocation problem in which sample sizes need not be whole.

    The multipliers give the sample sizes n_h = sqrt(sum_j multiplier_j terms_hj), clipped to their bounds.
    """
    by_target = sparse.csr_array(terms.T)
    bounds = 1 + by_target @ (1 / stratum_sizes)
    # The multiplier that each target would have if it were the only one. It sets the optimiser's start and scale.
    separate_multipliers = np.maximum(by_target.sqrt().sum(axis=1) / bounds, _MIN_ROOT) ** 2
    scales = separate_multipliers / np.sqrt(np.maximum(separate_multipliers * bounds, 1))

    def objective(point: Array) -> tuple[float, Array]:
        costs = terms @ (point * scales)
        sizes = np.clip(np.sqrt(costs), min_sizes, stratum_sizes)
        value = (point * scales) @ bounds - (sizes + costs / sizes).sum()
        gradient = scales * (bounds - by_target @ (1 / sizes))
        return value, gradient

    start = separate_multipliers / scales / 2
    limits = optimize.Bounds(0, np.inf)
    solution = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=limits, options=_DUAL_OPTIONS)
    return np.asarray(solution.x * scales)


def _round_up(terms: sparse.csr_array, multipliers: Array, min_sizes: Array, stratum_sizes: Array) -> Array:
    """Return whole sample sizes that meet every target, by rounding up those that the multipliers give.

    The multipliers are not exact, so those of missed targets are increased until every target is met.
    """
    multipliers = multipliers.copy()
    step = _FIRST_INCREASE
    while True:
        sizes = np.clip(np.ceil(np.sqrt(terms @ multipliers)), min_sizes, stratum_sizes).astype(int)
        is_missed = (1 / sizes - 1 / stratum_sizes) @ terms > 1 + _VARIANCE_TOLERANCE
        if not is_missed.any():
            return np.asarray(sizes)
        multipliers[is_missed] += step * (multipliers[is_missed] + 1)
        step *= _INCREASE_GROWTH


def _remove_spare_units(
    terms: sparse.csr_array, costs: Array, sizes: Array, min_sizes: Array, stratum_sizes: Array
) -> Array:
    """Remove sampled units one at a time, the least useful first, as long as every target is still met.

    `costs` holds sum_j multiplier_j terms_hj for each stratum. `sizes` is changed in place, and returned.
    """
    spare_variance = 1 + _VARIANCE_TOLERANCE - (1 / sizes - 1 / stratum_sizes) @ terms
    importance = costs + _TIE_BREAK * terms.sum(axis=1)

    def loss(stratum: int) -> float:
        """Return the increase in 1 / n_h when the stratum loses one unit."""
        return 1 / (int(sizes[stratum]) * (int(sizes[stratum]) - 1))

    queue = [(importance[stratum] * loss(stratum), stratum) for stratum in np.flatnonzero(sizes > min_sizes).tolist()]
    heapq.heapify(queue)
    while queue:
        _, stratum = heapq.heappop(queue)
        row = slice(*terms.indptr[stratum : stratum + 2])
        targets = terms.indices[row]
        remaining = spare_variance[targets] - loss(stratum) * terms.data[row]
        if (remaining >= 0).all():
            spare_variance[targets] = remaining
            sizes[stratum] -= 1
            if sizes[stratum] > min_sizes[stratum]:
                heapq.heappush(queue, (importance[stratum] * loss(stratum), stratum))
    return sizes


def _search_linked_strata(
    terms: sparse.csr_array, multipliers: Array, sizes: Array, min_sizes: Array, stratum_sizes: Array
) -> None:
    """Search each small group of linked strata for a smaller sample, and update `sizes` in place.

    Strata are linked if they contribute to a common target. The multipliers give a lower bound on a group's sample
    size, and a range for each stratum in which any smaller sample must lie.
    """
    group_count, group_of_node = connected_components(sparse.bmat([[None, terms], [terms.T, None]]), directed=False)
    group_of_stratum, group_of_target = group_of_node[: len(sizes)], group_of_node[len(sizes) :]
    costs = terms @ multipliers
    best_sizes = np.clip(np.floor(0.5 + np.sqrt(0.25 + costs)), min_sizes, stratum_sizes)
    minima = best_sizes + costs / best_sizes  # the minimum of n + cost / n over whole numbers n
    searches = 0
    for group in range(group_count):
        strata = np.flatnonzero(group_of_stratum == group)
        targets = np.flatnonzero(group_of_target == group)
        if not 1 < len(strata) <= _MAX_CHOICES or searches == _MAX_SEARCHES:
            continue
        lower_bound = (minima - costs / stratum_sizes)[strata].sum() - multipliers[targets].sum() * (
            1 + _VARIANCE_TOLERANCE
        )
        margin = sizes[strata].sum() - 1 - lower_bound + _BOUND_TOLERANCE
        if margin < 0:
            continue
        # In any smaller sample, n + cost / n is at most this limit in every stratum. Solving for n gives its range.
        limits = minima[strata] + margin
        width = np.sqrt(np.maximum(limits**2 - 4 * costs[strata], 0))
        low = np.maximum(np.ceil((limits - width) / 2), min_sizes[strata]).astype(int)
        high = np.minimum(np.floor((limits + width) / 2), stratum_sizes[strata]).astype(int)
        if 0 < (high - low).sum() <= _MAX_CHOICES:
            searches += 1
            candidate = _branch_and_bound(terms[strata][:, targets].toarray(), low, high, stratum_sizes[strata])
            if candidate is not None and candidate.sum() < sizes[strata].sum():
                sizes[strata] = candidate


def _branch_and_bound(terms: Array, low: Array, high: Array, stratum_sizes: Array) -> Array | None:
    """Search for the smallest sample that meets the targets, with each stratum's size between `low` and `high`.

    Returns the strata's sample sizes, or None if no such sample is found. Each unit above `low` is a binary variable of
    an integer program. A stratum's further units lower the variance less and less, so it is enough to count how many of
    them are chosen.
    """
    stratum = np.repeat(np.arange(len(low)), high - low)
    size_before = np.concatenate([np.arange(*ends) for ends in zip(low, high, strict=True)])
    gains = terms[stratum] / (size_before * (size_before + 1.0))[:, None]
    scale = np.maximum(gains.max(axis=0), _MIN_SCALE)
    excess = (1 / low - 1 / stratum_sizes) @ terms - 1 - _VARIANCE_TOLERANCE
    constraints = optimize.LinearConstraint((gains / scale).T, excess / scale)
    ones = np.ones(len(stratum))
    options = {"node_limit": _MAX_NODES, "mip_rel_gap": 0}
    is_chosen = optimize.milp(
        ones, constraints=constraints, integrality=ones, bounds=optimize.Bounds(0, 1), options=options
    ).x
    if is_chosen is None:
        return None
    sizes = low + np.bincount(stratum, is_chosen.round(), len(low)).astype(int)
    meets_targets = ((1 / sizes - 1 / stratum_sizes) @ terms <= 1 + _VARIANCE_TOLERANCE).all()
    return sizes if meets_targets else None
