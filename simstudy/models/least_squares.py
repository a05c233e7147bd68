"""An orthonormal basis for a model matrix, in which every fit is well conditioned whatever the units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array, ReadOnly, ratio
from simstudy.errors import FitError

EXACT_FIT = 1e-13
"""Residuals under this share of the response's size are only rounding error."""
_ALIASED = 1e-9
"""A column is dropped when less than this share of its length lies outside the span of those before it."""
_BLOCK = 4096
"""So many rows are multiplied at once: few enough to stay in the processor's cache."""
_FULL_LEVERAGE = 1 - 1e-10
"""A leverage from this on is 1 but for rounding error."""


@dataclass(frozen=True, eq=False)
class Basis(ReadOnly):
    """vectors = X @ to_coefficients, orthonormal under the weights if there are any."""

    vectors: Array
    to_coefficients: Array
    """The map from coordinates to coefficients, with a row of zeros for each dropped column."""
    dropped: tuple[int, ...]
    weights: Array | None = None
    signs: Array | float = 1.0
    """The vectors' squared lengths. Only negative weights can make one of them -1."""

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])

    def weighted(self, weights: Array) -> Basis:
        gram = (self.vectors.T * weights) @ self.vectors
        if weights.min(initial=1) <= 0:  # as calibrated and replicate weights may be
            lengths, axes = np.linalg.eigh(gram)
            is_kept = np.abs(lengths) > _ALIASED * np.abs(lengths).max(initial=0)
            rotation = axes[:, is_kept] / np.sqrt(np.abs(lengths[is_kept]))
            signs = np.sign(lengths[is_kept])
            return Basis(self.vectors @ rotation, self.to_coefficients @ rotation, self.dropped, weights, signs)
        rotation = np.linalg.inv(np.linalg.cholesky(gram))
        return Basis((rotation @ self.vectors.T).T, self.to_coefficients @ rotation.T, self.dropped, weights)

    def coordinates(self, y: Array) -> Array:
        return np.asarray(y @ self.vectors if self.weights is None else (self.weights * y) @ self.vectors * self.signs)

    def coefficients(self, y: Array) -> Array:
        return np.asarray(self.to_coefficients @ self.coordinates(y))

    def residuals(self, y: Array) -> Array:
        return np.asarray(y - self.vectors @ self.coordinates(y))


def orthonormal_basis(x: Array) -> Basis:
    """Return a basis for the columns. Those that the earlier ones already span are dropped, as R's lm drops them."""
    lengths = np.sqrt(np.einsum("ij,ij->j", x, x))
    kept = np.flatnonzero(lengths)
    while len(kept):
        # Judge one column at a time: what QR says after an aliased column rests on rounding error.
        head = kept[: len(x)]
        columns = x if len(head) == len(lengths) else x[:, head]
        triangle = np.triu(lapack.dgeqrf(columns)[0][: len(head)])
        aliased = np.flatnonzero(np.abs(triangle.diagonal()) < _ALIASED * lengths[head])
        if not len(aliased):
            to_coefficients = np.zeros((x.shape[1], len(head)))
            to_coefficients[head] = lapack.dtrtri(triangle)[0]
            dropped = tuple(sorted(set(range(x.shape[1])) - set(head.tolist())))
            return Basis((to_coefficients.T @ x.T).T, to_coefficients, dropped)
        kept = np.delete(kept, aliased[0])
    return Basis(np.zeros((len(x), 0)), np.zeros((x.shape[1], 0)), tuple(range(x.shape[1])))


def squared_lengths(x: Array, root: Array) -> Array:
    """x' L L' x for every row x, in blocks that stay in the processor's cache."""
    lengths = np.empty(len(x))
    for start in range(0, len(x), _BLOCK):
        block = root.T @ x[start : start + _BLOCK].T
        np.einsum("ij,ij->j", block, block, out=lengths[start : start + _BLOCK])
    return lengths


def residual_degrees(basis: Basis) -> int:
    units, rank = basis.vectors.shape
    if units <= rank or rank == 0:
        raise FitError(f"{units} sampled units cannot give {len(basis.to_coefficients)} coefficients and a variance")
    return int(units - rank)


def cooks_distances(basis: Basis, y: Array) -> Array:
    """Return Cook's distances under ordinary least squares.

    A unit that alone determines a coefficient has no residual, and gets 0.
    """
    residuals = basis.residuals(y)
    leverage = np.einsum("ij,ij->i", basis.vectors, basis.vectors)
    variance = residuals @ residuals / residual_degrees(basis)
    room = np.where(leverage < _FULL_LEVERAGE, 1 - leverage, 0.0)
    return ratio(residuals**2 * leverage, basis.rank * variance * room**2)
