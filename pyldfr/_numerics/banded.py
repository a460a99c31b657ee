"""Positive definite band matrices and their Cholesky factors, at a cost that is linear in their size.

`Tridiagonal` and its factor, `Bidiagonal`, serve a single Markov process. `Banded` takes any width.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from pyldfr._numerics.arrays import Floats, Ints, by_row

_BLOCK = 16  # rows that are solved by one matrix product
_MANY_CELLS = 50_000  # of a right-hand side, from which blocks are faster than LAPACK's sweep of each column
_LEAST_BLOCK = 16  # smaller ones would only lengthen the loops
_MANY_COLUMNS = 32


class Tridiagonal(NamedTuple):
    """The band of a symmetric matrix."""

    diagonal: Floats
    off: Floats  # entry (j, j + 1)

    def times(self, x: Floats) -> Floats:
        product = by_row(self.diagonal, x)
        product[:-1] += by_row(self.off, x[1:])
        product[1:] += by_row(self.off, x[:-1])
        return product

    def trace_with(self, other: "Tridiagonal") -> float:
        return float(self.diagonal @ other.diagonal + 2 * self.off @ other.off)

    def within(self, span: slice) -> "Tridiagonal":
        return Tridiagonal(self.diagonal[span], self.off[span.start : span.stop - 1])

    def cholesky(self) -> "Bidiagonal":
        """The L of L L'."""
        pivots, multipliers, failed = lapack.dpttrf(self.diagonal, self.off if len(self.off) else np.zeros(1))
        if failed:
            raise np.linalg.LinAlgError("a tridiagonal matrix is not positive definite")
        root = np.sqrt(pivots)
        return Bidiagonal(root, np.r_[0, multipliers[: len(self.off)] * root[:-1]])


@dataclass(frozen=True)
class Bidiagonal:
    """A lower triangular matrix, R."""

    diagonal: Floats
    before: Floats  # entry (j, j - 1); the first is 0

    def times(self, x: Floats) -> Floats:
        product = by_row(self.diagonal, x)
        product[1:] += by_row(self.before[1:], x[:-1])
        return product

    def square(self) -> Tridiagonal:
        """R'R."""
        diagonal = self.diagonal**2
        diagonal[:-1] += self.before[1:] ** 2
        return Tridiagonal(diagonal, (self.diagonal * self.before)[1:])

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """R^-1 right, or R^-T right."""
        if right.size >= _MANY_CELLS and right.size >= _BLOCK * len(right) > _BLOCK**2:
            return self._solve_in_blocks(right, transposed)
        band = np.array([self.diagonal, np.append(self.before[1:], 0)])
        return (
            lapack.dtbtrs(band, right, uplo="L", trans="T" if transposed else "N")[0] if right.size else right
        )

    def _solve_in_blocks(self, right: Floats, transposed: bool) -> Floats:
        """A block needs only the last row of its neighbour's solution. Those rows solve a shorter system."""
        inverses, links = self._blocks
        blocks = np.zeros((len(links), _BLOCK, right.shape[1]))
        blocks.reshape(-1, right.shape[1])[: len(right)] = right
        across = inverses[:, -1, 0]
        if transposed:
            inverses, chain = inverses.transpose(0, 2, 1), links * np.append(0, across[:-1])
            firsts = Bidiagonal(np.ones(len(links)), chain).solve(
                (inverses[:, :1] @ blocks)[:, 0], transposed=True
            )
            blocks[:-1, -1] -= by_row(links[1:], firsts[1:])
        else:
            lasts = Bidiagonal(np.ones(len(links)), links * across).solve((inverses[:, -1:] @ blocks)[:, 0])
            blocks[1:, 0] -= by_row(links[1:], lasts[:-1])
        return (inverses @ blocks).reshape(-1, right.shape[1])[: len(right)]

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats]:
        """The inverse of each block on the diagonal, and the entry that links it to the one before."""
        more = -len(self.diagonal) % _BLOCK
        diagonal = np.append(self.diagonal, np.ones(more)).reshape(-1, _BLOCK)
        before = np.append(self.before, np.zeros(more)).reshape(-1, _BLOCK)
        inverses = np.eye(_BLOCK) / diagonal[:, :, None]
        for j in range(1, _BLOCK):
            inverses[:, j] -= inverses[:, j - 1] * (before[:, [j]] / diagonal[:, [j]])
        inverses[np.abs(inverses) < 1e-100 * np.abs(inverses).max()] = 0  # Subnormal numbers are very slow.
        return inverses, before[:, 0]


class Banded:
    """T = L L'. Every cost is linear in its size."""

    def __init__(self, matrix: Any, width: int) -> None:
        entries, self.width = matrix.tocoo(), width
        lower = entries.row >= entries.col
        band = np.zeros((width + 1, matrix.shape[0]))
        band[(entries.row - entries.col)[lower], entries.col[lower]] = entries.data[lower]
        self._root = cholesky_banded(band, lower=True, check_finite=False)
        self.log_det = float(2 * np.log(self._root[0]).sum())

    def half_solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """L^-1 right, or L^-T right, which overwrites it. For many columns, blocks are faster than LAPACK."""
        if right.ndim == 1 or right.shape[1] < _MANY_COLUMNS:
            return lapack.dtbtrs(self._root, right, uplo="L", trans="T" if transposed else "N")[0]
        inverses, links = self._blocks
        if not transposed:
            inverses, links = inverses.swapaxes(1, 2), np.roll(links, 1, 0).swapaxes(1, 2)
        size, last = links.shape[1], right[:0]
        for k in range(len(links))[:: -1 if transposed else 1]:
            block = right[k * size : (k + 1) * size]
            n = len(block)
            last = np.matmul(inverses[k, :n, :n], block - links[k, :n, : len(last)] @ last, out=block)
        return right

    def inverse_at(self, rows: Ints, columns: Ints) -> Floats:
        """Entries of T^-1 within the band."""
        first, last = np.minimum(rows, columns), np.maximum(rows, columns)
        block, within = np.divmod(first, self._inverse.shape[1])
        return self._inverse[block, within, within + last - first]

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats]:
        """L' has the square blocks [D_k, C_k] in its k-th rows. These are D^-1 and C."""
        size, n = max(self.width, _LEAST_BLOCK), self._root.shape[1]
        band = np.pad(self._root, [(0, 0), (0, -n % size)])
        band[0, n:] = 1
        blocks, j = np.zeros((band.shape[1] // size, size, 2 * size)), np.arange(size)
        for distance, entries in enumerate(band):
            blocks[:, j, j + distance] = entries.reshape(-1, size)
        return np.array([lapack.dtrtri(block[:, :size])[0] for block in blocks]), blocks[:, :, size:].copy()

    @cached_property
    def _inverse(self) -> Floats:
        """T^-1 in blocks: each of the diagonal, with the one to its right (Takahashi's recursion).

        With M = D^-1 C, and from the last block to the first,

            V_(k,k+1) = -M V_(k+1,k+1),    V_(k,k) = D^-1 D^-T - V_(k,k+1) M'.
        """
        inverses, links = self._blocks
        moves, own = inverses @ links, inverses @ inverses.transpose(0, 2, 1)
        across, later = np.empty_like(own), np.zeros(own.shape[1:])
        for k in reversed(range(len(own))):
            across[k] = -moves[k] @ later
            own[k] = later = own[k] - across[k] @ moves[k].T
        return np.concatenate([own, across], axis=2)
