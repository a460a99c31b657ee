"""A formula's random effects: those of the subject, and those that cut across subjects."""

from dataclasses import dataclass

import numpy as np

from pyldfr._data.clock import TIME_ROUNDING
from pyldfr._data.schema import Visits
from pyldfr._mixed.variances import Block, Variances
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.splines import Spline
from pyldfr._terms.regressors import Trajectories


@dataclass(frozen=True)
class ScoreError:
    """The scores' error as a subject's random effect: loadings(t) sum_p mixings[p]' (z_p - mean)."""

    loadings: Spline  # q functions, for each level of `curves_by` in turn
    mixings: tuple[Floats, ...]  # for each predictor, (sum L_k, q)
    ceiling: float = np.inf  # the largest total variance of a fitted subject's error

    @property
    def size(self) -> int:
        """q."""
        return self.mixings[0].shape[1]

    def covariances(self, trajectories: Trajectories) -> Floats:
        return np.sum(
            [p.covariance_of(m) for p, m in zip(trajectories.paths, self.mixings, strict=True)], axis=0
        )

    def columns(
        self, trajectories: Trajectories, rows: Visits, level: Floats | int, variance: float
    ) -> Floats:
        """lambda(t)' R_i, where R_i R_i' = V_i is the covariance of subject i's error.

        The error is R_i b_i with b_i ~ N(0, tau^2 I), and `variance` is REML's tau^2. Theory says 1, so
        any more is other variation that rides on these columns. That part must not grow for a subject
        with few curves. Let s = tr V_i, and c be the largest s in the fit. For s > c the total is to be
        tau^2 c + (s - c), in place of tau^2 s: the share 1 - (1 - c / s)(1 - 1 / tau^2) of it.
        """
        covariances = self.covariances(trajectories) + 1e-10 * np.eye(self.size)
        size = np.trace(covariances, axis1=1, axis2=2)
        share = 1 - np.maximum(1 - self.ceiling / size, 0) * (1 - 1 / max(variance, 1))
        roots = np.linalg.cholesky(covariances * share[:, None, None])
        loadings = self.loadings(rows.time).reshape(len(rows), self.loadings.size // self.size, self.size)
        own = loadings[np.arange(len(rows)), np.nan_to_num(level).astype(np.int64)]
        return np.einsum("na,nab->nb", own, roots[rows.subject])


SUBJECT_BLOCKS = {
    "none": (),
    "intercept": (Block("subject", 1),),
    "slope": (Block("subject", 1), Block("slope", 1)),
    "correlated": (Block("subject", 2, correlated=True),),
}


@dataclass(frozen=True)
class Crossed:
    """A random intercept for each level of a variable, or for each of some times."""

    name: str  # of its variance
    variable: int | None
    size: int
    times: Floats | None = None  # of the levels, where the rows hold times and not codes
    steps: Floats | None = None  # if the effects are a process in time, as in Block
    ranks: Ints | None = None  # of labelled levels, in that process
    pooled: bool = False  # whether any time of the study belongs to the nearest level

    @property
    def is_time_effect(self) -> bool:
        return self.variable is None

    def codes(self, rows: Visits) -> Ints:
        """Each row's place among the effects, or -1 for a level that the fit has not seen."""
        if self.times is not None:
            time, rounding = rows.values(self.variable), min(TIME_ROUNDING, np.diff(self.times).min() / 4)
            nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, time)
            is_known = (
                np.abs(time - 0.5) <= 0.5 if self.pooled else np.abs(self.times[nearest] - time) <= rounding
            )
            return np.where(is_known, nearest, -1)
        codes = np.nan_to_num(rows.variables[:, self.variable], nan=-1).astype(np.int64)
        return codes if self.ranks is None else np.r_[self.ranks, -1][codes]

    def given_levels(self, rows: Visits, variances: Variances) -> tuple[Ints, Floats, Floats]:
        """Each row's effect as two of the fitted ones times two weights, and the variance of the rest.

        A new time has the correlations a and b with the fitted times on its two sides. Its mean given those
        has the weights a (1 - b^2) and b (1 - a^2), and its variance is (1 - a^2)(1 - b^2),
        all over 1 - a^2 b^2.
        """
        codes, variance = self.codes(rows), variances[self.name]
        levels, weights = np.c_[codes, codes].clip(0), np.c_[codes >= 0, np.zeros(len(rows))]
        left = variance * (codes < 0)
        if self.steps is not None and self.times is not None:
            new = np.flatnonzero((codes < 0) & np.isfinite(rows.values(self.variable)))
            time, ends = rows.values(self.variable)[new, None], np.r_[-np.inf, self.times, np.inf]
            sides = np.searchsorted(self.times, time) + np.arange(2)
            near = np.exp(-np.abs(time - ends[sides]) / variances.ranges[self.name])
            both = 1 - near.prod(axis=1) ** 2
            levels[new] = (sides - 1).clip(0, self.size - 1)
            weights[new] = near * (1 - near[:, ::-1] ** 2) / both[:, None]
            left[new] = variance * (1 - near**2).prod(axis=1) / both
        return levels, weights, left
