"""The curves in a fixed basis, from which step 1 can be fitted again without them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from pyldfr._numerics.arrays import Floats, Ints, row_dot
from pyldfr._numerics.splines import cell_weights, cubic_basis

N_INTERVALS = 35  # of step 1's splines: refund's default, so that the two back ends agree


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
        """`blocks` are n curves, a few at a time, and are overwritten. One with a gap counts as missing."""
        weights = cell_weights(grid)
        coefficients, squares, total = np.empty((n, basis.shape[1])), np.empty(n), np.zeros(len(grid))
        projector = weights[:, None] * basis
        for rows, curves in blocks:
            level = curves[:, :1].copy()  # A large level would cost the squares their digits.
            curves -= level
            found = np.matmul(curves, projector, out=coefficients[rows])
            whole = ~np.isnan(found[:, 0])
            total += np.ones(whole.sum()) @ (curves if whole.all() else curves[whole])
            squares[rows] = np.square(curves, out=curves) @ weights - row_dot(found, found)
            found += level * (weights @ basis)
        mean = total / (np.count_nonzero(~np.isnan(squares)) or 1)
        return Expansion(basis, coefficients, squares, mean - basis @ (mean * weights @ basis))

    @property
    def present(self) -> Ints:
        """The visits that have a curve."""
        return np.flatnonzero(~np.isnan(self.remainder_squares))

    def take(self, rows: Ints) -> "Expansion":
        if len(rows) == len(self.coefficients) and (np.diff(rows) == 1).all():
            return self
        return replace(
            self, coefficients=self.coefficients[rows], remainder_squares=self.remainder_squares[rows]
        )

    def project(self, weights: Floats) -> Floats:
        """The curves times `weights`, which must be those of functions that the basis spans."""
        return self.coefficients @ (self.basis.T @ weights)
