"""Turning a list of drawn rows and weights, which a user's function or file supplies, into a `Selection`."""

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.design.samplers.base import DesignVariance
from simstudy.design.selection import Draws, Selection, Stages


def listed_selection(
    rows: Array,
    weights: Array,
    strata: Groups,
    clusters: Groups | None,
    variance: DesignVariance | None,
    observed: Array | None = None,
) -> Selection:
    """Sort the draws into the frame's order, merge those of the same row, and describe them for `variance`.

    Each argument has one entry for each draw. A repeated row's weights are added up, and its `observed` responses are
    averaged with those weights, so that the weighted total stays the same.
    """
    unique_rows, first_draws, unit_of_draw = np.unique(rows, return_index=True, return_inverse=True)
    unit_weights = np.bincount(unit_of_draw, weights, len(unique_rows))
    shares = weights / unit_weights[unit_of_draw]
    if observed is not None:
        observed = np.bincount(unit_of_draw, shares * observed, len(unique_rows))
    unit_strata = strata.take(first_draws)
    first_stage = strata.cross(clusters) if clusters else Groups(np.arange(len(rows)), ("",) * len(rows))
    unit_clusters = first_stage.take(first_draws).without_empty() if clusters else None
    stages = None
    if variance is DesignVariance.WITH_REPLACEMENT:
        if clusters:
            first_stage = _by_draw_of_cluster(first_stage, unit_of_draw)
        draws = Draws(unit_of_draw, shares, first_stage, strata.take(first_stage.firsts))
        stages = Stages(unit_clusters, np.zeros(len(unique_rows)), draws=draws)
    elif unit_clusters or variance is DesignVariance.POISSON:
        probabilities = _first_stage_probabilities(unit_weights, unit_clusters)
        stages = Stages(unit_clusters, probabilities, is_poisson=variance is DesignVariance.POISSON)
    return Selection(unique_rows, unit_weights, unit_strata, unit_strata.sum(unit_weights), stages, observed=observed)


def _by_draw_of_cluster(clusters: Groups, units: Array) -> Groups:
    """Split each cluster that lists all its units k times into its k draws. Both arguments are by row."""
    entries = clusters.cross(Groups.of_numbers(units))
    repeats = entries.spread(entries.sizes)
    is_even = clusters.spread(clusters.sum(repeats != clusters.spread(repeats[clusters.firsts])) == 0)
    occurrence = np.empty(len(units))
    occurrence[entries.order] = np.arange(len(units)) - np.repeat(entries.bounds[:-1], entries.sizes)
    return clusters.cross(Groups.of_numbers(occurrence * is_even))


def _first_stage_probabilities(weights: Array, clusters: Groups | None) -> Array:
    """Return 1 / weight for each unit, or for its cluster the inverse of the cluster's smallest weight."""
    if clusters:
        weights = clusters.spread(np.minimum.reduceat(weights[clusters.order], clusters.bounds[:-1]))
    return np.asarray(np.minimum(ratio(1.0, weights), 1))
