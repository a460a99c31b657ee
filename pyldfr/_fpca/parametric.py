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
from pyldfr._numerics.arrays import Floats, Ints, descending_eigen
from pyldfr._numerics.splines import interpolate

_ENDS = np.array([0.0, 1.0])
_LINE = np.c_[np.ones(2), _ENDS]
_LONGEST_RUN = 100  # A longer series enters the likelihood as independent runs of this length.

Correlation = Callable[[Floats], Floats]
_MATERN: dict[float, Correlation] = {
    0.5: lambda d: np.exp(-d),
    1.5: lambda d: (1 + d) * np.exp(-d),
    2.5: lambda d: (1 + d + d**2 / 3) * np.exp(-d),
}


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
