"""Compiled matrix algebra for the Newton steps of `random_slopes`, on one small matrix for each domain."""

import math

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.compiled import kernel


@kernel
def _multiply_into(a: Array, b: Array, out: Array) -> None:
    """Write the matrix product a @ b into `out`, for as many rows and columns as `out` has.

    If the inner dimensions differ, the smaller one is used.
    """
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(min(a.shape[1], b.shape[0])):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@kernel
def _partial_cholesky(matrix: Array, count: int) -> float:
    """Do the first `count` steps of a Cholesky factorisation in place, and return that block's log determinant.

    Only the upper triangle is used. Afterwards the first `count` rows hold the Cholesky factor, and the rows below hold
    the Schur complement. The result is NaN if the leading block is not positive definite.
    """
    size = matrix.shape[1]
    log_determinant = 0.0
    for k in range(count):
        log_determinant += math.log(matrix[k, k]) if matrix[k, k] > 0 else np.nan
        scale = 1 / math.sqrt(abs(matrix[k, k]))
        for j in range(k, size):
            matrix[k, j] *= scale
        for i in range(k + 1, len(matrix)):
            factor = matrix[k, i]
            for j in range(i, size):
                matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@kernel
def absorb_random_effects(products: Array, root: Array) -> tuple[Array, Array, float]:
    """Turn each domain's cross-products [Z X y]' [Z X y] into [Z X y]' V^-1 [Z X y], by Woodbury's identity.

    `products` has shape (domains, size, size), and V = I + Z root root' Z'. There are three results:

    1. The new cross-products, in the same shape.
    2. The upper Cholesky factor of their sum over the domains, for the columns [X y]. Its last diagonal entry is
       left as the residual sum of squares, without the square root.
    3. log det V + log det X' V^-1 X.
    """
    domains, size, _ = products.shape
    q = len(root)
    absorbed = np.empty(products.shape)
    total = np.zeros((size - q, size - q))
    log_determinants = 0.0
    bordered = np.empty((q + size, q + size))
    products_root = np.empty((size, q))
    root_products_root = np.empty((q, q))
    root_transposed = root.T.copy()
    for d in range(domains):
        _multiply_into(products[d], root, products_root)
        _multiply_into(root_transposed, products_root, root_products_root)
        for i in range(q):
            for j in range(q):
                bordered[i, j] = root_products_root[i, j] + (i == j)
            for j in range(size):
                bordered[i, q + j] = products_root[j, i]
        for i in range(size):
            for j in range(i, size):
                bordered[q + i, q + j] = products[d, i, j]
        log_determinants += _partial_cholesky(bordered, q)
        for i in range(size):
            for j in range(i, size):
                absorbed[d, i, j] = absorbed[d, j, i] = bordered[q + i, q + j]
                if i >= q:
                    total[i - q, j - q] += absorbed[d, i, j]
    return absorbed, total, log_determinants + _partial_cholesky(total, size - q - 1)


@kernel
def paired_traces(first: Array, second: Array, pairs: Array) -> Array:
    """Return the sum over domains of tr(E_ij A E_kl B), for every two index pairs (i, j) and (k, l) in `pairs`.

    E_ij is the symmetric matrix e_i e_j' + e_j e_i'. `first` holds A and `second` holds B, each with shape (q, q,
    domains). The result has shape (pairs, pairs).
    """
    traces = np.empty((len(pairs), len(pairs)))
    for a in range(len(pairs)):
        for b in range(a + 1):
            i, j = pairs[a, 0], pairs[a, 1]
            k, m = pairs[b, 0], pairs[b, 1]
            total = 0.0
            for d in range(first.shape[2]):
                total += first[j, k, d] * second[m, i, d] + first[j, m, d] * second[k, i, d]
                total += first[i, k, d] * second[m, j, d] + first[i, m, d] * second[k, j, d]
            traces[a, b] = traces[b, a] = total
    return traces


@kernel
def paired_sums(matrices: Array, pairs: Array) -> Array:
    """Return the sum over domains of L' E_ij L, for each index pair (i, j) in `pairs`.

    E_ij is the symmetric matrix e_i e_j' + e_j e_i'. `matrices` holds L, with shape (q, size, domains). The result has
    shape (pairs, size, size).
    """
    size = matrices.shape[1]
    sums = np.empty((len(pairs), size, size))
    for a in range(len(pairs)):
        i, j = pairs[a, 0], pairs[a, 1]
        for r in range(size):
            for s in range(r + 1):
                total = 0.0
                for d in range(matrices.shape[2]):
                    total += matrices[i, r, d] * matrices[j, s, d] + matrices[j, r, d] * matrices[i, s, d]
                sums[a, r, s] = sums[a, s, r] = total
    return sums
