"""Smoothers along one axis, as refund uses them."""

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import difference_penalty

_SINGULAR, _RIDGE = 1e-7, 1e-6  # refund's test of a Gram matrix and its cure, so that the back ends agree

# R's smooth.spline takes lambda = ratio * 256^(3 spar - 1).
_TRACE_RATIO = 3 / 16  # diag X'X over diag P, for B-splines at unit spacing: (1/2) / (8/3)
_SPAR_BOUNDS, _SPAR_TOLERANCE = (-1.5, 1.5), 1e-4  # its defaults

_LEAST_FREEDOM = 1e-9  # of the residuals; keeps GCV finite at interpolation


def diagonalise(gram: Floats) -> tuple[Floats, Floats]:
    """T and d such that T' gram T = I, and T' P T = diag(d) for the second-difference penalty P."""
    values, vectors = np.linalg.eigh(gram)
    if values[0] <= _SINGULAR:  # Some B-spline has no data under it.
        values = values + _RIDGE
    whitener = vectors / np.sqrt(values)
    roughness, directions = np.linalg.eigh(whitener.T @ difference_penalty(len(gram)) @ whitener)
    roughness[:2] = 0  # Straight lines have none, but for rounding.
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
        penalty = _TRACE_RATIO * 256 ** (3 * spar - 1)
        diagonal = band + penalty * bend
        scaled = corners / diagonal
        gain = 1 / (1 / penalty + (scaled * corners).sum(axis=1))
        curvature = differences / diagonal - (gain * (scaled @ differences)) @ scaled
        return penalty * curvature, 2 + (band / diagonal).sum() - gain @ (scaled**2 @ band)

    def gcv(spar: float) -> float:
        penalised, freedom = solve(spar)
        return (bend @ penalised**2 + ((corners @ penalised) ** 2).sum()) / max(
            n - freedom, _LEAST_FREEDOM
        ) ** 2

    # GCV can have several minima, and the bracket decides which one Brent's method finds.
    best = minimize_scalar(gcv, bounds=_SPAR_BOUNDS, method="bounded", options={"xatol": _SPAR_TOLERANCE})
    return y - np.diff(np.pad(fft.dst(solve(best.x)[0], type=1, norm="ortho"), 2), 2)
