"""A score test that needs only the null model, and trusts only the independence of clusters.

For tested columns T, the score is U = T' V^-1 e. A clustering (see sandwich.py) splits it into the clusters'
parts U_i and that of the effects which tie clusters together. Under the null it is distributed as

    sum_i +/- U_i  +  a normal draw of that last part.

The signs are flipped for whole clusters (Hemerik, Goeman and Finos 2020). As in the intervals, few clusters
give way to the model's own variance, and the most cautious clustering counts.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.linalg import block_diag

from pyldfr._inference.linearised import Linearised
from pyldfr._numerics.arrays import Floats, descending_eigen

N_DRAWS = 9_999  # so that the smallest p-value is 1e-4
# Ridges, as shares of the largest information, weigh from the plausible directions alone to nearly all.
_RIDGES, _PORTIONS = (1e3, 1 / 30, 1e-3), (0.8, 0.1, 0.1)  # and the portion of the level that each may spend
_VISIBLE = 4.0  # the squared z from which an effect can show
_NEGLIGIBLE = 1e-9


class _NullLaw(NamedTuple):
    """Of the score: the clusters' `parts` with random signs, plus a normal vector with this `covariance`."""

    parts: Floats
    covariance: Floats

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of U^2 weights. A cluster's own square does not vary with its sign."""
        whole = self.parts.T @ self.parts + self.covariance
        variance = (weights * (whole**2 @ weights)).sum(axis=0) - ((self.parts**2 @ weights) ** 2).sum(axis=0)
        return np.diag(whole) @ weights, np.maximum(2 * variance, 1e-300)

    def draws(self) -> NDArray[np.float32]:
        """(directions, draws). They are of size 1, and so safe in single precision, which is faster."""
        values, vectors = np.linalg.eigh(self.covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-6 * values[-1]]
        signs, normals = np.sign(_normals(len(self.parts), seed=0)), _normals(root.shape[1], seed=1)
        return self.parts.T.astype(np.float32) @ signs + root.astype(np.float32) @ normals


def p_value(null: Linearised, alternatives: Sequence[Floats]) -> float:
    """Against any of some sets of columns. Within a set, their sizes say how plausible each is."""
    tested, weight = np.hstack(alternatives), null.equations.whitening.weight
    effects, whole = null.project(tested)
    sets = np.split(np.arange(tested.shape[1]), np.cumsum([one.shape[1] for one in alternatives])[:-1])
    axes = [_axes(whole[np.ix_(own, own)], _NEGLIGIBLE * np.sum(weight @ tested**2)) for own in sets]
    information = [values for values, _ in axes if len(values)]
    if not information:
        return np.nan
    directions = block_diag(*(vectors / np.sqrt(values) for values, vectors in axes))

    # Each set and ridge gives a statistic.
    weights = block_diag(*(v[:, None] / (v[:, None] + v[0] * np.array(_RIDGES)) for v in information))
    observed = (null.scores @ tested @ directions) ** 2 @ weights
    # A set that could not show an effect as large as the response's whole spread should not spend the level.
    seen = np.array([v[0] for v in information]) * (null.eta.var() + 1 / weight.mean())
    portions = np.outer(seen / (seen + _VISIBLE), _PORTIONS).ravel()

    found = []
    for clustering in null.clusterings:
        own, shared = (part @ directions for part in clustering.split(effects, tested))
        trust = clustering.trust.weight
        covariance = trust * shared.T @ shared + (1 - trust) * directions.T @ whole @ directions
        found.append(_chance(observed, weights, portions, _NullLaw(np.sqrt(trust) * own, covariance)))
    return max(found)


def _chance(observed: Floats, weights: Floats, portions: Floats, law: _NullLaw) -> float:
    """That some statistic's tail probability, over its portion, is as small as the least observed one.

    Those tails are of the gamma law with the statistic's moments. They only rank the statistics, and the
    draws give the p-value.
    """
    mean, variance = law.moments(weights)
    shape, scale = mean**2 / variance, variance / mean
    least = np.min(special.gammaincc(shape, observed / scale) / portions)
    limits = scale * special.gammainccinv(shape, np.minimum(least * portions, 1))
    beyond = (weights.T.astype(np.float32) @ law.draws() ** 2 >= limits[:, None]).any(axis=0)
    return (1 + np.count_nonzero(beyond)) / (1 + N_DRAWS)


def _axes(information: Floats, least: float) -> tuple[Floats, Floats]:
    """Its eigenvalues and eigenvectors, less those that are only rounding."""
    values, vectors = descending_eigen(information)
    kept = (values > _NEGLIGIBLE * values[0]) & (values[0] > least)
    return values[kept], vectors[:, kept]


def _normals(n: int, seed: int) -> NDArray[np.float32]:
    """(n, draws). Every test has the same ones, which cost more to make than to use."""
    return _first_normals(1 << max(n - 1, 0).bit_length(), seed)[:n]


@cache
def _first_normals(n: int, seed: int) -> NDArray[np.float32]:
    return np.random.default_rng(seed).standard_normal((n, N_DRAWS), dtype=np.float32)
