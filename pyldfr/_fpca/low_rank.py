"""The adaptive method's score dynamics: low-rank spline models, with rank and smoothness from the data."""

import itertools
from dataclasses import dataclass

import numpy as np

from pyldfr._fpca.dynamics import Process
from pyldfr._numerics.arrays import Floats, Ints, group_cross, invert_each, row_kronecker, times_each
from pyldfr._numerics.splines import harmonics

_MOST_RANK = 6
_FROZEN = 1e12  # a penalty that holds a coefficient at zero


@dataclass(frozen=True)
class _Candidate:
    """For a score scaled to variance 1."""

    coefficients: Floats  # (basis, 1 + rank): the mean, then the loadings
    noise: float
    penalties: Floats  # of the mean, and of the loadings
    bic: float = np.inf
    factors: Floats | None = None  # (I, 1 + rank): a one, then each subject's z


class LowRank:
    """Penalised maximum likelihood by EM, from each subject's sufficient statistics."""

    def __init__(self, subject: Ints, time: Floats) -> None:
        self.subject, self.n_subjects = subject, int(subject.max()) + 1
        n_times, visits = len(np.unique(time)), len(time) / self.n_subjects
        self.basis, self.roughness = harmonics(min(n_times, int(np.clip(min(visits, n_times) / 8, 13, 40))))
        self.values = self.basis(time)
        self.grams = group_cross(self.values, self.values, subject, self.n_subjects)
        self.most_rank = min(
            _MOST_RANK, self.n_subjects - 1, int(np.bincount(subject).max()) - 1, self.basis.size
        )

    def separating_rotation(self, scores: Floats) -> Floats:
        """The rotation that makes the components' trajectories most nearly uncorrelated at all times.

        Eigenfunctions with similar eigenvalues come out in any mixture, and a mixture of two simple
        processes is not simple. This jointly diagonalises the covariances between different visits,
        by Jacobi's rotations (Belouchrani et al. 1997).
        """
        values, k = self.values[:, :9], scores.shape[1]
        products = row_kronecker(values, scores)
        sums = group_cross(values, scores, self.subject, self.n_subjects).reshape(self.n_subjects, -1)
        between = (sums.T @ sums - products.T @ products).reshape(-1, k, values.shape[1], k)
        moments = between.transpose(0, 2, 1, 3).reshape(-1, k, k)
        moments, rotation = moments + moments.transpose(0, 2, 1), np.eye(k)
        for _, (a, b) in itertools.product(range(6 if k > 2 else 1), itertools.combinations(range(k), 2)):
            apart, across = moments[:, a, a] - moments[:, b, b], 2 * moments[:, a, b]
            angle = np.arctan2(2 * apart @ across, apart @ apart - across @ across) / 4
            turn = np.eye(k)
            turn[[a, a, b, b], [a, b, a, b]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
            moments, rotation = turn.T @ moments @ turn, rotation @ turn
        return rotation

    def fit(self, score: Floats, *, moving: bool) -> Process:
        """The best by BIC of: no subject part, a constant one, and (if `moving`) rank 1, 2, and so on."""
        unit = float(score.std())
        sums = group_cross(self.values, score[:, None] / unit, self.subject, self.n_subjects)[:, :, 0]
        squares = float(score @ score) / unit**2
        last = self._em(sums, squares, _Candidate(np.zeros((self.basis.size, 1)), 1.0, np.ones(2)))
        level = np.c_[last.coefficients, np.eye(self.basis.size, 1) * np.sqrt(last.noise / 2)]
        candidates = [
            last,
            self._em(sums, squares, _Candidate(level, last.noise / 2, last.penalties, last.bic), flat=True),
        ]
        for _ in range(self.most_rank if moving else 0):
            candidates.append(self._em(sums, squares, self._one_more(sums, last)))
            if candidates[-1].bic >= last.bic:
                break
            last = candidates[-1]
        best = min(candidates, key=lambda candidate: candidate.bic)
        mean, loadings = np.split(best.coefficients * unit, [1], axis=1)
        return Process(self.basis.combine(mean), self.basis.combine(loadings), best.noise * unit**2)

    def _one_more(self, sums: Floats, last: _Candidate) -> _Candidate:
        """A start with one more loading, along the smooth direction in which the residuals covary most."""
        assert last.factors is not None
        residuals = sums - times_each(self.grams, last.factors @ last.coefficients.T)
        smooth = (1 + self.roughness / 100) ** -0.5
        excess = (residuals.T @ residuals - last.noise * self.grams.sum(axis=0)) * np.outer(smooth, smooth)
        direction = smooth * np.linalg.eigh(excess)[1][:, -1]
        coefficients = np.c_[
            last.coefficients, direction * np.sqrt(last.noise / 2) / np.linalg.norm(direction)
        ]
        return _Candidate(coefficients, last.noise / 2, np.array([last.penalties[0], 0.1]), last.bic)

    def _em(self, sums: Floats, squares: float, start: _Candidate, *, flat: bool = False) -> _Candidate:
        """`start.bic` is the one to beat. `flat` holds the loading constant in time."""
        weights, noise, penalties = start.coefficients, start.noise, start.penalties.copy()
        n, (size, width) = len(self.subject), weights.shape
        grams, before = self.grams.reshape(self.n_subjects, -1), np.inf
        for _ in range(60):
            # E: each subject's z, and the likelihood.
            inner = (grams @ (weights[:, None, :, None] * weights[:, None]).reshape(size**2, -1)).reshape(
                -1, width, width
            )
            seen = sums @ weights
            evidence = (seen[:, 1:] - inner[:, 1:, 0]) / noise
            variances, log_det = invert_each(inner[:, 1:, 1:] / noise + np.eye(width - 1))
            factors = np.c_[np.ones(self.n_subjects), times_each(variances, evidence)]
            spread = (squares - 2 * seen[:, 0].sum() + inner[:, 0, 0].sum()) / noise
            deviance = n * np.log(noise) + log_det + spread - np.vdot(evidence, factors[:, 1:])
            moments = factors[:, :, None] * factors[:, None, :]
            moments[:, 1:, 1:] += variances

            # M: penalised least squares for the mean and the loadings together.
            gram = (moments.reshape(self.n_subjects, -1).T @ grams).reshape(width, width, size, size)
            gram = gram.transpose(0, 2, 1, 3).reshape(width * size, -1)
            penalty = np.outer(np.r_[penalties[0], [penalties[1]] * (width - 1)], self.roughness) + 1e-6
            penalty[1:, 1:] += _FROZEN * flat
            inverse = np.linalg.inv(gram / noise + np.diag(penalty.ravel()))
            freedom = 1 - np.diag(inverse).reshape(width, size) * penalty
            bic = deviance + np.log(n) * (freedom.sum() - (width - 1) * (width - 2) / 2)
            # A superfluous loading converges slowly, and need not: it has already lost.
            if abs(before - deviance) < max(0.1, (bic - start.bic) / 10):
                break
            right, before = (factors.T @ sums).ravel(), deviance
            solved = inverse @ right / noise
            noise = max(float(squares - solved @ (2 * right - gram @ solved)) / n, 1e-8)
            weights = solved.reshape(width, size).T

            # Each penalty is the freedom that it leaves over the roughness that it finds (Schall 1991).
            rough, free = self.roughness @ weights**2, freedom[:, 2:].sum(axis=1)
            ratios = (
                (free[0] + 1e-6) / (rough[0] + 1e-14),
                (free[1:].sum() + 1e-6) / (rough[1:].sum() + 1e-14),
            )
            penalties = np.array([min(max(ratio, 1e-4), 1e8) for ratio in ratios])
            # Returning z to mean 0 and variance 1 makes EM many times faster (Liu, Rubin and Wu 1998).
            weights = weights @ np.linalg.cholesky(moments.mean(axis=0))
        return _Candidate(weights, noise, penalties, float(bic), factors)
