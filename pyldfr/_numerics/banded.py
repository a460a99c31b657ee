"""A sparse positive definite matrix whose entries lie near its diagonal."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from pyldfr._numerics.arrays import Floats, Ints

_LEAST_BLOCK = 16  # smaller ones would only lengthen the loops
_MANY_COLUMNS = 32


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
