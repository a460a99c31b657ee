"""How a subject's scores move in time, and their law given its visits. Every kind of dynamics ends here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pyldfr._numerics.arrays import Floats, Ints, chunks, group_cross, row_dot, times_each
from pyldfr._numerics.normal import UnitPosterior
from pyldfr._numerics.splines import Spline
from pyldfr._numerics.variogram import STEPS, expected_change, overshoot
from pyldfr._support.memory import require_memory

NO_DYNAMICS = "none"  # the kind for a study with one time
N_TIMES = 41  # refund's default grid in time
MOST_LATTICE_TIMES = 101  # bounds the covariance matrices, which have a row for each time
_OFF_LATTICE = 1e-4  # of a step; allows for times that were rounded


class UnidentifiedDynamics(Exception):
    """The visits, or the estimate, cannot carry a kind of dynamics. The message says why."""


def time_grid(time: Floats, otherwise: int = N_TIMES) -> Floats:
    """The visits' own lattice if they lie on one, and else `otherwise` even steps."""
    distinct = np.unique(time)
    if len(distinct) <= MOST_LATTICE_TIMES:
        for steps in range(len(distinct) - 1, MOST_LATTICE_TIMES):
            if steps and np.abs(distinct * steps - np.round(distinct * steps)).max() < _OFF_LATTICE:
                return np.linspace(0, 1, steps + 1)
    return np.linspace(0, 1, otherwise)


def nearest_cell(time: Floats, n_times: int) -> Ints:
    """The nearest of `n_times` even steps; the earlier one for a time midway."""
    return np.ceil(np.clip(time, 0, 1) * (n_times - 1) - 0.5 - 1e-9).astype(np.int64)


@dataclass(frozen=True)
class Process:
    """A raw score is mean(t) + loadings(t) z + noise, with z ~ N(0, I) for each subject.

    Loading l is sqrt(eta_kl) psi_kl in the paper's symbols.
    """

    mean: Spline
    loadings: Spline
    noise: float
    estimation_variance: Spline | None = None  # of what the mean and the loadings may miss; see adaptive.py

    def drift(self, time: Floats) -> Floats:
        """The variance of the change in a subject's trajectory since the nearer end of the study."""
        return expected_change(np.c_[self.mean(STEPS), self.loadings(STEPS)], overshoot(time))

    def given(
        self, scores: Floats, subject: Ints, time: Floats, noise: Floats | float, n_subjects: int
    ) -> tuple[UnitPosterior, Floats]:
        """The posterior of each subject's z, and its evidence."""
        loadings, residuals = self.loadings(time), scores - self.mean(time)[:, 0]
        sums = group_cross(
            loadings / np.reshape(noise, (-1, 1)), np.c_[loadings, residuals], subject, n_subjects
        )
        return UnitPosterior.of(sums[:, :, :-1]), sums[:, :, -1]

    def unknown(self, time: Floats) -> Floats:
        """The variance of a trajectory around mean(t) + loadings(t) z. The published method takes it as 0."""
        if self.estimation_variance is None:
            return np.zeros(len(time))
        return self.estimation_variance(time)[:, 0] + (self.drift(time) if overshoot(time).any() else 0)


@dataclass(frozen=True)
class Dynamics:
    """Independent processes. The scores are `rotation` times them."""

    kind: str
    processes: tuple[Process, ...]
    rotation: Floats  # (K, K), orthogonal; the identity except under the adaptive method
    grid: Floats

    def given(self, subject: Ints, time: Floats, scores: Floats, n_subjects: int) -> "Paths":
        """The subjects' trajectories, given their raw scores. Rows of NaN are passed over."""
        seen = ~np.isnan(scores[:, 0])
        subject, time, values = subject[seen], time[seen], scores[seen] @ self.rotation
        if self.kind == "nonparametric":
            time = self.grid[nearest_cell(time, len(self.grid))]
        cells = sum(process.loadings.size**2 for process in self.processes)
        require_memory(24 * cells * n_subjects, f"{self.kind} dynamics", "Use linear or nonparametric ones.")
        means, covariances = [], []
        for process, value in zip(self.processes, values.T, strict=True):
            # A noise of zero means least squares, which too few visits would leave undetermined.
            noise = max(process.noise, 1e-10 * float(np.sum(process.loadings.coefficients**2)), 1e-300)
            posterior, evidence = process.given(
                value, subject, time, noise + process.unknown(time), n_subjects
            )
            covariances.append(posterior.covariances)
            means.append(posterior.means(evidence))
        return Paths(self, means, covariances, np.bincount(subject, minlength=n_subjects))

    def mean(self, time: Floats) -> Floats:
        """Of the scores, (n, K)."""
        return np.hstack([process.mean(time) for process in self.processes]) @ self.rotation.T

    def factor_loadings(self, time: Floats, effect: Floats) -> Floats:
        """How sum_k effect_k xi_k(t) loads on all the z of a subject: (n,), (n, K) -> (n, sum L_k)."""
        turned = (effect @ self.rotation).T
        return np.hstack(
            [p.loadings(time) * on[:, None] for p, on in zip(self.processes, turned, strict=True)]
        )

    def trajectory_part(self, time: Floats, departures: Floats) -> Floats | float:
        """Where the dynamics are uncertain, this much of a visit's departure belongs to its trajectory."""
        if all(process.estimation_variance is None for process in self.processes):
            return 0.0
        unknown = np.transpose([process.unknown(time) for process in self.processes])
        share = unknown / (unknown + [max(process.noise, 1e-300) for process in self.processes])
        return (departures @ self.rotation * share) @ self.rotation.T

    def noise_variance(self, effect: Floats) -> Floats:
        """The variance of sum_k effect_k times a visit's own departure: (n, K) -> (n,)."""
        return (effect @ self.rotation) ** 2 @ np.array([process.noise for process in self.processes])


@dataclass(frozen=True)
class Paths:
    """The law of each subject's z, for each process."""

    dynamics: Dynamics
    means: list[Floats]  # each (I, L_k)
    covariances: list[Floats]  # each (I, L_k, L_k)
    n_curves: Ints  # (I,)

    def scores(self, subject: Ints, time: Floats) -> Floats:
        """xi_ik(t), (n, K)."""
        values = [
            process.mean(time)[:, 0] + row_dot(process.loadings(time), means[subject])
            for process, means in zip(self.dynamics.processes, self.means, strict=True)
        ]
        return np.transpose(values) @ self.dynamics.rotation.T

    def process_variances(self, subject: Ints, time: Floats) -> Floats:
        """The error variance of each process, (n, K)."""
        variances = np.zeros((len(time), len(self.means)))
        for k, process in enumerate(self.dynamics.processes):
            covariance = self.covariances[k]
            for rows in chunks(len(time), process.loadings.size**2):
                loadings = process.loadings(time[rows])
                variances[rows, k] = row_dot(loadings, times_each(covariance[subject[rows]], loadings))
        return variances

    @cached_property
    def factors(self) -> Floats:
        """The means of all z side by side, (I, sum L_k)."""
        return np.hstack(self.means)

    def mean_covariance(self) -> Floats:
        """The covariance of all z, averaged over subjects."""
        return block_diag(*(covariance.mean(axis=0) for covariance in self.covariances))

    def covariance_of(self, mixing: Floats) -> Floats:
        """For each subject, the covariance of mixing' z: (sum L_k, q) -> (I, q, q)."""
        parts = np.split(mixing, np.cumsum([means.shape[1] for means in self.means])[:-1])
        total = np.zeros((len(self.n_curves), mixing.shape[1], mixing.shape[1]))
        for part, covariance in zip(parts, self.covariances, strict=True):
            if len(part):
                total += part.T @ covariance @ part
        return total
