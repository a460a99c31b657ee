"""A score test that needs only the null model, and trusts only the independence of subjects.

For tested columns T, with T~ what the null's columns leave of them and b their coefficients on those, the
score is U = T' V^-1 e. Under the null it is distributed as

    sum_i +/- T~_i' V^-1 e_i  +  b' J^(1/2) z,    z ~ N(0, I).

The signs are flipped for whole subjects (Hemerik, Goeman and Finos 2020). The last term is what ties subjects
together: the null's groups, crossed factors and penalised effects, which T~ is not quite free of.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pyldfr._inference.linearised import Linearised
from pyldfr._numerics.arrays import Floats, descending_eigen, group_cross

FEWEST_SUBJECTS = 8  # with fewer there are too few patterns of signs, and the model's variances must serve
_N_DRAWS = 9_999  # so that the smallest p-value is 1e-4
# Ridges, as shares of the largest information, weigh from the plausible directions alone to nearly all.
_RIDGES, _PORTIONS = (1e3, 1 / 30, 1e-3), (0.8, 0.1, 0.1)  # and the portion of the level that each may spend
_NEGLIGIBLE = 1e-9


def p_value(null: Linearised, alternatives: Sequence[Floats]) -> float:
    """Against any of some sets of columns. Within a set, their sizes say how plausible each is."""
    tested = np.hstack(alternatives)
    left, coefficients = null.project(tested)
    weighted, of_prior = null.effects.precision_times(left), null.prior_root[:, None] * coefficients
    of_subjects, of_shared = left.T @ weighted, of_prior.T @ of_prior
    least = _NEGLIGIBLE * np.sum(null.effects.weight @ tested**2)
    sets = np.split(np.arange(tested.shape[1]), np.cumsum([one.shape[1] for one in alternatives])[:-1])
    axes = [_axes((of_subjects + of_shared)[np.ix_(own, own)], least) for own in sets]
    information = np.concatenate([values for values, _ in axes])
    if not len(information):
        return np.nan
    directions = block_diag(*(vectors for _, vectors in axes))

    rng = np.random.default_rng(0)
    if null.n_clusters < FEWEST_SUBJECTS:
        draws = _normal_draws(directions.T @ (of_subjects + of_shared) @ directions, rng)
    else:
        own = group_cross(null.restored_scores[:, None], left, null.cluster, null.n_clusters)[:, 0]
        signs = 2 * rng.integers(2, size=(_N_DRAWS, null.n_clusters), dtype=np.int8) - 1
        sd = np.sqrt(information)
        standardised = (own @ directions / sd).astype(np.float32)  # safe in single precision, which is faster
        draws = signs.astype(np.float32) @ standardised * sd
        draws += _normal_draws(directions.T @ of_shared @ directions, rng)
    scores = np.vstack([null.scores @ tested @ directions, draws])

    # Each set and ridge gives a statistic, and the best of their p-values is judged against the same draws.
    weights = [1 / (values[:, None] + values[0] * np.array(_RIDGES)) for values, _ in axes if len(values)]
    statistics = scores**2 @ block_diag(*weights)
    shares = 1 - statistics.argsort(axis=0).argsort(axis=0) / len(statistics)
    best = (shares / np.tile(_PORTIONS, len(weights))).min(axis=1)
    return float(np.mean(best <= best[0]))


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
    return rng.standard_normal((_N_DRAWS, kept.sum()), dtype=np.float32) @ root.T
