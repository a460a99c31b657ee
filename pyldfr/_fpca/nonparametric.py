"""Score dynamics by smoothing the raw covariances on a grid of times (Yao, Müller and Wang 2005)."""

import numpy as np

from pyldfr._fpca.dynamics import Process, UnidentifiedDynamics, nearest_cell
from pyldfr._numerics.arrays import Flags, Floats, Ints, count_for_share, row_kronecker
from pyldfr._numerics.smoothing import Smooth, Smoother
from pyldfr._numerics.splines import (
    interpolate,
    natural_cubic,
    principal_functions,
    thin_plate,
    trapezoid_weights,
)

N_BASIS = 10  # of the mean and of each margin of the covariance: refund's default
NO_NOISE = "a component's noise variance is estimated as 0, and some subjects have few visits"


class Schedule:
    """Who was seen at which grid time. It is the same for every component."""

    def __init__(self, subject: Ints, time: Floats, grid: Floats) -> None:
        self.subject, self.grid = subject, grid
        self.cell = nearest_cell(time, len(grid))
        self.counts = np.bincount(self.cell, minlength=len(grid))
        self.pairs = self.pair_sums(np.ones(len(time)))

    def pair_sums(self, values: Floats) -> Floats:
        """For each pair of times, the sum of products over all pairs of two different visits of a subject."""
        n = len(self.grid)
        table = np.bincount(self.subject * n + self.cell, values, (self.subject.max() + 1) * n).reshape(-1, n)
        return table.T @ table - np.diag(np.bincount(self.cell, values**2, n))

    @property
    def paired(self) -> Flags:
        """The times that take part in some pair."""
        return self.pairs.sum(axis=0) > 0

    @property
    def has_repeats(self) -> bool:
        return bool(np.diag(self.pairs).any())

    def check(self, least_times: int) -> None:
        if self.paired.sum() < least_times:
            raise UnidentifiedDynamics(
                f"repeated visits fall on {self.paired.sum()} distinct times, not {least_times}"
            )
        # The smoother needs more cells than the functions that its penalty leaves free.
        if np.count_nonzero(self.pairs) < min(least_times, 5) * 2:
            raise UnidentifiedDynamics("too few pairs of times are seen in one subject")


class Smoothers:
    """Of a score's mean and of its covariance, on one schedule."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        grid, counts, paired = schedule.grid, schedule.counts, schedule.paired
        self._mean_basis, penalty = thin_plate(grid, counts, N_BASIS)
        of_mean = self._mean_basis.T @ (self._mean_basis * counts[:, None])
        self._of_mean = Smoother(
            of_mean, of_mean, counts @ self._mean_basis, penalty[None], int(counts.sum())
        )

        knots = np.quantile(grid[paired], np.linspace(0, 1, min(N_BASIS, paired.sum())))
        self._basis, penalty = natural_cubic(knots, grid)
        size, products, seen = len(knots), row_kronecker(self._basis, self._basis), np.sign(schedule.pairs)
        gram, plain = (
            (products.T @ weights @ products).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
            for weights in (schedule.pairs, seen)
        )
        penalties = np.array([np.kron(penalty, np.eye(size)), np.kron(np.eye(size), penalty)])
        totals = (self._basis.T @ seen @ self._basis).ravel()
        self._of_covariance = Smoother(gram, plain, totals, penalties, int(seen.sum()))

    def fit(self, score: Floats, pve: float) -> tuple[Process, list[Smooth]]:
        """The process, and the smooths of its mean and its covariance."""
        schedule, basis, grid = self.schedule, self._basis, self.schedule.grid
        right = np.bincount(schedule.cell, score, len(grid)) @ self._mean_basis
        of_mean = self._of_mean.fit(right, float(score @ score))
        mean = self._mean_basis @ of_mean.coefficients

        residuals, seen = score - mean[schedule.cell], schedule.pairs > 0
        sums = schedule.pair_sums(residuals)
        right, squares = (basis.T @ sums @ basis).ravel(), (sums[seen] ** 2 / schedule.pairs[seen]).sum()
        of_covariance = self._of_covariance.fit(right, squares)
        covariance = basis @ of_covariance.coefficients.reshape(basis.shape[1], -1) @ basis.T

        values, functions = principal_functions((covariance + covariance.T) / 2, trapezoid_weights(grid))
        rank = count_for_share(values, pve)
        loadings = functions[:, :rank] * np.sqrt(values[:rank])
        noise = _noise(schedule, residuals, (loadings**2).sum(axis=1))
        if noise == 0 and np.bincount(schedule.subject).min() < rank:
            raise UnidentifiedDynamics(NO_NOISE)
        process = Process(interpolate(grid, mean[:, None]), interpolate(grid, loadings), noise)
        return process, [of_mean, of_covariance]


def fit_nonparametric(schedule: Schedule, scores: Floats, pve: float) -> list[Process]:
    smoothers = Smoothers(schedule)
    return [smoothers.fit(score, pve)[0] for score in scores.T]


def _noise(schedule: Schedule, residuals: Floats, smooth_variance: Floats) -> float:
    """The raw variance less the smooth one, over the middle half of the range, where both are steadier."""
    grid, counts = schedule.grid, schedule.counts
    excess = np.bincount(schedule.cell, residuals**2, len(grid)) / np.maximum(counts, 1) - smooth_variance
    middle = np.abs(grid - 0.5) <= 0.25 + 1e-12
    weights = np.zeros(len(grid))
    weights[middle] = trapezoid_weights(grid[middle]) if middle.sum() > 1 else 1.0
    weights *= counts > 0
    return max(float(np.average(excess, weights=weights if weights.any() else counts)), 0.0)
