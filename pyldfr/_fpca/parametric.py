"""Score dynamics with a parametric covariance: random lines, exponential and Matérn."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from pyldfr._families import Gaussian
from pyldfr._fpca.dynamics import Process
from pyldfr._mixed.design import Design
from pyldfr._mixed.exact import GaussianCriterion
from pyldfr._mixed.reml import optimise
from pyldfr._mixed.variances import Block, Variances, name_pair
from pyldfr._numerics.arrays import Floats, Ints, descending_eigen, group_cross
from pyldfr._numerics.splines import interpolate

_ENDS = np.array([0.0, 1.0])
_LINE = np.c_[np.ones(2), _ENDS]
_MOST_STEPS, _GAIN = 50, 1e-6  # of a search for random lines, which ends at so small a gain
_LONGEST_RUN = 100  # A longer series enters the likelihood as independent runs of this length.

Correlation = Callable[[Floats], Floats]
_MATERN: dict[float, Correlation] = {
    0.5: lambda d: np.exp(-d),
    1.5: lambda d: (1 + d) * np.exp(-d),
    2.5: lambda d: (1 + d + d**2 / 3) * np.exp(-d),
}


def fit_constant(score: Floats) -> Process:
    """With one row for each subject, a score is its subject's whole trajectory."""
    mean, loading = (interpolate(_ENDS, np.full((2, 1), x)) for x in (score.mean(), score.std()))
    return Process(mean, loading, 0.0)


def fit_linear(subject: Ints, time: Floats, score: Floats) -> Process:
    """A fixed intercept, and a correlated random intercept and slope, by REML."""
    estimate = optimise(_linear_criterion(subject, time, score), tolerance=1e-5).estimate
    loadings = _LINE @ np.linalg.cholesky(estimate.variances.pair)
    mean = np.full((2, 1), estimate.effects[0])
    return Process(interpolate(_ENDS, mean), interpolate(_ENDS, loadings), estimate.variances.dispersion)


def linear_shortfall(subject: Ints, time: Floats, score: Floats, process: Process) -> float:
    """How far a fit of random lines is from the best, in minus twice the restricted log-likelihood."""
    criterion, root = _linear_criterion(subject, time, score), np.linalg.solve(_LINE, process.loadings(_ENDS))
    variances = Variances(name_pair(root @ root.T + 1e-9 * score.var() * np.eye(2)), process.noise)
    return criterion(variances).value - optimise(criterion, tolerance=0.01).estimate.value


def _linear_criterion(subject: Ints, time: Floats, score: Floats) -> GaussianCriterion:
    ones = np.ones(len(time))
    design = Design(
        distribution=Gaussian(),
        response=score,
        offset=0 * ones,
        fixed=ones[:, None],
        penalised=lambda rows: ones[rows, None][:, :0],
        blocks=(),
        subject=subject,
        subject_columns=np.c_[ones, time],
        subject_blocks=(Block("subject", 2, correlated=True),),
        group=np.zeros(subject.max() + 1, dtype=np.int64),
    )
    return GaussianCriterion(design)


def fit_stationary(subject: Ints, time: Floats, score: Floats, grid: Floats, kind: str) -> Process:
    """A constant mean, a stationary covariance and noise, by maximum likelihood.

    "exponential" is the Matérn covariance of smoothness 1/2; "matern" takes the likeliest of 1/2, 3/2, 5/2.
    """
    series = _Series(subject, time, score)
    fits = []
    for smoothness in [0.5] if kind == "exponential" else _MATERN:
        correlation = _MATERN[smoothness]
        starts = [np.array([np.log(reach), 0.0]) for reach in (0.02, 0.15, 1.0)]
        start = min(starts, key=lambda x: series.profile(x, correlation)[0])
        found = minimize(
            lambda x, c: series.profile(x, c)[0], start, args=(correlation,), bounds=[(-8, 6), (-12, 10)]
        )
        fits.append((found.fun, smoothness, found.x))
    _, smoothness, best = min(fits, key=lambda fit: fit[0])
    _, mean, variance = series.profile(best, _MATERN[smoothness])
    reach, ratio = np.exp(best)
    values, vectors = descending_eigen(variance * _MATERN[smoothness](np.abs(grid[:, None] - grid) / reach))
    kept = values > 1e-9 * values[0]
    loadings = vectors[:, kept] * np.sqrt(values[kept])
    return Process(interpolate(_ENDS, np.full((2, 1), mean)), interpolate(grid, loadings), ratio * variance)


class _Series:
    """Each subject's mean score at each of its times, in stacks of equal length."""

    def __init__(self, subject: Ints, time: Floats, score: Floats) -> None:
        cells = pd.Series(score).groupby([subject, time]).agg(["mean", "size"])
        self.n, self.n_repeats = len(score), len(score) - len(cells)
        self.within = max(score @ score - cells["size"] @ cells["mean"] ** 2, 0.0) * (self.n_repeats > 0)
        table = np.c_[cells.index.get_level_values(1), cells["mean"], cells["size"]]
        starts = np.flatnonzero(cells.groupby(level=0).cumcount() % _LONGEST_RUN == 0)
        lengths = np.diff(starts, append=len(cells))
        self.stacks = [table[starts[lengths == n, None] + np.arange(n)] for n in np.unique(lengths)]

    def profile(self, logs: Floats, correlation: Correlation) -> tuple[float, float, float]:
        """-2 log-likelihood at a log range and log noise ratio, and the mean and variance that go with it."""
        reach, ratio = np.exp(logs)
        log_det, moments = self.n_repeats * np.log(ratio), np.diag([0, self.within / ratio])
        for stack in self.stacks:
            time, value, count = stack.transpose(2, 0, 1)
            covariance = correlation(np.abs(time[:, :, None] - time[:, None, :]) / reach)
            covariance += ratio / count[:, :, None] * np.eye(time.shape[1])
            both = np.stack([np.ones_like(value), value], axis=2)
            log_det += np.linalg.slogdet(covariance)[1].sum()
            moments += both.reshape(-1, 2).T @ np.linalg.solve(covariance, both).reshape(-1, 2)
        mean = moments[0, 1] / moments[0, 0]
        variance = (moments[1, 1] - mean * moments[0, 1]) / self.n
        return self.n * np.log(variance) + log_det, mean, variance


def fit_many_linear(subject: Ints, time: Floats, scores: Floats) -> list[Process]:
    """`fit_linear` for all the scores at once, which a bootstrap needs hundreds of times.

    Let the intercept and the slope have the covariance sigma^2 L L' for a symmetric L, and the columns Z.
    Then u' V^-1 v = u'v - (L'Z'u)' M^-1 (L'Z'v) with M = I + L'Z'Z L, which is 2 by 2. The mean and sigma^2
    are profiled out, and Newton's method finds L from central differences.
    """
    n, centre = len(time), scores.mean(axis=0)
    y, line = scores - centre, np.c_[np.ones(n), time]
    sums = group_cross(line, np.c_[line, y], subject, subject.max() + 1)
    (count, t), tt, (y0, y1) = sums[:, 0, :2].T, sums[:, 1, 1], sums[:, :, 2:].transpose(1, 2, 0)

    def profile(points: Floats) -> tuple[Floats, Floats, Floats]:
        """The criterion, the mean and sigma^2, at some values of L for each score, (any, K, 3)."""
        a, b, c = np.moveaxis(points, -1, 0)[..., None]
        x0, x1, z0, z1 = a * count + b * t, b * count + c * t, a * t + b * tt, b * t + c * tt
        u0, u1 = a * y0 + b * y1, b * y0 + c * y1
        m00, m01, m11 = 1 + a * x0 + b * z0, b * x0 + c * z0, 1 + b * x1 + c * z1
        det = m00 * m11 - m01**2
        p0, p1, q0, q1 = m11 * x0 - m01 * x1, m00 * x1 - m01 * x0, m11 * u0 - m01 * u1, m00 * u1 - m01 * u0
        xx, xy = n - ((p0 * x0 + p1 * x1) / det).sum(axis=-1), -((p0 * u0 + p1 * u1) / det).sum(axis=-1)
        left = np.maximum((y**2).sum(axis=0) - ((q0 * u0 + q1 * u1) / det).sum(axis=-1) - xy**2 / xx, 1e-300)
        return np.log(det).sum(axis=-1) + np.log(xx) + (n - 1) * np.log(left), xy / xx, left / (n - 1)

    roots = _minimise_each(lambda points: profile(points)[0], np.tile([1.0, 0, 1], (y.shape[1], 1)))
    _, means, noises = profile(roots)
    return [
        Process(
            interpolate(_ENDS, np.full((2, 1), mean)),
            interpolate(_ENDS, _LINE @ [[a, b], [b, c]] * np.sqrt(noise)),
            float(noise),
        )
        for (a, b, c), mean, noise in zip(roots, centre + means, noises, strict=True)
    ]


def _minimise_each(f: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Newton's method for each row of x, with the curvature made convex and the best of some step lengths."""
    i, j = np.triu_indices(x.shape[1])
    axes, lengths = np.eye(x.shape[1]), np.r_[0, 4.0 ** -np.arange(4), 2]
    stencil = np.vstack([0 * axes[0], axes, -axes, axes[i] + axes[j]])
    for _ in range(_MOST_STEPS):
        h = 1e-4 * (1 + np.abs(x).max(axis=1, keepdims=True))
        here, up, down, both = np.split(f(x + h * stencil[:, None]), 1 + len(axes) * np.arange(3))
        curvature = np.empty((len(x), *axes.shape))
        curvature[:, i, j] = curvature[:, j, i] = (both - up[i] - up[j] + here).T
        values, vectors = np.linalg.eigh(curvature)
        slopes = np.einsum("kab,ak->kb", vectors, (up - down) / 2)
        step = -h * np.einsum("kab,kb->ka", vectors, slopes / np.maximum(np.abs(values), 1e-10))
        tried = f(x + lengths[:, None, None] * step)
        x = x + lengths[tried.argmin(axis=0), None] * step
        if (tried[0] - tried.min(axis=0)).max() < _GAIN:
            break
    return x
