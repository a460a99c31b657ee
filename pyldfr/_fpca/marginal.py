"""The mean surface and the marginal eigenfunctions, from one pass over the curves.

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

from pyldfr._numerics.arrays import Floats, chunks, descending_eigen, group_sum, peak_signs
from pyldfr._numerics.smoothing import diagonalise, smoothing_spline
from pyldfr._numerics.splines import Spline, cell_weights, cubic_basis
from pyldfr.errors import DataError

N_INTERVALS = 35  # refund's default, so that the two back ends agree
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


def time_intervals(time: Floats) -> int:
    """The mean surface's intervals in time: 35, or 19 for 21 days as in the paper's section 6."""
    return int(np.clip(len(pd.unique(time)) - 2, _LEAST_TIME_INTERVALS, N_INTERVALS))


def curve_intervals(n_points: int) -> int:
    """There are intervals + 3 splines along the curve, and GCV needs a point to spare."""
    return min(N_INTERVALS, n_points - 4)


class CurveSums:
    """Sufficient statistics of complete curves.

    squares = |Y|^2, totals = Y'1, pp = P'P, bp = B'P and bb = B'B.
    """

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
        squares = np.einsum("ij,ij->j", curves, curves) @ self._relative
        self._add(time, curves @ self.projector, squares, np.ones(len(time)) @ curves)

    def add_expanded(
        self, time: Floats, basis: Floats, coefficients: Floats, squares: Floats, mean: Floats
    ) -> None:
        """Curves in a basis that spans the splines, with the `squares` and the `mean` of the rest."""
        constant = self.weights @ basis
        if not self.n:
            self.level = float(coefficients.mean(axis=0) @ constant)
        for rows in chunks(*coefficients.shape):
            some = coefficients[rows] - self.level * constant
            whole = len(basis) * (np.vdot(some, some) + squares[rows].sum())
            self._add(
                time[rows],
                some @ (basis.T @ self.projector),
                whole,
                basis @ some.sum(axis=0) + len(some) * mean,
            )

    def _add(self, time: Floats, projections: Floats, squares: float, totals: Floats) -> None:
        codes, distinct = pd.factorize(time)
        splines = self.time_basis(distinct)
        self.n += len(time)
        self.squares += squares
        self.totals += totals
        self.pp += projections.T @ projections
        self.bp += splines.T @ group_sum(projections, codes, len(distinct))
        self.bb += splines.T * np.bincount(codes) @ splines


def fit_marginal(sums: CurveSums, name: str) -> Marginal:
    """The mean, and every component whose eigenvalue is positive.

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
    n, n_points, basis = sums.n, len(sums.weights), sums.basis
    surface = _mean_surface(sums)  # Theta: the mean is B Theta A'
    gram = basis.T @ sums.projector  # A'WA: I, unless diagonalise added its ridge
    fitted = surface @ gram  # F

    # The residuals are centred again, by a smooth of their column means.
    residual_means = sums.totals / n - basis @ (sums.bb.sum(axis=0) @ surface) / n  # r
    centre = smoothing_spline(residual_means)  # c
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
    kept = kept[np.argmin(error / (1 - kept.sum(axis=1) / n_points) ** 2)]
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


def _mean_surface(sums: CurveSums) -> Floats:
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
