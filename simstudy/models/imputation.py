"""Variances within cells, such as strata, and their imputation where a cell's variance is missing."""

from collections.abc import Sequence

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio


def cell_variances(values: Array, cells: Groups) -> Array:
    """Return the variance of `values` in each cell, with divisor n - 1; NaN where a cell has under two units."""
    # Subtracting one of the cell's values first gives a constant cell a variance of exactly 0.
    offsets = values - cells.spread(values[cells.firsts])
    centred = offsets - cells.spread(ratio(cells.sum(offsets), cells.sizes))
    return ratio(cells.sum(centred**2), np.maximum(cells.sizes - 1, 0), np.nan)


def impute_variances(variances: Array, factors: Sequence[Array]) -> Array:
    """Replace each missing variance (NaN) by its prediction from a regression of the log variances on factors.

    The regression has a main effect for each factor (Bocci and Smith, section 3.2), and is fitted to the positive
    variances. `variances` has one value for each cell, and each array in `factors` has one level code for each cell. A
    level without a positive variance counts as an average level. If no variance is positive, each NaN becomes 1.
    """
    is_missing = np.isnan(variances)
    is_positive = variances > 0
    if not is_missing.any() or not is_positive.any():
        return np.nan_to_num(variances, nan=1.0)
    columns = [np.ones((len(variances), 1))]
    for codes in factors:
        indicators = (codes[:, None] == np.unique(codes[is_positive])).astype(float)
        indicators[~indicators.any(axis=1)] = 1 / indicators.shape[1]
        columns.append(indicators)
    x = np.hstack(columns)
    effects = np.linalg.lstsq(x[is_positive], np.log(variances[is_positive]), rcond=None)[0]
    return np.where(is_missing, np.exp(x @ effects), variances)
