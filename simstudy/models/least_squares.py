"""Least squares on an orthonormal basis of the model matrix.

In this basis every fit is well conditioned, whatever the units of measurement of the columns. A fit's "coordinates" are
its coefficients on the basis vectors; its "coefficients" are those on the columns of the model matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array, ReadOnly, ratio
from simstudy.errors import FitError

EXACT_FIT = 1e-13
"""Residuals below this fraction of the response's magnitude are rounding error, so the fit counts as exact."""
_ALIASING_TOLERANCE = 1e-9
"""A column is dropped if less than this fraction of its length lies outside the span of the earlier columns."""
_BLOCK_ROWS = 4096
"""The number of rows that are multiplied at once: few enough to stay in the processor's cache."""
_FULL_LEVERAGE = 1 - 1e-10
"""A leverage at or above this value counts as 1, since the difference is rounding error."""


@dataclass(frozen=True, eq=False)
class Basis(ReadOnly):
    """An orthonormal basis for the columns of a model matrix X, with methods for least squares.

    The basis vectors are `X @ to_coefficients`. If there are weights, the vectors are orthonormal in the weighted inner
    product, and the methods do weighted least squares.
    """

    vectors: Array
    """The basis vectors as columns, with shape (units, rank)."""
    to_coefficients: Array
    """The matrix that turns coordinates in the basis into coefficients of X, with shape (columns of X, rank).

    The row of a dropped column is all zeros.
    """
    dropped: tuple[int, ...]
    """The positions of the columns of X that were dropped, because the earlier columns already span them."""
    weights: Array | None = None
    """Each unit's weight, or None for ordinary least squares."""
    signs: Array | float = 1.0
    """The weighted squared length of each basis vector. It is 1, or possibly -1 if some weights are negative."""

    @property
    def rank(self) -> int:
        """The number of basis vectors."""
        return int(self.vectors.shape[1])

    def weighted(self, weights: Array) -> Basis:
        """Return a basis for the same columns that is orthonormal under `weights`, for weighted least squares.

        There is one weight for each unit. Weights may be 0 or negative, as calibrated and replicate weights can be.
        Directions that such weights leave undetermined are omitted.
        """
        gram = (self.vectors.T * weights) @ self.vectors
        if weights.min(initial=1) <= 0:  # as calibrated and replicate weights may be
            eigenvalues, eigenvectors = np.linalg.eigh(gram)
            is_kept = np.abs(eigenvalues) > _ALIASING_TOLERANCE * np.abs(eigenvalues).max(initial=0)
            rotation = eigenvectors[:, is_kept] / np.sqrt(np.abs(eigenvalues[is_kept]))
            signs = np.sign(eigenvalues[is_kept])
            return Basis(self.vectors @ rotation, self.to_coefficients @ rotation, self.dropped, weights, signs)
        rotation = np.linalg.inv(np.linalg.cholesky(gram))
        return Basis((rotation @ self.vectors.T).T, self.to_coefficients @ rotation.T, self.dropped, weights)

    def coordinates(self, y: Array) -> Array:
        """Return the least squares coefficients of `y` on the basis vectors."""
        return np.asarray(y @ self.vectors if self.weights is None else (self.weights * y) @ self.vectors * self.signs)

    def coefficients(self, y: Array) -> Array:
        """Return the least squares coefficients of `y` on the columns of X. A dropped column gets 0."""
        return np.asarray(self.to_coefficients @ self.coordinates(y))

    def residuals(self, y: Array) -> Array:
        """Return each unit's residual from the least squares fit of `y`."""
        return np.asarray(y - self.vectors @ self.coordinates(y))


def orthonormal_basis(x: Array) -> Basis:
    """Return an orthonormal basis for the columns of a model matrix, for least squares fits.

    A column that the earlier columns already span is dropped, as in R's `lm`.

    Args:
        x: The model matrix, with shape (units, columns).

    Returns:
        A `Basis`. Its methods `coefficients(y)` and `residuals(y)` fit a response, and `weighted(weights)` gives the
            basis for weighted least squares. Its `dropped` lists the positions of the dropped columns.

    Example:
        Fit the line y = 1 + 2x with a model matrix that has a redundant column.

            >>> import numpy as np
            >>> import simstudy
            >>> x = np.array([[1.0, 0.0, 0.0], [1.0, 1.0, 2.0], [1.0, 2.0, 4.0], [1.0, 3.0, 6.0]])
            >>> basis = simstudy.orthonormal_basis(x)
            >>> basis.dropped  # the last column is twice the second
            (2,)
            >>> basis.coefficients(np.array([1.0, 3.0, 5.0, 7.0]))[:2].round(2).tolist()
            [1.0, 2.0]
    """
    lengths = np.sqrt(np.einsum("ij,ij->j", x, x))
    kept = np.flatnonzero(lengths)
    while len(kept):
        # Drop one column at a time: after an aliased column, the rest of the QR factor depends on rounding error.
        leading = kept[: len(x)]
        columns = x if len(leading) == len(lengths) else x[:, leading]
        triangle = np.triu(lapack.dgeqrf(columns)[0][: len(leading)])
        aliased = np.flatnonzero(np.abs(triangle.diagonal()) < _ALIASING_TOLERANCE * lengths[leading])
        if not len(aliased):
            to_coefficients = np.zeros((x.shape[1], len(leading)))
            to_coefficients[leading] = lapack.dtrtri(triangle)[0]
            dropped = tuple(sorted(set(range(x.shape[1])) - set(leading.tolist())))
            return Basis((to_coefficients.T @ x.T).T, to_coefficients, dropped)
        kept = np.delete(kept, aliased[0])
    return Basis(np.zeros((len(x), 0)), np.zeros((x.shape[1], 0)), tuple(range(x.shape[1])))


def quadratic_forms(x: Array, root: Array) -> Array:
    """Return x_i' L L' x_i for each row x_i of `x`, where L is the matrix `root`.

    The rows are processed in blocks that stay in the processor's cache.
    """
    lengths = np.empty(len(x))
    for start in range(0, len(x), _BLOCK_ROWS):
        block = root.T @ x[start : start + _BLOCK_ROWS].T
        np.einsum("ij,ij->j", block, block, out=lengths[start : start + _BLOCK_ROWS])
    return lengths


def residual_degrees(basis: Basis) -> int:
    """Return the residual degrees of freedom, units minus rank. Raise FitError if they or the rank are 0."""
    units, rank = basis.vectors.shape
    if units <= rank or rank == 0:
        raise FitError(
            f"{units} sampled units cannot identify the model's {len(basis.to_coefficients)} coefficients and its "
            "error variance. The model needs more units than coefficients, and a column that is not all 0"
        )
    return int(units - rank)


def cooks_distances(basis: Basis, y: Array) -> Array:
    """Return each unit's Cook's distance in the ordinary least squares fit of `y`.

    A unit that alone determines a coefficient has no residual, and gets 0.
    """
    residuals = basis.residuals(y)
    leverage = np.einsum("ij,ij->i", basis.vectors, basis.vectors)
    variance = residuals @ residuals / residual_degrees(basis)
    one_minus_leverage = np.where(leverage < _FULL_LEVERAGE, 1 - leverage, 0.0)
    return ratio(residuals**2 * leverage, basis.rank * variance * one_minus_leverage**2)
