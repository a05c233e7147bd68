"""Design variances of weighted sums, computed as in R's survey package.

For stratified simple random sampling, the formula is (B.1) of Krieg et al. Unequal probabilities use Brewer's
approximation, and a two-stage design adds the variance within the clusters. Under calibration, the formulas are applied
to regression residuals. If the sample has replicate weights, they are used instead of any formula.

A "term" is a sampled unit's contribution to an estimated total, such as its weight times its response.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.design.selection import Draws, Selection, Stages
from simstudy.errors import listing
from simstudy.indicators.definitions import SumIndicator
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.sample.units import SampledUnits

_GROUPS_PER_BLOCK = 64
"""The number of groups whose variances are computed together. Each needs a column with a row per sampled unit."""
NEGLIGIBLE_RELATIVE_SE = 1e-10
"""A standard error below this fraction of its estimate is only rounding error."""
_CERTAINTY_TOLERANCE = 1e-9
"""An inclusion probability that is this close to 1 counts as selection with certainty."""
_RANK_TOLERANCE = 1e-5
"""A singular value below this fraction of the largest is due to the rounding of the weights in their file."""
_MAX_ITERATIONS = 500
"""The limit on the iterations that recover the weights from before calibration."""


class Direct(NamedTuple):
    """The direct estimate of each domain's mean, with its design variance. Each array has one value per domain."""

    means: Array
    variances: Array
    scarcity: Array
    """The inverse of Kish's effective sample size, with the finite population correction.

    It is 0 for a fully sampled domain, and NaN if it is unknown.
    """


def variance_of_columns(sample: SampledUnits, terms: Array) -> Array:
    """Estimate the design variance of the sum of each column of `terms`, which has shape (sampled units, columns).

    The terms must already include the design weights. The result is NaN if the design declares no variance formula.
    """
    selection = sample.selection
    if not selection.has_variance:
        sample.warn("no_design_variance", "the sample design declares no variance formula")
        return np.full(terms.shape[1], np.nan)
    if replicates := selection.replicates:
        return replicates.variance((replicates.weights.T / selection.weights) @ terms, terms.sum(axis=0))
    if selection.is_rescaled:  # the estimate is the population's size times a weighted mean, so this linearises it
        weights = selection.weights * sample.domains.spread(sample.frame.domain_sizes > 0)
        terms = terms - np.outer(weights / weights.sum(), terms.sum(axis=0))
    selection = full_selection(sample)
    # The sampled units outside a subpopulation count with terms of 0.
    terms = np.pad(terms, ((0, len(selection.rows) - sample.size), (0, 0)))
    if selection.calibration:
        basis = sample.cached_for_units("calibration", lambda: _calibration_basis(sample))
        assert basis.weights is not None
        fitted = basis.vectors @ ((basis.vectors.T * ratio(basis.weights, selection.weights)) @ terms)
        terms = terms - selection.weights[:, None] * fitted
    if selection.stages and selection.stages.draws:
        return _variance_with_replacement(sample, selection.stages.draws, terms)
    if selection.stages:
        return _multistage_variance(sample, selection.stages, terms)
    strata = selection.strata
    factor, centring = _stratum_factors(sample)
    stratum_means = centring[:, None] * strata.sum(terms)
    return np.asarray(factor @ strata.sum((terms - strata.spread(stratum_means)) ** 2))


def variance_by_area(sample: SampledUnits, terms: Callable[[Array], Array]) -> Array:
    """Estimate the design variance of each area's total, from a function that gives the units' weighted terms.

    `terms` takes the numbers of some areas, and returns an array of shape (sampled units, those areas).
    """
    return _variances_in_blocks(sample, len(sample.frame.areas), terms)


def _variances_in_blocks(sample: SampledUnits, count: int, terms: Callable[[Array], Array]) -> Array:
    """Estimate the design variances of `count` totals, a block of them at a time in order to limit the memory.

    `terms` takes the numbers of some totals, and returns their weighted terms, with shape (sampled units, those
    totals).
    """
    blocks = np.split(np.arange(count), range(_GROUPS_PER_BLOCK, count, _GROUPS_PER_BLOCK))
    return np.concatenate([variance_of_columns(sample, terms(block)) for block in blocks])


def population_multipliers(sample: SampledUnits) -> Array:
    """Return each sampled unit's weight in an indicator: its value of `population.weights`, or 1 without that key."""
    return np.ones(sample.size) if sample.frame.weights is None else sample.population_weights


def full_selection(sample: SampledUnits) -> Selection:
    """Return the selection of all the units that the design drew, including any outside the analysed subpopulation."""
    whole = sample.selection.whole
    return whole.selection if whole else sample.selection


def degrees_of_freedom(sample: SampledUnits, groups: Groups) -> Array:
    """Return the design degrees of freedom of each group of sampled units, as in R's survey package.

    They are the group's number of primary sampling units (clusters, or else units) minus its number of strata. With
    replicate weights, they are the rank of the group's replicate weights minus 1.
    """
    selection = sample.selection
    if replicates := selection.replicates:
        return np.array([_rank(replicates.weights[rows]) - 1 for rows in groups.members()])

    def count_cells(cells: Groups) -> Array:
        """Return the number of different cells in which each group has units."""
        return np.bincount(np.unique(groups.codes * len(cells) + cells.codes) // len(cells), minlength=len(groups))

    clusters = selection.stages.clusters if selection.stages else None
    if clusters is None:
        return np.asarray(groups.sizes - count_cells(selection.strata))
    # A cluster that is selected with certainty counts as a stratum, and what is drawn in it as primary sampling units.
    assert selection.stages
    inner = selection.stages.second_stage or Groups(np.arange(sample.size), ("",) * sample.size)
    is_certain = selection.stages.probabilities >= 1 - _CERTAINTY_TOLERANCE
    sampling_units = Groups(
        np.where(is_certain, len(clusters) + inner.codes, clusters.codes),
        ("",) * (len(clusters) + len(inner)),
    )
    variance_strata = Groups(
        np.where(is_certain, len(selection.strata) + clusters.codes, selection.strata.codes),
        ("",) * (len(selection.strata) + len(clusters)),
    )
    return np.asarray(count_cells(sampling_units) - count_cells(variance_strata))


def _rank(weights: Array) -> int:
    """Return the numerical rank of a matrix of replicate weights, with shape (units, replicates)."""
    if not len(weights):
        return 0
    values = np.linalg.svd(weights, compute_uv=False)
    return int(np.count_nonzero(values > _RANK_TOLERANCE * values[0]))


def _calibration_basis(sample: SampledUnits) -> Basis:
    """Return the basis for the weighted regression on the calibration variables, whose residuals give the variance."""
    selection, whole = full_selection(sample), sample.selection.whole
    x = whole.x if whole else sample.matrix(str(selection.calibration))
    assert x is not None
    basis = orthonormal_basis(x)
    return basis.weighted(
        selection.weights if selection.weights.min() >= 0 else weights_before_calibration(selection, x)
    )


def weights_before_calibration(selection: Selection, x: Array) -> Array:
    """Estimate the design weights d from linearly calibrated weights d (1 + x'l), for the calibration variables x.

    They are needed when some calibrated weights are negative, because a regression cannot use those. d is assumed to be
    constant within each cluster, or else within each stratum. d and l are fitted alternately.
    """
    cells = (selection.stages and selection.stages.clusters) or selection.strata
    basis = orthonormal_basis(np.column_stack([np.ones(len(x)), x]))
    weights = selection.weights
    before = cells.spread(ratio(cells.sum(np.abs(weights)), cells.sizes))
    for _ in range(_MAX_ITERATIONS):
        factors = ratio(weights, before)
        factors -= basis.residuals(factors)
        previous = before
        before = np.abs(cells.spread(ratio(cells.sum(weights * factors), cells.sum(factors**2))))
        before *= previous.sum() / before.sum()
        if np.allclose(previous, before, rtol=1e-10, atol=0):
            break
    return np.asarray(before)


def variance_by_group(sample: SampledUnits, terms: Array, groups: Groups) -> Array:
    """Estimate the design variance of each group's sum of `terms`, which holds one weighted term per sampled unit.

    A group without sampled units gets NaN.
    """
    if not sample.selection.is_simple:
        variances = _variances_in_blocks(
            sample, len(groups), lambda block: (groups.codes[:, None] == block) * terms[:, None]
        )
        return np.where(groups.sizes > 0, variances, np.nan)
    factor, centring = _stratum_factors(sample)
    stratum, group, pair_of_unit = sample.selection.strata.pairs(groups)
    # The terms are centred first, because a difference of large sums of squares would leave rounding error.
    counts, sums = np.bincount(pair_of_unit), np.bincount(pair_of_unit, terms)
    within_pairs = np.bincount(pair_of_unit, (terms - (sums / counts)[pair_of_unit]) ** 2)
    squares = within_pairs + (1 / counts - centring[stratum]) * sums**2
    variances = np.bincount(group, factor[stratum] * squares, len(groups))
    return np.where(groups.sizes > 0, variances, np.nan)


def mean_variances(sample: SampledUnits, y: Array, weights: Array, groups: Groups) -> tuple[Array, Array]:
    """Return each group's weighted mean of `y`, and the design variance of that mean by Taylor linearisation."""
    weight_sums = groups.sum(weights)
    means = ratio(groups.sum(weights * y), weight_sums, np.nan)
    variances = variance_by_group(sample, weights * (y - groups.spread(means)) / groups.spread(weight_sums), groups)
    if (stages := sample.selection.stages) and stages.clusters:
        # For a group inside one cluster, use the variance given that the cluster is drawn, however rare that is.
        is_inside_one = groups.take(groups.cross(stages.clusters).firsts).sizes == 1
        is_plain = sample.selection.calibration is None and sample.selection.replicates is None
        variances = np.where(is_inside_one, ratio(variances * is_plain, stages.probabilities[groups.firsts]), variances)
    return means, variances


def indicator_variances(sample: SampledUnits, weights: Array) -> dict[str, Array]:
    """Return the design variances of the direct estimates by area, for each indicator that is a sum or a mean.

    The keys are the indicators' names. In an area without sampled units, a total has the variance 0, and a mean has
    NaN.
    """
    variances = {}
    for indicator in sample.targets.sums:
        terms = sample.targets.terms(indicator, sample.y, sample)
        if indicator.is_mean:
            variances[indicator.name] = mean_variances(sample, terms, weights, sample.areas)[1]
        else:
            total_variances = variance_by_group(sample, weights * terms, sample.areas)
            variances[indicator.name] = (
                np.nan_to_num(total_variances) if sample.selection.has_variance else total_variances
            )
    return variances


def direct_estimates(sample: SampledUnits, indicator: SumIndicator) -> Direct:
    """Return each domain's design-weighted mean of the indicator's unit values, with its design variance."""
    domains = sample.domains
    weights = sample.weights
    scarcity = ratio(domains.sum(weights * np.maximum(weights - 1, 0)), domains.sum(weights) ** 2, np.nan)
    from_sample_sizes = ratio(1 - ratio(domains.sizes, sample.frame.domain_sizes), domains.sizes)
    scarcity = np.where(scarcity == 0, from_sample_sizes, scarcity)
    scarcity[domains.sizes == sample.frame.domain_sizes] = 0
    terms = sample.targets.terms(indicator, sample.y, sample)
    return Direct(*mean_variances(sample, terms, weights * population_multipliers(sample), domains), scarcity)


def direct_indicators(sample: SampledUnits) -> tuple[Array, Array]:
    """Return the direct estimates of all the indicators, and their variances, each of shape (indicators, areas).

    A variance is NaN if the indicator is not a sum or a mean, if the area has no degrees of freedom, or if the variance
    is no more than rounding error.
    """
    weights = sample.weights if sample.source.weights is None else sample.weights * sample.population_weights
    values = np.array(list(sample.targets.of(sample.y, weights, sample.areas, sample).values()))
    sum_variances = indicator_variances(sample, weights)
    unknown = np.full(len(sample.areas), np.nan)
    variances = np.array([sum_variances.get(name, unknown) for name in sample.targets.names])
    is_known = (variances > (NEGLIGIBLE_RELATIVE_SE * values) ** 2) & (degrees_of_freedom(sample, sample.areas) > 0)
    return values, np.where(is_known, variances, np.nan)


def warn_of_single_unit_strata(sample: SampledUnits, effect: str) -> None:
    """Record a warning that names the strata with only one sampled unit or cluster, unless they are fully sampled.

    `effect` is the start of the message, such as "a total's variance is overstated for".
    """
    selection = full_selection(sample)
    strata, stages = selection.strata, selection.stages
    if stages and stages.is_poisson:
        return
    draw_counts = strata.take(stages.clusters.firsts).sizes if stages and stages.clusters else strata.sizes
    if (
        is_single := (draw_counts == 1) & ((selection.stratum_sizes > strata.sizes + 1e-9) | (not selection.has_fpc))
    ).any():
        names = listing(np.array(strata.labels)[is_single])
        sample.warn("single_unit_stratum", f"{effect} strata with one sampled unit or cluster: {names}")


def _stratum_factors(sample: SampledUnits) -> tuple[Array, Array]:
    """Return two factors per stratum for the variance under stratified simple random sampling.

    The first is n (1 - n / N) / (n - 1), which multiplies the sum of squares. The second is 1 / n, which turns the
    stratum's sum into its mean. For a single sampled unit they are 1 - 1 / N and 0. Its deviation is thus measured from
    0, which overstates the variance.
    """
    selection = full_selection(sample)
    sizes = selection.strata.sizes
    unsampled_share = np.maximum(1 - ratio(sizes, selection.stratum_sizes, 1.0), 0) if selection.has_fpc else 1.0
    warn_of_single_unit_strata(sample, "a total's variance is overstated for")
    return unsampled_share * sizes / np.maximum(sizes - 1, 1), (sizes > 1) / np.maximum(sizes, 1)


def _multistage_variance(sample: SampledUnits, stages: Stages, terms: Array) -> Array:
    """Estimate the variance of each column's sum of weighted terms, under unequal probabilities or clustering.

    The first stage uses Brewer's approximation, or the exact formula of Poisson sampling. If the clusters are
    subsampled, the variance within them is added.
    """
    strata = full_selection(sample).strata
    if second := stages.second_stage:  # the total of each second-stage unit takes the place of its units
        strata, stages, terms = strata.take(second.firsts), stages.take(second.firsts), second.sum(terms)
    probabilities = stages.probabilities
    within_variance = 0.0
    if (clusters := stages.clusters) and stages.within is not None:
        sums = clusters.sum(terms)
        sizes = clusters.sizes
        unsampled = 1 - stages.within[clusters.firsts]
        # The variance within a cluster cannot be estimated from one unit. Such a cluster is treated as drawn with
        # replacement (probability 0), because that formula does not need it.
        probabilities = np.where((sizes == 1) & (unsampled > 0), 0.0, probabilities[clusters.firsts])
        squares = clusters.sum((terms - clusters.spread(sums / sizes[:, None])) ** 2)
        within_variance = (probabilities * unsampled * ratio(sizes, sizes - 1.0)) @ squares
        strata = strata.take(clusters.firsts)
        terms = sums
    elif clusters:
        strata, probabilities, terms = strata.take(clusters.firsts), probabilities[clusters.firsts], clusters.sum(terms)
    if stages.is_poisson:
        return np.asarray((1 - probabilities) @ terms**2 + within_variance)
    return np.asarray(_first_stage_variance(sample, strata, probabilities, terms) + within_variance)


def _variance_with_replacement(sample: SampledUnits, draws: Draws, terms: Array) -> Array:
    """Estimate the variance of each column's sum as Hansen and Hurwitz (1943) do, with every draw counted by itself."""
    by_draw = draws.first_stage.sum(draws.shares[:, None] * terms[draws.units])
    return _first_stage_variance(sample, draws.strata, np.zeros(len(by_draw)), by_draw)


def _first_stage_variance(sample: SampledUnits, strata: Groups, probabilities: Array, terms: Array) -> Array:
    """Apply Brewer's approximation to the first-stage units, for each of which the arguments have one row."""
    is_random = probabilities < 1 - _CERTAINTY_TOLERANCE
    counts = strata.sum(is_random)
    if (counts == 1).any():
        names = listing(np.array(strata.labels)[counts == 1])
        sample.warn(
            "single_unit_stratum",
            f"a total's variance is overstated for strata with only one unit or cluster drawn at random: {names}",
        )
    centres = strata.sum(terms * is_random[:, None]) * ((counts > 1) / np.maximum(counts, 1))[:, None]
    factors = is_random * (1 - probabilities) * strata.spread(counts / np.maximum(counts - 1, 1))
    return np.asarray(factors @ (terms - strata.spread(centres)) ** 2)
