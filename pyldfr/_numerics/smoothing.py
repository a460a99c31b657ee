"""Smoothers whose penalties are chosen by generalised cross-validation, just as R chooses them.

`smoothing_spline` is the twin of R's `smooth.spline`, and `Smoother` that of mgcv's penalised least squares.
There the coefficients c minimise |y - X c|^2 + sum_j lambda_j c' S_j c, and the lambdas minimise

    V = n RSS / (n - tau)^2,    tau = tr (G + sum_j lambda_j S_j)^-1 G,    G = X'X.

V often has several minima in a small study, so the answer depends on the way down. This is the way of
Wood (2004): Newton's method in log lambda, steepest descent where V is not convex, and a last look towards
each infinity. The numbers below are those of mgcv's `magic`.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar

from pyldfr._numerics.arrays import Floats, null_space

_START_SHARE = 0.4  # of a typical coefficient, that the first penalties leave
_LONGEST_STEP = 5.0  # of Newton's, in log lambda
_NEWTON_TRIALS, _MOST_TRIALS = 3, 13  # of one step, each half as long as the one before
_LEAST_STEPS, _MOST_STEPS = 3, 400
_TOLERANCE = 1e-7  # of V. mgcv's is of 1 + V, and so depends on the units of y
_PROBE, _MOST_PROBES = 2.0, 5  # in log lambda, towards an infinity
_UNPENALISED = 1e-12  # of the largest roughness
_ROUNDING = 1e-14  # of y'y and of G: keeps an exact fit, or a coefficient without data, from giving 0 / 0
# R's smooth.spline takes lambda = ratio * 256^(3 spar - 1).
_TRACE_RATIO = 3 / 16  # diag X'X over diag P, for B-splines at unit spacing: (1/2) / (8/3)
_SPAR_BOUNDS, _SPAR_TOLERANCE = (-1.5, 1.5), 1e-4  # its defaults
_LEAST_FREEDOM = 1e-9  # of the residuals; keeps GCV finite at interpolation


class Smooth(NamedTuple):
    coefficients: Floats
    penalties: Floats  # each lambda_j tr S_j / tr G, which is free of the scales of S_j and G
    freedom: float
    gcv: float


class Smoother:
    """A basis with its penalties, for any response. The penalties must commute, as a tensor product's do."""

    def __init__(self, gram: Floats, plain: Floats, totals: Floats, penalties: Floats, n: int) -> None:
        """`plain` and `totals` are X'X and X'1 without any weights. The basis must span the constant."""
        # mgcv's start reads diagonals, and so depends on its coordinates: those of a smooth of mean zero.
        centred = null_space(totals[None])
        sizes, rough = ((centred * (matrix @ centred)).sum(axis=-2) for matrix in (plain, penalties))
        self.n, self.start = n, np.log(_first_penalties(sizes, rough))
        # Ours make every S_j diagonal. The axes of an uneven mixture of them are the axes of each.
        self.axes = np.linalg.eigh(np.tensordot(np.pi ** np.arange(len(penalties)), penalties, 1))[1]
        rough = (self.axes * (penalties @ self.axes)).sum(axis=1)
        self.rough = rough * (rough > _UNPENALISED * rough.max())
        self.gram = self.axes.T @ gram @ self.axes + _ROUNDING * np.trace(gram) * np.eye(len(gram))

    def fit(self, right: Floats, squares: float) -> Smooth:
        """From X'y and y'y."""
        best = _search(_Iterate(self, right @ self.axes, squares, self.start))
        penalties = best.penalties.sum(axis=1) / np.trace(self.gram)
        return Smooth(self.axes @ best.coefficients, penalties, best.freedom, best.gcv)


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


def _first_penalties(sizes: Floats, rough: Floats) -> Floats:
    """Each penalty as large as the data on average, times the last power of ten that leaves enough."""
    reached = rough > _UNPENALISED * rough.max(axis=1, keepdims=True)
    balanced = (reached @ sizes) / (reached * rough).sum(axis=1)
    counted = reached.any(axis=0) & (sizes > 0)
    powers, ratios = 10.0 ** np.arange(-30, 30), (balanced @ rough)[counted] / sizes[counted]
    left = (1 / (1 + np.outer(powers, ratios))).mean(axis=1)
    return balanced * powers[left >= _START_SHARE][-1]


class _Iterate:
    """The fit at some log lambda."""

    def __init__(self, smoother: Smoother, right: Floats, squares: float, logs: Floats) -> None:
        self.smoother, self.right, self.squares, self.logs = smoother, right, squares, logs
        self.penalties = np.exp(logs)[:, None] * smoother.rough  # the diagonal of each lambda_j S_j
        self.total = self.penalties.sum(axis=0)
        root = lapack.dpotrf(smoother.gram + np.diag(self.total), lower=True)[0]
        self.root = root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]  # of B
        self.coefficients = c = right @ root.T @ root
        self.rss = max(squares - c @ (right + self.total * c), _ROUNDING * squares, 1e-300)
        self.freedom = float(len(c) - np.einsum("ab,ab->b", root, root) @ self.total)
        self.left = max(smoother.n - self.freedom, _ROUNDING)
        self.gcv = float(smoother.n * self.rss / self.left**2)

    def moved(self, step: Floats) -> "_Iterate":
        return _Iterate(self.smoother, self.right, self.squares, self.logs + step)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of V, over V.

        Let P_j = lambda_j S_j with the sum P, B = (G + P)^-1 and F = B G B = B - B P B. With a subscript
        for each derivative,

            c_j = -B P_j c,       c_jk = [j = k] c_j - B P_j c_k - B P_k c_j,
            tau_j = -tr P_j F,    tau_jk = [j = k] tau_j + 2 tr P_j B P_k F,
            RSS_j = -2 c'P c_j,   RSS_jk = 2 c_j'G c_k - 2 c'P c_jk.

        These give the derivatives of log V = log RSS - 2 log(n - tau), and V's follow.
        """
        b, p, c = self.root.T @ self.root, self.penalties, self.coefficients
        half = b * np.sqrt(self.total)
        f, dc = b - half @ half.T, -(p * c) @ b
        tau, rss = -p @ f.diagonal(), -2 * dc @ (self.total * c)
        tau2 = np.diag(tau) + 2 * p @ (b * f) @ p.T
        across = (p * (b @ (self.total * c))) @ dc.T
        rss2 = np.diag(rss) + 2 * (dc @ self.smoother.gram @ dc.T + across + across.T)
        tau, rss = tau / self.left, rss / self.rss
        gradient = rss + 2 * tau
        of_log = rss2 / self.rss - np.outer(rss, rss) + 2 * (tau2 / self.left + np.outer(tau, tau))
        return gradient, of_log + np.outer(gradient, gradient)


def _search(here: _Iterate) -> _Iterate:
    for count in range(1, _MOST_STEPS):
        last = here
        here = next((trial for trial in map(last.moved, _steps(last)) if trial.gcv < last.gcv), last)
        level = np.linalg.norm(last.derivatives[0]) <= _TOLERANCE ** (1 / 3)
        if here is last or (count >= _LEAST_STEPS and level and last.gcv - here.gcv <= _TOLERANCE * here.gcv):
            break
    # V flattens towards an infinite log lambda, where Newton's steps gain too little to go on.
    for step in np.diag(np.where(here.derivatives[0] < 0, _PROBE, -_PROBE)):
        for _ in range(_MOST_PROBES):
            if not (trial := here.moved(step)).gcv < here.gcv:
                break
            here = trial
    return here


def _steps(here: _Iterate) -> Iterator[Floats]:
    """Those to try in turn, until one lowers V."""
    gradient, hessian = here.derivatives
    values, vectors = np.linalg.eigh(hessian)
    n_newton = _NEWTON_TRIALS if values[0] > 0 else 0
    if n_newton:
        newton = -vectors @ (gradient @ vectors / values)
        newton /= max(np.abs(newton).max() / _LONGEST_STEP, 1)
        yield from (newton / 2**k for k in range(n_newton))
    if gradient.any():
        yield from (-gradient / np.abs(gradient).max() / 2**k for k in range(_MOST_TRIALS - n_newton))
