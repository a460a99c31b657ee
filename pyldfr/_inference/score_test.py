"""A score test that needs only the null model, and trusts only the independence of subjects.

For tested columns T, with T~ what the null's columns leave of them and b their coefficients on those, the
score is U = T' V^-1 e. Under the null it is distributed as

    sum_i +/- T~_i' V^-1 e_i  +  b' J^(1/2) z,    z ~ N(0, I).

The signs are flipped for whole subjects (Hemerik, Goeman and Finos 2020). The last term is what ties subjects
together: the null's groups, crossed factors and penalised effects, which T~ is not quite free of.
"""

import numpy as np

from pyldfr._inference.linearised import Linearised
from pyldfr._numerics.arrays import Floats, descending_eigen, group_cross

FEWEST_SUBJECTS = 8  # with fewer there are too few patterns of signs, and the model's variances must serve
_N_DRAWS = 9_999  # so that the smallest p-value is 1e-4
# Ridges, as shares of the largest information, weigh from the plausible directions alone to nearly all.
_RIDGES, _PORTIONS = (1e3, 1 / 30, 1e-3), (0.8, 0.1, 0.1)  # and the portion of the level that each may spend
_NEGLIGIBLE = 1e-9


def p_value(null: Linearised, tested: Floats) -> float:
    """The p-value of the `tested` columns, whose sizes say how plausible each is."""
    left, coefficients = null.project(tested)
    weighted, of_prior = null.effects.precision_times(left), null.prior_root[:, None] * coefficients
    of_subjects, of_shared = left.T @ weighted, of_prior.T @ of_prior
    information, directions = descending_eigen(of_subjects + of_shared)
    if not information[0] > _NEGLIGIBLE * np.sum(null.effects.weight @ tested**2):
        return np.nan
    kept = information > _NEGLIGIBLE * information[0]
    information, directions = information[kept], directions[:, kept]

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

    # Each ridge gives a statistic, and the best of their p-values is judged against the same draws.
    statistics = scores**2 @ (1 / (information[:, None] + information[0] * np.array(_RIDGES)))
    shares = 1 - statistics.argsort(axis=0).argsort(axis=0) / len(statistics)
    best = (shares / _PORTIONS).min(axis=1)
    return float(np.mean(best <= best[0]))


def _normal_draws(covariance: Floats, rng: np.random.Generator) -> Floats:
    values, vectors = descending_eigen(covariance)
    kept = values > 1e-6 * max(values[0], 0)
    root = vectors[:, kept] * np.sqrt(values[kept])
    return rng.standard_normal((_N_DRAWS, kept.sum()), dtype=np.float32) @ root.T
