"""A score test that needs only the null model, and trusts only the independence of clusters.

For tested columns T, the score is U = T' V^-1 e. A clustering (see sandwich.py) splits it into the clusters'
parts U_i and that of the effects which tie clusters together. Under the null it is distributed as

    sum_i +/- U_i  +  a normal draw of that last part.

The signs are flipped for whole clusters (Hemerik, Goeman and Finos 2020). As in the intervals, few clusters
give way to the model's own variance, and the most cautious clustering counts.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from pyldfr._inference.linearised import Linearised
from pyldfr._numerics.arrays import Floats, descending_eigen

_N_DRAWS = 9_999  # so that the smallest p-value is 1e-4
# Ridges, as shares of the largest information, weigh from the plausible directions alone to nearly all.
_RIDGES, _PORTIONS = (1e3, 1 / 30, 1e-3), (0.8, 0.1, 0.1)  # and the portion of the level that each may spend
_VISIBLE = 4.0  # the squared z from which an effect can show
_NEGLIGIBLE = 1e-9


def p_value(null: Linearised, alternatives: Sequence[Floats]) -> float:
    """Against any of some sets of columns. Within a set, their sizes say how plausible each is."""
    tested = np.hstack(alternatives)
    effects, whole = null.project(tested)
    least = _NEGLIGIBLE * np.sum(null.equations.whitening.weight @ tested**2)
    sets = np.split(np.arange(tested.shape[1]), np.cumsum([one.shape[1] for one in alternatives])[:-1])
    axes = [_axes(whole[np.ix_(own, own)], least) for own in sets]
    sd = np.sqrt(np.concatenate([values for values, _ in axes]))
    if not len(sd):
        return np.nan
    directions = block_diag(*(vectors for _, vectors in axes)) / sd
    # Each set and ridge gives a statistic, and the best of their p-values is judged against the same draws.
    weights = block_diag(*(v[:, None] / (v[:, None] + v[0] * np.array(_RIDGES)) for v, _ in axes if len(v)))

    # A set that could not show an effect as large as the response's whole spread should not spend the level.
    seen = np.array([v[0] for v, _ in axes if len(v)]) * (
        null.eta.var() + 1 / null.equations.whitening.weight.mean()
    )
    portions = np.outer(seen / (seen + _VISIBLE), _PORTIONS).ravel()

    observed = (null.scores @ tested @ directions) ** 2 @ weights

    def judged(draws: Floats) -> float:
        statistics = np.vstack([observed, draws**2 @ weights])
        shares = 1 - statistics.argsort(axis=0).argsort(axis=0) / len(statistics)
        best = (shares / portions).min(axis=1)
        return float(np.mean(best <= best[0]))

    return max(map(judged, _null_scores(null, tested, effects, whole, directions)))


def _null_scores(
    null: Linearised, tested: Floats, effects: Floats, whole: Floats, directions: Floats
) -> Iterator[Floats]:
    """Draws along the directions, for each clustering."""
    rng, of_model = np.random.default_rng(0), directions.T @ whole @ directions
    for clustering in null.clusterings:
        own, shared = clustering.split(effects, tested)
        weight, shared = clustering.trust.weight, shared[clustering.shared] @ directions
        signs = 2 * rng.integers(2, size=(_N_DRAWS, clustering.n_clusters), dtype=np.int8) - 1
        # They are of size 1, and so safe in single precision, which is faster.
        flipped = signs.astype(np.float32) @ (np.sqrt(weight) * own @ directions).astype(np.float32)
        yield flipped + _normal_draws(weight * shared.T @ shared + (1 - weight) * of_model, rng)


def _axes(information: Floats, least: float) -> tuple[Floats, Floats]:
    """Its eigenvalues and eigenvectors, less those that are only rounding."""
    values, vectors = descending_eigen(information)
    kept = (values > _NEGLIGIBLE * values[0]) & (values[0] > least)
    return values[kept], vectors[:, kept]


def _normal_draws(covariance: Floats, rng: np.random.Generator) -> Floats:
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = descending_eigen(covariance / np.outer(sd, sd))
    kept = values > 1e-6 * max(values[0], 0)
    root = sd[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return rng.standard_normal((_N_DRAWS, kept.sum()), dtype=np.float32) @ root.T.astype(np.float32)
