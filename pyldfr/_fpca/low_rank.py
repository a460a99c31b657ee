"""The adaptive method's score dynamics: low-rank spline models, with rank and smoothness from the data.

Subject i's scores are x_i = B_i C f_i + white noise. B_i holds the basis at its visits, C = (m, L) the
coefficients of the mean and the loadings, and f_i = (1, z_i) with z_i ~ N(0, I). The data enter only
through G_i = B_i'B_i (`grams`), b_i = B_i'x_i (`sums`) and x'x (`squares`). (x) is Kronecker's product.

Where visits repeat each other, as shared weather does, each counts as 1 / `design_effect` in the likelihood.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pyldfr._data.occasions import agreement
from pyldfr._fpca.dynamics import Process
from pyldfr._numerics.arrays import Floats, Ints, group_cross, row_dot, row_kronecker, times_each
from pyldfr._numerics.normal import UnitPosterior
from pyldfr._numerics.splines import harmonics

_MOST_RANK = 6  # bounds the search; BIC may stop it sooner
_VISITS_PER_FUNCTION = 8  # the basis grows only when each subject has the visits to support it
_LEAST_BASIS = 13  # ample for short series, as the penalty sets the smoothness
_MOST_BASIS = 40  # the M step's cost grows as the cube of this
_ROTATION_BASIS = 9  # the rotation looks at the smoothest harmonics only, where trajectories outweigh noise
_JACOBI_SWEEPS = 6  # they converge fast; for two components one is exact

_FEW_SUBJECTS, _LARGE_DESIGN_EFFECT = 8, 2.0  # with either, slow weather could pass for trajectories

_START_ROUGHNESS = 100  # a new loading is sought mainly among the smoother harmonics, about the first six
_START_PENALTY = 0.1  # light, so that a new loading can take shape before it is smoothed
_MOST_ITERATIONS = 60  # of EM; bounds the time that a flat likelihood can take
_DEVIANCE_TOLERANCE = 0.1  # small beside the log N that BIC charges for a parameter
_STEPS_TO_CATCH_UP = 10  # a candidate further behind than this many of its last steps is given up

# For a score of variance 1.
_FROZEN = 1e12  # a penalty that holds a coefficient at zero
_RIDGE = 1e-6  # keeps the M step regular where the visits leave a coefficient free
_LEAST_NOISE = 1e-8  # keeps the deviance finite when the fit is exact
_LEAST_PENALTY, _MOST_PENALTY = 1e-4, 1e8  # in effect no smoothing, and a straight line
_TINY_FREEDOM, _TINY_ROUGHNESS = 1e-6, 1e-14  # a straight line's 0 / 0 becomes the largest penalty


@dataclass(frozen=True)
class _Candidate:
    """For a score scaled to variance 1."""

    coefficients: Floats  # (basis, 1 + rank): the mean, then the loadings
    noise: float
    penalties: Floats  # of the mean, and of the loadings
    design_effect: float = 1.0
    bic: float = np.inf
    factors: Floats | None = None  # (I, 1 + rank): a one, then each subject's z


class LowRank:
    """Penalised maximum likelihood by EM, from each subject's sufficient statistics."""

    def __init__(self, subject: Ints, time: Floats, occasions: Ints | None = None) -> None:
        """A subject's visits must be adjacent, and in order. Subjects may share curves on the `occasions`."""
        self.subject, self.n_subjects, self.occasions = subject, int(subject.max()) + 1, occasions
        n_times, visits = len(np.unique(time)), len(time) / self.n_subjects
        size = int(np.clip(min(visits, n_times) / _VISITS_PER_FUNCTION, _LEAST_BASIS, _MOST_BASIS))
        self.basis, self.roughness = harmonics(min(n_times, size))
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
        values, k = self.values[:, :_ROTATION_BASIS], scores.shape[1]
        products = row_kronecker(values, scores)
        sums = group_cross(values, scores, self.subject, self.n_subjects).reshape(self.n_subjects, -1)
        between = (sums.T @ sums - products.T @ products).reshape(-1, k, values.shape[1], k)
        moments = between.transpose(0, 2, 1, 3).reshape(-1, k, k)
        moments, rotation = moments + moments.transpose(0, 2, 1), np.eye(k)
        sweeps = _JACOBI_SWEEPS if k > 2 else 1
        for _, (a, b) in itertools.product(range(sweeps), itertools.combinations(range(k), 2)):
            apart, across = moments[:, a, a] - moments[:, b, b], 2 * moments[:, a, b]
            angle = np.arctan2(2 * apart @ across, apart @ apart - across @ across) / 4
            turn = np.eye(k)
            turn[[a, a, b, b], [a, b, a, b]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
            moments, rotation = turn.T @ moments @ turn, rotation @ turn
        return rotation

    def fit(self, score: Floats, *, moving: bool) -> Process:
        """The best by BIC of: no subject part, a constant one, and (if `moving`) rank 1, 2, and so on."""
        unit = float(score.std())
        score = score / unit
        sums = group_cross(self.values, score[:, None], self.subject, self.n_subjects)[:, :, 0]
        squares = float(score @ score)

        def steady(design_effect: float) -> list[_Candidate]:
            plain = self._em(
                sums, squares, _Candidate(np.zeros((self.basis.size, 1)), 1.0, np.ones(2), design_effect)
            )
            # Each new loading starts with half of the variance that was noise.
            level = np.c_[plain.coefficients, np.eye(self.basis.size, 1) * np.sqrt(plain.noise / 2)]
            start = replace(plain, coefficients=level, noise=plain.noise / 2)
            return [plain, self._em(sums, squares, start, flat=True)] if self.most_rank else [plain]

        candidates = steady(1.0)
        if (design_effect := self._design_effect(score, candidates[0])) > _LARGE_DESIGN_EFFECT:
            candidates = steady(design_effect)
        last, still = candidates[0], min(candidates, key=lambda candidate: candidate.bic)
        for _ in range(self.most_rank if moving else 0):
            candidates.append(self._em(sums, squares, self._one_more(sums, last)))
            if candidates[-1].bic >= last.bic:
                break
            last = candidates[-1]
        if self.n_subjects < _FEW_SUBJECTS or design_effect > _LARGE_DESIGN_EFFECT:
            # A further rival: no trajectory moves, and successive visits have the correlation rho.
            left = self._residuals(score, still)
            follows = np.diff(self.subject) == 0
            n = len(score) / still.design_effect
            rho = max(float(left[1:] * follows @ left[:-1] / (left @ left)), 0.0)
            if still.bic + n * follows.mean() * np.log1p(-(rho**2)) + np.log(n) < min(
                c.bic for c in candidates
            ):
                candidates = steady(
                    min(still.design_effect * (1 + rho) / (1 - rho), len(score) / self.basis.size)
                )
        best = min(candidates, key=lambda candidate: candidate.bic)
        mean, loadings = np.split(best.coefficients * unit, [1], axis=1)
        # EM can shrink a loading to nothing.
        loadings = loadings[:, (loadings**2).sum(axis=0) > _LEAST_NOISE * unit**2]
        return Process(self.basis.combine(mean), self.basis.combine(loadings), best.noise * unit**2)

    def _residuals(self, score: Floats, fitted: _Candidate) -> Floats:
        assert fitted.factors is not None
        return score - row_dot(self.values @ fitted.coefficients, fitted.factors[self.subject])

    def _design_effect(self, score: Floats, plain: _Candidate) -> float:
        """The visits over their effective number: n on one occasion count as n / (1 + (n - 1) rho)."""
        if self.occasions is None:
            return 1.0
        correlation, n_pairs = agreement(self._residuals(score, plain)[:, None], self.occasions, self.subject)
        n = np.bincount(self.occasions)[self.occasions]
        return 1 / float(np.mean(1 / (1 + (n - 1) * max(correlation, 0)))) if n_pairs else 1.0

    def _one_more(self, sums: Floats, last: _Candidate) -> _Candidate:
        """A start with one more loading, along the smooth direction in which the residuals covary most."""
        assert last.factors is not None
        residuals = sums - times_each(self.grams, last.factors @ last.coefficients.T)
        smooth = (1 + self.roughness / _START_ROUGHNESS) ** -0.5
        excess = (residuals.T @ residuals - last.noise * self.grams.sum(axis=0)) * np.outer(smooth, smooth)
        direction = smooth * np.linalg.eigh(excess)[1][:, -1]
        loading = direction * np.sqrt(last.noise / 2) / np.linalg.norm(direction)
        penalties = np.array([last.penalties[0], _START_PENALTY])
        return _Candidate(
            np.c_[last.coefficients, loading], last.noise / 2, penalties, last.design_effect, last.bic
        )

    def _em(self, sums: Floats, squares: float, start: _Candidate, *, flat: bool = False) -> _Candidate:
        """`start.bic` is the one to beat. `flat` holds the loading constant in time.

        The M step solves (H / noise + D) vec C = h / noise, with D the diagonal penalty,
        H = sum_i E(f_i f_i') (x) G_i and h = sum_i E(f_i) (x) b_i. Then the noise is the expected mean
        squared residual, (x'x - 2 h' vec C + vec C' H vec C) / N.
        """
        weights, noise, penalties = start.coefficients, start.noise, start.penalties.copy()
        size, width = weights.shape
        n, design_effect, before = len(self.subject), start.design_effect, np.inf
        rotations = (width - 1) * (width - 2) / 2  # of z, which leave the model as it is
        for _ in range(_MOST_ITERATIONS):
            factors, moments, deviance = self._expect(sums, squares, weights, noise)
            deviance /= design_effect

            gram, right = self._normal_equations(sums, factors, moments)
            penalty = np.outer(np.r_[penalties[0], [penalties[1]] * (width - 1)], self.roughness) + _RIDGE
            if flat:
                penalty[1:, 1:] += _FROZEN
            inverse = np.linalg.inv(gram / (noise * design_effect) + np.diag(penalty.ravel()))
            freedom = 1 - np.diag(inverse).reshape(width, size) * penalty  # of each coefficient
            bic = deviance + np.log(n / design_effect) * (freedom.sum() - rotations)
            # A superfluous loading converges slowly, and need not: it has already lost.
            if abs(before - deviance) < max(_DEVIANCE_TOLERANCE, (bic - start.bic) / _STEPS_TO_CATCH_UP):
                break
            before = deviance

            solved = inverse @ right / (noise * design_effect)
            noise = max(float(squares - solved @ (2 * right - gram @ solved)) / n, _LEAST_NOISE)
            weights = solved.reshape(width, size).T
            penalties = self._next_penalties(weights, freedom)
            # Returning z to mean 0 and variance 1 makes EM many times faster (Liu, Rubin and Wu 1998).
            weights = weights @ np.linalg.cholesky(moments.mean(axis=0))
        return _Candidate(weights, noise, penalties, design_effect, float(bic), factors)

    def _expect(
        self, sums: Floats, squares: float, weights: Floats, noise: float
    ) -> tuple[Floats, Floats, float]:
        """The E step: E(f_i), E(f_i f_i') and the deviance, at C = `weights` = (m, L).

        Given x_i, z_i has the covariance V_i = (I + L'G_i L / noise)^-1 and the mean V_i e_i, where
        e_i = L'(b_i - G_i m) / noise. By Woodbury's identity, and up to a constant,

            deviance = N log noise + sum_i (-log det V_i + |x_i - B_i m|^2 / noise - e_i'V_i e_i).
        """
        size, width = weights.shape
        pairs = (weights[:, None, :, None] * weights[:, None]).reshape(size**2, -1)
        inner = (self.grams.reshape(self.n_subjects, -1) @ pairs).reshape(-1, width, width)  # C'G_i C
        seen = sums @ weights  # C'b_i
        evidence = (seen[:, 1:] - inner[:, 1:, 0]) / noise  # e_i
        variances, log_det = posterior = UnitPosterior.of(inner[:, 1:, 1:] / noise)
        factors = np.c_[np.ones(self.n_subjects), posterior.means(evidence)]
        spread = (squares - 2 * seen[:, 0].sum() + inner[:, 0, 0].sum()) / noise
        deviance = len(self.subject) * np.log(noise) + log_det + spread - np.vdot(evidence, factors[:, 1:])
        moments = factors[:, :, None] * factors[:, None, :]
        moments[:, 1:, 1:] += variances
        return factors, moments, deviance

    def _normal_equations(self, sums: Floats, factors: Floats, moments: Floats) -> tuple[Floats, Floats]:
        """The M step's H and h."""
        size, width = self.basis.size, factors.shape[1]
        gram = moments.reshape(self.n_subjects, -1).T @ self.grams.reshape(self.n_subjects, -1)
        gram = gram.reshape(width, width, size, size).transpose(0, 2, 1, 3).reshape(width * size, -1)
        return gram, (factors.T @ sums).ravel()

    def _next_penalties(self, weights: Floats, freedom: Floats) -> Floats:
        """Each penalty is the freedom that it leaves over the roughness that it finds (Schall 1991)."""
        rough = self.roughness @ weights**2
        free = freedom[:, 2:].sum(axis=1)  # The constant and the line bear no penalty.
        ratios = (
            (free[0] + _TINY_FREEDOM) / (rough[0] + _TINY_ROUGHNESS),
            (free[1:].sum() + _TINY_FREEDOM) / (rough[1:].sum() + _TINY_ROUGHNESS),
        )
        return np.array([min(max(ratio, _LEAST_PENALTY), _MOST_PENALTY) for ratio in ratios])
