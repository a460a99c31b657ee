"""Two things that are asked of normal vectors: their posterior, and the size of their largest entry."""

from typing import NamedTuple

import numpy as np

from pyldfr._numerics.arrays import Floats, chunks, invert_each, times_each


class UnitPosterior(NamedTuple):
    """Of each subject's effects z ~ N(0, I), which are seen as r = L z + e, with e ~ N(0, W^-1).

    With the information M = L'W L and the evidence L'W r, it is N(V L'W r, V), where V = (I + M)^-1.
    """

    covariances: Floats  # V, (I, q, q)
    log_det: float  # the sum of log |I + M|

    @staticmethod
    def of(information: Floats) -> "UnitPosterior":
        return UnitPosterior(*invert_each(information + np.eye(information.shape[-1])))

    def means(self, evidence: Floats) -> Floats:
        return times_each(self.covariances, evidence)


class LargestError:
    """max |R x| for x ~ N(0, I), or for a multivariate t: the multiple of se in a simultaneous band.

    The draws are seeded, so that the same call gives the same band. With 2,000 of them, the level is right to
    about 0.005.
    """

    def __init__(self, size: int, n_draws: int, freedom: float | None = None) -> None:
        rng = np.random.default_rng(0)
        self._draws = rng.standard_normal((size, n_draws), dtype=np.float32)
        self._scales = 1.0 if freedom is None else np.sqrt(freedom / rng.chisquare(freedom, n_draws))

    def quantile(self, roots: Floats, level: float) -> Floats:
        """For each root R of a correlation matrix, (..., points, size)."""
        single, n_draws = roots.astype(np.float32), self._draws.shape[1]
        parts = chunks(n_draws, roots.size // roots.shape[-1])
        largest = np.concatenate([np.abs(single @ self._draws[:, some]).max(axis=-2) for some in parts], -1)
        return np.quantile(largest * self._scales, level, axis=-1)
