"""Tridiagonal matrices, and their bidiagonal roots."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyldfr._numerics.arrays import Floats, by_row

_BLOCK = 16  # rows that are solved by one matrix product
_MANY_CELLS = 50_000  # of a right-hand side, from which blocks are faster than LAPACK's sweep of each column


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
