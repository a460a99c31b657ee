"""Bases for a nonlinear effect of a visit's own curve. Both read the curve's scores x.

Each has a fixed number of columns, so that the cost is linear in the visits. Each is cleared of its linear
part over the fitted visits, so that gamma remains the best linear account of the curve's effect. Beyond
the fitted curves each levels off, and only the linear effect goes on.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from pyldfr._fpca.marginal import Marginal
from pyldfr._numerics.arrays import Floats, chunks, descending_eigen
from pyldfr._numerics.splines import harmonics

_MOST_POINTS = 48  # of the smoothed curve, at which its height is read
_KNOT_SHARES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.995)  # closer in the tails, where thresholds lie
_PLACES = 4  # harmonics along the curve, by which a height may matter more in one part than another
_N_LANDMARKS = 50
_MOST_SAMPLED = 2000  # visits, from which knots, landmarks and the linear part are found
_RIDGE = 1e-3  # of the scores' variance: faint components must not chase the columns' noise


@dataclass(frozen=True, kw_only=True)
class _Basis:
    linear: Floats  # (1 + K, size): the columns' regression on (1, x)
    limits: Floats  # (2, K): the least and the largest fitted scores

    @property
    def size(self) -> int:
        return self.linear.shape[1]

    def __call__(self, scores: Floats) -> Floats:
        scores = np.clip(scores, *self.limits)
        return self._raw(scores) - self.linear[0] - scores @ self.linear[1:]

    def _raw(self, scores: Floats) -> Floats:
        raise NotImplementedError

    def _cleared(self, sample: Floats) -> Self:
        raw, centre = self._raw(sample), sample.mean(axis=0)
        gram = (sample - centre).T @ (sample - centre)
        ridge = _RIDGE * np.trace(gram) * np.eye(len(gram))
        slopes = np.linalg.solve(gram + ridge, (sample - centre).T @ raw)
        return replace(self, linear=np.vstack([raw.mean(axis=0) - centre @ slopes, slopes]))


@dataclass(frozen=True, kw_only=True)
class Heights(_Basis):
    """The integral of F(X(s), s) ds (McLean et al. 2014), where F is a broken line in the height X(s)."""

    mean: Floats  # (points,)
    functions: Floats  # (points, K): X = mean + functions x
    knots: Floats
    places: Floats  # (points, L), with the quadrature weights
    extremes: Floats  # (2, points): the least and the largest fitted heights

    @staticmethod
    def of(marginal: Marginal, time: Floats, scores: Floats) -> "Heights":
        points = np.unique(np.linspace(0, len(marginal.weights) - 1, _MOST_POINTS).round().astype(int))
        mean, functions = marginal.mean(sampled(time)).mean(axis=0)[points], marginal.eigenfunctions[points]
        along = np.cumsum(marginal.weights)[points]
        waves = harmonics(_PLACES)[0](along) / np.sqrt(1 + np.arange(_PLACES) ** 2)
        places = waves * np.gradient(along)[:, None]
        knots = np.unique(np.quantile(mean + sampled(scores) @ functions.T, _KNOT_SHARES))
        extremes = _limits(
            np.vstack([_limits(mean + scores[rows] @ functions.T) for rows in chunks(len(scores), len(mean))])
        )
        found = Heights(
            linear=np.zeros(0),
            limits=_limits(scores),
            mean=mean,
            functions=functions,
            knots=knots,
            places=places,
            extremes=extremes,
        )
        return found._cleared(sampled(scores))

    def hinges(self, heights: Floats) -> Floats:
        """How far each height lies beyond each knot, outwards from the middle one, (..., knots)."""
        outwards = np.where(self.knots < np.median(self.knots), -1, 1)
        return np.maximum((heights[..., None] - self.knots) * outwards, 0)

    def _raw(self, scores: Floats) -> Floats:
        columns = np.empty((len(scores), self.places.shape[1], len(self.knots)))
        for rows in chunks(len(scores), len(self.mean) * len(self.knots)):
            heights = np.clip(self.mean + scores[rows] @ self.functions.T, *self.extremes)
            columns[rows] = self.places.T @ self.hinges(heights)
        return columns.reshape(len(scores), self.places.shape[1] * len(self.knots))


@dataclass(frozen=True, kw_only=True)
class Radial(_Basis):
    """A Gaussian process over whole curves, through its values at landmarks (Williams and Seeger 2001)."""

    scale: float  # scores times this are a unit apart where the correlation is exp(-1/2)
    landmarks: Floats  # (m, K), on that scale
    whitener: Floats  # (m, size)

    @staticmethod
    def of(scores: Floats, reach: float) -> "Radial":
        """`reach` is the length scale, in units of a typical curve's distance from the mean."""
        sample = sampled(scores)
        scale = float(1 / (reach * np.sqrt(sample.var(axis=0).sum())))
        landmarks = _spread_out(sample * scale, _N_LANDMARKS)
        values, vectors = descending_eigen(_kernel(landmarks, landmarks))
        kept = values > 1e-8 * values[0]
        whitener = vectors[:, kept] / np.sqrt(values[kept])
        found = Radial(
            linear=np.zeros(0), limits=_limits(scores), scale=scale, landmarks=landmarks, whitener=whitener
        )
        return found._cleared(sample)

    def _raw(self, scores: Floats) -> Floats:
        return _kernel(scores * self.scale, self.landmarks) @ self.whitener


def sampled(rows: Floats) -> Floats:
    return rows[:: len(rows) // _MOST_SAMPLED + 1]


def _limits(rows: Floats) -> Floats:
    return np.array([rows.min(axis=0), rows.max(axis=0)])


def _kernel(first: Floats, second: Floats) -> Floats:
    return np.exp(-cdist(first, second, "sqeuclidean") / 2)


def _spread_out(points: Floats, n: int) -> Floats:
    """Centres of k-means, from a start at evenly spaced rows."""
    centres = np.unique(points[:: max(len(points) // n, 1)][:n], axis=0)
    for _ in range(5):
        nearest = cdist(points, centres, "sqeuclidean").argmin(axis=1)
        centres = np.array([points[nearest == j].mean(axis=0) for j in np.unique(nearest)])
    return centres
