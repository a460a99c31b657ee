"""Integrals over a normal linear predictor, and the search for their quantiles."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from pyldfr._numerics.arrays import Flags, Floats, Ints, chunks

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_POINTS, _POINT_WEIGHTS = np.polynomial.legendre.leggauss(48)
NORMAL_REACH, _CROSSING_REACH = 6, 9  # in standard deviations; past these the tails are negligible
_MOST_STEPS = 100


def batches(wanted: Flags) -> Iterator[Ints]:
    """As many rows at a time as a quadrature has room for."""
    rows = np.flatnonzero(wanted)
    return (rows[some] for some in chunks(len(rows), len(_POINTS)))


def average(function: Callable[[Floats], Floats], eta: Floats, sd: Floats) -> Floats:
    """The mean of function(eta + sd x) over a standard normal x."""
    return _NODE_WEIGHTS @ function(eta + sd * _NODES[:, None]) / _NODE_WEIGHTS.sum()


def cdf(
    given: Callable[[Floats], Floats], crossing: tuple[Floats, Floats], eta: Floats, sd: Floats
) -> Floats:
    """The same for a function that falls from 1 to 0, with the mean and the variance in `crossing`.

    For a precise response it falls far faster than the normal density changes. So the quadrature covers only
    that range, and the normal law gives the part before it.
    """
    reach, sd = _CROSSING_REACH * np.sqrt(crossing[1]), np.maximum(sd, 1e-12)
    start, end = (np.clip((crossing[0] + r - eta) / sd, -NORMAL_REACH, NORMAL_REACH) for r in (-reach, reach))
    x = (start + end) / 2 + (end - start) / 2 * _POINTS[:, None]
    with np.errstate(over="ignore"):
        integrand = given(eta + sd * x) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(start) + (end - start) / 2 * (_POINT_WEIGHTS @ integrand)


def root(excess: Callable[[Ints, Floats], Floats], guess: Floats, scale: Floats) -> Floats:
    """Where each row's rising function is 0, if it rises by about 1 over `scale`.

    Secants, which give way to bisection where they leave the bracket.
    """
    x, slope, rows = guess.copy(), 1 / scale, np.arange(len(guess))
    low, high, value = np.full(len(x), -np.inf), np.full(len(x), np.inf), excess(rows, x)
    for _ in range(_MOST_STEPS):
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        rows = np.flatnonzero((np.abs(value) > 1e-7) & (high - low > 1e-8 * scale))
        if not len(rows):
            break
        new = (x - value / slope)[rows]
        outside = (new <= low[rows]) | (new >= high[rows])
        new[outside] = (low[rows] + high[rows])[outside] / 2
        found = excess(rows, new)
        slope[rows] = np.maximum((found - value[rows]) / (new - x[rows]), slope[rows] / 4)
        x[rows], value[rows] = new, found
    return x
