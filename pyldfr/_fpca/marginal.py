"""The mean surface and the marginal eigenfunctions, from one pass over the curves.

The mean is the sandwich smoother of Xiao, Li and Ruppert (2013), and the covariance is FACE (Xiao
et al. 2016). Both need the curves only through their projections on a few dozen B-splines.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from pyldfr._numerics.arrays import Floats, descending_eigen, peak_signs
from pyldfr._numerics.smoothing import diagonalise, smoothing_spline
from pyldfr._numerics.splines import Spline, cell_weights, cubic_basis
from pyldfr.errors import DataError

N_INTERVALS = 35
_PENALTIES = np.exp(np.linspace(-20, 20, 100))


@dataclass(frozen=True)
class Marginal:
    mean: Spline  # of time, with one function for each point of the curve
    weights: Floats  # quadrature over s, (R,), with sum 1
    eigenfunctions: Floats  # phi, (R, K), with mean square 1
    eigenvalues: Floats  # lambda, (K,)
    shrinkage: Floats  # from a curve's projection on phi_k to its score
    total_variance: float  # the sum of all eigenvalues
    noise: float  # the white noise's variance
    noise_floor: float  # the eigenvalue that white noise alone would give

    @property
    def score_weights(self) -> Floats:
        return self.weights[:, None] * self.eigenfunctions * self.shrinkage

    def first(self, n: int) -> "Marginal":
        return replace(
            self,
            eigenfunctions=self.eigenfunctions[:, :n],
            eigenvalues=self.eigenvalues[:n],
            shrinkage=self.shrinkage[:n],
        )


def time_intervals(time: Floats) -> int:
    """The mean surface's intervals in time: 35, or 19 for 21 days as in the paper's section 6."""
    return int(np.clip(len(pd.unique(time)) - 2, 3, N_INTERVALS))


def curve_intervals(n_points: int, method: str) -> int:
    """The intervals along the curve. The adaptive method takes more, as a spectrum has narrow peaks."""
    wanted = N_INTERVALS if method == "published" else min(max(n_points // 3, N_INTERVALS), 60)
    return min(wanted, n_points - 4)


class CurveSums:
    """Sufficient statistics of complete curves Y, with B the time basis and P = Y W A their projections."""

    def __init__(self, grid: Floats, in_time: int, along: int) -> None:
        self.weights = cell_weights(grid)
        self.time_basis = cubic_basis(in_time)
        splines = cubic_basis(along)(grid)
        self._relative = len(grid) * self.weights
        transform, self.roughness = diagonalise(splines.T @ (splines * self._relative[:, None]))
        self.basis = splines @ transform  # A: orthonormal, and diagonal in the penalty
        self.projector = self.basis * self._relative[:, None]
        self.n, self.level, self.squares = 0, 0.0, 0.0
        self.totals = np.zeros(len(grid))
        self.pp = np.zeros((self.basis.shape[1],) * 2)
        self.bp = np.zeros((self.time_basis.size, self.basis.shape[1]))
        self.bb = np.zeros((self.time_basis.size,) * 2)

    def add(self, time: Floats, curves: Floats) -> None:
        """Overwrites `curves`."""
        if not len(time):
            return
        if not self.n:  # A large common level would cost the sums of squares their digits.
            self.level = float(curves.mean())
        curves -= self.level
        projections = curves @ self.projector
        splines = BSpline.design_matrix(time, self.time_basis.knots, 3)
        self.n += len(time)
        self.squares += np.einsum("ij,ij->j", curves, curves) @ self._relative
        self.totals += np.ones(len(time)) @ curves
        self.pp += projections.T @ projections
        self.bp += splines.T @ projections
        self.bb += (splines.T @ splines).toarray()


def fit_marginal(sums: CurveSums, name: str) -> Marginal:
    """With every component whose eigenvalue is positive."""
    n, n_points, basis = sums.n, len(sums.weights), sums.basis
    surface = _mean_surface(sums)  # Theta: the mean is B Theta A'
    gram = basis.T @ sums.projector
    fitted = surface @ gram  # its projections are B fitted

    # The residuals are centred again, by a smooth of their column means.
    residual_means = sums.totals / n - basis @ (sums.bb.sum(axis=0) @ surface) / n
    centre = smoothing_spline(residual_means)
    shift, mean_projection = centre @ sums.projector, residual_means @ sums.projector
    cross = fitted.T @ sums.bp + n * np.outer(shift, mean_projection - shift / 2)
    scatter = sums.pp - cross - cross.T + fitted.T @ sums.bb @ fitted
    squares = sums.squares + np.vdot(surface, sums.bb @ fitted - 2 * sums.bp)
    squares += n * n_points * (sums.weights * centre) @ (centre - 2 * residual_means)
    if not np.trace(scatter) > 1e-11 * sums.squares + 1e-26 * n * n_points * sums.level**2:
        raise DataError(
            f"The curves {name!r} do not vary around their mean, so they cannot explain anything."
        )

    kept = 1 / (1 + np.outer(_PENALTIES, sums.roughness))
    error = squares - kept * (2 - kept) @ np.diag(scatter)
    kept = kept[np.argmin(error / (1 - kept.sum(axis=1) / n_points) ** 2)]
    values, vectors = descending_eigen(scatter * np.outer(kept, kept) / (n * n_points))
    positive = values > min(1e-12 * sums.squares / (n * n_points), 1e-10 * values[0])
    eigenvalues, eigenfunctions = values[positive], basis @ vectors[:, positive] * np.sqrt(n_points)
    noise = max(float(squares / (n * n_points) - eigenvalues.sum()), 0.0)
    # Detail finer than the splines counts as noise above, but it leaves the small raw eigenvalues small.
    typical = float(np.median(np.linalg.eigvalsh(scatter)[-n:])) / (n * n_points)
    return Marginal(
        mean=replace(sums.time_basis, coefficients=surface @ basis.T + centre + sums.level),
        weights=sums.weights,
        eigenfunctions=eigenfunctions * peak_signs(eigenfunctions),
        eigenvalues=eigenvalues,
        shrinkage=eigenvalues / (eigenvalues + noise / n_points),
        total_variance=float(eigenvalues.sum()),
        noise=noise,
        noise_floor=min(noise / n_points, 2 * typical),
    )


def _mean_surface(sums: CurveSums) -> Floats:
    """Both penalties by GCV. In bases that diagonalise them, all 10,000 pairs are three matrix products."""
    transform, roughness = diagonalise(sums.bb)
    rough = transform.T @ sums.bp
    in_time = 1 / (1 + np.outer(_PENALTIES, roughness))
    along = 1 / (1 + np.outer(_PENALTIES, sums.roughness))
    error = sums.squares - 2 * in_time @ rough**2 @ along.T + in_time**2 @ rough**2 @ along.T**2
    freedom = np.outer(in_time.sum(axis=1), along.sum(axis=1)) / (sums.n * len(sums.weights))
    best_time, best_along = np.unravel_index(np.argmin(error / (1 - freedom) ** 2), error.shape)
    return transform @ (rough * np.outer(in_time[best_time], along[best_along]))
