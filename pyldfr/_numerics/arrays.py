"""Array types, and linear algebra over many small groups at once."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, eigh

# The names are for the reader: numpy's stubs lose the dtype in most expressions.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]

CHUNK_CELLS = 2**19  # 4 MB of doubles, which stays in the processor's cache
LIGHT_CELLS = 2**16  # for a pass with little arithmetic, which needs the fastest cache
_MANY_POINTS = 1000  # at which finding the distinct ones saves time
_FEW_PRODUCTS = 20_000  # are summed sooner than a sparse matrix is made; a column costs 1,000 more


def chunks(n_rows: int, width: int, cells: int = CHUNK_CELLS) -> Iterator[slice]:
    """Slices that cover `n_rows` rows, each with about `cells` cells."""
    step = max(1, cells // max(width, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def at_distinct(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """function(x), with a row for each point. Visits share their times, and so each is computed once."""
    if len(x) < _MANY_POINTS:
        return function(x)
    codes, distinct = _factorised(np.asarray(x, dtype=float).tobytes())
    return function(distinct).take(codes, axis=0)


@lru_cache(maxsize=1)  # Many functions in turn are asked for at the same times.
def _factorised(x: bytes) -> tuple[Ints, Floats]:
    return pd.factorize(np.frombuffer(x), use_na_sentinel=False)


def spread_by_group(columns: Floats, codes: Ints, n_groups: int) -> sparse.csc_matrix:
    """The transposed columns, with a copy for each group that is zero outside it: (n, a) -> (groups a, n)."""
    n, a = columns.shape
    rows = (codes[:, None] * a + np.arange(a)).ravel()
    return sparse.csc_matrix((columns.ravel(), rows, np.arange(n + 1) * a), shape=(n_groups * a, n))


def group_cross(left: Floats, right: Any, codes: Ints, n_groups: int) -> Floats:
    """left_g' right_g for each group g of rows: (n, a), (n, b) -> (groups, a, b). `right` may be sparse."""
    work = left.shape[1] * right.shape[1] * (len(left) + 1000)
    if isinstance(right, np.ndarray) and 0 < work <= _FEW_PRODUCTS:
        sums = np.zeros((n_groups, left.shape[1] * right.shape[1]))
        for j, column in enumerate(row_kronecker(left, right).T):
            sums[:, j] = np.bincount(codes, column, n_groups)
        return sums.reshape(n_groups, left.shape[1], right.shape[1])
    products = spread_by_group(left, codes, n_groups) @ right
    if sparse.issparse(products):
        products = products.toarray()
    return products.reshape(n_groups, left.shape[1], right.shape[1])


def group_sum(values: Floats, codes: Ints, n_groups: int) -> Floats:
    """Sum of the rows of each group: (n, b) -> (groups, b)."""
    if n_groups == 1:
        return values.sum(axis=0, keepdims=True)
    return group_cross(np.ones((len(codes), 1)), values, codes, n_groups)[:, 0]


def invert_each(matrices: Floats) -> tuple[Floats, float]:
    """Inverses of a stack of positive definite matrices, and the sum of their log determinants."""
    if matrices.shape[-1] > 2:
        roots = np.diagonal(np.linalg.cholesky(matrices), axis1=1, axis2=2)
        return np.linalg.inv(matrices), float(2 * np.log(roots).sum())
    determinant, adjugate = matrices.prod(axis=(1, 2)), np.ones_like(matrices)
    if matrices.shape[-1] == 2:
        a, b, d = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
        determinant, adjugate = a * d - b * b, np.stack([d, -b, -b, a], axis=1).reshape(-1, 2, 2)
    if (determinant <= 0).any() or (matrices[:, :1, :1] <= 0).any():
        raise np.linalg.LinAlgError("a matrix is not positive definite")
    return adjugate / determinant[:, None, None], float(np.log(determinant).sum())


def times_each(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its own vector: (n, a, b), (n, b) -> (n, a)."""
    return np.einsum("nab,nb->na", matrices, vectors)


def by_row(factors: Floats | float, values: Floats) -> Floats:
    """Each row of a vector or a matrix times its own factor."""
    return (values.T * factors).T


def weighted_squares(weights: Floats, columns: Floats) -> Floats:
    """columns' diag(weights) columns, from symmetric products, which cost half as much as a general one."""
    whitened = by_row(np.sqrt(np.abs(weights)), columns)
    negative = whitened[weights < 0]
    return whitened.T @ whitened - 2 * (negative.T @ negative) if len(negative) else whitened.T @ whitened


def row_dot(left: Floats, right: Floats) -> Floats:
    """The inner product of each pair of rows."""
    return np.einsum("na,na->n", left, right)


def times_triangle(columns: Floats, upper: Floats) -> Floats:
    """The product with an upper triangular matrix, at half the cost of a full one."""
    return blas.dtrmm(1.0, upper.T, columns.T, lower=True).T if columns.size else columns


def row_kronecker(left: Floats, right: Floats) -> Floats:
    """Every column of `left` times every column of `right`: (n, a), (n, b) -> (n, a b)."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def descending_eigen(matrix: Floats, most: int | None = None) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of a symmetric matrix, largest first; all, or the `most` largest."""
    n = len(matrix)
    if most and most < n:
        values, vectors = eigh(matrix, subset_by_index=(n - most, n - 1))
    else:
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def count_for_share(eigenvalues: Floats, share: float) -> int:
    """The first count whose share of the positive eigenvalues exceeds `share`."""
    positive = eigenvalues[eigenvalues > 0]
    shares = np.cumsum(positive) / (positive.sum() or 1.0)
    return min(int(np.searchsorted(shares, share, side="right")) + 1, len(positive))


def peak_signs(columns: Floats) -> Floats:
    """For each column, the sign that makes its largest entry positive."""
    peaks = columns[np.abs(columns).argmax(axis=0), np.arange(columns.shape[1])]
    return np.where(peaks < 0, -1.0, 1.0)


def null_space(rows: Floats) -> Floats:
    """Orthonormal columns that are orthogonal to the rows, by Householder's reflections."""
    return np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]


def orthonormal(functions: Floats, weights: Floats) -> Floats:
    """Gram and Schmidt's process under a quadrature. It passes over a function that adds next to nothing."""
    root, n = np.sqrt(weights), 0
    kept = np.empty(functions.shape[::-1])
    for rest in functions.T * root:
        for _ in range(2):  # A second pass removes the first one's rounding.
            rest -= (kept[:n] @ rest) @ kept[:n]
        if (norm := np.sqrt(rest @ rest)) > 1e-6:
            kept[n], n = rest / norm, n + 1
    return np.ascontiguousarray((kept[:n] / root).T)
