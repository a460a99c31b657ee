"""Gaps in curves, filled by their best linear prediction from the points that were measured."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyldfr._data.curve_table import CurveTable
from pyldfr._fpca.expansion import Expansion, expansion_basis
from pyldfr._fpca.marginal import Marginal, fit_marginal, time_intervals
from pyldfr._numerics.arrays import Floats, Ints, count_for_share
from pyldfr._numerics.splines import Spline
from pyldfr.errors import DataError

_LEAST_CURVES = 6  # fewer leave next to nothing once a mean in time is fitted
_ENOUGH_CURVES = 40  # to start the model from
_START_FROM_ONE_IN = 10  # a large study starts from the fullest tenth of its curves
_CURVES_PER_INTERVAL = 20  # of the first mean in time, which must not chase so few curves
_REFITS = 2  # each costs a pass over the curves; the second fills from a model of all of them
_KEPT_SHARE = 0.9999  # of the variance: filling wants small components too
_DROPPED_SHARE = 1e-4  # the rest counts as noise, which keeps the filling regular for noiseless curves


@dataclass(frozen=True)
class GapModel:
    """curve = mean(t) + loadings z + white noise, with z ~ N(0, I)."""

    mean: Spline
    loadings: Floats  # (R, m)
    noise: float

    @staticmethod
    def of(marginal: Marginal) -> "GapModel":
        kept = marginal.first(count_for_share(marginal.eigenvalues, _KEPT_SHARE))
        noise = marginal.noise + _DROPPED_SHARE * marginal.total_variance
        return GapModel(marginal.mean, kept.eigenfunctions * np.sqrt(kept.eigenvalues), noise)

    def fill(self, curves: Floats, time: Floats, gaps: Ints) -> None:
        """In place. A row with no point at all stays empty.

        With L the loadings at the measured points y, E(z | y) = (L'L + noise I)^-1 L'(y - mean).
        """
        rows = np.flatnonzero((gaps > 0) & (gaps < curves.shape[1]))
        if not len(rows):
            return
        mean = self.mean(time[rows])
        missing = np.isnan(curves[rows])
        evidence = np.where(missing, 0, curves[rows] - mean) @ self.loadings
        whole = self.loadings.T @ self.loadings + self.noise * np.eye(self.loadings.shape[1])
        patterns: dict[bytes, list[int]] = {}
        for i, pattern in enumerate(np.packbits(missing, axis=1)):
            patterns.setdefault(pattern.tobytes(), []).append(i)
        for alike in patterns.values():
            lost = self.loadings[missing[alike[0]]]
            evidence[alike] = np.linalg.solve(whole - lost.T @ lost, evidence[alike].T).T
        curves[rows] = np.where(missing, mean + evidence @ self.loadings.T, curves[rows])

    def filled(self, curves: CurveTable, time: Floats, label: str) -> Iterator[tuple[slice, Floats]]:
        """One pass over the curves, with their gaps filled."""
        for span, block in curves.blocks(label):
            self.fill(block, time[span], curves.count_gaps(span, block))
            yield span, block

    def project(self, curves: CurveTable, time: Floats, weights: Floats) -> Floats:
        """The filled curves times `weights`, (N, m); NaN for a visit without a curve."""
        projections = np.empty((len(time), weights.shape[1]))
        for span, block in self.filled(curves, time, "scores"):
            projections[span] = block @ weights
        return projections


class Filled(NamedTuple):
    marginal: Marginal
    model: GapModel
    curves: Expansion  # as that model fills them
    gaps: Ints  # each row's number


def fit_with_gaps(curves: CurveTable, time: Floats, grid: Floats) -> Filled:
    """The marginal FPCA, and the model that filled the gaps for it.

    Complete curves take one pass. Otherwise the fullest curves give a first model, and twice the gaps are
    filled and the model is fitted again.
    """
    basis, gaps = expansion_basis(grid), np.zeros(len(time), dtype=np.int64)

    def counted() -> Iterator[tuple[slice, Floats]]:
        for span, block in curves.blocks("mean and covariance"):
            gaps[span] = curves.count_gaps(span, block)
            yield span, block

    expansion = Expansion.of(counted(), len(time), grid, basis)
    present = np.flatnonzero(gaps < len(grid))
    if len(present) < _LEAST_CURVES:
        raise DataError(f"Only {len(present)} rows have a curve in {curves.name!r}, too few to learn from.")
    if not gaps[present].any():
        marginal = fit_marginal(expansion.take(present), time[present], grid, curves.name)
        return Filled(marginal, GapModel.of(marginal), expansion, gaps)

    limit = np.sort(gaps[present])[: max(_ENOUGH_CURVES, len(present) // _START_FROM_ONE_IN)][-1]
    fullest = np.flatnonzero(gaps <= limit)
    in_time = min(time_intervals(time[present]), 1 + len(fullest) // _CURVES_PER_INTERVAL)
    start = Expansion.of(_with_lines(curves.take(fullest), grid), len(fullest), grid, basis)
    marginal = fit_marginal(start, time[fullest], grid, curves.name, in_time)
    for _ in range(_REFITS):
        model = GapModel.of(marginal)
        expansion = Expansion.of(model.filled(curves, time, "gaps"), len(time), grid, basis)
        marginal = fit_marginal(expansion.take(present), time[present], grid, curves.name)
    return Filled(marginal, model, expansion, gaps)


def _with_lines(curves: CurveTable, grid: Floats) -> Iterator[tuple[slice, Floats]]:
    """One pass, with straight lines across the gaps."""
    for span, block in curves.blocks("gaps"):
        for row in np.flatnonzero(curves.count_gaps(span, block)):
            seen = ~np.isnan(block[row])
            block[row] = np.interp(grid, grid[seen], block[row, seen])
        yield span, block
