"""Design variances of weighted sums, as R's survey package has them.

Stratified simple random sampling is Krieg et al. (B.1). Unequal probabilities use Brewer's approximation, and two
stages add the variance within the clusters. Calibration takes residuals first; replicate weights replace all that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.design.selection import Selection, Stages
from simstudy.errors import listing
from simstudy.indicators.definitions import SumIndicator
from simstudy.models.least_squares import Basis, orthonormal_basis
from simstudy.sample.units import SampledUnits

_COLUMNS_AT_ONCE = 64
"""How many groups' variances are worked out together, each needing a column as long as the sample."""
NOISE = 1e-10
"""A standard error below this share of its estimate is rounding error."""
_CERTAIN = 1e-9
"""A chance that is this close to 1 is certainty."""
_RANK_TOLERANCE = 1e-5
"""A singular value below this share of the largest comes from rounding in the file."""
_MOST_TURNS = 500


class Direct(NamedTuple):
    """Each domain's direct estimate of a mean."""

    means: Array
    variances: Array
    scarcity: Array
    """Kish's 1 / n with the finite population correction: 0 for a census, and NaN if it is unknown."""


def variance_of_columns(sample: SampledUnits, terms: Array) -> Array:
    """The variance of the sum of each column of weighted terms."""
    selection = sample.selection
    if not selection.has_variance:
        sample.warn("no_design_variance", "the sample design declares no variance formula")
        return np.full(terms.shape[1], np.nan)
    if replicates := selection.replicates:
        return replicates.variance((replicates.weights.T / selection.weights) @ terms, terms.sum(axis=0))
    selection = full_selection(sample)
    terms = np.pad(terms, ((0, len(selection.rows) - sample.size), (0, 0)))
    if selection.calibration:
        basis = sample.cached_for_units("calibration", lambda: _calibration_basis(sample))
        assert basis.weights is not None
        fitted = basis.vectors @ ((basis.vectors.T * ratio(basis.weights, selection.weights)) @ terms)
        terms = terms - selection.weights[:, None] * fitted
    if selection.stages:
        return _in_stages(sample, selection.stages, terms)
    strata = selection.strata
    factor, centring = _stratum_factors(sample)
    return np.asarray(factor @ strata.sum((terms - strata.spread(centring[:, None] * strata.sum(terms))) ** 2))


def variance_by_area(sample: SampledUnits, terms: Callable[[Array], Array]) -> Array:
    """The same for each area, from a function that gives the columns of some of them."""
    return _by_blocks(sample, len(sample.frame.areas), terms)


def _by_blocks(sample: SampledUnits, count: int, terms: Callable[[Array], Array]) -> Array:
    blocks = np.split(np.arange(count), range(_COLUMNS_AT_ONCE, count, _COLUMNS_AT_ONCE))
    return np.concatenate([variance_of_columns(sample, terms(block)) for block in blocks])


def population_multipliers(sample: SampledUnits) -> Array:
    """How much each sampled unit counts in an indicator: its population weight, or else 1."""
    return np.ones(sample.size) if sample.frame.weights is None else sample.population_weights


def full_selection(sample: SampledUnits) -> Selection:
    """What the design drew: the sample, or the one of which it is a subpopulation."""
    whole = sample.selection.whole
    return whole.selection if whole else sample.selection


def degrees_of_freedom(sample: SampledUnits, groups: Groups) -> Array:
    """Each group's sampled clusters less its strata, or the rank of its replicate weights less 1, as R's survey has."""
    selection = sample.selection
    if replicates := selection.replicates:
        return np.array([_rank(replicates.weights[rows]) - 1 for rows in groups.members()])

    def count(cells: Groups) -> Array:
        return np.bincount(np.unique(groups.codes * len(cells) + cells.codes) // len(cells), minlength=len(groups))

    clusters = selection.stages.clusters if selection.stages else None
    if clusters is None:
        return np.asarray(groups.sizes - count(selection.strata))
    # A cluster that is drawn for certain is a stratum, whose units are what is drawn at random.
    assert selection.stages
    is_certain = selection.stages.probabilities >= 1 - _CERTAIN
    draws = Groups(
        np.where(is_certain, len(clusters) + np.arange(sample.size), clusters.codes),
        ("",) * (len(clusters) + sample.size),
    )
    homes = Groups(
        np.where(is_certain, len(selection.strata) + clusters.codes, selection.strata.codes),
        ("",) * (len(selection.strata) + len(clusters)),
    )
    return np.asarray(count(draws) - count(homes))


def _rank(weights: Array) -> int:
    if not len(weights):
        return 0
    values = np.linalg.svd(weights, compute_uv=False)
    return int(np.count_nonzero(values > _RANK_TOLERANCE * values[0]))


def _calibration_basis(sample: SampledUnits) -> Basis:
    selection, whole = full_selection(sample), sample.selection.whole
    x = whole.x if whole else sample.matrix(str(selection.calibration))
    assert x is not None
    basis = orthonormal_basis(x)
    return basis.weighted(
        selection.weights if selection.weights.min() >= 0 else weights_before_calibration(selection, x)
    )


def weights_before_calibration(selection: Selection, x: Array) -> Array:
    """A regression cannot use negative weights. Linear calibration made them from d (1 + x'l), so this finds that d.

    It takes d to be equal within a cluster, or else within a stratum, and fits d and l in turns.
    """
    cells = (selection.stages and selection.stages.clusters) or selection.strata
    basis = orthonormal_basis(np.column_stack([np.ones(len(x)), x]))
    weights = selection.weights
    before = cells.spread(ratio(cells.sum(np.abs(weights)), cells.sizes))
    for _ in range(_MOST_TURNS):
        factors = ratio(weights, before)
        factors -= basis.residuals(factors)
        last, before = before, np.abs(cells.spread(ratio(cells.sum(weights * factors), cells.sum(factors**2))))
        before *= last.sum() / before.sum()
        if np.allclose(last, before, rtol=1e-10, atol=0):
            break
    return np.asarray(before)


def variance_by_group(sample: SampledUnits, terms: Array, groups: Groups) -> Array:
    """The variance of the sum of the weighted terms in each group; NaN for a group without sampled units."""
    if not sample.selection.is_simple:
        variances = _by_blocks(sample, len(groups), lambda block: (groups.codes[:, None] == block) * terms[:, None])
        return np.where(groups.sizes > 0, variances, np.nan)
    factor, centring = _stratum_factors(sample)
    stratum, group, pair_of_unit = sample.selection.strata.pairs(groups)
    spread = np.bincount(pair_of_unit, terms**2) - centring[stratum] * np.bincount(pair_of_unit, terms) ** 2
    return np.where(groups.sizes > 0, np.bincount(group, factor[stratum] * np.maximum(spread, 0), len(groups)), np.nan)


def mean_variances(sample: SampledUnits, y: Array, weights: Array, groups: Groups) -> tuple[Array, Array]:
    """Each group's weighted mean, and its linearised variance."""
    mass = groups.sum(weights)
    means = ratio(groups.sum(weights * y), mass, np.nan)
    variances = variance_by_group(sample, weights * (y - groups.spread(means)) / groups.spread(mass), groups)
    if (stages := sample.selection.stages) and stages.clusters:
        # The mean of a group inside one cluster varies within that cluster alone, however rarely the cluster is drawn.
        is_inside_one = groups.take(groups.cross(stages.clusters).firsts).sizes == 1
        is_plain = sample.selection.calibration is None and sample.selection.replicates is None
        variances = np.where(is_inside_one, ratio(variances * is_plain, stages.probabilities[groups.firsts]), variances)
    return means, variances


def indicator_variances(sample: SampledUnits, weights: Array) -> dict[str, Array]:
    """The variances by area of the direct indicators that are sums. A total without sampled units has 0."""
    variances = {}
    for indicator in sample.targets.sums:
        terms = sample.targets.terms(indicator, sample.y, sample)
        if indicator.is_mean:
            variances[indicator.name] = mean_variances(sample, terms, weights, sample.areas)[1]
        else:
            of_total = variance_by_group(sample, weights * terms, sample.areas)
            variances[indicator.name] = np.nan_to_num(of_total) if sample.selection.has_variance else of_total
    return variances


def direct_estimates(sample: SampledUnits, indicator: SumIndicator) -> Direct:
    """Each domain's design-weighted mean of the indicator's terms."""
    domains = sample.domains
    weights = sample.weights
    scarcity = ratio(domains.sum(weights * np.maximum(weights - 1, 0)), domains.sum(weights) ** 2, np.nan)
    by_counts = ratio(1 - ratio(domains.sizes, sample.frame.domain_sizes), domains.sizes)
    scarcity = np.where(scarcity == 0, by_counts, scarcity)
    scarcity[domains.sizes == sample.frame.domain_sizes] = 0
    terms = sample.targets.terms(indicator, sample.y, sample)
    return Direct(*mean_variances(sample, terms, weights * population_multipliers(sample), domains), scarcity)


def direct_indicators(sample: SampledUnits) -> tuple[Array, Array]:
    """The design-weighted indicators by area, and the variances of those that are sums and have one."""
    weights = sample.weights if sample.source.weights is None else sample.weights * sample.population_weights
    values = np.array(list(sample.targets.of(sample.y, weights, sample.areas, sample).values()))
    known = indicator_variances(sample, weights)
    unknown = np.full(len(sample.areas), np.nan)
    variances = np.array([known.get(name, unknown) for name in sample.targets.names])
    is_known = (variances > (NOISE * values) ** 2) & (degrees_of_freedom(sample, sample.areas) > 0)
    return values, np.where(is_known, variances, np.nan)


def warn_of_single_unit_strata(sample: SampledUnits, effect: str) -> None:
    selection = full_selection(sample)
    strata, stages = selection.strata, selection.stages
    drawn = strata.take(stages.clusters.firsts).sizes if stages and stages.clusters else strata.sizes
    if (lonely := (drawn == 1) & (selection.stratum_sizes > strata.sizes + 1e-9)).any():
        names = listing(np.array(strata.labels)[lonely])
        sample.warn("single_unit_stratum", f"{effect} strata with one sampled unit or cluster: {names}")


def _stratum_factors(sample: SampledUnits) -> tuple[Array, Array]:
    """n (1 - n / N) / (n - 1), and 1 / n. A lone unit is measured from 0, which errs on the high side."""
    selection = full_selection(sample)
    sizes = selection.strata.sizes
    unsampled_share = np.maximum(1 - ratio(sizes, selection.stratum_sizes, 1.0), 0)
    warn_of_single_unit_strata(sample, "a total's variance is overstated for")
    return unsampled_share * sizes / np.maximum(sizes - 1, 1), (sizes > 1) / np.maximum(sizes, 1)


def _in_stages(sample: SampledUnits, stages: Stages, terms: Array) -> Array:
    strata = full_selection(sample).strata
    probabilities = stages.probabilities
    inside = 0.0
    if (clusters := stages.clusters) and stages.within is not None:
        sums = clusters.sum(terms)
        sizes = clusters.sizes
        unsampled = 1 - stages.within[clusters.firsts]
        # One unit shows nothing of the variance within its cluster. Drawing with replacement has no need of that.
        probabilities = np.where((sizes == 1) & (unsampled > 0), 0.0, probabilities[clusters.firsts])
        squares = clusters.sum((terms - clusters.spread(sums / sizes[:, None])) ** 2)
        inside = (probabilities * unsampled * ratio(sizes, sizes - 1.0)) @ squares
        strata = strata.take(clusters.firsts)
        terms = sums
    is_free = probabilities < 1 - _CERTAIN
    counts = strata.sum(is_free)
    if (counts == 1).any():
        names = listing(np.array(strata.labels)[counts == 1])
        sample.warn("single_unit_stratum", f"a total's variance is overstated for strata with one random draw: {names}")
    centres = strata.sum(terms * is_free[:, None]) * ((counts > 1) / np.maximum(counts, 1))[:, None]
    factors = is_free * (1 - probabilities) * strata.spread(counts / np.maximum(counts - 1, 1))
    return np.asarray(factors @ (terms - strata.spread(centres)) ** 2 + inside)
