"""Penalised least squares, with the penalty chosen by generalised cross-validation (GCV)."""

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve, eigh
from scipy.optimize import minimize, minimize_scalar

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

    best = minimize_scalar(gcv, bounds=(-0.5, 1.5), method="bounded", options={"xatol": 1e-4})
    return y - np.diff(np.pad(fft.dst(solve(best.x)[0], type=1, norm="ortho"), 2), 2)


def gcv_fit(gram: Floats, right: Floats, squares: float, n: float, penalties: list[Floats]) -> Floats:
    """Coefficients that minimise |y - X c|^2 + sum_j lambda_j c' P_j c, from X'X, X'y and y'y.

    The lambdas minimise GCV: all alike first, and then apart where that does better.
    """
    penalties = [penalty * np.trace(gram) / np.trace(sum(penalties)) for penalty in penalties]
    total = sum(penalties)
    rough, directions = eigh(total, gram + total + 1e-12 * np.trace(gram) / len(gram) * np.eye(len(gram)))
    rough = np.clip(rough, 0, 1)
    projected, seen = directions.T @ right, np.maximum((directions * (gram @ directions)).sum(axis=0), 0)

    def shared(log_penalty: Floats) -> Floats:
        inverse = 1 / (seen + np.exp(log_penalty)[..., None] * rough + 1e-14)
        error = squares - inverse * (2 - inverse * seen) @ projected**2
        return np.maximum(error, 1e-14 * squares) / np.maximum(n - inverse @ seen, 1e-3) ** 2

    grid = np.linspace(-14, 20, 137)
    start = grid[_downhill(shared(grid), int(np.searchsorted(grid, START)))]
    best = minimize_scalar(shared, bounds=(start - 0.25, start + 0.25), method="bounded", options={"xatol": 1e-6})
    coefficients = directions @ (projected / (seen + np.exp(best.x) * rough + 1e-14))
    if len(penalties) == 1 or not APART:
        return coefficients

    def apart(log_penalties: Floats) -> tuple[float, Floats]:
        penalty = sum(np.exp(x) * P for x, P in zip(log_penalties, penalties, strict=True))
        root = np.linalg.cholesky(gram + penalty + 1e-12 * np.trace(gram) / len(gram) * np.eye(len(gram)))
        solved = cho_solve((root, True), np.c_[right, gram])
        c = solved[:, 0]
        return np.log((squares - c @ (2 * right - gram @ c)) / (n - np.trace(solved[:, 1:])) ** 2), c

    if apart(best.x + np.array([0.3, -0.3]))[0] < apart(best.x + np.zeros(2))[0]:
        found = minimize(lambda x: 1e3 * apart(x)[0], best.x + np.array([0.3, -0.3]), bounds=[(-14, 20)] * 2)
        return apart(found.x)[1]
    return coefficients


START, APART = 0.0, True


def _downhill(values: Floats, position: int) -> int:
    """The local minimum below `position`."""
    if START > 15:
        return int(np.argmin(values))
    for step in (1, -1):
        while 0 <= position + step < len(values) and values[position + step] < values[position]:
            position += step
    return position
