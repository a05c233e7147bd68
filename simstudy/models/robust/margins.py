"""The correction of `robust_ratio` for categories that cut across the domains. docs/robust_ratio.md has the formulas.

Each category's total is moved towards its difference estimator, as far as its weighted residuals are significant. The
predictions are then raked to these targets and to the domains' totals, which do not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio

_THRESHOLD = 1.5
"""A category is corrected only if its weighted residuals sum to more than this number of standard errors."""
_POOLED_UNITS = 10
"""In a category with more sampled units than this, the pooled variance is reduced in proportion to their number."""
_ROUNDS = 8
"""The number of rounds of raking. It is fixed, because the targets of several columns may contradict each other."""
_MIN_FACTOR = 0.01
"""A target is at least this fraction of the category's predictions, so that raking can always restore a domain."""


@dataclass(frozen=True, eq=False)
class MarginCorrection:
    """A correction that moves parts of each domain's total between the categories of the breakdown columns.

    It is defined on blocks. A block holds the units that share a domain and a category of every corrected column, so it
    lies within one cell of every breakdown.
    """

    blocks: Groups
    """The block of each unit of the frame."""
    share_changes: Array
    """The change in each block's share of its domain's unsampled total. The changes sum to 0 in every domain."""
    categories: tuple[Groups, ...]
    """For each corrected column, the category of each block."""
    errors: tuple[Array, ...]
    """For each corrected column, each block's part of the standard error of its category's correction."""

    def cell_changes(self, cells: Groups, domains: Groups, unsampled_totals: Array) -> Array:
        """Return what the correction adds to the total of each cell of a breakdown.

        `cells` and `domains` group the frame's units. `unsampled_totals` has each domain's estimated total minus the
        sum of its sampled responses.
        """
        changes = self.share_changes * unsampled_totals[domains.codes[self.blocks.firsts]]
        return cells.take(self.blocks.firsts).sum(changes)

    def cell_variances(self, cells: Groups) -> Array:
        """Return the sampling variance that the correction adds to the total of each cell of a breakdown."""
        block_cells = cells.take(self.blocks.firsts)
        variances = np.zeros(len(cells))
        for categories, errors in zip(self.categories, self.errors, strict=True):
            cell_of_pair, _, pair_of_block = block_cells.pairs(categories)
            variances += np.bincount(cell_of_pair, np.bincount(pair_of_block, errors) ** 2, len(cells))
        return variances


def category_targets(
    predicted: Array, residuals: Array, spreads: Array, weights: Array, categories: Groups
) -> tuple[Array, Array]:
    """Return each category's target for the total of its unsampled units, and the variance that the correction adds.

    `predicted` holds those totals before the correction. The other arguments have a value for each sampled unit, whose
    error is taken to have a standard deviation proportional to `spreads`.
    """
    excess_weights = np.maximum(weights - 1, 0)
    own = categories.sum(weights * excess_weights * residuals**2)
    pooled = categories.sum(weights * excess_weights * spreads**2) * np.mean((residuals / spreads) ** 2)
    pooled *= _POOLED_UNITS / np.maximum(categories.sum(weights > 1), _POOLED_UNITS)
    variances = np.maximum(own, pooled) * (predicted > 0)
    differences = categories.sum(excess_weights * residuals) * (predicted > 0)
    accepted_shares = np.maximum(1 - ratio(_THRESHOLD**2 * variances, differences**2, 1.0), 0)
    changes = accepted_shares * differences
    changes -= changes.sum() * ratio(variances, variances.sum())  # the grand total must not change
    return np.maximum(predicted + changes, _MIN_FACTOR * predicted), accepted_shares * variances


def rake(values: Array, margins: Sequence[tuple[Groups, Array]]) -> Array:
    """Scale non-negative values to the target sums of each grouping in turn. The last grouping's are met exactly."""
    for _ in range(_ROUNDS):
        for groups, targets in margins:
            values = values * groups.spread(ratio(targets, groups.sum(values)))
    return values
