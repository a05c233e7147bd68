"""Variances for cells that have none of their own."""

from collections.abc import Sequence

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio


def cell_variances(values: Array, cells: Groups) -> Array:
    """Return each cell's variance, with divisor n - 1; NaN for a cell with fewer than two units."""
    # Measured from a member, so that a constant cell has a variance of exactly 0.
    offsets = values - cells.spread(values[cells.firsts])
    centred = offsets - cells.spread(ratio(cells.sum(offsets), cells.sizes))
    return ratio(cells.sum(centred**2), np.maximum(cells.sizes - 1, 0), np.nan)


def impute_variances(variances: Array, factors: Sequence[Array]) -> Array:
    """Fill each NaN from a regression of log variance on a main effect for each factor.

    Bocci and Smith, section 3.2. A level that has no known variance counts as an average level.
    """
    unknown = np.isnan(variances)
    known = variances > 0
    if not unknown.any() or not known.any():
        return np.nan_to_num(variances, nan=1.0)
    columns = [np.ones((len(variances), 1))]
    for codes in factors:
        indicators = (codes[:, None] == np.unique(codes[known])).astype(float)
        indicators[~indicators.any(axis=1)] = 1 / indicators.shape[1]
        columns.append(indicators)
    x = np.hstack(columns)
    effects = np.linalg.lstsq(x[known], np.log(variances[known]), rcond=None)[0]
    return np.where(unknown, np.exp(x @ effects), variances)
