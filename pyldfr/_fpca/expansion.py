"""The curves in a fixed basis, from which step 1 can be fitted again without them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from pyldfr._fpca.marginal import (
    N_INTERVALS,
    CurveSums,
    Marginal,
    curve_intervals,
    fit_marginal,
    time_intervals,
)
from pyldfr._numerics.arrays import Floats, Ints, chunks, row_dot
from pyldfr._numerics.splines import cell_weights, cubic_basis


def expansion_basis(grid: Floats, more: Floats | None = None) -> Floats:
    """Orthonormal functions that span step 1's splines, and any `more`. A short curve is spanned whole."""
    root, splines = np.sqrt(cell_weights(grid))[:, None], cubic_basis(2 * N_INTERVALS)
    if len(grid) <= splines.size:
        return np.eye(len(grid)) / root
    functions = splines(grid) if more is None else np.c_[splines(grid), more]
    return orth(root * functions, rcond=1e-9) / root


@dataclass(frozen=True)
class Expansion:
    """curve = basis coefficients + a remainder. Step 1 reads only the remainder's mean and mean square."""

    basis: Floats  # (R, M), orthonormal under the cells' weights
    coefficients: Floats  # (N, M); NaN for a visit without a curve
    remainder_squares: Floats  # (N,)
    remainder_mean: Floats  # (R,)

    @staticmethod
    def of(blocks: Iterable[tuple[slice, Floats]], n: int, grid: Floats, basis: Floats) -> "Expansion":
        """`blocks` are n curves without gaps, a few at a time, and are overwritten."""
        weights = cell_weights(grid)
        coefficients, squares, total = np.empty((n, basis.shape[1])), np.empty(n), np.zeros(len(grid))
        for rows, curves in blocks:
            level = curves[:, :1].copy()  # A large level would cost the squares their digits.
            curves -= level
            found = curves @ (weights[:, None] * basis)
            squares[rows] = np.einsum("ij,ij,j->i", curves, curves, weights) - row_dot(found, found)
            coefficients[rows] = found + level * (weights @ basis)
            total += curves.sum(axis=0, where=~np.isnan(level))
        mean = total / np.count_nonzero(~np.isnan(squares))
        return Expansion(basis, coefficients, squares, mean - basis @ (mean * weights @ basis))

    @staticmethod
    def of_scores(marginal: Marginal, scores: Floats, time: Floats, grid: Floats) -> "Expansion":
        """For a model that kept only some scores. The variance that they leave is the remainder's."""
        scores = scores / marginal.shrinkage
        curves = (
            (rows, marginal.mean(time[rows]) + scores[rows] @ marginal.eigenfunctions.T)
            for rows in chunks(len(time), len(grid))
        )
        found = Expansion.of(curves, len(time), grid, expansion_basis(grid, marginal.eigenfunctions))
        left = max(marginal.total_variance + marginal.noise - np.nanvar(scores, axis=0).sum(), 0)
        return replace(found, remainder_squares=found.remainder_squares + left)

    @property
    def present(self) -> Ints:
        """The visits that have a curve."""
        return np.flatnonzero(~np.isnan(self.remainder_squares))

    def take(self, rows: Ints) -> "Expansion":
        return replace(
            self, coefficients=self.coefficients[rows], remainder_squares=self.remainder_squares[rows]
        )

    def project(self, weights: Floats) -> Floats:
        """The curves times `weights`, which must be those of functions that the basis spans."""
        return self.coefficients @ (self.basis.T @ weights)

    def marginal(self, time: Floats, grid: Floats, name: str) -> Marginal:
        """Every visit must have a curve."""
        sums = CurveSums(grid, time_intervals(time), curve_intervals(len(grid)))
        sums.add_expanded(time, self.basis, self.coefficients, self.remainder_squares, self.remainder_mean)
        return fit_marginal(sums, name)
