"""The mean surface and the marginal eigenfunctions.

The mean is the sandwich smoother of Xiao, Li and Ruppert (2013), and the covariance is FACE (Xiao
et al. 2016). Both need the curves only through their projections on a few dozen B-splines.

    Y  (N, R)  the curves, less a common level
    W  (R, R)  diag(R w), the identity on an even grid; |X|^2 stands for tr(X W X')
    A  (R, .)  splines along the curve, with A'WA = I and the roughness penalty diag(d)
    B  (N, .)  B-splines in time, at the visits
    P = Y W A  the curves' projections
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyldfr._fpca.expansion import N_INTERVALS, Expansion, expansion_basis
from pyldfr._numerics.arrays import LIGHT_CELLS, Floats, chunks, descending_eigen, group_sum, peak_signs
from pyldfr._numerics.smoothing import smoothing_spline
from pyldfr._numerics.splines import Spline, cell_weights, cubic_basis, diagonalise
from pyldfr.errors import DataError

_LEAST_TIME_INTERVALS = 3  # a floor for studies with few distinct times
_PENALTIES = np.exp(np.linspace(-20, 20, 100))  # the grid that refund's GCV searches

# Below these shares, a quantity is rounding error.
_ROUNDING_OF_SCATTER = 1e-11  # of |Y|^2, from which the scatter is got by subtraction
_ROUNDING_OF_LEVEL = 1e-26  # of the level's square: curves that agree to 13 digits
_ROUNDING_OF_MEAN_SQUARE, _ROUNDING_OF_LARGEST = 1e-12, 1e-10  # an eigenvalue must be below both

_NOISE_SPREAD = 2  # white noise scatters the raw eigenvalues; allow it this multiple of their median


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

    def expansion(self, scores: Floats, time: Floats, grid: Floats) -> Expansion:
        """For a model that kept only some scores. The variance that they leave is the remainder's."""
        scores = scores / self.shrinkage
        spans = chunks(len(time), len(grid))
        curves = ((rows, self.mean(time[rows]) + scores[rows] @ self.eigenfunctions.T) for rows in spans)
        found = Expansion.of(curves, len(time), grid, expansion_basis(grid, self.eigenfunctions))
        left = max(self.total_variance + self.noise - np.nanvar(scores, axis=0).sum(), 0)
        return replace(found, remainder_squares=found.remainder_squares + left)


def time_intervals(time: Floats) -> int:
    """The mean surface's intervals in time: 35, or 19 for 21 days as in the paper's section 6."""
    return int(np.clip(len(pd.unique(time)) - 2, _LEAST_TIME_INTERVALS, N_INTERVALS))


def curve_intervals(n_points: int) -> int:
    """There are intervals + 3 splines along the curve, and GCV needs a point to spare."""
    return min(N_INTERVALS, n_points - 4)


def _along_curve(grid: Floats, relative: Floats) -> tuple[Floats, Floats]:
    """Splines that are orthonormal, and diagonal in the penalty. A very short curve is not smoothed."""
    if curve_intervals(len(grid)) < 1:
        return np.eye(len(grid)) / np.sqrt(relative), np.zeros(len(grid))
    splines = cubic_basis(curve_intervals(len(grid)))(grid)
    transform, roughness = diagonalise(splines.T @ (splines * relative))
    return splines @ transform, roughness


class _CurveSums:
    """Sufficient statistics of curves that are given in a basis which spans the splines.

    squares = |Y|^2, totals = Y'1, pp = P'P, bp = B'P and bb = B'B.
    """

    def __init__(self, grid: Floats, time: Floats, in_time: int, curves: Expansion) -> None:
        self.n, self.weights, self.time_basis = len(time), cell_weights(grid), cubic_basis(in_time)
        relative = len(grid) * self.weights[:, None]
        self.basis, self.roughness = _along_curve(grid, relative)  # A, and d
        self.projector = self.basis * relative

        # A large common level would cost the sums of squares their digits.
        constant, mean = self.weights @ curves.basis, curves.coefficients.mean(axis=0)
        self.level = float(mean @ constant)
        self.totals = self.n * (curves.basis @ (mean - self.level * constant) + curves.remainder_mean)
        self.squares = len(grid) * curves.remainder_squares.sum()
        codes, distinct = pd.factorize(time)
        to_splines, in_times = curves.basis.T @ self.projector, self.time_basis(distinct)
        projections = np.empty((self.n, self.basis.shape[1]))
        for rows in chunks(self.n, len(constant), LIGHT_CELLS):
            some = curves.coefficients[rows] - self.level * constant
            self.squares += len(grid) * np.vdot(some, some)
            np.matmul(some, to_splines, out=projections[rows])
        self.pp = projections.T @ projections
        self.bp = in_times.T @ group_sum(projections, codes, len(distinct))
        self.bb = in_times.T * np.bincount(codes) @ in_times


def fit_marginal(curves: Expansion, time: Floats, grid: Floats, name: str, in_time: int = 0) -> Marginal:
    """The mean, with `in_time` intervals or the usual number, and each component of positive eigenvalue.

    Residuals. E = Y - B Theta A' - 1 c', where c smooths r, the column means of Y - B Theta A'.
    B-splines sum to 1, so B'1 = B'B 1 and r = (Y'1 - A Theta' B'B 1) / N. With F = Theta A'WA,
    u = A'Wc and v = A'Wr, the projections are E W A = P - B F - 1 u', and so

        scatter = (EWA)'(EWA) = P'P - X - X' + F'B'B F,   X = F'B'P + N u (v - u / 2)'
        squares = |E|^2 = |Y|^2 + tr Theta'(B'B F - 2 B'P) + N c'W(c - 2 r).

    Smoothing. A penalty p keeps the share k_j = 1 / (1 + p d_j) of projection j. What is lost is
    |E|^2 - sum_j k_j (2 - k_j) scatter_jj, and p minimises that over (1 - sum_j k_j / R)^2.

    Components. The smoothed curves have the covariance A K scatter K A' / N, with K = diag(k). As
    A'WA = I, an eigenpair (lambda, e) of K scatter K / (N R) gives lambda and phi = sqrt(R) A e.
    The rest of the mean square is noise: sigma^2 = |E|^2 / (N R) - sum lambda. It adds sigma^2 / R to
    the variance of a projection on phi (exactly so on an even grid), whence the shrinkage.
    """
    sums = _CurveSums(grid, time, in_time or time_intervals(time), curves)
    n, n_points, basis = sums.n, len(sums.weights), sums.basis
    # Theta: the mean is B Theta A'. At one time, the centring below is the whole mean, as in fpca.face.
    surface = _mean_surface(sums) if time.any() else np.zeros_like(sums.bp)
    gram = basis.T @ sums.projector  # A'WA: I, unless diagonalise added its ridge
    fitted = surface @ gram  # F

    # The residuals are centred again, by a smooth of their column means.
    residual_means = sums.totals / n - basis @ (sums.bb.sum(axis=0) @ surface) / n  # r
    centre = smoothing_spline(residual_means) if sums.roughness.any() else residual_means  # c
    shift, mean_projection = centre @ sums.projector, residual_means @ sums.projector  # u, v
    cross = fitted.T @ sums.bp + n * np.outer(shift, mean_projection - shift / 2)  # X
    scatter = sums.pp - cross - cross.T + fitted.T @ sums.bb @ fitted
    squares = sums.squares + np.vdot(surface, sums.bb @ fitted - 2 * sums.bp)
    squares += n * n_points * (sums.weights * centre) @ (centre - 2 * residual_means)
    rounding = _ROUNDING_OF_SCATTER * sums.squares + _ROUNDING_OF_LEVEL * n * n_points * sums.level**2
    if not np.trace(scatter) > rounding:
        raise DataError(
            f"The curves {name!r} do not vary around their mean, so they cannot explain anything."
        )

    kept = 1 / (1 + np.outer(_PENALTIES, sums.roughness))
    error = squares - kept * (2 - kept) @ np.diag(scatter)
    kept = kept[np.argmin(error / np.maximum(1 - kept.sum(axis=1) / n_points, 1e-9) ** 2)]
    values, vectors = descending_eigen(scatter * np.outer(kept, kept) / (n * n_points))
    least = min(_ROUNDING_OF_MEAN_SQUARE * sums.squares / (n * n_points), _ROUNDING_OF_LARGEST * values[0])
    positive = values > least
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
        noise_floor=min(noise / n_points, _NOISE_SPREAD * typical),
    )


def _mean_surface(sums: _CurveSums) -> Floats:
    """Theta of the sandwich smoother B Theta A', with both penalties by GCV.

    T makes B T orthonormal, with the penalty diag(g). Unsmoothed, Y has the coefficients C = T'B'P in
    the bases B T and A. Penalties p and q shrink C_ij by a_i b_j, where a_i = 1 / (1 + p g_i) and
    b_j = 1 / (1 + q d_j). So Theta = T [a_i b_j C_ij], and as both bases are orthonormal,

        RSS = |Y|^2 - 2 sum_ij a_i b_j C_ij^2 + sum_ij a_i^2 b_j^2 C_ij^2
        GCV = RSS / (1 - sum_i a_i sum_j b_j / (N R))^2.

    With a row of a for each p and of b for each q, matrix products give all pairs at once.
    """
    transform, roughness = diagonalise(sums.bb)
    rough = transform.T @ sums.bp  # C
    in_time = 1 / (1 + np.outer(_PENALTIES, roughness))
    along = 1 / (1 + np.outer(_PENALTIES, sums.roughness))
    error = sums.squares - 2 * in_time @ rough**2 @ along.T + in_time**2 @ rough**2 @ along.T**2
    freedom = np.outer(in_time.sum(axis=1), along.sum(axis=1)) / (sums.n * len(sums.weights))
    best_time, best_along = np.unravel_index(np.argmin(error / (1 - freedom) ** 2), error.shape)
    return transform @ (rough * np.outer(in_time[best_time], along[best_along]))
