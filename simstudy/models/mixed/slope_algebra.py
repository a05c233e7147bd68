"""The small matrix algebra of a Newton step of `random_slopes`, domain by domain."""

import math

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.compiled import kernel


@kernel
def _product(a: Array, b: Array, out: Array) -> None:
    """out = a b, for as many rows and columns as `out` has."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(min(a.shape[1], b.shape[0])):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@kernel
def _eliminate(matrix: Array, count: int) -> float:
    """Cholesky's steps on the first so many rows of an upper triangle, in place. Returns their log determinant.

    They leave the root in those rows, and the Schur complement below. It is NaN if they are not positive definite.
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
def absorb(products: Array, root: Array) -> tuple[Array, Array, float]:
    """By Woodbury, each domain's [Z X y]' V^-1 [Z X y]; the upper root of their sum for [X y]; and the log
    determinants of V and of X' V^-1 X together."""
    domains, size, _ = products.shape
    q = len(root)
    absorbed = np.empty(products.shape)
    total = np.zeros((size - q, size - q))
    determinants = 0.0
    bordered = np.empty((q + size, q + size))
    loaded = np.empty((size, q))
    core = np.empty((q, q))
    transposed = root.T.copy()
    for d in range(domains):
        _product(products[d], root, loaded)
        _product(transposed, loaded, core)
        for i in range(q):
            for j in range(q):
                bordered[i, j] = core[i, j] + (i == j)
            for j in range(size):
                bordered[i, q + j] = loaded[j, i]
        for i in range(size):
            for j in range(i, size):
                bordered[q + i, q + j] = products[d, i, j]
        determinants += _eliminate(bordered, q)
        for i in range(size):
            for j in range(i, size):
                absorbed[d, i, j] = absorbed[d, j, i] = bordered[q + i, q + j]
                if i >= q:
                    total[i - q, j - q] += absorbed[d, i, j]
    return absorbed, total, determinants + _eliminate(total, size - q - 1)


@kernel
def paired_traces(first: Array, second: Array, pairs: Array) -> Array:
    """The sum over domains (the last axis) of tr(E_ij A E_kl B), where E_ij = e_i e_j' + e_j e_i'."""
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
def paired_sums(loads: Array, pairs: Array) -> Array:
    """The sum over domains (the last axis) of L' E_ij L, for each pair."""
    size = loads.shape[1]
    sums = np.empty((len(pairs), size, size))
    for a in range(len(pairs)):
        i, j = pairs[a, 0], pairs[a, 1]
        for r in range(size):
            for s in range(r + 1):
                total = 0.0
                for d in range(loads.shape[2]):
                    total += loads[i, r, d] * loads[j, s, d] + loads[j, r, d] * loads[i, s, d]
                sums[a, r, s] = sums[a, s, r] = total
    return sums
