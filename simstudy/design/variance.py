"""Design variances of weighted sums under stratified simple random sampling (Krieg et al. (B.1))."""

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.design.sample import Sample
from simstudy.errors import listing


def variance_of_columns(sample: Sample, terms: Array) -> Array:
    """Of the sum of each column of weighted terms."""
    factor, centring = _stratum_factors(sample)
    strata = sample.selection.strata
    return np.asarray(factor @ strata.sum((terms - strata.spread(centring[:, None] * strata.sum(terms))) ** 2))


def variance_by_group(sample: Sample, terms: Array, groups: Groups) -> Array:
    """Of the sum of the weighted terms in each group; NaN for a group without sampled units."""
    factor, centring = _stratum_factors(sample)
    pairs, pair_of_unit = np.unique(sample.selection.strata.codes * len(groups) + groups.codes, return_inverse=True)
    stratum, group = np.divmod(pairs, len(groups))
    spread = np.bincount(pair_of_unit, terms**2) - centring[stratum] * np.bincount(pair_of_unit, terms) ** 2
    return np.where(groups.sizes > 0, np.bincount(group, factor[stratum] * np.maximum(spread, 0), len(groups)), np.nan)


def mean_variances(sample: Sample, y: Array, weights: Array, groups: Groups) -> tuple[Array, Array]:
    """Each group's weighted mean, and its linearised variance."""
    mass = groups.sum(weights)
    means = ratio(groups.sum(weights * y), mass, np.nan)
    return means, variance_by_group(sample, weights * (y - groups.spread(means)) / groups.spread(mass), groups)


def direct_means(sample: Sample) -> tuple[Array, Array]:
    """Each domain's design-weighted mean of the response and its design variance; NaN for an unsampled domain."""
    return mean_variances(sample, sample.y, sample.weights, sample.domains)


def note_lone_units(sample: Sample, effect: str) -> None:
    strata = sample.selection.strata
    if (lonely := (strata.sizes == 1) & (sample.selection.stratum_sizes > 1 + 1e-9)).any():
        names = listing(np.array(strata.labels)[lonely])
        sample.warn("single_unit_stratum", f"{effect} strata with one sampled unit: {names}")


def _stratum_factors(sample: Sample) -> tuple[Array, Array]:
    """n (1 - n / N) / (n - 1), and 1 / n. A lone unit is measured from 0, which errs on the high side."""
    sizes = sample.selection.strata.sizes
    unsampled_share = np.maximum(1 - ratio(sizes, sample.selection.stratum_sizes, 1.0), 0)
    note_lone_units(sample, "a total's variance is overstated for")
    return unsampled_share * sizes / np.maximum(sizes - 1, 1), (sizes > 1) / np.maximum(sizes, 1)
