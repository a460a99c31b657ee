"""Processes in time with the correlation exp(-distance / range).

Such a process is Markov. With rho = exp(-step / range), its *innovations*

    (s_j - rho_j s_(j-1)) / sqrt(1 - rho_j^2)

are independent N(0, 1). They are R s for a bidiagonal R, and so the precision Q = R'R is tridiagonal.
An infinite step begins a new path, and independent effects are the case where all steps are infinite.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.banded import Bidiagonal, Tridiagonal

_SAME_TIME = 1e-9
_LEAST_DECAY, _MOST_DECAY = 1e-8, 100.0  # of distance over range: past these, Q loses its digits or is I


def innovations_of(band: Tridiagonal) -> Bidiagonal:
    """R, for the Markov process with these variances, and these covariances of neighbours."""
    slope = np.r_[0, band.off / band.diagonal[:-1]]
    sd = np.sqrt(np.maximum(band.diagonal - slope * np.r_[0, band.off], 1e-14 * band.diagonal))
    return Bidiagonal(1 / sd, -slope / sd)


class Precision:
    """Q, the identity plus [[a, -b], [-b, a]] for each step.

    With x = step / range, a = 1 / (e^2x - 1) and b = 1 / (2 sinh x).
    """

    def __init__(self, step: Floats, reach: float) -> None:
        self._x = np.clip(step / reach, _LEAST_DECAY, _MOST_DECAY)
        self._a = np.isfinite(step) / np.expm1(2 * self._x)
        self.root = Bidiagonal(np.sqrt(1 + self._a), -np.sqrt(self._a))
        self.matrix = self.root.square()
        self.log_det = float(np.log1p(self._a).sum())

    def slopes(self) -> tuple[Tridiagonal, float]:
        """The derivatives of Q and of log |Q| with respect to the log of the range."""
        x, b = self._x, -self.root.diagonal * self.root.before
        of_a, of_b = 2 * x * b**2, x * b / np.tanh(x)
        return Tridiagonal(of_a + np.r_[of_a[1:], 0], -of_b[1:]), float(2 * x @ self._a)

    def draw(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """Paths of the process."""
        return self.root.solve(rng.standard_normal((len(self._x), n_draws)))


@dataclass(frozen=True)
class Chain:
    """Every subject's distinct times, end to end. Each is a *node*."""

    node: Ints  # (N,)
    loading: Floats  # m, (N,)
    subject: Ints  # (nodes,)
    step: Floats  # (nodes,): the time since the subject's previous node; infinite at its first

    @staticmethod
    def of(subject: Ints, time: Floats, loading: Floats) -> "Chain":
        order = np.lexsort((time, subject))
        step = np.where(np.diff(subject[order], prepend=-1) == 0, np.diff(time[order], prepend=0), np.inf)
        is_new, node = step > _SAME_TIME, np.empty(len(time), dtype=np.int64)
        node[order] = np.cumsum(is_new) - 1
        return Chain(node, loading, subject[order][is_new], step[is_new])

    def at(self, rows: Ints | slice) -> "Chain":
        """Some of the rows, with all the nodes."""
        return replace(self, node=self.node[rows], loading=self.loading[rows])

    def of_subjects(self, rows: Ints | slice) -> "Chain":
        """The rows of some whole subjects, with their own nodes alone."""
        kept, node = np.unique(self.node[rows], return_inverse=True)
        return Chain(node, self.loading[rows], self.subject[kept], self.step[kept])

    @cached_property
    def to_rows(self) -> sparse.csr_matrix:
        """E, with the loadings."""
        n = len(self.node)
        return sparse.csr_matrix((self.loading, self.node, np.arange(n + 1)), (n, len(self.step)))

    @cached_property
    def to_nodes(self) -> sparse.csr_matrix:
        return self.to_rows.T.tocsr()
