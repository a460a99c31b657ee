"""Penalised least squares, with the penalty chosen by generalised cross-validation (GCV)."""

import numpy as np
from scipy import fft
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import difference_penalty


def diagonalise(gram: Floats) -> tuple[Floats, Floats]:
    """T and d such that T' gram T = I, and T' P T = diag(d) for the second-difference penalty P."""
    values, vectors = np.linalg.eigh(gram)
    if values[0] <= 1e-7:  # Some B-spline has no data under it.
        values = values + 1e-6
    whitener = vectors / np.sqrt(values)
    roughness, directions = np.linalg.eigh(whitener.T @ difference_penalty(len(gram)) @ whitener)
    roughness[:2] = 0
    return whitener @ directions, np.maximum(roughness, 0)


def smoothing_spline(y: Floats) -> Floats:
    """The cubic smoothing spline of evenly spaced values, over the penalties that R's searches.

    In Reinsch's form the fit is y - lambda Q (R + lambda Q'Q)^-1 Q'y. The sine transform makes R
    diagonal, and Q'Q too but for two corners, so that each penalty costs O(n).
    """
    n = len(y)
    angles = np.pi * np.arange(1, n - 1) / (n - 1)
    band, bend = (2 + np.cos(angles)) / 3, (2 - 2 * np.cos(angles)) ** 2
    # The corners act on even and on odd frequencies separately.
    corners = 2 * np.sin(angles) / np.sqrt(n - 1) * (np.arange(n - 2) % 2 == np.c_[[0, 1]])
    differences = fft.dst(np.diff(y, 2), type=1, norm="ortho")

    def solve(spar: float) -> tuple[Floats, float]:
        penalty = 3 / 16 * 256 ** (3 * spar - 1)
        diagonal = band + penalty * bend
        pulled = corners / diagonal
        gain = 1 / (1 / penalty + (pulled * corners).sum(axis=1))
        curvature = differences / diagonal - (gain * (pulled @ differences)) @ pulled
        return penalty * curvature, 2 + (band / diagonal).sum() - gain @ (pulled**2 @ band)

    def gcv(spar: float) -> float:
        pull, freedom = solve(spar)
        return (bend @ pull**2 + ((corners @ pull) ** 2).sum()) / max(n - freedom, 1e-9) ** 2

    # GCV can have several minima, and the bracket decides which one Brent's method finds.
    best = minimize_scalar(gcv, bounds=(-1.5, 1.5), method="bounded", options={"xatol": 1e-4})
    return y - np.diff(np.pad(fft.dst(solve(best.x)[0], type=1, norm="ortho"), 2), 2)


def gcv_fit(gram: Floats, right: Floats, squares: float, n: float, penalty: Floats) -> Floats:
    """The c that minimises |y - X c|^2 + lambda c' P c, from X'X, X'y and y'y, with lambda by GCV."""
    penalty = penalty * np.trace(gram) / np.trace(penalty)
    # Directions in which both X'X and P are diagonal. Their sum is regular even where X'X is not.
    rough, directions = eigh(penalty, gram + penalty + 1e-12 * gram.max() * np.eye(len(gram)))
    rough, seen = np.clip(rough, 0, 1), np.maximum((directions * (gram @ directions)).sum(axis=0), 0)
    projected = directions.T @ right

    def inverse(log_penalty: Floats) -> Floats:
        return 1 / (seen + np.exp(log_penalty)[..., None] * rough + 1e-14)

    def gcv(log_penalty: Floats) -> Floats:
        kept = inverse(log_penalty)
        error = np.maximum(squares - kept * (2 - kept * seen) @ projected**2, 1e-14 * squares)
        return error / np.maximum(n - kept @ seen, 1e-3) ** 2

    grid = np.linspace(-12, 20, 129)
    # GCV can have several minima. Like mgcv, take the one downhill from a middling smoothness.
    scores, j = gcv(grid), int(np.argmin(np.abs(inverse(grid) @ seen - 0.4 * len(seen))))
    step = 1 if scores[min(j + 1, len(grid) - 1)] < scores[j] else -1
    while 0 <= j + step < len(grid) and scores[j + step] < scores[j]:
        j += step
    start = grid[j]
    best = minimize_scalar(
        gcv, bounds=(start - 0.25, start + 0.25), method="bounded", options={"xatol": 1e-7}
    )
    return directions @ (projected * inverse(best.x))
